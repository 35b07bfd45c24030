"""The loop of the optimizer: propose a step, evaluate it, judge it, and learn from it.

Steps take no product of the Hessian, except where products exist and pay. That is so if nothing is known of the
Hessian, or if its sparse part turns out to vary with no penalty to say how, or to be no part of it.
"""

from __future__ import annotations

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np

from petsc_h2.api.workspace import Workspace
from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.factor.pivots import NotPositiveDefinite
from petsc_h2.model.snapshot import Snapshot
from petsc_h2.optimize.discrepancy import Discrepancy
from petsc_h2.optimize.newton import Newton
from petsc_h2.optimize.objective import Objective, Point, Problem
from petsc_h2.optimize.penalties import check_penalty
from petsc_h2.optimize.progress import Ending, Progress, Proposal, Verdict
from petsc_h2.optimize.quasi_newton import QuasiNewton

_PAIRS = 200  # older ones are of a Hessian that has moved, and each costs two solves whenever the model is factored
_SAME_VALUE = 1e-5  # a stored run is of this objective if its value comes again to this share
_SAME_MISFIT = 0.01  # a run that can go no further has met the misfit if it is this near
_FROM_MINIMUM = 1e-2  # the fall of the gradient that confirms a start at the minimum
# A fence goes once the gradient inside it is this share of the whole, and returns if the objective fell by this one.
_FENCE_HOLDS, _FENCE_GAIN = 0.03, 0.01
_PENALTY_LEFT_OUT = (
    "the objective less the penalty is negative, and that is what the misfit is taken to be; "
    "the objective must already include the penalty, once"
)
_TRIES_OF_UNITS = 4
_STEPS_FOR_UNITS = (1, 2, 4, 8, 16)  # with each, fewer entries of the gradient have been near zero all along


