"""Square roots of the pivot blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from petsc_h2.backend.dense import transposed
from petsc_h2.backend.devices import backend_of

# A pivot that shrinks to this share of its diagonal entry is rounding error, whatever its sign.
_CANCELLED = 1e-14


class NotPositiveDefinite(Exception):
    """A pivot block has no Cholesky factor."""


@dataclass(frozen=True)
class Pivots:
    logdet: float = 0.0
    lifted: int = 0
    largest_lift: float = 0.0

    def __add__(self, other: Pivots) -> Pivots:
        largest = max(self.largest_lift, other.largest_lift)
        return Pivots(self.logdet + other.logdet, self.lifted + other.lifted, largest)


@dataclass(frozen=True)
class Roots:
    """``root rootᵀ`` is each pivot block, after lifting."""

    root: np.ndarray  # (count, e, e)
    inverse: np.ndarray
    pivots: Pivots


def exact_roots(pivots: np.ndarray) -> Roots:
    try:
        root = backend_of(pivots).cholesky(pivots)
    except np.linalg.LinAlgError:
        raise NotPositiveDefinite from None
    diagonal = np.diagonal(root, axis1=1, axis2=2)
    if (diagonal**2 < _CANCELLED * np.diagonal(pivots, axis1=1, axis2=2)).any():
        raise NotPositiveDefinite
    return Roots(root, _lower_inverse(root), Pivots(2 * float(np.log(diagonal).sum())))


def lifted_roots(pivots: np.ndarray, floor: float) -> Roots:
    """Replace each eigenvalue by its magnitude, or by `floor` if that is larger."""
    values, vectors = np.linalg.eigh(pivots)
    lifted = np.maximum(np.abs(values), floor)
    root = vectors * np.sqrt(lifted)[:, None, :]
    tally = Pivots(float(np.log(lifted).sum()), int((lifted > values).sum()), float((lifted - values).max()))
    return Roots(root, transposed(root) / lifted[:, :, None], tally)


def _lower_inverse(lower: np.ndarray) -> np.ndarray:
    """By halves, so that most of the work is matrix products. A general inverse takes eight times the flops."""
    half = lower.shape[1] // 2
    if half <= 8:
        return np.linalg.inv(lower)
    inverse = np.zeros_like(lower)
    first = inverse[:, :half, :half] = _lower_inverse(lower[:, :half, :half])
    second = inverse[:, half:, half:] = _lower_inverse(lower[:, half:, half:])
    inverse[:, half:, :half] = -second @ (lower[:, half:, :half] @ first)
    return inverse
