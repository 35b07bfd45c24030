"""The array-module backend: a gather, a batched matrix product and a scatter for each bucket.

It asks of its module only what NumPy and CuPy share, so it is the path to a GPU.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.blocks import Blocks, buckets, windows
from petsc_h2.backend.packed import Packed


class BatchedOperator:
    """A `BlockOperator` on its own copy of the blocks, made in one transfer."""

    def __init__(self, xp: Any, blocks: Blocks, row_starts: np.ndarray, col_starts: np.ndarray, single: bool) -> None:
        self._xp = xp
        self._buckets: list[tuple[Array, Array, Array]] = []
        data = blocks.data.astype(np.float32) if single else blocks.data
        self.nbytes, data = data.nbytes, xp.asarray(data)
        for members, (rows, cols) in buckets(blocks.rows, blocks.cols):
            first = int(blocks.offsets[members[0]])
            stack = data[first : first + len(members) * rows * cols].reshape(len(members), rows, cols)
            row_index, col_index = windows(row_starts[members], rows), windows(col_starts[members], cols)
            self._buckets.append((stack, xp.asarray(row_index), xp.asarray(col_index)))

    def set_product(self, x: Array, y: Array) -> None:
        for stack, rows, cols in self._buckets:
            y[rows] = self._xp.matmul(stack, x[cols])

    def set_transpose_product(self, x: Array, y: Array) -> None:
        for stack, rows, cols in self._buckets:
            y[cols] = self._xp.matmul(stack.swapaxes(1, 2), x[rows])

    # Blocks of a strong partition share rows, hence add.at and not +=.
    def add_product(self, x: Array, y: Array) -> None:
        for stack, rows, cols in self._buckets:
            self._xp.add.at(y, rows, self._xp.matmul(stack, x[cols]))

    def add_transpose_product(self, x: Array, y: Array) -> None:
        for stack, rows, cols in self._buckets:
            self._xp.add.at(y, cols, self._xp.matmul(stack.swapaxes(1, 2), x[rows]))

    def add_mirrored_product(self, x: Array, y: Array) -> None:
        self.add_product(x, y)
        self.add_transpose_product(x, y)

    add_symmetric_product = add_product


@dataclass(frozen=True)
class BatchedBackend:
    xp: Any
    panel = 256

    def empty(self, rows: int, columns: int) -> Array:
        return self.xp.zeros((rows, columns))

    def place(
        self, blocks: Blocks, row_starts: np.ndarray, col_starts: np.ndarray, single: bool = False
    ) -> BatchedOperator:
        return BatchedOperator(self.xp, blocks, row_starts, col_starts, single)

    def place_symmetric(self, blocks: Blocks | Packed, starts: np.ndarray, single: bool = False) -> BatchedOperator:
        return self.place(blocks.unpacked() if isinstance(blocks, Packed) else blocks, starts, starts, single)

    def to_host(self, array: Array) -> np.ndarray:
        return array if isinstance(array, np.ndarray) else self.xp.asnumpy(array)
