"""Install conda-forge packages without a conda tool: rattler_install.py PREFIX PACKAGE..."""

from __future__ import annotations

import asyncio
import os
import sys

import rattler


def match_spec(package: str) -> str:
    """From conda's ``name=version=build`` to ``name version.* build``."""
    name, *rest = package.split("=")
    if rest and not rest[0].endswith("*"):
        rest[0] += ".*"
    return " ".join([name, *rest])


async def install(prefix: str, packages: list[str]) -> None:
    specs = [match_spec(package) for package in packages]
    records = await rattler.solve(["conda-forge"], specs, virtual_packages=rattler.VirtualPackage.detect())
    await rattler.install(records, target_prefix=prefix, show_progress=sys.stderr.isatty())


if __name__ == "__main__":
    asyncio.run(install(sys.argv[1], sys.argv[2:]))
    os._exit(0)  # rattler's worker threads can crash an orderly shutdown of the interpreter
