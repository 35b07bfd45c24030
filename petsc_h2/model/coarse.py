"""The splines of one coarse grid as the columns of a sparse ``Z``, and a model's Galerkin matrix ``Zᵀ M Z`` on them.

Each rank has its own rows of ``Z``, and all of the dense Galerkin matrix. So the grid is chosen such that a Cholesky
factor of that matrix costs a rank about as much as the rest of its work on a fit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.backend.jit import compiled
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.factored import with_transpose
from petsc_h2.model.splines import Splines

_WIDTH = 65  # the most columns, over the cube root of a rank's rows


class Parts(NamedTuple):
    """``share · sparse + diag(diagonal) + S B diag(atoms) Bᵀ S``, with the atoms in ``B`` and the `scales` in ``S``."""

    sparse: SparseTerm
    share: float
    diagonal: Array
    scales: Array | None = None
    atoms: Array | None = None


class CoarseSpace:
    """All methods are collective. Their arrays of the rows are on the host, unless they are blocks.

    Attributes:
        level: that of the grid. Points that enter on a coarser one keep their own splines.
        size: the count of columns.
    """

    def __init__(self, splines: Splines, ranks: int) -> None:
        """Its size is what suits that many `ranks`."""
        tree = splines.tree
        self._splines, self._communicator, self._backend = splines, tree.communicator, tree.backend
        self.level = _finest_affordable(splines, ranks)
        is_coarse, owned = splines.level_of >= self.level, splines.sharing.owned
        keys = np.unique(np.concatenate(self._communicator.gather(splines.keys[is_coarse & owned])))
        # From this rank's atoms to the coarse atoms of all ranks.
        rows = np.flatnonzero(is_coarse).astype(np.int32)
        entries = np.ones(len(rows)), (rows, np.searchsorted(keys, splines.keys[rows]).astype(np.int32))
        refined = numbering = sp.csr_array(entries, shape=(splines.count, len(keys)))
        self._from_owned = sp.csr_array(numbering.T @ sp.diags_array(1.0 * owned))
        self._parents = self._total(self._from_owned @ splines.parents @ numbering)
        for _ in range(self.level):
            refined = numbering + sp.diags_array(1.0 * ~is_coarse) @ splines.parents @ refined
        basis = sp.csr_array(splines.values @ refined)
        self._columns = np.flatnonzero(self._communicator.sum(basis.sum(axis=0)))
        self.size = len(self._columns)
        self._basis = sp.csr_array(basis[:, self._columns])
        self._basis.sort_indices()
        entered = sp.diags_array(1.0 * (np.bincount(splines.values.indices, minlength=splines.count) > 0))
        self._refine, self._coarsen = with_transpose(tree.backend, [sp.csr_array(entered @ refined)[:, self._columns]])
        self._dealt = slice(self._communicator.rank, None, self._communicator.size)
        self._of_sparse: tuple[SparseTerm, np.ndarray, np.ndarray] | None = None
        self._of_scales: tuple[np.ndarray, sp.csr_array] | None = None

    def restrict(self, x: Array) -> np.ndarray:
        """``Zᵀ x``, on the host."""
        return self._communicator.sum(self._coarsen @ (self._splines.sums_of_points @ x))

    def prolong(self, coefficients: np.ndarray) -> Array:
        at_atoms = self._refine @ self._backend.asarray(np.ascontiguousarray(coefficients))
        return self._splines.values_at_points @ at_atoms

    def galerkin(self, parts: Parts, sides: np.ndarray) -> np.ndarray:
        """The upper triangle of ``Zᵀ diag(sides) M diag(sides) Z``. Atoms below `level` are left out of ``M``.

        What comes of the sparse part and of the scales is kept while they stay.
        """
        matrix = parts.share * self._sparse_share(parts.sparse, sides)
        _add_outer(matrix, self._basis, self._basis, to_host(parts.diagonal) * sides**2)
        if parts.scales is not None:
            overlaps = self._overlaps(to_host(parts.scales) * sides)
            weights = self._communicator.sum(self._from_owned @ to_host(parts.atoms))
            _add_outer(matrix, overlaps, overlaps, weights[self._dealt])
        return self._communicator.sum(matrix) if self._communicator.size > 1 else matrix

    def fine_atoms(self, parts: Parts) -> Array | None:
        """The weights of the atoms, with zeros from `level` on; or None if there are no finer ones."""
        if parts.scales is None or not self.level:
            return None
        return parts.atoms * self._backend.asarray(1.0 * (self._splines.level_of < self.level))

    def lumped(self, parts: Parts) -> Array:
        """A diagonal above the fine atoms, which equals them on constants."""
        if (weights := self.fine_atoms(parts)) is None or parts.scales is None:
            return np.zeros_like(parts.diagonal)
        inside = 1.0 * (parts.scales != 0)
        return parts.scales**2 * self._splines.weighted(inside, weights, inside[:, None])[:, 0]

    def _sparse_share(self, sparse: SparseTerm, sides: np.ndarray) -> np.ndarray:
        old = self._of_sparse
        if old is None or old[0] is not sparse or self._differ(old[1], sides):
            self._of_sparse = old = sparse, sides, np.zeros((self.size, self.size))
            _add_outer(old[2], self._basis, sparse.times_sparse(_rows_scaled(self._basis, sides)), sides)
        return old[2]

    def _overlaps(self, scales: np.ndarray) -> sp.csr_array:
        """The rows ``bⱼᵀ diag(scales) Z``, for the coarse atoms that are dealt to this rank."""
        if self._of_scales is None or self._differ(self._of_scales[0], scales):
            gram = np.zeros((self.size, self.size))
            _add_outer(gram, self._basis, self._basis, scales)
            upper = self._total(sp.csr_array(gram))
            placed = sp.eye_array(self._parents.shape[0], format="csc")[:, self._columns]
            overlaps = term = placed @ (upper + sp.triu(upper, 1).T)
            while (term := self._parents.T @ term).nnz:
                overlaps = overlaps + term
            self._of_scales = scales, sp.csr_array(overlaps)[self._dealt]
        return self._of_scales[1]

    def _differ(self, old: np.ndarray, new: np.ndarray) -> bool:
        return self._communicator.any((old != new).any())

    def _total(self, share: sp.sparray) -> sp.csr_array:
        first, *others = self._communicator.gather(sp.csr_array(share))
        return sum(others, first)


def _finest_affordable(splines: Splines, ranks: int) -> int:
    communicator, levels = splines.tree.communicator, len(splines.levels)
    entered = np.bincount(splines.values.indices, minlength=splines.count) > 0
    atoms, entries = (
        communicator.sum(np.bincount(splines.level_of[splines.sharing.owned & each], minlength=levels))
        for each in (True, entered)
    )
    columns = atoms + entries.sum() - np.cumsum(entries)
    most = _WIDTH * (splines.tree.n / ranks) ** (1 / 3)
    return int(np.argmax(columns <= max(most, columns[-1])))


def _rows_scaled(matrix: sp.csr_array, scales: np.ndarray) -> sp.csr_array:
    data = matrix.data * np.repeat(scales, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _add_outer(matrix: np.ndarray, left: sp.csr_array, right: sp.csr_array, weights: np.ndarray) -> None:
    """Add the upper triangle of ``leftᵀ diag(weights) right``. SciPy's sparse product takes six times as long."""
    left.sort_indices()
    right.sort_indices()
    arrays = [(each.indptr.astype(np.int64), each.indices.astype(np.uint32), each.data) for each in (left, right)]
    _add_rows(matrix, *arrays[0], *arrays[1], np.array(weights, float))


@compiled
def _add_rows(
    matrix: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    right_starts: np.ndarray,
    right_columns: np.ndarray,
    right_entries: np.ndarray,
    weights: np.ndarray,
) -> None:
    for row in range(len(weights)):
        first, stop = right_starts[row], right_starts[row + 1]
        for i in range(starts[row], starts[row + 1]):
            while first < stop and right_columns[first] < columns[i]:
                first += 1
            target, factor = matrix[columns[i]], weights[row] * entries[i]
            for j in range(np.uint64(first), np.uint64(stop)):  # unsigned, so that no index is checked for its sign
                target[right_columns[j]] += factor * right_entries[j]
