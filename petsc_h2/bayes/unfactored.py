"""Error bars with no factor of the fine mesh, for when that would not fit, or would be dear and yet not be accurate.

The rough model gets the two-level root of model/root.py, and true samples correct it (draws.py). It is the prior plus
low rank if that soon comes near, and else the splines that a short solve fits. Only a factor can meet a tolerance. So
if one fits, and low rank looks like passing within the budget, refine.py takes over with the products so far.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.bayes.acceptance import POSTERIOR_STEPS
from petsc_h2.bayes.draws import MOST_BIAS, Draws, reserve_of
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.bayes.lanczos import rough_low_rank
from petsc_h2.bayes.refine import Hints, Outcome, SampledPrecision, has_room_for_guess, sample_precision
from petsc_h2.bayes.rough import better_model, fitted_model, turn_to_low_rank
from petsc_h2.bayes.rounds import Round
from petsc_h2.bayes.sampled_gaussian import RoughModel
from petsc_h2.compression.sampler import Sampler
from petsc_h2.compression.settings import Settings
from petsc_h2.compression.task import Task
from petsc_h2.factor.pivots import NotPositiveDefinite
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
    if _is_called_for(task, known, settings, hints):
        sampler = Sampler(task, replace(settings, checkpoint=None), reserve_of(settings.max_products - hints.spent))
        sampler.sketch.charge(hints.spent)
        sampler.start()
        paid: list[Array] = []
        assert hints.points is not None
        sides = None if units is None else sampler.tree.backend.asarray(units)
        part = Known(task.partition, hints.points, known.sparse, True, is_exact=True, units=sides)
        try:
            if result := _without_factor(sampler, part, say, paid):
                return result
        except NotPositiveDefinite:  # the other route has a remedy, or names the cause
            say("turning to a factor, as the prior is not positive definite on its own")
        pairs = np.hstack([sampler.sketch.omega[:, :0], *paid])
        own = (pairs[:, ::2], pairs[:, 1::2] + known.product(pairs[:, ::2])) if paid else None
        hints = replace(hints, pairs=own or hints.pairs, spent=sampler.sketch.products)
        sampled = sample_precision(task, known, settings, say, units, hints)
        return replace(sampled, reused=0) if own else sampled
    return sample_precision(task, known, settings, say, units, hints)


def _is_called_for(task: Task, known: KnownPrior, settings: Settings, hints: Hints) -> bool:
    tree, left = task.partition.tree, settings.max_products - hints.spent
    is_resumed = settings.checkpoint is not None and tree.communicator.any(os.path.exists(settings.checkpoint))
    if hints.points is None or known.hierarchy is not None or task.previous or task.sketch or is_resumed:
        return False
    if not reserve_of(left) or left >= tree.n:
        return False
    separator = known.sparse.separator
    is_short = settings.max_products < min(_PRODUCTS_PER_ROW * separator, Settings.max_products)
    return (hints.points.shape[1] >= 3 and separator >= _DEAR_SEPARATOR and is_short) or not factor_fits(known.sparse)


def _without_factor(sampler: Sampler, part: Known, say: Callable[[str], None], paid: list[Array]) -> Unfactored | None:
    """The result, or None if low rank on a factor is likely to pass. `paid` gets the products of low rank."""
    sketch, known, fits = sampler.sketch, KnownPrior.of_sparse(part.sparse), factor_fits(part.sparse)
    prior = RoughModel.of_prior(part)
    say(f"{sketch.products} products: with no factor, the prior has a root on {prior.base.describe()}")
    root, is_near = rough_low_rank(sampler, known, prior.root, paid, patient=False)
    if is_near and fits and has_room_for_guess(sampler, len(paid)):
        return None
    low_rank = replace(prior, terms=root.terms)
    model, draws = better_model(sampler, known, say, low_rank, lambda: RoughModel.of(fitted_model(sampler, part)))
    if (turn_to_low_rank(sampler, draws, say) or model is low_rank) and sampler.spare_products > POSTERIOR_STEPS:
        root, is_near = rough_low_rank(sampler, known, root, paid, patient=True)
        if is_near and fits and has_room_for_guess(sampler, len(paid)):
            return None
        model = replace(prior, terms=root.terms)
        draws = Draws(sampler, known, root)
    paid.clear()
    if draws.bias > MOST_BIAS:
        sampler.reserved = POSTERIOR_STEPS
        (run := Round(sampler, known, model.root)).measure()
        error, tail, correction = run.error, run.tail(), None
    else:
        (correction, tail), error = draws.correction(), draws.error
        say(f"{sketch.products} products: {correction.draws} true samples correct the variances")
    cause = sampler.budget_shortfall if fits else "a factor would not fit in memory; use more machines, or raise rtol"
    shortfall = cause if error > sampler.settings.rtol else None
    return Unfactored(
        error=error, products=sketch.products, shortfall=shortfall, tail=tail, correction=correction, model=model
    )
