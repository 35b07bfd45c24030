"""Host arrays: allocation, and compiled copies."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from petsc_h2.backend.jit import compiled
from petsc_h2.backend.simd import AHEAD, Value, Writer, written


def aligned(count: int, allocate: Callable[..., np.ndarray] = np.zeros, dtype: type = np.float64) -> np.ndarray:
    """An array that starts a cache line. A register that straddles two lines takes two loads."""
    memory = allocate(count + 15, dtype)
    return memory[-memory.ctypes.data % 64 // memory.itemsize :][:count]


def _write_gather(
    code: Writer, source: Value, source_stride: Value, rows: Value, count: Value, target: Value, stride: Value, k: Value
) -> None:
    ahead = code.integer(AHEAD // 8) // (k + 8) + 1
    with code.loop(0, count) as i:
        later = (i + ahead).at_most(count - 1)
        values, coming = (source + (rows + each).read(1)[0] * source_stride for each in (i, later))

        def step(j: Value, mask: Value | None) -> None:
            code.prefetch(coming + j)
            code.prefetch(target + later * stride + j)
            code.store(target + i * stride + j, code.load(values + j, mask), mask)

        code.along(k, step)


_gather = written(_write_gather, any_strides=True)


@compiled
def gather(source: np.ndarray, rows: np.ndarray, target: np.ndarray) -> None:
    """``target[:] = source[rows]``, for unsigned rows of contiguous doubles. NumPy takes three times as long."""
    if source.shape[1] == 1:
        for i in range(len(rows)):
            target[i, 0] = source[rows[i], 0]
    else:
        _gather((source, source.strides[0] // 8, rows, len(rows), target, target.strides[0] // 8, source.shape[1]))


@compiled
def add_windows(target: np.ndarray, source: np.ndarray, table: np.ndarray) -> None:
    """Add rectangles. A row of `table` is offset and stride in the target, the same in the source, rows and columns."""
    for window in range(len(table)):
        to, to_stride, at, stride, rows, cols = table[window]
        for i in range(rows):
            into, values = target[to + i * to_stride :], source[at + i * stride :]
            for j in range(cols):
                into[j] += values[j]
