"""Steps by inexact Newton-CG, for where products of the Hessian pay.

Each solves ``A s = −g`` to the relative tolerance of Eisenstat and Walker's second choice (SIAM J. Sci. Comput. 17,
1996), and a rejected one is shortened. The unknowns that are at or about to reach a bound, and that the gradient pushes
outwards, are moved there and left out of the solve, as in Bertsekas (SIAM J. Control Optim. 20, 1982).
"""

from __future__ import annotations

import math

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.krylov.flexible_cg import NEGATIVE_CURVATURE
from petsc_h2.optimize.objective import Objective, Point
from petsc_h2.optimize.progress import Proposal, Verdict

# The tolerance of a step is the last fall of the gradient to this power, as in PETSc's -ksp_ew.
_EXPONENT = (1 + math.sqrt(5)) / 2
FIRST_FORCING, _LOOSEST_FORCING = 0.3, 0.5  # a looser step would save a product, and cost a gradient
_SAFEGUARD = 0.1  # a loose tolerance tightens only gradually, since one lucky step says little
_LAST_STEP = 0.5  # no solve aims below this share of the gradient at which the iteration will stop
_LENGTHENING = 4.0  # the factor by which steps grow, where no curvature tells their length
_LONGEST = 1e3  # a step is at most this many times the point, as a flat function would ask for any length


def next_forcing(forcing: float, fall: float) -> float:
    """The tolerance of a step, from that of the last and the factor by which the gradient then fell."""
    kept = forcing**_EXPONENT
    return min(max(min(fall, 1.0) ** _EXPONENT, kept if kept > _SAFEGUARD else 0.0), _LOOSEST_FORCING)


class Newton:
    """Proposes steps, and shortens those that fail. All methods are collective."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._forcing = FIRST_FORCING
        self._last_step = 0 * objective.units
        self._proposal: Proposal | None = None  # until it has been accepted

    def propose(self, point: Point, gtol: float) -> Proposal:
        if self._proposal is None:
            self._proposal = self._solved(point, gtol)
        return self._proposal

    def learn(self, point: Point, trial: Point | None, verdict: Verdict) -> None:
        assert self._proposal is not None
        if trial is None or not verdict.is_accepted:
            shortening = max(verdict.shortening, 0.1) if trial else 0.5
            self._proposal = self._proposal._replace(step=shortening * self._proposal.step, is_restricted=True)
            return
        self._proposal, self._last_step = None, trial.x - point.x
        before, after = (self._objective.norm(self._objective.projected_gradient(each)) for each in (point, trial))
        self._forcing = next_forcing(self._forcing, after / before)

    def widen(self) -> None:
        """Forget the step, which the edge of the domain has shortened."""
        self._proposal = None

    def _solved(self, point: Point, gtol: float) -> Proposal:
        objective, space, gradient = self._objective, self._objective.space, self._objective.gradient(point)
        room = np.where(gradient > 0, point.x - objective.lower, objective.upper - point.x)
        # An unknown that the last step, repeated, would take to its bound would otherwise cut every later step short.
        held = (room <= np.maximum(-np.sign(gradient) * self._last_step, 0)) | ~objective.free(point.x, gradient)
        size = objective.norm(objective.projected_gradient(point))
        rtol = min(max(self._forcing, _LAST_STEP * gtol / size * (size > gtol)), _LOOSEST_FORCING)
        try:
            space.preconditioner.update(objective.system(point.x, True).restricted(objective.leave(1.0 * ~held) > 0))
            solved = space.preconditioner.solve(-gradient * ~held, rtol, None, lambda: space.hessian.products)
        finally:
            space.hessian.release()
        step: Array = solved.solution
        length, last = objective.length(step), objective.length(self._last_step)
        if solved.reason == NEGATIVE_CURVATURE and 0 < length < _LENGTHENING * last:
            step = step * (_LENGTHENING * last / length)
        if (longest := _LONGEST * max(objective.length(point.x), last)) and length > longest:
            step = step * (longest / length)
        step = np.where(held, -np.sign(gradient) * np.where(held, room, 0), step)
        return Proposal(step, solved.reason == NEGATIVE_CURVATURE, math.nan)
