"""Many small matrices in one contiguous array, bucketed by shape."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

# Entries in one batch of work: small enough to stay in cache, large enough to hide Python.
BATCH_ENTRIES = 1 << 17


def starts_of(sizes: np.ndarray) -> np.ndarray:
    """Where each segment starts when segments of these sizes are laid end to end."""
    return np.cumsum(sizes) - sizes


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The indices of all the segments ``start : start + size``, one after another."""
    return np.repeat(starts - starts_of(sizes), sizes) + np.arange(sizes.sum())


def windows(starts: np.ndarray, size: int) -> np.ndarray:
    """The indices of segments of one size, as a ``(count, size)`` array."""
    return starts[:, None] + np.arange(size)


def buckets(*sizes: np.ndarray) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
    """Group the items that agree in every one of `sizes`. Yields their indices and those sizes."""
    table = np.stack(sizes)
    if table.size == 0:
        return
    order = np.lexsort(table[::-1])
    changes = np.flatnonzero(np.diff(table[:, order]).any(axis=0)) + 1
    for members in np.split(order, changes):
        yield members, tuple(table[:, members[0]].tolist())


def batches(entries: np.ndarray, *sizes: np.ndarray) -> Iterator[tuple[np.ndarray, tuple[int, ...]]]:
    """`buckets`, cut into cache-sized pieces. Item ``i`` takes ``entries[i]`` numbers of work space."""
    for members, shape in buckets(*sizes):
        step = max(1, BATCH_ENTRIES // max(1, int(entries[members[0]])))
        for first in range(0, len(members), step):
            yield members[first : first + step], shape


class Blocks:
    """Matrices of shapes ``(rows[i], cols[i])``, zero at first.

    All live in `data`, row-major, with those of one shape side by side. A bucket is
    thus a ``(count, rows, cols)`` view that a batched kernel takes without a copy.
    """

    def __init__(self, rows: np.ndarray, cols: np.ndarray) -> None:
        self.rows, self.cols = rows, cols
        self.order = np.lexsort((cols, rows))
        self.offsets = np.empty_like(rows)
        self.offsets[self.order] = starts_of(self.entries[self.order])
        self.data = np.zeros(self.entries.sum())

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def entries(self) -> np.ndarray:
        return self.rows * self.cols

    def take(self, members: np.ndarray) -> np.ndarray:
        """A ``(count, rows, cols)`` copy of some matrices of one shape."""
        stack, slots = self._locate(members)
        return stack[slots]

    def put(self, members: np.ndarray, values: np.ndarray) -> None:
        """Overwrite some matrices of one shape."""
        stack, slots = self._locate(members)
        stack[slots] = values

    def _locate(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = int(self.rows[members[0]]), int(self.cols[members[0]])
        offsets = self.offsets[members]
        first = offsets.min()
        slots = (offsets - first) // max(1, rows * cols)
        count = slots.max() + 1
        return self.data[first : first + count * rows * cols].reshape(count, rows, cols), slots
