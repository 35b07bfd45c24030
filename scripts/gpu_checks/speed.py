"""The seconds of each operation on one device, and what the GPU can do at best."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import petsc_h2
from gpu_checks.newton import Deblurring, minimize
from gpu_checks.problems import Covariance, regularized, shifted

Timings = Iterator[tuple[str, dict[str, float]]]  # an operation, with its "seconds" and what else describes it
BLOCK = 64  # vectors
_ROUNDS = 5
_ROUND_SECONDS = 0.05


def repeated(problem: Covariance, call: Callable[[], Any]) -> dict[str, float]:
    """The best mean of calls in a row, which overlaps Python with the device, and the best time of one alone."""
    call()
    alone = min(problem.timed(call)[1] for _ in range(_ROUNDS if problem.device == "gpu" else 1))
    count = int(np.ceil(_ROUND_SECONDS / alone))

    def in_a_row() -> None:
        for _ in range(count):
            call()

    rounds = _ROUNDS if alone < 1 else 0
    return {"seconds": min((problem.timed(in_a_row)[1] / count for _ in range(rounds)), default=alone), "alone": alone}


def limits(size: int) -> dict[str, float]:
    """Bytes and flops a second, on square matrices of that size. The bandwidth is the better of a copy and a read."""
    problem = Covariance("gpu", 2)
    left, right = problem.backend.xp.ones((2, size, size))
    left *= problem.backend.asarray(np.random.default_rng(0).standard_normal(size))
    vector = left[:1].T.copy()
    copy = 2 * left.nbytes / repeated(problem, lambda: right.__setitem__(..., left))["seconds"]
    read = left.nbytes / repeated(problem, lambda: left @ vector)["seconds"]
    return {"bandwidth": max(copy, read), "flop rate": 2 * size**3 / repeated(problem, lambda: left @ right)["seconds"]}


def matrix(device: str, side: int, length: float) -> Timings:
    problem = Covariance(device, side, length)
    x, block = problem.vectors(), problem.vectors(BLOCK)
    h, seconds = problem.timed(problem.compressed)
    yield "build", {"seconds": seconds - problem.seconds, "products": h.report.products}
    yield "H @ x", repeated(problem, lambda: h @ x) | {"bytes": h.nbytes}
    yield "H @ X", repeated(problem, lambda: h @ block) | {"flops": BLOCK * _product_flops(h)}
    yield "recompress", {"seconds": problem.timed(lambda: h.recompress(1e-2))[1]}
    for suffix, whole in (("", shifted(h)), (" with a Laplacian", regularized(h, problem))):
        factor, seconds = problem.timed(whole.factor)
        yield f"factor{suffix}", {"seconds": seconds}
        yield f"F.solve{suffix}", repeated(problem, lambda: factor.solve(x)) | {"bytes": factor.nbytes}  # noqa: B023
    posterior = petsc_h2.Laplace(0.0, shifted(h))
    yield "variance", {"seconds": problem.timed(posterior.variance)[1]}


def newton(device: str, side: int, length: float) -> Timings:
    problem = Covariance(device, side, length)
    inversion = Deblurring(problem)
    before = problem.seconds
    outcome, seconds = problem.timed(lambda: minimize(inversion, 1e-5))
    yield "Newton solve", {"seconds": seconds - (problem.seconds - before), "products": outcome.products}


def _product_flops(h: petsc_h2.H2Matrix) -> float:
    hierarchy = h._matrix.hierarchy
    used_twice = [*hierarchy.bases[0].transfers, *hierarchy.couplings[0]]
    return float(2 * np.square(hierarchy.partition.leaf_sizes).sum() + 4 * sum(each.data.size for each in used_twice))
