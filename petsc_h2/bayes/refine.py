"""Sampling a Hessian until its factor is accurate relative to the posterior.

There are two routes to ``‖W⁻¹ A W⁻ᵀ − I‖₂ ≤ rtol``. Low rank in the prior's norm comes first (lanczos.py), and starts
from any products that have been paid for (secant.py). If it gives up, the build of `compress` follows, with the same
sampler and the same growth of the sketch, but with the acceptance test of acceptance.py. If that falls short,
tempering.py makes the result err towards the prior. If the unknowns are in different units, both routes work on the
Hessian with its rows and columns scaled alike.

A budget below ``n`` may not suffice for either. So a *reserve* is kept back, and a route gets it only if it then looks
like succeeding. Otherwise the reserve buys true samples (draws.py), which correct the better of two rough models: what
the products so far give, and the splines that a short solve fits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.bayes.acceptance import POSTERIOR_STEPS, PosteriorAcceptance
from petsc_h2.bayes.draws import LEAST_RESERVE, MOST_BIAS, Correction, Draws, reserve_of
from petsc_h2.bayes.known import KnownPrior, scaled_operator
from petsc_h2.bayes.lanczos import low_rank_posterior, with_rest_of_budget
from petsc_h2.bayes.paid import at_hand, count_of, joined, parted, reusable
from petsc_h2.bayes.rough import better_model, fitted_model, turn_to_low_rank
from petsc_h2.bayes.rounds import Round, Tail
from petsc_h2.bayes.secant import secant_term
from petsc_h2.bayes.spanned import Spanned
from petsc_h2.bayes.tempering import definite_factor, tempered
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.checkpoint import CheckpointMismatch
from petsc_h2.compression.growth import Growth
from petsc_h2.compression.report import Report
from petsc_h2.compression.sampler import HELD_OUT, Sampler
from petsc_h2.compression.settings import Settings
from petsc_h2.compression.sketch import REPEATED_COLUMNS
from petsc_h2.compression.task import Task
from petsc_h2.factor.factorize import Factorization
from petsc_h2.factor.woodbury import Root, Term
from petsc_h2.krylov.operators import Operator
from petsc_h2.matrix.arithmetic import concatenate
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.global_term import LEAST_RANK, GlobalTerm
from petsc_h2.matrix.outer import outer_product
from petsc_h2.model.known import Known
from petsc_h2.tree.partition import Partition

# Low rank is not tried with a smaller budget, which would not cover two checks and the start of a sketch; nor with
# fewer unknowns, where a complete sketch costs no more, and is exact.
_LEAST_FOR_LOW_RANK = 2 * POSTERIOR_STEPS + HELD_OUT
# The errors of a hierarchical fit that has passed have both signs, and mostly cancel in its determinant. An estimate of
# its tail would only add noise, unless it is this many times its standard error.
_SIGNIFICANT = 3
_BUDGET_FOR_3D_SKETCH = 1000  # with less it seldom comes near, and would take the products of the samples
_HOPE = 0.25  # on the forecast of a sketch's error, since a fit that is nearly definite is far better than samples
_MODEL_RTOL, _MODEL_COLUMNS = 0.5, 2048  # of the splines' H² form, which takes only products of the model


@dataclass(frozen=True)
class Hints:
    """What may make a posterior cheaper, and has no bearing on its accuracy.

    Attributes:
        points: ``(local rows, dim)`` in tree order, or None if only the sketch is to be tried.
        pairs: directions and their images under the whole precision, or under one near it, each ``(local rows, k)``.
        spent: the products of the budget that the caller has used already.
        tolerance: the absolute error in the 2-norm at which a hierarchical fit is likely to pass, if that is known.
        paid: the caller's own products of this very misfit, in the form of paid.py.
    """

    points: np.ndarray | None
    pairs: tuple[Array, Array] | None = None
    spent: int = 0
    tolerance: float = np.inf
    paid: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Separate:
    """A precision as a matrix with its factorization, and the low-rank terms that update that."""

    base: Approximation
    factors: Factorization
    terms: tuple[Term, ...] = ()

    @property
    def root(self) -> Root:
        return Root(self.factors.sweeps, self.terms)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How near a model is to the precision of a posterior, and what it cost.

    Attributes:
        error: the estimate of ``‖W⁻¹ A W⁻ᵀ − I‖₂``.
        products: the products of the Hessian that were spent.
        reused: the earlier products that served again.
        shortfall: the cause and the remedy if the tolerance was missed, and else None.
        tail: what the model's root misses of the determinant.
        correction: what true samples show of its variances, if any were drawn.
    """

    error: float
    products: int
    reused: int = 0
    shortfall: str | None
    tail: Tail
    correction: Correction | None = None


