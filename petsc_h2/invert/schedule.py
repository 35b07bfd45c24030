"""Where the entries of the sparse term join the factorization."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from petsc_h2.backend.blocks import starts_of
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.exchange import owners_of

_MOST_SPARSE = 16  # entries of a look-up table for each one that is used


class SparseSchedule:
    """Each entry joins the front of the smallest node that holds both its row and its column. All is collective."""

    def __init__(self, tree: ClusterTree, rows: np.ndarray, cols: np.ndarray) -> None:
        self._team, self.pattern = tree.team, (rows, cols)
        row_leaves = tree.nodes_of(tree.depth, rows)
        height = np.frexp(row_leaves ^ tree.nodes_of(tree.depth, cols))[1].astype(np.int64)  # the bit length
        self.stays_in_leaves = not tree.team.any(height.any())
        self.reach = np.full(tree.local_size, tree.depth)
        np.minimum.at(self.reach, rows - tree.bounds[tree.team.rank], tree.depth - height)

        self._owners = owners_of(tree.bounds, tree.node_starts(tree.depth)[row_leaves >> height << height])
        self._levels, self._rows, self._cols = tree.team.route(self._owners, tree.depth - height, rows, cols)

    def routed(self, values: np.ndarray) -> np.ndarray:
        """The values of the pattern, on the ranks whose fronts they join."""
        return self._team.route(self._owners, values)[0]

    def returned(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `routed`."""
        count = len(self._owners)
        senders, slots = self._team.route(self._owners, np.full(count, self._team.rank), np.arange(count))
        slots, values = self._team.route(senders, slots, values)
        result = np.empty(count)
        result[slots] = values
        return result

    def places(self, depth: int, labels: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Which `routed` values join this level, and the node of each and its place in the front. Not collective."""
        which = np.flatnonzero(self._levels == depth)
        if not len(which):
            return which, which, which
        index_of = _inverse_of(labels)
        rows, cols = index_of(self._rows[which]), index_of(self._cols[which])
        nodes = np.repeat(np.arange(len(sizes)), sizes)[rows]
        starts = starts_of(sizes)[nodes]
        return which, nodes, (rows - starts) * sizes[nodes] + cols - starts


def _inverse_of(labels: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From some of these distinct labels to their indices: by a table if that is small, and else by bisection."""
    least, span = labels.min(), np.ptp(labels) + 1
    if span > _MOST_SPARSE * len(labels):
        order = np.argsort(labels)
        return lambda wanted: order[np.searchsorted(labels[order], wanted)]
    table = np.empty(span, np.int64)
    table[labels - least] = np.arange(len(labels))
    return lambda wanted: table[wanted - least]
