"""Square roots of the pivot blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from petsc_h2.backend.dense import transposed

# A pivot that shrinks to this share of its diagonal entry is rounding error, whatever its sign.
_CANCELLED = 1e-14


class NotPositiveDefinite(Exception):
    """A pivot block has no Cholesky factor."""


@dataclass(frozen=True)
class Roots:
    """``root rootᵀ`` is each pivot block, after lifting."""

    root: np.ndarray  # (count, e, e)
    inverse: np.ndarray
    logdet: float
    lifted: int = 0
    largest_lift: float = 0.0


def exact_roots(pivots: np.ndarray) -> Roots:
    try:
        root = np.linalg.cholesky(pivots)
    except np.linalg.LinAlgError:
        raise NotPositiveDefinite from None
    diagonal = np.diagonal(root, axis1=1, axis2=2)
    if (diagonal**2 < _CANCELLED * np.diagonal(pivots, axis1=1, axis2=2)).any():
        raise NotPositiveDefinite
    return Roots(root, np.linalg.inv(root), 2 * float(np.log(diagonal).sum()))


def lifted_roots(pivots: np.ndarray, floor: float) -> Roots:
    """Replace each eigenvalue by its magnitude, or by `floor` if that is larger."""
    values, vectors = np.linalg.eigh(pivots)
    lifted = np.maximum(np.abs(values), floor)
    root = vectors * np.sqrt(lifted)[:, None, :]
    return Roots(
        root=root,
        inverse=transposed(root) / lifted[:, :, None],
        logdet=float(np.log(lifted).sum()),
        lifted=int((lifted > values).sum()),
        largest_lift=float((lifted - values).max(initial=0.0)),
    )
