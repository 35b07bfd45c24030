"""Norms of an operator, estimated from its products. All are collective, and take ``(local rows, k)`` arrays.

The 2-norm comes from Lanczos's method with full reorthogonalization. It builds an orthonormal basis ``V`` of a Krylov
space of ``A``, or of ``AᵀA`` if ``A`` is not symmetric, and returns ``‖A V‖₂``. Kuczyński and Woźniakowski (SIAM J.
Matrix Anal. Appl. 13, 1992) bound how slowly that can converge from a random start.

The 1-norm comes from the method of Hager, *Condition estimates* (SIAM J. Sci. Stat. Comput. 5, 1984), on a block of
columns as in Higham and Tisseur (SIAM J. Matrix Anal. Appl. 21, 2000). It repeats

    Y = A X,    Z = Aᵀ sign(Y),    X = the unit vectors of the rows of Z that have the largest entries

while the largest 1-norm of a column of ``Y`` grows. Neither estimate ever exceeds the true norm.
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import backend_of, to_host
from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.random import gaussian_columns

LANCZOS_MARGIN = 1.1  # a few steps approach the norm from below
LANCZOS_STEPS = 12  # where products are free; from a random start, this many usually come within the margin
_BREAKDOWN = 1e-10  # if orthogonalization leaves less than this share of a vector, the Krylov space is exhausted
_PROBES = 8  # columns that the 1-norm estimator follows at once
_MOST_ASCENTS = 8  # Hager's method usually stops by itself after two or three
_SEEDS = 0, 1 << 40  # the second is far above any count of columns, so that no sketch draws the same numbers


def lanczos_norm(
    communicator: Communicator,
    apply: Operator,
    transpose: Operator | None,
    images: Array,
    steps: int,
    enough: float = np.inf,
    settled: float = 0.0,
) -> float:
    """A lower bound on ``‖A‖₂`` from at most `steps` steps, which stop once it passes `enough`.

    They also stop after one that adds less than the share `settled` to the bound.

    The start is the dominant direction of `images`. A step is one product, and one with `transpose` if ``A``
    is not symmetric. The bound is ``‖A V‖₂`` for the Lanczos basis ``V``, so it holds whatever ``A`` is.
    """
    backend = backend_of(images)
    vector = images @ backend.asarray(np.linalg.eigh(communicator.sum(images.T @ images))[1][:, -1:])
    basis, products = (backend.xp.empty((steps, len(images))) for _ in range(2))  # one row for each step
    gram = np.zeros((steps, steps))
    bound = last = 0.0
    for step in range(steps):
        if bound > enough or (settled and bound - last < settled * bound):
            break
        if transpose is not None:
            vector = transpose(vector / (column_size(communicator, vector) or 1))
        before = column_size(communicator, vector)
        for _ in range(2):  # Gram-Schmidt twice is orthogonal to rounding
            vector = vector - basis[:step].T @ backend.asarray(communicator.sum(basis[:step] @ vector))
        length = column_size(communicator, vector)
        if length <= _BREAKDOWN * before:
            break
        vector = vector / length
        basis[step] = vector[:, 0]
        vector = apply(vector)
        products[step] = vector[:, 0]
        gram[step, : step + 1] = communicator.sum(products[: step + 1] @ vector)[:, 0]
        last, bound = bound, float(np.sqrt(np.linalg.eigvalsh(gram[: step + 1, : step + 1])[-1]))
    return bound


def two_norm(
    tree: ClusterTree,
    apply: Operator,
    transpose: Operator | None = None,
    steps: int = LANCZOS_STEPS,
    settled: float = 0.0,
) -> float:
    """A lower bound on ``‖A‖₂`` by `lanczos_norm` from a random start, for an operator whose products are free."""
    images = apply(gaussian_columns(tree, 1, *_SEEDS))
    return lanczos_norm(tree.communicator, apply, transpose, images, steps, settled=settled)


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
