"""Sampling a Hessian until its factor is accurate relative to the posterior."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from petsc_h2.api.matrix import H2Matrix
from petsc_h2.api.vectors import one_vector
from petsc_h2.bayes.laplace import Laplace
from petsc_h2.build.growth import Growth
from petsc_h2.build.judge import Candidate, Judge
from petsc_h2.build.report import Report
from petsc_h2.build.settings import Settings
from petsc_h2.build.task import Task
from petsc_h2.matrix.norms import LANCZOS_MARGIN, lanczos_norm
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.random import gaussian_columns

_STEPS = 12  # of Lanczos, from a random start
_FIRST_TOLERANCE = 1e-2  # of the norm
_STEEPEST = 0.05  # fall of the tolerance; a nearly singular fit has an error that says nothing of the next one
_WORTH_MEASURING = 10.0  # times the tolerance; a check that fails clearly takes only a product or two


@dataclass(frozen=True)
class _Measured:
    candidate: Candidate
    matrix: H2Matrix
    error: float
    finished: bool  # or else it is only a lower bound


class _PosteriorJudge(Judge):
    """It confirms a candidate by ``‖W⁻¹ A W⁻ᵀ − I‖₂``, and learns from each failure what 2-norm error that takes."""

    checking = _STEPS

    def __init__(self, task: Task, exact: SparseTerm, settings: Settings, say: Callable[[str], None]) -> None:
        self._exact, self._share = exact, _FIRST_TOLERANCE
        super().__init__(task, settings, say)
        self._measured: _Measured | None = None

    @property
    def tolerance(self) -> float:
        return self._share * self.norm

    def confirmed(self, candidate: Candidate) -> bool:
        if candidate.frobenius_error <= self.best.frobenius_error:
            self.best = candidate
        guess, rtol = self.likely_error(candidate), self.settings.rtol
        if guess > _WORTH_MEASURING * self.tolerance or self.spare_products < _STEPS:
            self.say(f"{self.sketch.products} products: {candidate.method} is not yet worth a check")
            return False
        measured = self._measured = self._measure_on_posterior(candidate, _STEPS, rtol)
        bound = "" if measured.finished else "over "
        self.say(f"{self.sketch.products} products: {candidate.method} has posterior error {bound}{measured.error:.1e}")
        if measured.finished and measured.error <= rtol:
            self.best = candidate
            return True
        # A fit may be exact, and owe its error to the truncation at the old tolerance.
        self._share *= min(max(guess / self.tolerance, 1 / 3) * max(rtol / measured.error, _STEEPEST), 0.8)
        return False

    def forget_previous(self) -> None:
        """The difference from a crude matrix has higher ranks than the operator."""
        if self.task.previous is not None:
            self.task, self._share = replace(self.task, previous=None), _FIRST_TOLERANCE

    def outcome(self) -> tuple[H2Matrix, float, str | None]:
        """The best matrix, its error, and why that is above the tolerance if it is."""
        measured = self._measured
        if measured is None or measured.candidate is not self.best or not measured.finished:
            measured = self._measure_on_posterior(self.best, min(_STEPS, _STEPS + self.spare_products), np.inf)
        return measured.matrix, measured.error, None if measured.error <= self.settings.rtol else self._shortfall()

    def _measure_on_posterior(self, candidate: Candidate, steps: int, enough: float) -> _Measured:
        sampled = candidate.assemble()
        norm = sampled.two_norm()
        error = min(self.likely_error(candidate) / norm, 1.0) if norm else 0.0
        report = Report(self.sketch.products, error, True, norm, sampled.hierarchy.largest_ranks(), candidate.method)
        matrix = H2Matrix(sampled.plus_sparse(self._exact), report)
        sweeps = matrix._factorization("a posterior", wanted=SparseTerm.identity(self.tree, 1.0)).sweeps

        def misfit(z: np.ndarray) -> np.ndarray:
            x = sweeps.inv_sqrt(z)
            return sweeps.whiten(self.sketch.apply(x) + self._exact @ x) - z

        # The whitened residual of the held-out columns leans to where the error is, for no product.
        start = sweeps.whiten(candidate.residual) + 1e-100 * gaussian_columns(self.tree, 1, self.settings.seed, 1 << 42)
        bound = lanczos_norm(self.team, misfit, None, start, steps, enough / LANCZOS_MARGIN) if steps > 0 else np.inf
        return _Measured(candidate, matrix, LANCZOS_MARGIN * bound, LANCZOS_MARGIN * bound <= enough)


def refined(mean: ArrayLike, task: Task, exact: SparseTerm, settings: Settings, say: Callable[[str], None]) -> Laplace:
    """The Gaussian with the precision ``task.operator + exact``, to `settings.rtol`. Collective.

    The task's `previous` is the answer if it is accurate enough, and is otherwise ignored.
    """
    one_vector(exact.tree, mean, "mean")  # before any product is spent
    if not exact.symmetric:
        raise ValueError("the regularization is not symmetric; pass (R + R.T) / 2")
    reused = task.sketch.columns if task.sketch else 0
    with closing(_PosteriorJudge(task, exact, settings, say)) as judge:
        if judge.above_noise and not (task.previous and judge.confirmed(judge.best)):
            judge.forget_previous()
            Growth(judge).run()
        matrix, error, shortfall = judge.outcome()
        products = judge.sketch.products
    result = Laplace(mean, H2Matrix(matrix._matrix, replace(matrix.report, products=products, converged=not shortfall)))
    result.report = replace(result.report, error=error, reused=reused)
    if shortfall:
        message = f"the posterior stopped at error {error:.1e}, above rtol {settings.rtol:g}: {shortfall}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result
