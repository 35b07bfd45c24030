"""Every level of a weakly partitioned matrix from one Gaussian sketch ``Y = A Ω``.

The method is Levitt and Martinsson's (Linear-complexity black-box randomized compression of
rank-structured matrices), with a basis size for each node.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from petsc_h2.backend.blocks import Blocks, batches, blockwise, buckets, starts_of, windows
from petsc_h2.backend.dense import left_singular, rounded_ranks, row_least_squares, symmetrized, transposed
from petsc_h2.matrix.format import Basis, Hierarchy, both
from petsc_h2.tree.partition import Level, Partition

# Columns that a node's own rows and its basis must leave unused.
OVERSAMPLING = 4
# The share of the columns that a basis may take. A third would fit, but then a parent's least-squares
# problem is nearly square, and it amplifies what the children dropped by more than the larger bases gain.
BASIS_SHARE = 0.27


@dataclass(frozen=True)
class Fit:
    matrix: Hierarchy
    largest_dropped: float  # singular value; it passes the threshold where the sketch is too narrow


@dataclass(frozen=True)
class _FittedLevel:
    """``A = diag(D) + diag(E_rows) A_above diag(E_columns)ᵀ``."""

    sizes: np.ndarray  # (slots,), the same on both sides
    transfers: list[Blocks]  # Eᵀ for each side
    remainders: Blocks  # D
    largest_dropped: float


def fit(partition: Partition, omega: np.ndarray, images: list[np.ndarray], threshold: float) -> Fit:
    """Fit a matrix to ``A omega`` and, unless it is symmetric, ``Aᵀ omega``. Collective.

    All are ``(local rows, columns)``, with at least `OVERSAMPLING` more columns than a leaf has rows.
    Singular values below `threshold` are dropped.
    """
    fitted: list[_FittedLevel] = []
    sizes, omegas = partition.leaf_sizes, [omega] * len(images)
    for depth in reversed(range(partition.tree.depth + 1)):
        limit = int(BASIS_SHARE * omega.shape[1]) if depth else 0
        result, omegas, images = _fit_level(partition.levels[depth], sizes, omegas, images, threshold, limit)
        fitted.insert(0, result)
        sizes = result.sizes
    dropped = partition.tree.team.max(max(level.largest_dropped for level in fitted))
    return Fit(_push_down(partition, fitted), dropped)


def _fit_level(
    level: Level,
    sizes_below: np.ndarray,
    omegas: list[np.ndarray],
    images: list[np.ndarray],
    threshold: float,
    limit: int,
) -> tuple[_FittedLevel, list[np.ndarray], list[np.ndarray]]:
    """The level, and the sketch of ``A_above``. In the lists, index -1 is the other side if there is one."""
    starts, rows = level.spans(sizes_below)
    sides, columns = len(images), omegas[0].shape[1]
    ranks, remainders, dropped = np.zeros_like(rows), Blocks(rows, rows), 0.0
    pieces = []
    with level.halo.team.agree():
        for members, (m,) in batches(rows * columns, rows):
            if m == 0:
                continue
            index = windows(starts[members], m)
            omega, y = [each[index] for each in omegas], [each[index] for each in images]
            estimates = list(map(row_least_squares, y, omega))
            if limit == 0:
                remainders.put(members, (estimates[0] + transposed(estimates[-1])) / 2)
                continue
            # What Ω_τ cannot explain is a sketch of the off-diagonal block row alone.
            ranks[members], transfers, tail = _bases(
                [y[i] - estimates[i] @ omega[i] for i in range(sides)], threshold, limit
            )
            remainder = _outside_bases(estimates, transfers)
            remainders.put(members, remainder)
            diagonal = [remainder, transposed(remainder)]
            omega_above = [transfers[-1 - i] @ omega[i] for i in range(sides)]
            y_above = [transfers[i] @ y[i] - (transfers[i] @ diagonal[i]) @ omega[i] for i in range(sides)]
            pieces.append((members, transfers, omega_above + y_above))
            dropped = max(dropped, tail)

    sizes = level.with_ghosts(ranks)
    starts_above, stored = starts_of(sizes), [Blocks(ranks, rows) for _ in images]
    above = np.empty((2 * sides, sizes.sum(), columns))
    for members, transfers, sketches in pieces:
        for same, (k,) in buckets(ranks[members]):
            for blocks, transfer in zip(stored, transfers, strict=True):
                blocks.put(members[same], transfer[same, :k])
            for target, sketch in zip(above, sketches, strict=True):
                target[windows(starts_above[members[same]], k)] = sketch[same, :k]
    level.row_halo(sizes).fill_ghosts(above.swapaxes(0, 1))
    return _FittedLevel(sizes, stored, remainders, dropped), list(above[:sides]), list(above[sides:])


def _bases(off_diagonals: list[np.ndarray], threshold: float, limit: int) -> tuple[np.ndarray, list[np.ndarray], float]:
    """Ranks, each side's transposed bases padded with zero rows, and the largest singular value left out."""
    _, m, columns = off_diagonals[0].shape
    gain = np.sqrt(columns - m)  # of a Gaussian block with that many columns
    vectors, spectra = zip(*(left_singular(each, threshold * gain) for each in off_diagonals), strict=True)
    values = np.max(spectra, axis=0) / gain
    ranks = rounded_ranks((values > threshold).sum(axis=1), min(m, limit, max(columns - m - OVERSAMPLING, 0)))
    kept = np.arange(m) < ranks[:, None]
    transfers = [np.ascontiguousarray((transposed(each) * kept[:, :, None])[:, : ranks.max()]) for each in vectors]
    return ranks, transfers, float(values[~kept].max(initial=0.0))


