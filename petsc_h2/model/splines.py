"""Quadratic B-splines on ever coarser grids, at the points: the known bases of the fitted H² matrix.

An *atom* is one tensor-product spline of one field. By the two-scale relation (de Boor, *A Practical Guide to
Splines*), a spline is a sum of four on the next finer grid along each axis, with the weights ``(1, 3, 3, 1) / 4``. So
the bases nest, and a product with all atoms takes a time in proportion to the count of points.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from petsc_h2.backend.base import Array
from petsc_h2.model.factored import by_axes, with_transpose
from petsc_h2.parallel.sharing import Sharing
from petsc_h2.tree.cluster import ClusterTree

_INDEX_BITS = 54  # of an atom's key, shared among the axes; above them are its field and its level
FIELD_BITS = 3  # more fields take their further bits from the index
_MOST_AXES = 4  # each one triples the splines at a point
_CELLS_PER_POINT = 8  # at most, of one spacing each, in the cube around a leaf


class Splines:
    """The atoms that touch this rank's points, finest first. All methods are collective.

    A point *enters* on the grid whose cells are about `cell` times the spacing around it, so graded meshes have their
    finest grids only where they are fine.
    """

    def __init__(self, tree: ClusterTree, points: np.ndarray, fields: np.ndarray, cell: float) -> None:
        """`points` and their `fields` are in tree order."""
        self.tree, self.fields_of_points = tree, fields
        leaves = tree.nodes_of(tree.depth, tree.positions)
        field_bits = max(int(tree.communicator.max(fields.max(initial=0))).bit_length(), FIELD_BITS)
        index_bits = _INDEX_BITS + FIELD_BITS - field_bits
        coordinates, entering, top = _in_finest_cells(tree, points, fields, cell, index_bits)
        self.cell, self.dim = cell, (dim := coordinates.shape[1])
        bits = index_bits // dim
        shifts = bits * np.arange(dim)
        keys: list[np.ndarray] = []  # of each level
        nearest: list[np.ndarray] = []
        claims = []
        parts = []
        atoms = np.zeros(0, np.int64)
        for level in range(top + 1):
            new = np.flatnonzero(entering == level)
            scaled = coordinates / 2.0**level
            cells = scaled[new].astype(np.int64)
            finer = (atoms[:, None] >> shifts) % (1 << bits)
            f = scaled[new] - cells
            odd = finer % 2 / 2
            at_points = _tensor(
                fields[new] << index_bits, cells, [(1 - f) ** 2 / 2, 0.5 + f - f * f, f * f / 2], shifts
            )
            at_atoms = _tensor(atoms >> index_bits << index_bits, finer // 2, [0.75 - odd, 0.25 + odd], shifts)
            touched = np.concatenate([at_points[0].ravel(), at_atoms[0].ravel()])
            atoms, which = np.unique(touched, return_inverse=True)

            # An atom stands at the point nearest its centre, among those that its parts stand at.
            offered = np.append(np.repeat(new, 3**dim), np.repeat(nearest[-1] if level else new[:0], 2**dim))
            centres = (atoms[:, None] >> shifts) % (1 << bits) - 0.5
            distances = np.square(scaled[offered] - centres[which]).sum(axis=1)
            least = np.full(len(atoms), np.inf)
            np.minimum.at(least, which, distances := distances.round(6))  # rounding error must not break ties
            closest = distances == least[which]
            chosen = np.full(len(atoms), len(points))
            np.minimum.at(chosen, which[closest], offered[closest])

            first = sum(map(len, keys))
            split = at_points[0].size
            children = np.arange(first - len(finer), first)
            from_points = at_points[1].ravel(), np.repeat(new, 3**dim), first + which[:split]
            parts.append((*from_points, at_atoms[1].ravel(), np.repeat(children, 2**dim), first + which[split:]))
            keys.append(atoms + (level << _INDEX_BITS + FIELD_BITS))
            nearest.append(chosen)
            claims.append(least)

        self.count = sum(map(len, keys))
        columns = [np.concatenate(each) for each in zip(*parts, strict=True)]
        # The splines at the points where they enter, and the weights with which each atom joins its parents.
        self.values = sp.csr_array((columns[0], (columns[1], columns[2])), shape=(len(points), self.count))
        self.parents = sp.csr_array((columns[3], (columns[4], columns[5])), shape=(self.count, self.count))
        self.keys = np.concatenate(keys)  # which name each atom by its level, its field and its place on its grid
        self.sharing = Sharing(tree.communicator, self.keys, np.concatenate(claims))
        self.leaves = leaves[np.concatenate(nearest)]
        self.fields = (self.keys >> index_bits) % (1 << field_bits)
        ends = np.cumsum([0, *map(len, keys)]).tolist()
        self.levels = list(map(slice, ends, ends[1:]))
        self.level_of = np.repeat(np.arange(top + 1), np.diff(ends))

        backend = tree.backend
        pairs = list(zip(self.levels, self.levels[1:], strict=False))
        self.values_at_points, self.sums_of_points = with_transpose(backend, by_axes(self.values, coordinates))
        blocks = [self.parents[fine, coarse] for fine, coarse in pairs]
        self._steps = [
            (*pair, backend.sparse(block), backend.sparse(block.T.tocsr()))
            for pair, block in zip(pairs, blocks, strict=True)
        ]

    def restrict(self, x: Array) -> Array:
        """The dot product of each atom with each column of the ``(local_size, k)`` block, as ``(count, k)``."""
        products = self.sums_of_points @ x
        for fine, coarse, _, coarsen in self._steps:
            products[coarse] += coarsen @ products[fine]
        self.sharing.add_up(products)
        return products

    def prolong(self, coefficients: Array) -> Array:
        """The ``(local_size, k)`` combinations of the atoms with ``(count, k)`` coefficients, which it overwrites."""
        for fine, coarse, refine, _ in reversed(self._steps):
            coefficients[fine] += refine @ coefficients[coarse]
        return self.values_at_points @ coefficients

    def weighted(self, scales: Array, weights: Array, x: Array) -> Array:
        """``S B diag(weights) Bᵀ S x``, with the atoms in ``B`` and the `scales` in ``S``."""
        y = self.prolong(weights[:, None] * self.restrict(scales[:, None] * x))
        y *= scales[:, None]
        return y

    def local_mean(self, x: Array, weights: Array) -> Array:
        """The weighted mean of each column of `x` around each point, over the splines on which the point enters."""
        sums = self.sums_of_points @ np.hstack([weights * x, weights])
        self.sharing.add_up(sums)
        return self.values_at_points @ (sums[:, :-1] / (sums[:, -1:] + 1e-290))


def _in_finest_cells(
    tree: ClusterTree, points: np.ndarray, fields: np.ndarray, cell: float, index_bits: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """The points on the finest grid, the level at which each enters, and the last level, of one cell."""
    lower, upper = (sign * tree.communicator.max((sign * points).max(axis=0, initial=-np.inf)) for sign in (-1, 1))
    extent = float((upper - lower).max()) or 1.0
    axes = upper - lower > 1e-9 * extent if (upper > lower).any() else np.ones(len(lower), bool)
    if axes.sum() > _MOST_AXES:  # some must go, and then a fourth costs seconds and saves few products
        axes[np.argsort(lower - upper, kind="stable")[3:]] = False
    unit = ((points - lower) / extent)[:, axes]
    spacings = _spacings(tree, unit, fields)
    usual = float(np.median(spacings))
    top = max(int(np.ceil(np.log2((1 + usual) / (cell * usual)) - 1e-6)), 0)
    levels = np.clip(np.rint(np.log2(spacings / usual) - 1e-6), top + 2 - index_bits // unit.shape[1], top).astype(int)
    finest = int(levels.min())
    # Half a spacing puts the knots between the points of a regular grid, where the tree cuts it too.
    coordinates = (unit + usual / 2) / (cell * usual * 2.0**finest)
    return coordinates, levels[tree.nodes_of(tree.depth, tree.positions)] - finest, top - finest


def _spacings(tree: ClusterTree, unit: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """For every leaf, the median distance from a point to its neighbours in that leaf and field."""
    leaves = tree.nodes_of(tree.depth, tree.positions)
    spacings = np.zeros(1 << tree.depth)
    if len(unit):
        apart = np.column_stack([unit, 4.0 * (leaves * (fields.max() + 1) + fields)])
        distances = cKDTree(apart).query(apart, [unit.shape[1] + 2], distance_upper_bound=2)[0][:, 0]
        owned, firsts, counts = np.unique(leaves, return_index=True, return_counts=True)
        nearest = distances[np.lexsort((distances, leaves))][firsts + (counts - 1) // 2]
        # On a stretched mesh, a grid as fine as the nearest neighbour would give each point many splines of its own.
        widths = (np.maximum.reduceat(unit, firsts) - np.minimum.reduceat(unit, firsts)).max(axis=1)
        spacings[owned] = np.maximum(nearest, widths / (_CELLS_PER_POINT * counts) ** (1 / unit.shape[1]))
    spacings = tree.communicator.sum(spacings)
    known = (spacings > 0) & (spacings < np.inf)
    if known.any():
        return np.where(known, spacings, np.median(spacings[known]))
    # No leaf has enough places. A few fields are counted as points, which is what the keys of stored states assume.
    count = int(tree.communicator.max(fields.max(initial=0))) + 1
    return np.full(len(spacings), (tree.n / (count if count > 1 << FIELD_BITS else 1)) ** (-1 / unit.shape[1]))


def _tensor(
    prefixes: np.ndarray, firsts: np.ndarray, weights: list[np.ndarray], shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The keys and weights of the atoms in each row's stencil, from its `firsts` and its `weights` along each axis."""
    offsets = np.indices([len(weights)] * len(shifts)).reshape(len(shifts), -1)
    dim = len(shifts)
    keys = (prefixes + (firsts << shifts).sum(axis=1))[:, None] + (offsets.T << shifts).sum(axis=1)
    stacked = np.stack(weights, axis=2)
    return keys, reduce(np.multiply, (stacked[:, axis, offsets[axis]] for axis in range(dim)))
