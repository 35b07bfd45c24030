"""Compiled copies."""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.jit import compiled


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
