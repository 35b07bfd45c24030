"""An explicit H² inverse by the Newton-Schulz and hyperpower iterations.

This is the method in the appendix of Ambartsumyan et al. (Hierarchical matrix approximations of Hessians arising in
inverse problems governed by PDEs, 2020). With the residual ``R = I − A X``, a step of order ``p`` is

    X ← X (I + R + … + R^(p − 1)),    after which the residual is Rᵖ.

Order 2 is Schulz's iteration (1933). It converges whenever the spectral radius of the first residual is below 1, and
corrects the errors of earlier steps, so early iterates may be compressed loosely. An iterate is never multiplied out:
it is compressed from its products with a sketch.

For a pseudo-inverse, *stabilized* steps follow Schulz's step by ``X ← X A X`` (Pan and Schreiber, An improved Newton
iteration for the generalized inverse of a matrix, with applications, SIAM J. Sci. Stat. Comput. 12, 1991). They map an
eigenvalue ``t`` of ``A X`` to ``(2t − t²)²``, and so drive those below ``(3 − √5) / 2 ≈ 0.382`` to 0 and the rest to 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from petsc_h2.compression.methods import columns_for_similar, resample
from petsc_h2.compression.report import Report
from petsc_h2.compression.settings import Checked, choice, flag, integer, number
from petsc_h2.krylov.lanczos import LANCZOS_MARGIN
from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.norms import two_norm
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.random import gaussian_columns

TIGHTEST = 1e-13  # the least tolerance that sampling can meet
NORM_MARGIN = 1.05  # Lanczos finds a norm from below, and the scaled matrix must have a norm of at most 1
STEPS = 20  # of Lanczos and of the power method; they cost no product of the user's, and decide when to stop
ASYMPTOTIC = 0.01  # below this error a step should square it, so one that gains little has met the limit of sampling

# The loosest tolerance of an iterate, for each power of the singular values in A X. From the transpose, the smallest
# part of X starts at one over the condition number, which is not known, and a compression that flips its sign makes
# the iteration diverge.
_LOOSEST = {1: 1e-2, 2: 1e-10}
_SAFE_PERTURBATION = 0.5  # of the next residual; the compression of one iterate may move it by this much
_STATIC_PERTURBATION = 0.1  # a tolerance that is set by rtol must still move the residual by no more than this
_FINAL_SHARE = 0.7  # of rtol goes to the compression of the last iterate, and the rest to the iteration
_PSEUDO_SHARE = 0.1  # the same for a pseudo-inverse, whose steps do not correct all errors, so that they add up
_UNROLLED_SHARE = 0.2  # of rtol goes to the terms that an unrolled step leaves out
_MOST_UNROLLED_TERMS = 64  # each costs two products for every sample, so beyond this a further step is cheaper
_LEAST_GAP = 1e-9  # stands for 1 − ‖R‖ where that is zero, to avoid a division by it

# A guess is rescaled if the largest eigenvalue of A X is outside this range. Nearer to 0 or 2 the first steps are slow.
_GUESS_RANGE = (0.3, 1.7)
_DIVERGED = 1.5  # a spectral radius of the residual that is safely above 1, whatever the error of its estimate
_STALLED = 0.7  # a step in the asymptotic range that keeps more than this share of the error ends the iteration
# Plain steps of total order q take a small eigenvalue t of A X to about 1 − exp(−q t). With q t at this value, that is
# 0.382, where stabilized steps part the spectrum.
_AT_CUTOFF = 0.481


@dataclass(frozen=True)
class SchulzSettings(Checked):
    """The settings of an inverse or a square root. `inverse` documents each of them."""

    rtol: float = number(1e-6, "Relative 2-norm error of the inverse")
    order: int = integer(2, "Order of the iteration: 2 is Newton-Schulz, and 8, 16 or 32 hyperpower", 2)
    threshold: str = choice("dynamic", "Compress early iterates loosely, or all to the final tolerance", "static")
    unroll: bool = flag("Reach the tolerance in one construction, from a good guess")
    cutoff: float | None = number(None, "For a pseudo-inverse: ignore singular values below this share of the largest")
    max_iterations: int = integer(100, "Most iterations", 1)
    monitor: bool = flag("Print a line for each iteration")


@dataclass(frozen=True)
class Iterated:
    """The last iterate, and its report."""

    matrix: Composite
    report: Report
    shortfall: str | None  # if the tolerance was missed: why, and what to do


def scaled_identity(like: Composite, scale: float) -> Composite:
    """``scale · I``, as a sparse term on the partition of `like`."""
    return Composite(Hierarchy.zeros(like.partition), SparseTerm.identity(like.tree, scale))


def invert(
    matrix: Composite,
    settings: SchulzSettings,
    guess: Composite | None,
    say: Callable[[str], None],
    definite: bool = False,
) -> Iterated:
    """Invert a matrix, from the first start that does not diverge. Collective.

    The starts are, in turn, the `guess`, ``I / ‖A‖`` for a symmetric matrix, and ``Aᵀ / ‖A‖²``. The last converges for
    any nonsingular matrix, but takes twice the steps. It is left out if the result must be positive `definite`.
    """
    norm = NORM_MARGIN * matrix.two_norm(STEPS)
    if norm == 0:
        raise ValueError("the matrix is zero, and has no inverse; add a regularization")
    iteration = _Iteration(matrix, norm, settings, say)
    # Each start comes with the power of the singular values that A X then has as eigenvalues.
    starts: list[tuple[str, Callable[[], Composite], int]] = []
    if guess is not None and settings.cutoff is None and guess.two_norm() > 0:
        starts.append(("the guess", partial(iteration.tamed, guess), 1))
    if matrix.symmetric:
        starts.append(("the identity", lambda: scaled_identity(matrix, 1 / norm), 1))
    if not (definite and matrix.symmetric):
        starts.append(("the transpose", lambda: matrix.transposed.scaled(1 / norm).scaled(1 / norm), 2))
    for name, start, power in starts:
        say(f"inverse: starting from {name}")
        result = iteration.run(start(), power)
        if not iteration.diverged:
            break
    return result


class _Iteration:
    """The iteration for one matrix, whose count of steps goes on from one start to the next. All is collective.

    Attributes:
        samples: the products that the compression of each iterate took.
        diverged: whether the last run did.
    """

    def __init__(self, matrix: Composite, norm: float, settings: SchulzSettings, say: Callable[[str], None]) -> None:
        self.a = matrix
        self.norm = norm
        self.settings = settings
        self.say = say
        self.tree = matrix.tree
        self.samples: list[int] = []
        self.diverged = False
        self._columns = 0

    def tamed(self, guess: Composite) -> Composite:
        """The guess, scaled if need be: the eigenvalues of ``A X`` must be below 2, and are best near 1."""
        largest = self._spectral_radius(lambda v: self.a(guess(v)))
        low, high = _GUESS_RANGE
        return guess.scaled(1 / largest) if largest > high or 0 < largest < low else guess

    def run(self, x: Composite, power: int) -> Iterated:
        """Iterate from `x`. The eigenvalues of ``A x`` are like that `power` of the singular values of ``A``."""
        settings = self.settings
        self.diverged = False
        self._columns = 0
        plain_steps = settings.max_iterations
        stabilized = False
        if settings.cutoff is not None:
            # Scale the start so that the plain steps take the eigenvalue at the cutoff to the parting point.
            start = (settings.cutoff / NORM_MARGIN) ** power
            plain_steps = max(1, int(np.ceil(np.log(_AT_CUTOFF / start) / np.log(settings.order))))
            x = x.scaled(_AT_CUTOFF / settings.order**plain_steps / start)
        residual, error, size = self._measure(x)
        reason = f"it reached its limit of {settings.max_iterations} iterations; raise max_iterations, or the order"
        for step in range(settings.max_iterations - len(self.samples)):
            stabilized = step >= plain_steps
            if error <= settings.rtol and (settings.cutoff is None or stabilized):
                break
            order = 2 if stabilized else self._unrolled_order(x, residual) if settings.unroll else settings.order
            tolerance = min(self._tolerance(residual, size, order), _LOOSEST[power])
            x = self._compress(x, order, stabilized, tolerance)
            before = error
            residual, error, size = self._measure(x)
            self.say(
                f"inverse: iteration {len(self.samples)}, {self.samples[-1]} samples at {tolerance:.0e}, "
                f"residual {residual:.2e}, error {error:.1e}"
            )
            if residual > _DIVERGED and self._spectral_radius(partial(apply_residual, self.a, x)) > _DIVERGED:
                self.diverged = True
                reason = "it diverged, so the matrix is singular or too ill-conditioned; pass cutoff, or regularize it"
                break
            if self.norm * size > 1 / TIGHTEST:
                reason = (
                    "the matrix is singular to working precision; pass cutoff for a pseudo-inverse, or regularize it"
                )
                break
            if (
                settings.rtol < before < ASYMPTOTIC
                and error > max(_STALLED * before, settings.rtol)
                and (stabilized or not settings.cutoff)
            ):
                reason = "the iteration stalled at the accuracy that sampling reaches; raise rtol"
                break
        if settings.cutoff is not None and not stabilized:
            error = np.inf  # small singular values have yet to show
        converged = bool(error <= settings.rtol)
        ranks = x.hierarchy.largest_ranks()
        report = Report(0, min(error, 1.0), converged, size, ranks, "schulz", residual, tuple(self.samples))
        return Iterated(x, report, None if converged else reason)

    def _measure(self, x: Composite) -> tuple[float, float, float]:
        """Estimate ``‖R‖₂``, the relative error of ``X``, and ``‖X‖₂``. To first order the error is ``X R``."""
        a = self.a
        at = self.a.transposed
        xt = x.transposed
        size = x.two_norm()
        r, rt = partial(apply_residual, a, x), partial(apply_residual, xt, at)
        residual = two_norm(self.tree, r, rt, STEPS)
        if size == 0:
            return residual, np.inf, size
        error = LANCZOS_MARGIN * two_norm(self.tree, lambda v: x(r(v)), lambda v: rt(xt(v))) / size
        if self.settings.cutoff is None:
            return residual, error / (1 - residual) if residual < 1 else np.inf, size

        # A pseudo-inverse must also make A X symmetric, which no step restores.
        def skew(v: np.ndarray) -> np.ndarray:
            return r(v) - rt(v)

        return residual, error + two_norm(self.tree, lambda v: x(skew(v)), lambda v: -skew(xt(v))) / size, size

    def _tolerance(self, residual: float, size: float, order: int) -> float:
        """The tolerance ``ε`` of the next iterate, whose compression moves the residual by up to ``ε ‖A‖ ‖X‖``.

        `residual` and `size` are ``‖R‖`` and ``‖X‖`` before the step.
        """
        settings = self.settings
        left = min(residual, 1.0)
        condition = max(self.norm * size * (1 + left * min(order - 1, 1 / max(1 - left, _LEAST_GAP))), 1.0)
        if settings.cutoff is not None:
            return max(_PSEUDO_SHARE * settings.rtol / condition, TIGHTEST)
        loose = _SAFE_PERTURBATION * left**order / condition if settings.threshold == "dynamic" else 0.0
        return max(loose, min(_FINAL_SHARE * settings.rtol, _STATIC_PERTURBATION / condition), TIGHTEST)

    def _unrolled_order(self, x: Composite, residual: float) -> int:
        """The order ``2ᵏ`` of one step that does the work of ``k``, with the least ``k`` that a probe finds enough."""
        probe = gaussian_columns(self.tree, 1, 1)
        for terms in range(1, _MOST_UNROLLED_TERMS + 1):
            probe = apply_residual(self.a, x, probe)
            if (
                terms > 1
                and terms.bit_count() == 1
                and column_size(self.tree.communicator, probe) < _UNROLLED_SHARE * self.settings.rtol
            ):
                break
        return terms

    def _compress(self, x: Composite, order: int, stabilized: bool, tolerance: float) -> Composite:
        """Sample the iterate after `x`, and compress it to that relative tolerance."""

        def iterate(a: Operator, x: Operator) -> Operator:
            step = partial(_hyperpower, a, x, order)
            return (lambda v: step(a(step(v)))) if stabilized else step

        symmetric = self.a.symmetric and x.symmetric
        transpose = None if symmetric else iterate(self.a.transposed, x.transposed)
        built = resample(iterate(self.a, x), transpose, self.a.partition, tolerance, self._columns)
        self._columns = columns_for_similar(built)
        self.samples.append(built.report.products)
        return built.matrix

    def _spectral_radius(self, apply: Operator) -> float:
        """Estimate the spectral radius of an operator by the power method."""
        vector = gaussian_columns(self.tree, 1, 2)
        radius = 1.0
        for _ in range(STEPS):
            vector = apply(vector / (radius or 1))
            radius = column_size(self.tree.communicator, vector)
        return radius


def apply_residual(a: Operator, x: Operator, v: np.ndarray) -> np.ndarray:
    """``(I − A X) v``, for `v` of shape ``(local rows, k)``."""
    return v - a(x(v))


def _hyperpower(a: Operator, x: Operator, order: int, v: np.ndarray) -> np.ndarray:
    """``X Σ Rⁱ v`` for ``i < order``, as that many steps of iterative refinement."""
    y = x(v)
    for _ in range(order - 1):
        y = y + x(v - a(y))
    return y
