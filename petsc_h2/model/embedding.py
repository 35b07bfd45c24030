"""``sparse + diagonal + Σ θⱼ bⱼ bⱼᵀ`` over the atoms ``bⱼ``, as the Schur complement of a larger sparse matrix.

Let ``E`` hold the splines at the points where they enter, ``T`` the weights of each atom in its parents, and
``L = I − T``. The atoms are the columns of ``E L⁻¹``, so their sum is ``E Q⁻¹ Eᵀ`` with the sparse ``Q = Lᵀ Θ⁻¹ L``.
This is the sparse form of a hierarchical matrix of Chandrasekaran, Dewilde, Gu, Lyons and Pals (2006), for nested
bases that overlap. No block is truncated, so the inverse is exact and positive definite.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from petsc_h2.backend.base import Array
from petsc_h2.backend.blocks import ranges
from petsc_h2.factor.dissection import Dissection, Pattern
from petsc_h2.factor.frontal import FrontalFactor
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.splines import Splines
from petsc_h2.tree.partition import Partition


class SparseFactors:
    """Factors a diagonal plus a sparse term, keeping the fronts while the sparse pattern stays. It is collective."""

    def __init__(self, partition: Partition) -> None:
        self._partition, tree = partition, partition.tree
        self._own = Pattern(tree.nodes_of(tree.depth, tree.positions), tree.positions, tree.positions)
        self._sparse: SparseTerm | None = None
        self._keys = np.zeros(0, np.int64)  # of the entries of sparse terms that have a place

    def of(self, sparse: SparseTerm, share: float, *own: Array) -> FrontalFactor:
        """The factor of ``share · sparse`` plus entries of its `own`, which here are those of the diagonal."""
        self._follow(sparse)
        return FrontalFactor(self._dissection, np.concatenate([*own, share * self._entries]))

    def _follow(self, sparse: SparseTerm) -> None:
        """Take the entries of this sparse term, and dissect again if some have no place in the fronts."""
        if sparse is self._sparse:
            return
        tree = self._partition.tree
        rows, cols, values = sparse.entries()
        upper = sparse.one_of_each_pair()
        keys = rows[upper] * tree.n + cols[upper]
        # Bounds, and zeros that come and go, only thin the pattern out. So it grows to hold all that was ever seen.
        known = self._keys
        slots = np.searchsorted(self._keys, keys)
        if tree.communicator.any(self._sparse is None or (np.append(known, -1)[slots] != keys).any()):
            self._keys = known = np.union1d(known, keys)
            rows, cols = np.divmod(known, tree.n)
            slots = np.searchsorted(known, keys)
            parts = zip(self._own, (tree.nodes_of(tree.depth, rows), rows, cols), strict=True)
            self._dissection = Dissection(self._partition, Pattern(*map(np.concatenate, parts)))
        self._sparse = sparse
        self._entries = tree.backend.asarray(np.bincount(slots, values[upper], len(known)))


class Embedding(SparseFactors):
    """Factors models on one set of splines, whose variables join the fronts. It is collective."""

    def __init__(self, partition: Partition, splines: Splines) -> None:
        super().__init__(partition)
        tree = partition.tree
        numbers = tree.n + splines.sharing.numbers
        values = splines.values.tocoo()
        owned = splines.sharing.owned
        steps = (sp.eye_array(splines.count) - splines.parents).tocsr()[owned].tocoo()
        # Each row of L gives Q the products of all pairs of its entries.
        later = np.cumsum(np.bincount(steps.row))[steps.row] - np.arange(steps.nnz)
        i = np.repeat(np.arange(steps.nnz), later)
        j = ranges(np.arange(steps.nnz), later)
        atoms = np.flatnonzero(owned)[steps.row[i]]
        leaves = tree.nodes_of(tree.depth, tree.positions)
        self._own = Pattern(
            np.concatenate([leaves, leaves[values.row], splines.leaves[atoms]]),
            np.concatenate([tree.positions, tree.positions[values.row], numbers[steps.col[i]]]),
            np.concatenate([tree.positions, numbers[values.col], numbers[steps.col[j]]]),
        )
        parts = values.data, values.row, -steps.data[i] * steps.data[j], atoms
        self._values, self._points, self._products, self._atoms = map(tree.backend.asarray, parts)

    def factor(self, sparse: SparseTerm, share: float, diagonal: Array, scales: Array, weights: Array) -> FrontalFactor:
        """The factor of ``share · sparse + diag(diagonal) + S B diag(weights) Bᵀ S``.

        Here ``B`` has the atoms as its columns, and ``S`` is the diagonal of `scales`.
        """
        own = diagonal, self._values * scales[self._points], self._products / weights[self._atoms]
        return self.of(sparse, share, *own)
