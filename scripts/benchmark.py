"""Compress, apply and factor an exponential covariance on a square grid: scripts/python scripts/benchmark.py

Times are on one thread. That of the product is also given over a dense matrix-vector product of the same bytes.
"""

from __future__ import annotations

import argparse
import timeit
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.signal import fftconvolve
from scipy.sparse.linalg import LinearOperator, eigsh
from threadpoolctl import threadpool_limits

import petsc_h2

Operator = Callable[[np.ndarray], np.ndarray]


def covariance(side: int, length: float = 0.1) -> tuple[Operator, np.ndarray]:
    """The operator ``exp(−|x − y| / length)`` on the unit square, and its points."""
    lags = np.arange(1 - side, side) / side
    stencil = np.exp(-np.hypot(lags[:, None], lags) / length)

    def apply(block: np.ndarray) -> np.ndarray:
        return np.column_stack([fftconvolve(x.reshape(side, side), stencil, "valid").ravel() for x in block.T])

    return apply, np.indices((side, side)).reshape(2, -1).T / side


def two_norm(apply: Operator, n: int) -> float:
    operator = LinearOperator((n, n), lambda x: apply(x.reshape(n, 1)), dtype=float)
    return abs(eigsh(operator, k=1, tol=1e-3, return_eigenvectors=False)[0])


def best_times(*calls: Callable[[], object]) -> np.ndarray:
    """The calls take turns, so that a busy spell of the machine slows them alike."""
    return np.min([[min(timeit.repeat(call, number=1, repeat=20)) for call in calls] for _ in range(10)], axis=0)


def measure(side: int, rtol: float) -> str:
    apply, points = covariance(side)
    n = len(points)
    h = petsc_h2.compress(apply, points, rtol=rtol)
    error = two_norm(lambda x: apply(x) - h @ x, n) / two_norm(apply, n)
    shifted = h + rtol * h.report.norm * sp.eye_array(n)
    factor_seconds, factor = timeit.timeit(shifted.factor, number=1), shifted.factor()
    x, dense = np.ones(n), np.ones((h.nbytes // (8 * n), n))
    product, reference, solve = best_times(lambda: h @ x, lambda: dense @ x, lambda: factor.solve(x))
    return (
        f"| {n:,} | {rtol:g} | {h.report.products} | {h.report.error:.1e} | {error:.1e} | {len(dense)} "
        f"| {1e3 * product:.2f} | {product / reference:.2f} | {factor_seconds:.2f} | {1e3 * solve:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[128, 256])
    parser.add_argument("--rtols", type=float, nargs="+", default=[1e-2, 1e-3])
    arguments = parser.parse_args()
    names = "n|rtol|products|reported error|true error|numbers a row|`H @ x`, ms|over dense|factor, s|solve, ms"
    print(f"| {names.replace('|', ' | ')} |\n{'|---' * 10}|")
    with threadpool_limits(1):
        for side in arguments.sides:
            for rtol in arguments.rtols:
                print(measure(side, rtol), flush=True)


if __name__ == "__main__":
    main()