class Optimizer:
    """One minimization, which its caller drives and stops. All methods are collective.

    Attributes:
        point: the best so far.
        first_norm: that of the first projected gradient.
        gtol: that at which the caller will stop, so that no Newton step aims far below.
    """

    def __init__(self, problem: Problem, space: Workspace, start: np.ndarray, misfit: float | None) -> None:
        with space.communicator.agree():
            _check(problem.penalty, misfit)
        start = problem.rounded(np.clip(start, problem.lower, problem.upper))
        self._space, self.gtol = space, 0.0
        self._steps, self._stalled_at = 0, math.inf  # the latter is the objective at the last fresh start
        self._fenced_at, self._guesses_units = math.inf, True
        self._old_units: Array | None = None  # until a step in the new ones has been accepted
        self._discrepancy = None if misfit is None else Discrepancy(misfit)
        stored = space.stored_run(len(start))
        resumed = _resumed(problem, space, start, stored) if stored else None
        self.objective = objective = resumed or Objective(problem, space, start)
        self.point: Point = objective.first_point
        first = Point(**stored["start"]) if stored and resumed else self.point
        if stored and resumed:
            objective.units = stored["units"]
        self.first_norm = objective.norm(objective.projected_gradient(first))
        self.progress = Progress(objective, first)
        self._descent: QuasiNewton | Newton
        if self._may_use_products and not (objective.first_system.has_exact and space.settings.adaptive):
            self._descent = Newton(objective)
        else:
            self._descent = self._quasi_newton()
        if stored and resumed:
            objective.weight = stored["weight"] if misfit is not None else 1.0
            self.progress.restart(self.point)
            if stored["descent"] and isinstance(self._descent, QuasiNewton):
                self._descent.restore(stored["descent"])

    @property
    def ending(self) -> Ending | None:
        """Why no further step is possible, or None."""
        search, ending = self._discrepancy, self.progress.ending
        if search is None:
            return ending
        is_short = not math.isclose(self.point.misfit, search.target, rel_tol=_SAME_MISFIT)
        is_at_end = ending in (Ending.NOISE, Ending.STALL)
        return Ending.UNREACHABLE if search.is_unreachable or (is_short and is_at_end) else ending

    @property
    def has_weight(self) -> bool:
        """Whether the weight of the penalty is final. Until then a small gradient means nothing."""
        return self._discrepancy is None or self._discrepancy.is_met

    @property
    def gradient_norm(self) -> float:
        return self.objective.norm(self.objective.projected_gradient(self.point))

    @property
    def uses_products(self) -> bool:
        return isinstance(self._descent, Newton)

    def meets(self, gtol: float) -> bool:
        return self.has_weight and self.gradient_norm <= gtol

    def is_converged(self, reduction: float) -> bool:
        """The test for a caller with no tolerance, which holds in any units.

        The gradient has fallen by that factor. That proves little after a far start, or if a few unknowns outweigh the
        others. So the last step must also have been slight, and each entry of the gradient must have fallen.
        """
        objective, progress = self.objective, self.progress
        steepness = objective.steepness(self.point)
        if not self.has_weight or not steepness:
            return self.has_weight
        if progress.has_settled and progress.is_slight(progress.start, self.point):
            reduction = max(reduction, _FROM_MINIMUM)
        if steepness > reduction * objective.steepness(progress.start) or not progress.has_settled:
            return progress.ending is Ending.NOISE
        return not objective.communicator.any(progress.unsettled(self.point).any())

    def advance(self) -> bool:
        """Spend one gradient, and return whether the point has moved."""
        try:
            return self._advance()
        except NotPositiveDefinite:
            raise ValueError(
                "the sparse part of the Hessian is far from positive definite; check the sign of the regularization, "
                "Pmat or the penalty, or give only its convex part"
            ) from None

    def _advance(self) -> bool:
        objective, point, descent = self.objective, self.point, self._descent
        proposal = descent.propose(point, self.gtol) if isinstance(descent, Newton) else self._weighed(descent)
        trial = objective.at(point.x + proposal.step)
        verdict = self.progress.judge(point, proposal, trial)
        descent.learn(point, trial, verdict)
        if trial is not None and verdict.is_accepted:
            self.point = trial
        self._steps += verdict.is_accepted
        self._move_fence()
        self.progress.verify_ending(self.point)
        self._change_method(verdict)
        self._space.keep_run(self._snapshot)
        return verdict.is_accepted

    @property
    def _may_use_products(self) -> bool:
        return self.objective.problem.has_products and self._discrepancy is None

    def _quasi_newton(self) -> QuasiNewton:
        self._space.preconditioner.update(self.objective.first_system)
        learned = self._space.preconditioner.learn(0)
        learned.memory.capacity = self._space.settings.recycle or min(learned.memory.capacity, _PAIRS)
        return QuasiNewton(self.objective, learned)

    def _weighed(self, descent: QuasiNewton) -> Proposal:
        """The next step, after any move of the weight."""
        objective, point = self.objective, self.point
        proposal = descent.propose(point)
        if self._discrepancy is None:
            return proposal
        if point.misfit < -_SAME_MISFIT * point.penalty:
            warnings.warn(_PENALTY_LEFT_OUT, RuntimeWarning, stacklevel=1)
        pull = objective.weight * objective.norm(point.penalty_gradient / objective.units)
        figures = point.misfit, proposal.misfit_change, objective.steepness(point) / (pull or 1e-300)
        factor = self._discrepancy.factor(objective.weight, *figures, lambda: descent.model.rate(point))
        if factor == 1:
            return proposal
        objective.weight *= factor
        self._space.monitor.say(f"the misfit is {point.misfit:.6g}, so the weight moves to {objective.weight:.4g}")
        self.progress.restart(point)
        return descent.propose(point)

    def _move_fence(self) -> None:
        """At the edge of the domain, hold the extreme unknowns until the others have converged."""
        objective, point, progress = self.objective, self.point, self.progress
        value, gradient = objective.value(point), objective.gradient(point)
        if objective.is_fenced:
            inside = objective.norm(objective.free(point.x, gradient) * gradient / objective.units)
            if not progress.ending and inside > _FENCE_HOLDS * objective.steepness(point):
                return
            objective.fence(None)
        elif progress.ending is Ending.DOMAIN and value < self._fenced_at - _FENCE_GAIN * abs(value):
            self._fenced_at = value
            objective.fence(point.x)
        else:
            return
        progress.restart(point)
        self._descent.widen()

    def _change_method(self, verdict: Verdict) -> None:
        """Turn to other units, to products, or to a fresh start, if the steps so far call for that."""
        objective, descent, progress, say = self.objective, self._descent, self.progress, self._space.monitor.say
        value = objective.value(self.point)
        is_stuck = progress.ending is Ending.STALL and value < self._stalled_at - progress.noise(self.point)
        has_new_units = objective.regroup(progress.sizes(self.point)) if is_stuck else self._tries_units(verdict)
        if isinstance(descent, QuasiNewton) and self._may_use_products and (descent.is_unfit or is_stuck):
            say("products of the Hessian pay here, so the steps are now Newton's")
            self._descent = Newton(objective)
        elif is_stuck:
            self._stalled_at = value
            self._learn_anew("the steps have stalled")
        elif has_new_units and not self.uses_products:
            self._stalled_at = math.inf
            self._learn_anew("the units of some unknowns have changed")
        elif isinstance(descent, QuasiNewton) and descent.is_outdated:
            progress.forget_sizes(self.point)
            self._learn_anew("the curvature is far below what it was")
        elif not has_new_units:
            return
        progress.restart(self.point)

    def _tries_units(self, verdict: Verdict) -> bool:
        """Look for other units after the first steps, and return whether they have changed.

        A gap in the gradient may also come of a steep nonlinearity. Then the steps fail, and the old units return.
        """
        objective = self.objective
        if verdict.is_accepted:
            is_due, old = self._guesses_units and self._steps in _STEPS_FOR_UNITS, objective.units
            self._old_units = old if is_due and objective.regroup(self.progress.sizes(self.point)) else None
            return self._old_units is not None
        if self._old_units is None or verdict.rejections < _TRIES_OF_UNITS:
            return False
        objective.units, self._old_units, self._guesses_units = self._old_units, None, False
        return True

    def _learn_anew(self, cause: str) -> None:
        self._space.monitor.say(f"{cause}, so it learns anew")
        self._space.preconditioner.learned = None
        self._descent = Newton(self.objective) if self.uses_products else self._quasi_newton()

    def _snapshot(self) -> Snapshot:
        descent = self._descent.snapshot() if isinstance(self._descent, QuasiNewton) else None
        reached = {"x": self.point.x, "units": self.objective.units, "value": self.point.misfit + self.point.penalty}
        return {"start": self.progress.start._asdict(), **reached, "weight": self.objective.weight, "descent": descent}


