"""Every level of a weakly partitioned matrix from one Gaussian sketch ``Y = A Ω``.

The method is Levitt and Martinsson's (Linear-complexity black-box randomized compression of
rank-structured matrices), made symmetric and with a basis size for each node.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from petsc_h2.backend.blocks import Blocks, batches, buckets, starts_of, windows
from petsc_h2.backend.dense import left_singular, row_least_squares, symmetrized, transposed
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.tree.partition import Level, Partition

# Columns that a node's own rows and its basis must leave unused.
OVERSAMPLING = 4
# The share of the columns that a basis may take. A third would fit, but then a parent's least-squares
# problem is nearly square, and it amplifies what the children dropped by more than the larger bases gain.
_BASIS_SHARE = 0.27
# Basis sizes round up to a multiple of this, so that a level has few buckets.
_RANK_STEP = 4


@dataclass(frozen=True)
class Fit:
    matrix: Hierarchy
    largest_dropped: float  # singular value; it passes the threshold where the sketch is too narrow


@dataclass(frozen=True)
class _FittedLevel:
    """``A = diag(D) + diag(E) A_above diag(E)ᵀ``, with a sketch of ``A_above``."""

    sizes: np.ndarray  # (slots,)
    transfers: Blocks  # Eᵀ
    remainders: Blocks  # D
    largest_dropped: float


def fit(partition: Partition, omega: np.ndarray, y: np.ndarray, threshold: float) -> Fit:
    """Fit a matrix to ``y = A omega``, dropping singular values below `threshold`. Collective.

    Both are ``(local rows, columns)``, with at least `OVERSAMPLING` more columns than a leaf has rows.
    """
    fitted: list[_FittedLevel] = []
    sizes = partition.leaf_sizes
    for depth in reversed(range(partition.tree.depth + 1)):
        limit = int(_BASIS_SHARE * omega.shape[1]) if depth else 0
        result, omega, y = _fit_level(partition.levels[depth], sizes, omega, y, threshold, limit)
        fitted.insert(0, result)
        sizes = result.sizes
    dropped = partition.tree.team.max(max(level.largest_dropped for level in fitted))
    return Fit(_push_down(partition, fitted), dropped)


def _fit_level(
    level: Level, sizes_below: np.ndarray, omega: np.ndarray, y: np.ndarray, threshold: float, limit: int
) -> tuple[_FittedLevel, np.ndarray, np.ndarray]:
    starts, rows = level.spans(sizes_below)
    columns = omega.shape[1]
    ranks, remainders, dropped = np.zeros_like(rows), Blocks(rows, rows), 0.0
    pieces = []
    with level.halo.team.agree():
        for members, (m,) in batches(rows * columns, rows):
            if m == 0:
                continue
            index = windows(starts[members], m)
            node_omega, node_y = omega[index], y[index]
            estimate = row_least_squares(node_y, node_omega)
            if limit == 0:
                remainders.put(members, symmetrized(estimate))
                continue
            # What Ω_τ cannot explain is a sketch of the off-diagonal block row alone.
            ranks[members], transfer, tail = _bases(node_y - estimate @ node_omega, threshold, limit)
            remainder, crossing = _outside_basis(estimate, transfer)
            remainders.put(members, remainder)
            pieces.append((members, transfer, transfer @ node_omega, transfer @ node_y - crossing @ node_omega))
            dropped = max(dropped, tail)

    sizes = level.with_ghosts(ranks)
    starts_above, transfers = starts_of(sizes), Blocks(ranks, rows)
    above = np.empty((2, sizes.sum(), columns))
    for members, transfer, *sketches in pieces:
        for same, (k,) in buckets(ranks[members]):
            transfers.put(members[same], transfer[same, :k])
            for target, sketch in zip(above, sketches, strict=True):
                target[windows(starts_above[members[same]], k)] = sketch[same, :k]
    level.row_halo(sizes).fill_ghosts(above.swapaxes(0, 1))
    return _FittedLevel(sizes, transfers, remainders, dropped), above[0], above[1]


def _bases(off_diagonal: np.ndarray, threshold: float, limit: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Ranks, transposed bases padded with zero rows, and the largest singular value left out."""
    _, m, columns = off_diagonal.shape
    gain = np.sqrt(columns - m)  # of a Gaussian block with that many columns
    vectors, values = left_singular(off_diagonal, threshold * gain)
    wanted = (values > threshold * gain).sum(axis=1)
    ranks = np.minimum(-(-wanted // _RANK_STEP) * _RANK_STEP, min(m, limit, max(columns - m - OVERSAMPLING, 0)))
    kept = np.arange(m) < ranks[:, None]
    transfer = (transposed(vectors) * kept[:, :, None])[:, : ranks.max()]
    return ranks, np.ascontiguousarray(transfer), float(values[~kept].max(initial=0.0) / gain)


def _outside_basis(estimate: np.ndarray, transfer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal block less its part inside the basis, ``D``, and ``Eᵀ D``.

    The off-diagonal blocks spoil `estimate` only in the range of ``E``; symmetry restores those rows.
    """
    basis = transposed(transfer)
    clean = estimate - basis @ (transfer @ estimate)
    crossing = clean @ basis
    return symmetrized(clean + crossing @ transfer), transposed(crossing)


def _push_down(partition: Partition, fitted: list[_FittedLevel]) -> Hierarchy:
    """Turn the telescoping sum into H² form: a parent's remainder splits into a coupling and its children's shares."""
    levels = partition.levels
    matrix = Hierarchy.allocate(partition, [each.transfers.rows for each in fitted])
    for depth, each in enumerate(fitted):
        matrix.transfers[depth] = each.transfers
        if depth == 0:
            continue
        shares, parents = Blocks(each.sizes, each.sizes), fitted[depth - 1].remainders
        first, second = levels[depth - 1].children.T
        for members, (k, _) in buckets(each.sizes[first], each.sizes[second]):
            parent = parents.take(members)
            shares.put(first[members], parent[:, :k, :k])
            shares.put(second[members], parent[:, k:, k:])
            matrix.couplings[depth].put(members, parent[:, :k, k:])
        levels[depth].block_halo(shares).add_ghosts(shares.data)
        for members, _ in batches(each.remainders.entries, each.transfers.rows, each.transfers.cols):
            transfer = each.transfers.take(members)
            share = transposed(transfer) @ shares.take(members) @ transfer
            each.remainders.put(members, each.remainders.take(members) + symmetrized(share))
    matrix.diagonal.data[:] = fitted[-1].remainders.data
    return matrix
