"""A diagonal stand-in for the part of the Hessian that has not been sampled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from petsc_h2.invert.tall import as_columns
from petsc_h2.matrix.product import Operator
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.cluster import ClusterTree

_WINDOW = 8  # directions
_RANGE = 1e4  # no patch is this many times above or below the others
_NEGLIGIBLE = 1e-14
_CHANGE = 2.0
_UNEXPLAINED = 0.5  # the share of their curvature that earlier directions do not account for
_CHANCE = 0.3  # a deviation of the logarithm that chance gives; following it would scatter clustered eigenvalues


@dataclass(frozen=True)
class Scaling:
    """The Hessian is taken for ``share · Pmat + diag(diagonal)``, besides any samples."""

    diagonal: np.ndarray
    share: float = 1.0


class Scaler:
    """Fits a `Scaling` to the last few Krylov directions. All is collective.

    Those are conjugate to the earlier ones, so they show the operator where the solve has still to resolve it,
    and the diagonal sinks as the large eigenvalues are found. It is constant on each quarter of a leaf.
    """

    def __init__(self, tree: ClusterTree) -> None:
        self._team, self._n, self._backend = tree.team, tree.n, tree.backend
        self._patch_size = tree.n / (4 << tree.depth)
        patches = tree.nodes_of(tree.depth + 2, tree.positions)
        patches -= patches[:1].sum()
        sizes = np.bincount(patches)
        self._patches, self._patch_sizes = tree.backend.asarray(patches), tree.backend.asarray(1.0 * sizes)
        members = np.ones(len(patches)), np.arange(len(patches)), np.append(0, np.cumsum(sizes))
        self._patch_sums = tree.backend.sparse(sp.csr_array(members, shape=(len(sizes), len(patches))))
        # Rings of rows: directions, their images under `_exact`, and the rest of their images.
        self._window = tree.backend.xp.zeros((3, _WINDOW, tree.local_size))
        self._exact: SparseTerm | None = None
        self.count = 0  # of all directions so far

    def observe(self, directions: np.ndarray, images: np.ndarray, exact: SparseTerm) -> None:
        """Both are rows."""
        self._rows(exact)
        self.count += len(directions)
        directions, images = directions[-_WINDOW:], images[-_WINDOW:]
        known = _applied(exact.__matmul__, directions)
        slots = self._backend.asarray(np.arange(self.count - len(known), self.count) % _WINDOW)
        for ring, rows in zip(self._window, (directions, known, images - known), strict=True):
            ring[slots] = rows

    def unit_pairs(self, exact: SparseTerm, free: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The directions of positive curvature, scaled to 1, and their images, as columns."""
        directions, known, rest = self._rows(exact)
        images = known + rest
        if free is not None:
            directions, images = directions * free, images * free
        curvatures = self._dots(directions, images)
        positive = np.flatnonzero(curvatures > 0)
        kept, scales = self._backend.asarray(positive), self._backend.asarray(curvatures[positive, None] ** -0.5)
        return as_columns(directions[kept] * scales), as_columns(images[kept] * scales)

    def fit(self, exact: SparseTerm, sampled: Operator | None, free: np.ndarray | None) -> Scaling:
        (directions, known, rest), share = self._rows(exact), 1.0
        if sampled is not None:
            rest = rest - _applied(sampled, directions)
        else:
            # A Pmat that is no part of the Hessian may be far above it.
            of_known, of_rest = self._dots(directions, known), self._dots(directions, rest)
            ratio = _geometric_mean(np.abs(of_known + of_rest)[of_known > 0] / of_known[of_known > 0])
            if ratio < 0.5:
                share, rest = ratio, rest + (1 - ratio) * known
        if free is not None:
            rest = rest * (directions != 0)

        sizes, images = np.sqrt(self._dots(directions, directions)), rest + known
        floors = _NEGLIGIBLE * np.sqrt(self._dots(images, images)) * sizes
        curvatures = np.maximum(np.abs(self._dots(directions, rest)), floors)
        below, above = self._in_patches(directions, 1 / sizes), self._in_patches(rest, sizes / curvatures)
        shape = np.sqrt(above / np.where(below > 0, below, np.inf))
        weights = self._patch_sizes * (shape > 0)
        count, logarithms = self._team.sum(np.stack([weights.sum(), weights @ np.log(np.where(shape > 0, shape, 1))]))
        usual = np.exp(logarithms / count) if count else 1.0
        shape = np.where(below > 0, np.clip(shape / usual, 1 / _RANGE, _RANGE), 1.0)
        chance = max(_CHANCE, 2 / np.sqrt(self._patch_size * len(directions)))
        if self._team.sum(self._patch_sizes @ np.square(np.log(shape))) < self._n * chance**2:
            shape = np.ones_like(shape)
        shape = shape[self._patches]
        level = _geometric_mean(curvatures / self._dots(directions, shape * directions))
        return Scaling(level * shape * (_UNEXPLAINED if self.count > _WINDOW else 1), share)

    def level(self, scaling: Scaling) -> float:
        """The usual size of its diagonal, which must be positive."""
        return float(np.exp(self._team.sum(np.log(scaling.diagonal).sum()) / self._n))

    def differ(self, old: Scaling, new: Scaling) -> bool:
        """By enough to be worth a factorization."""
        if self._team.any(not old.diagonal.all()):
            return True
        change = self._team.sum(np.square(np.log(new.diagonal / old.diagonal)).sum()) / self._n
        return bool(change + np.log(new.share / old.share) ** 2 > np.log(_CHANGE) ** 2)

    def _rows(self, exact: SparseTerm) -> np.ndarray:
        """The filled part of the window, for this ``Pmat``."""
        rows = self._window[:, : self.count]
        if self.count and exact is not self._exact:
            rows[1] = _applied(exact.__matmul__, rows[0])
        self._exact = exact
        return rows

    def _dots(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self._team.sum(np.einsum("ij,ij->i", left, right))

    def _in_patches(self, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The sum of the squares of the scaled rows, over each patch."""
        scaled = self._backend.asarray(scales[:, None]) * rows
        return self._patch_sums @ np.einsum("ij,ij->j", scaled, scaled)


def _applied(operator: Operator, rows: np.ndarray) -> np.ndarray:
    return operator(as_columns(rows)).T


def _geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean())) if len(values) and values.all() else 1.0
