"""Assembly of the dense *front* of each node: what its children left, coupled by the H² and the sparse term."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from petsc_h2.backend.blocks import Blocks, batches, starts_of
from petsc_h2.backend.dense import transposed
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.exchange import owners_of


@dataclass(frozen=True)
class Fronts:
    """The unknowns that remain in some nodes, node after node.

    Each unknown is labelled by a position. Those that the sparse term couples to the outside of
    their node are still the original unknown of that position; the others are mixtures.
    """

    blocks: Blocks  # the diagonal block of each node
    bases: Blocks  # (unknowns, basis size): all else that couples the node to the outside
    labels: np.ndarray
    reach: np.ndarray  # the highest level (least number) at which the sparse term has an entry for the unknown


class SparseSchedule:
    """Each entry of the sparse term joins the front of the smallest node that holds both its row and its column."""

    def __init__(self, tree: ClusterTree, sparse: SparseTerm) -> None:
        rows, cols, values = sparse.entries()
        row_leaves = tree.nodes_of(tree.depth, rows)
        height = np.frexp(row_leaves ^ tree.nodes_of(tree.depth, cols))[1].astype(np.int64)  # the bit length
        levels = tree.depth - height
        self.reach = np.full(tree.local_size, tree.depth)
        np.minimum.at(self.reach, rows - tree.bounds[tree.team.rank], levels)

        first_positions = tree.node_starts(tree.depth)[row_leaves >> height << height]
        owners = owners_of(tree.bounds, first_positions)
        self._levels, self._rows, self._cols, self._values = tree.team.route(owners, levels, rows, cols, values)

    def add_to(self, fronts: Fronts, depth: int) -> None:
        here = self._levels == depth
        order = np.argsort(fronts.labels)
        rows, cols = (order[np.searchsorted(fronts.labels[order], each[here])] for each in (self._rows, self._cols))
        blocks = fronts.blocks
        starts = starts_of(blocks.rows)
        nodes = np.repeat(np.arange(len(blocks)), blocks.rows)[rows]
        where = blocks.offsets[nodes] + (rows - starts[nodes]) * blocks.cols[nodes] + cols - starts[nodes]
        blocks.data[where] += self._values[here]


def leaf_fronts(matrix: Hierarchy, reach: np.ndarray) -> Fronts:
    sizes, transfers = matrix.diagonal.rows, matrix.bases[0].transfers[-1]
    blocks, bases = Blocks(sizes, sizes), Blocks(sizes, transfers.rows)
    blocks.data[:] = matrix.diagonal.data
    for members, _ in batches(transfers.entries, sizes, transfers.rows):
        bases.put(members, transposed(transfers.take(members)))
    return Fronts(blocks, bases, matrix.partition.tree.positions, reach)


def parent_fronts(matrix: Hierarchy, depth: int, children: Fronts) -> Fronts:
    """Join the fronts of the level below, ghosts included, in pairs."""
    level = matrix.partition.levels[depth]
    transfers, couplings = matrix.bases[0].transfers[depth], matrix.couplings[0][depth + 1]
    first, second = level.children.T
    counts, ranks = children.bases.rows, children.bases.cols
    starts, sizes = level.spans(counts)
    blocks, bases = Blocks(sizes, sizes), Blocks(sizes, transfers.rows)
    shapes = counts[first], ranks[first], counts[second], ranks[second], transfers.rows
    for members, (m, k, *_) in batches(blocks.entries, *shapes):
        left, right = children.bases.take(first[members]), children.bases.take(second[members])
        front = blocks.take(members)
        front[:, :m, :m] = children.blocks.take(first[members])
        front[:, m:, m:] = children.blocks.take(second[members])
        front[:, :m, m:] = left @ couplings.take(members) @ transposed(right)
        front[:, m:, :m] = transposed(front[:, :m, m:])
        blocks.put(members, front)
        transfer = transposed(transfers.take(members))
        bases.put(members, np.concatenate([left @ transfer[:, :k], right @ transfer[:, k:]], axis=1))
    # A second child whose parent is on another rank comes first, and is not ours to keep.
    ours = slice(starts[0] if len(starts) else len(children.labels), None)
    return Fronts(blocks, bases, children.labels[ours], children.reach[ours])
