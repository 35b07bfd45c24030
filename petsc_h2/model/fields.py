"""Which field each unknown belongs to, where several share a point."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.parallel.sharing import answered, least_by_key

_MOST_FIELDS = 64  # further unknowns at one point share the splines of earlier ones


def point_keys(points: np.ndarray) -> np.ndarray:
    """An int64 hash of each of the ``(n, dim)`` points, which is the same for equal points."""
    keys = np.zeros(len(points), np.uint64)
    for bits in np.ascontiguousarray(points + 0.0).view(np.uint64).T:  # the sum turns −0 into 0
        keys = (keys ^ (keys >> np.uint64(29)) ^ bits) * np.uint64(0xBF58476D1CE4E5B9)  # SplitMix64's multiplier
    return keys.view(np.int64)


def fields_of(points: np.ndarray, sparse: SparseTerm) -> np.ndarray:
    """A small number for each local unknown, from its place among those at its point. Collective.

    They are in the order of their parts of the graph of the `sparse` term, and within a part in the user's order.
    """
    tree = sparse.tree
    keys = point_keys(points)

    def places(keys: np.ndarray, *ties: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort((*ties, keys))
        result = np.empty_like(keys)
        result[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
        return [result]

    (fields,) = answered(tree.communicator, places, keys, tree.user_rows)
    if tree.communicator.any(fields.any()):
        (fields,) = answered(tree.communicator, places, keys, tree.user_rows, graph_parts(sparse))
    return fields % _MOST_FIELDS


def graph_parts(sparse: SparseTerm) -> np.ndarray:
    """For each local row of a symmetric term, the first of the user's rows that it is connected to. Collective."""
    tree = sparse.tree
    rows, cols, _ = sparse.entries()
    vertices, which = np.unique(np.concatenate([tree.positions, rows, cols]), return_inverse=True)
    own = which[: tree.local_size]
    ends = which[tree.local_size :].reshape(2, -1)
    graph = sp.csr_array((np.ones(len(rows)), tuple(ends)), shape=(len(vertices),) * 2)
    count, parts = connected_components(graph, directed=False)
    labels = np.full(count, tree.n)
    changed = True
    np.minimum.at(labels, parts[own], tree.user_rows)
    while changed:
        (least,) = least_by_key(tree.communicator, vertices, labels[parts])
        changed = tree.communicator.any((least < labels[parts]).any())
        np.minimum.at(labels, parts, least)
    return labels[parts[own]]
