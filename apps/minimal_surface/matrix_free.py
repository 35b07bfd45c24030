"""The same minimization with a Hessian that is known only by its products, to compare preconditioners.

The area is split into the Dirichlet energy, whose Laplacian is ``Pmat``, and the rest.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..common.plots import Maps
from ..common.problem import Problem, Product
from ..common.regularizers import h1
from ..common.spaces import Space
from .model import Surface


class _Rest:
    """The area less the Dirichlet energy, in the role of the `Misfit`."""

    data_count = 1

    def __init__(self, surface: Surface, energy: Any, start: np.ndarray) -> None:
        self._surface = surface
        self._energy = energy
        self._start = start

    def value_and_gradient(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        area, energy = self._surface.value_and_gradient(self._start + m), self._energy.value_and_gradient(m)
        return area[0] - energy[0], area[1] - energy[1]

    def hessian(self, m: np.ndarray) -> Product:
        return (self._surface.hessian(self._start + m) - self._energy.hessian(m)).__matmul__


def problem_of(surface: Surface) -> Problem:
    """The minimization as a `Problem`, whose unknown is the change from the harmonic surface."""
    mesh, inner = surface.mesh, surface.inner
    space = Space(surface.points, mesh.weights, mesh.gradient[:, inner], mesh.lumped_mass[inner])
    energy = h1(space, 1.0)
    start = surface.start()
    return Problem(
        title="Minimal surface",
        space=space,
        truth=surface.exact[inner] - start,
        misfit=_Rest(surface, energy, start),
        make_regularizer=lambda: energy,
        view=Maps(mesh, "height", lambda m: surface.heights(start + m)),
        gradient_reduction=1e-6,
    )
