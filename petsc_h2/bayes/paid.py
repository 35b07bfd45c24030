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


def joined(directions: Array, images: Array) -> Array:
    """Their block."""
    return np.stack([directions, images], axis=2).reshape(len(directions), 2 * directions.shape[1])


def parted(block: Array) -> tuple[Array, Array]:
    """Its directions and their images."""
    return block[:, ::2], block[:, 1::2]


def count_of(paid: list[Array]) -> int:
    return sum(block.shape[1] for block in paid) // 2


def reusable(sampler: Sampler, known: KnownPrior, pairs: tuple[Array, Array] | None) -> list[Array]:
    """A solver's `pairs`, which are of the whole precision, as a list that is empty unless they hold. Collective."""
    if not (pairs and has_room_for_guess(sampler, pairs[0].shape[1]) and _still_hold(sampler, known, *pairs)):
        return []
    return [joined(pairs[0], pairs[1] - known.product(pairs[0]))]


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
        np.hstack([ours, sketched[:, :count]])[:, :count]
        for ours, sketched in zip(parted(pairs), (sketch.omega, sketch.images[0]), strict=True)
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
