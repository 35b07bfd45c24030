"""From a Hessian and its sparse part to the `System` that the policies see, for the PC and for `HessianSolver`."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from petsc_h2.api.checks import is_petsc
from petsc_h2.api.operators import sparse_term
from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.precondition.system import System
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.partition import Partition
from petsc_h2.tree.random import gaussian_columns


class KnownPart:
    """The sparse part of a sequence of Hessians. All methods are collective.

    It stays the same object while its entries do, as many programs assemble a constant regularization at each step.
    """

    def __init__(self, name: str) -> None:
        """`name` is what an error calls the sparse matrix."""
        self._name = name
        self.pinned: np.ndarray | None = None  # the mask of the rows whose columns the last `system` has cleared
        self._exact: SparseTerm | None = None
        # Dirichlet rows whose columns were not cleared, and the term with those cleared too.
        self._constrained: tuple[np.ndarray, SparseTerm] | None = None
        self._digest: object = None  # of what `_exact` was made from

    def system(self, partition: Partition, points: np.ndarray, hessian: Operator, sparse: Any, single: bool) -> System:
        """The system with all rows free, for a Hessian in tree order and the user's `sparse` matrix, or None."""
        tree = partition.tree
        exact = self._term(tree, sparse)
        self.pinned = None
        if self._constrained is not None and _keeps_zero(hessian, tree, self._constrained[0]):
            self.pinned, exact = self._constrained
            hessian = _without_columns(hessian, tree, self.pinned, exact.diagonal())
        return System(partition, hessian, exact, sparse is not None, hessian, points, single)

    def _term(self, tree: ClusterTree, sparse: Any) -> SparseTerm:
        digest = _digest_of(sparse)
        changed = tree.communicator.any(digest is None or digest != self._digest)
        if changed or self._exact is None or self._exact.tree is not tree:
            exact = SparseTerm.identity(tree, 0) if sparse is None else sparse_term(tree, sparse, self._name)
            self._constrained = None
            if (pinned := exact.one_sided_constraints()) is not None:
                diagonal = SparseTerm.of_diagonal(tree, pinned * exact.diagonal())
                cleared = exact.diagonally_scaled(1.0 - pinned, 1.0 - pinned) + diagonal
                self._constrained = pinned, cleared.symmetric_part()
            # The identity A = (A − P) + P holds for any P, so one that is not symmetric gives its symmetric part.
            self._exact = exact.symmetric_part()
            self._digest = digest
        return self._exact


def _digest_of(sparse: Any) -> list[str] | None:
    """A hash of this rank's entries, or None for a kind of matrix whose entries are not cheap to see."""
    if sparse is None:
        return []
    if is_petsc(sparse, "Mat") and sparse.getType() in ("seqaij", "mpiaij") and sparse.isAssembled():
        arrays = sparse.getValuesCSR()
    elif sp.issparse(sparse) and sparse.format == "csr":
        arrays = np.array(sparse.shape), sparse.indptr, sparse.indices, sparse.data
    else:
        return None
    return [hashlib.sha1(np.ascontiguousarray(each).data, usedforsecurity=False).hexdigest() for each in arrays]


def _keeps_zero(hessian: Operator, tree: ClusterTree, pinned: np.ndarray) -> bool:
    """Whether the `pinned` rows are Dirichlet rows of the Hessian too. It costs a product."""
    mask = tree.backend.asarray(pinned[:, None])
    return not tree.communicator.any((hessian(gaussian_columns(tree, 1, 0) * ~mask) * mask).any())


def _without_columns(hessian: Operator, tree: ClusterTree, pinned: np.ndarray, diagonal: np.ndarray) -> Operator:
    """The Hessian with the columns of its `pinned` rows cleared too, which makes it symmetric again.

    It is unchanged on vectors that vanish in those rows, as a Newton step's do.
    """
    free, entries = (tree.backend.asarray(each[:, None]) for each in (1.0 - pinned, pinned * diagonal))
    return lambda x: free * hessian(free * x) + entries * x
