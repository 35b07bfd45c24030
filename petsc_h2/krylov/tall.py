"""Work on many long vectors in pieces that fit the cache, so that no second copy of them all is made."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from petsc_h2.backend.devices import backend_of

_VECTORS = 32  # enough for a block product or solve to run at full speed
_ENTRIES = 1024  # the fewest entries of each vector in a piece; shorter pieces are all overhead


def groups(count: int) -> Iterator[slice]:
    """Slices that cover `count` vectors. They are the same on all ranks, so each may make a collective call."""
    return (slice(start, min(start + _VECTORS, count)) for start in range(0, count, _VECTORS))


def as_columns(rows: np.ndarray) -> np.ndarray:
    """Copy ``(k, n)`` rows into the contiguous ``(n, k)`` block that operators take."""
    return backend_of(rows).linalg.transposed(rows)


def column_groups(rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Each of the `groups` of the ``(k, n)`` rows: its slice, and a copy of it as columns."""
    return ((group, as_columns(rows[group])) for group in groups(len(rows)))


def mix(mixer: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """``out = mixer @ rows``. The two may be overlapping sets of rows of one array. `mixer` is on the host."""
    backend = backend_of(rows)
    mixer = backend.asarray(mixer)
    width = max(2 * backend.batch_entries // max(len(rows), 1), _ENTRIES)
    for start in range(0, rows.shape[1], width):
        out[:, start : start + width] = backend.linalg.product(mixer, rows[:, start : start + width])


def with_room(rows: np.ndarray, used: int, most: int) -> np.ndarray:
    """`rows`, or if all are `used` a longer array of at `most` so many that starts with the same."""
    if used < len(rows):
        return rows
    longer = backend_of(rows).xp.empty((min(max(2 * used, _VECTORS), most), rows.shape[1]))
    longer[:used] = rows
    return longer
