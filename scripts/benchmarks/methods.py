"""The tables of the methods of building, and of the algebra. They run in this process, on one rank."""

from __future__ import annotations

import time
import timeit
import tracemalloc
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

import petsc_h2
from benchmarks.launch import heading, row
from benchmarks.problem import Covariance, two_norm


def methods() -> None:
    heading("method|products|true error|seconds")
    operator = Covariance(128)
    norm = two_norm(operator, operator.n)
    for method in ("auto", "sketch", "hybrid", "peeling", "lowrank"):
        start = time.perf_counter()
        h = petsc_h2.compress(operator, operator.points, rtol=1e-3, method=method, max_products=1000)
        seconds = time.perf_counter() - start
        error = two_norm(lambda x, h=h: operator(x) - h @ x, operator.n) / norm  # type: ignore[misc]
        row(f"`{method}`", f"{h.report.products:,}", f"{error:.1e}", f"{seconds:.0f}")


def algebra() -> None:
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
        row(*cells)
