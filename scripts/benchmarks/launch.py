"""Starting a case, and printing tables."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any


def measure(
    side: int, *extras: str, dim: int = 2, length: float = 0.1, threads: int = 1, ranks: int = 1, **settings: Any
) -> dict[str, Any]:
    """The figures of `benchmarks.case`."""
    arguments = {"side": side, "dim": dim, "length": length, "extras": extras, "threads": threads, **settings}
    return launched("benchmarks.case", arguments, ranks, threads)


def launched(module: str, arguments: dict[str, Any], ranks: int, threads: int = 1) -> dict[str, Any]:
    """What a module prints last, when it is run on so many ranks."""
    mpiexec = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    launcher = [mpiexec, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "mpi4py", "-m", module, json.dumps(arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    done = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        raise SystemExit(f"the case {arguments} failed on {ranks} rank(s); if memory ran out, choose a smaller side")
    return json.loads(done.stdout.splitlines()[-1])


def heading(names: str) -> None:
    print(f"| {names.replace('|', ' | ')} |\n{'|---' * len(names.split('|'))}|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
