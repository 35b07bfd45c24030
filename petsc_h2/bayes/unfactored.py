"""Error bars with no factor of the fine mesh, for when that would not fit, or would be dear and yet not be accurate.

The rough model gets the two-level root of model/root.py, and true samples correct it (draws.py). It is the prior plus
low rank if that soon comes near, and else the splines that a short solve fits. Only a factor can meet a tolerance. So
if one fits, and low rank looks like passing within the budget, refine.py takes over with the products so far.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.bayes.acceptance import POSTERIOR_STEPS
from petsc_h2.bayes.draws import MOST_BIAS, Draws, reserve_of
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.bayes.lanczos import rough_low_rank
from petsc_h2.bayes.paid import at_hand, count_of, has_room_for_guess, joined, reusable
from petsc_h2.bayes.refine import Hints, Outcome, SampledPrecision, sample_precision
from petsc_h2.bayes.rough import better_model, fitted_model, turn_to_low_rank
from petsc_h2.bayes.rounds import Round
from petsc_h2.bayes.sampled_gaussian import RoughModel
from petsc_h2.bayes.secant import nystrom_term
from petsc_h2.compression.checkpoint import KRYLOV, CheckpointMismatch
from petsc_h2.compression.sampler import Sampler
from petsc_h2.compression.settings import Settings
from petsc_h2.compression.task import Task
from petsc_h2.factor.pivots import NotPositiveDefinite
from petsc_h2.factor.woodbury import Root
from petsc_h2.model.inverter import factor_fits
from petsc_h2.model.known import Known

# A factor is dear in 3D if it takes this many rows to part the mesh: from 60,000 unknowns under a Laplacian, and from
# 20,000 under a Matérn prior. A sketch then needs at least twice as many products.
_DEAR_SEPARATOR, _PRODUCTS_PER_ROW = 1500, 2


@dataclass(frozen=True, kw_only=True)
class Unfactored(Outcome):
    """A rough `model` of a posterior's precision, and what it cost."""

    model: RoughModel


def sample_posterior(
    task: Task,
    known: KnownPrior,
    settings: Settings,
    say: Callable[[str], None],
    units: np.ndarray | None,
    hints: Hints,
) -> SampledPrecision | Unfactored:
    """`sample_precision`, unless it is better to make no factor. Collective."""
    if not _is_called_for(task, known, settings, hints):
        return sample_precision(task, known, settings, say, units, hints)
    sampler = Sampler(task, settings, reserve_of(settings.max_products - hints.spent))
    sketch = sampler.sketch
    sketch.charge(hints.spent)
    paid: list[Array] = []
    if _started(sampler):
        assert hints.points is not None
        sides = None if units is None else sampler.tree.backend.asarray(units)
        part = Known(task.partition, hints.points, known.sparse, True, is_exact=True, units=sides)
        try:
            if result := _without_factor(sampler, part, say, reusable(sampler, known, hints.pairs), paid):
                return result
            say(f"{sketch.products} products: turning to a factor, with which low rank is likely to pass")
        except NotPositiveDefinite:  # the other route has a remedy, or names the cause
            say(f"{sketch.products} products: turning to a factor, as the prior is not positive definite on its own")
        if sampler.checkpoint is None:  # else the other route reads them from that
            paid.append(joined(sketch.omega, sketch.images[0]))
    spent = sketch.products - task.wasted()  # the next sketch counts the wasted ones again
    return sample_precision(task, known, settings, say, units, replace(hints, spent=spent, paid=tuple(paid)))


def _is_called_for(task: Task, known: KnownPrior, settings: Settings, hints: Hints) -> bool:
    if hints.points is None or hints.points.shape[1] < 3 or known.hierarchy is not None or task.previous or task.sketch:
        return False
    left, separator = settings.max_products - hints.spent, known.sparse.separator
    if not reserve_of(left) or left >= task.partition.tree.n or separator < _DEAR_SEPARATOR:
        return False
    is_short = settings.max_products < min(_PRODUCTS_PER_ROW * separator, Settings.max_products)
    return is_short or not factor_fits(known.sparse, with_misfit=True)


def _started(sampler: Sampler) -> bool:
    """Take the first samples, and say whether a checkpoint suits this route."""
    try:
        sampler.start()
    except CheckpointMismatch:  # the other route may have written it in other units, and else refuses it too
        return False
    return sampler.sketch.paid_columns == sampler.sketch.columns  # only a factor can use a wider sketch


def _without_factor(
    sampler: Sampler, part: Known, say: Callable[[str], None], earlier: list[Array], paid: list[Array]
) -> Unfactored | None:
    """The result, or None if low rank on a factor is likely to pass.

    Low rank starts from a solver's `earlier` products, and `paid` gets its own.
    """
    sketch, known = sampler.sketch, KnownPrior.of_sparse(part.sparse)
    fits, prior = factor_fits(part.sparse, with_misfit=False), RoughModel.of_prior(part)
    say(f"{sketch.products} products: with no factor, the prior has a root on {prior.base.describe()}")
    if sampler.checkpoint and sampler.checkpoint.columns(KRYLOV) > 2 * count_of(earlier):
        earlier.clear()  # they may be outdated, and would then spoil the guess from the more numerous exact ones
    root, reused = _guessed(sampler, known, prior.root, earlier), count_of(earlier)
    earlier.clear()
    root, is_near, _ = rough_low_rank(sampler, known, root, paid, patient=False)
    if is_near and fits and has_room_for_guess(sampler, len(root.values)):
        return None
    low_rank, obstacle = replace(prior, terms=root.terms), None
    fit: list[Array] = []  # the products of the splines, if they are tried
    model, draws = better_model(sampler, known, say, low_rank, lambda: RoughModel.of(fitted_model(sampler, part, fit)))
    goes_on = turn_to_low_rank(sampler, draws, len(root.values) + len(fit), say) or model is low_rank
    if goes_on and sampler.spare_products > POSTERIOR_STEPS:
        paid += fit
        if len(fit) > reused:  # a new guess drops the solver's images, which may be outdated and then clash with ours
            root = _guessed(sampler, known, prior.root, paid)
        root, is_near, obstacle = rough_low_rank(sampler, known, root, paid, patient=True)
        if is_near and fits and has_room_for_guess(sampler, len(root.values)):
            return None
        model = replace(prior, terms=root.terms)
        draws = Draws(sampler, known, root)
    paid.clear()
    fit.clear()
    cause = sampler.budget_shortfall if fits else "a factor would not fit in memory; use more machines, or raise rtol"
    if draws.bias > MOST_BIAS:
        sampler.reserved, cause = POSTERIOR_STEPS, obstacle or sampler.budget_shortfall
        (run := Round(sampler, known, model.root)).measure()
        error, tail, correction = run.error, run.tail(), None
    else:
        (correction, tail), error = draws.correction(), draws.error
        say(f"{sketch.products} products: {correction.draws} true samples correct the variances")
    shortfall = cause if error > sampler.settings.rtol else None
    return Unfactored(
        error=error,
        products=sketch.products,
        reused=reused,
        shortfall=shortfall,
        tail=tail,
        correction=correction,
        model=model,
    )


def _guessed(sampler: Sampler, known: KnownPrior, root: Root, paid: list[Array]) -> Root:
    """The prior's `root`, with what the products at hand show of the misfit."""
    pairs = at_hand(sampler, paid)
    term = pairs and nystrom_term(root, *pairs, known.product(pairs[0]))
    return root.updated(term) if term else root
