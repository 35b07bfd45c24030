"""The guarantee that what a CG-like method returns at negative curvature is a direction of descent.

With a positive definite preconditioner, every iterate before the first negative curvature has ``b · x > 0``
(Steihaug, 1983). That leaves the first direction. There ``cg`` steps uphill, and ``stcg`` with no radius stays at zero.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from petsc_h2.api.petsc_vectors import write_vec
from petsc_h2.krylov.operators import Operator
from petsc_h2.model.monitor import Monitor
from petsc_h2.petsc.methods import is_like_cg, met_negative_curvature
from petsc_h2.petsc.reader import Reader


def secure_descent(ksp: Any, b: Any, x: Any, precondition: Operator, reader: Reader, monitor: Monitor) -> None:
    """If need be, replace `x` by that first direction, as Newton-CG does (Nocedal and Wright, 7.1). Collective."""
    if not is_like_cg(ksp):
        return
    if not (ksp.getIterationNumber() and b.dot(x) <= 0 < b.norm() < np.inf):
        return
    if not met_negative_curvature(ksp):
        if ksp.getInitialGuessNonzero() or ksp.getConvergedReason() == ksp.ConvergedReason.DIVERGED_NANORINF:
            return
        if ksp.getConvergedReason() > 0:
            # A solution stays if the matrix looks negative definite, since CG does solve such systems.
            if not reader.has_positive_curvature(ksp.getOperators()[0]):
                return
            ksp.setConvergedReason(ksp.ConvergedReason.DIVERGED_INDEFINITE_MAT)
    monitor.say("the KSP's step does not descend, so the preconditioned right-hand side replaces it")
    write_vec(x, precondition(b.array_r))
