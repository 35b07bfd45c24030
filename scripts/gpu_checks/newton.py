"""A nonlinear inversion by inexact Gauss-Newton-CG, preconditioned by the PC's default policy, with no PETSc."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpu_checks.problems import Covariance
from petsc_h2.api.compress import make_partition
from petsc_h2.api.operators import in_tree_order, sparse_term
from petsc_h2.model.monitor import Monitor
from petsc_h2.model.tuning import Tuning
from petsc_h2.parallel.communicator import ALONE
from petsc_h2.precondition.adaptive import Adaptive
from petsc_h2.precondition.policy import History, Solve
from petsc_h2.precondition.settings import PCSettings
from petsc_h2.precondition.system import System

_MOST_STEPS, _MOST_ITERATIONS = 40, 1000
_ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve


@dataclass(frozen=True)
class Outcome:
    field: Any
    reduction: float  # of the gradient's norm
    steps: int
    products: int
    samples: int  # the products among them that were spent on an H² matrix


class Deblurring:
    """``½ ‖B (m + m³/3) − d‖² + ½ mᵀ R m``, where ``B`` is the covariance as a blur. Vectors are in tree order."""

    def __init__(self, covariance: Covariance, weight: float = 1e-7) -> None:
        """`weight` is that of the squared gradient in ``R``, in the unit square."""
        self.settings = PCSettings(device=covariance.device)
        self.partition = make_partition(ALONE, covariance.points, self.settings.with_tolerance())
        tree, (x, y) = self.partition.tree, covariance.points.T
        self._points = tree.from_user(covariance.points)
        self._blur = in_tree_order(tree, lambda block: covariance(block) / covariance.convolve.row_sum)
        regularization = weight * (covariance.n * covariance.laplacian + sp.eye_array(covariance.n))
        self._regularization = sparse_term(tree, regularization, "R").symmetric_part()
        truth = np.sin(9 * x) * np.cos(7 * y) + (np.hypot(x - 0.4, y - 0.6) < 0.2)
        self._data = self._forward(tree.from_user(tree.backend.asarray(truth[:, None])))
        self.products = 0

    def objective(self, m: Any) -> float:
        return (_norm(self._forward(m) - self._data) ** 2 + _dot(m, self._regularization @ m)) / 2

    def gradient(self, m: Any) -> Any:
        return (1 + m * m) * self._blur(self._forward(m) - self._data) + self._regularization @ m

    def system(self, m: Any) -> System:
        slopes = 1 + m * m

        def hessian(x: Any) -> Any:
            self.products += x.shape[1]
            return slopes * self._blur(self._blur(slopes * x)) + self._regularization @ x

        return System(self.partition, hessian, self._regularization, True, hessian, self._points)

    def _forward(self, m: Any) -> Any:
        return self._blur(m + m * m * m / 3)


def minimize(problem: Deblurring, reduction: float, loosest: float = 0.1) -> Outcome:
    """Each linear solve lowers its residual by `loosest`, or by the root of the gradient's fall so far."""
    tree = problem.partition.tree
    m = tree.backend.xp.zeros((tree.n, 1))
    policy, gradient = Adaptive(problem.system(m), problem.settings, Monitor(), Tuning()), problem.gradient(m)
    first, fall, steps = _norm(gradient), 1.0, 0
    while fall > reduction and steps < _MOST_STEPS:
        policy.update(system := problem.system(m))
        step = _conjugate_gradients(system.product, policy, -gradient, min(loosest, np.sqrt(fall)))
        before, length = problem.objective(m), 1.0
        while problem.objective(m + length * step) > before + _ARMIJO * length * _dot(gradient, step) and length > 1e-3:
            length /= 2
        m = m + length * step
        gradient = problem.gradient(m)
        fall, steps = _norm(gradient) / first, steps + 1
    return Outcome(tree.to_user(m)[:, 0], fall, steps, problem.products, policy.cost_model.samples)


def _conjugate_gradients(hessian: Callable[[Any], Any], policy: Adaptive, b: Any, rtol: float) -> Any:
    """It calls the policy as PETSc's ``cg`` calls the PC."""
    policy.prepare(Solve(b, rtol, _MOST_ITERATIONS))
    steps: list[Any] = []
    residuals, direction, last = [b], 0 * b, 1.0
    while _norm(residuals[-1]) > rtol * _norm(b) and len(steps) < _MOST_ITERATIONS:
        preconditioned = policy.apply(residuals[-1])
        energy = _dot(residuals[-1], preconditioned)
        direction, last = preconditioned + energy / last * direction, energy
        image = hessian(direction)
        length = energy / _dot(direction, image)
        steps.append(length * direction)
        residuals.append(residuals[-1] - length * image)
    step_rows, residual_rows = (np.stack([each[:, 0] for each in columns]) for columns in (steps, residuals))
    policy.finish(History(step_rows, residual_rows, len(steps)))
    return sum(steps)


def _dot(x: Any, y: Any) -> float:
    return float((x * y).sum())


def _norm(x: Any) -> float:
    return _dot(x, x) ** 0.5
