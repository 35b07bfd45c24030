"""When a build stops: the interface of an acceptance test, and the test of the relative error in the 2-norm.

The held-out columns estimate a candidate's error in the Frobenius norm for no product. That is far above the 2-norm,
so they only screen. Once the tolerance looks met, a few Lanczos steps on ``A − H`` decide, as in the a posteriori
estimates of Halko, Martinsson and Tropp (Finding structure with randomness, SIAM Review 53, 2011). ``H`` passes if

    margin · lanczos(A − H) + 2 ‖skew part of A‖₂  ≤  rtol · (lanczos(H) − that error).

The bracket is a lower bound on ``‖A‖₂``. Lanczos approaches a norm from below, so the left side is an estimate with a
safety margin, and no strict bound; scripts/calibrate.py compares it with the true error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from petsc_h2.compression.candidate import Candidate
from petsc_h2.compression.drift import Fingerprint
from petsc_h2.compression.estimate import spectral_mismatch, typical_singular_value
from petsc_h2.compression.report import Report
from petsc_h2.compression.sampler import HELD_OUT, NOISE_MARGIN, Sampler
from petsc_h2.compression.task import Build
from petsc_h2.krylov.lanczos import LANCZOS_MARGIN, lanczos_norm
from petsc_h2.krylov.operators import column_size
from petsc_h2.matrix.composite import Composite
from petsc_h2.parallel.communicator import Communicator

# So few suffice because they start from the held-out residual, which already leans towards the largest error.
LANCZOS_STEPS = 8
# A candidate whose error is below this share of the norm has begun to resemble the operator.
FAIR_FIT = 0.1
_GUESS_MARGIN = 1.5  # a residual's typical singular value is below its largest, so a guess takes this many times it


class Acceptance(Protocol):
    """What a construction method needs to know of the goal of a build. All members are collective.

    `NormAcceptance` is the test of `compress`, and bayes/acceptance.py has that of a posterior.
    """

    @property
    def norm(self) -> float:
        """The present estimate of the operator's 2-norm."""

    @property
    def tolerance(self) -> float:
        """The absolute error in the 2-norm that the next fit should aim at. A `check` may change it."""

    @property
    def best(self) -> Candidate:
        """The candidate that has passed, or else the one with the least error on the held-out columns."""

    def likely_error(self, candidate: Candidate) -> float:
        """A guess at the candidate's absolute error in the 2-norm, which costs no product."""

    def check(self, candidate: Candidate) -> bool:
        """Test a candidate, with products if it may pass, and keep it if it is the best. True ends the build."""


def guessed_error(communicator: Communicator, candidate: Candidate) -> float:
    """A guess at a candidate's absolute error in the 2-norm, from its held-out residual alone. Collective."""
    return _GUESS_MARGIN * typical_singular_value(communicator, candidate.residual)


@dataclass(frozen=True)
class _Measurement:
    """What Lanczos found for an assembled candidate."""

    matrix: Composite
    error: float  # absolute, in the 2-norm
    norm: float  # of the operator, as it looked then
    finished: bool  # false if Lanczos stopped early, so that the error is only a lower bound


