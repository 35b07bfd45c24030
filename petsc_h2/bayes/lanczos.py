"""A posterior as the prior plus low rank, by Lanczos's method in the prior's norm, for as long as that is cheaper.

The factor ``F`` (factor/woodbury.py) starts as that of the prior, with any first guess (secant.py). The first steps of
a round (rounds.py) check it: ``F`` passes if they find ``‖E‖₂ ≤ rtol``. If not, the round goes on, with the pivots of
``I + Tₖ``,

    d₁ = 1 + α₁,    dₖ = 1 + αₖ − βₖ₋₁² / dₖ₋₁.

The new term is ``Tₖ`` bordered by ``βₖ`` and ``βₖ² / dₖ``, which is positive definite with ``I`` if the pivots are
positive. What it leaves is the rest of the tridiagonal matrix, with ``dₖ₊₁ − 1`` in its corner, so the last few steps
show the *level* of the error for no product. The round ends once that is below the tolerance. The next round's random
start finds what this one could not see, such as the copies of a multiple eigenvalue. No product of a check is wasted.

It takes about 1.3 products for each eigenvalue above ``rtol``. Their count is forecast from those found so far, as if
they fell like a power of their index, and the attempt is abandoned if a hierarchical fit is likely to take fewer.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy

from petsc_h2.backend.base import Array
from petsc_h2.bayes.acceptance import POSTERIOR_STEPS
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.bayes.rounds import Round
from petsc_h2.compression.checkpoint import KRYLOV
from petsc_h2.compression.estimate import LARGEST_SCALE
from petsc_h2.compression.sampler import Sampler
from petsc_h2.factor.woodbury import Root, Term
from petsc_h2.krylov.flexible_cg import SOLVER_ASYMMETRY_LIMIT

_WINDOW = 3  # the steps that show the level; with fewer it is erratic, and with more it lags
_AIM = 0.85  # of the tolerance, for the level, which leaves room for the margin of the check
# Woodbury's formula subtracts from the prior's variance, and so loses as many digits as the largest eigenvalue has.
# Beyond this times the tolerance, as under a prior that is improper to rounding, too few would be left.
_LARGEST_VALUE = 1e11
_COPIES = 7  # of each Lanczos vector are held at the end: in its term, in the precision's, and in the H² form of that

# The forecast.
_FIRST_FORECAST, _FORECAST_EVERY = 12, 4  # steps; fewer show no trend
_STEPS_PER_VALUE = 1.3  # Lanczos also spends steps on the eigenvalues just below those that it has found
# Spectra often fall ever faster, so the first few eigenvalues understate the power. After k steps it is taken to be at
# least this over √k: a large error must show a steep fall at once, and a moderate one gets a few dozen steps.
_HOPE = 12.0
_DOUBT = 1.5  # a forecast must favour hierarchy by this factor, since it is noisy and the next one costs little
# The products of a hierarchical fit in 1, 2, and 3 or more dimensions, at this tolerance. Its error falls as about the
# third power of the products. The choice is not sensitive to them: where it is close, both routes cost about the same.
_HIERARCHY_PRODUCTS, _AT_RTOL, _ORDER = (130, 450, 1000), 0.05, 3
_FAIR_LEVEL = 100.0  # the error from which about ten steps make a true sample
_ROUGH_LEVEL = 3.0  # a root with no factor errs by up to about 2 on its own, in too many directions for low rank
_MOST_OVER_HIERARCHY = 2  # whatever the forecast, an attempt ends once it has cost this many hierarchical fits
_FULL = "more Lanczos vectors would not fit in memory"
_NO_ROOM = f"{_FULL}; use more machines, or free some memory"


class _Abandoned(Exception):
    """Low rank will not do, for the reason in the message."""


def low_rank_posterior(
    sampler: Sampler, known: KnownPrior, root: Root, dim: int | None, say: Callable[[str], None], paid: list[Array]
) -> Round | None:
    """Add terms to `root` until it passes or the budget runs out, and return its last check. Collective.

    It returns None if hierarchy is better. It releases a reserve beyond that of a check if it is likely to pass on it.

    Args:
        sampler: spends the products of the misfit. It must have `POSTERIOR_STEPS` of them in reserve.
        known: the rest of the precision.
        root: the factor of `known`, with any first guess.
        dim: the dimension of the points, on which the cost of a hierarchical fit depends. With None, the
            budget allows no such fit, and low rank goes on while it may become a fair model for samples to correct.
        say: gets a line of progress after each round.
        paid: gets each direction beside its image under the misfit, ``(local rows, 2)``, unless a checkpoint does.
    """
    forecast = _Forecast(sampler, dim)
    try:
        while True:
            run = _Round(sampler, known, root, paid)
            last = sampler.spare_products < POSTERIOR_STEPS
            if last and sampler.reserved > POSTERIOR_STEPS:
                if forecast.is_near:
                    sampler.reserved = POSTERIOR_STEPS
                    continue
                return run  # with no check, as samples are to follow
            run.measure(np.inf if last else sampler.settings.rtol)
            if last or run.error <= sampler.settings.rtol:
                say(f"{sampler.sketch.products} products: low rank has posterior error {run.error:.1e}")
                return run
            while run.level() > _AIM * sampler.settings.rtol and forecast.may_spend(run):
                forecast.require_promise(run)
                run.step()
            root = root.updated(run.term())
            forecast.require_progress()
            say(f"{sampler.sketch.products} products: low rank has {len(root.values)} columns")
    except _Abandoned as reason:
        say(f"{sampler.sketch.products} products: turning to {'hierarchy' if dim else 'a fitted model'}, as {reason}")
        return None


def is_within_reach(sampler: Sampler, count: float, pairs: int, reserve: int) -> bool:
    """Whether memory, and the budget less a `reserve`, let low rank find `count` eigenvalues from that many `pairs`."""
    steps, left = int(_STEPS_PER_VALUE * count), sampler.spare_products + sampler.reserved
    return max(steps - pairs, 0) + reserve < left and sampler.has_room_for(_COPIES * steps)


def rough_low_rank(
    sampler: Sampler, known: KnownPrior, root: Root, paid: list[Array], patient: bool
) -> tuple[Root, bool, str | None]:
    """Add one term to a rough `root`. Collective.

    The steps end at the error of the root itself, or at the reserve, or unless it is `patient`, at a poor forecast.

    Returns:
        The new root; whether an exact one would be likely to pass in the budget; and what else stopped it, if anything.
    """
    run, forecast, cause = _Round(sampler, known, root, paid), _Forecast(sampler, None), None
    try:
        while run.level() > _ROUGH_LEVEL and sampler.spare_products > 0:
            if not patient:
                forecast.require_promise(run)
            run.step()
    except _Abandoned as reason:
        cause = _with_remedy(reason) if run.has_room() else _NO_ROOM
    with suppress(_Abandoned):
        root = root.updated(run.term()) if run.steps else root
    if cause or run.level() == np.inf:
        return root, False, cause
    doubt = _DOUBT if run.level() > _ROUGH_LEVEL else 1.0
    left = sampler.spare_products + sampler.reserved
    return root, doubt * forecast.products_left(run, sampler.settings.rtol) < left, None


def with_rest_of_budget(sampler: Sampler, known: KnownPrior, root: Root) -> tuple[Round, str | None]:
    """Add terms to `root` until it passes, or up to the reserve, whatever the forecast. Collective.

    Returns:
        The last check, and what else stopped it, if anything did.
    """
    rtol, cause = sampler.settings.rtol, None
    while True:
        run = _Round(sampler, known, root, [])
        try:
            while sampler.spare_products > 0 and run.level() > _AIM * rtol and run.has_room():
                run.step()
            if not run.has_room():
                cause = _NO_ROOM
            root = root.updated(run.term()) if run.steps else root
        except _Abandoned as reason:
            cause = _with_remedy(reason)
        (check := Round(sampler, known, root)).measure(rtol)
        if cause or check.error <= rtol or sampler.spare_products < POSTERIOR_STEPS:
            return check, cause


def _with_remedy(reason: _Abandoned) -> str:
    return f"{reason}; strengthen the prior, or allow a product for each unknown"


class _Round(Round):
    """A round that may go on to make a term. It keeps its products, and abandons the attempt if it cannot."""

    def __init__(self, sampler: Sampler, known: KnownPrior, root: Root, paid: list[Array]) -> None:
        super().__init__(sampler, known, root)
        self._paid = paid
        self._pivots: list[float] = []
        self.least_level = np.inf  # it does not jump when rounding error brings in the copy of an eigenvalue

    def has_room(self) -> bool:
        return self._sampler.has_room_for(_COPIES * (len(self.root.values) + self.steps + 1))

    def step(self) -> None:
        if not self.has_room():
            raise _Abandoned(_FULL)
        super().step()
        alphas, betas = self._lanczos.tridiagonal
        self._pivots.append(1 + alphas[-1] - (betas[-2] ** 2 / self._pivots[-1] if self._pivots else 0.0))
        if max(alphas[-1], betas[-1]) > _LARGEST_VALUE * self._rtol:
            raise _Abandoned("the prior is too weak beside the data for Woodbury's formula")
        if self._pivots[-1] * _LARGEST_VALUE * self._rtol < 1:
            raise _Abandoned("the precision seems not to be positive definite, or the products are noisy")
        self.least_level = min(self.least_level, self.level())

    def level(self) -> float:
        """About the error that `term` would leave: a lower bound on that of the term of `_WINDOW` steps ago."""
        if self._lanczos.exhausted:
            return 0.0
        if self.steps <= _WINDOW:
            return np.inf
        alphas, betas = (each[-_WINDOW:] for each in self._lanczos.tridiagonal)
        window = np.diag([self._pivots[-_WINDOW] - 1, *alphas[1:], 0.0])
        return float(np.linalg.norm((window + np.diag(betas, 1) + np.diag(betas, -1))[:, :-1], 2))

    def seems_symmetric(self) -> bool:
        """Whether the skew part of ``Vₖᵀ E Vₖ`` is small beside the matrix, or beside the tolerance."""
        core = self._lanczos.hessenberg[:-1]
        return bool(np.abs(core - core.T).max() <= max(SOLVER_ASYMMETRY_LIMIT * np.abs(core).max(), self._rtol))

    def term(self) -> Term:
        """The term that reproduces ``E`` on the Lanczos vectors, unless that would inflate the variances."""
        alphas, betas = self._lanczos.tridiagonal
        count = self.steps + (not self._lanczos.exhausted)
        diagonal = [*alphas, betas[-1] ** 2 / self._pivots[-1]]
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal[:count], betas[: count - 1])
        if not (values > -1).all():
            raise _Abandoned("the precision is singular to rounding")
        # If the steps were cut short, the border can leave one value so near to −1 that variances would far exceed the
        # prior's. No product has shown that, so it may at most halve the precision.
        values = np.maximum(values, (min(self.ritz_values()[0], 0.0) - 1) / 2)
        return Term(self._lanczos.basis[:, :count] @ self._tree.backend.asarray(vectors), values)

    def _missed(self, vector: Array) -> Array:
        image = super()._missed(vector)
        if self._tree.communicator.any(not (np.abs(image) < LARGEST_SCALE).all()):
            raise _Abandoned("the products are too large to square")
        return image

    def _product(self, x: Array) -> Array:
        pair = np.hstack([x, super()._product(x)])
        if self._sampler.checkpoint is None:
            self._paid.append(pair)
        else:
            self._sampler.checkpoint.append(KRYLOV, pair)
        return pair[:, 1:]


class _Forecast:
    """Compares the products that low rank has yet to take with those of a hierarchical fit. It is not collective."""

    def __init__(self, sampler: Sampler, dim: int | None) -> None:
        self._sampler, self._dim = sampler, dim
        self.is_near = True  # unless the steps at the end of the budget have shown that the reserve would not suffice
        self._first = sampler.sketch.products
        usual = _HIERARCHY_PRODUCTS[min(dim or 3, len(_HIERARCHY_PRODUCTS)) - 1]
        whole = min(usual * max(_AT_RTOL / sampler.settings.rtol, 1.0) ** (1 / _ORDER), sampler.tree.n)
        self._hierarchy = max(whole - sampler.sketch.columns, whole / 2)  # a sketch that is here has yet to pass

    def may_spend(self, run: _Round) -> bool:
        """Whether the budget has a product for the next step, without the reserve."""
        sampler = self._sampler
        if sampler.spare_products <= POSTERIOR_STEPS and run.steps > _WINDOW:
            self.is_near = _DOUBT * self.products_left(run, sampler.settings.rtol) < sampler.reserved
        return sampler.spare_products > 0

    def require_promise(self, run: _Round) -> None:
        """Abandon the attempt if it is time for a forecast, and that favours hierarchy."""
        spent = self._spent
        if spent < _FIRST_FORECAST or spent % _FORECAST_EVERY or run.steps <= _WINDOW:
            return
        if not run.seems_symmetric():
            raise _Abandoned("the products are noisy or not symmetric")
        self.require_progress()
        if self._dim is None:
            if self.products_left(run, _FAIR_LEVEL) > self._sampler.spare_products and self._has_choice:
                raise _Abandoned("low rank would be too rough a model")
            return
        left = self.products_left(run, self._sampler.settings.rtol)
        if left > _DOUBT * self._hierarchy and self._has_choice:
            raise _Abandoned(f"low rank is likely to take {min(left, self._sampler.tree.n):.0f} more, or over that")

    def require_progress(self) -> None:
        """Abandon the attempt if it has cost far more than was forecast."""
        if self._spent > _MOST_OVER_HIERARCHY * self._hierarchy and self._has_choice:
            raise _Abandoned("low rank does not converge")

    @property
    def _spent(self) -> int:
        return self._sampler.sketch.products - self._first

    @property
    def _has_choice(self) -> bool:
        """Whether the budget still allows the least hierarchical fit; or with no `dim`, splines and samples."""
        sampler = self._sampler
        least = _HIERARCHY_PRODUCTS[0]
        if self._dim is None and sampler.reserved > POSTERIOR_STEPS:  # the reserve pays for the samples
            least = min(least, sampler.reserved // 2)
        return sampler.spare_products >= min(least, sampler.tree.n)

    def products_left(self, run: _Round, aim: float) -> float:
        """The products until the error is at that `aim`."""
        level = max(run.least_level, aim)
        sizes = np.sort(np.abs(np.append(run.root.values, run.ritz_values())))[::-1]
        # On a plateau the steps find nothing above the level, and the trend must still come to see that.
        found = max(int((sizes > level).sum()) + 1, int((self._spent - _WINDOW) / _STEPS_PER_VALUE), 2)
        half = min(found // 2, len(sizes))
        order = max(np.log(max(sizes[half - 1] / level, 1.0)) / np.log(found / half), _HOPE / np.sqrt(self._spent))
        return float(_STEPS_PER_VALUE * found * ((level / (_AIM * aim)) ** (1 / order) - 1))
