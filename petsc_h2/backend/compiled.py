"""The CPU backend: one compiled pass over the contiguous blocks of a level."""

from __future__ import annotations

import numpy as np
from numba import njit

from petsc_h2.backend.blocks import Blocks

# Sums may be reordered, so that they vectorize; NaN and infinity keep their meaning.
_kernel = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})


@_kernel
def _vector_product(data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    for block in range(len(table)):
        offset, rows, cols, row, col = table[block]
        matrix = data[offset : offset + rows * cols].reshape(rows, cols)
        source = x[col : col + cols]
        # Four rows at a time share each load of the vector.
        for i in range(0, rows - 3, 4):
            a = b = c = d = 0.0
            for j in range(cols):
                a += matrix[i, j] * source[j]
                b += matrix[i + 1, j] * source[j]
                c += matrix[i + 2, j] * source[j]
                d += matrix[i + 3, j] * source[j]
            y[row + i] += a
            y[row + i + 1] += b
            y[row + i + 2] += c
            y[row + i + 3] += d
        for i in range(rows - rows % 4, rows):
            a = 0.0
            for j in range(cols):
                a += matrix[i, j] * source[j]
            y[row + i] += a


@_kernel
def _vector_transpose_product(data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    for block in range(len(table)):
        offset, rows, cols, row, col = table[block]
        matrix = data[offset : offset + rows * cols].reshape(rows, cols)
        target = y[col : col + cols]
        for i in range(0, rows - 3, 4):
            a, b, c, d = x[row + i], x[row + i + 1], x[row + i + 2], x[row + i + 3]
            for j in range(cols):
                target[j] += a * matrix[i, j] + b * matrix[i + 1, j] + c * matrix[i + 2, j] + d * matrix[i + 3, j]
        for i in range(rows - rows % 4, rows):
            a = x[row + i]
            for j in range(cols):
                target[j] += a * matrix[i, j]


@_kernel
def _block_product(data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray, transpose: bool) -> None:
    for block in range(len(table)):
        offset, rows, cols, row, col = table[block]
        matrix = data[offset : offset + rows * cols].reshape(rows, cols)
        if transpose:
            first, product = col, np.dot(matrix.T, x[row : row + rows])
        else:
            first, product = row, np.dot(matrix, x[col : col + cols])
        target = y[first : first + len(product)]
        for i in range(product.shape[0]):
            for j in range(product.shape[1]):
                target[i, j] += product[i, j]


class CompiledOperator:
    """A `BlockOperator` that reads the blocks in place, in the order in which they are stored."""

    def __init__(self, blocks: Blocks, row_starts: np.ndarray, col_starts: np.ndarray) -> None:
        table = np.stack([blocks.offsets, blocks.rows, blocks.cols, row_starts, col_starts], axis=1)
        self._table = table[blocks.order[blocks.entries[blocks.order] > 0]]
        self._data = blocks.data

    def add_product(self, x: np.ndarray, y: np.ndarray) -> None:
        if x.shape[1] == 1:
            _vector_product(self._data, self._table, x.ravel(), y.ravel())
        else:
            _block_product(self._data, self._table, x, y, False)

    def add_transpose_product(self, x: np.ndarray, y: np.ndarray) -> None:
        if x.shape[1] == 1:
            _vector_transpose_product(self._data, self._table, x.ravel(), y.ravel())
        else:
            _block_product(self._data, self._table, x, y, True)

    def add_mirrored_product(self, x: np.ndarray, y: np.ndarray) -> None:
        self.add_product(x, y)
        self.add_transpose_product(x, y)


class CompiledBackend:
    xp = np

    def place(self, blocks: Blocks, row_starts: np.ndarray, col_starts: np.ndarray) -> CompiledOperator:
        return CompiledOperator(blocks, row_starts, col_starts)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array


CPU = CompiledBackend()
