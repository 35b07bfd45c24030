"""The block partition of a symmetric matrix, and the nodes that each rank needs for its share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from petsc_h2.backend.blocks import Blocks, joined, starts_of
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.exchange import Exchange, owners_of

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

    def share(self, owned: Blocks) -> Blocks:
        """Extend one block for each owned node to one for each slot."""
        if not self.halo.sends and not self.halo.receives:
            return owned
        blocks = Blocks(self.with_ghosts(owned.rows), self.with_ghosts(owned.cols))
        blocks[: self.owned].add_at(0, 0, owned)
        self.block_halo(blocks).fill_ghosts(blocks.data)
        return blocks


class Partition:
    """Which pairs of nodes are low-rank blocks, and which pairs of leaves stay dense.

    With ``eta=None`` the partition is weak: any two distinct nodes are admissible. Otherwise two nodes
    are admissible when their mean diameter is at most `eta` times the distance between their centres.

    ``levels[0]`` to ``levels[depth]`` hold the admissible pairs. One more level, `points`, has the leaves
    again: its rows are the points themselves, and its pairs are the dense blocks off the diagonal.
    """

    def __init__(self, tree: ClusterTree, eta: float | None = None, pairs: list[np.ndarray] | None = None) -> None:
        """Collective. `pairs` are those of an earlier partition, as from a file."""
        self.tree, self.eta = tree, eta
        self.all_pairs = pairs or [each[np.lexsort(each.T[::-1])] for each in self._block_pairs()]
        self.levels: list[Level] = []
        for depth in reversed(range(tree.depth + 2)):
            self.levels.insert(0, view(tree, depth, self.all_pairs[depth], *self.levels[:1]))
        self.points = self.levels[-1]
        self.leaf_sizes = np.diff(tree.node_starts(tree.depth))[self.points.nodes]

    def with_eta(self, eta: float | None) -> Partition:
        return self if eta == self.eta else Partition(self.tree, eta)

    def leaf_blocks(self, rows: np.ndarray) -> Blocks:
        """A ``(local rows, k)`` array, cut at the owned leaves."""
        sizes = self.leaf_sizes[: self.points.owned]
        return Blocks.from_flat(sizes, np.full_like(sizes, rows.shape[1]), rows)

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


def view(tree: ClusterTree, depth: int, pairs: np.ndarray, below: Level | None = None) -> Level:
    """This rank's view of a level that has the blocks `pairs`. Collective."""
    bounds = tree.node_bounds(min(depth, tree.depth))
    owned = np.arange(bounds[tree.team.rank], bounds[tree.team.rank + 1])
    pairs = pairs[np.isin(pairs[:, 0], owned)]
    # The owner of a first child owns the parent, which needs the second child too.
    siblings = owned[owned % 2 == 0] + 1 if 0 < depth <= tree.depth else owned[:0]
    ghosts = np.setdiff1d(np.concatenate([pairs[:, 1], siblings]), owned)
    nodes = np.concatenate([owned, ghosts])

    children = np.stack([2 * owned, 2 * owned + 1] if depth < tree.depth else [owned, owned], axis=1)
    return Level(
        nodes=nodes,
        owned=len(owned),
        pairs=np.searchsorted(nodes, pairs),
        halo=Exchange.request(tree.team, bounds, ghosts, first_slot=len(owned)),
        children=np.searchsorted(below.nodes, children) if below else children[:0],
    )


def to_owners(tree: ClusterTree, depth: int, keys: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, Blocks]:
    """Send each block, with its row of `keys`, to the owner of the node ``keys[:, 0]``. Collective."""
    team = tree.team
    if team.size == 1:
        return keys, blocks
    owners = owners_of(tree.node_bounds(min(depth, tree.depth)), keys[:, 0])
    away = owners != team.rank
    leaving = blocks[away]
    arrived, rows, cols = team.route(owners[away], keys[away], leaving.rows, leaving.cols)
    (flat,) = team.route(np.repeat(owners[away], leaving.entries), leaving.flat())
    return np.concatenate([keys[~away], arrived]), joined(blocks[~away], Blocks.from_flat(rows, cols, flat))


def pair_keys(pairs: np.ndarray) -> np.ndarray:
    """One number for each ``(row, column)`` pair of nodes, in the same order."""
    return (pairs[:, 0] << 31) + pairs[:, 1]
