"""An operator that is never applied to more than ``n`` vectors, whatever is asked of it.

A posterior may try low rank, then a sketch, and check both. In a small problem that could cost more than the whole
matrix. So each vector is split into a part in the span of the earlier ones, whose image is known, and a new direction.
"""

from __future__ import annotations

from petsc_h2.backend.base import Array
from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.krylov.tall import with_room
from petsc_h2.tree.cluster import ClusterTree

_INSIDE = 1e-14  # a vector with less than this share outside the span lies in it, to rounding


class Spanned:
    """It keeps an orthonormal basis of all that it was applied to, and the images of that. It is collective.

    Attributes:
        saved: how many vectors have needed no product.
    """

    def __init__(self, tree: ClusterTree, operator: Operator) -> None:
        self._tree, self._operator = tree, operator
        self._basis, self._images = (tree.backend.xp.empty((1, tree.local_size)) for _ in range(2))  # as rows
        self._count = self.saved = 0

    def __call__(self, x: Array) -> Array:
        tree, old = self._tree, self._count
        count, rests = old, self._outside(x, 0, old)
        for j in range(x.shape[1]):
            rest = self._outside(rests[:, j : j + 1], old, count)
            size, before = (column_size(tree.communicator, each) for each in (rest, rests[:, j : j + 1]))
            if count < tree.n and size > _INSIDE * column_size(tree.communicator, x[:, j : j + 1]):
                rest = self._outside(rest, 0, count) if size < before / 100 else rest  # for what has cancelled
                self._basis, self._images = (with_room(each, count, tree.n) for each in (self._basis, self._images))
                self._basis[count] = rest[:, 0] / column_size(tree.communicator, rest)
                count += 1
        if count > old:
            self._images[old:count] = self._operator(self._basis[old:count].T.copy()).T
        self._count, self.saved = count, self.saved + x.shape[1] - (count - old)
        return self._images[:count].T @ self._coordinates(x, 0, count)

    def _outside(self, x: Array, first: int, stop: int) -> Array:
        """`x` less its part along those vectors of the basis. Gram-Schmidt twice is orthogonal to rounding."""
        for _ in range(2):
            x = x - self._basis[first:stop].T @ self._coordinates(x, first, stop)
        return x

    def _coordinates(self, x: Array, first: int, stop: int) -> Array:
        return self._tree.backend.asarray(self._tree.communicator.sum(self._basis[first:stop] @ x))
