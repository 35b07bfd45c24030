"""Compiled products with the blocks of a level.

A `table` has a row for each block: its offset in `data`, its rows and columns, and where they start
in the vectors. `x` and `y` are C-ordered ``(length, k)`` arrays that do not overlap.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from petsc_h2.backend.jit import compiled
from petsc_h2.backend.simd import load, prefetch, splat, store, totals, zeros

_AHEAD = 512  # entries
_inlined = njit(inline="always")


@_inlined
def _strip(
    data: np.ndarray, at: int, stride: int, width: int, x: np.ndarray, y: np.ndarray,
    row: int, col: int, plain: bool, transpose: bool,
) -> None:  # fmt: skip
    """Apply four rows of a block, their transpose, or both in one reading. `width` is a multiple of four."""
    a = b = c = d = xa = xb = xc = xd = zeros()
    if transpose:
        xa, xb, xc, xd = splat(x, row), splat(x, row + 1), splat(x, row + 2), splat(x, row + 3)
    for j in range(0, width, 4):
        # Four short rows side by side are not a pattern that the processor foresees.
        prefetch(data, at + 4 * j + _AHEAD)
        prefetch(data, at + 4 * j + _AHEAD + 8)
        first, second = load(data, at + j), load(data, at + stride + j)
        third, fourth = load(data, at + 2 * stride + j), load(data, at + 3 * stride + j)
        if plain:
            value = load(x, col + j)
            a, b, c, d = a + first * value, b + second * value, c + third * value, d + fourth * value
        if transpose:
            store(y, col + j, load(y, col + j) + (first * xa + second * xb) + (third * xc + fourth * xd))
    if plain:
        store(y, row, load(y, row) + totals(a, b, c, d))


@_inlined
def _fringe(
    data: np.ndarray, at: int, rows: int, cols: int, x: np.ndarray, y: np.ndarray,
    row: int, col: int, plain: bool, transpose: bool,
) -> None:  # fmt: skip
    """Apply the last rows and columns of a block, which fill no register."""
    whole_rows, whole_cols = rows & -4, cols & -4
    for i in range(0 if whole_cols < cols else whole_rows, rows):
        total, value = 0.0, x[row + i, 0] if transpose else 0.0
        for j in range(whole_cols if i < whole_rows else 0, cols):
            entry = data[np.uint64(at + i * cols + j)]  # unsigned, to spare the test for a negative index
            if plain:
                total += entry * x[np.uint64(col + j), 0]
            if transpose:
                y[np.uint64(col + j), 0] += entry * value
        if plain:
            y[row + i, 0] += total


@_inlined
def _each_block(
    data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray, plain: bool, transpose: bool
) -> None:
    for block in range(len(table)):
        at, rows, cols, row, col = table[block, 0], table[block, 1], table[block, 2], table[block, 3], table[block, 4]
        for i in range(0, rows & -4, 4):
            _strip(data, at + i * cols, cols, cols & -4, x, y, row + i, col, plain, transpose)
        _fringe(data, at, rows, cols, x, y, row, col, plain, transpose)


@compiled
def vector_product(data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    _each_block(data, table, x, y, True, False)


@compiled
def vector_transpose_product(data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    _each_block(data, table, x, y, False, True)


@compiled
def vector_mirrored_product(data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    _each_block(data, table, x, y, True, True)


@compiled
def vector_symmetric_product(data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """For symmetric blocks on the diagonal, of which it reads little more than half."""
    for block in range(len(table)):
        at, size, start = table[block, 0], table[block, 1], table[block, 3]
        for i in range(0, size & -4, 4):
            _strip(data, at + i * size, size, i, x, y, start + i, start, True, True)
            _strip(data, at + i * size + i, size, 4, x, y, start + i, start + i, True, False)
        _fringe(data, at, size, size, x, y, start, start, True, False)


@compiled
def block_product(data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray, transpose: bool) -> None:
    for block in range(len(table)):
        at, rows, cols, row, col = table[block]
        matrix = data[at : at + rows * cols].reshape(rows, cols)
        if transpose:
            first, product = col, np.dot(matrix.T, x[row : row + rows])
        else:
            first, product = row, np.dot(matrix, x[col : col + cols])
        target, source = y[first : first + len(product)].reshape(product.size), product.reshape(product.size)
        for i in range(len(source)):
            target[i] += source[i]


@compiled
def gather(source: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``source[rows]`` for a vector and unsigned rows. NumPy's checks of each index triple the time."""
    target = np.empty(len(rows), source.dtype)
    for i in range(len(rows)):
        target[i] = source[rows[i]]
    return target


@compiled
def add_windows(target: np.ndarray, source: np.ndarray, table: np.ndarray) -> None:
    """Add rectangles. A row of `table` is offset and stride in the target, the same in the source, rows and columns."""
    for window in range(len(table)):
        to, to_stride, at, stride, rows, cols = table[window]
        for i in range(rows):
            into, values = target[to + i * to_stride :], source[at + i * stride :]
            for j in range(cols):
                into[j] += values[j]
