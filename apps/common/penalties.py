"""The regularization as TAO sees it: on this rank's rows, with its Hessian in a distributed matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from .distribute import WORLD
from .overlap import mat_of_rows
from .problem import Problem


class CellPenalty:
    """A problem's regularizer, which is an integral, so that each subdomain adds that over its own cells."""

    def __init__(self, problem: Problem) -> None:
        self._layout = problem.layout
        self._regularizer = problem.make_regularizer()
        self.matrix = self._layout.matrix(problem.space.neighbours)

    def value_and_gradient(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        value, partial = self._regularizer.value_and_gradient(self._layout.local(m))
        return self._layout.groups.inside.allreduce(value), self._layout.summed(partial)

    def hessian(self, m: np.ndarray) -> Any:
        """Make `matrix` that of the Newton step at `m`, and return it."""
        self._layout.refill(self.matrix, self._regularizer.hessian(self._layout.local(m)))
        return self.matrix


class PriorPenalty:
    """The same for a problem's prior."""

    def __init__(self, problem: Problem) -> None:
        assert problem.prior is not None
        self.value_and_gradient = problem.prior.value_and_gradient
        self._precision = mat_of_rows(problem.prior.precision, WORLD, problem.layout.sizes)
        self.matrix = self._precision.copy()

    def hessian(self, m: np.ndarray) -> Any:
        self._precision.copy(self.matrix, True)  # TAO may have shifted it
        return self.matrix
