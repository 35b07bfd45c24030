"""The positive definite factorization of a weakly partitioned H² matrix plus a sparse term."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from petsc_h2.backend.threads import one_blas_thread
from petsc_h2.invert.eliminate import Elimination, eliminate
from petsc_h2.invert.fronts import SparseSchedule, leaf_fronts, parent_fronts
from petsc_h2.invert.pivots import NotPositiveDefinite, Roots, exact_roots, lifted_roots
from petsc_h2.invert.sweeps import Sweeps
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.team import Team

# A higher floor hides true small eigenvalues. At a tenth of the noise, small pivots make the levels
# above more indefinite than the noise did, and CG takes several times as many iterations.
_FLOOR_OVER_NOISE = 0.5
_LEAST_FLOOR = 1e-10  # of the norm
_OUTLIER = 100  # a diagonal entry that is this many times the usual size of the matrix


@dataclass(frozen=True)
class Factorization:
    sweeps: Sweeps
    logdet: float
    lifted: int
    largest_lift: float
    nbytes: int


def factorize(matrix: Composite, norm: float, noise: float) -> Factorization:
    """Factor a symmetric, weakly partitioned matrix: exactly if it is positive definite, else with lifted pivots.

    `norm` is the 2-norm of its hierarchy, and `noise` that of the compression error. Collective.
    """
    tree = matrix.tree
    sparse = matrix.sparse.symmetric_part() if matrix.sparse else SparseTerm.identity(tree, 0.0)
    matrix = Composite(matrix.hierarchy, sparse)

    # Rows with a penalty on the diagonal are scaled down, or the rotations would spread its rounding error.
    diagonal = np.abs(sparse.diagonal())
    usual = norm + _median_magnitude(tree.team, diagonal)
    weights = np.sqrt(np.maximum(diagonal / (_OUTLIER * usual), 1)) if usual else np.ones_like(diagonal)
    if tree.team.max(weights.max(initial=1.0)) > 1:
        matrix = matrix.diagonally_scaled(shrink := 1 / weights, shrink)
    assert matrix.sparse is not None

    schedule = SparseSchedule(tree, matrix.sparse)
    with one_blas_thread():
        with suppress(NotPositiveDefinite):
            return _factor_levels(matrix.hierarchy, schedule, exact_roots, weights)
        scale = norm + matrix.sparse.largest_row_sum() or 1.0
        floor = max(_FLOOR_OVER_NOISE * noise, _LEAST_FLOOR * scale)
        while True:
            factors = _factor_levels(matrix.hierarchy, schedule, partial(lifted_roots, floor=floor), weights)
            # A small pivot of a truly indefinite matrix can blow up the levels above it.
            if factors.largest_lift <= 4 * scale or floor >= scale:
                return factors
            floor = 2 * np.sqrt(floor) * np.sqrt(scale)


def _median_magnitude(team: Team, values: np.ndarray) -> float:
    """The median of non-negative values over all ranks, to a factor of two."""
    counts = team.sum(np.bincount(np.where(values > 0, np.frexp(values)[1] + 1100, 0), minlength=2200))
    return float(np.ldexp(1.0, int(np.searchsorted(np.cumsum(counts), counts.sum() / 2)) - 1100))


def _factor_levels(
    matrix: Hierarchy, schedule: SparseSchedule, take_roots: Callable[[np.ndarray], Roots], weights: np.ndarray
) -> Factorization:
    partition, team = matrix.partition, matrix.partition.tree.team
    steps: list[Elimination] = []
    fronts = leaf_fronts(matrix, schedule.reach)
    for depth in reversed(range(partition.tree.depth + 1)):
        with team.agree():
            if steps:
                fronts = parent_fronts(matrix, depth, fronts)
            schedule.add_to(fronts, depth)
        step, fronts = eliminate(partition.levels[depth], depth, fronts, take_roots)
        steps.append(step)
    stored = [blocks for step in steps for blocks in (step.skeleton, step.whiten, step.colour, step.coupling)]
    return Factorization(
        sweeps=Sweeps(partition, steps, weights),
        logdet=team.sum(sum(step.logdet for step in steps) + 2 * np.log(weights).sum()),
        lifted=team.sum(sum(step.lifted for step in steps)),
        largest_lift=team.max(max(step.largest_lift for step in steps)),
        nbytes=team.sum(sum(blocks.data.nbytes for blocks in stored)),
    )
