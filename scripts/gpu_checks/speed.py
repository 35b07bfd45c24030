"""The seconds of each operation on one device, and what the GPU can do at best.

At these sizes the CPU's result may never arrive, so each result is checked against the operator or by its residual.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import petsc_h2
from gpu_checks.agreement import difference
from gpu_checks.newton import Deblurring, minimize
from gpu_checks.problems import RTOL, Covariance, regularized, shifted
from petsc_h2.backend.devices import to_host

Timings = Iterator[
    tuple[str, dict[str, float]]
]  # an operation, with its "seconds", and its "miss" and the "bound" on that
BLOCK = 64  # vectors
_FROBENIUS = 20  # random vectors see the relative error in the Frobenius norm, which is up to this times the tolerance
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
    seconds -= problem.seconds
    truth, few = problem(block[:, :4]), block[:, :4]

    def checked(images: Any, rtol: float = RTOL) -> dict[str, float]:
        """The relative error of the first images of the block."""
        images = to_host(images).reshape(problem.n, -1)[:, :4]
        return {"miss": difference(images, truth[:, : images.shape[1]]), "bound": _FROBENIUS * rtol}

    yield "build", {"seconds": seconds, "products": h.report.products, "miss": h.report.error, "bound": RTOL}
    yield "H @ x", repeated(problem, lambda: h @ x) | {"bytes": h.nbytes} | checked(h @ block[:, 0])
    yield "H @ X", repeated(problem, lambda: h @ block) | {"flops": BLOCK * _product_flops(h)} | checked(h @ block)
    smaller, seconds = problem.timed(lambda: h.recompress(1e-2))
    yield "recompress", {"seconds": seconds} | checked(smaller @ few, 1e-2 + RTOL)
    del smaller
    residual = 1e-9 if h._matrix.partition.weak else 0.1  # only a weak partition has an exact factor
    for suffix, whole in (("", shifted(h)), (" with a Laplacian", regularized(h, problem))):
        factor, seconds = problem.timed(whole.factor)
        yield f"factor{suffix}", {"seconds": seconds}
        figures = {"bytes": factor.nbytes, "miss": difference(whole @ factor.solve(x), x), "bound": residual}
        yield f"F.solve{suffix}", repeated(problem, lambda: factor.solve(x)) | figures  # noqa: B023
    posterior = petsc_h2.Laplace(0.0, shifted(h))
    variance, seconds = problem.timed(posterior.variance)
    picks = np.linspace(0, problem.n - 1, 8, dtype=int)
    miss = difference(variance[picks], np.diag(posterior.covariance(picks)[picks]))
    yield "variance", {"seconds": seconds, "miss": miss, "bound": 1e-8}


def newton(device: str, side: int, length: float) -> Timings:
    problem = Covariance(device, side, length)
    inversion = Deblurring(problem)
    before = problem.seconds
    outcome, seconds = problem.timed(lambda: minimize(inversion, 1e-5))
    figures = {"products": outcome.products, "miss": outcome.reduction, "bound": 1e-5}
    yield "Newton solve", {"seconds": seconds - (problem.seconds - before)} | figures


def _product_flops(h: petsc_h2.H2Matrix) -> float:
    hierarchy = h._matrix.hierarchy
    used_twice = [*hierarchy.bases[0].transfers, *hierarchy.couplings[0]]
    return float(2 * np.square(hierarchy.partition.leaf_sizes).sum() + 4 * sum(each.data.size for each in used_twice))
