"""How many directions a learned Hessian may keep, planned from the free memory before anything is built."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from petsc_h2.krylov.memory import LEAST_BATCH
from petsc_h2.parallel.memory import free_bytes
from petsc_h2.tree.cluster import ClusterTree

# These count numbers for each unknown, as measured.
_LEAST, _FEWEST_IN_SOLVE = 750, 32  # a model with no factor and the work of its fit, beside so many directions
_WITH_FACTOR = 1200  # the same with a factor in 2D
_IN_SOLVE = 5  # for each direction of the present solve: two in the memory, two in CG, and one while those grow
_RECYCLED = 10  # for each of an earlier solve: four in the memory, two in CG, and four in the BFGS update
_FEWEST_RECYCLED, _MOST_RECYCLED = 16, 1024  # a fit needs the first; beyond the second, dot products cost too much
_SHARE = 0.5  # of what is free, for recycling; the user's operator needs the rest


class Room(NamedTuple):
    """The directions of earlier solves that fit, and those that the present solve may keep however few these are."""

    recycled: int
    in_solve: int


def plan_room(tree: ClusterTree) -> Room:
    """The room on the most crowded rank. It raises a `MemoryError` if no model fits. Collective."""
    free, each = free_bytes(tree.communicator, tree.backend), 8 * tree.communicator.max(tree.local_size)
    figures = f"{free / 1e6:,.0f} MB are free for a rank with {each // 8:,} unknowns"
    if free < _LEAST * each:
        raise MemoryError(
            f"learning the Hessian takes at least {_LEAST * each / 1e6:,.0f} MB, but only {figures}; "
            "spread the ranks over more machines, or free some memory"
        )
    in_solve = int(min(_FEWEST_IN_SOLVE + (free / each - _LEAST) / _IN_SOLVE, LEAST_BATCH))
    if in_solve < LEAST_BATCH:
        message = (
            f"only {figures}, so a solve keeps {in_solve} directions, and a longer one may take many more products"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    recycled = np.clip((_SHARE * free / each - _WITH_FACTOR) / _RECYCLED, _FEWEST_RECYCLED, _MOST_RECYCLED)
    return Room(int(recycled), in_solve)
