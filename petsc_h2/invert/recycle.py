"""A quasi-Newton correction of an approximate inverse, from products that Krylov solves have paid for."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from petsc_h2.matrix.product import Operator
from petsc_h2.tree.team import Team

_DEPENDENT = 1e-9  # a direction with this share of a batch's largest curvature is rounding error
# Between directions of unit curvature, sᵢ·zⱼ = zᵢ·sⱼ while the operator stands still.
_MOST_DRIFT = 3.0


class Memory:
    """Batches of directions ``S`` with their images ``Z = A S``, as rows. All is collective.

    Each batch makes one block BFGS update, oldest first, so the newest is reproduced exactly and the older ones
    may be of an operator that has since moved. The result is positive definite whatever they hold.
    """

    def __init__(self, team: Team, rows: int) -> None:
        self._team = team
        self._directions, self._images = np.empty((0, rows)), np.empty((0, rows))
        self.batches = np.empty(0, int)  # of each row; within one, S Zᵀ = I
        self._triangle = np.empty((0, 0))  # the upper one of S Zᵀ

    def __len__(self) -> int:
        return len(self.batches)

    @property
    def local_nbytes(self) -> int:
        return 2 * self._directions.nbytes

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._directions, self._images

    def add(self, directions: np.ndarray, images: np.ndarray, extend: bool = False) -> int:
        """Add a batch, or `extend` the newest. Returns how many old directions it contradicts, which are dropped."""
        if extend and len(self):
            newest = self.batches == self.batches[-1]
            directions, images = (
                np.vstack([self._directions[newest], directions]),
                np.vstack([self._images[newest], images]),
            )
            self._keep(~newest)
        directions, images = self._conjugate(directions, images)
        above, below = self._team.sum(np.stack([self._directions @ images.T, self._images @ directions.T]))
        moved = np.linalg.norm(above - below, axis=1) > _MOST_DRIFT
        self._keep(~moved)
        self._triangle = np.block([[self._triangle, above[~moved]], [0 * above[~moved].T, np.eye(len(images))]])
        self._directions, self._images = np.vstack([self._directions, directions]), np.vstack([self._images, images])
        self.batches = np.append(self.batches, np.full(len(images), self.batches.max(initial=0) + 1))
        return int(moved.sum())

    def trim(self, count: int) -> None:
        """Keep the newest."""
        self._keep(np.arange(len(self)) >= len(self) - count)

    def follow(self, change: Operator, free: np.ndarray | None) -> None:
        """The operator has gained `change`, and only the rows that are `free` remain."""
        if not len(self):
            return
        self._images += change(np.ascontiguousarray(self._directions.T)).T
        if free is not None:
            self._directions *= free
            self._images *= free
        splits = np.flatnonzero(np.diff(self.batches)) + 1
        parts = list(map(self._conjugate, np.split(self._directions, splits), np.split(self._images, splits)))
        self._directions, self._images = (np.vstack(each) for each in zip(*parts, strict=True))
        self.batches = np.repeat(np.arange(len(parts)), [len(images) for _, images in parts])
        self._triangle = np.triu(self._team.sum(self._directions @ self._images.T))

    def corrected(self, solve: Operator, x: np.ndarray, newest_only: bool = False) -> np.ndarray:
        """Apply the updates of the inverse `solve`, in their compact form."""
        if not len(self):
            return solve(x)
        first = np.searchsorted(self.batches, self.batches[-1]) if newest_only else 0
        directions, images, triangle = self._directions[first:], self._images[first:], self._triangle[first:, first:]
        options = {"unit_diagonal": True, "check_finite": False}
        weights = solve_triangular(triangle, self._team.sum(directions @ x), **options)
        y = solve(x - images.T @ weights)
        weights = solve_triangular(triangle, weights - self._team.sum(images @ y), trans="T", **options)
        return y + directions.T @ weights

    def _conjugate(self, directions: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The combinations with ``S Zᵀ = I``, less those whose curvature is not clearly positive."""
        core = self._team.sum(directions @ images.T)
        diagonal = np.abs(np.diag(core))
        scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        core *= scales[:, None] * scales
        values, vectors = np.linalg.eigh((core + core.T) / 2)
        # Inexact products, and rows that were struck out, show as a skew part.
        kept = values > max(_DEPENDENT * values.max(initial=0.0), np.abs(core - core.T).max(initial=0.0))
        mixer = (scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])).T
        return mixer @ directions, mixer @ images

    def _keep(self, rows: np.ndarray) -> None:
        if not rows.all():
            self._directions, self._images = self._directions[rows], self._images[rows]
            self.batches, self._triangle = self.batches[rows], self._triangle[np.ix_(rows, rows)]
