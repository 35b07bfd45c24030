"""Regularizers with sparse Hessians. They take the whole parameter, as a NumPy array."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from .triangles import IDENTITY, Triangles


class Regularizer(Protocol):
    def value_and_gradient(self, m: np.ndarray) -> tuple[float, np.ndarray]: ...

    def hessian(self, m: np.ndarray) -> sp.csr_array:
        """The positive definite matrix for the Newton step at `m`."""


class H1:
    """``α/2 ∫ |∇m|² + m²``."""

    def __init__(self, mesh: Triangles, alpha: float) -> None:
        self._matrix = sp.csr_array(alpha * (mesh.stiffness(IDENTITY) + sp.diags_array(mesh.lumped_mass)))

    def value_and_gradient(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = self._matrix @ m
        return 0.5 * m @ gradient, gradient

    def hessian(self, m: np.ndarray) -> sp.csr_array:
        return self._matrix


class TotalVariation:
    """``α ∫ sqrt(|∇m|² + β) + m²/2``, with the primal-dual Newton matrix of Chan, Golub and Mulet.

    The unit vector ``∇m / sqrt(|∇m|² + β)`` is tracked as a variable of its own, the `dual`. That keeps
    Newton's steps long near the jumps, and the matrix tends to the true Hessian as the steps shrink.
    """

    def __init__(self, mesh: Triangles, alpha: float, beta: float) -> None:
        self._mesh, self._alpha, self._beta = mesh, alpha, beta
        self._last_slope = np.zeros((2, len(mesh.cells)))
        self._dual = np.zeros((2, len(mesh.cells)))

    def value_and_gradient(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        mesh, slope = self._mesh, self._slope(m)
        length = self._length(slope)
        value = mesh.areas @ length + 0.5 * mesh.lumped_mass @ m**2
        gradient = mesh.gradient.T @ (mesh.areas * slope / length).ravel() + mesh.lumped_mass * m
        return self._alpha * value, self._alpha * gradient

    def hessian(self, m: np.ndarray) -> sp.csr_array:
        mesh, slope = self._mesh, self._slope(m)
        self._advance_dual(slope)
        length = self._length(slope)
        outer = self._dual[:, None] * (slope / length)[None, :]
        tensor = (IDENTITY - (outer + outer.swapaxes(0, 1)) / 2) / length
        return sp.csr_array(self._alpha * (mesh.stiffness(tensor) + sp.diags_array(mesh.lumped_mass)))

    def _advance_dual(self, slope: np.ndarray) -> None:
        """Newton's step on ``length · dual = slope``, projected on the unit disc."""
        old, length = self._last_slope, self._length(self._last_slope)
        stretch = (old * (slope - old)).sum(axis=0) / length
        dual = (slope - stretch * self._dual) / length
        self._dual, self._last_slope = dual / np.maximum(1, np.linalg.norm(dual, axis=0)), slope

    def _slope(self, m: np.ndarray) -> np.ndarray:
        return (self._mesh.gradient @ m).reshape(2, -1)

    def _length(self, slope: np.ndarray) -> np.ndarray:
        return np.sqrt((slope**2).sum(axis=0) + self._beta)
