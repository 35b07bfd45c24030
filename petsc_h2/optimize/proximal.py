"""The model of the objective round a point, and its minimum, which takes no PDE solve.

With the misfit's gradient ``g`` and its learned Hessian ``B``, a step minimizes

    g·d + d·B d / 2 + penalty(x + d)

within the bounds and a trust region, by a few projected Newton steps. This is a proximal quasi-Newton method (Lee, Sun
and Saunders, SIAM J. Optim. 24, 2014). With no penalty, the sparse part ``R`` adds ``d·R d / 2`` in its place.
"""

from __future__ import annotations

import math
from dataclasses import replace

from petsc_h2.backend.base import Array
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.optimize.objective import Objective, Point
from petsc_h2.optimize.progress import ARMIJO, Proposal
from petsc_h2.optimize.subspace import DampedStep, damped_step
from petsc_h2.precondition.learned import LearnedHessian

_MOST_NEWTON, _MOST_HALVINGS = 8, 20
_ACCURACY = 0.01  # Newton's method ends once it could add only this share to the fall of the model
_STALE, _MOST_CG = 3, 30  # the steps of CG that an old factor gets, and those that a new one gets
_SLACK = 1.5  # a step may exceed the radius by this factor


class Proximal:
    """All methods are collective.

    Attributes:
        sparse: the Hessian of the penalty with no weight, or else ``R``, at about the present point.
        is_exact: whether that is taken for a part of the Hessian, and not only for a matrix near one.
    """

    def __init__(self, objective: Objective, learned: LearnedHessian) -> None:
        self._objective, self._learned = objective, learned
        self._has_penalty = objective.problem.penalty is not None
        self.sparse: SparseTerm = objective.first_system.exact
        self.is_exact = objective.first_system.has_exact
        self._damping = 0.0  # the multiple of the squared units that enforces the radius
        self.refresh(None)

    def minimum(self, point: Point, radius: float) -> Proposal:
        objective, weight = self._objective, self._objective.weight
        step = image = 0 * point.x
        value, pull, first = weight * point.penalty, weight * point.penalty_gradient, 0.0
        for count in range(_MOST_NEWTON):
            slope = point.misfit_gradient + image + pull + self._damping * objective.units**2 * step
            free = objective.free(point.x + step, slope)
            if count and self._is_level(free, free * slope, _ACCURACY * first):
                break
            if count and self._has_penalty:
                self.sparse = objective.system(point.x + step, False).exact
            newton = self._newton_step(free, free * slope, math.inf if count else radius).step
            if not (decrement := -objective.dot(slope, newton)) > 0:
                break
            first = first or decrement
            step, image, pull, value = self._line_search(point, step, newton, slope, value)
            if objective.length(step) > 2 * radius or not (objective.has_bounds or self._has_penalty):
                break
        share = min(1.0, _SLACK * radius / (objective.length(step) or radius))
        misfit_change = share * objective.dot(point.misfit_gradient + share * image / 2, step)
        return Proposal(share * step, self._damping > 0, misfit_change)

    def rate(self, point: Point) -> float:
        """How fast the misfit at the model's minimum grows with the logarithm of the weight."""
        free = self._objective.free(point.x, self._objective.gradient(point))
        pull = free * self._objective.weight * point.penalty_gradient
        return -self._objective.dot(pull, self._newton_step(free, pull, math.inf).step)

    def known_times(self, x: Array) -> Array:
        return self._objective.weight * (self.sparse @ x[:, None])[:, 0]

    def learned_times(self, x: Array) -> Array:
        """``B x``."""
        return (self._learned.times(x[:, None]) - self._learned.known.sparse @ x[:, None])[:, 0]

    def refresh(self, free: Array | None) -> None:
        """Give the learned Hessian the present sparse part and damping. Its next solve then factors their sum."""
        objective, sparse = self._objective, self.sparse
        if objective.weight != 1:
            sparse = sparse.scaled(objective.weight)
        if self._damping:
            sparse = sparse + SparseTerm.of_diagonal(objective.tree, self._damping * objective.units**2)
        known = objective.first_system.known
        known = replace(known, sparse=sparse, has_sparse=known.has_sparse or self._damping > 0, free=free)
        self._learned.update(replace(known, is_exact=self.is_exact, units=objective.units))

    def _line_search(
        self, point: Point, step: Array, newton: Array, slope: Array, value: float
    ) -> tuple[Array, Array, Array, float]:
        """The next step, its image under the quadratic term, the penalty's gradient, and the model's value."""
        objective, weight = self._objective, self._objective.weight
        for halvings in range(_MOST_HALVINGS):
            trial = objective.clipped(point.x + step + newton / 2**halvings) - point.x
            penalty, pull = objective.penalty_at(point.x + trial)
            image = self.learned_times(trial) + (0 if self._has_penalty else self.known_times(trial))
            bend = (image + self._damping * objective.units**2 * trial) / 2
            reached = weight * penalty + objective.dot(point.misfit_gradient + bend, trial)
            if reached <= value + ARMIJO * objective.dot(slope, trial - step) + 1e-13 * abs(value):
                break
        return trial, image, weight * pull, reached

    def _is_level(self, free: Array, slope: Array, decrement: float) -> bool:
        """Whether a Newton step would have under that `decrement`, as far as the present factor can tell."""
        return self._has_rows(free) and self._objective.dot(slope, self._solve(slope)) < decrement

    def _has_rows(self, free: Array) -> bool:
        """Whether the factor has all of the `free` rows."""
        old = self._learned.known.free
        return old is None or not self._objective.communicator.any((free > old).any())

    def _solve(self, x: Array) -> Array:
        return self._learned.solve(x[:, None])[:, 0]

    def _newton_step(self, free: Array, slope: Array, radius: float) -> DampedStep:
        """A step on the model, by CG. The factor is made again only if the old one no longer serves."""
        objective = self._objective

        def solved(most: int) -> DampedStep:
            result = damped_step(
                objective,
                lambda x: free * (self.learned_times(x) + self.known_times(x)),
                lambda x: free * self._solve(x),
                slope,
                radius,
                self._damping,
                most,
            )
            self._damping = result.damping
            return result

        mask = 1.0 * free if objective.communicator.any(not free.all()) else None
        if not (self._has_rows(free) and self._learned.selector.is_factored):
            self.refresh(mask)
        if not (result := solved(_STALE)).is_accurate:
            self.refresh(mask)
            result = solved(_MOST_CG)
        return result