@dataclass(frozen=True)
class SampledPrecision(Outcome):
    """A model that is a matrix, with its factor.

    Attributes:
        balanced: the precision, with its rows and columns divided by `units`.
        separate: `balanced` in its factored form.
        units: ``(local rows,)`` in tree order, or None if nothing was scaled.
    """

    balanced: Approximation
    separate: Separate
    units: np.ndarray | None = None


def sample_precision(
    task: Task,
    known: KnownPrior,
    settings: Settings,
    say: Callable[[str], None],
    units: np.ndarray | None,
    hints: Hints,
) -> SampledPrecision:
    """Approximate the precision ``task.operator + known`` until ``‖W⁻¹ A W⁻ᵀ − I‖₂ ≤ settings.rtol``. Collective.

    Args:
        task: the operator. Its previous matrix is the answer if that is accurate enough, and is otherwise ignored.
        known: the prior, which is not sampled.
        settings: the tolerance, the budget, the seed and the checkpoint.
        say: gets a line of progress after each fit.
        units: ``(local rows,)``, what to divide the rows and columns by, or None.
        hints: what else is known.
    """
    if units is None:
        return _sample(task, known, settings, say, hints)
    shrink = known.sparse.tree.backend.asarray(1 / units)
    balanced = Task(  # an earlier sketch is of the operator as it is, and is dropped
        scaled_operator(task.operator, shrink),
        task.partition,
        previous=task.previous and task.previous.diagonally_scaled(shrink, shrink),
        subtracted=task.subtracted and scaled_operator(task.subtracted, shrink),
    )
    pairs = hints.pairs and (hints.pairs[0] / shrink[:, None], hints.pairs[1] * shrink[:, None])
    paid = tuple(joined(x / shrink[:, None], y * shrink[:, None]) for x, y in map(parted, hints.paid))
    try:
        scaled = replace(hints, pairs=pairs, paid=paid)
        return replace(_sample(balanced, known.scaled(shrink), settings, say, scaled), units=units)
    except CheckpointMismatch:  # it may hold samples of the operator as it is, as those of compress do
        return _sample(task, known, settings, say, replace(hints, spent=hints.spent + REPEATED_COLUMNS))


def sketched_model(
    misfit: Operator, known: KnownPrior, partition: Partition, units: np.ndarray | None
) -> SampledPrecision:
    """The prior plus a rough model of the `misfit`, as a factored H² matrix. Collective."""
    loose = Settings(_MODEL_RTOL, _MODEL_COLUMNS, method="sketch")
    return sample_precision(Task(misfit, partition, trusted=True), known, loose, lambda line: None, units, Hints(None))


def _sample(
    task: Task, known: KnownPrior, settings: Settings, say: Callable[[str], None], hints: Hints
) -> SampledPrecision:
    """`sample_precision` with no change of units."""
    reused = task.sketch.columns if task.sketch else 0
    n, left = task.partition.tree.n, settings.max_products - hints.spent
    if hints.points is not None and n <= left and task.sketch is None:  # the whole matrix is within the budget
        spanned, wasted = Spanned(task.partition.tree, task.operator), task.wasted
        task = replace(task, operator=spanned, wasted=lambda: wasted() - spanned.saved)
        settings = replace(settings, max_products=settings.max_products + n)  # so that no route saves for the end
    reserve = reserve_of(left) if hints.points is not None and left < n - reused else 0
    sampler = Sampler(task, settings, reserved=reserve or POSTERIOR_STEPS)
    sampler.sketch.charge(hints.spent)

    def started() -> PosteriorAcceptance:
        sampler.start()
        return PosteriorAcceptance(sampler, known, say)

    # Low rank needs no Gaussian samples, but a checkpoint is recognized by them, and an earlier matrix is screened.
    acceptance = started() if task.previous or task.sketch or settings.checkpoint is not None else None
    if acceptance is not None and task.previous and sampler.above_noise:
        acceptance.check(acceptance.best)
    paid = list(hints.paid)
    if acceptance is None or not acceptance.passed:
        if result := _by_low_rank(sampler, known, say, hints, paid):
            return replace(result, reused=reused + result.reused)
        acceptance = acceptance or started()
        if sampler.above_noise and _may_sketch(sampler, hints):
            # The difference from a crude matrix has higher ranks than the operator, so the fits start from zero.
            sampler.forget_previous()
            acceptance.reset_tolerance(hints.tolerance)
            (growth := Growth(sampler, acceptance, say)).run()
            while not acceptance.passed and _has_reserve(sampler) and _is_promising(sampler, known, acceptance):
                sampler.reserved = sampler.reserved // 2 if sampler.reserved >= 2 * LEAST_RESERVE else POSTERIOR_STEPS
                growth.run()
    if acceptance.passed:
        factored, error = acceptance.passed
        separate = Separate(factored.precision, factored.factors)
        run = Round(sampler, known, separate.root)
    else:
        separate = _cautious(sampler, known, acceptance, paid, say)
        cause = sampler.shortfall(acceptance.best) if _may_sketch(sampler, hints) else sampler.budget_shortfall
        if cause and _has_reserve(sampler) and not sampler.noise_explains(acceptance.best):
            paid.clear()
            return _by_draws(sampler, known, say, hints, separate, reused, cause)
        sampler.reserved = POSTERIOR_STEPS
        (run := Round(sampler, known, separate.root)).measure()
        error = run.error
    return _result(sampler, separate, run, error, reused, acceptance.shortfall() if error > settings.rtol else None)


