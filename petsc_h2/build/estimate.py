"""Norms of an operator that is known through a few of its products. All are collective."""

from __future__ import annotations

import numpy as np

from petsc_h2.build.sketch import Operator
from petsc_h2.tree.team import Team


def frobenius_norm(team: Team, images: np.ndarray) -> float:
    """Estimate ``‖A‖_F`` from the images of Gaussian columns."""
    return float(np.sqrt(team.sum(np.square(images).sum()) / images.shape[1]))


def typical_singular_value(team: Team, images: np.ndarray) -> float:
    """Estimate ``sqrt(tr (AᵀA)² / tr AᵀA)``, which is at most ``‖A‖₂``, roughly, from Gaussian columns."""
    gram = team.sum(images.T @ images)
    square = np.mean(np.diag(gram))
    if square == 0 or len(gram) < 2:
        return float(np.sqrt(square))
    return float(np.sqrt(square * np.mean(np.square(gram[np.triu_indices(len(gram), 1)] / square))))


def skew_norm(team: Team, omega: np.ndarray, images: np.ndarray) -> float:
    """Estimate ``‖A − Aᵀ‖_F / 2`` from ``images = A omega``. Noise in the products shows here too."""
    core = team.sum(omega.T @ images)
    pairs = len(core) * (len(core) - 1)
    return float(np.linalg.norm(core - core.T) / (2 * np.sqrt(pairs))) if pairs else 0.0


def two_norm(team: Team, apply: Operator, images: np.ndarray, steps: int, enough: float = np.inf) -> float:
    """A lower bound on ``‖A‖₂``, from at most `steps` Lanczos products. It stops once it passes `enough`.

    The start is the dominant direction of `images`, products of ``A`` that are already paid for.
    The bound is ``‖A V‖₂`` for the Lanczos basis ``V``, which holds for a nonsymmetric ``A`` too.
    """
    vector = images @ np.linalg.eigh(team.sum(images.T @ images))[1][:, -1:]
    basis = products = images[:, :0]
    bound = 0.0
    for _ in range(steps):
        before = frobenius_norm(team, vector)
        for _ in range(2):
            vector = vector - basis @ team.sum(basis.T @ vector)
        length = frobenius_norm(team, vector)
        if length <= 1e-10 * before or bound > enough:
            break
        basis = np.hstack([basis, vector / length])
        vector = apply(basis[:, -1:])
        products = np.hstack([products, vector])
        bound = float(np.sqrt(np.linalg.eigvalsh(team.sum(products.T @ products))[-1]))
    return bound
