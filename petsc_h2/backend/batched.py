"""The GPU backend, on CuPy: a gather, a batched matrix product and a scatter for each bucket."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.blocks import Blocks, buckets
from petsc_h2.backend.packed import Packed

T = TypeVar("T")
R = TypeVar("R")


class BatchedOperator:
    """A `BlockOperator` on views of the buckets, with their places in the vectors as index arrays on the device."""

    def __init__(self, blocks: Blocks, row_starts: np.ndarray, col_starts: np.ndarray, single: bool) -> None:
        xp = blocks.backend.xp
        self._buckets: list[tuple[Array, Array, Array]] = []
        for members, (rows, cols) in buckets(blocks.rows, blocks.cols):
            stack, starts = blocks.view(members), xp.asarray(np.stack([row_starts[members], col_starts[members]]))
            places = starts[0, :, None] + xp.arange(rows), starts[1, :, None] + xp.arange(cols)
            self._buckets.append((stack.astype(np.float32) if single else stack, *places))
        self.nbytes: int = sum(stack.nbytes for stack, _, _ in self._buckets)

    def set_product(self, x: Array, y: Array) -> None:
        for stack, rows, cols in self._buckets:
            y[rows] = stack @ x[cols]

    def set_transpose_product(self, x: Array, y: Array) -> None:
        for stack, rows, cols in self._buckets:
            y[cols] = _transpose_times(stack, x[rows])

    # Blocks of a strong partition share rows, hence add.at and not +=.
    def add_product(self, x: Array, y: Array) -> None:
        for stack, rows, cols in self._buckets:
            if stack.size:
                np.add.at(y, rows, stack @ x[cols])

    def add_transpose_product(self, x: Array, y: Array) -> None:
        for stack, rows, cols in self._buckets:
            if stack.size:
                np.add.at(y, cols, _transpose_times(stack, x[rows]))

    def add_mirrored_product(self, x: Array, y: Array) -> None:
        self.add_product(x, y)
        self.add_transpose_product(x, y)


def _transpose_times(stack: Array, vectors: Array) -> Array:
    """CuPy copies a transposed operand, so let that be the vectors and not the blocks."""
    return (vectors.swapaxes(1, 2) @ stack).swapaxes(1, 2)


@dataclass(frozen=True)
class BatchedBackend:
    xp: Any
    name = "gpu"
    panel = 256
    batch_entries = 1 << 25  # fills a device; the temporaries of a batch take some hundreds of megabytes each

    def asarray(self, array: Array) -> Array:
        return self.xp.asarray(array)

    def zeros(self, count: int) -> Array:
        return self.xp.zeros(count)

    def empty(self, rows: int, columns: int) -> Array:
        return self.xp.empty((rows, columns))

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        return [function(item) for item in items]  # the current device is one thread's own

    def take_rows(self, source: Array, rows: Array, target: Array) -> None:
        target[:] = source[rows]

    def add_windows(self, target: Array, source: Array, table: np.ndarray) -> None:
        # Each entry finds its own window, so the count of launches does not depend on the count of shapes.
        ends = np.cumsum(table[:, 4] * table[:, 5])
        if not ends.any():
            return
        to, to_stride, at, stride, rows, cols, stops = self.xp.asarray(np.vstack([table.T, ends]))
        starts = stops - rows * cols
        for first in range(0, ends[-1], self.batch_entries):
            entries = self.xp.arange(first, min(first + self.batch_entries, int(ends[-1])))
            window = np.searchsorted(stops, entries, side="right")
            entries -= starts[window]
            widths = cols[window]
            i, j = entries // widths, entries % widths
            np.add.at(target, to[window] + i * to_stride[window] + j, source[at[window] + i * stride[window] + j])

    def cholesky(self, stack: Array) -> Array:
        with import_module("cupyx").errstate(linalg="raise"):  # else it fails in silence
            return np.linalg.cholesky(stack)

    def sparse(self, matrix: Any) -> Any:
        return import_module("cupyx.scipy.sparse").csr_matrix(matrix)

    def place(
        self, blocks: Blocks, row_starts: np.ndarray, col_starts: np.ndarray, single: bool = False
    ) -> BatchedOperator:
        return BatchedOperator(blocks, row_starts, col_starts, single)

    def place_symmetric(self, blocks: Blocks | Packed, starts: np.ndarray, single: bool = False) -> BatchedOperator:
        whole = blocks.unpacked().on(self) if isinstance(blocks, Packed) else blocks
        return self.place(whole, starts, starts, single)