def _has_reserve(sampler: Sampler) -> bool:
    return sampler.reserved > POSTERIOR_STEPS


def _may_sketch(sampler: Sampler, hints: Hints) -> bool:
    is_flat = hints.points is None or hints.points.shape[1] < 3
    products = sampler.settings.max_products + sampler.sketch.paid_columns
    return is_flat or not _has_reserve(sampler) or products >= _BUDGET_FOR_3D_SKETCH


def _is_promising(sampler: Sampler, known: KnownPrior, acceptance: PosteriorAcceptance) -> bool:
    """Whether the budget has stopped the sketch, and the reserve would be better spent on it than on samples."""
    best = acceptance.best
    if sampler.shortfall(best) != sampler.budget_shortfall or best.method in ("zero", "lowrank"):
        return False
    # It is if the fit would be definite with the prior once its error had fallen as forecast.
    factored, weight = acceptance.factored(best), _HOPE * acceptance.forecast(sampler.reserved)
    weaker = Approximation(known.added_to(factored.fit.scaled(weight)), factored.precision.report)
    return definite_factor(weaker) is not None


def _by_draws(
    sampler: Sampler,
    known: KnownPrior,
    say: Callable[[str], None],
    hints: Hints,
    separate: Separate,
    reused: int,
    cause: str,
) -> SampledPrecision:
    """Correct the rough model `separate`, or the splines if they are better, or else improve it by low rank."""
    sketch, settings = sampler.sketch, sampler.settings
    partition, cautious = sampler.task.partition, separate
    paid: list[Array] = []

    def fit() -> Separate:
        assert hints.points is not None
        model = fitted_model(sampler, Known(partition, hints.points, known.sparse, True, is_exact=True), paid)
        return sketched_model(model.rest, known, partition, None).separate

    separate, draws = better_model(sampler, known, say, cautious, fit)
    if turn_to_low_rank(sampler, draws, len((root := cautious.root).values) + len(paid), say):
        if paid:
            directions, images = parted(np.hstack(paid))
            term = secant_term(root, directions, images + known.product(directions))
            root = root.updated(term) if term else root
        run, obstacle = with_rest_of_budget(sampler, known, root)
        separate, cause = replace(cautious, terms=run.root.terms), obstacle or cause
        if run.error <= settings.rtol:
            return _result(sampler, separate, run, run.error, reused, None)
        if (draws := Draws(sampler, known, separate.root)).bias > MOST_BIAS:
            sampler.reserved = POSTERIOR_STEPS
            run.measure()
            return _result(sampler, separate, run, run.error, reused, cause)
    correction, tail = draws.correction()
    say(f"{sketch.products} products: {correction.draws} true samples correct the variances")
    shortfall = cause if draws.error > settings.rtol else None
    balanced = _joined(sampler, separate, draws.absolute_error, not shortfall)
    return SampledPrecision(
        balanced,
        separate,
        error=draws.error,
        products=sketch.products,
        reused=reused,
        shortfall=shortfall,
        tail=tail,
        correction=correction,
    )


