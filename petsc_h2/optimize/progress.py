"""Whether a step is accepted, and whether the iteration is at its end. No test here depends on units.

The trapezoidal rule on the two gradients gives the change of a quadratic exactly. So its *discrepancy* from the true
change measures the cubic term, and falls with the cube of the step. One that does not fall so is noise, or the error of
a wrong gradient. Within that noise the slopes decide, as in Hager and Zhang (SIAM J. Optim. 16, 2005).
"""

from __future__ import annotations

import math
from collections import deque
from enum import Enum
from typing import NamedTuple

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.optimize.objective import Objective, Point
from petsc_h2.tree.random import gaussian_columns

ARMIJO = 1e-4  # the share of the predicted fall that a step must achieve
_ROUNDINGS = 1e3  # a change of the objective below this many roundings may be noise, as solves amplify those
_MOST_NOISE = 1e-4  # of the objective; a larger discrepancy is never put down to noise
_NOISY_MOVE = 1e-2  # of the point; nor is that of a longer step
_HIDDEN_CUBIC = 0.005  # what the cubic term's share counts for where noise hides it
_SKEW = 0.1  # two short steps whose gradients are further than this from one symmetric Hessian show noise in those
# The iteration gives up after so many trials that have each met an obstacle, or so many that have just not progressed.
_PATIENCE, _LONG_PATIENCE = 10, 200
# A step is slight if it changes the point and the objective by less than these shares.
_SLIGHT_MOVE, _SLIGHT_FALL = 1e-3, 1e-10
_WOLFE = 0.9  # the most of its slope that a whole step leaves
_VANISHED = 1e-24  # an objective that tends to zero is level once it changes by this share of its whole fall
_SETTLED = 1e-2  # of the range that an entry of the gradient has had; a larger entry has not converged
# Noise is measured over this share of each unknown, which single precision resolves. A gradient within this factor of
# it cannot be lowered in the directions of little curvature.
_PROBE, _OVER_NOISE = 1e-6, 30.0
_RUNAWAY = 1e30  # no unknown of a sound problem grows by this factor, and single precision would soon overflow


class Ending(Enum):
    """Why no further step is possible."""

    NOISE = "The point is as good as the rounding error in the objective and its gradient allows."
    MISMATCH = (
        "The objective does not fall along its gradient. Either the gradient is not quite that of the objective, which "
        "finite differences will show; or the objective is not smooth, or is very noisy."
    )
    DOMAIN = "The steps end where the objective is NaN or infinite; give bounds that keep the point away from there."
    STALL = "The steps no longer lower the objective or its gradient; scale the unknowns alike, or give the Hessian."
    RUNAWAY = "The point runs away, so the objective seems to have no lower bound; check its sign, or add bounds."
    UNREACHABLE = (
        "No weight of the penalty gives the misfit that was asked for; check the noise level of the data. If the "
        "weight has fallen by many orders, rounding may have hidden the misfit, so start from a smaller penalty."
    )


class Proposal(NamedTuple):
    step: Array
    is_restricted: bool  # whether something other than the model has set its length
    misfit_change: float  # as the model predicts it, or NaN


class Verdict(NamedTuple):
    is_accepted: bool
    length: float  # of the step
    cubic: float  # the cubic term in the change of the objective, over the larger of the first two
    shortening: float  # the factor on the step that leads to the minimum of a parabola
    rejections: int  # in a row