class NormAcceptance:
    """Accepts ``H`` once ``‖A − H‖₂ ≤ rtol ‖A‖₂``. It is an `Acceptance`, for a sampler that has been started."""

    def __init__(self, sampler: Sampler, say: Callable[[str], None]) -> None:
        self.norm = sampler.norm_guess
        self.best = sampler.first_candidate()
        self._sampler = sampler
        self._say = say
        self._of_best: _Measurement | None = None
        self._norm_ratios: dict[str, float] = {}  # for each method, its last error's 2-norm over its Frobenius norm

    @property
    def tolerance(self) -> float:
        """The absolute error in the 2-norm that passes."""
        return self._sampler.settings.rtol * self.norm

    def likely_error(self, candidate: Candidate) -> float:
        """A guess at the absolute error in the 2-norm, calibrated by the last measurement of the same method."""
        if candidate.method in self._norm_ratios:
            return self._norm_ratios[candidate.method] * candidate.frobenius_error
        return guessed_error(self._sampler.communicator, candidate)

    def check(self, candidate: Candidate) -> bool:
        """Measure the candidate if it is likely to pass, keep it if it is the best, and return whether it passed."""
        sampler = self._sampler
        error = self.likely_error(candidate)
        if error < FAIR_FIT * self.norm and self.norm == sampler.norm_guess:
            self._learn_norm(candidate)
        measured = None
        if candidate.frobenius_error <= self.best.frobenius_error:
            self.best, self._of_best = candidate, None  # now, so that the old one is freed before this is assembled
        # A failed check must leave enough products to measure the matrix that is returned in the end.
        if error <= self.tolerance and sampler.spare_products >= LANCZOS_STEPS * sampler.sketch.sides:
            measured = self._measure(candidate, self._assembled(candidate), LANCZOS_STEPS, stop_early=True)
            error = measured.error
            if candidate.frobenius_error:
                self._norm_ratios[candidate.method] = error / candidate.frobenius_error
        how = "measured" if measured else "guessed"
        self._say(f"{sampler.sketch.products} products: {candidate.method} has error {error / self.norm:.1e} ({how})")
        passed = bool(measured is not None and measured.finished and measured.error <= self.tolerance)
        if passed or candidate is self.best:
            self.best = candidate
            self._of_best = measured
        return passed

    def finish(self) -> Build:
        """Return the best candidate with its report. The reserved products measure it, if no check has done so."""
        sampler, best = self._sampler, self.best
        sketch = sampler.sketch
        if best.method == "zero":
            matrix = self._assembled(best)
            norm = self.norm if sampler.above_noise else 0.0
            error = float(norm > 0)
            slack = 0.0
        else:
            measured = self._of_best
            if measured is None or not measured.finished:
                steps = min(LANCZOS_STEPS, LANCZOS_STEPS + sampler.spare_products // sketch.sides)
                matrix = measured.matrix if measured else self._assembled(best)
                measured = self._measure(best, matrix, steps, stop_early=False)
            matrix = measured.matrix
            norm = measured.norm
            error = measured.error / norm
            slack = best.frobenius_error
        converged = bool(error <= sampler.settings.rtol)
        ranks = matrix.largest_ranks()
        report = Report(sketch.products, float(error), converged, float(norm), ranks, best.method)
        fingerprint = Fingerprint.of(sketch, max(slack, self.tolerance, NOISE_MARGIN * sampler.noise))
        shortfall = None
        if not converged:
            sampler.update_noise()
            shortfall = sampler.shortfall(best) or (
                f"the method {sampler.settings.method} gets no further on this operator; choose another, or raise rtol"
            )
        return Build(matrix, report, fingerprint, shortfall, best.columns, sampler.sketch_to_keep())

    def _assembled(self, candidate: Candidate) -> Composite:
        return candidate.assemble(self._sampler.threshold_for(self.tolerance))

    def _learn_norm(self, candidate: Candidate) -> None:
        """Raise the norm to that of a fair fit, for no product. A guess that is low by half would cost products."""
        previous = self._sampler.baseline.previous

        def whole(x: np.ndarray) -> np.ndarray:
            return candidate.product(x) + (previous(x) if previous else 0)

        size = lanczos_norm(self._sampler.communicator, whole, None, candidate.images, LANCZOS_STEPS)
        self.norm = max(self.norm, size - self.likely_error(candidate))

    def _measure(self, candidate: Candidate, matrix: Composite, steps: int, stop_early: bool) -> _Measurement:
        """Run Lanczos on the operator less the candidate's `matrix`, and update the estimate of the norm.

        With `stop_early`, no more products are spent once the error is known to be above the tolerance.
        """
        sampler = self._sampler
        sketch = sampler.sketch
        communicator = sampler.communicator
        rtol = sampler.settings.rtol
        size = lanczos_norm(communicator, matrix, matrix.transpose_if_other, candidate.images, LANCZOS_STEPS)

        def difference(x: np.ndarray, side: int = 0) -> np.ndarray:
            return sketch.apply(x, side) - (matrix.transposed if side else matrix)(x)

        # Lanczos sees neither a skew part nor the symmetric error that it may hide, so it is added twice.
        skew = spectral_mismatch(sketch.core(), sketch.core(-1))
        if skew > rtol * size:
            sampler.require_symmetric(skew, max(size, sampler.unsubtracted_size - sampler.size))
        enough = rtol * size / LANCZOS_MARGIN if stop_early else np.inf
        transpose = None if sketch.sides == 1 and matrix.symmetric else lambda x: difference(x, 1)
        start = sketch.images[0][:, -HELD_OUT:] - matrix(sketch.omega[:, -HELD_OUT:])
        if steps > 0:
            bound = lanczos_norm(communicator, difference, transpose, start, steps, enough)
        else:
            bound = column_size(communicator, start)
        error = LANCZOS_MARGIN * bound + 2 * skew + matrix.slack

        # ‖A‖₂ ≥ ‖H‖₂ − ‖A − H‖₂. The first guess, which may be too high, serves only while that says little.
        self.norm = size - error if error < size / 2 else max(size - error, sampler.norm_guess)
        return _Measurement(matrix, error, self.norm, finished=bound <= enough)
