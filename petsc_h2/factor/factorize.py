"""The positive definite factorization ``W Wᵀ`` of an H² matrix plus a sparse term.

It is the symmetric ULV factorization of a hierarchically semiseparable matrix (Xia, Chandrasekaran, Gu and Li, Fast
algorithms for hierarchically semiseparable matrices, Numer. Linear Algebra Appl. 17, 2010), extended so that the sparse
term stays exact, as in nested dissection. Each node has a dense *front*. From the leaves up:

1. Unknowns that the sparse term couples to the outside of the node are left alone. The others are rotated so that
   only as many as the node's basis has columns see the far field (split.py).
2. The rest are coupled to nothing outside, and are eliminated by Cholesky (eliminate.py).
3. The Schur complements of two siblings, their coupling and the sparse entries between them form the parent's front
   (outside.py and schedule.py).

On a weak partition the factor is exact. With bounded ranks it costs ``O(n)``, or ``O(n^1.5)`` with the sparse term of a
2D mesh. On a strong partition it drops what is below a tolerance (near.py).

If a Cholesky factorization fails anywhere, all starts again with the eigenvalues of the pivot blocks *lifted* to a
floor (pivots.py). So the result is always positive definite, and a positive definite matrix is never changed.
That suits a preconditioner. A factor that stands for the matrix may differ only by its error (`faithful_factor`).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from petsc_h2.backend.devices import to_host
from petsc_h2.backend.threads import one_blas_thread
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.settings import Checked, choice
from petsc_h2.factor.pivots import NotPositiveDefinite, Pivots, RootTaker, exact_roots, lifted_roots
from petsc_h2.factor.plan import Rules, plan_for
from petsc_h2.factor.selected import inverse_on_pattern
from petsc_h2.factor.sweeps import Stage, Sweeps
from petsc_h2.factor.woodbury import Root, diagonalized
from petsc_h2.krylov.operators import column_size
from petsc_h2.matrix.arithmetic import concatenate, scale_diagonally
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.convert import hierarchy_of
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.global_term import GlobalTerm
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.tree.random import gaussian_columns

# A higher floor hides true small eigenvalues. At a tenth of the noise, small pivots make the levels
# above more indefinite than the noise did, and CG takes several times as many iterations.
_FLOOR_OVER_NOISE = 0.5
_LEAST_FLOOR = 1e-10  # of the norm; it bounds the condition number of a singular matrix that has no noise
_SHIFT_OVER_NOISE = 2  # an error is only estimated, so it explains a negative eigenvalue of this many times its size
# A negative eigenvalue needs a lift of at most twice the norm. One of more than this many norms shows that a small
# pivot has blown up the levels above it.
_MOST_LIFT = 4
_DROPPED_SHARE = 0.18  # of the tolerance is a node's threshold on a strong partition, as what the levels drop adds up
_SINGLE_RANGE = 1e22  # the most extreme size of a matrix in float32, which leaves room for its condition number
_OUTLIER = 100  # a diagonal entry that is this many times the usual size of the matrix is taken for a penalty
_ROUNDING = 1e-14  # of the dense rows' size; the threshold is at least this, or their rounding error would add rank
# A factor that follows the matrix's error must still be a good preconditioner, and need not chase rounding error.
_LOOSEST_RTOL, _TIGHTEST_RTOL = 1e-2, 1e-10
_RESIDUAL, _SINGLE_RESIDUAL = 1e-13, 1e-6  # the largest backward error of a factor beside a global term
_PROBES, _PROBE_SEED = 4, 5  # Gaussian columns that measure it
_LEAST_MARGIN = 1e-6  # of 1 + λ, for a value λ of a global term; a smaller one may owe its sign to rounding
_SPREAD = 1e6  # of the diagonal, up to which the digits that it costs are not worth a new plan


@dataclass(frozen=True)
class FactorSettings(Checked):
    """The settings of a factorization that are also PETSc options."""

    precision: str = choice("double", "Store the factor in float64 or in float32", "single")


@dataclass(frozen=True)
class Factorization:
    """A finished factorization ``W Wᵀ``.

    Attributes:
        sweeps: its solves, and its products with ``W``.
        logdet: the natural logarithm of ``det(W Wᵀ)``.
        lifted: how many pivots were raised to make it positive definite.
        largest_lift: the most that was added to one of them.
        nbytes: the bytes that a solve reads, over all ranks.
        selected_inverse: if a `wanted` term was given, computes the inverse at each of that term's local entries. It is
            collective.
    """

    sweeps: Sweeps | Root
    logdet: float
    lifted: int
    largest_lift: float
    nbytes: int
    selected_inverse: Callable[[], np.ndarray]


def factorize_approximation(
    approximation: Approximation,
    purpose: str,
    rtol: float | None = None,
    single: bool = False,
    wanted: SparseTerm | None = None,
    lift: bool = True,
) -> Factorization:
    """`factorize` with the norm and the error that the matrix reports. With no `rtol`, that error is the tolerance.

    `purpose` names the caller in the error for a matrix that is not symmetric. Collective.
    """
    approximation.require_symmetric(purpose)
    report = approximation.report
    if rtol is None:
        rtol = max(min(report.error, _LOOSEST_RTOL), _TIGHTEST_RTOL)
    noise = approximation.absolute_error if lift else None
    return factorize(approximation.matrix, report.norm, noise, rtol * report.norm, single, wanted)


def faithful_factor(
    approximation: Approximation, remedy: str, rtol: float | None = None, single: bool = False
) -> Factorization:
    """The factor of a matrix that differs from this one by no more than its error and rounding explain. Collective.

    Raises:
        numpy.linalg.LinAlgError: no such matrix is positive definite. The message ends with the `remedy`.
    """
    factors = factorize_approximation(approximation, "factor", rtol, single)
    if not factors.lifted:
        return factors
    tree, matrix, report = approximation.tree, approximation.matrix, approximation.report
    error = report.error + (0.0 if matrix.partition.weak else rtol or max(report.error, _TIGHTEST_RTOL))
    shifts = (_SHIFT_OVER_NOISE * error + _LEAST_FLOOR) * report.norm * np.square(approximation.error_scales)
    shifts = shifts + (_LEAST_FLOOR * np.abs(matrix.sparse.diagonal()) if matrix.sparse else np.zeros(tree.local_size))
    # A lift reflects a negative pivot, and so adds twice what a shift would need to.
    if factors.largest_lift <= 2 * tree.communicator.min(shifts.min(initial=np.inf)):
        return factors
    lifted = factors.lifted
    del factors
    shifted = approximation.plus_sparse(SparseTerm.of_diagonal(tree, shifts))
    try:
        factors = factorize_approximation(shifted, "factor", rtol, single, lift=False)
    except NotPositiveDefinite:
        raise np.linalg.LinAlgError(
            f"the matrix is not positive definite, and its error, {error:.1e} of its norm, does not explain that; "
            + remedy
        ) from None
    return replace(factors, lifted=lifted, largest_lift=tree.communicator.max(shifts.max(initial=0.0)))


def factorize(
    matrix: Composite,
    norm: float,
    noise: float | None,
    tolerance: float = 0.0,
    single: bool = False,
    wanted: SparseTerm | None = None,
) -> Factorization:
    """Factor a symmetric matrix: as it is if that is positive definite, and else with lifted pivots. Collective.

    Args:
        matrix: the H² matrix and its sparse term.
        norm: the 2-norm of the H² part.
        noise: the 2-norm of its compression error, which sets the floor of lifted pivots. With None, no pivot is
            lifted, and `NotPositiveDefinite` is raised instead.
        tolerance: about the absolute error that the factor may have on a strong partition.
        single: whether the solve is to store and read float32 entries.
        wanted: a sparse term with the pattern on which the inverse may be asked for.
    """
    if isinstance(matrix, GlobalTerm) and wanted is None and (factors := _beside_sparse(matrix, norm, single)):
        return factors
    tree = matrix.tree
    sparse = matrix.sparse.symmetric_part() if matrix.sparse else SparseTerm.identity(tree, 0.0)
    rules = Rules(_DROPPED_SHARE * tolerance, keep_near=wanted is None)
    prepared = partial(_Prepared, matrix.hierarchy, sparse, rules=rules, single=single, wanted=wanted)

    # Rows with a penalty on the diagonal are scaled down, or the rotations would spread its rounding error.
    diagonal = np.abs(sparse.diagonal())
    weights = None
    usual = norm + _median_magnitude(tree.communicator, diagonal)
    if single and usual and not 1 / _SINGLE_RANGE < usual < _SINGLE_RANGE:
        raise ValueError(f"the matrix is of size {usual:.0e}, beyond float32; scale it, or use double precision")
    if usual and tree.communicator.any((diagonal > _OUTLIER * usual).any()):
        weights = np.sqrt(np.maximum(diagonal / (_OUTLIER * usual), 1))

    # Nor may it swamp rows in small units. But the noise is as large in those, so no pivot is lifted at their scale.
    balancing = _balancing(tree.communicator, to_host(matrix.diagonal()), weights)
    problem = prepared(weights if balancing is None else balancing)
    try:
        return problem.factored(exact_roots)
    except NotPositiveDefinite:
        if noise is None:
            raise
    if balancing is not None:
        problem = prepared(weights)
    scale = norm + problem.sparse.largest_row_sum() or 1.0
    floor = max(_FLOOR_OVER_NOISE * (noise + (0.0 if matrix.partition.weak else tolerance)), _LEAST_FLOOR * scale)
    while True:
        factors = problem.factored(partial(lifted_roots, floor=floor))
        # A small pivot of a truly indefinite matrix can blow up the levels above it.
        if factors.largest_lift <= _MOST_LIFT * scale or floor >= scale:
            return factors
        floor = 2 * np.sqrt(floor) * np.sqrt(scale)  # above the geometric mean, so that it soon reaches the scale


def _beside_sparse(matrix: GlobalTerm, norm: float, single: bool) -> Factorization | None:
    """The factor of the sparse term, updated by the global one. None if either part is too near to being singular."""
    if matrix.sparse is None:
        return None
    base = factorize(
        Composite(Hierarchy.zeros(matrix.partition.with_eta(None)), matrix.sparse), 0.0, 0.0, single=single
    )
    if base.lifted:
        return None
    term = diagonalized(matrix.tree, base.sweeps.whiten(matrix.left), matrix.signs)
    if not term.values.min(initial=0.0) > _LEAST_MARGIN - 1:
        return None
    # Woodbury's formula loses the digits of the sparse term's condition number, however good that of the sum is.
    root, tree = Root(base.sweeps, (term,)), matrix.tree
    solved = root.solve(loads := gaussian_columns(tree, _PROBES, _PROBE_SEED))
    size = (norm + matrix.sparse.largest_row_sum()) * column_size(tree.communicator, solved)
    if not column_size(tree.communicator, matrix(solved) - loads) <= (_SINGLE_RESIDUAL if single else _RESIDUAL) * size:
        return None
    nbytes = base.nbytes + matrix.tree.communicator.sum(term.vectors.nbytes)
    logdet = base.logdet + float(np.log1p(term.values).sum())
    return replace(base, sweeps=root, logdet=logdet, nbytes=nbytes)


class _Prepared:
    """A matrix with its rows and columns divided by `weights`, and its plan. All methods are collective."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        sparse: SparseTerm,
        weights: np.ndarray | None,
        rules: Rules,
        single: bool,
        wanted: SparseTerm | None,
    ) -> None:
        tree = hierarchy.partition.tree
        if weights is not None:
            shrink = tree.backend.asarray(1 / weights)
            hierarchy = scale_diagonally(hierarchy, shrink, shrink).packed()
            sparse = sparse.diagonally_scaled(shrink, shrink).symmetric_part()
        # In the sparse term, a dense row would keep every unknown until the root. In the bases it is one vector.
        if (spokes := sparse.spokes()) is not None:
            hierarchy = concatenate(hierarchy, hierarchy_of(spokes, hierarchy.partition)).packed()
            rules = replace(rules, threshold=max(rules.threshold, _ROUNDING * spokes.largest_row_sum()))

        rows, cols, values = sparse.without_spokes().kept_entries
        slots = None
        if wanted is not None:  # its entries join the fronts, as zeros
            asked = wanted.entries()
            count = len(values)
            keys = np.append(rows, asked[0]) * tree.n + np.append(cols, asked[1])
            keys, slots = np.unique(keys, return_inverse=True)
            rows, cols = divmod(keys, tree.n)
            values = np.bincount(slots[:count], values, len(keys))
            slots = slots[count:]
        plan = plan_for(hierarchy, rows, cols, rules)
        routed = plan.schedule.routed(values)
        steps = partial(plan.steps, hierarchy, routed)

        def selected_inverse(take_roots: RootTaker) -> np.ndarray:
            assert wanted is not None
            found = inverse_on_pattern(hierarchy.partition, steps(take_roots, False), len(routed))
            entries = plan.schedule.returned(found)[slots]
            return entries if weights is None else entries / wanted.outer_on_pattern(weights, weights)

        self.sparse = sparse
        self._weights = weights
        self._single = single
        self._steps = steps
        self._selected_inverse = selected_inverse

    def factored(self, take_roots: RootTaker) -> Factorization:
        """Make the pass up the tree, with `take_roots` for the pivot blocks."""
        tree = self.sparse.tree
        weights = self._weights
        stages = []
        pivots = Pivots()
        communicator = tree.communicator
        with one_blas_thread():
            for step in self._steps(take_roots, False):
                stages.append(Stage(step, self._single))
                pivots += step.elimination.pivots
        return Factorization(
            sweeps=Sweeps(tree, stages, weights, partial(self._steps, take_roots, True)),
            logdet=communicator.sum(pivots.logdet + (0.0 if weights is None else 2 * np.log(weights).sum())),
            lifted=communicator.sum(pivots.lifted),
            largest_lift=communicator.max(pivots.largest_lift),
            nbytes=communicator.sum(sum(stage.nbytes for stage in stages)),
            selected_inverse=partial(self._selected_inverse, take_roots),
        )


def _balancing(communicator: Communicator, diagonal: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
    """Weights ``(local rows,)`` that make the diagonal constant, or None if it needs none or is not positive.

    It needs them if it still spans many orders of magnitude once it has been divided by the squares of `weights`.
    """
    left = diagonal if weights is None else diagonal / weights**2
    least, largest = communicator.min(left.min(initial=np.inf)), communicator.max(left.max(initial=-np.inf))
    return np.sqrt(diagonal) / np.sqrt(largest) if 0 < least < largest / _SPREAD else None


def _median_magnitude(communicator: Communicator, values: np.ndarray) -> float:
    """The median of non-negative values over all ranks, to a factor of two."""
    counts = communicator.sum(np.bincount(values.view(np.int64) >> 52, minlength=2048))  # of each binary exponent
    median = int(np.searchsorted(np.cumsum(counts), counts.sum() / 2))
    return float(np.ldexp(1.0, median - 1022)) if median else 0.0
