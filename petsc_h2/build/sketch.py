"""The growing sketch, and the count of the products that paid for it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from petsc_h2.tree.cluster import ClusterTree

Operator = Callable[[np.ndarray], np.ndarray]  # collective, on (local rows, k) in tree order

_BLOCK_COLUMNS = 64  # the most vectors in one call of the operator
_STREAM_ROWS = 1024  # positions that share one random stream


def gaussian_columns(tree: ClusterTree, seed: int, first: int, count: int) -> np.ndarray:
    """This rank's rows of a Gaussian block that is the same on any number of ranks."""
    start, stop = tree.bounds[tree.team.rank : tree.team.rank + 2].tolist()
    block = np.empty((stop - start, count))
    for top in range(start - start % _STREAM_ROWS, stop, _STREAM_ROWS):
        low, high = max(top, start), min(top + _STREAM_ROWS, stop)
        rows = np.random.default_rng([seed, first, top]).standard_normal((high - top, count))
        block[low - start : high - start] = rows[low - top :]
    return block


class Sketch:
    """Gaussian columns `omega` and their images ``y = A omega``. Methods are collective.

    With ``n`` columns the sketch determines the operator, and from then on no product is spent.
    """

    def __init__(self, operator: Operator, tree: ClusterTree, seed: int) -> None:
        self.tree, self.products = tree, 0
        self.omega = self.y = np.empty((tree.local_size, 0))
        self._operator, self._seed = operator, seed
        self._omega_lu: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def columns(self) -> int:
        return self.omega.shape[1]

    @property
    def complete(self) -> bool:
        return self._omega_lu is not None

    def apply(self, x: np.ndarray) -> np.ndarray:
        """``A x``, counted."""
        if self._omega_lu is not None:
            return self.y[:, : self.tree.n] @ lu_solve(self._omega_lu, np.concatenate(self.tree.team.gather(x)))
        self.products += x.shape[1]
        return np.hstack([self._operator(x[:, j : j + _BLOCK_COLUMNS]) for j in range(0, x.shape[1], _BLOCK_COLUMNS)])

    def grow(self, columns: int) -> None:
        """Extend the sketch to that many columns."""
        if self.columns < self.tree.n < columns:
            self.grow(self.tree.n)
        if columns <= self.columns:
            return
        fresh = gaussian_columns(self.tree, self._seed, self.columns, columns - self.columns)
        self.y = np.hstack([self.y, self.apply(fresh)])
        self.omega = np.hstack([self.omega, fresh])
        if columns == self.tree.n:
            self._omega_lu = lu_factor(np.concatenate(self.tree.team.gather(self.omega)))
