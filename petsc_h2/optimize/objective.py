"""The user's problem, and the optimizer's view of it: in tree order, checked, and split into misfit and penalty."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from petsc_h2.api.checks import real_array
from petsc_h2.api.workspace import Workspace
from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.model.scales import units_shown_by
from petsc_h2.precondition.system import System

# In powers of two: the sizes of gradients that are compared, and a gap among many of them, or among a few.
_OCTAVES, _GAP, _WIDE_GAP = 128, 4, 16
_MANY = 32


class Problem(Protocol):
    """What `minimize` and `Tao` make of their callers' functions. Vectors are this rank's rows, on the host.

    Attributes:
        penalty: a term of the objective, or None.
        has_products: whether `linearize` can give the whole Hessian.
        precision: the rounding unit of the results so far, as far as their types show it.
    """

    penalty: Any
    has_products: bool
    precision: float
    lower: np.ndarray
    upper: np.ndarray

    def rounded(self, m: np.ndarray) -> np.ndarray:
        """The nearest point that the functions can be given."""

    def evaluate(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective and its gradient, which need not be finite."""

    def linearize(self, m: np.ndarray, whole: bool) -> tuple[Any, Any]:
        """The whole Hessian if that is wanted, and its sparse part. Either may be None."""


class Point(NamedTuple):
    """A point with the two parts of the objective there, and their gradients. With no penalty, all is misfit."""

    x: Array
    misfit: float
    misfit_gradient: Array
    penalty: float
    penalty_gradient: Array


