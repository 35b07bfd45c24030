"""What the vector code of `petsc_h2.backend.cpu.simd` gains over plain Numba loops and over BLAS.

Each rival takes the place of the kernel that multiplies by a level's blocks. All else in ``H @ x`` stays the same.
"""

from __future__ import annotations

import timeit
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from numba import njit

import petsc_h2
from benchmarks.launch import heading, row
from benchmarks.problem import Covariance
from petsc_h2.backend.cpu import many_columns, one_column
from petsc_h2.backend.cpu.backend import CPU

_REPEATS = 15


@njit(fastmath=True, inline="always")
def _by_loops(block: np.ndarray, x: np.ndarray, y: np.ndarray, transpose: bool) -> None:
    """``y += block x`` or ``y += blockᵀ x``, with the innermost loop along contiguous memory."""
    rows, cols = block.shape
    if x.shape[1] > 1:
        for i in range(rows):
            for j in range(cols):
                entry, source, target = block[i, j], i if transpose else j, j if transpose else i
                for k in range(x.shape[1]):
                    y[np.uint64(target), k] += entry * x[np.uint64(source), k]
        return
    inputs, outputs = x.ravel(), y.ravel()
    for i in range(rows):
        if transpose:
            weight = inputs[i]
            for j in range(cols):
                outputs[j] += block[i, j] * weight
        else:
            total = 0.0
            for j in range(cols):
                total += block[i, j] * inputs[j]
            outputs[i] += total


@njit(inline="always")
def _by_blas(block: np.ndarray, x: np.ndarray, y: np.ndarray, transpose: bool) -> None:
    """The same by one call of GEMV or GEMM."""
    if x.shape[1] > 1:
        product = (np.dot(block.T, x) if transpose else np.dot(block, x)).ravel()
    else:
        product = np.dot(block.T, x.ravel()) if transpose else np.dot(block, x.ravel())
    outputs = y.ravel()
    for i in range(len(outputs)):
        outputs[i] += product[i]


def _level_kernel(add_product: Any) -> Callable[..., None]:
    """A kernel with the arguments of `one_column.product`, for one thread."""

    @njit(fastmath=True)
    def product(
        data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray,
        plain: bool, transpose: bool, overwrite: bool, low: int, high: int,
    ) -> None:  # fmt: skip
        for number in range(len(table)):
            at, rows, cols, top, left = table[number]
            block = data[at : at + rows * cols].reshape(rows, cols)
            if overwrite:
                (y[top : top + rows] if plain else y[left : left + cols])[:] = 0
            if plain and block.size:
                add_product(block, x[left : left + cols], y[top : top + rows], False)
            if transpose and block.size:
                add_product(block, x[top : top + rows], y[left : left + cols], True)

    return product


def kernels(options: Namespace) -> None:
    """The time of ``H @ x`` with each rival over its time with our kernels, by the best of interleaved runs."""
    heading("grid|columns|ours, ms|Numba loops over ours|BLAS over ours")
    rivals = [_level_kernel(_by_loops), _level_kernel(_by_blas)]
    grids = [(side, 2) for side in options.sides] + [(side, 3) for side in options.cubes]
    for side, dim in grids or [(128, 2), (256, 2)]:
        covariance = Covariance(side, dim, length=0.1 * max(dim - 1, 1))
        matrix = petsc_h2.compress(covariance, covariance.points, rtol=1e-3)
        for module, columns in ((one_column, 1), (many_columns, 32)):
            multiply = partial(matrix.__matmul__, np.random.default_rng(0).standard_normal((covariance.n, columns)))
            expected = multiply()
            seconds = np.full(1 + len(rivals), np.inf)
            for _ in range(_REPEATS):
                for i, kernel in enumerate([module.product, *rivals]):
                    with patch.object(module, "product", kernel):
                        np.testing.assert_allclose(multiply(), expected, atol=1e-9 * abs(expected).max())
                        seconds[i] = min(seconds[i], *timeit.repeat(multiply, number=1, repeat=2))
            ratios = (f"{each / seconds[0]:.1f}" for each in seconds[1:])
            row("×".join([str(side)] * dim), columns, f"{1e3 * seconds[0]:.2f}", *ratios)


def eigen(options: Namespace) -> None:
    """The time of LAPACK's symmetric eigensolver over ours, on stacks of graded Gram matrices."""
    heading("rows|LAPACK over ours")
    for size in options.sides or (8, 32, 64, 128):
        rng = np.random.default_rng(0)
        halves = rng.standard_normal((200, size, size)) * np.geomspace(1, 1e-5, size)
        stack = halves @ halves.swapaxes(1, 2)
        solvers = partial(np.linalg.eigh, stack), partial(CPU.linalg.eigenpairs, stack, np.full(200, size))
        theirs, ours = (min(timeit.repeat(each, number=1, repeat=_REPEATS)) for each in solvers)
        row(size, f"{theirs / ours:.1f}")
