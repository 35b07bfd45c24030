"""What each mechanism and number of the learned Hessian gains: the cost with it changed, over that with the defaults.

The problems are the guards of benchmarks/guards.py, and Newton's method on the scoreboard's small presets.
"""

from __future__ import annotations

import argparse
import os
import time
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from statistics import geometric_mean
from typing import Any

os.environ.setdefault("OMP_NUM_THREADS", "1")  # NumPy reads it when it loads

import scoreboard

from benchmarks.guards import guards
from benchmarks.launch import heading, row
from petsc_h2.model.tuning import Tuning
from petsc_h2.precondition.learned import LearnedHessian

# What each number is changed to. A switch is turned off.
_OTHER: dict[str, Any] = {
    "cell": 4.0,
    "window": 8,
    "judged": 16,
    "review_steps": 8,
    "review_share": 0.0,
    "long_solve": 2,
    "unexplained": 1.0,
    "leap": 1e300,
    "most_change": 1e300,
    "share_for_samples": 0.0,
}


def _inversion(problem: Any) -> int:
    return scoreboard.cost(scoreboard.by_tao(problem))


def _costs(problems: dict[str, Callable[[], int]], tuning: Tuning) -> tuple[dict[str, int], float]:
    LearnedHessian.tuning, start = tuning, time.process_time()
    return {name: count() for name, count in problems.items()}, time.process_time() - start


def main() -> None:
    names = [field.name for field in fields(Tuning)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(names)} (all)")
    chosen = parser.parse_args().names or names
    if unknown := set(chosen) - set(names):
        parser.error(f"there is no {unknown.pop()!r}; choose from: {', '.join(names)}")
    problems = dict(guards())
    problems |= {name: partial(_inversion, scoreboard.problem_named(name, "--small")) for name in scoreboard.SIZES}
    _costs(problems, Tuning())  # makes the problems, and compiles the kernels
    usual, usual_seconds = _costs(problems, Tuning())
    heading("changed|geometric mean|worst|on|best|seconds")
    for name in chosen:
        costs, seconds = _costs(problems, Tuning(**{name: _OTHER.get(name, False)}))
        ratios = {each: costs[each] / usual[each] for each in problems}
        worst = max(ratios, key=ratios.__getitem__)
        change = f"`{name}` {_OTHER[name]:g}" if 0 < _OTHER.get(name, 0) < 1e9 else f"no `{name}`"
        cells = geometric_mean(ratios.values()), ratios[worst], worst, min(ratios.values()), seconds / usual_seconds
        row(change, *(each if isinstance(each, str) else f"{each:.2f}" for each in cells))


if __name__ == "__main__":
    main()
