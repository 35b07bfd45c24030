"""What the PC can see of the user's Krylov solve."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from petsc_h2.api.petsc_vectors import read_vec
from petsc_h2.matrix.norms import column_size
from petsc_h2.precondition.adaptive import Solve
from petsc_h2.precondition.system import System

# These hand each residual to the PC, and update the solution in place, so the differences are a product.
_WATCHED = ("cg", "stcg", "nash")
# These have no residual to converge: they apply the PC as a fixed approximate inverse.
_NOT_SOLVERS = ("preonly", "none", "richardson", "chebyshev")
_UNSET = 1e-50  # PETSc's default atol


def wants_pilot(ksp: Any) -> bool:
    """Whether it is a Krylov solve that can take the PC's quasi-Newton correction."""
    return ksp.getType() not in _NOT_SOLVERS and ksp.getPCSide() != ksp.getPC().Side.SYMMETRIC


class Watch:
    """One solve. Methods are collective."""

    def __init__(self, system: System, ksp: Any, b: Any, x: Any, capacity: int) -> None:
        self._system, self._x, self._backend = system, x, system.partition.tree.backend
        self._seen: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=capacity)
        rtol, atol, _, max_iterations = ksp.getTolerances()
        residual, team = self._read(b), system.partition.tree.team
        guessed = ksp.getInitialGuessNonzero() and x.norm() > 0
        if guessed:
            residual -= system.product(self._read(x))
        size = column_size(team, residual)
        # An absolute tolerance in the norm of the preconditioner says nothing of the true residual.
        plain = ksp.getNormType() == ksp.NormType.UNPRECONDITIONED
        reduction = max(rtol * b.norm(), atol * plain) / size if size else 1.0
        preconditioned = ksp.getNormType() == ksp.NormType.PRECONDITIONED and atol > _UNSET
        kind = ksp.getType()
        self.solve = Solve(residual, reduction, max_iterations, kind in _WATCHED, kind, atol * preconditioned)

    def see(self, residual: np.ndarray) -> None:
        """The PC is being applied to it, in tree order."""
        if self.solve.watched:
            self._seen.append((self._read(self._x)[:, 0], residual[:, 0].copy()))

    def outcome(self, ksp: Any) -> tuple[np.ndarray, np.ndarray, int, bool]:
        """The arguments of `Adaptive.finish`."""
        iterates, residuals = self._backend.xp.empty((2, len(self._seen), len(self.solve.residual)))
        for i, pair in enumerate(self._seen):
            iterates[i], residuals[i] = pair
        # Where the iterate did not move, the PC was applied to something else, such as b for its norm.
        steps = iterates[1:] - iterates[:-1]
        still = np.flatnonzero(self._system.partition.tree.team.sum(np.abs(steps).sum(axis=1)) == 0)
        first = still[-1] + 1 if len(still) else 0
        names = "CONVERGED_STEP_LENGTH", "CONVERGED_NEG_CURVE", "DIVERGED_INDEFINITE_MAT"
        names_in_3_18 = "CONVERGED_CG_CONSTRAINED", "CONVERGED_CG_NEG_CURVE"
        cut = [getattr(ksp.ConvergedReason, name, None) for name in names + names_in_3_18]
        return steps[first:], residuals[first:], ksp.getIterationNumber(), ksp.getConvergedReason() in cut

    def _read(self, vec: Any) -> np.ndarray:
        return self._system.enter(read_vec(vec, self._backend))
