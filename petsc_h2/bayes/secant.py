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
from petsc_h2.factor.woodbury import Root, Term
from petsc_h2.tree.cluster import ClusterTree

_DEPENDENT = 1e-12  # an eigenvalue of the Gram matrix of unit vectors that is below this is rounding error
_ROUNDING = 1e-13  # of the largest curvature; it is the least shift, which keeps T + μ I invertible
_NEGLIGIBLE = 1e-9  # half of the values of a semidefinite guess are zero, and their vectors need not be kept
_LEAST_VALUE = -0.5  # a guess may at most halve the precision, since outdated images can show any curvature


def secant_term(root: Root, directions: Array, images: Array) -> Term | None:
    """The term for ``(local rows, k)`` `directions` and their `images` under the precision, or None. Collective."""
    tree = root.sweeps.tree
    inner, here = tree.communicator.sum, tree.backend.asarray
    basis = root.sqrt_transpose(directions)
    mixer = _orthonormalizer(tree, basis)
    basis = basis @ mixer
    missed = root.whiten(images) @ mixer - basis
    core = inner(basis.T @ missed)
    if not core.size or not np.isfinite(core).all():
        return None
    values, rotation = np.linalg.eigh((core + core.T) / 2)
    doubt = np.linalg.norm(core - core.T, 2) + 2 * max(-values[0], 0.0) + _ROUNDING * (1 + abs(values[-1]))
    rotation = here(rotation[:, values > _LEAST_VALUE])
    values = values[values > _LEAST_VALUE]
    basis = basis @ rotation
    missed = missed @ rotation
    for _ in range(2):  # Gram-Schmidt twice is orthogonal to rounding
        missed = missed - basis @ here(inner(basis.T @ missed))
    # The same basis in one sweep, since the images may lie almost within the directions.
    both = np.hstack([basis, missed])
    both = both @ _orthonormalizer(tree, both)
    inside = inner(both.T @ basis)
    outside = inner(both.T @ missed)
    cross = inside @ outside.T
    guess = (inside * values) @ inside.T + cross + cross.T + (outside / (values + min(doubt, 1.0))) @ outside.T
    values, rotation = np.linalg.eigh(guess)
    kept = np.abs(values) > _NEGLIGIBLE + _ROUNDING * np.abs(values).max(initial=0.0)
    return Term(both @ here(rotation[:, kept]), np.maximum(values[kept], _LEAST_VALUE)) if kept.any() else None


def _orthonormalizer(tree: ClusterTree, columns: Array) -> Array:
    """The matrix that combines the `columns` into an orthonormal basis of their span. Collective."""
    mixer = np.eye(columns.shape[1])
    for _ in range(2):  # a Gram matrix squares the condition number, and the second pass repairs that
        mixed = columns @ tree.backend.asarray(mixer)
        gram = tree.communicator.sum(mixed.T @ mixed)
        scales = np.where(np.diag(gram) > 0, np.diag(gram), np.inf) ** -0.5
        values, vectors = np.linalg.eigh(gram * scales * scales[:, None])
        kept = values > _DEPENDENT
        mixer = mixer @ (scales[:, None] * vectors[:, kept] / np.sqrt(values[kept]))
    return tree.backend.asarray(mixer)
