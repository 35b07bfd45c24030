"""The choice of the rough model that true samples are to correct: low rank, or the splines of the learned Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.bayes.draws import FIRST_STEPS, LEAST_RESERVE, MOST_BIAS, Draws
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.bayes.lanczos import is_within_reach
from petsc_h2.compression.sampler import Sampler
from petsc_h2.factor.woodbury import Root
from petsc_h2.krylov.memory import LEAST_BATCH
from petsc_h2.krylov.truncated import TruncatedCG
from petsc_h2.model.known import Known
from petsc_h2.model.models import Model
from petsc_h2.model.monitor import Monitor
from petsc_h2.precondition.learned import LearnedHessian
from petsc_h2.precondition.room import Room
from petsc_h2.tree.random import gaussian_columns

_FAIR_CONDITION = 1000.0  # a rough model within this needs few steps for a sample, and the splines are not tried
# The splines must seem better by this factor. They may be too stiff in a few directions, which a short run overlooks.
_CLEARLY = 10.0
# Where a model's variances are this many times too small, samples may miss most of them with little sign of a bias.
_TOO_STIFF, _MOST_BIAS_IF_STIFF = 100.0, 0.15
_PRODUCTS = 48  # of their fit, which gains little from more
_LAST_RESERVE = 40  # for a pilot, and then for a few samples or a check
_STREAM = 1 << 48  # keeps the load of their solve apart from a sketch


class _Rooted(Protocol):
    @property
    def root(self) -> Root: ...


Rough = TypeVar("Rough", bound=_Rooted)


def better_model(
    sampler: Sampler, known: KnownPrior, say: Callable[[str], None], model: Rough, fit: Callable[[], Rough]
) -> tuple[Rough, Draws]:
    """The `model`, or the splines from `fit` if they are clearly better, and its draws. Collective."""
    sketch, draws = sampler.sketch, Draws(sampler, known, model.root)
    say(f"{sketch.products} products: the rough model has the condition number {draws.condition:.3g}")
    # Samples of a model that is too soft everywhere are seldom of use, so less need be left for them.
    least = FIRST_STEPS + _LAST_RESERVE if draws.is_too_soft else LEAST_RESERVE
    is_poor = draws.is_too_soft or draws.condition > _FAIR_CONDITION
    if is_poor and sampler.spare_products + sampler.reserved > _PRODUCTS + least:
        rival = Draws(sampler, known, (fitted := fit()).root, wider=model.root)
        say(f"{sketch.products} products: fitted splines have the condition number {rival.condition:.3g}")
        if _CLEARLY * rival.condition < draws.condition:
            return fitted, rival
    return model, draws


def turn_to_low_rank(sampler: Sampler, draws: Draws, pairs: int, say: Callable[[str], None]) -> bool:
    """Release most of the reserve if low rank would do more with it than the `draws`, and say if so. Collective.

    Low rank would start from that many `pairs`.
    """
    if draws.bias <= MOST_BIAS and is_within_reach(sampler, count := draws.parameters(), pairs, _LAST_RESERVE):
        reason = f"the data fix only about {count:.0f} parameters"
    else:
        draws.scout()
        bias, stiffness = draws.bias, draws.stiffness
        reason = f"true samples may be {bias:.0%} off, and have {stiffness:.2g} times the rough model's variance"
        if bias <= (MOST_BIAS if stiffness < _TOO_STIFF else _MOST_BIAS_IF_STIFF):
            say(f"{sampler.sketch.products} products: {reason}")
            return False
    say(f"{sampler.sketch.products} products: {reason}, so low rank goes on")
    sampler.reserved = _LAST_RESERVE
    return True


def fitted_model(sampler: Sampler, known: Known, paid: list[Array]) -> Model:
    """The learned Hessian's model, after a solve with a random load, whose products `paid` gets. Collective."""
    tree, sketch = sampler.tree, sampler.sketch
    stop = sketch.products + _PRODUCTS
    learned = LearnedHessian(known, Room(_PRODUCTS, LEAST_BATCH), Monitor(lambda line: None))

    def after_step(direction: Array, image: Array) -> bool:
        learned.observe(direction, image)
        return sketch.products < stop

    def product(x: Array) -> Array:
        paid.append(np.hstack([x, image := sketch.apply(x)]))
        return image + known.sparse @ x

    b = gaussian_columns(tree, 1, sampler.settings.seed, _STREAM)[:, 0]
    b = b if known.units is None else known.units * b
    cg = TruncatedCG(tree.communicator, product, b, 0.0, _PRODUCTS)
    cg.run(learned.solve, None, after_step)
    return learned.selector.model()
