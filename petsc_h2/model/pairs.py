"""The newest directions and their images, to which a model is fitted and on which it is judged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.krylov.tall import as_columns
from petsc_h2.model.known import Known
from petsc_h2.parallel.communicator import Communicator


class Pairs(NamedTuple):
    """``(rows, k)`` columns, newest first, on the free rows, and scaled to unit curvature."""

    directions: Array
    images: Array  # under A = R + B
    rest: Array  # under B

    @classmethod
    def of(cls, known: Known, directions: Array, rest: Array) -> Pairs:
        """Those ``(k, rows)`` pairs of ``B``, oldest first, that have positive curvature in ``A``. Collective."""
        tree = known.partition.tree
        directions, rest = (known.on_free(as_columns(rows)) for rows in (directions, rest))
        images = known.times(directions) + rest
        curvatures = column_dots(tree.communicator, directions, images)
        positive = np.flatnonzero((curvatures > 0) & (curvatures < np.inf))[::-1]
        mixer = tree.backend.asarray(np.eye(len(curvatures))[:, positive] / np.sqrt(curvatures[positive]))
        return cls(directions @ mixer, images @ mixer, rest @ mixer)

    @property
    def size(self) -> int:
        return self.directions.shape[1]

    def newest(self, count: int) -> Pairs:
        return Pairs(*(each[:, :count] for each in self))


def column_dots(communicator: Communicator, left: Array, right: Array) -> np.ndarray:
    """The dot product of each pair of matching columns, over all ranks. Collective."""
    return communicator.sum(np.einsum("ij,ij->j", left, right))


def row_dots(left: Array, right: Array) -> Array:
    """The dot product of each pair of matching rows."""
    return np.einsum("ij,ij->i", left, right)
