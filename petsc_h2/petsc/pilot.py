"""A *pilot* is our own flexible CG, in which the PC learns. A KSP expects a fixed PC; there are two ways round that.

This file has what they share, and the way that suits any KSP: the pilot *runs ahead* and solves the system. The PC is
then fixed, and one more BFGS update makes it map the KSP's first residual to the pilot's step. So the KSP lands on that
solution with its first product, and its own test decides on it. steering.py has the other way.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from petsc_h2.api.petsc_vectors import read_vec, write_vec
from petsc_h2.backend.base import Array
from petsc_h2.krylov.flexible_cg import NEGATIVE_CURVATURE, FlexibleCG
from petsc_h2.krylov.operators import Operator
from petsc_h2.krylov.updates import two_loops
from petsc_h2.model.monitor import Monitor
from petsc_h2.petsc.methods import ended_by, has_trust_region, is_like_cg, norm_of
from petsc_h2.precondition.learned import LearnedHessian
from petsc_h2.precondition.system import PROBES, System

_ROUNDING = 1e-14  # no pilot aims below this share of the right-hand side
_DOUBT = 1e4  # the overestimate of the error may be this many times the tolerance
AGREEMENT = 0.999  # the pilot and the KSP round the same residual differently, so it aims at this share of a tolerance


class Pilot:
    """One solve of a KSP, as the PC sees it. Vectors are ``(rows,)`` in tree order, and all methods are collective.

    Attributes:
        cg: the pilot's recurrence, for the step from the initial guess.
        is_indefinite: whether the KSP will go on past negative curvature, where a pilot cannot follow.
    """

    def __init__(self, system: System, learned: LearnedHessian, monitor: Monitor, ksp: Any, b: Any, x: Any) -> None:
        self._system, self._learned, self._monitor = system, learned, monitor
        self._communicator = system.partition.tree.communicator
        self._rtol, self._atol, _, _ = ksp.getTolerances()
        self._norm, self._is_like_cg, self._stops = norm_of(ksp), is_like_cg(ksp), has_trust_region(ksp)
        self._x, self._rhs = x, self._read(b)
        self._guess = self._read(x) if ksp.getInitialGuessNonzero() and not self._stops and x.norm() > 0 else None
        self._fixed: Operator = learned.solve
        self.cg = FlexibleCG(self._communicator, self._rhs, learned.memory.open_capacity)
        self.is_indefinite = False

    def apply(self, block: Array) -> Array:
        """The PC times a ``(rows, k)`` block."""
        return self._system.project(self._fixed(self._system.project(block)))

    def finish(self, ksp: Any) -> None:
        """End the solve. GMRES and its like land only on a converged pilot, so any other's result is put back."""
        at_limit = ended_by(ksp, "DIVERGED_ITS", "DIVERGED_MAX_IT", "CONVERGED_ITS")
        if at_limit and ksp.getIterationNumber() <= 1 and self.cg.steps and not self._is_like_cg:
            write_vec(self._x, self._system.leave(self._solution[:, None])[:, 0])

    def run_ahead(self, allowance: int) -> None:
        """Solve with at most that many products of our own, and then fix the PC."""
        product, first, cg = self._product, self._rhs, self.cg
        if not 0 < self._size(first) < math.inf or allowance < 1 + (self._guess is not None):
            return
        if self._guess is not None:
            # As a direction, the guess makes P b about the solution, by which the KSP scales its tolerance.
            first = first - (image := product(self._guess))
            cg = self.cg = FlexibleCG(self._communicator, first, self._learned.memory.open_capacity)
            allowance -= bool(cg.advance(self._guess, image))
        ending = "its budget"
        while cg.steps < allowance:
            direction = cg.direction(self.apply)
            if self._is_done(direction):
                ending = "the tolerance"
                break
            if obstacle := cg.advance(direction, product(direction)):
                self._examine(ending := obstacle, allowance - cg.steps > PROBES)
                break
            cg.clean()
            self._learned.observe(*cg.last)
        self._monitor.say(f"a pilot ran ahead for {cg.steps} steps, which {ending} ended")
        self._fix()
        if (curvature := self._dot(cg.solution, first)) > 0:
            pair = (each[None] / math.sqrt(curvature) for each in (cg.solution, first))
            landing = two_loops(self._communicator, *pair)(self._fixed)

            def fixed(block: Array) -> Array:
                # This is the same map, without the rounding that an ill-conditioned PC would blow up.
                is_first = block.shape[1] == 1 and not self._communicator.any((block[:, 0] != first).any())
                return cg.solution[:, None].copy() if is_first else landing(block)

            self._fixed = fixed

    @property
    def _solution(self) -> Array:
        return self.cg.solution if self._guess is None else self._guess + self.cg.solution

    def _fix(self) -> None:
        """From now on the PC is the learned Hessian as it stands, made exact on this solve's directions."""
        self._fixed = two_loops(self._communicator, *self.cg.pairs)(self._learned.solve)

    def _is_done(self, direction: Array) -> bool:
        """Whether the KSP will accept the solution, given the next `direction`, which is ``P r`` for the fixed PC.

        A norm that depends on the PC is blind where that is poor, so the 2-norm must meet the tolerance too.
        """
        residual, solution = self.cg.residual, self._solution
        size, first = self._size(residual), self._size(self._rhs)
        own, whole = size, first
        if self._norm == "preconditioned":
            own, whole = self._size(direction), self._size(solution)
        elif self._norm == "natural":
            own, whole = (math.sqrt(abs(self._dot(*pair))) for pair in ((residual, direction), (self._rhs, solution)))
        if self._norm == "none":  # the KSP takes all its iterations anyway
            return size <= _ROUNDING * first
        rtol = max(AGREEMENT * self._rtol, _ROUNDING)
        if own <= AGREEMENT * self._atol:
            return True
        if own > rtol * whole or size > rtol * first:
            return False
        if self._norm == "unpreconditioned" or size <= _ROUNDING * first or not self._learned.known.has_sparse:
            return True
        # Between the data, the Hessian may be far softer than any fit shows, and hide a large error. R alone is too
        # soft everywhere, and so overestimates the error, by a factor that grows with the data.
        return self._size(self.cg.direction(self._learned.selector.softest.solve)) <= _DOUBT * rtol * self._size(
            solution
        )

    def _examine(self, obstacle: str, may_spend: bool) -> None:
        """Refuse a nonsymmetric operator, and see whether the KSP will go on past negative curvature."""
        negative = obstacle == NEGATIVE_CURVATURE
        if may_spend and not (negative and self._stops):
            trace = self._system.checked_trace()
            # CG stops where the curvature changes its sign, so it does solve a negative definite system.
            self.is_indefinite = negative and (trace < 0 or not self._is_like_cg)

    def _read(self, vec: Any) -> Array:
        """KSPSolve removes the null space from ``b`` only after the PC has been shown it, so this removes it too."""
        return self._system.project(self._system.enter(read_vec(vec, self._system.partition.tree.backend)))[:, 0]

    def _product(self, x: Array) -> Array:
        return self._system.product(x[:, None])[:, 0]

    def _dot(self, left: Array, right: Array) -> float:
        return float(self._communicator.sum(np.vdot(left, right)))

    def _size(self, x: Array) -> float:
        return math.sqrt(self._dot(x, x))
