"""The interpolative decomposition of a wide block: some of its rows, and the weights that give all rows from those.

It picks the rows that a pivoted QR factorization would, but by pivoted Cholesky on the Gram matrix, so that nearly all
the work is one matrix product. A Gram matrix resolves only half the digits. If more are wanted, the picked rows are
taken out of the others, and the factorization goes on with the Gram matrix of what is left. That follows the iterated
Cholesky QR with pivoting of Fukaya, Nakatsukasa and Yamamoto (IPDPS 2024).
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.cpu.block_products import weighted_gram
from petsc_h2.backend.dense import product
from petsc_h2.backend.jit import compiled

UNDERFLOW = 1e-150  # the tails of a kernel fall below this, and their squares lose their digits
_RESOLUTION = 1e-6  # of a pass's first pivot; the square of a smaller one is too close to the Gram matrix's rounding


def interpolate(
    block: np.ndarray, runs: list[int], shares: list[float], accuracy: float, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows `picked`, and ``Eᵀ`` with ``block ≈ E block[picked]``.

    No row is further from that than `floor`, or than `accuracy` times the longest row, whichever is more. In those
    lengths, the columns come in `runs`, and each counts as often as its run's share says.
    """
    picked = np.empty(min(block.shape), np.int64)
    weights = np.zeros((len(picked), len(block)))
    gram = weighted_gram(block, runs, shares)
    threshold = max(accuracy * max(gram.diagonal().tolist(), default=0.0) ** 0.5, floor, UNDERFLOW)
    rank, finished = _pick(gram, threshold**2, picked, weights, 0)
    while not finished:
        rest = product(weights[:rank].T, block[picked[:rank]], block.copy(), -1.0)
        rank, finished = _pick(weighted_gram(rest, runs, shares), threshold**2, picked, weights, rank)
    return picked[:rank], weights[:rank]


def misfit(block: np.ndarray, picked: np.ndarray, weights: np.ndarray) -> float:
    """The Frobenius norm of what a decomposition misses of other columns."""
    return float(np.linalg.norm(block - weights.T @ block[picked]))


@compiled
def _pick(gram: np.ndarray, least: float, picked: np.ndarray, weights: np.ndarray, known: int) -> tuple[int, bool]:
    """One pass, on the Gram matrix of ``block − weightsᵀ block[picked]``, of which `known` rows are picked already.

    It extends `picked` and corrects `weights`. Returns the rank, and whether no squared pivot above `least` is left.
    """
    size = len(gram)
    lower = np.empty((len(picked), size))  # the columns of L in L D Lᵀ
    pivots = np.empty(len(picked))
    left = np.empty(size)
    free = np.ones(size)
    for i in range(size):
        left[i] = gram[i, i]
    resolved, rank, finished = 0.0, len(picked), True
    for step in range(len(picked)):
        row = picked[step] if step < known else 0
        if step >= known:
            for i in range(size):
                if left[i] > left[row]:
                    row = i
            if step == known:
                resolved = _RESOLUTION**2 * left[row]
            if left[row] <= max(least, resolved):
                rank, finished = step, least >= resolved
                break
        picked[step], pivots[step], free[row] = row, left[row], 0.0
        column = lower[step]
        for i in range(size):
            column[i] = gram[min(i, row), max(i, row)]
        for before in range(step):
            factor = lower[before, row] * pivots[before]
            for i in range(size):
                column[i] -= factor * lower[before, i]
        scale = 1 / pivots[step] if pivots[step] > 0 else 0.0
        for i in range(size):
            column[i] *= free[i] * scale
            left[i] = free[i] * (left[i] - column[i] * pivots[step] * column[i])
            weights[step, i] += column[i]
        for before in range(step):
            factor = weights[before, row]
            for i in range(size):
                weights[before, i] -= factor * column[i]
    for step in range(rank if finished else 0):  # a picked row stands for itself alone
        for other in range(rank):
            weights[step, picked[other]] = other == step
    return rank, finished
