"""Grow one sketch until the matrix fitted to it meets the tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from petsc_h2.backend.threads import one_blas_thread
from petsc_h2.build.drift import Fingerprint
from petsc_h2.build.estimate import frobenius_norm, skew_norm, two_norm, typical_singular_value
from petsc_h2.build.fit import OVERSAMPLING, fit
from petsc_h2.build.report import Report
from petsc_h2.build.settings import Settings
from petsc_h2.build.sketch import Operator, Sketch
from petsc_h2.matrix.format import Hierarchy
from petsc_h2.matrix.product import Product
from petsc_h2.tree.partition import Partition

HELD_OUT = 8  # the newest columns judge a fit, and join the next one
LANCZOS_STEPS = 8
LANCZOS_MARGIN = 1.1  # a few steps approach the norm from below
_THRESHOLD_SHARE = 0.1  # of the tolerance; what the levels drop adds up to 3 or 4 thresholds
_ASYMMETRY_LIMIT = 2e-3  # below this, asymmetry is taken for the noise of inexact solves
_ROUNDING = 10 * np.finfo(float).eps


@dataclass(frozen=True)
class Build:
    matrix: Hierarchy
    report: Report
    fingerprint: Fingerprint
    shortfall: str | None  # if the tolerance was missed: why, and what to do


@dataclass
class _Candidate:
    """A fitted matrix and what is known of its error. Norms are absolute."""

    matrix: Hierarchy
    product: Operator
    columns: int
    size: float  # its own 2-norm
    residual: np.ndarray  # on the held-out columns
    frobenius_error: float
    starved: bool  # some basis wanted more columns
    error: float | None = None  # in the 2-norm, once Lanczos has run to the end


def affordable_leafsize(settings: Settings, n: int) -> int:
    """A sketch says nothing until it is wider than a leaf, so a small budget needs small leaves."""
    if n <= settings.max_products:
        return settings.leafsize
    return max(2, min(settings.leafsize, (settings.max_products - HELD_OUT - LANCZOS_STEPS) // 2))


def build(
    operator: Operator,
    partition: Partition,
    settings: Settings,
    known: Operator | None = None,
    say: Callable[[str], None] = lambda line: None,
) -> Build:
    """Compress ``operator − known``, where products with `known` are free. Collective.

    `say` gets a line of progress after each fit.
    """
    sampled = operator if known is None else lambda x: operator(x) - known(x)
    return _Builder(Sketch(sampled, partition.tree, settings.seed), partition, settings, say).run(known)


class _Builder:
    def __init__(self, sketch: Sketch, partition: Partition, settings: Settings, say: Callable[[str], None]) -> None:
        self.sketch, self.partition, self.settings, self.say = sketch, partition, settings, say
        self.tree, self.team = partition.tree, partition.tree.team
        self.norm = self.first_guess = 0.0  # of ‖A‖₂
        self.noise = 0.0  # in the Frobenius norm
        self.tightening = 1.0  # of the threshold
        self.norm_ratio: float | None = None  # 2-norm over Frobenius norm of the error, once measured

    @property
    def tolerance(self) -> float:
        return self.settings.rtol * self.norm

    def run(self, known: Operator | None) -> Build:
        sketch = self.sketch
        sketch.grow(min(HELD_OUT, max(self._affordable_columns(), self.settings.max_products)))
        self._measure_noise(known)
        size = frobenius_norm(self.team, sketch.y)
        self.norm = self.first_guess = typical_singular_value(self.team, sketch.y)
        best = _Candidate(Hierarchy.zero(self.partition), np.zeros_like, 0, 0.0, sketch.y, size, starved=True)
        if size <= 3 * self.noise:
            self.norm = 0.0
            return self._result(best, None)

        leaf = -(-self.tree.n >> self.tree.depth)
        columns = min(leaf + max(leaf // 2, 16) + HELD_OUT, self._affordable_columns())
        previous, shortfall = None, None
        while columns - HELD_OUT >= leaf + OVERSAMPLING:
            sketch.grow(columns)
            candidate = self._fit()
            if self._confirmed(candidate):
                return self._result(candidate, None)
            best = min(best, candidate, key=lambda each: each.frobenius_error)
            stalled = previous is not None and candidate.frobenius_error > 0.85 * previous.frobenius_error
            if stalled and (candidate.frobenius_error <= 10 * self.noise or columns > 4 * self.tree.n + 64):
                shortfall = (
                    f"the products are noisy or nonsymmetric, by {self.noise / size:.1e} of their size; "
                    "solve more accurately inside the operator, or raise rtol"
                )
                break
            retried = previous is not None and previous.columns == candidate.columns
            if not candidate.starved and not (stalled and retried):
                self.tightening /= 3  # the threshold is at fault, and another fit costs no product
            else:
                columns = min(self._next_columns(candidate, previous), self._affordable_columns())
                if columns <= sketch.columns:
                    break
            previous = candidate
        budget = f"it reached its budget of {self.settings.max_products} products; raise max_products or rtol"
        return self._result(best, shortfall or budget)

    def _products_left(self) -> int:
        return LANCZOS_STEPS if self.sketch.complete else self.settings.max_products - self.sketch.products

    def _affordable_columns(self) -> int:
        """How wide the sketch may grow, with enough left to measure the error."""
        reachable = self.sketch.columns + self._products_left()
        return np.iinfo(np.int32).max if reachable >= self.tree.n else reachable - LANCZOS_STEPS

    def _measure_noise(self, known: Operator | None) -> None:
        omega, y = self.sketch.omega, self.sketch.y
        whole = frobenius_norm(self.team, y)
        if known is not None:
            whole = max(whole, frobenius_norm(self.team, y + known(omega)))
        skew = skew_norm(self.team, omega, y)
        if skew > _ASYMMETRY_LIMIT * whole:
            raise ValueError(
                f"the operator is not symmetric: its skew part is about {skew / whole:.1e} of its norm; only symmetric "
                "operators can be compressed, so check the adjoint, or tighten the solves inside the product"
            )
        self.noise = max(skew, _ROUNDING * whole)

    def _fit(self) -> _Candidate:
        omega, y = self.sketch.omega, self.sketch.y
        # Singular values of the noise in a node's rows are not worth a basis vector.
        floor = 3 * self.noise / np.sqrt(self.tree.n)
        threshold = max(_THRESHOLD_SHARE * self.tightening * self.tolerance, floor)
        with one_blas_thread():
            fitted = fit(self.partition, omega[:, :-HELD_OUT], y[:, :-HELD_OUT], threshold)
            product = Product(fitted.matrix)
            images = product(omega[:, -HELD_OUT:])
            residual = y[:, -HELD_OUT:] - images
            frobenius_error = frobenius_norm(self.team, residual)
            size = two_norm(self.team, product, images, LANCZOS_STEPS)
        columns, starved = self.sketch.columns - HELD_OUT, fitted.largest_dropped > threshold
        return _Candidate(fitted.matrix, product, columns, size, residual, frobenius_error, starved)

    def _update_norm(self, candidate: _Candidate, error: float) -> None:
        """``‖A‖₂ ≥ ‖H‖₂ − ‖A − H‖₂``. The first guess, which may be too high, serves only while that says little."""
        bound = candidate.size - error
        self.norm = bound if error < candidate.size / 2 else max(bound, self.first_guess)

    def _likely_error(self, candidate: _Candidate) -> float:
        """A guess at the 2-norm error that costs no product."""
        if self.norm_ratio is not None:
            return self.norm_ratio * candidate.frobenius_error
        return 1.5 * typical_singular_value(self.team, candidate.residual)

    def _lanczos_error(self, candidate: _Candidate, steps: int, enough: float = np.inf) -> float:
        def error(x: np.ndarray) -> np.ndarray:
            return self.sketch.apply(x) - candidate.product(x)

        return LANCZOS_MARGIN * two_norm(self.team, error, candidate.residual, steps, enough / LANCZOS_MARGIN)

    def _confirmed(self, candidate: _Candidate) -> bool:
        """Whether the candidate meets the tolerance. Products are spent only if it may."""
        # A failed check must leave enough to measure the matrix that is returned in the end.
        affordable = self.sketch.complete or self._products_left() >= 2 * LANCZOS_STEPS
        error, how = self._likely_error(candidate), "guessed"
        self._update_norm(candidate, error)
        if affordable and error <= self.tolerance:
            error, how = self._lanczos_error(candidate, LANCZOS_STEPS, self.tolerance), "measured"
            complete = error <= self.tolerance  # or else it stopped early
            self._update_norm(candidate, error)
            if complete and error <= self.tolerance:
                candidate.error = error
            else:
                self.norm_ratio = error / candidate.frobenius_error
        self.say(
            f"{self.sketch.products} products: error {error / self.norm:.1e} ({how}), "
            f"largest rank {max(candidate.matrix.largest_ranks(), default=0)}"
        )
        return candidate.error is not None

    def _next_columns(self, candidate: _Candidate, previous: _Candidate | None) -> int:
        """Extrapolate the error as a power of the columns, and approach the tolerance without a long overshoot."""
        order = 3.0
        if previous is not None and previous.columns < candidate.columns:
            gain = np.log(previous.frobenius_error / candidate.frobenius_error)
            order = max(gain / np.log(candidate.columns / previous.columns), 2.0)
        needed = (self._likely_error(candidate) / (0.8 * self.tolerance)) ** (1 / order)
        growth = np.clip(min(needed, max(needed**0.6, 1.25)), 1.08, 1.5)
        return 8 * int(np.ceil(growth * candidate.columns / 8)) + HELD_OUT

    def _result(self, candidate: _Candidate, shortfall: str | None) -> Build:
        if candidate.columns == 0:
            error = 1.0 if self.norm else 0.0  # of the zero matrix
        else:
            if candidate.error is None:
                candidate.error = self._lanczos_error(candidate, min(LANCZOS_STEPS, self._products_left()))
            self._update_norm(candidate, candidate.error)
            error = candidate.error / self.norm
        converged = bool(error <= self.settings.rtol)
        report = Report(self.sketch.products, float(error), converged, self.norm, candidate.matrix.largest_ranks())
        slack = max(candidate.frobenius_error if candidate.columns else 0.0, self.tolerance, 3 * self.noise)
        fingerprint = Fingerprint.of(self.sketch, slack)
        return Build(candidate.matrix, report, fingerprint, None if converged else shortfall)
