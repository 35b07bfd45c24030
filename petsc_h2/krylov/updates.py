"""Quasi-Newton updates of an approximate matrix or inverse, by batches of directions ``S`` and their images ``Y``.

Within a batch the rows are first combined so that ``S Yᵀ = I``. Its block BFGS update (Gratton, Sartenaer and
Tshimanga, SIAM J. Optim. 21, 2011) of an inverse ``P``, or of a matrix ``G``, is then

    P ← (I − Sᵀ Y) P (I − Yᵀ S) + Sᵀ S,        G ← G − G Sᵀ (S G Sᵀ)⁻¹ S G + Yᵀ Y.

Both keep a matrix positive definite, and make it exact on the batch. All batches are applied at once, oldest first, in
the compact forms of Byrd, Nocedal and Schnabel (Math. Program. 63, 1994).

The first form is the preconditioner of Morales and Nocedal (SIAM J. Optim. 10, 2000). The second can update the unknown
part of a Hessian alone, and leave its known part exact, which is *structured BFGS* (Dennis, Martínez and Tapia,
J. Optim. Theory Appl. 61, 1989). From ``G = 0`` it is Nyström's approximation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from petsc_h2.backend.base import Array
from petsc_h2.backend.dense import product
from petsc_h2.backend.devices import backend_of, to_host
from petsc_h2.krylov.gram import inverse_root
from petsc_h2.krylov.operators import Operator
from petsc_h2.krylov.tall import as_columns, column_groups, mix
from petsc_h2.krylov.woodbury import Terms
from petsc_h2.parallel.communicator import Communicator

_NEGLIGIBLE = 1e-10  # a curvature under this share of a direction's own is rounding error
_KEPT = 1e-6  # the share of the guess that no update removes, which keeps rounding from making the sum indefinite
_HELD_OUT = 3  # the newest directions, which a low-rank form must predict; one alone could agree by chance


def two_loops(
    communicator: Communicator, directions: Array, images: Array, batches: list[slice] | None = None
) -> Callable[[Operator], Operator]:
    """The function that turns an inverse into its update by the ``(k, rows)`` pairs. Collective.

    With no `batches`, the pairs are one batch that is conjugate already.
    """
    here, total = backend_of(directions).asarray, communicator.sum
    first = second = np.eye(len(directions))
    if batches:
        dots = total(directions @ images.T)
        mixer = block_diag(*(inverse_root(dots[batch, batch], _NEGLIGIBLE) for batch in batches))
        first = solve_triangular(mixer.T @ dots @ mixer, mixer.T, unit_diagonal=True, check_finite=False)
        second = mixer.T

    def updated(solve: Operator) -> Operator:
        def apply(x: Array) -> Array:
            weights = first @ total(directions @ x)
            y = solve(x - images.T @ here(second.T @ weights))
            return y + directions.T @ here(first.T @ (weights - second @ total(images @ y)))

        return apply

    return updated


def bfgs_terms(
    communicator: Communicator,
    directions: Array,
    images: Array,
    dots: np.ndarray,
    batches: list[slice],
    guess: Operator,
) -> Terms:
    """What the updates by the ``(k, rows)`` pairs, whose ``S Yᵀ`` is `dots`, add to the matrix `guess`. Collective."""
    backend, count = backend_of(directions), len(directions)
    roots = [inverse_root(dots[batch, batch], _NEGLIGIBLE) for batch in batches]
    mixer = block_diag(*roots)
    rank = mixer.shape[1]
    basis = backend.empty(directions.shape[1], count + rank)
    for group, block in column_groups(directions):
        basis[:, group] = guess(block)
    # These combinations may cancel to a tiny part of their terms, which a Gram matrix would lose.
    gained, first = backend.xp.empty((rank, directions.shape[1])), 0
    for batch, root in zip(batches, roots, strict=True):
        mix(root.T, images[batch], gained[first : first + root.shape[1]])
        first += root.shape[1]
    basis[:, count:] = as_columns(gained)

    numbers = np.repeat(np.arange(len(roots)), [root.shape[1] for root in roots])
    below = np.where(numbers[:, None] > numbers, mixer.T @ dots @ mixer, 0.0)
    core = mixer.T @ communicator.sum(to_host(product(directions, basis[:, :count]))) @ mixer + below @ below.T
    core = (core + core.T) / 2
    lower = np.linalg.cholesky(core + np.diag(_KEPT * np.diag(core)))
    lost = solve_triangular(lower, np.hstack([mixer.T, below]), lower=True, check_finite=False)
    return Terms(basis, np.vstack([np.eye(count + rank)[count:], lost]), np.repeat([1.0, -1.0], rank))


def nystrom_terms(images: Array, dots: np.ndarray) -> Terms:
    """Nyström's approximation from one batch of ``(k, rows)`` `images`, which is exact once they span the range."""
    root = inverse_root(dots, _NEGLIGIBLE)
    rank = root.shape[1]
    return Terms(product(images.T, backend_of(images).asarray(root)), np.eye(rank), np.ones(rank))


def is_of_low_rank(dots: np.ndarray) -> bool:
    """Whether Nyström's form on the older directions of a batch predicts the newest, as well as the known part does.

    The directions have unit curvature in the whole operator, and `dots` is their ``S Yᵀ`` in its unknown part.
    """
    if len(dots) < 2 * _HELD_OUT:
        return False
    core, old, new = (dots + dots.T) / 2, slice(-_HELD_OUT), slice(-_HELD_OUT, None)
    predicted = np.square(core[new, old] @ inverse_root(core[old, old], _NEGLIGIBLE)).sum(axis=1)
    curvatures = np.diag(core)[new]
    return bool((np.abs(curvatures - predicted) <= 1 - curvatures).all())