def _outside_bases(estimates: list[np.ndarray], transfers: list[np.ndarray]) -> np.ndarray:
    """The diagonal block less its part inside both bases, ``D``.

    The off-diagonal blocks spoil an estimate only in the range of its basis; the other side restores those rows.
    """
    clean = [x - transposed(e) @ (e @ x) for x, e in zip(estimates, transfers, strict=True)]
    block = clean[0] + transposed(transfers[0]) @ (transfers[0] @ transposed(clean[-1]))
    return symmetrized(block) if len(clean) == 1 else block


def _push_down(partition: Partition, fitted: list[_FittedLevel]) -> Hierarchy:
    """Turn the telescoping sum into H² form: a parent's remainder splits into couplings and its children's shares."""
    levels, symmetric = partition.levels, len(fitted[0].transfers) == 1
    bases = both(symmetric, lambda side: Basis.of(partition, [each.transfers[side] for each in fitted]))
    matrix = Hierarchy.zeros(partition, bases)

    def expand(rows: np.ndarray, share: np.ndarray, cols: np.ndarray) -> np.ndarray:
        block = transposed(rows) @ share @ cols
        return symmetrized(block) if symmetric else block

    for depth, (above, each) in enumerate(pairwise(fitted), 1):
        parents, shares = above.remainders, Blocks(each.sizes, each.sizes)
        first, second = levels[depth - 1].children.T
        a, b = each.sizes[first], each.sizes[second]
        shares[first].add_at(0, 0, parents.window(0, 0, a, a))
        shares[second].add_at(0, 0, parents.window(a, a, b, b))
        matrix.couplings[0][depth] = parents.window(0, a, a, b)
        if not symmetric:
            matrix.couplings[1][depth] = blockwise(transposed, parents.window(a, 0, b, a))
        levels[depth].block_halo(shares).add_ghosts(shares.data)
        each.remainders.add_at(
            0, 0, blockwise(expand, each.transfers[0], shares[: levels[depth].owned], each.transfers[-1])
        )
    matrix.diagonal.data[:] = fitted[-1].remainders.data
    return matrix
