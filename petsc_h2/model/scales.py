"""The diagonal ``S`` in ``B ≈ S K S``, where the kernel ``K`` is smooth.

It holds the units of the unknowns, and the volumes of an unstructured mesh. Both vary from one point to the next, and
splines that ignore them are rough beside the operator, however smooth they are in space.
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.splines import Splines

# Damped Jacobi smooths out whatever varies from point to point. These steps remove it to many digits.
_JACOBI_STEPS, _DAMPING = 40, 0.6
_ROUGH = 0.02  # a row of a differential operator that sums to this share of its diagonal entry shows units
_ALTERNATIONS = 5  # rounds of alternating least squares; the scales need only a digit or two
_AGREEMENT = 0.8  # the share of the estimate's variance that two halves of the images must have in common
_TINY = 1e-290  # guards divisions, and is still far from underflow


def units_shown_by(sparse: SparseTerm) -> np.ndarray:
    """The ``(local_size,)`` units of the unknowns, as a sparse term shows them, or ones if it shows none. Collective.

    A differential operator nearly annihilates constants. In other units it annihilates their reciprocals instead.
    Jacobi's iteration finds that vector, and commutes with any change of units.
    """
    communicator = sparse.tree.communicator
    diagonal = sparse.diagonal()[:, None]
    ones = np.ones_like(diagonal)

    def mostly_rough(x: np.ndarray) -> bool:
        return 2 * communicator.sum(int((np.abs(sparse @ x) > _ROUGH * diagonal * x).sum())) > sparse.tree.n

    # The rows of a differential operator never sum to less than minus their diagonal, except where the units jump.
    jumps = communicator.any((sparse @ ones < -diagonal).any())
    if communicator.any((diagonal <= 0).any()) or not (jumps or mostly_rough(ones)):
        return ones[:, 0]
    smooth = diagonal**-0.5
    for _ in range(_JACOBI_STEPS):
        smooth = smooth * np.clip(1 - _DAMPING * (sparse @ smooth) / (diagonal * smooth), 0.5, 2)
    return ones[:, 0] if mostly_rough(smooth) and not jumps else 1 / smooth[:, 0]


def smoothing_scales(splines: Splines, images: Array, counted: Array) -> Array:
    """The scales that leave the `images` smoothest, or ones if the images do not agree on any. Collective."""
    xp = splines.tree.backend.xp
    mask = counted[:, None]
    even, odd, whole = (_logarithms(splines, each, mask) for each in (images[:, ::2], images[:, 1::2], images))
    variances = np.hstack([np.square(even - odd), np.square(even + odd)])
    noise, total = splines.tree.communicator.sum(variances.sum(axis=0))
    if not noise < (1 - _AGREEMENT) * total:
        return xp.ones(len(images))
    # Wiener's shrinkage, place by place, as some parts of the domain may have no smooth image.
    nearby = splines.local_mean(splines.local_mean(variances, mask), mask)
    return np.exp(whole[:, 0] * np.maximum(1 - nearby[:, 0] / (nearby[:, 1] + _TINY), 0))


def _logarithms(splines: Splines, images: Array, mask: Array) -> Array:
    """Alternating least squares for ``images ≈ scales · smooth``, where each image counts as far as it fits."""
    scales = np.ones_like(mask)
    for _ in range(_ALTERNATIONS):
        ratios = images / scales
        weights = scales * mask
        smooth = splines.local_mean(ratios, weights)
        trust = mask * smooth / (splines.local_mean(np.square(ratios - smooth), weights) + 1e-12 * smooth**2 + _TINY)
        above, below = (1 + np.einsum("ij,ij->i", trust, each)[:, None] for each in (ratios, smooth))
        scales = scales * np.clip(above / below, 0.1, 10)
        scales = np.where(mask > 0, scales / (splines.local_mean(scales, mask) + _TINY), 1.0)
    return np.log(scales)
