"""The library's penalties on a finite element space. They take the parameter on this rank's whole space."""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp
from mpi4py import MPI

import petsc_h2

from .spaces import Space


def quadratic(matrix: sp.sparray) -> Any:
    return petsc_h2.Quadratic(matrix, comm=MPI.COMM_SELF)


def h1(space: Space, alpha: float, kappa: float = 1.0) -> Any:
    """The penalty ``α/2 ∫ |∇m|² + κ² m²``."""
    return quadratic(alpha * (space.stiffness(space.identity) + kappa**2 * sp.diags_array(space.lumped_mass)))


def total_variation(space: Space, alpha: float, beta: float, unit: float = 1.0) -> Any:
    """The penalty ``α ∫ sqrt(|∇u|² + β) + u²/2``, where ``u = m / unit``."""
    cells, gradient = len(space.weights), sp.csr_array(space.gradient / unit)
    differences = [gradient[first : first + cells] for first in range(0, gradient.shape[0], cells)]
    variation = petsc_h2.TotalVariation(differences, alpha * space.weights, beta, comm=MPI.COMM_SELF)
    return variation + quadratic(sp.diags_array(alpha / unit**2 * space.lumped_mass))