class Progress:
    """The record of one minimization. All methods are collective.

    Attributes:
        ending: why the iteration can go no further, or None.
        has_settled: whether the last accepted step hardly changed the point or the objective.
    """

    def __init__(self, objective: Objective, start: Point) -> None:
        self._objective, self.start = objective, start
        self._last = math.inf, math.inf  # the length and the discrepancy of the last trial
        self._recent = deque[float](maxlen=4)  # discrepancies
        self._pair = 0 * start.x, 0 * start.x  # its step, and the change of the gradient
        self._rejections = 0
        self._extents = np.abs(start.x)  # the largest size of each unknown so far
        self.forget_sizes(start)
        self.restart(start)

    def forget_sizes(self, point: Point) -> None:
        """Take the scales of the objective from this point on, as those of a far start mean nothing here."""
        gradient = self._objective.gradient(point)
        self._gradients = gradient, gradient  # the least and the largest entries
        self._first_value = self._objective.value(point)
        self._noise, self._most_noise = 0.0, math.inf  # that the discrepancies have shown, and that a probe allows

    def restart(self, point: Point) -> None:
        """Measure progress from this point, as the objective has another weight or the steps another method."""
        self._best = self._mark = self._objective.value(point)
        self._least = self._objective.steepness(point)
        self._idle: list[Ending] = []  # what each trial since the last progress has met
        self.ending: Ending | None = None
        self.has_settled = False
        self._include(self._objective.gradient(point))

    def judge(self, point: Point, proposal: Proposal, trial: Point | None) -> Verdict:
        objective = self._objective
        step = proposal.step if trial is None else trial.x - point.x
        length = objective.length(step)
        is_short = length <= _SLIGHT_MOVE * objective.length(point.x)
        if trial is None:
            self._rejections += 1
            self._note(Ending.DOMAIN if is_short or self._rejections > 3 * _PATIENCE else Ending.STALL)
            return Verdict(False, length, math.inf, 0.25, self._rejections)
        before, after = objective.gradient(point), objective.gradient(trial)
        slope, value, reached = objective.dot(before, step), objective.value(point), objective.value(trial)
        by_slopes = (slope + objective.dot(after, step)) / 2
        cubic = self._cubic(point, trial, length)
        noise, is_smooth = self.noise(point), self._is_smooth(step, after - before)
        change = by_slopes if abs(reached - value - by_slopes) <= noise else reached - value
        is_accepted = change < ARMIJO * min(slope, 0.0) and reached <= self._best + noise
        self._rejections = 0 if is_accepted else self._rejections + 1
        if is_accepted:
            self._include(after)
            # A step that leaves the slope as it was is slight only because the model is too stiff.
            is_whole = not proposal.is_restricted and by_slopes > (1 + _WOLFE) / 2 * slope
            self.has_settled = is_whole and self.is_slight(point, trial, -change)
            self._best, self._extents = min(self._best, reached), np.maximum(self._extents, np.abs(trial.x))
        if is_accepted and (reached < self._mark - noise or objective.steepness(trial) < self._least / 2):
            self._mark, self._least, self._idle = reached, min(self._least, objective.steepness(trial)), []
        elif by_slopes < 0 and reached > self._best + noise:
            self._note(Ending.MISMATCH if is_short or is_smooth or self._rejections > _PATIENCE else Ending.STALL)
        else:
            self._note(Ending.STALL if is_smooth or abs(change) > 100 * noise else Ending.NOISE)
        if is_accepted and objective.largest(trial.x) > _RUNAWAY * max(objective.largest(self.start.x), 1.0):
            self.ending = Ending.RUNAWAY
        shortening = float(np.clip(-slope / (2 * (change - slope) or 1.0), 1e-3, 0.5))
        return Verdict(is_accepted, length, cubic, shortening, self._rejections)

    def noise(self, point: Point) -> float:
        """The change of the objective that means nothing."""
        return max(self._noise, self._rounding(point))

    def verify_ending(self, point: Point) -> None:
        """Put an ending down to noise only if two more evaluations show that."""
        if self.ending in (Ending.NOISE, Ending.MISMATCH):
            otherwise = Ending.STALL if self.ending is Ending.NOISE else Ending.MISMATCH
            self.ending = Ending.NOISE if self._probes_noise(point) else otherwise

    def _probes_noise(self, point: Point) -> bool:
        """Whether the gradient is not far above its noise, which a second difference shows for two evaluations."""
        objective, tree = self._objective, self._objective.tree
        gradient = objective.projected_gradient(point)
        room = np.minimum(point.x - objective.lower, objective.upper - point.x)
        sizes = np.maximum(np.abs(point.x), _SLIGHT_MOVE * self._extents)
        step = np.clip(_PROBE * sizes * gaussian_columns(tree, 1, 0)[:, 0], -room, room)
        sides = [each for sign in (1, -1) if (each := objective.at(point.x + sign * step))]
        if len(sides) < 2:
            return False
        self._most_noise = _OVER_NOISE * max(self._discrepancy(point, each) for each in sides)
        self._noise = min(self._noise, self._most_noise)
        noise = np.abs(sum(objective.gradient(each) - objective.gradient(point) for each in sides))
        stuck = self.unsettled(point) & (np.abs(gradient) > _OVER_NOISE**2 * noise) & (noise > 0)
        is_small = objective.steepness(point) <= _OVER_NOISE * objective.norm(noise / objective.units)
        return is_small and not objective.communicator.any(stuck.any())

    def unsettled(self, point: Point) -> Array:
        """The mask of the unknowns whose gradient has hardly fallen, as happens to those in far smaller units."""
        gradient = np.abs(self._objective.projected_gradient(point))
        matters = (self.start.x == 0) | (gradient * np.abs(point.x) > self.noise(point))
        return matters & (gradient > _SETTLED * (self._gradients[1] - self._gradients[0]))

    def sizes(self, point: Point) -> Array:
        """The largest size of each entry of the gradient so far. At a minimum only the free ones can be compared."""
        sizes = np.maximum(-self._gradients[0], self._gradients[1])
        is_free = self._objective.free(point.x, self._objective.gradient(point))
        return sizes * is_free if self.is_slight(self.start, point) else sizes

    def _rounding(self, point: Point) -> float:
        share = min(_ROUNDINGS * self._objective.problem.precision, _MOST_NOISE / 10)
        return share * abs(self._objective.value(point))

    def _include(self, gradient: Array) -> None:
        self._gradients = np.minimum(self._gradients[0], gradient), np.maximum(self._gradients[1], gradient)

    def _discrepancy(self, point: Point, trial: Point) -> float:
        pulls = self._objective.dot(point.misfit_gradient + trial.misfit_gradient, trial.x - point.x)
        return abs(trial.misfit - point.misfit - pulls / 2)

    def _measure_noise(self, point: Point, length: float, discrepancy: float) -> None:
        objective = self._objective
        (last_length, last_discrepancy), self._last = self._last, (length, discrepancy)
        most = max(_MOST_NOISE * abs(objective.value(point)), _MOST_NOISE**3 * abs(self._first_value))
        is_shorter = 0 < length <= min(last_length / 2, _NOISY_MOVE * objective.length(self._extents))
        if is_shorter and last_discrepancy * (length / last_length) ** 1.5 < discrepancy <= most:
            self._noise = max(self._noise, 3 * discrepancy)
        # A cubic term may have passed for noise, so the estimate must also be able to fall.
        self._recent.append(discrepancy)
        self._noise = min(self._noise, 10 * max(self._recent), 3 * most, self._most_noise)

    def _cubic(self, point: Point, trial: Point, length: float) -> float:
        """The share of the misfit's cubic term. It also measures the noise."""
        objective, step, discrepancy = self._objective, trial.x - point.x, self._discrepancy(point, trial)
        self._measure_noise(point, length, discrepancy)
        bend = abs(objective.dot(trial.misfit_gradient - point.misfit_gradient, step))
        bend += objective.weight * abs(objective.dot(trial.penalty_gradient - point.penalty_gradient, step))
        bend = max(bend, abs(objective.dot(objective.gradient(point), step)))
        cubic = 2 * discrepancy / (bend or math.inf)
        return min(cubic, _HIDDEN_CUBIC) if discrepancy <= self.noise(point) else cubic

    def _is_smooth(self, step: Array, image: Array) -> bool:
        """Whether this pair and the last fit one positive definite Hessian, which noisy gradients do not."""
        dot, (last_step, last_image) = self._objective.dot, self._pair
        self._pair = step, image
        curvatures = dot(step, image), dot(last_step, last_image)
        skew = abs(dot(step, last_image) - dot(last_step, image))
        return min(curvatures) > 0 and skew < _SKEW * math.sqrt(curvatures[0]) * math.sqrt(curvatures[1])

    def _note(self, cause: Ending) -> None:
        self._idle.append(cause)
        obstacles = [each for each in self._idle if each is not Ending.STALL]
        if len(obstacles) >= _PATIENCE:
            self.ending = next((e for e in (Ending.DOMAIN, Ending.MISMATCH) if obstacles.count(e) > 2), Ending.NOISE)
        elif len(self._idle) >= _LONG_PATIENCE:
            self.ending = Ending.STALL

    def is_slight(self, before: Point, after: Point, fall: float | None = None) -> bool:
        """Whether a move hardly changes the point, or the objective. `fall` is a better figure for the latter."""
        objective = self._objective
        value, first = objective.value(after), objective.value(self.start)
        fall = objective.value(before) - value if fall is None else fall
        if fall > max(_SLIGHT_FALL * abs(value), self._rounding(after), _VANISHED * abs(first - value)):
            return False
        # Each entry has its own units. Its minimum may be at zero, and a field's zeros have its usual size.
        scaled = (self._extents * objective.units)[self._extents > 0]
        logarithms, count = map(objective.communicator.sum, (np.log(scaled).sum(), len(scaled)))
        usual = _SLIGHT_MOVE * math.exp(logarithms / (count or 1)) / objective.units
        extents = np.maximum(np.maximum(np.abs(after.x), _SLIGHT_MOVE * self._extents), usual)
        return not objective.communicator.any((np.abs(after.x - before.x) > _SLIGHT_MOVE * extents).any())