def _resumed(problem: Problem, space: Workspace, start: np.ndarray, stored: Snapshot) -> Objective | None:
    """The objective from where a stored run had got to, if that had this start and this objective.

    Finding out costs a gradient.
    """
    assert space.partition is not None
    old_start, reached = (to_host(space.partition.tree.to_user(x)) for x in (stored["start"]["x"], stored["x"]))
    is_outside = ((reached < problem.lower) | (reached > problem.upper)).any()
    if space.communicator.any(is_outside or not np.allclose(old_start, start, rtol=_SAME_VALUE, atol=0)):
        return None
    objective = Objective(problem, space, problem.rounded(reached))
    if not math.isclose(objective.value(objective.first_point), stored["value"], rel_tol=_SAME_VALUE):
        return None
    space.monitor.say(f"going on from the point in {space.settings.state}")
    return objective


def _check(penalty: Any, misfit: Any) -> None:
    if penalty is not None:
        check_penalty(penalty)
    if not (misfit is None or (isinstance(misfit, Real) and 0 < float(misfit) < math.inf)):
        raise ValueError(f"misfit is {misfit!r}, but must be a positive number, or None")
    if misfit is not None and penalty is None:
        raise ValueError(
            "a misfit can be reached only by scaling a penalty; pass minimize the option penalty, "
            "or call petsc_h2.attach(tao, penalty=...)"
        )