class Objective:
    """Evaluates a `Problem` for the optimizer. All methods are collective.

    Attributes:
        weight: the factor on the penalty.
        units: ``(rows,)``. Steps are measured by ``x · units``, and gradients by ``g / units``.
        lower, upper: the bounds on a step, which a `fence` may have narrowed.
        evaluations: how many gradients it has asked for.
    """

    def __init__(self, problem: Problem, space: Workspace, start: np.ndarray) -> None:
        self.problem, self.space, self.communicator = problem, space, space.communicator
        self.weight, self.evaluations = 1.0, 0
        if (evaluated := self._evaluate(start)) is None:
            raise ValueError("the objective or its gradient is NaN or infinite at the start; start where it is defined")
        self.first_system = self._system(start, whole=False)
        self.tree = self.first_system.partition.tree
        self.first_point = self._split(start, *evaluated)
        self.lower, self.upper = self.enter(problem.lower), self.enter(problem.upper)
        self._bounds = self.lower, self.upper
        self._is_bounded = self.communicator.any(np.isfinite([problem.lower, problem.upper]).any())
        self.units = self.tree.backend.asarray(units_shown_by(self.first_system.exact))
        if (learned := space.preconditioner.learned) and learned.known.units is not None:
            self.units = learned.known.units  # as an earlier run has found them

    def enter(self, rows: np.ndarray) -> Array:
        return self.tree.from_user(self.tree.backend.asarray(rows[:, None].copy()))[:, 0]

    def leave(self, x: Array) -> np.ndarray:
        return to_host(self.tree.to_user(x[:, None]))[:, 0]

    def at(self, x: Array) -> Point | None:
        """The nearest feasible point, evaluated, or None where the objective is not defined."""
        m = self.problem.rounded(self.leave(self.clipped(x)))
        evaluated = self._evaluate(m)
        return evaluated and self._split(m, *evaluated)

    def penalty_at(self, x: Array) -> tuple[float, Array]:
        """The penalty and its gradient, with no weight."""
        if self.problem.penalty is None:
            return 0.0, np.zeros_like(x)
        m = self.leave(x)
        with self.communicator.agree():
            value, gradient = self.problem.penalty.value_and_gradient(m)
            gradient = to_host(real_array(gradient, "the penalty's gradient"))
            if gradient.shape != m.shape:
                raise ValueError(f"the penalty's gradient has shape {gradient.shape}; return this rank's {len(m)} rows")
        return float(value), self.enter(gradient)

    def system(self, x: Array, whole: bool) -> System:
        """The sparse part at `x`, with no weight, and with `whole` the Hessian too."""
        return self._system(self.leave(x), whole)

    def value(self, point: Point) -> float:
        return point.misfit + self.weight * point.penalty

    def gradient(self, point: Point) -> Array:
        return point.misfit_gradient + self.weight * point.penalty_gradient

    def free(self, x: Array, gradient: Array) -> Array:
        """The mask of the rows in which the gradient does not push against a bound."""
        return _free(x, gradient, self.lower, self.upper)

    def projected_gradient(self, point: Point) -> Array:
        gradient = self.gradient(point)
        return gradient * _free(point.x, gradient, *self._bounds)

    def steepness(self, point: Point) -> float:
        """The norm of the projected gradient, in the `units`."""
        return self.norm(self.projected_gradient(point) / self.units)

    @property
    def is_fenced(self) -> bool:
        return self.lower is not self._bounds[0]

    @property
    def has_bounds(self) -> bool:
        return self._is_bounded or self.is_fenced

    def fence(self, x: Array | None) -> None:
        """Keep the steps within the range of the values in `x`, or with None only within the user's bounds.

        An objective is most often undefined beyond some value of any unknown, as below zero or above a stable speed.
        """
        self.lower, self.upper = self._bounds
        if x is not None:
            scaled = to_host(x * self.units)
            least, most = (
                self.communicator.min(scaled.min(initial=np.inf)),
                self.communicator.max(scaled.max(initial=-np.inf)),
            )
            self.lower = np.maximum(self.lower, np.minimum(least / self.units, x))
            self.upper = np.minimum(self.upper, np.maximum(most / self.units, x))

    def clipped(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def dot(self, left: Array, right: Array) -> float:
        return float(self.communicator.sum(left @ right))

    def largest(self, x: Array) -> float:
        return float(self.communicator.max(np.abs(x).max() if len(x) else 0.0))

    def norm(self, x: Array) -> float:
        """The 2-norm, even where its square would overflow."""
        scale = self.largest(x) or 1.0
        return scale * math.sqrt(self.dot(x / scale, x / scale))

    def length(self, step: Array) -> float:
        """The measure of the trust region. A nonlinearity is local, so that is the largest move of an unknown."""
        return self.largest(self.units * step)

    def regroup(self, sizes: Array) -> bool:
        """Take a wide gap among the `sizes` of the gradient's entries for a change of units. Returns if there is one.

        Sensitivity varies gradually across a field, and leaves no gap.
        """
        scaled = to_host(sizes / self.units)
        octaves = np.clip(np.log2(scaled + 1e-300) - math.log2(self.largest(sizes / self.units) or 1.0), -_OCTAVES, 0)
        bins, counted = (-octaves).astype(int), octaves > -_OCTAVES
        counts = self.communicator.sum(np.bincount(bins[counted], minlength=_OCTAVES + 1))
        filled = np.flatnonzero(counts)
        groups = np.zeros(len(counts), int)
        groups[filled[1:]] = np.cumsum(np.diff(filled) > (_GAP if counts.sum() >= _MANY else _WIDE_GAP))
        if not groups.any():
            return False
        means = np.bincount(groups, counts * np.arange(len(counts))) / np.bincount(groups, counts)
        self.units = self.units * self.tree.backend.asarray(2.0 ** (means[0] - means)[groups[bins]])
        return True

    def _evaluate(self, m: np.ndarray) -> tuple[float, np.ndarray] | None:
        self.evaluations, self._last = self.evaluations + 1, m
        with self.communicator.agree():
            value, gradient = self.problem.evaluate(m.copy())
        return (
            None
            if self.communicator.any(not (math.isfinite(value) and np.isfinite(gradient).all()))
            else (value, gradient)
        )

    def _split(self, m: np.ndarray, value: float, gradient: np.ndarray) -> Point:
        penalty, pull = self.penalty_at(x := self.enter(m))
        if self.communicator.any(not (math.isfinite(penalty) and np.isfinite(pull).all())):
            raise ValueError("the penalty is NaN or infinite where the objective is not; it must be a term of that")
        return Point(x, value - penalty, self.enter(gradient) - pull, penalty, pull)

    def _system(self, m: np.ndarray, whole: bool) -> System:
        penalty, hessian, sparse = self.problem.penalty, None, None
        # The user's Hessian may take the PDE's state from the last evaluation.
        if (whole or penalty is None) and self.communicator.any(not np.array_equal(m, self._last)):
            self._evaluate(m)
        with self.communicator.agree():
            if whole or penalty is None:
                hessian, sparse = self.problem.linearize(m.copy(), whole)
            if penalty is not None and sparse is None:
                sparse = penalty.hessian(m)
        return self.space.system(hessian, sparse, len(m))


def _free(x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    return ~(((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)))
