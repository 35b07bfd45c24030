"""Steps that take no product of the Hessian, in a trust region.

Each step and the difference of its gradients are a pair to learn from, even if the step is rejected. The radius does
not follow how well the model has predicted, since the pair mends that. It follows how far the misfit is quadratic.
"""

from __future__ import annotations

import math

import numpy as np

from petsc_h2.model.snapshot import Snapshot
from petsc_h2.optimize.objective import Objective, Point
from petsc_h2.optimize.progress import Proposal, Verdict
from petsc_h2.optimize.proximal import Proximal
from petsc_h2.optimize.secants import Secants
from petsc_h2.precondition.learned import LearnedHessian

_CUBIC = 0.1  # the radius aims at this share of a cubic term, and a rejected step with more teaches nothing
# A model of few pairs points along the gradient, where long steps can grow a spike into a spurious minimum.
_OPENING, _OPENING_CUBIC = 9, 0.025
_LEAST_GROWTH, _MOST_GROWTH = 0.3, 2.0  # of the radius over the last step, unless that was almost quadratic
_STIFF = 1e3  # BFGS would take a step for each direction to mend a model that is so many times too stiff
_VISIBLE = 1e-10  # a start that is too near zero to change the misfit by this share says nothing of the units
_DOUBTS = 3  # recent pairs that show the sparse matrix to be no part of the Hessian


class QuasiNewton:
    """Proposes steps, and learns from what they find. All methods are collective.

    Attributes:
        is_unfit: whether the problem has turned out to be one on which products pay, if there are any.
    """

    def __init__(self, objective: Objective, learned: LearnedHessian) -> None:
        self._objective, self._learned = objective, learned
        self.model, self._secants = Proximal(objective, learned), Secants(objective, learned)
        self._radius: float | None = None  # until the first step has been judged
        self._accepted = 0
        self._softening = 0.0  # the logarithm of the factor by which the curvature has fallen along the way
        self._sparse_varies = False

    @property
    def is_unfit(self) -> bool:
        return self._sparse_varies or not self.model.is_exact

    @property
    def is_outdated(self) -> bool:
        """Whether the Hessian has shrunk far below the model, as on the way in from a far start."""
        return max(self._secants.stiffness, math.exp(self._softening)) > _STIFF

    def propose(self, point: Point) -> Proposal:
        if self._radius is None or not self._learned.memory:
            return self._steepest(point)
        return self.model.minimum(point, self._radius)

    def learn(self, point: Point, trial: Point | None, verdict: Verdict) -> None:
        objective, model = self._objective, self.model
        self._resize(verdict)
        if trial is None or not (verdict.is_accepted or verdict.cubic < _CUBIC):
            return
        step, image = trial.x - point.x, trial.misfit_gradient - point.misfit_gradient
        if verdict.is_accepted and verdict.cubic > _CUBIC / 10:
            self._soften(point, trial)
        if objective.problem.penalty is None and objective.first_system.has_exact:
            before = model.known_times(step)
            if verdict.is_accepted:
                self._follow_sparse(trial)
            image = image - (before + model.known_times(step)) / 2
        self._secants.observe(step, image, model.known_times, model.learned_times)
        if self._secants.doubts >= _DOUBTS and model.is_exact:
            model.is_exact = False
            model.refresh(None)

    def widen(self) -> None:
        """Forget the radius, which the edge of the domain has shrunk."""
        self._radius = None

    def snapshot(self) -> Snapshot:
        return {"radius": self._radius, "run": self._secants.run}

    def restore(self, snapshot: Snapshot) -> None:
        self._radius, self._secants.run = snapshot["radius"], snapshot["run"]

    def _resize(self, verdict: Verdict) -> None:
        memory = self._learned.memory
        cubic = _OPENING_CUBIC if len(memory) < min(_OPENING, memory.capacity) else _CUBIC
        length, growth, before = verdict.length, cubic / (verdict.cubic + 1e-9), self._radius or math.inf
        if not length:  # the step has rounded to nothing, so the next is one of steepest descent
            self._radius = None
            return
        if not math.isfinite(verdict.cubic) or (growth < 1 and not verdict.is_accepted and not self._learned.memory):
            self._radius = verdict.shortening * length
            return
        aim = length * float(np.clip(growth, _LEAST_GROWTH, np.clip(growth / 10, _MOST_GROWTH, 100)))
        self._radius = aim if growth < 1 or self._radius is None else max(self._radius, aim)
        if not verdict.is_accepted and (growth < 10 or verdict.rejections > 2):
            self._radius = min(self._radius, 0.7 * min(length, before))

    def _soften(self, point: Point, trial: Point) -> None:
        """The trapezoidal rule errs by a twelfth of the change of the curvature along a step."""
        objective, step = self._objective, trial.x - point.x
        error = trial.misfit - point.misfit - objective.dot(point.misfit_gradient + trial.misfit_gradient, step) / 2
        if (curvature := objective.dot(objective.gradient(trial) - objective.gradient(point), step)) > 0:
            self._softening = max(self._softening + float(np.clip(12 * error / curvature, -1, 1)), 0.0)

    def _follow_sparse(self, point: Point) -> None:
        """Ask for the sparse part again. That may cost the setup of a Hessian, so it is rare until it changes."""
        self._accepted += 1
        if self._sparse_varies or self._accepted.bit_count() == 1:
            before, self.model.sparse = self.model.sparse, self._objective.system(point.x, False).exact
            self._sparse_varies |= not self.model.sparse.equals(before)

    def _steepest(self, point: Point) -> Proposal:
        """Polyak's step, which a linear misfit would need to reach zero. It has no units of its own."""
        objective = self._objective
        gradient = objective.gradient(point)
        gradient = gradient * objective.free(point.x, gradient)
        direction = -gradient / objective.units**2
        direction = direction / (objective.length(direction) or 1.0)
        if (length := self._radius) is None:
            slope, curvature = (
                objective.dot(direction, each) for each in (-gradient, self.model.known_times(direction))
            )
            reach = objective.length(point.x) / 2
            limits = (
                abs(point.misfit) / (slope or math.inf),
                slope / curvature if curvature > 0 else 0,
                reach * (reach * slope > _VISIBLE * abs(point.misfit)),
            )
            length = min(filter(None, limits), default=1.0)
        return Proposal(length * direction, True, math.nan)
