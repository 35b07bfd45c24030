"""Build .conda-env/ from environment.yml, unless it is up to date. Needs nothing but a python3.

With --examples, build .conda-env.examples/ from examples/environment.yml, which has FEniCSx, JAX and SimPEG.
With --report, also say if the environment lacks PyMFEM.
"""

from __future__ import annotations

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOR_EXAMPLES = sys.argv[1:] == ["--examples"]
RECIPE = ROOT / ("examples/environment.yml" if FOR_EXAMPLES else "environment.yml")
PREFIX = ROOT / (".conda-env.examples" if FOR_EXAMPLES else ".conda-env")
STAMP = PREFIX / "petsc-h2.stamp"  # written last, so that an interrupted build starts again


def fingerprint() -> str:
    # An environment does not survive a move, so its place counts too.
    recipe = RECIPE.read_bytes() + (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)
    return hashlib.sha256(recipe).hexdigest()


def up_to_date() -> bool:
    return STAMP.exists() and STAMP.read_text() == fingerprint()


def read_dependencies() -> tuple[list[str], list[str]]:
    """The conda and the pip packages of the recipe, which is simple enough to need no YAML parser."""
    conda: list[str] = []
    pip: list[str] = []
    target = conda
    for line in RECIPE.read_text().split("dependencies:")[1].splitlines():
        item = line.split("#")[0].strip().lstrip("- ")
        if item == "pip:":
            target = pip
        elif item and (sys.platform == "linux" or "# [linux]" not in line):
            target.append(item)
    return conda, pip


def run(*command: object) -> None:
    # Standard output belongs to the program that is about to run.
    subprocess.run([str(word) for word in command], check=True, stdin=subprocess.DEVNULL, stdout=sys.stderr)


def install_with_rattler(packages: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if subprocess.run([sys.executable, "-m", "pip", "--version"], capture_output=True).returncode == 0:
            python = sys.executable
        else:
            python = f"{folder}/venv/bin/python"
            run(sys.executable, "-m", "venv", f"{folder}/venv")
        run(python, "-m", "pip", "install", "--quiet", "--target", f"{folder}/site", "py-rattler")
        run("env", f"PYTHONPATH={folder}/site", python, ROOT / "scripts" / "rattler_install.py", PREFIX, *packages)


def build() -> None:
    conda, pip = read_dependencies()
    tool = next(filter(shutil.which, ("micromamba", "mamba", "conda")), None)
    print(
        f"Building {PREFIX} with {tool or 'py-rattler'}. This happens once, and takes a minute or two.", file=sys.stderr
    )
    shutil.rmtree(PREFIX, ignore_errors=True)
    if tool:
        run(tool, "create", "--yes", "--quiet", "--prefix", PREFIX, "--override-channels", "-c", "conda-forge", *conda)
    else:
        install_with_rattler(conda)
    install = [PREFIX / "bin" / "python", "-I", "-m", "pip", "install", "--quiet"]
    optional = [each for each in pip if each.startswith("mfem")]
    if required := [each for each in pip if each not in optional]:
        run(*install, *required)
    if optional:
        with suppress(subprocess.CalledProcessError):  # it has wheels for few platforms, and is slow to compile
            run(*install, "--only-binary", "mfem", *optional)
    run(*install, "--no-deps", "--no-build-isolation", "--editable", ROOT)
    STAMP.write_text(fingerprint())


def bring_up_to_date() -> None:
    if up_to_date():
        return
    with open(ROOT / ".conda-env.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not up_to_date():
            os.environ.setdefault("PIP_ROOT_USER_ACTION", "ignore")
            try:
                build()
            except subprocess.CalledProcessError as error:
                sys.exit(
                    f"Could not build {PREFIX}: this failed, for the reason above:\n  {' '.join(error.cmd)}\n"
                    "It needs conda-forge and PyPI, and either a conda tool or a python3 with pip or venv."
                )


def main() -> None:
    bring_up_to_date()
    if sys.argv[1:] == ["--report"] and not any(PREFIX.glob("lib/python*/site-packages/mfem")):
        print(
            "pip found no wheel of PyMFEM here. All else is installed, but maxwell, MFEM's mesh formats and their "
            "tests are left out. To try to compile it, run: scripts/python -m pip install mfem",
            file=sys.stderr,
        )


if __name__ == "__main__":
    main()
