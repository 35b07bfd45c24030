"""The acceptance test of a posterior, which measures the error in the norm of the posterior itself.

Let ``A`` be the precision, and ``W Wᵀ`` the factorization of a candidate plus the prior. The candidate
passes if Lanczos finds

    ε = ‖W⁻¹ A W⁻ᵀ − I‖₂ ≤ rtol.

Then ``(1 − ε) A⁻¹ ⪯ (W Wᵀ)⁻¹ ⪯ (1 + ε) A⁻¹``, so the variance of every linear functional is right to within ``ε`` of
its size. No error relative to ``‖A‖₂`` gives that, because the largest variances belong to the least eigenvalues.

The construction methods aim at an error in the 2-norm. So after each failure this test lowers its 2-norm tolerance by
the factor by which ``ε`` missed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from petsc_h2.bayes.known import KnownPrior
from petsc_h2.compression.acceptance import guessed_error
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.candidate import Candidate
from petsc_h2.compression.report import Report
from petsc_h2.compression.sampler import Sampler
from petsc_h2.factor.factorize import Factorization, factorize_approximation
from petsc_h2.factor.sweeps import Sweeps
from petsc_h2.factor.woodbury import Root
from petsc_h2.krylov.lanczos import LANCZOS_MARGIN, Lanczos, lanczos_norm
from petsc_h2.krylov.operators import column_size
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.tree.random import gaussian_columns

NOT_A_MINIMUM = "use a Gauss-Newton Hessian, or check that the mean is a minimum"
# The Lanczos steps of one check. It takes more than a check in the 2-norm, as its start says less of the error.
POSTERIOR_STEPS = 12

_FIRST_TOLERANCE = 1e-2  # of the norm; it is loose, so that a posterior that the prior dominates costs little
# A candidate is measured once its likely error is within this many tolerances, which is early. A check that fails
# clearly takes only a product or two, and shows what the tolerance should be.
_WORTH_MEASURING = 10.0
# The limits on the factors by which one failure changes the tolerance:
_STEEPEST = 0.05  # for the miss, since a nearly singular fit has an error that says nothing of the next one
_LEAST_ERROR_SHARE = 1 / 3  # for the fit's own error, since an exact fit owes its miss to the truncation
_GENTLEST = 0.8  # for both together, so that every failure leads to a tighter fit
_EARLIER = 0.8  # a fit with fewer than this share of the columns is far enough back to show a trend
_EXACT = 1e-13  # products that are symmetric to this share of their size have only rounding error
_FREE_STEPS = 40  # of Lanczos on the matrix in search of negative curvature; they cost no product
_NUDGE = 1e-100  # times a random vector, which is the start of Lanczos only if the residual is exactly zero
_STREAM = 1 << 42  # keeps the random starts apart from a sketch of the same seed


@dataclass(frozen=True)
class Factored:
    """A fit of the misfit, its sum with the prior, and the factor of that."""

    fit: Composite
    precision: Approximation
    factors: Factorization


class PosteriorAcceptance:
    """An `Acceptance` for the precision ``operator + known``, for a started sampler. All methods are collective."""

    def __init__(self, sampler: Sampler, known: KnownPrior, say: Callable[[str], None]) -> None:
        self.norm = sampler.norm_guess
        self.best = sampler.first_candidate()
        self._sampler = sampler
        self._known = known
        self._say = say
        self._errors: dict[int, float] = {}  # of the candidates, by their columns
        self._share = _FIRST_TOLERANCE  # the 2-norm tolerance, over the norm
        self.passed: tuple[Factored, float] | None = None  # the candidate that has, and its error

    @property
    def tolerance(self) -> float:
        """The absolute error in the 2-norm at which a candidate is now expected to pass."""
        return self._share * self.norm

    def likely_error(self, candidate: Candidate) -> float:
        """A guess at the candidate's absolute error in the 2-norm, which costs no product."""
        return guessed_error(self._sampler.communicator, candidate)

    def check(self, candidate: Candidate) -> bool:
        """Measure the candidate if that is worth it, and return whether it passed. If not, tighten the tolerance."""
        sampler = self._sampler
        rtol = sampler.settings.rtol
        self._errors[candidate.columns] = candidate.frobenius_error
        if candidate.frobenius_error <= self.best.frobenius_error:
            self.best = candidate
        guess = self.likely_error(candidate)
        if guess > _WORTH_MEASURING * self.tolerance or sampler.spare_products < POSTERIOR_STEPS:
            self._say(f"{sampler.sketch.products} products: {candidate.method} is not yet worth a check")
            return False
        before = sampler.sketch.products
        factored = self.factored(candidate)
        error = self._measure(candidate, factored.factors.sweeps, POSTERIOR_STEPS + before - sampler.sketch.products)
        found = f"{'' if error <= rtol else 'over '}{error:.1e}"
        self._say(f"{sampler.sketch.products} products: {candidate.method} has posterior error {found}")
        if error <= rtol:
            self.best, self.passed = candidate, (factored, error)
            return True
        miss = max(rtol / error, _STEEPEST)
        self._share *= min(max(guess / self.tolerance, _LEAST_ERROR_SHARE) * miss, _GENTLEST)
        return False

    def forecast(self, columns: int) -> float:
        """The factor by which that many more columns would lower the error, if it goes on falling geometrically."""
        last = max(self._errors, default=0)
        earlier = max((each for each in self._errors if 0 < each < _EARLIER * last), default=0)
        if not earlier or not 0 < self._errors[last] < self._errors[earlier]:
            return 1.0
        return float((self._errors[last] / self._errors[earlier]) ** (columns / (last - earlier)))

    def reset_tolerance(self, most: float = np.inf) -> None:
        """Go back to the first tolerance, or to the absolute `most`: what has failed says nothing of fits to come."""
        self._share = min(_FIRST_TOLERANCE, most / self.norm) if self.norm else _FIRST_TOLERANCE

    def shortfall(self) -> str:
        """The cause and the remedy of a miss."""
        sampler = self._sampler
        sampler.update_noise()
        at_rounding = sampler.noise_explains(self.best) and sampler.noise <= _EXACT * sampler.unsubtracted_size
        if not at_rounding and (cause := sampler.shortfall(self.best)):
            return cause
        return (
            "the precision is singular, or too ill-conditioned for that in double precision; give a proper prior to "
            "what the data do not see, and have the regularization in the units of each field, or raise rtol"
        )

    def factored(self, candidate: Candidate) -> Factored:
        """Factor the candidate plus the prior. If pivots must be lifted, a product shows whether the fit is to blame.

        Raises:
            numpy.linalg.LinAlgError: the precision itself is not positive definite.
        """
        sampler = self._sampler
        sketch, tree = sampler.sketch, sampler.tree
        sampled = candidate.assemble(sampler.threshold_for(self.tolerance))
        norm = sampled.two_norm()
        relative = min(self.likely_error(candidate) / norm, 1.0) if norm else 0.0
        report = Report(sketch.products, relative, True, norm, sampled.largest_ranks(), candidate.method)
        precision = Approximation(self._known.added_to(sampled), report)
        factors = factorize_approximation(precision, "a posterior", wanted=SparseTerm.identity(tree, 1.0))
        if factors.lifted and sampler.spare_products + POSTERIOR_STEPS > 1:
            direction = self._negative_direction(precision.matrix, factors.sweeps)
            if direction is not None and self._probe_curvature(direction):
                raise np.linalg.LinAlgError(
                    f"a product shows that the Hessian is not positive definite, so no Gaussian has it; {NOT_A_MINIMUM}"
                )
        return Factored(sampled, precision, factors)

    def _measure(self, candidate: Candidate, sweeps: Sweeps | Root, steps: int) -> float:
        """Spend up to `steps` products on the error of the candidate's factor. They stop once it has failed."""
        sampler = self._sampler
        sketch, tree = sampler.sketch, sampler.tree

        def misfit(z: np.ndarray) -> np.ndarray:
            x = sweeps.inv_sqrt(z)
            return sweeps.whiten(sketch.apply(x) + self._known.product(x)) - z

        # The whitened residual of the held-out columns leans to where the error is, for no product.
        start = sweeps.whiten(candidate.residual) + _NUDGE * gaussian_columns(tree, 1, sampler.settings.seed, _STREAM)
        enough = sampler.settings.rtol / LANCZOS_MARGIN
        return LANCZOS_MARGIN * lanczos_norm(sampler.communicator, misfit, None, start, steps, enough)

    def _negative_direction(self, matrix: Composite, sweeps: Sweeps | Root) -> np.ndarray | None:
        """The unit vector ``(local rows, 1)`` along which `matrix` curves down most, or None if none is found.

        It is the least Ritz vector of ``W⁻¹ matrix W⁻ᵀ``, mapped back, and costs no product.
        """
        tree, communicator = self._sampler.tree, self._sampler.communicator
        run = Lanczos(communicator, gaussian_columns(tree, 1, self._sampler.settings.seed, _STREAM), _FREE_STEPS)
        while run.steps < _FREE_STEPS and not run.exhausted:
            run.advance(sweeps.whiten(matrix(sweeps.inv_sqrt(run.last))))
        values, vectors = np.linalg.eigh(run.hessenberg[:-1])
        if values[0] >= 0:
            return None
        x = sweeps.inv_sqrt(run.basis[:, :-1] @ tree.backend.asarray(vectors[:, :1]))
        return x / column_size(communicator, x)

    def _probe_curvature(self, x: np.ndarray) -> bool:
        """Spend a product on ``xᵀ A x``, and return whether it is negative by more than noise and rounding explain."""
        sampler = self._sampler
        diagonal = sampler.tree.backend.asarray(np.abs(self._known.sparse.diagonal()))
        rounding = _EXACT * sampler.communicator.sum((np.square(x[:, 0]) * diagonal).sum())
        curvature = sampler.communicator.sum((x * (sampler.sketch.apply(x) + self._known.product(x))).sum())
        return curvature < -(sampler.noise + rounding)
