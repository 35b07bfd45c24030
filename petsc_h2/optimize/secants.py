"""From steps and differences of gradients to the pairs that the learned Hessian takes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.optimize.objective import Objective
from petsc_h2.precondition.learned import LearnedHessian

Map = Callable[[Array], Array]
_SKEW = 0.07  # pairs are made conjugate while the asymmetry that this spreads is under this share of what is left
_SOFTER = 0.1  # what is left of the model's curvature along a step that has shown none
_EXCESS = 0.1  # a pair doubts the sparse matrix if that exceeds the curvature by this share
_FEW = 4  # a model of fewer pairs is not judged
_FADING = 0.1  # of a doubt, with each pair that raises none


class Secants:
    """All methods are collective.

    Attributes:
        doubts: how many of the latest pairs have had less curvature than the sparse matrix alone.
        stiffness: the model's curvature along the latest step, over the true one.
    """

    def __init__(self, objective: Objective, learned: LearnedHessian) -> None:
        self._objective, self._learned = objective, learned
        self.run = 0  # how many of the newest pairs are conjugate to each other
        self.doubts = self.stiffness = 0.0

    def observe(self, step: Array, image: Array, sparse: Map, guess: Map) -> None:
        """Learn from a step and its `image` under the unknown part, for which the model has a `guess`."""
        objective, learned = self._objective, self._learned
        pull = sparse(step)
        known, own = objective.dot(step, pull), objective.dot(step, image)
        self.doubts = self.doubts + 1 if own < -_EXCESS * abs(own + known) else max(self.doubts - _FADING, 0)
        is_judged = len(learned.memory) >= _FEW and own + known > 0
        self.stiffness = (objective.dot(step, guess(step)) + known) / (own + known) if is_judged else 0.0
        is_exact = learned.known.is_exact
        if (own if is_exact else own + known) > 0:
            direction, rest = self._conjugated(step, image, own + known, None if is_exact else pull)
        else:  # BFGS cannot hold that, but the next step must be longer
            image = _SOFTER * guess(step) if learned.memory else 0 * step
            image = image if is_exact else image + (_SOFTER - 1) * pull
            direction, rest, self.run = step, image, 0
        if (curvature := objective.dot(direction, rest + sparse(direction))) > 0:
            learned.observe_step((step, image), (direction / math.sqrt(curvature), rest / math.sqrt(curvature)))
            self.run += 1

    def _conjugated(self, step: Array, image: Array, whole: float, pull: Array | None) -> tuple[Array, Array]:
        """The pair less its parts along the newest ones, as far back as all fit one symmetric matrix.

        BFGS then keeps them all true, and on a quadratic it gains as CG does, with no line search. Given `pull`, which
        is ``R`` times the step, they are conjugate under the whole Hessian, as BFGS then updates that and not ``B``.
        """
        objective, memory = self._objective, self._learned.memory
        rows = slice(len(memory) - min(self.run, len(memory)), None)
        directions, images = (each[rows] for each in memory.pairs)
        total = objective.communicator.sum
        shared = 0.0 if pull is None else total(directions @ pull)[::-1]
        forth, back = (total(each)[::-1] + shared for each in (images @ step, directions @ image))
        curvatures = np.diag(memory.dots)[rows][::-1] if pull is None else np.ones(len(forth))
        shares = forth / np.where(curvatures > 0, curvatures, np.inf)
        left = (objective.dot(step, image) if pull is None else whole) - np.cumsum(shares * back)
        errors = np.cumsum(np.square(forth - back)) / whole
        agree = (curvatures > 0) & (errors * np.maximum(left, shares**2 + 1e-3 * whole) < _SKEW**2 * left)
        self.run = int(np.argmin(np.append(agree, False)))
        if pull is None and self.run < len(left):  # a combination of steps may show what no one of them does
            self.doubts += bool(left[self.run] < -max(errors[self.run] / _SKEW**2, _EXCESS**2 * whole))
        shares[self.run :] = 0
        weights = objective.tree.backend.asarray(shares[::-1].copy())
        return step - weights @ directions, image - weights @ images
