"""The CPU backend: one compiled pass over the contiguous blocks of a level."""

from __future__ import annotations

import numpy as np

from petsc_h2.backend import kernels
from petsc_h2.backend.blocks import Blocks


def take_rows(source: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``source[rows]``, for rows that are known to exist."""
    if source.shape[1:] == (1,) and source.dtype == np.float64:
        return kernels.gather(source.ravel(), rows.view(np.uint64))[:, None]
    return source.take(rows, axis=0)


class CompiledOperator:
    """A `BlockOperator` that reads the blocks in place, in the order in which they are stored."""

    def __init__(self, blocks: Blocks, row_starts: np.ndarray, col_starts: np.ndarray) -> None:
        table = np.stack([blocks.offsets, blocks.rows, blocks.cols, row_starts, col_starts], axis=1)
        table = table[blocks.entries > 0]
        self._table = table[np.argsort(table[:, 0])]
        self._data = blocks.data

    def add_product(self, x: np.ndarray, y: np.ndarray) -> None:
        if x.shape[1] == 1:
            kernels.vector_product(self._data, self._table, x, y)
        else:
            kernels.block_product(self._data, self._table, x, y, False)

    def add_transpose_product(self, x: np.ndarray, y: np.ndarray) -> None:
        if x.shape[1] == 1:
            kernels.vector_transpose_product(self._data, self._table, x, y)
        else:
            kernels.block_product(self._data, self._table, x, y, True)

    def add_mirrored_product(self, x: np.ndarray, y: np.ndarray) -> None:
        if x.shape[1] == 1:
            kernels.vector_mirrored_product(self._data, self._table, x, y)
        else:
            self.add_product(x, y)
            self.add_transpose_product(x, y)

    def add_symmetric_product(self, x: np.ndarray, y: np.ndarray) -> None:
        if x.shape[1] == 1:
            kernels.vector_symmetric_product(self._data, self._table, x, y)
        else:
            self.add_product(x, y)


class CompiledBackend:
    xp = np

    def place(self, blocks: Blocks, row_starts: np.ndarray, col_starts: np.ndarray) -> CompiledOperator:
        return CompiledOperator(blocks, row_starts, col_starts)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array


CPU = CompiledBackend()
