"""Work on many long vectors in pieces that fit the cache, so that no second copy of them all is made."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

_VECTORS = 32  # enough for a block product or solve to run at full speed
_ENTRIES = 1024  # of each vector


def groups(count: int) -> Iterator[slice]:
    """Of vectors. They depend on the count alone, so each may make a collective call."""
    return (slice(start, min(start + _VECTORS, count)) for start in range(0, count, _VECTORS))


def column_groups(rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Each group of rows, copied into the columns that operators take."""
    return ((group, np.ascontiguousarray(rows[group].T)) for group in groups(len(rows)))


def mix(mixer: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """``out = mixer @ rows``. The two may be overlapping sets of rows of one array."""
    width = _ENTRIES * max(256 // max(len(rows), 1), 1)
    for start in range(0, rows.shape[1], width):
        out[:, start : start + width] = mixer @ rows[:, start : start + width]
