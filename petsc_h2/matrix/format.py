"""The symmetric H² format."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from petsc_h2.backend.blocks import Blocks
from petsc_h2.tree.partition import Partition


@dataclass(frozen=True)
class Hierarchy:
    """One rank's share of a symmetric H² matrix. Each list is indexed like ``partition.levels``.

    The admissible block of nodes ``t`` and ``s`` is ``U_t S_ts U_sᵀ``. The bases are nested:
    ``U_t = diag(U_first_child, U_second_child) E_t``, and at a leaf ``U_t = E_t``.
    """

    partition: Partition
    sizes: list[np.ndarray]  # basis size of each slot; on the last level, the count of its points
    transfers: list[Blocks]  # E_tᵀ of each owned node; transposed, because the kernels like long rows
    couplings: list[Blocks]  # S_ts of each pair; on the last level, the dense blocks off the diagonal
    diagonal: Blocks  # the dense diagonal block of each owned leaf

    @classmethod
    def allocate(cls, partition: Partition, ranks: list[np.ndarray]) -> Hierarchy:
        """The zero matrix, with the basis sizes ``ranks[level]`` on the owned nodes. Collective."""
        levels = partition.levels
        sizes = [level.with_ghosts(rank) for level, rank in zip(levels, ranks, strict=False)] + [partition.leaf_sizes]
        transfers = [Blocks(rank, levels[i].spans(sizes[i + 1])[1]) for i, rank in enumerate(ranks)]
        couplings = [Blocks(*size[level.pairs.T]) for level, size in zip(levels, sizes, strict=True)]
        leaves = partition.leaf_sizes[: partition.points.owned]
        return cls(partition, sizes, transfers, couplings, Blocks(leaves, leaves))

    @classmethod
    def zero(cls, partition: Partition) -> Hierarchy:
        return cls.allocate(partition, [np.zeros(level.owned, np.int64) for level in partition.levels[:-1]])

    @property
    def local_nbytes(self) -> int:
        return sum(blocks.data.nbytes for blocks in (*self.transfers, *self.couplings, self.diagonal))

    def largest_ranks(self) -> tuple[int, ...]:
        """The largest basis on each level, from the children of the root to the leaves. Collective."""
        local = np.array([size.max(initial=0) for size in self.sizes[1:-1]], np.int64)
        return tuple(self.partition.tree.team.max(local).tolist())

    def block_table(self) -> np.ndarray:
        """``(first row, first column, rows, columns, rank)`` of each local block; a dense one has rank -1."""
        tree, points = self.partition.tree, self.partition.points
        leaves = points.nodes[: points.owned]
        groups = [
            (depth, level.nodes[level.pairs], np.minimum(coupling.rows, coupling.cols))
            for depth, (level, coupling) in enumerate(zip(self.partition.levels[:-1], self.couplings, strict=False))
        ]
        dense = np.concatenate([points.nodes[points.pairs], np.column_stack([leaves, leaves])])
        tables = []
        for depth, pairs, ranks in [*groups, (tree.depth, dense, np.full(len(dense), -1))]:
            starts = tree.node_starts(depth)
            tables.append(np.column_stack([starts[pairs], np.diff(starts)[pairs], ranks]))
        return np.concatenate(tables)
