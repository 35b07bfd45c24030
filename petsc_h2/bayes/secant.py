"""A first guess at a low-rank posterior, from products that have been paid for.

Let ``B = F⁻¹ A F⁻ᵀ − I`` be what the factor ``F`` misses of the precision ``A``. Directions and their images give an
orthonormal ``V`` and ``B V = V T + Q C``, with ``Q`` orthogonal to ``V``. The guess is Nyström's approximation of
``B + μ I``, less ``μ V Vᵀ``:

    B ≈ [V Q] [T, Cᵀ; C, C (T + μ I)⁻¹ Cᵀ] [V Q]ᵀ.

With ``μ = 0`` it recovers a semidefinite ``B`` of rank ``k`` from ``k`` directions. With ``μ = 1`` it is the block BFGS
update (Gratton, Sartenaer and Tshimanga, SIAM J. Optim. 21, 2011), which is positive definite whenever ``I + T`` is.
``μ`` goes from 0 to 1 as ``T`` shows negative curvature, or the asymmetry of images of several Hessians.

Nothing is guaranteed, as the images may be of earlier Hessians. lanczos.py measures what the guess leaves.
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.factor.woodbury import Root, Term, diagonalized
from petsc_h2.krylov.gram import inverse_root
from petsc_h2.krylov.updates import nystrom_terms

_DEPENDENT = 1e-12  # an eigenvalue of the Gram matrix of unit vectors that is below this is rounding error
_ROUNDING = 1e-13  # of the largest curvature; it is the least shift, which keeps T + μ I invertible
_NEGLIGIBLE = 1e-9  # half of the values of a semidefinite guess are zero, and their vectors need not be kept
_LEAST_VALUE = -0.5  # a guess may at most halve the precision, since outdated images can show any curvature


def nystrom_term(root: Root, directions: Array, images: Array, prior_images: Array) -> Term | None:
    """The term with ``μ = 0``, from `images` under the misfit alone. It spares a `root` whose ``Fᵀ`` is dear.

    It leaves out any negative curvature, and does not mend the root's own error. Collective.
    """
    tree = root.tree
    inner, here = tree.communicator.sum, tree.backend.asarray
    mixer = _orthonormalizer(inner(directions.T @ prior_images))
    mixer = mixer @ inverse_root(mixer.T @ inner(directions.T @ images) @ mixer, _NEGLIGIBLE)
    return diagonalized(tree, root.whiten(images @ here(mixer)), np.ones(mixer.shape[1])) if mixer.size else None


def secant_term(root: Root, directions: Array, images: Array) -> Term | None:
    """The term for ``(local rows, k)`` `directions` and their `images` under the precision, or None. Collective."""
    tree = root.sweeps.tree
    inner, here = tree.communicator.sum, tree.backend.asarray
    basis = root.sqrt_transpose(directions)
    mixer = here(_orthonormalizer(inner(basis.T @ basis)))
    basis = basis @ mixer
    missed = root.whiten(images) @ mixer - basis
    core = inner(basis.T @ missed)
    if not core.size or not np.isfinite(core).all():
        return None
    skew = (core - core.T) / 2
    values, rotation = np.linalg.eigh(core - skew)
    shift = min(2 * np.linalg.norm(skew, 2) + 2 * max(-values[0], 0.0) + _ROUNDING * (1 + abs(values[-1])), 1.0)
    values, rotation = values[values > _LEAST_VALUE], here(rotation[:, values > _LEAST_VALUE])
    basis, missed = basis @ rotation, (missed - basis @ here(skew)) @ rotation
    gained = nystrom_terms((missed + shift * basis).T, np.diag(values + shift)).basis
    signs = np.repeat([1.0, -1.0], [gained.shape[1], len(values)])
    guess = diagonalized(tree, np.hstack([gained, np.sqrt(shift) * basis]), signs)
    kept = np.abs(guess.values) > _NEGLIGIBLE + _ROUNDING * np.abs(guess.values).max(initial=0.0)
    return Term(guess.vectors[:, here(kept)], np.maximum(guess.values[kept], _LEAST_VALUE)) if kept.any() else None


def _orthonormalizer(gram: np.ndarray) -> np.ndarray:
    """The combinations of some vectors that are orthonormal, from their `gram` matrix."""
    scales = np.where(np.diag(gram) > 0, np.diag(gram), np.inf)[:, None] ** -0.5
    return scales * inverse_root(scales * gram * scales.T, _DEPENDENT)
