"""Products with the splines at the points, one axis at a time.

A spline is a product of one factor for each axis. So points that lie in line along the first axis can share the sums
over all the others, and so on. That is sum factorization (Orszag, J. Comput. Phys. 37, 1980). On a 3D tensor mesh or an
octree it leaves a fifth of the work. On an unstructured mesh nothing is shared, and the matrix is applied as it is.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from petsc_h2.backend.base import Array, Backend

_IN_LINE = 4  # points that share a line, on average, from which the factors have clearly fewer entries


class Chain:
    """A product of sparse matrices, on a backend."""

    def __init__(self, backend: Backend, factors: list[sp.csr_array]) -> None:
        self._factors = [backend.sparse(each) for each in factors]

    def __matmul__(self, x: Array) -> Array:
        for factor in reversed(self._factors):
            x = factor @ x
        return x


def with_transpose(backend: Backend, factors: list[sp.csr_array]) -> tuple[Chain, Chain]:
    """The product of the `factors`, and its transpose."""
    return Chain(backend, factors), Chain(backend, [each.T.tocsr() for each in reversed(factors)])


def by_axes(values: sp.csr_array, coordinates: np.ndarray) -> list[sp.csr_array]:
    """Sparse matrices whose product is `values`.

    Each row of that has the three splines along each axis around its point, sorted with the last axis slowest. Between
    two factors stand *partial sums*: those of one spline along the axes so far, at one place along the other axes.
    """
    count, dim = coordinates.shape
    places = [np.zeros(count, np.int64)]  # for each axis, the points' numbers for where they lie along the later ones
    for along in coordinates.T[:0:-1]:
        places.insert(
            0, np.unique(places[0] * count + np.unique(along, return_inverse=True)[1], return_inverse=True)[1]
        )
    if dim == 1 or _IN_LINE * places[0].max(initial=0) >= count:
        return [values]
    atoms, stencils = values.indices.reshape(count, -1), values.data.reshape(count, *[3] * dim)
    # Each row of a factor is described by one of the points that it serves, and by an offset in that point's stencil.
    points, offsets, factors = np.arange(count), np.zeros(count, np.int64), []
    for axis in range(dim):
        # The splines along any axis add up to one, so this sum leaves those along one axis.
        entries = stencils.sum(axis=tuple(each for each in range(1, dim + 1) if each != dim - axis))[points]
        points, offsets = np.repeat(points, 3), (offsets[:, None] + 3**axis * np.arange(3)).ravel()
        columns, width = atoms[points, offsets].astype(np.int64), values.shape[1]
        if axis < dim - 1:
            _, first, columns = np.unique(columns * count + places[axis][points], True, True)
            points, offsets, width = points[first], offsets[first], len(first)
        factors.append(sp.csr_array((entries.ravel(), columns, 3 * np.arange(len(entries) + 1)), (len(entries), width)))
    return factors
