"""The positive definite factorization of an H² matrix plus a sparse term."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from petsc_h2.backend.threads import one_blas_thread
from petsc_h2.build.settings import Checked, choice
from petsc_h2.invert.pivots import NotPositiveDefinite, Pivots, RootTaker, exact_roots, lifted_roots
from petsc_h2.invert.plan import Rules, plan_for
from petsc_h2.invert.selected import inverse_on_pattern
from petsc_h2.invert.sweeps import Stage, Sweeps
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.team import Team

# A higher floor hides true small eigenvalues. At a tenth of the noise, small pivots make the levels
# above more indefinite than the noise did, and CG takes several times as many iterations.
_FLOOR_OVER_NOISE = 0.5
_LEAST_FLOOR = 1e-10  # of the norm
_DROPPED_SHARE = 0.2  # of the tolerance, on a strong partition
_SINGLE_RANGE = 1e22  # leaves room for the condition number
_OUTLIER = 100  # a diagonal entry that is this many times the usual size of the matrix


@dataclass(frozen=True)
class FactorSettings(Checked):
    precision: str = choice("double", "Store the factor in float64 or in float32", "single")


@dataclass(frozen=True)
class Factorization:
    sweeps: Sweeps
    logdet: float
    lifted: int
    largest_lift: float
    nbytes: int
    # For a `wanted` term: the inverse of the factored matrix at each of its local entries. It is collective.
    selected_inverse: Callable[[], np.ndarray]


def factorize(
    matrix: Composite,
    norm: float,
    noise: float,
    tolerance: float = 0.0,
    single: bool = False,
    wanted: SparseTerm | None = None,
) -> Factorization:
    """Factor a symmetric matrix: as it is if that is positive definite, and else with lifted pivots. Collective.

    `norm` is the 2-norm of its hierarchy, and `noise` that of the compression error. On a weak partition the factor
    is exact, and on a strong one within about `tolerance`. With `single`, the solve reads float32 entries.
    `wanted` has the pattern on which the inverse may be asked for.
    """
    tree = matrix.tree
    sparse = matrix.sparse.symmetric_part() if matrix.sparse else SparseTerm.identity(tree, 0.0)

    # Rows with a penalty on the diagonal are scaled down, or the rotations would spread its rounding error.
    diagonal, weights = np.abs(sparse.diagonal()), None
    usual = norm + _median_magnitude(tree.team, diagonal)
    if single and usual and not 1 / _SINGLE_RANGE < usual < _SINGLE_RANGE:
        raise ValueError(f"the matrix is of size {usual:.0e}, beyond float32; scale it, or use double precision")
    if usual and tree.team.any((diagonal > _OUTLIER * usual).any()):
        weights = np.sqrt(np.maximum(diagonal / (_OUTLIER * usual), 1))
        matrix = matrix.diagonally_scaled(shrink := tree.backend.asarray(1 / weights), shrink)
        sparse = sparse.diagonally_scaled(shrink, shrink)

    rows, cols, values = sparse.kept_entries
    if wanted is not None:  # its entries join the fronts, as zeros
        asked = wanted.entries()
        keys, slots = np.unique(np.append(rows, asked[0]) * tree.n + np.append(cols, asked[1]), return_inverse=True)
        (rows, cols), slots, values = (
            divmod(keys, tree.n),
            slots[len(values) :],
            np.bincount(slots[: len(values)], values, len(keys)),
        )
    plan = plan_for(matrix.hierarchy, rows, cols, Rules(_DROPPED_SHARE * tolerance, keep_near=wanted is None))
    routed = plan.schedule.routed(values)
    steps = partial(plan.steps, matrix.hierarchy, routed)

    def selected_inverse(take_roots: RootTaker) -> np.ndarray:
        assert wanted is not None
        entries = plan.schedule.returned(inverse_on_pattern(matrix.partition, steps(take_roots, False), len(routed)))
        return entries[slots] if weights is None else entries[slots] / wanted.outer_on_pattern(weights, weights)

    def attempt(take_roots: RootTaker) -> Factorization:
        stages, pivots, team = [], Pivots(), tree.team
        with one_blas_thread():
            for step in steps(take_roots, False):
                stages.append(Stage(step, single))
                pivots += step.elimination.pivots
        return Factorization(
            sweeps=Sweeps(tree, stages, weights, partial(steps, take_roots, True)),
            logdet=team.sum(pivots.logdet + (0.0 if weights is None else 2 * np.log(weights).sum())),
            lifted=team.sum(pivots.lifted),
            largest_lift=team.max(pivots.largest_lift),
            nbytes=team.sum(sum(stage.nbytes for stage in stages)),
            selected_inverse=partial(selected_inverse, take_roots),
        )

    with suppress(NotPositiveDefinite):
        return attempt(exact_roots)
    scale = norm + sparse.largest_row_sum() or 1.0
    floor = max(_FLOOR_OVER_NOISE * (noise + (0.0 if matrix.partition.weak else tolerance)), _LEAST_FLOOR * scale)
    while True:
        factors = attempt(partial(lifted_roots, floor=floor))
        # A small pivot of a truly indefinite matrix can blow up the levels above it.
        if factors.largest_lift <= 4 * scale or floor >= scale:
            return factors
        floor = 2 * np.sqrt(floor) * np.sqrt(scale)


def _median_magnitude(team: Team, values: np.ndarray) -> float:
    """The median of non-negative values over all ranks, to a factor of two."""
    counts = team.sum(np.bincount(values.view(np.int64) >> 52, minlength=2048))  # of each binary exponent
    median = int(np.searchsorted(np.cumsum(counts), counts.sum() / 2))
    return float(np.ldexp(1.0, median - 1022)) if median else 0.0
