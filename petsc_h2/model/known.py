"""What is known of a Hessian with no product: where its unknowns are, its sparse part, and which rows are free."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.partition import Partition

_GROUNDING = 1e-9  # of the diagonal: far above rounding error, and too little to change the inverse elsewhere


@dataclass(frozen=True)
class Known:
    """Arrays have a row for each local position in tree order. All methods are collective.

    Attributes:
        points: ``(rows, dim)``, on the host.
        sparse: the known part ``R``, which is zero unless `has_sparse`.
        free: ``(rows,)``, 1 where a row is free and 0 where a bound holds it. None if all are free.
        singular: whether the Hessian has a null space, which its solver removes.
        single: whether a factor may be kept in float32.
        is_exact: whether ``R`` is surely a part of the Hessian, and not only near one.
        units: ``(rows,)``, what a step of one counts for in each row, if more is known of that than ``R`` shows.
    """

    partition: Partition
    points: np.ndarray
    sparse: SparseTerm
    has_sparse: bool
    free: Array | None = None
    singular: bool = False
    single: bool = False
    is_exact: bool = False
    units: Array | None = None

    @cached_property
    def free_sparse(self) -> SparseTerm:
        """``R``, with nothing in the rows and columns that are not free."""
        return self.sparse if self.free is None else self.sparse.diagonally_scaled(self.free, self.free)

    def on_free(self, block: Array) -> Array:
        """A ``(rows, k)`` block with zeros in the rows that are not free."""
        return block if self.free is None else block * self.free[:, None]

    def times(self, block: Array) -> Array:
        """The free rows of ``R`` times a block."""
        return self.on_free(self.sparse @ block)

    def grounding(self, sparse: SparseTerm | None, norm: float = 0.0) -> np.ndarray:
        """A diagonal to add before factoring `sparse` plus a part of that `norm`. It is zero if there is no null space.

        A pivot at the level of rounding would spread its error over the whole inverse.
        """
        sizes = norm + (np.abs(sparse.diagonal()) if sparse else np.zeros(self.partition.tree.local_size))
        return _GROUNDING * self.singular * sizes

    def equals(self, other: Known) -> bool:
        """Whether a model has the same factor with another known part on the same tree."""
        flags = [(each.has_sparse, each.singular, each.is_exact, each.free is None) for each in (self, other)]
        if flags[0] != flags[1] or not self.sparse.equals(other.sparse):
            return False
        if self.units is not other.units:
            return False
        return self.free is None or not self.partition.tree.communicator.any((self.free != other.free).any())
