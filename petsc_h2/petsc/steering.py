"""A pilot that runs inside the user's own CG, through the answers of the PC.

From the ``z`` that it is given for a residual ``r``, CG takes the direction ``p = z + β p_old``, where
``β = r·z / r_old·z_old``. As ``r`` is orthogonal to ``p_old``, the answer ``z = d − β p_old`` has ``r·z = r·d``, and
makes it take any ``d`` that we choose. With the pilot's directions, that is flexible CG (Notay, 2000).

The KSP still makes every product, and stops by its own tests, at its own trust radius, which PETSc does not tell a PC.
The image of each step is the difference of two of its residuals.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.model.monitor import Monitor
from petsc_h2.petsc.methods import ended_by
from petsc_h2.petsc.pilot import AGREEMENT, Pilot
from petsc_h2.precondition.learned import LearnedHessian
from petsc_h2.precondition.system import PROBES, System


class SteeringPilot(Pilot):
    """It steers until inexact products start to matter. The PC then stays fixed for the rest of the solve."""

    def __init__(self, system: System, learned: LearnedHessian, monitor: Monitor, ksp: Any, b: Any, x: Any) -> None:
        super().__init__(system, learned, monitor, ksp, b, x)
        self._ksp = ksp
        self._target = AGREEMENT * max(self._rtol * self._size(self._rhs), self._atol)
        self._iterate = 0 * self._rhs if self._guess is None else self._guess
        self._residual = self._rhs
        self._last = 0 * self._rhs, 0.0  # the direction of the KSP's last step, and its r·z
        self._is_steering = True

    def answer(self, vector: Array) -> Array:
        """What the PC returns for one `vector`. That may be no residual, as when a monitor applies it."""
        vector = self._system.project(vector[:, None])[:, 0]
        has_moved = self._is_steering and self._communicator.any((self._read(self._x) != self._iterate).any())
        if not self._is_steering or not (has_moved or not self.cg.steps) or not self._is_residual(vector):
            return self.apply(vector[:, None])[:, 0]
        if has_moved:
            self._follow(vector)
        else:
            self._residual, self._last = self._rhs if self._guess is None else vector.copy(), (self._last[0], 0.0)
            self.cg.residual = self._residual.copy()
        if not self._is_steering:
            direction = self.apply(vector[:, None])[:, 0]
        else:  # a KSP that is about to stop is not worth a factorization
            direction = self.cg.direction(self.apply if self._size(vector) > self._target else np.copy)
        (old, old_slope), slope = self._last, self._dot(self._residual, direction)
        self._last = direction, slope
        return direction - slope / old_slope * old if old_slope else direction

    def finish(self, ksp: Any) -> None:
        """``cg`` tests its last residual without showing it to the PC."""
        whole_step = ended_by(ksp, "CONVERGED_RTOL", "CONVERGED_ATOL", "DIVERGED_ITS", "DIVERGED_MAX_IT")
        if self._is_steering and whole_step and ksp.getType() == "cg" and ksp.getIterationNumber() > self.cg.steps:
            self._follow(self._own_residual())

    def _follow(self, residual: Array) -> None:
        """Learn from the step that has left this `residual`."""
        iterate, direction = self._read(self._x), self._last[0]
        # The difference of the iterates would lose the digits of a small step, so it only gives the length.
        length = self._dot(iterate - self._iterate, direction) / self._dot(direction, direction)
        obstacle = self.cg.advance(length * direction, self._residual - residual)
        self._iterate, self._residual = iterate, residual.copy()
        if obstacle:
            self._examine(obstacle, self._ksp.getTolerances()[3] - self._ksp.getIterationNumber() > PROBES)
        else:
            self._learned.observe(*self.cg.last)
        # The KSP's residual cannot be cleaned of what inexact products leave along the earlier directions.
        if obstacle or self.cg.stalls():
            self._monitor.say(
                f"the PC stays as it is after {self.cg.steps} steps, for {obstacle or 'inexact products'}"
            )
            self._is_steering = False
            self._fix()

    def _is_residual(self, vector: Array) -> bool:
        """``cg`` calls its monitors between a step and the PC. The others call the PC first."""
        return self._ksp.getType() != "cg" or not self._communicator.any((self._own_residual() != vector).any())

    def _own_residual(self) -> Array:
        """The residual that ``cg`` holds, which costs no product."""
        return self._read(self._ksp.buildResidual())
