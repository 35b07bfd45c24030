"""Check the GPU path against the CPU, and time it. It needs no PETSc, no MPI and no install; see docs/gpu.md."""

from __future__ import annotations

import argparse
import json
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

sys.path.insert(1, str(Path(__file__).resolve().parent.parent))  # the checkout's package, installed or not
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX would take most of the device's memory

from gpu_checks import agreement, speed
from gpu_checks.reference import Job, Reference
from petsc_h2.backend.devices import backend_named

_LENGTH = 0.1  # of the covariance


class Record:
    """Prints each result, and keeps the file up to date, so that a run that is cut short loses nothing."""

    def __init__(self, path: Path) -> None:
        self._path, self.start = path, time.monotonic()
        self.results: dict[str, Any] = {"machine": {}, "checks": [], "failures": [], "timings": {}}
        self.save()

    def say(self, line: str) -> None:
        print(f"{time.monotonic() - self.start:4.0f} s  {line}", flush=True)
        self.save()

    def save(self) -> None:
        self._path.write_text(json.dumps(self.results, indent=1))

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.results["failures"].append(f"{name}: {error!r}")
            self.say(f"FAILED  {name}\n{traceback.format_exc()}")

    def check(self, name: str, found: float, bound: float) -> None:
        passed = bool(found <= bound)
        self.results["checks"].append({"name": name, "found": float(found), "bound": bound, "passed": passed})
        self.results["failures"] += [] if passed else [name]
        self.say(f"{'ok    ' if passed else 'FAILED'}  {name}: {found:.2g} (at most {bound:g})")

    def timing(self, device: str, job: Job, name: str, figures: dict[str, Any]) -> None:
        case = f"{job[1] ** 2:,} unknowns"
        self.results["timings"].setdefault(case, {}).setdefault(name, {})[device] = figures
        self.say(f"{device}  {case}, {name}: {figures.get('error') or _duration(figures['seconds'])}")


def describe_machine(record: Record, size: int) -> None:
    cupy, machine = backend_named("gpu").xp, record.results["machine"]
    machine["gpu"] = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    machine |= {"cupy": cupy.__version__, "cuda": cupy.cuda.runtime.runtimeGetVersion()} | speed.limits(size)
    rates = f"{machine['bandwidth'] / 1e9:,.0f} GB/s, {machine['flop rate'] / 1e12:.1f} Tflop/s in float64"
    record.say(f"{machine['gpu']}, CuPy {machine['cupy']}: {rates}")


def table(results: dict[str, Any]) -> Iterator[str]:
    yield "| Unknowns | Operation | GPU | One CPU core | Gain | GPU over its limit |\n|---|---|---|---|---|---|"
    machine = results["machine"]
    for case, operations in results["timings"].items():
        for name, devices in operations.items():
            gpu, cpu = (devices.get(device, {}).get("seconds") for device in ("gpu", "cpu"))
            work, over = devices.get("gpu", {}), ""
            for amount, rate in (("bytes", "bandwidth"), ("flops", "flop rate")):
                if amount in work and rate in machine:
                    over = f"{gpu * machine[rate] / work[amount]:.2f}"
            gain = f"{cpu / gpu:,.1f}" if gpu and cpu else ""
            yield f"| {case.split()[0]} | {name} | {_duration(gpu)} | {_duration(cpu)} | {gain} | {over} |"


def _duration(seconds: float | None) -> str:
    return "not timed" if seconds is None else f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="*", default=[256, 1024], help="of the square grids that are timed")
    parser.add_argument("--check-side", type=int, default=90, help="of the grid on which results are compared")
    parser.add_argument("--minutes", type=float, default=7.5, help="after which it waits no longer for the CPU's times")
    parser.add_argument("--output", type=Path, default=Path("gpu_check.json"), help="the file of results")
    arguments = parser.parse_args(words)
    if min(*arguments.sides, arguments.check_side, 16) < 16:
        parser.error("a grid needs a side of at least 16")
    try:
        backend_named("gpu")
        record = Record(arguments.output)
    except (RuntimeError, OSError) as error:
        print(f"Nothing was checked, as this needs a GPU and a file to write: {error}", file=sys.stderr)
        return 2

    jobs: list[Job] = [
        (each, side, _LENGTH) for side in sorted(arguments.sides) for each in (speed.matrix, speed.newton)
    ]
    reference = Reference(jobs)
    for check in agreement.CHECKS:
        with record.attempt(check.__name__):
            for name, found, bound in check(arguments.check_side):
                record.check(f"{check.__name__.replace('_', ' ')}, {name}", found, bound)
    with record.attempt("the device's limits"):
        describe_machine(record, min(8 * max(arguments.sides, default=16), 8192))
    for job in jobs:
        timings, side, length = job
        with record.attempt(f"timing {timings.__name__} on a side of {side}"):
            first = dict(timings("gpu", side, length))  # it compiles CuPy's kernels, and fills the pool of memory
            for name, figures in timings("gpu", side, length):
                record.timing("gpu", job, name, figures | {"first run": first[name]["seconds"]})
                if "miss" in figures:
                    record.check(f"{side**2:,} unknowns, {name}", figures["miss"], figures["bound"])
    for job, name, figures in reference.results(record.start + 60 * arguments.minutes):
        record.timing("cpu", job, name, figures)

    failures = record.results["failures"]
    print("", *table(record.results), "", sep="\n")
    record.say(f"{len(failures)} FAILED: {'; '.join(failures)}" if failures else "All checks passed.")
    print(f"The results are in {arguments.output}.")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
