"""What the images of Gaussian columns tell of an operator, for no further product. All are collective."""

from __future__ import annotations

import numpy as np

from petsc_h2.tree.team import Team

ASYMMETRY_LIMIT = 2e-3  # below this, asymmetry is taken for the noise of inexact solves


def typical_singular_value(team: Team, images: np.ndarray) -> float:
    """A rough estimate of ``sqrt(tr (AᵀA)² / tr AᵀA)``, which is at most ``‖A‖₂``."""
    gram = team.sum(images.T @ images)
    square = np.mean(np.diag(gram))
    if square == 0 or len(gram) < 2:
        return float(np.sqrt(square))
    return float(np.sqrt(square * np.mean(np.square(gram[np.triu_indices(len(gram), 1)] / square))))


def mismatch(team: Team, omega: np.ndarray, images: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """Estimate the Frobenius norm and the 2-norm of ``(A − Bᵀ) / 2``, from the images of `omega` under both.

    With ``B = A`` that is the skew part. Noise in the products shows in the first figure, and hardly in the second.
    """
    core = team.sum(omega.T @ images)
    return core_mismatch(core, core if other is images else team.sum(omega.T @ other))


def frobenius_mismatch(core: np.ndarray, other: np.ndarray) -> float:
    """The first figure of `core_mismatch`, which is far cheaper than the second."""
    count = len(core)
    return float(np.linalg.norm(core - other.T) / 2 / np.sqrt(count * (count - 1))) if count > 1 else 0.0


def core_mismatch(core: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """`mismatch`, from ``Ωᵀ A Ω`` and ``Ωᵀ B Ω``."""
    count, frobenius = len(core), frobenius_mismatch(core, other)
    if count < 2:
        return 0.0, 0.0
    # Noise of that size alone would give the core a 2-norm of 2 sqrt(count) times it.
    above_noise = np.linalg.norm((core - other.T) / 2, 2) ** 2 - 5 * count * frobenius**2
    return frobenius, float(np.sqrt(max(above_noise, 0)) / count)
