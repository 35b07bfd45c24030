"""Random numbers by position."""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.threads import in_parallel
from petsc_h2.tree.cluster import ClusterTree

_STREAM_ROWS = 1024  # positions that share one random stream
_THREAD_COLUMNS = 16  # fewer do not pay for waking a thread


def gaussian_columns(tree: ClusterTree, count: int, *seeds: int, out: Array | None = None) -> Array:
    """This rank's rows of a Gaussian block that is the same on any number of ranks, and on any backend."""
    start, stop = tree.bounds[tree.team.rank : tree.team.rank + 2].tolist()
    block = out if isinstance(out, np.ndarray) else np.empty((stop - start, count))

    def fill(top: int) -> None:
        low, high = max(top, start), min(top + _STREAM_ROWS, stop)
        rows = np.random.default_rng([*seeds, top]).standard_normal((high - top, count))
        block[low - start : high - start] = rows[low - top :]

    tops = range(start - start % _STREAM_ROWS, stop, _STREAM_ROWS)
    list(in_parallel(fill, tops) if count >= _THREAD_COLUMNS else map(fill, tops))
    if out is None or out is block:
        return tree.backend.asarray(block)
    out[:] = tree.backend.asarray(block)
    return out
