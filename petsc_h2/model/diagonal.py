"""A diagonal stand-in for the unknown part of the Hessian. Unlike the splines, it is fitted with no factorization."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from petsc_h2.backend.base import Array
from petsc_h2.model.pairs import Pairs, column_dots, row_dots
from petsc_h2.tree.cluster import ClusterTree

_RANGE = 1e4  # no patch is this many times above or below the others
_NEGLIGIBLE = 1e-14  # a cosine between a direction and its image that is only rounding error
_CHANCE = 0.3  # a deviation of the logarithm that chance gives; following it would scatter clustered eigenvalues
_ROUGHER = 0.7  # images with under this share of the directions' smooth part are clearly rougher
# The first few directions have the shape of the right-hand side, and under a differential operator all have a local
# wavelength. Then only a far larger deviation is the operator's.
_FEW, _CHANCE_OF_FEW = 4, 2.0


class Patches:
    """The quarters of the leaves, on each of which the diagonal is constant. All methods are collective."""

    def __init__(self, tree: ClusterTree) -> None:
        self._communicator, self._n, self._backend = tree.communicator, tree.n, tree.backend
        self._usual_size = tree.n / (4 << tree.depth)
        # A leaf of fewer than four points has empty quarters, which get no number.
        patches = np.unique(tree.nodes_of(tree.depth + 2, tree.positions), return_inverse=True)[1]
        sizes = np.bincount(patches)
        self._patches, self._sizes = tree.backend.asarray(patches), tree.backend.asarray(1.0 * sizes)
        members = np.ones(len(patches)), np.arange(len(patches)), np.append(0, np.cumsum(sizes))
        self._sums = tree.backend.sparse(sp.csr_array(members, shape=(len(sizes), len(patches))))

    def diagonal(self, pairs: Pairs, units: Array | None, is_rough: bool) -> Array:
        """A ``(local_size,)`` diagonal that takes the directions to about their `rest`.

        Over the squares of any `units`, it is flat unless it varies by more than chance.
        """
        communicator, (directions, images, rest) = self._communicator, pairs
        if units is not None:
            sides = units[:, None]
            return units**2 * self.diagonal(Pairs(directions * sides, images / sides, rest / sides), None, is_rough)
        sizes, image_sizes = (np.sqrt(column_dots(communicator, each, each)) for each in (directions, images))
        curvatures = np.maximum(np.abs(column_dots(communicator, directions, rest)), _NEGLIGIBLE * image_sizes * sizes)
        below, above = self._in_patches(directions, 1 / sizes), self._in_patches(rest, sizes / curvatures)
        shape = np.sqrt(above / np.where(below > 0, below, np.inf))
        weights = self._sizes * (shape > 0)
        count, logarithms = communicator.sum(np.stack([weights.sum(), weights @ np.log(np.where(shape > 0, shape, 1))]))
        usual = np.exp(logarithms / count) if count else 1.0
        shape = np.where(below > 0, np.clip(shape / usual, 1 / _RANGE, _RANGE), 1.0)
        chance = max(
            _CHANCE_OF_FEW if is_rough or len(sizes) <= _FEW else _CHANCE, 2 / np.sqrt(self._usual_size * len(sizes))
        )
        if communicator.sum(self._sizes @ np.square(np.log(shape))) < self._n * chance**2:
            shape = np.ones_like(shape)
        shape = shape[self._patches]
        return geometric_mean(curvatures / column_dots(communicator, directions, shape[:, None] * directions)) * shape

    def roughens(self, pairs: Pairs) -> bool:
        """Whether the images have less of their size in the patches' means than the directions have."""
        communicator = self._communicator
        shares = []
        for columns in pairs[:2]:
            sums = self._sums @ columns
            shares.append(
                column_dots(communicator, sums, sums / self._sizes[:, None])
                / column_dots(communicator, columns, columns)
            )
        return bool(shares[1].sum() < _ROUGHER * shares[0].sum())

    def _in_patches(self, columns: Array, scales: np.ndarray) -> Array:
        """The sum of the squares of the scaled columns, over each patch."""
        scaled = columns * self._backend.asarray(scales)
        return self._sums @ row_dots(scaled, scaled)


def geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean())) if len(values) and values.all() else 1.0
