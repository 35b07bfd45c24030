"""The growing sketch, and the count of the products that paid for it."""

from __future__ import annotations

from copy import copy

import numpy as np
import scipy

from petsc_h2.backend.devices import to_host
from petsc_h2.backend.tall import widen
from petsc_h2.matrix.product import Operator
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.random import gaussian_columns

_BLOCK_COLUMNS = 64  # the most vectors in one call of the operator
_BLOCK_ENTRIES = 1 << 23  # about the most on a rank, since the operator's work space grows with them


class Sketch:
    """Gaussian columns `omega` and their images under ``A``, and under ``Aᵀ`` if that differs. Methods are collective.

    With ``n`` columns the sketch determines the operator, and from then on no product is spent.
    """

    def __init__(self, operator: Operator, tree: ClusterTree, seed: int) -> None:
        self.tree, self.seed, self.products = tree, seed, 0
        self.omega = tree.backend.xp.empty((tree.local_size, 0))
        self.images = [self.omega]
        self._operators = [operator]
        self._cores = [np.empty((0, 0))] * 2
        self._block = int(np.clip(_BLOCK_ENTRIES * tree.team.size // tree.n, 8, _BLOCK_COLUMNS))
        self._omega_lu: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def columns(self) -> int:
        return self.omega.shape[1]

    @property
    def sides(self) -> int:
        """1 for a symmetric operator, else 2: the products that a column costs."""
        return len(self.images)

    @property
    def complete(self) -> bool:
        return self._omega_lu is not None

    def continued(self, operator: Operator) -> Sketch:
        """A copy of a symmetric operator's sketch, which has cost nothing so far and grows by `operator`."""
        sketch = copy(self)
        sketch.products, sketch.images, sketch._cores, sketch._operators = 0, self.images[:], self._cores[:], [operator]
        return sketch

    def core(self, side: int = 0) -> np.ndarray:
        """``Ωᵀ A Ω``, or that of ``Aᵀ``. Only the border that is new since the last call is computed."""
        side, team = side % self.sides, self.tree.team
        known, images = self._cores[side], self.images[side]
        if (old := len(known)) < self.columns:
            right, below = team.sum(self.omega.T @ images[:, old:]), team.sum(self.omega[:, old:].T @ images[:, :old])
            self._cores[side] = np.hstack([np.vstack([known, below]), right])
        return self._cores[side]

    def apply(self, x: np.ndarray, side: int = 0) -> np.ndarray:
        """``A x``, or for side 1 ``Aᵀ x``."""
        side %= self.sides
        if self._omega_lu is None:
            return self.spend(self._operators[side], x)
        weights = scipy.linalg.lu_solve(self._omega_lu, np.concatenate(self.tree.team.gather(to_host(x))))
        return self.images[side][:, : self.tree.n] @ self.tree.backend.asarray(weights)

    def spend(self, operator: Operator, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        y = np.empty_like(x) if out is None else out
        for first in range(0, x.shape[1], self._block):
            block = slice(first, first + self._block)
            y[:, block] = operator(x[:, block])
        self.products += x.shape[1]
        return y

    def add_transpose(self, transpose: Operator, images: np.ndarray) -> None:
        self._operators.append(transpose)
        self.images.append(images)

    def grow(self, columns: int) -> None:
        """Extend the sketch to that many columns."""
        if self.columns < self.tree.n < columns:
            self.grow(self.tree.n)
        if columns <= self.columns:
            return
        old = self.columns
        self._widen(columns)
        try:
            fresh = self.omega[:, old:]
            gaussian_columns(self.tree, columns - old, self.seed, old, out=fresh)
            for side, images in enumerate(self.images):
                if self.complete:
                    images[:, old:] = self.apply(fresh, side)
                else:
                    self.spend(self._operators[side], fresh, images[:, old:])
        except BaseException:  # the user may catch it, and go on with what was paid for
            self.omega, self.images = self.omega[:, :old], [each[:, :old] for each in self.images]
            raise
        if columns == self.tree.n:
            self._omega_lu = scipy.linalg.lu_factor(np.concatenate(self.tree.team.gather(to_host(self.omega))))

    def _widen(self, columns: int) -> None:
        arrays = [self.omega, *self.images]
        del self.omega, self.images  # so that `widen` holds the only reference
        try:
            for i in range(len(arrays)):
                widen(arrays, i, columns)
        finally:
            self.omega, *self.images = arrays
