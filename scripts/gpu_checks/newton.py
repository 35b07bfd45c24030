"""A nonlinear inversion on the device, by inexact Gauss-Newton-CG on a `HessianSolver`, and by the optimizer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp

import petsc_h2
from gpu_checks.problems import Covariance
from petsc_h2.backend.devices import backend_named, to_host

_MOST_STEPS = 40
_ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve


@dataclass(frozen=True)
class Outcome:
    field: Any
    reduction: float  # of the gradient's norm
    steps: int
    products: int


class Deblurring:
    """``½ ‖B (m + m³/3) − d‖² + ½ mᵀ R m``, where ``B`` is the covariance as a blur. Vectors are ``(n, 1)``."""

    def __init__(self, covariance: Covariance, weight: float = 1e-7) -> None:
        """`weight` is that of the squared gradient in ``R``, in the unit square."""
        self.covariance, self.backend, (x, y) = covariance, backend_named(covariance.device), covariance.points.T
        self.regularization = sp.csr_array(weight * (covariance.n * covariance.laplacian + sp.eye_array(covariance.n)))
        self._sparse = self.backend.sparse(self.regularization)
        truth = np.sin(9 * x) * np.cos(7 * y) + (np.hypot(x - 0.4, y - 0.6) < 0.2)
        self._data = self._forward(self.backend.asarray(truth[:, None]))
        self.products = 0

    def objective(self, m: Any) -> float:
        return (_norm(self._forward(m) - self._data) ** 2 + _dot(m, self._sparse @ m)) / 2

    def gradient(self, m: Any) -> Any:
        return (1 + m * m) * self._blur(self._forward(m) - self._data) + self._sparse @ m

    def hessian(self, m: Any) -> Callable[[Any], Any]:
        slopes = 1 + m * m

        def product(x: Any) -> Any:
            self.products += x.shape[1]
            return slopes * self._blur(self._blur(slopes * x)) + self._sparse @ x

        return product

    def _blur(self, x: Any) -> Any:
        return self.covariance(x) / self.covariance.convolve.row_sum

    def _forward(self, m: Any) -> Any:
        return self._blur(m + m * m * m / 3)


def minimize(problem: Deblurring, reduction: float, loosest: float = 0.1) -> Outcome:
    """Each linear solve lowers its residual by `loosest`, or by the root of the gradient's fall so far."""
    solver = petsc_h2.HessianSolver(problem.covariance.points, device=problem.covariance.device)
    m = problem.backend.xp.zeros((problem.covariance.n, 1))
    gradient = problem.gradient(m)
    first, fall, steps = _norm(gradient), 1.0, 0
    while fall > reduction and steps < _MOST_STEPS:
        rtol = min(loosest, fall**0.5)
        step = solver.solve(problem.hessian(m), -gradient[:, 0], problem.regularization, rtol=rtol)[:, None]
        before, length = problem.objective(m), 1.0
        while problem.objective(m + length * step) > before + _ARMIJO * length * _dot(gradient, step) and length > 1e-3:
            length /= 2
        m = m + length * step
        gradient = problem.gradient(m)
        fall, steps = _norm(gradient) / first, steps + 1
    return Outcome(m[:, 0], fall, steps, problem.products)


def optimize(problem: Deblurring) -> Any:
    """The same inversion by `petsc_h2.minimize`, whose functions take and give arrays of the host."""

    def function(m: np.ndarray) -> tuple[float, np.ndarray]:
        there = problem.backend.asarray(m[:, None])
        return problem.objective(there), to_host(problem.gradient(there))[:, 0]

    covariance = problem.covariance
    options = {"points": covariance.points, "regularization": problem.regularization, "device": covariance.device}
    return scipy.optimize.minimize(
        function, np.zeros(covariance.n), jac=True, method=petsc_h2.minimize, options=options
    )


def _dot(x: Any, y: Any) -> float:
    return float((x * y).sum())


def _norm(x: Any) -> float:
    return _dot(x, x) ** 0.5
