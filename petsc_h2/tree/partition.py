"""The block partition of a symmetric matrix, and the nodes that each rank needs for its share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from petsc_h2.backend.blocks import Blocks, starts_of
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.exchange import Exchange

_CHILD_PAIRS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


@dataclass(frozen=True)
class Level:
    """One rank's view of a level. Arrays over its nodes are indexed by *slot*: owned nodes first, then ghosts."""

    nodes: np.ndarray  # (slots,) ascending node numbers
    owned: int
    pairs: np.ndarray  # (blocks, 2) slots of the blocks above the diagonal whose row node is owned
    halo: Exchange  # from owners to ghosts, one row a slot
    children: np.ndarray  # (owned, 2) first and last slot in the level below

    def spans(self, sizes_below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Start and size of each owned node's rows in an array with ``sizes_below[slot]`` rows for each child."""
        ends = np.cumsum(sizes_below)
        first, last = self.children.T
        starts = ends[first] - sizes_below[first]
        return starts, ends[last] - starts

    def with_ghosts(self, owned_values: np.ndarray) -> np.ndarray:
        """Extend one value for each owned node to one for each slot."""
        values = np.zeros(len(self.nodes), owned_values.dtype)
        values[: self.owned] = owned_values
        self.halo.fill_ghosts(values)
        return values

    def row_halo(self, sizes: np.ndarray) -> Exchange:
        """The halo of an array with ``sizes[slot]`` rows for each slot."""
        return self.halo.expand(starts_of(sizes), sizes)

    def block_halo(self, blocks: Blocks) -> Exchange:
        """The halo of ``blocks.data``, with one block for each slot."""
        return self.halo.expand(blocks.offsets, blocks.entries)


class Partition:
    """Which pairs of nodes are low-rank blocks, and which pairs of leaves stay dense.

    With ``eta=None`` the partition is weak: any two distinct nodes are admissible. Otherwise two nodes
    are admissible when their mean diameter is at most `eta` times the distance between their centres.

    ``levels[0]`` to ``levels[depth]`` hold the admissible pairs. One more level, `points`, has the leaves
    again: its rows are the points themselves, and its pairs are the dense blocks off the diagonal.
    """

    def __init__(self, tree: ClusterTree, eta: float | None = None) -> None:
        self.tree, self.eta = tree, eta
        pairs = self._block_pairs()
        self.levels: list[Level] = []
        for level in reversed(range(tree.depth + 2)):
            self.levels.insert(0, self._view(level, pairs[level]))
        self.points = self.levels[-1]
        self.leaf_sizes = np.diff(tree.node_starts(tree.depth))[self.points.nodes]

    def _block_pairs(self) -> list[np.ndarray]:
        """For each level, and then for the points, the ``(row, column)`` nodes with row < column."""
        blocks = []
        undecided: np.ndarray = np.zeros((1, 2), np.int64)
        for level in range(self.tree.depth + 1):
            if level:
                undecided = (2 * undecided[:, None] + _CHILD_PAIRS).reshape(-1, 2)
                undecided = undecided[undecided[:, 0] <= undecided[:, 1]]
            admissible = self._admissible(level, *undecided.T)
            blocks.append(undecided[admissible])
            undecided = undecided[~admissible]
        return [*blocks, undecided[undecided[:, 0] < undecided[:, 1]]]

    def _admissible(self, level: int, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        if self.eta is None:
            return rows != cols
        lower, upper = self.tree.boxes[level]
        centres, diameters = (lower + upper) / 2, np.linalg.norm(upper - lower, axis=1)
        distances = np.linalg.norm(centres[rows] - centres[cols], axis=1)
        return (distances > 0) & (diameters[rows] + diameters[cols] <= 2 * self.eta * distances)

    def _view(self, level: int, pairs: np.ndarray) -> Level:
        tree, rank = self.tree, self.tree.team.rank
        bounds = tree.node_bounds(min(level, tree.depth))
        owned = np.arange(bounds[rank], bounds[rank + 1])
        pairs = pairs[np.isin(pairs[:, 0], owned)]
        # The owner of a first child owns the parent, which needs the second child too.
        siblings = owned[owned % 2 == 0] + 1 if 0 < level <= tree.depth else owned[:0]
        ghosts = np.setdiff1d(np.concatenate([pairs[:, 1], siblings]), owned)
        nodes = np.concatenate([owned, ghosts])

        children = np.stack([2 * owned, 2 * owned + 1] if level < tree.depth else [owned, owned], axis=1)
        return Level(
            nodes=nodes,
            owned=len(owned),
            pairs=np.searchsorted(nodes, pairs),
            halo=Exchange.request(tree.team, bounds, ghosts, first_slot=len(owned)),
            children=np.searchsorted(self.levels[0].nodes, children) if self.levels else children[:0],
        )