def _by_low_rank(
    sampler: Sampler, known: KnownPrior, say: Callable[[str], None], hints: Hints, paid: list[Array]
) -> SampledPrecision | None:
    """The precision as the prior plus low rank, or None if that is impossible or dearer than hierarchy.

    `paid` gets the directions that it has used, each followed by its image under the misfit.
    """
    sketch, settings, tree = sampler.sketch, sampler.settings, sampler.tree
    too_small = min(settings.max_products - sketch.products, tree.n) < _LEAST_FOR_LOW_RANK
    # A checkpoint with more Gaussian columns than a start takes is of a run that had turned to hierarchy.
    if hints.points is None or too_small or sketch.complete or sketch.paid_columns > sketch.columns:
        return None
    base = known.matrix(sampler.task.partition)
    if (factors := definite_factor(base)) is None:
        return None
    # A solver's images may be of earlier Hessians. In one term with ours they would seem unsymmetric, and spoil both.
    guess, earlier = Separate(base, factors), reusable(sampler, known, hints.pairs)
    if earlier and hints.pairs and (term := secant_term(guess.root, *hints.pairs)):
        guess = replace(guess, terms=(term,))
    guess, reused = _with_paid_products(sampler, guess, paid, 1.0), count_of(earlier)
    paid[:0] = earlier
    del earlier  # so that clearing `paid` frees it
    dim = hints.points.shape[1] if _may_sketch(sampler, hints) else None
    if (run := low_rank_posterior(sampler, known, guess.root, dim, say, paid)) is None:
        return None
    paid.clear()
    separate = Separate(base, factors, run.root.terms)
    if run.error > settings.rtol and _has_reserve(sampler):
        return _by_draws(sampler, known, say, hints, separate, reused, sampler.budget_shortfall)
    shortfall = sampler.budget_shortfall if run.error > settings.rtol else None
    return _result(sampler, separate, run, run.error, reused, shortfall)


def _cautious(
    sampler: Sampler, known: KnownPrior, acceptance: PosteriorAcceptance, paid: list[Array], say: Callable[[str], None]
) -> Separate:
    """The best that the products give when no candidate has passed, in a form that errs towards the prior."""
    weight, base = 0.0, known.matrix(sampler.task.partition)
    # A fit of low rank is better made again in the prior's norm, where the products of Lanczos serve too.
    factors = definite_factor(base) if acceptance.best.method in ("zero", "lowrank") else None
    best = acceptance.factored(acceptance.best)
    if factors is None and best.factors.lifted:
        weight, base = tempered(best.fit, best.precision.report, known) or (weight, base)
        factors = definite_factor(base)
    if factors is None:  # the fit is positive definite with the prior, or else the prior is improper
        return Separate(best.precision, best.factors)
    say(f"{sampler.sketch.products} products: the hierarchical fit gets the weight {weight:.2g}, and low rank the rest")
    return _with_paid_products(sampler, Separate(base, factors), paid, 1 - weight)


def _with_paid_products(sampler: Sampler, plain: Separate, paid: list[Array], weight: float) -> Separate:
    """Add that `weight` of the misfit in low rank, from as many of the products at hand as memory allows."""
    if (pairs := at_hand(sampler, paid)) is None:
        return plain
    directions, images = pairs
    term = secant_term(plain.root, directions, plain.base.matrix(directions) + weight * images)
    return replace(plain, terms=(*plain.terms, term)) if term else plain


def _result(
    sampler: Sampler, separate: Separate, run: Round, error: float, reused: int, shortfall: str | None
) -> SampledPrecision:
    """Estimate the tail, from the round `run` on."""
    sampler.reserved = POSTERIOR_STEPS
    tail = run.tail()
    if separate.base.report.products and not shortfall and abs(tail.logdet) < _SIGNIFICANT * tail.error:
        tail = Tail(0.0, tail.error)
    balanced = _joined(sampler, separate, run.absolute_error, not shortfall)
    products = sampler.sketch.products
    return SampledPrecision(
        balanced, separate, error=error, products=products, reused=reused, shortfall=shortfall, tail=tail
    )


def _joined(
    sampler: Sampler, separate: Separate, absolute_error: Callable[[], float], converged: bool
) -> Approximation:
    """The parts of the precision as one matrix, for the user."""
    matrix, report = separate.base.matrix, separate.base.report
    if separate.terms or not report.products or not converged:
        partition, values = matrix.partition, separate.root.values
        columns = np.hstack([sampler.sketch.omega[:, :0], *(each for each, _ in separate.root.precision_gains())])
        if len(values) >= LEAST_RANK and not report.norm:  # the base is only a sparse matrix
            matrix = GlobalTerm(partition, columns, columns, values, matrix.sparse)
        elif len(values):
            terms = outer_product(partition, columns, columns, values)
            matrix = Composite(concatenate(matrix.hierarchy, terms) if report.norm else terms, matrix.sparse)
        missed = absolute_error()
        norm = max(matrix.with_sparse(None).two_norm(), missed)
        method = ("hybrid" if separate.terms else report.method) if report.products else "lowrank"
        report = Report(0, missed / norm if norm else 0.0, True, norm, matrix.largest_ranks(), method)
    return Approximation(matrix, replace(report, products=sampler.sketch.products, converged=converged))
