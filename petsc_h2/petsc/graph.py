"""Stand-ins for coordinates, from the graph of a sparse Mat."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from petsc_h2.api.operators import _local_rows, is_sparse_mat
from petsc_h2.tree.exchange import owners_of
from petsc_h2.tree.team import Team

_SMALLEST = 16  # a node of this many points or fewer is not bisected


def graph_coordinates(team: Team, mat: Any) -> np.ndarray | None:
    """The position of each local row in `bisection_order`, as ``(rows, 1)``, or None if there is no graph. Collective.

    Rank 0 orders the whole graph, so the result does not depend on the count of ranks.
    """
    if team.any(not is_sparse_mat(mat) or "diagonal" in mat.getType() or not mat.isAssembled()):
        return None
    pattern, block = _local_rows(mat).tocoo(), mat.getBlockSize()
    bounds = team.bounds(pattern.shape[0])
    edges = np.column_stack([pattern.row + bounds[team.rank], pattern.col])
    edges = edges[edges[:, 0] // block != edges[:, 1] // block]
    if not team.any(len(edges)):
        return None
    (edges,) = team.route(np.zeros(len(edges), int), edges)
    positions = np.zeros(0, int)
    with team.agree():
        if team.rank == 0:
            positions = np.argsort(bisection_order(_graph(edges, int(bounds[-1]), block)))
    (positions,) = team.route(owners_of(bounds, np.arange(len(positions))), positions)
    return positions.astype(float)[:, None]


def _graph(edges: np.ndarray, n: int, block: int) -> sp.csr_array:
    """The symmetric adjacency matrix."""
    if block > 1:
        # A Hessian couples the unknowns of a point even where the sparse matrix does not, so they share its edges.
        points = sp.csr_array((np.ones(len(edges), bool), tuple(edges.T // block)), shape=(n // block, n // block))
        joined = sp.kron(points + sp.eye_array(n // block, dtype=bool), np.ones((block, block), bool), format="coo")
        edges = np.column_stack([joined.row, joined.col])[joined.row != joined.col]
    directed = sp.csr_array((np.ones(len(edges), bool), tuple(edges.T)), shape=(n, n))
    return directed + directed.T


def bisection_order(graph: sp.csr_array) -> np.ndarray:
    """The vertices of a symmetric graph without loops, in an order whose halves, quarters, … have small boundaries.

    The cuts fall exactly where `ClusterTree.node_starts` has them. One call of METIS for all levels would miss those
    by a few vertices, and each vertex that strays into a distant node raises its rank.
    """
    n = graph.shape[0]
    order = np.arange(n)
    for level in range((-(-n // _SMALLEST) - 1).bit_length()):
        starts = (np.arange((2 << level) + 1) * n) >> (level + 1)
        halves = np.empty(n, int)
        for node, (start, stop) in enumerate(pairwise(starts[::2].tolist())):
            pointers = graph.indptr[start : stop + 1]
            neighbours = graph.indices[pointers[0] : pointers[-1]] - start
            halves[start:stop] = 2 * node + _bisect(pointers - pointers[0], neighbours, stop - starts[2 * node + 1])
        moves = np.argsort(halves, kind="stable")
        order, graph = order[moves], _without_cuts(graph, halves, np.argsort(moves))
    return order


def _without_cuts(graph: sp.csr_array, parts: np.ndarray, numbers: np.ndarray) -> sp.csr_array:
    """The edges inside the parts, between vertices with new numbers."""
    edges = graph.tocoo()
    kept = parts[edges.row] == parts[edges.col]
    return sp.csr_array((edges.data[kept], (numbers[edges.row[kept]], numbers[edges.col[kept]])), shape=graph.shape)


def _bisect(pointers: np.ndarray, neighbours: np.ndarray, count: int) -> np.ndarray:
    """Which vertices go to the second half. Exactly `count` do."""
    import pymetis

    n = len(pointers) - 1
    if not len(neighbours):
        return np.arange(n) >= n - count
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(pointers.astype(index), neighbours.astype(index))
    second = np.array(pymetis.part_graph(2, adjacency, recursive=True, options=pymetis.Options(seed=0))[1], bool)
    while excess := int(second.sum()) - count:
        # Move the vertices of the larger half that have most of their neighbours in the other.
        larger = second if excess > 0 else ~second
        gains = np.bincount(np.repeat(np.arange(n), np.diff(pointers)), np.where(larger[neighbours], -1, 1), n)
        candidates = np.flatnonzero(larger)
        second[candidates[np.argsort(-gains[candidates], kind="stable")[: (abs(excess) + 1) // 2]]] = excess < 0
    return second
