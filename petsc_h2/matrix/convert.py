"""A sparse matrix in H² form."""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.blocks import Blocks, starts_of
from petsc_h2.matrix.format import Basis, Hierarchy, both
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.exchange import owners_of
from petsc_h2.tree.partition import Partition, pair_keys


def hierarchy_of(sparse: SparseTerm, partition: Partition) -> Hierarchy:
    """Exact, and collective. A node's basis picks its rows with entries in admissible blocks at or above it.

    The sparse term is on the host, so its entries are placed there.
    """
    tree = partition.tree
    entries = both(sparse.symmetric, lambda side: (sparse.transposed() if side else sparse).entries())
    depths = both(sparse.symmetric, lambda side: _block_depths(partition, *entries[side][:2]))
    picked = both(sparse.symmetric, lambda side: _picking_basis(partition, entries[side][0], depths[side]))
    matrix = Hierarchy.zeros(partition, (picked[0][0], picked[1][0]))

    def place(blocks: Blocks, which: np.ndarray, side: int, depth: int, *entry: np.ndarray) -> None:
        places = []
        for each, positions in zip((side, 1 - side), entry, strict=False):
            basis, labels = picked[each]
            sizes, index = basis.sizes[depth], np.searchsorted(labels[depth], positions)
            places.append(index - np.repeat(starts_of(sizes), sizes)[index])
        blocks.data[blocks.offsets[which] + places[0] * blocks.cols[which] + places[1]] = entry[2]

    for side in matrix.sides:
        for depth, level in enumerate(partition.levels):
            rows, cols, values = entries[side]
            here, height = (depths[side] == depth) & (rows < cols), min(depth, tree.depth)
            owners = owners_of(tree.node_bounds(height), tree.nodes_of(height, rows[here]))
            rows, cols, values = tree.team.route(owners, rows[here], cols[here], values[here])
            keys = pair_keys(tree.nodes_of(height, np.column_stack([rows, cols])))
            which = np.searchsorted(pair_keys(level.nodes[level.pairs]), keys)
            place(matrix.couplings[side][depth], which, side, depth, rows, cols, values)
    rows, cols, values = (each[depths[0] > tree.depth + 1] for each in entries[0])
    place(
        matrix.diagonal,
        np.searchsorted(partition.points.nodes, tree.nodes_of(tree.depth, rows)),
        0,
        -1,
        rows,
        cols,
        values,
    )
    return matrix.on(tree.backend)


def _block_depths(partition: Partition, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The level of the block that holds each entry; one past the last level for the diagonal blocks."""
    tree = partition.tree
    leaves = np.sort(tree.nodes_of(tree.depth, np.column_stack([rows, cols])), axis=1)
    depths = np.full(len(rows), tree.depth + 2)
    off = np.flatnonzero(leaves[:, 0] != leaves[:, 1])
    for depth, pairs in enumerate(partition.all_pairs):
        depths[off[np.isin(pair_keys(leaves[off] >> max(tree.depth - depth, 0)), pair_keys(pairs))]] = depth
    return depths


def _picking_basis(partition: Partition, rows: np.ndarray, depths: np.ndarray) -> tuple[Basis, list[np.ndarray]]:
    """The basis, and for each level the positions that its slots pick, in ascending order."""
    tree = partition.tree
    reach = np.full(tree.local_size, tree.depth + 1)
    np.minimum.at(reach, rows - tree.bounds[tree.team.rank], depths)
    tags, sizes = np.column_stack([tree.positions, reach]), partition.leaf_sizes
    transfers, labels = [], []
    for depth in reversed(range(tree.depth + 2)):
        level = partition.levels[depth]
        if depth <= tree.depth:
            starts, widths = level.spans(sizes)
            nodes = np.repeat(np.arange(level.owned), widths)
            tags = tags[starts[0] if level.owned else 0 :][: len(nodes)]
            kept = np.flatnonzero(tags[:, 1] <= depth)
            tags, nodes = tags[kept], nodes[kept]
            ranks = np.bincount(nodes, minlength=level.owned)
            transfers.append(Blocks(ranks, widths))
            row, col = np.arange(len(kept)) - starts_of(ranks)[nodes], kept - starts_of(widths)[nodes]
            transfers[-1].data[transfers[-1].offsets[nodes] + row * widths[nodes] + col] = 1
            sizes = level.with_ghosts(ranks)
        tags = np.concatenate([tags, np.zeros((sizes.sum() - len(tags), 2), np.int64)])
        level.row_halo(sizes).fill_ghosts(tags)
        labels.append(tags[:, 0])
    return Basis.of(partition, transfers[::-1]), labels[::-1]
