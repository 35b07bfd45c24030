"""Truncated CG: a flexible CG solve that is safe to use as a Newton step, whatever the Hessian.

It follows Steihaug, *The conjugate gradient method and trust regions in large scale optimization* (SIAM J. Numer. Anal.
20, 1983). The solve stops at the tolerance, at the first direction whose curvature is not positive, or where its path
first leaves the trust region ``‖x‖₂ ≤ radius``. Along that path the model ``q(x) = ½ x·A x − b·x`` only falls, and
``b·x > 0``, so the result descends on a function whose gradient is ``−b``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from petsc_h2.backend.base import Array
from petsc_h2.krylov.flexible_cg import NEGATIVE_CURVATURE, NOISE, FlexibleCG
from petsc_h2.krylov.operators import Operator
from petsc_h2.parallel.communicator import Communicator

CONVERGED, BOUNDARY, BUDGET, DIVERGED = "the tolerance", "the trust radius", "the budget", "divergence"
_ROUNDING = 1e-15  # a residual under this share of the first is as small as the recurrence can show
_TIGHT = 1e-3  # a tolerance below this may be near the noise in the products, so a product checks the true residual
_MARGIN = 1e3  # so does a looser one that is within this factor of a guess at the error of the recurrence
_LEAST_GAIN = 0.5  # after a failed check the solve goes on, while each check finds under this share of the last
_BELOW_GAP = 0.1  # a residual is checked once it is this share of what the noise adds to it
# Where the right-hand side leaves the range of a singular Hessian, the residual grows without bound. It may also grow
# for a while in a sound solve, so it is given until overflow comes near, and is judged only if that solve fails.
_HOPELESS, _GROWN = 1e40, 1e4


# It gets each direction and its image, may change the preconditioner, and says whether to go on.
AfterStep = Callable[[Array, Array], bool]


class Step(NamedTuple):
    """The result ``x`` of a solve and its residual ``b − A x``, both ``(local_size,)``, and what ended the solve."""

    solution: Array
    residual: Array
    reason: str


class TruncatedCG:
    """Drives one `FlexibleCG` from zero to its end. All methods are collective."""

    def __init__(self, communicator: Communicator, product: Operator, rhs: Array, rtol: float, capacity: int) -> None:
        """It solves ``product(x) = rhs``, and keeps at most `capacity` directions."""
        self._communicator = communicator
        self._cg = FlexibleCG(communicator, rhs, capacity)
        self._product = product
        self._rhs = rhs
        self._first = self._norm(self._rhs)
        self._target = rtol * self._first
        self._is_tight = rtol < _TIGHT
        self._last_check = math.inf  # the size of the true residual, when it was last found too large
        self._best: Step | None = None  # the iterate with the least residual, to return if the solve diverges
        self._least = math.inf
        self._gap: float | None = None  # between the true residual and that of the recurrence, at the last check
        self._failed: Step | None = None  # the iterate that last failed the check of its true residual

    def run(self, precondition: Operator, radius: float | None, after_step: AfterStep) -> Step:
        """Iterate until something stops it."""
        step = self._iterate(precondition, radius, after_step)
        for candidate in (step, self._best):
            # Rounding in a huge step along a null space can even lose the descent.
            descends = candidate is not None and self._dot(self._rhs, candidate.solution) > 0
            if candidate and descends and (radius or self._norm(candidate.residual) <= _GROWN * self._first):
                return candidate
        # Even the first direction was mostly in the null space, so it takes a step of steepest descent.
        image = self._product(self._rhs[:, None])[:, 0]
        length = min(self._first / (self._norm(image) or self._first), (radius or math.inf) / self._first)
        return Step(length * self._rhs, self._rhs - length * image, DIVERGED)

    def _iterate(self, precondition: Operator, radius: float | None, after_step: AfterStep) -> Step:
        cg = self._cg
        while True:
            start, residual = cg.solution.copy(), cg.residual.copy()
            direction = cg.direction(precondition)
            image = self._product(direction[:, None])[:, 0]
            if obstacle := cg.advance(direction, image):
                return self._at_obstacle(obstacle, direction, image, radius)
            cg.clean()
            may_go_on = after_step(*cg.last)
            if radius is not None and self._norm(cg.solution) >= radius:
                return self._to_boundary(start, residual, cg.solution - start, residual - cg.residual, radius, BOUNDARY)
            size = self._norm(cg.residual)
            if size < self._least and self._failed is None:  # after that, only true residuals are to be trusted
                self._least = size
                self._best = Step(cg.solution.copy(), cg.residual.copy(), DIVERGED)
            if not size < _HOPELESS * self._first:
                return Step(cg.solution, cg.residual, DIVERGED)
            if size <= max(self._target, _ROUNDING * self._first, self._floor()) and (step := self._checked(may_go_on)):
                return step
            if not may_go_on:
                return Step(cg.solution, cg.residual, BUDGET)

    def _floor(self) -> float:
        """About the least residual that the noise allows. Steps far below it would improve only the recurrence."""
        cg = self._cg
        return cg.noise * cg.operator_norm * self._norm(cg.solution) if self._gap is None else _BELOW_GAP * self._gap

    def _checked(self, may_spend: bool) -> Step | None:
        """The result, now that the recurrence has met the tolerance, or None if the true residual calls for more steps.

        Inexact products, as in single precision, move the two residuals apart.
        """
        cg = self._cg
        # A large iterate loses even a loose tolerance to noise, or along a null space to rounding. A dot product sees
        # only one in √n of the noise in a vector.
        noise = max(_ROUNDING, cg.noise * math.sqrt(self._communicator.sum(len(self._rhs))))
        if not self._is_tight and _MARGIN * noise * cg.operator_norm * self._norm(cg.solution) < self._target:
            return Step(cg.solution, cg.residual, CONVERGED)
        if not may_spend:
            return None
        true = self._rhs - self._product(cg.solution[:, None])[:, 0]
        size = self._norm(true)
        if size <= self._target:
            return Step(cg.solution, true, CONVERGED)
        self._gap = self._norm(true - cg.residual)
        if self._norm(cg.residual) > max(self._target, _ROUNDING * self._first, self._floor()):
            return None  # the first guess at the floor was too high
        has_gained = size <= _LEAST_GAIN * self._last_check
        if size < self._last_check:
            self._last_check = self._least = size
            self._failed = self._best = Step(cg.solution.copy(), true, NOISE)
        if not has_gained:
            return self._failed
        cg.replace_residual(true)
        return None

    def _at_obstacle(self, reason: str, direction: Array, image: Array, radius: float | None) -> Step:
        """The result when the next direction has no positive curvature, or is mostly noise."""
        cg = self._cg
        if self._failed is not None:  # what is left of the solve is noise
            return self._failed
        slope, curvature = self._dot(cg.residual, direction), self._dot(direction, image)
        if radius is not None and reason == NEGATIVE_CURVATURE and slope > 0:
            return self._to_boundary(cg.solution, cg.residual, direction, image, radius, reason)
        if cg.steps:
            return Step(cg.solution, cg.residual, reason)
        # There is no progress to return. The first direction descends, and its curvature suggests a length.
        length = slope / abs(curvature) if curvature else 1.0
        return Step(length * direction, cg.residual - length * image, reason)

    def _to_boundary(
        self, start: Array, residual: Array, direction: Array, image: Array, radius: float, reason: str
    ) -> Step:
        """Go from a `start` inside the trust region, with that `residual`, along the `direction` to its boundary."""
        size = self._norm(direction)
        along = self._dot(start, direction) / size / radius
        room = max(1 - (self._norm(start) / radius) ** 2, 0.0)
        root = math.sqrt(along**2 + room)
        length = radius / size * (room / (along + root) if along > 0 else root - along)  # neither form cancels
        return Step(start + length * direction, residual - length * image, reason)

    def _dot(self, left: Array, right: Array) -> float:
        return float(self._communicator.sum(left @ right))

    def _norm(self, x: Array) -> float:
        return math.sqrt(self._dot(x, x))
