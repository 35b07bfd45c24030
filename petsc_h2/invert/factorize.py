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
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.sparse import SparseTerm

# A higher floor hides true small eigenvalues. At a tenth of the noise, small pivots make the levels
# above more indefinite than the noise did, and CG takes several times as many iterations.
_FLOOR_OVER_NOISE = 0.5
_LEAST_FLOOR = 1e-10  # of the norm


@dataclass(frozen=True)
class Factorization:
    sweeps: Sweeps
    logdet: float
    lifted: int
    largest_lift: float
    nbytes: int


def factorize(matrix: Hierarchy, sparse: SparseTerm, norm: float, noise: float) -> Factorization:
    """Factor ``matrix + sparse``: exactly if it is positive definite, else with lifted pivots. Collective.

    `sparse` is symmetric. `norm` is the 2-norm of `matrix`, and `noise` that of its compression error.
    """
    if matrix.partition.eta is not None:
        raise ValueError("only a weakly partitioned matrix can be factored")
    schedule = SparseSchedule(matrix.partition.tree, sparse)
    with one_blas_thread():
        with suppress(NotPositiveDefinite):
            return _factor_levels(matrix, schedule, exact_roots)
        scale = norm + sparse.largest_row_sum() or 1.0
        floor = max(_FLOOR_OVER_NOISE * noise, _LEAST_FLOOR * scale)
        while True:
            factors = _factor_levels(matrix, schedule, partial(lifted_roots, floor=floor))
            # A small pivot of a truly indefinite matrix can blow up the levels above it.
            if factors.largest_lift <= 4 * scale or floor >= scale:
                return factors
            floor = 2 * np.sqrt(floor) * np.sqrt(scale)


def _factor_levels(
    matrix: Hierarchy, schedule: SparseSchedule, take_roots: Callable[[np.ndarray], Roots]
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
        sweeps=Sweeps(partition, steps),
        logdet=team.sum(sum(step.logdet for step in steps)),
        lifted=team.sum(sum(step.lifted for step in steps)),
        largest_lift=team.max(max(step.largest_lift for step in steps)),
        nbytes=team.sum(sum(blocks.data.nbytes for blocks in stored)),
    )
