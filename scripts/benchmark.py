"""Tables for docs/performance.md, on an exponential covariance in the unit square and on one thread."""

from __future__ import annotations

import argparse
import time
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.signal import fftconvolve
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import cdist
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


def true_error(apply: Operator, h: petsc_h2.H2Matrix) -> float:
    return two_norm(lambda x: apply(x) - h @ x, h.shape[0]) / two_norm(apply, h.shape[0])


def best_times(*calls: Callable[[], object]) -> np.ndarray:
    """The calls take turns, so that a busy spell of the machine slows them alike."""
    return np.min([[min(timeit.repeat(call, number=1, repeat=20)) for call in calls] for _ in range(10)], axis=0)


def measure(side: int, rtol: float) -> str:
    apply, points = covariance(side)
    n = len(points)
    h = petsc_h2.compress(apply, points, rtol=rtol)
    error = true_error(apply, h)
    shifted = h.shift(rtol * h.report.norm)
    factor_seconds, factor = timeit.timeit(shifted.factor, number=1), shifted.factor()
    x, dense = np.ones(n), np.ones((h.nbytes // (8 * n), n))
    product, reference, solve = best_times(lambda: h @ x, lambda: dense @ x, lambda: factor.solve(x))
    return (
        f"| {n:,} | {rtol:g} | {h.report.products} | {h.report.error:.1e} | {error:.1e} | {len(dense)} "
        f"| {1e3 * product:.2f} | {product / reference:.2f} | {factor_seconds:.2f} | {1e3 * solve:.1f} |"
    )


def product_table() -> None:
    heading("n|rtol|products|reported error|true error|numbers a row|`H @ x`, ms|over dense|factor, s|solve, ms")
    for side in (128, 256):
        for rtol in (1e-2, 1e-3):
            print(measure(side, rtol), flush=True)


def methods_table() -> None:
    heading("method|products|true error|seconds")
    apply, points = covariance(128)
    for method in ("auto", "sketch", "hybrid", "peeling", "lowrank"):
        start = time.perf_counter()
        h = petsc_h2.compress(apply, points, rtol=1e-3, method=method, max_products=1000)
        seconds = time.perf_counter() - start
        print(f"| `{method}` | {h.report.products:,} | {true_error(apply, h):.1e} | {seconds:.0f} |", flush=True)


def algebra_table() -> None:
    heading("n|`from_kernel`, s|matrix, MB|of dense|`recompress`, s|MB|`update`, s|MB|`norm`, s|MB")
    for n in (16384, 163840):
        rng, start = np.random.default_rng(0), time.perf_counter()
        h = petsc_h2.from_kernel(lambda x, y: np.exp(-cdist(x, y) / 0.1), rng.random((n, 2)))
        cells = [f"{n:,}", f"{time.perf_counter() - start:.0f}", f"{h.nbytes / 1e6:.0f}", f"{h.nbytes / 8 / n**2:.1%}"]
        for call in (partial(h.recompress, 1e-4), partial(h.update, rng.standard_normal((n, 8))), h.norm):
            cells.append(f"{min(timeit.repeat(call, number=1, repeat=2)):.2f}")
            tracemalloc.start()
            call()
            cells.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}")
            tracemalloc.stop()
        print(f"| {' | '.join(cells)} |", flush=True)


def heading(names: str) -> None:
    print(f"| {names.replace('|', ' | ')} |\n{'|---' * len(names.split('|'))}|")


def main() -> None:
    tables = {"product": product_table, "methods": methods_table, "algebra": algebra_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=list(tables))
    with threadpool_limits(1):
        tables[parser.parse_args().table]()


if __name__ == "__main__":
    main()
