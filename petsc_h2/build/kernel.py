"""A strongly partitioned matrix from a kernel's entries, by nested skeletons. No dense intermediate is formed.

From the leaves up, a node picks the rows of its children's skeletons that reproduce its far field, by an
interpolative decomposition. Couplings are then plain entries, between skeletons. The kernel is evaluated at the
given points alone. Every rank holds all points and the skeletons' numbers, but only its own blocks.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from petsc_h2.backend.blocks import Blocks, buckets
from petsc_h2.backend.threads import one_blas_thread
from petsc_h2.build.report import Report
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Basis, Hierarchy, both
from petsc_h2.tree.partition import Partition, mirrored

Entries = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from row and column positions to their block; local

_CHECKED_COLUMNS = 128
_ATTEMPTS = 4


def build_from_entries(entries: Entries, partition: Partition, rtol: float) -> tuple[Composite, Report]:
    """Collective. If exact columns show that the far field was sampled too thinly, it starts again with more."""
    symmetric = _looks_symmetric(entries, partition)
    for attempt in range(_ATTEMPTS):
        with one_blas_thread():
            on_host = _skeletonize(entries, partition, symmetric, rtol / 100 / 5**attempt, 12 * 3**attempt)
        matrix = Composite(on_host.on(partition.tree.backend))
        norm, error = matrix.two_norm(), _column_error(entries, matrix, attempt)
        if error <= rtol * norm / 2:
            break
    matrix, change = matrix.recompressed(rtol * norm / 2)
    relative = (error + change) / norm if norm else 0.0
    return matrix, Report(0, relative, bool(relative <= rtol), norm, matrix.hierarchy.largest_ranks(), "kernel")


def _looks_symmetric(entries: Entries, partition: Partition) -> bool:
    """On every diagonal block, and among a spread of points."""
    tree, starts = partition.tree, partition.tree.node_starts(partition.tree.depth)
    groups = [np.arange(*starts[leaf : leaf + 2]) for leaf in partition.points.nodes[: partition.points.owned]]
    with tree.team.agree():
        blocks = (entries(group, group) for group in [*groups, _spread(0, tree.n, 256)])
        skew = any(np.abs(block - block.T).max() > 1e-12 * np.abs(block).max() for block in blocks)
    return not tree.team.any(skew)


def _spread(start: int, stop: int, count: int) -> np.ndarray:
    """Positions that are evenly spaced in tree order, and so in space."""
    count = min(count, stop - start)
    return start + ((2 * np.arange(count) + 1) * (stop - start)) // (2 * count)


def _skeletonize(entries: Entries, partition: Partition, symmetric: bool, accuracy: float, samples: int) -> Hierarchy:
    tree, levels = partition.tree, partition.levels
    views = both(symmetric, lambda side: (lambda rows, cols: entries(cols, rows).T) if side else entries)
    partners = [_partners(pairs) for pairs in partition.all_pairs[:-1]]
    starts = [tree.node_starts(depth).tolist() for depth in range(tree.depth + 1)]
    leaves = np.split(np.arange(tree.n), starts[-1][1:-1])
    own_leaves = levels[-1].nodes[: levels[-1].owned]
    with tree.team.agree():
        diagonal = _blocks([entries(leaves[leaf], leaves[leaf]) for leaf in own_leaves])
    floor = accuracy * tree.team.max(np.abs(diagonal.data).max(initial=0.0)) / 100  # far below the norm

    def distant(depth: int, node: int) -> list[np.ndarray]:
        """A sample of the nodes that the ancestors pair with: more of the nearer ones."""
        return [
            _spread(starts[above][other], starts[above][other + 1], max(samples // 4, 4 * samples >> (depth - above)))
            for above in range(depth)
            for other in partners[above].get(node >> (depth - above), [])
        ]

    sides = range(1 if symmetric else 2)
    transfers: list[list[Blocks]] = [[] for _ in sides]
    skeletons = [[leaves] for _ in sides]  # for each side, from the top level so far down to the points
    for depth in reversed(range(tree.depth + 1)):
        below = [each[0] for each in skeletons]
        candidates = below if depth == tree.depth else [list(map(np.append, each[::2], each[1::2])) for each in below]
        for side in sides:
            chosen, weights = [], []
            with tree.team.agree():
                for node in levels[depth].nodes[: levels[depth].owned]:
                    rows = candidates[side][node]
                    far = [candidates[-1 - side][other] for other in partners[depth].get(node, [])] + distant(
                        depth, node
                    )
                    block = views[side](rows, np.concatenate(far)) if far else np.zeros((len(rows), 0))
                    picked, interpolation = _interpolate(block, accuracy, floor)
                    chosen.append(rows[picked])
                    weights.append(interpolation)
            transfers[side].insert(0, _blocks(weights))
            skeletons[side].insert(0, [each for part in tree.team.gather(chosen) for each in part])

    def couplings(side: int) -> list[Blocks]:
        with tree.team.agree():
            return [
                _blocks([views[side](rows[t], cols[s]) for t, s in level.nodes[level.pairs]])
                for level, rows, cols in zip(levels, skeletons[side], skeletons[-1 - side], strict=True)
            ]

    bases = both(symmetric, lambda side: Basis.of(partition, transfers[side]))
    return Hierarchy(partition, bases, both(symmetric, couplings), diagonal)


def _partners(pairs: np.ndarray) -> dict[int, list[int]]:
    nodes, others = mirrored(pairs).T
    return {node: others[members].tolist() for members, (node,) in buckets(nodes)}


def _interpolate(block: np.ndarray, accuracy: float, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows `picked`, and ``Eᵀ`` with ``block ≈ E block[picked]``."""
    if block.size == 0:
        return np.zeros(0, np.int64), np.zeros((0, len(block)))
    triangle, order = scipy.linalg.qr(np.linalg.qr(block.T, mode="r"), mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    rank = int((pivots > max(accuracy * pivots[0], floor)).sum())
    interpolation = np.zeros((rank, len(block)))
    if rank:
        interpolation[:, order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return order[:rank], interpolation


def _blocks(matrices: list[np.ndarray]) -> Blocks:
    rows, cols = np.array([each.shape for each in matrices], np.int64).reshape(-1, 2).T
    return Blocks.from_flat(rows, cols, np.concatenate([np.zeros(0), *(each.ravel() for each in matrices)]))


def _column_error(entries: Entries, matrix: Composite, seed: int) -> float:
    """Estimate the 2-norm of the error from some exact columns, scaled up to all. It errs on the high side."""
    tree = matrix.tree
    picked = np.sort(np.random.default_rng(seed).choice(tree.n, min(_CHECKED_COLUMNS, tree.n), replace=False))
    ours = matrix(1.0 * (tree.positions[:, None] == picked))
    with tree.team.agree():
        for first in range(0, tree.local_size, 2048):
            ours[first : first + 2048] -= entries(tree.positions[first : first + 2048], picked)
    return float(np.sqrt(np.linalg.eigvalsh(tree.team.sum(ours.T @ ours))[-1] * tree.n / len(picked)))
