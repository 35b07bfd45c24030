"""The linear system of a solve, in tree order, whether it is the whole Hessian or the part that bounds leave free."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from petsc_h2.backend.devices import backend_of
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.estimate import mismatch
from petsc_h2.krylov.flexible_cg import refuse_skew
from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.known import Known
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.random import gaussian_columns

PROBES = 3  # Gaussian columns; they give three pairs on which to compare xᵀA y with yᵀA x


def _unchanged(block: np.ndarray) -> np.ndarray:
    return block


@dataclass(frozen=True)
class System:
    """The operators of a solve, as the preconditioner sees them. All methods are collective.

    Vectors in tree order have all rows, with zeros in those that are not free, and live on the tree's backend.
    """

    partition: Partition
    hessian: Operator  # the whole Hessian, whatever the bounds
    exact: SparseTerm  # the sparse Pmat, or zero if there is none
    has_exact: bool
    product: Operator  # the operator of this solve, which under bounds is the free part of the Hessian
    points: np.ndarray  # (local_size, dim), in tree order, on the host
    single: bool = False  # whether its models are factored in float32
    chosen: np.ndarray | None = None  # the user's local rows that are free, if any on some rank is not
    shift: float = 0.0  # what the solver has added to the free part alone
    masked: bool = False  # whether the solver's vectors have the other rows too, as zeros
    is_part: bool = False  # whether it is some rows of a Hessian that we cannot see
    has_points: bool = True  # whether the user gave the points of this run
    project: Operator = _unchanged  # removes the null space
    matrix: Approximation | None = None  # the matrix to invert, if that takes no product
    opaque: bool = True  # whether the Hessian may change with no word of it, as one that is only a function may

    @classmethod
    def of_matrix(cls, matrix: Approximation) -> System:
        """The system of a matrix that is already compressed, and only needs inverting."""
        composite = matrix.matrix
        nothing = SparseTerm.identity(composite.tree, 0)
        return cls(composite.partition, composite, nothing, False, composite, np.empty((0, 1)), matrix=matrix)

    @classmethod
    def of_nothing(cls, partition: Partition, points: np.ndarray) -> System:
        """A system with unknowns but no operator yet, into which a stored state can be loaded."""
        nothing = SparseTerm.identity(partition.tree, 0)
        return cls(partition, nothing.__matmul__, nothing, False, nothing.__matmul__, points)

    @cached_property
    def known(self) -> Known:
        """What is known of it with no product."""
        tree, free = self.partition.tree, None
        sparse = self.exact + SparseTerm.identity(tree, self.shift) if self.shift else self.exact
        if self.chosen is not None:
            ones = tree.backend.xp.ones((len(self.chosen), 1))
            free = tree.from_user(spread(ones, self._chosen_there, tree.user_size))[:, 0]
        singular = self.project is not _unchanged
        return Known(self.partition, self.points, sparse, self.has_exact, free, singular, self.single)

    def restricted(self, free: np.ndarray) -> System:
        """The system of those free rows that the mask of the user's rows leaves. Its vectors keep all rows."""
        if not self.partition.tree.communicator.any(not free.all()):
            return self
        chosen = np.flatnonzero(free) if self.chosen is None else self.chosen[free[self.chosen]]
        masked = replace(self, chosen=chosen, masked=True)
        return replace(masked, product=lambda x: masked.known.on_free(self.product(masked.known.on_free(x))))

    def checked_trace(self) -> float:
        """Hutchinson's estimate of the trace, from `PROBES` products. A nonsymmetric operator is refused."""
        tree = self.partition.tree
        probes = self.project(self.known.on_free(gaussian_columns(tree, PROBES, 0)))
        images = self.product(probes)
        refuse_skew(mismatch(tree.communicator, probes, images, images), column_size(tree.communicator, images))
        return float(tree.communicator.sum(np.vdot(probes, images))) / PROBES

    def enter(self, x: np.ndarray) -> np.ndarray:
        """Turn a vector or a block with the solver's rows into a ``(local_size, k)`` block in tree order."""
        tree = self.partition.tree
        block = tree.backend.asarray(x[:, None] if x.ndim == 1 else x)
        if self.masked:
            return self.known.on_free(tree.from_user(block))
        return tree.from_user(spread(block, self._chosen_there, tree.user_size))

    def leave(self, block: np.ndarray) -> np.ndarray:
        """Turn a block in tree order into one with the solver's rows. It undoes `enter`."""
        if self.masked:
            return self.partition.tree.to_user(self.known.on_free(block))
        rows = self.partition.tree.to_user(block)
        return rows if self.chosen is None else rows[self._chosen_there]

    @cached_property
    def _chosen_there(self) -> np.ndarray | None:
        return None if self.chosen is None else self.partition.tree.backend.asarray(self.chosen)


def spread(block: np.ndarray, chosen: np.ndarray | None, rows: int) -> np.ndarray:
    """A block of that many `rows`, which has the given block in the `chosen` ones and zeros in the others."""
    if chosen is None:
        return block
    whole = backend_of(block).xp.zeros((rows, block.shape[1]))
    whole[chosen] = block
    return whole
