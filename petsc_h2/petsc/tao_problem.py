"""The callbacks, matrices and bounds of a TAO, as the optimizer's `Problem`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from petsc_h2.api.checks import resolve_communicator
from petsc_h2.api.operators import is_sparse_mat, sparse_term
from petsc_h2.petsc.bounds import PENALTY
from petsc_h2.petsc.coordinates import given_coordinates, points_on_vec
from petsc_h2.petsc.unwrapped import compute_bounds
from petsc_h2.precondition.system import System

START = "petsc_h2_start"  # the attribute of a TAO that holds the start of its last solve
_NUDGE = 1e-3  # of the way that is probed; single precision resolves that
_UNBOUNDED = 1e300  # PETSc's infinity is a large finite number


class TaoProblem:
    """All methods are collective."""

    precision = float(np.finfo(float).eps)

    def __init__(self, tao: Any) -> None:
        self._tao, self._communicator = tao, resolve_communicator(tao.getComm())
        self._amat, pmat = tao.getHessian()[:2]
        self._pmat = pmat or self._amat
        self.penalty = tao.getAttr(PENALTY)
        self.has_products = gives_products(tao)
        self._x, self._gradient = (tao.getSolution().duplicate() for _ in range(2))
        compute_bounds(tao)
        self.lower, self.upper = map(self._bound, tao.getVariableBounds(), (-np.inf, np.inf))
        if self._communicator.any(not (self.lower <= self.upper).all()):
            raise ValueError("some lower bounds are above the upper ones, or NaN; correct them")

    def points(self) -> np.ndarray | None:
        """Those on the solution, or else those on the Hessian."""
        points = points_on_vec(self._communicator, self._tao.getSolution())
        if points is None and self._amat:
            return given_coordinates(self._communicator, self._amat, self._pmat)
        return points

    def rounded(self, m: np.ndarray) -> np.ndarray:
        return m

    def evaluate(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        self._x.array[:] = m
        return self._tao.computeObjectiveGradient(self._x, self._gradient), self._gradient.array_r.copy()

    def linearize(self, m: np.ndarray, whole: bool) -> tuple[Any, Any]:
        if not (self._amat and (whole or is_sparse_mat(self._pmat))):
            return None, None
        self._x.array[:] = m
        self._tao.computeHessian(self._x, self._amat, self._pmat)
        return self._amat if whole else None, self._pmat if is_sparse_mat(self._pmat) else None

    def publish(self, m: np.ndarray, gradient: np.ndarray) -> float:
        """Write a point and its projected gradient into the TAO's vectors, and return the TAO's norm of the latter."""
        self._tao.getSolution().array[:] = m
        self._gradient.array[:] = gradient
        if vec := self._tao.getGradient()[0]:
            self._gradient.copy(vec)
        if not (metric := self._tao.getGradientNorm()):
            return self._gradient.norm()
        metric.mult(self._gradient, self._x)
        return math.sqrt(self._gradient.dot(self._x))

    def _bound(self, vec: Any, end: float) -> np.ndarray:
        values = vec.array_r if vec else np.full(self._x.getLocalSize(), end)
        return np.where(np.abs(values) >= _UNBOUNDED, np.copysign(np.inf, values), values)


def gives_products(tao: Any) -> bool:
    """Whether ``Amat`` is surely the whole Hessian. One sparse matrix in both places may be only the known part."""
    amat, pmat = tao.getHessian()[:2]
    return bool(amat) and not (is_sparse_mat(amat) and (not pmat or amat == pmat))


def as_minimized(tao: Any, system: System, has_prior: bool) -> System:
    """The Hessian of what our optimizer has minimized, from the `system` of the TAO's matrices. Collective."""
    solution, weight = tao.getSolution(), tao.getPythonContext().weight
    if not gives_products(tao) and not _is_whole_hessian(tao):
        raise ValueError(
            "the TAO's Hessian is only its sparse part, which is enough to minimize but not for a posterior; "
            "set one with the products of the whole as Amat, or call Laplace.from_operator"
        )
    if weight == 1:
        return system
    if has_prior:
        raise ValueError("the optimizer has scaled the penalty, which prior would undo; leave prior out")
    penalty = tao.getAttr(PENALTY).hessian(solution.array_r.copy())
    term = sparse_term(system.partition.tree, penalty, "the penalty's Hessian").symmetric_part()
    exact = (system.exact if system.has_exact else term) + term.scaled(weight - 1)
    return replace(system, hessian=lambda x: system.hessian(x) + (weight - 1) * (term @ x), exact=exact, has_exact=True)


def _is_whole_hessian(tao: Any) -> bool:
    """Whether ``Amat`` has about the curvature that differences of gradients show.

    They look along the way that the solve has come, which the data have set. That may be empty, so they also look along
    the solution.
    """
    solution = tao.getSolution()
    way, before, after = solution.copy(), solution.duplicate(), solution.duplicate()
    if (start := tao.getAttr(START)) is not None:
        way.array[:] -= start
    for direction in (way, solution) if way.norm() > _NUDGE**2 * solution.norm() else (solution,):
        tao.computeGradient(solution - _NUDGE * direction, before)
        tao.computeGradient(solution, after)
        if direction.dot(after - before) > 1.5 * _NUDGE * direction.dot(tao.getHessian()[0] * direction):
            return False
    return True
