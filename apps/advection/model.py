"""The data misfit ``‖B u − d‖² / 2σ²``, where ``A u = M m``, with its gradient and Hessian product."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..distribute import local_part, to_mat
from .discretization import Discretization


def true_source(points: np.ndarray) -> np.ndarray:
    """A disc, a bar and a triangle."""
    x, y = points.T
    disc = np.hypot(x - 0.28, y - 0.66) < 0.16
    bar = (np.abs(x - 0.58) < 0.28) & (np.abs(y - 0.24) < 0.08)
    triangle = (x > 0.56) & (y > 0.5) & (x + y < 1.42)
    return 1.0 * disc + 0.6 * bar + 0.8 * triangle


class SourceMisfit:
    """With ``J = B A⁻¹ M``, the gradient is ``Jᵀ (J m − d) / σ²`` and the Hessian ``Jᵀ J / σ²``."""

    def __init__(self, discretization: Discretization, truth: np.ndarray, observations: int, noise: float) -> None:
        rng = np.random.default_rng(0)
        self.data_count = observations
        self._source = to_mat(discretization.source_matrix, (3, 1))
        self._observe = to_mat(discretization.observation_matrix(rng.random((observations, 2))), (1, 3))
        self._solver = _state_solver(to_mat(discretization.state_matrix, (3, 3)).convert("baij"))
        m, self._load = self._source.createVecs()
        self._state, self._residual = self._observe.createVecs()

        m.array[:] = local_part(m, truth)
        self._forward(m)
        self._data = self._residual.copy()
        self._sigma = noise * self._data.norm(PETSc.NormType.INFINITY)
        if self._sigma == 0:
            raise ValueError("the mesh is too coarse to hold the source; raise --side")
        self._data.array[:] += self._sigma * local_part(self._data, rng.standard_normal(observations))

    def value_and_gradient(self, m: Any, gradient: Any) -> float:
        self._forward(m)
        self._residual.axpy(-1.0, self._data)
        self._adjoint(gradient)
        return 0.5 * (self._residual.norm() / self._sigma) ** 2

    def hessian_product(self, direction: Any, result: Any) -> None:
        self._forward(direction)
        self._adjoint(result)

    def _forward(self, m: Any) -> None:
        """``residual = J m``."""
        self._source.mult(m, self._load)
        self._solver.solve(self._load, self._state)
        self._observe.mult(self._state, self._residual)

    def _adjoint(self, result: Any) -> None:
        """``result = Jᵀ residual / σ²``."""
        self._observe.multTranspose(self._residual, self._load)
        self._solver.solveTranspose(self._load, self._state)
        self._source.multTranspose(self._state, result)
        result.scale(self._sigma**-2)


def _state_solver(matrix: Any) -> Any:
    """LU on each rank, which at this size is four times faster than a distributed LU. Its prefix is ``-state_``."""
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix("state_")
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("lu" if matrix.getComm().size == 1 else "redundant")
    ksp.setErrorIfNotConverged(True)
    ksp.setFromOptions()
    return ksp
