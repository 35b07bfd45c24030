"""What the images of Gaussian columns tell of an operator, for no further product.

For independent standard normal vectors ``u`` and ``v``, the mean of ``(uᵀ B v)²`` is ``‖B‖_F²``. Each estimate here
averages that over the pairs of a sketch's columns, for ``B = AᵀA`` or for the skew part of ``A``. Tall arguments are
``(local rows, k)`` and cores are ``(k, k)``. Functions that take a communicator are collective.
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.tall import column_products
from petsc_h2.parallel.communicator import Communicator

ASYMMETRY_LIMIT = 2e-3  # of the norm; a smaller skew part is taken for the noise of inexact solves
# Norms are found from squares. Outside these sizes, the squares of an operator's entries or of their rounding errors
# come too close to the limits of double precision, which are about 1e±308.
SMALLEST_SCALE, LARGEST_SCALE = 1e-130, 1e130
# Noise alone gives a core of k columns a squared 2-norm of about 4 k times its squared Frobenius mismatch. A little
# more is taken off, so that chance does not pass for a skew part.
_NOISE_IN_CORE = 5


def typical_singular_value(communicator: Communicator, images: np.ndarray) -> float:
    """A rough estimate of ``sqrt(tr (AᵀA)² / tr AᵀA)``, which is at most ``‖A‖₂``."""
    gram = communicator.sum(column_products(images, images))
    square = np.mean(np.diag(gram))
    if square == 0 or len(gram) < 2:
        return float(np.sqrt(square))
    return float(np.sqrt(square * np.mean(np.square(gram[np.triu_indices(len(gram), 1)] / square))))


def mismatch(communicator: Communicator, omega: np.ndarray, images: np.ndarray, other: np.ndarray) -> float:
    """Estimate the Frobenius norm of ``(A − Bᵀ) / 2``, from the images of `omega` under both.

    With ``B = A`` that is the skew part, and the noise in the products.
    """
    core = communicator.sum(omega.T @ images)
    return frobenius_mismatch(core, core if other is images else communicator.sum(omega.T @ other))


def frobenius_mismatch(core: np.ndarray, other: np.ndarray) -> float:
    """Estimate the Frobenius norm of ``(A − Bᵀ) / 2`` from the cores ``Ωᵀ A Ω`` and ``Ωᵀ B Ω``."""
    count = len(core)
    return float(np.linalg.norm(core - other.T) / 2 / np.sqrt(count * (count - 1))) if count > 1 else 0.0


def spectral_mismatch(core: np.ndarray, other: np.ndarray) -> float:
    """Estimate the 2-norm of ``(A − Bᵀ) / 2`` from the cores ``Ωᵀ A Ω`` and ``Ωᵀ B Ω``, less what noise explains."""
    if (count := len(core)) < 2:
        return 0.0
    of_noise = _NOISE_IN_CORE * count * frobenius_mismatch(core, other) ** 2
    half = (core - other.T) / 2
    above_noise = np.linalg.eigvalsh(half.T @ half)[-1] - of_noise
    return float(np.sqrt(max(above_noise, 0)) / count)
