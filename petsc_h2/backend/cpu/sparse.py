"""The compiled product of a sparse matrix with a block of vectors. SciPy's uses no wide registers."""

from __future__ import annotations

from typing import Any

import numpy as np

from petsc_h2.backend.cpu.copies import aligned, plain
from petsc_h2.backend.cpu.simd import Value, Writer, written
from petsc_h2.backend.jit import compiled

_WIDTH = 4  # registers of sums that one pass over a row's entries fills


class CompiledSparse:
    """The `SparseOperator` of the CPU, for a SciPy CSR matrix. SciPy is as fast with one vector, and takes those."""

    def __init__(self, matrix: Any) -> None:
        if max(matrix.nnz, *matrix.shape) < 1 << 31:  # wider indices would be a third more to read
            matrix.indptr, matrix.indices = (plain(each, np.int32) for each in (matrix.indptr, matrix.indices))
        self._matrix = matrix
        indices = (plain(each, np.int32) for each in (matrix.indptr, matrix.indices))
        self._arrays = (*indices, plain(matrix.data))

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        if not self._suits(x):
            return self._matrix @ x
        rows, columns = self._matrix.shape[0], x.shape[1]
        y = aligned(rows * columns, np.empty).reshape(rows, columns)
        _product(*self._arrays, plain(x), y, False)
        return y

    def add_product(self, x: np.ndarray, y: np.ndarray) -> None:
        if self._suits(x):
            _product(*self._arrays, plain(x), y, True)
        else:
            y += self._matrix @ x

    def _suits(self, x: np.ndarray) -> bool:
        return x.ndim == 2 and x.shape[1] > 1 and len(x) == self._matrix.shape[1] and self._matrix.nnz < 1 << 31


@written
def _rows(
    code: Writer, starts: Value, columns: Value, entries: Value, count: Value, x: Value, y: Value, k: Value, add: Value
) -> None:
    whole = k & -(_WIDTH * code.lanes)
    with code.loop(0, count) as row:
        first, stop = (starts + row).read(2)

        def tile(left: Value, width: int, mask: Value | None) -> None:
            places = [y + row * k + left + v * code.lanes for v in range(width)]
            sums = [code.variable(code.zeros()) for _ in places]
            with code.when(add):
                for total, place in zip(sums, places, strict=True):
                    total.set(code.load(place, mask))
            with code.loop(first, stop) as i:
                entry, source = code.splat(entries + i), x + (columns + i).read(1)[0] * k + left
                for v, total in enumerate(sums):
                    total.add(entry * code.load(source + v * code.lanes, mask))
            for total, place in zip(sums, places, strict=True):
                code.store(place, total.get(), mask)

        with code.loop(0, whole, _WIDTH * code.lanes) as left:
            tile(left, _WIDTH, None)
        code.along(k - whole, lambda left, mask: tile(whole + left, 1, mask))


@compiled
def _product(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, x: np.ndarray, y: np.ndarray, add: bool
) -> None:
    _rows((starts, columns, entries, len(y), x, y, y.shape[1], add))
