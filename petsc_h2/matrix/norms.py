"""Norms of an operator, estimated from its products. All are collective, and take ``(local rows, k)`` arrays.

The 2-norm comes from Lanczos's method (krylov/lanczos.py).

The 1-norm comes from the method of Hager, *Condition estimates* (SIAM J. Sci. Stat. Comput. 5, 1984), on a block of
columns as in Higham and Tisseur (SIAM J. Matrix Anal. Appl. 21, 2000). It repeats

    Y = A X,    Z = Aᵀ sign(Y),    X = the unit vectors of the rows of Z that have the largest entries

while the largest 1-norm of a column of ``Y`` grows. Neither estimate ever exceeds the true norm.
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.devices import to_host
from petsc_h2.krylov.lanczos import lanczos_norm
from petsc_h2.krylov.operators import Operator
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.random import gaussian_columns

LANCZOS_STEPS = 12  # where products are free; from a random start, this many usually come within 10% of the norm
_PROBES = 8  # columns that the 1-norm estimator follows at once
_MOST_ASCENTS = 8  # Hager's method usually stops by itself after two or three
_SEEDS = 0, 1 << 40  # the second is far above any count of columns, so that no sketch draws the same numbers


def two_norm(
    tree: ClusterTree, apply: Operator, transpose: Operator | None = None, steps: int = LANCZOS_STEPS
) -> float:
    """A lower bound on ``‖A‖₂`` by `lanczos_norm` from a random start, for an operator whose products are free."""
    images = apply(gaussian_columns(tree, 1, *_SEEDS))
    return lanczos_norm(tree.communicator, apply, transpose, images, steps)


def one_norm(tree: ClusterTree, apply: Operator, transpose: Operator) -> float:
    """A lower bound on ``‖A‖₁``, by Hager's ascent over the columns of ``A``, several at a time."""
    x = np.sign(gaussian_columns(tree, _PROBES, *_SEEDS)) / tree.n
    x[:, 0] = 1 / tree.n
    positions = tree.backend.asarray(tree.positions)
    best = 0.0
    for _ in range(_MOST_ASCENTS):
        y = apply(x)
        found = tree.communicator.sum(np.abs(y).sum(axis=0)).max()
        if found <= best:
            break
        best = found
        slopes = np.abs(transpose(np.where(y < 0, -1.0, 1.0))).max(axis=1)
        rows = np.argsort(-slopes, kind="stable")[:_PROBES]
        local = list(zip(-to_host(slopes[rows]), tree.positions[to_host(rows)], strict=True))
        steepest = sorted(item for part in tree.communicator.gather(local) for item in part)[:_PROBES]
        x = 1.0 * (positions[:, None] == tree.backend.asarray(np.array([position for _, position in steepest])))
    return float(best)
