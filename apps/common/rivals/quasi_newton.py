"""The two textbook methods that a careful user would write instead: our strongest rivals.

Both are limited-memory BFGS on top of ``(R + μ I)⁻¹``, where ``R`` is the regularization's Hessian and ``μ`` the
misfit's curvature along the last steps. Every rank holds whole vectors.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..distribute import whole, whole_matrix
from ..inversion import cost_to_near
from ..problem import Problem

_PAIRS = 256
_AVERAGED_CURVATURES = 5
_TRIALS = 30  # of a line search
_DECREASE, _FLATTENING, _ROUNDING = 1e-4, 0.9, 1e-10  # Wolfe's two constants, and the noise in the objective


class _Inverse:
    """The two-loop recursion of Nocedal (1980)."""

    def __init__(self) -> None:
        self.pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_PAIRS)
        self.base: Callable[[np.ndarray], np.ndarray] = np.copy

    def add(self, step: np.ndarray, image: np.ndarray) -> None:
        if (curvature := step @ image) > 0:
            self.pairs.append((step / np.sqrt(curvature), image / np.sqrt(curvature)))

    def rest_on(self, regularization: Any, shift: float) -> None:
        matrix = sp.csc_array(regularization + shift * sp.eye_array(regularization.shape[0]))
        self.base = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve

    def apply(self, vector: np.ndarray, scale: float = 1.0) -> np.ndarray:
        taken = []
        for step, image in reversed(self.pairs):
            taken.append(step @ vector)
            vector = vector - taken[-1] * image
        vector = scale * self.base(vector)
        for step, image in self.pairs:
            vector += (taken.pop() - image @ vector) * step
        return vector


def _misfit_curvature(step: np.ndarray, image: np.ndarray, regularization: Any) -> float:
    return float(step @ (image - regularization @ step) / (step @ step))


class MoralesNocedal:
    """Automatic preconditioning (Morales and Nocedal, 2000): the products of each CG solve serve the later ones."""

    def __init__(self) -> None:
        self._inverse, self._regularization, self._shift = _Inverse(), None, 0.0
        self._products: list[tuple[np.ndarray, np.ndarray]] = []

    def setUp(self, pc: Any) -> None:
        amat, pmat = pc.getOperators()
        if self._regularization is None:
            self._listen_to(amat.getPythonContext())
        elif self._products:
            self._shift = abs(_misfit_curvature(*self._products[-1], self._regularization))
        self._regularization = whole_matrix(pmat)
        for pair in self._products:
            self._inverse.add(*pair)
        self._products.clear()
        if self._shift:
            self._inverse.rest_on(self._regularization, self._shift)

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        y.array[:] = self._inverse.apply(whole(x.array_r))[slice(*x.getOwnershipRange())]

    def _listen_to(self, hessian: Any) -> None:
        multiply = hessian.mult

        def mult(mat: Any, x: Any, y: Any) -> None:
            multiply(mat, x, y)
            self._products.append((whole(x.array_r).copy(), whole(y.array_r).copy()))

        hessian.mult = mult


class _Point(NamedTuple):
    m: np.ndarray
    value: float
    gradient: np.ndarray


class _Stage:
    """L-BFGS on one stage of a problem, from zero."""

    def __init__(self, problem: Problem) -> None:
        self._misfit, self._regularizer, self.gradients = problem.misfit, problem.make_regularizer(), 0
        self._inverse, self._curvatures = _Inverse(), deque[float](maxlen=_AVERAGED_CURVATURES)
        self.point = self._evaluate(np.zeros(len(problem.truth)))
        self.history = [(self.gradients, self.point.value)]
        self._goal = problem.gradient_reduction * np.linalg.norm(self.point.gradient)

    def minimize(self, budget: int) -> bool:
        while np.linalg.norm(self.point.gradient) > self._goal:
            old, regularization = self.point, self._regularizer.hessian(self.point.m)
            if self.gradients >= budget or (new := self._search(self._direction(regularization))) is None:
                return False
            self.point, pair = new, (new.m - old.m, new.gradient - old.gradient)
            self.history.append((self.gradients, new.value))
            self._inverse.add(*pair)
            if (curvature := _misfit_curvature(*pair, regularization)) > 0:
                self._curvatures.append(curvature)
        return True

    def _evaluate(self, m: np.ndarray) -> _Point:
        self.gradients += 1
        misfit, penalty = (term.value_and_gradient(m) for term in (self._misfit, self._regularizer))
        return _Point(m, misfit[0] + penalty[0], misfit[1] + penalty[1])

    def _direction(self, regularization: Any) -> np.ndarray:
        _, value, gradient = self.point
        if not self._curvatures:
            return -value / (gradient @ gradient) * gradient
        self._inverse.rest_on(regularization, np.exp(np.log(self._curvatures).mean()))
        image = self._inverse.pairs[-1][1]
        return -self._inverse.apply(gradient, 1 / (image @ self._inverse.base(image)))

    def _search(self, direction: np.ndarray) -> _Point | None:
        """For Wolfe's conditions, or Hager and Zhang's (2005) approximate ones where rounding hides the decrease."""
        start, slope = self.point, self.point.gradient @ direction
        short, long, length = 0.0, np.inf, 1.0
        for _ in range(_TRIALS):
            trial = self._evaluate(start.m + length * direction)
            gain, steepness = start.value - trial.value, trial.gradient @ direction / slope
            lower = gain >= -_DECREASE * length * slope
            if not (lower or (abs(gain) <= _ROUNDING * abs(start.value) and steepness >= -_FLATTENING)):
                long = length
            elif steepness > _FLATTENING:
                short = length
            else:
                return trial
            length = min(4 * length, (short + long) / 2)
        return None


def lbfgs(problem: Problem, budget: int) -> dict[str, Any]:
    """The figures of a solve of every stage, in about `budget` gradients at most."""
    clock, gradients = time.perf_counter(), 0
    while True:
        stage = _Stage(problem)
        converged = stage.minimize(budget - gradients)
        gradients += stage.gradients
        if not (converged and problem.next_stage):
            break
        problem = problem.next_stage(stage.point.m)
    figures = {"converged": converged, "products": 0, "gradients": gradients, "objective": float(stage.point.value)}
    figures["cost_to_near"] = gradients - stage.gradients + cost_to_near(stage.history)
    return figures | {"seconds": time.perf_counter() - clock, "unknowns": len(problem.truth)}
