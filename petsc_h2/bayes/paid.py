"""The products of the misfit that have been paid for, from which low rank starts (secant.py).

A list `paid` holds ``(local rows, 2 k)`` blocks, in which each direction is followed by its image under the misfit. A
checkpoint keeps those of Lanczos in the same form, in the place of the list.
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.bayes.known import KnownPrior
from petsc_h2.compression.checkpoint import KRYLOV
from petsc_h2.compression.sampler import Sampler

_COPIES_IN_GUESS = 16  # vectors for each pair: a guess has two columns for it, and each is held in several forms
_OUTDATED = 0.9  # pairs are not used if the precision now has less than this share of the curvature that they show


def has_room_for_guess(sampler: Sampler, pairs: int) -> bool:
    """Whether memory allows low rank to start from so many pairs. Not collective."""
    return sampler.has_room_for(_COPIES_IN_GUESS * pairs)


def reuse(sampler: Sampler, known: KnownPrior, pairs: tuple[Array, Array] | None, paid: list[Array]) -> int:
    """Add a solver's `pairs`, which are of the whole precision, if they still hold. Return their count. Collective."""
    count = pairs[0].shape[1] if pairs else 0
    if not (pairs and has_room_for_guess(sampler, count) and _still_hold(sampler, known, *pairs)):
        return 0
    directions, images = pairs
    paid.append(np.stack([directions, images - known.product(directions)], axis=2).reshape(-1, 2 * count))
    return count


def at_hand(sampler: Sampler, paid: list[Array]) -> tuple[Array, Array] | None:
    """The directions and images of `paid`, the checkpoint and the sketch, as far as memory allows. Collective."""
    sketch, checkpoint, tree = sampler.sketch, sampler.checkpoint, sampler.tree
    stored = tree.backend.xp.empty((tree.local_size, checkpoint.columns(KRYLOV) if checkpoint else 0))
    if checkpoint:
        checkpoint.read(KRYLOV, 0, stored)
    pairs = np.hstack([*paid, stored])
    count = min(pairs.shape[1] // 2 + sketch.columns, tree.n)
    while count and not has_room_for_guess(sampler, count):
        count = count * 3 // 4
    directions, images = (
        np.hstack([pairs[:, side::2], each[:, :count]])[:, :count]
        for side, each in enumerate((sketch.omega, sketch.images[0]))
    )
    return (directions, images) if count else None


def _still_hold(sampler: Sampler, known: KnownPrior, directions: Array, images: Array) -> bool:
    """Spend a product to see that the pairs are not of a larger precision, which a budget might leave uncorrected."""
    inner = sampler.communicator.sum
    curvatures = inner((directions * images).sum(axis=0))
    weights = sampler.tree.backend.asarray(np.where(curvatures > 0, curvatures, np.inf)[:, None] ** -0.5)
    x = directions @ weights
    now = inner((x * (sampler.sketch.apply(x) + known.product(x))).sum())
    return bool(now >= _OUTDATED * inner((x * (images @ weights)).sum()))
