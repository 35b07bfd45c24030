"""From steps and differences of gradients to the pairs that the learned Hessian takes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.optimize.objective import Objective
from petsc_h2.precondition.learned import LearnedHessian

Map = Callable[[Array], Array]
_SKEW = 0.1  # pairs are made conjugate while the asymmetry that this spreads is under this share of what is left
_SOFTER = 0.1  # what is left of the model's curvature along a step that has shown none
_EXCESS = 0.1  # a pair doubts the sparse matrix if that exceeds the curvature by this share


class Secants:
    """All methods are collective.

    Attributes:
        doubts: how many of the latest pairs have had less curvature than the sparse matrix alone.
    """

    def __init__(self, objective: Objective, learned: LearnedHessian) -> None:
        self._objective, self._learned = objective, learned
        self.run = 0  # how many of the newest pairs are conjugate to each other
        self.doubts = 0

    def observe(self, step: Array, image: Array, sparse: Map, guess: Map) -> None:
        """Learn from a step and its `image` under the unknown part, for which the model has a `guess`."""
        objective, learned = self._objective, self._learned
        known = objective.dot(step, sparse(step))
        own = objective.dot(step, image)
        self.doubts = self.doubts + 1 if own < -_EXCESS * abs(own + known) else 0
        if own > 0:
            direction, rest = self._conjugated(step, image, own + known)
        else:
            if learned.known.is_exact or own + known <= 0:  # BFGS cannot hold that, but the next step must be longer
                image = _SOFTER * guess(step) if learned.memory else 0 * step
            direction, rest, self.run = step, image, 0
        if (curvature := objective.dot(direction, rest + sparse(direction))) > 0:
            learned.observe_step((step, image), (direction / math.sqrt(curvature), rest / math.sqrt(curvature)))
            self.run += 1

    def _conjugated(self, step: Array, image: Array, whole: float) -> tuple[Array, Array]:
        """The pair less its parts along the newest ones, as far back as all fit one symmetric matrix.

        BFGS then keeps them all true, and on a quadratic it gains as CG does, with no line search.
        """
        objective, memory = self._objective, self._learned.memory
        rows = slice(len(memory) - min(self.run, len(memory)), None)
        directions, images = (each[rows] for each in memory.pairs)
        forth, back = (objective.communicator.sum(each)[::-1] for each in (images @ step, directions @ image))
        curvatures = np.diag(memory.dots)[rows][::-1]
        shares = forth / np.where(curvatures > 0, curvatures, np.inf)
        left = objective.dot(step, image) - np.cumsum(shares * back)
        errors = np.cumsum(np.square(forth - back)) / whole
        agree = (curvatures > 0) & (errors * np.maximum(left, shares**2 + 1e-3 * whole) < _SKEW**2 * left)
        self.run = int(np.argmin(np.append(agree, False)))
        shares[self.run :] = 0
        weights = objective.tree.backend.asarray(shares[::-1].copy())
        return step - weights @ directions, image - weights @ images
