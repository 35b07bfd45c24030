"""The minimum of a quadratic within a trust region, by Davidson's method.

The step solves ``(A + λ D) p = −g``, with the least *damping* ``λ ≥ 0`` that keeps it inside, as in Moré and Sorensen
(SIAM J. Sci. Stat. Comput. 4, 1983). It is sought in the span of the preconditioned residuals so far. There every ``λ``
costs only a small diagonal solve, so the preconditioner need not have the right one. With none, this is CG.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.optimize.objective import Objective

Map = Callable[[Array], Array]
_ACCURACY = 0.03  # of the fall of the quadratic; the model is less accurate than that
_EXACT = 1e-7  # a residual under this share of the first needs no closer look
_DEPENDENT = 1e-10  # a new vector with this share outside the span is rounding error


class DampedStep(NamedTuple):
    step: Array
    image: Array  # A times the step
    damping: float
    is_accurate: bool


def damped_step(
    objective: Objective, times: Map, precondition: Map, gradient: Array, radius: float, damping: float, most: int
) -> DampedStep:
    """The step after `most` products at most. With an infinite `radius`, the `damping` stays as it is. Collective."""
    total, here, metric = objective.communicator.sum, objective.tree.backend.asarray, objective.units**2
    basis, images = (objective.tree.backend.xp.empty((most, len(gradient))) for _ in range(2))
    step = image = 0 * gradient
    residual, size = -gradient, objective.norm(gradient)
    for count in range(most + 1):
        vector = precondition(residual)
        if count and objective.dot(residual, vector) <= -_ACCURACY * objective.dot(gradient, step):
            break
        if count == most:
            return DampedStep(step, image, damping, False)
        before = objective.norm(objective.units * vector)
        for _ in range(2):  # Gram-Schmidt twice is orthogonal to rounding
            vector = vector - here(total(basis[:count] @ (metric * vector))) @ basis[:count]
        if not (length := objective.norm(objective.units * vector)) > _DEPENDENT * before:
            break
        basis[count] = vector / length
        images[count] = times(basis[count])
        rows = slice(count + 1)
        values, vectors = np.linalg.eigh(total(basis[rows] @ images[rows].T))
        loads = -vectors.T @ total(basis[rows] @ gradient)
        for _ in range(2 if radius < math.inf else 1):
            # The radius is for the largest entry. The last step tells what 2-norm goes with that.
            shape = step if objective.largest(step) else basis[0]
            reach = radius * objective.norm(objective.units * shape) / objective.length(shape)
            damping = _least_damping(values, loads, reach) if radius < math.inf else damping
            weights = here(vectors @ (loads / np.maximum(values + damping, 1e-16 * abs(values).max() + 1e-300)))
            step = weights @ basis[rows]
        image = weights @ images[rows]
        residual = -gradient - image - damping * metric * step
        if objective.norm(residual) <= _EXACT * size:
            break
    return DampedStep(step, image, damping, True)


def _least_damping(values: np.ndarray, loads: np.ndarray, reach: float) -> float:
    """The least ``λ ≥ 0`` with ``‖loads / (values + λ)‖ ≤ reach``, by Newton's method on the reciprocal."""
    damping = max(0.0, float((np.abs(loads) / reach - values).max()))
    for _ in range(20):
        shifted = np.maximum(values + damping, 1e-300)
        shares = loads / shifted / reach
        if (size := float(np.linalg.norm(shares))) <= 1.01:
            break
        damping += (size - 1) * size**2 / float(shares @ (shares / shifted))
    return damping
