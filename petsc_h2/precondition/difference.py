"""The part of the Hessian that the PC samples."""

from __future__ import annotations

import numpy as np

from petsc_h2.krylov.operators import Operator, column_size
from petsc_h2.matrix.sparse import SparseTerm

_ROUNDING = 1e3 * np.finfo(float).eps  # a difference under this share of Pmat's product is only its rounding
_PINNING = 1e6  # a diagonal that exceeds the rest of its row by this many times the difference makes that irrelevant


class Difference:
    """``Amat − Pmat``, with zeros in the rows and columns that a penalty in ``Pmat`` pins. Collective.

    In those rows the subtraction leaves only rounding error, which may dwarf the true difference elsewhere.
    """

    def __init__(self, hessian: Operator, exact: SparseTerm, size: float | None = None) -> None:
        """`size` is the Frobenius norm of the difference, which the first products measure if it is None."""
        self._hessian, self._exact, self.size = hessian, exact, size
        self._find_free_rows()
        self.repeated = 0  # products that were spent before the pinned rows were known

    def __call__(self, x: np.ndarray) -> np.ndarray:
        communicator = self._exact.tree.communicator
        subtracted = self.subtracted(x)
        y = self._hessian(x * self._mask) * self._mask - subtracted
        if self.size is None:
            trusted = np.abs(y).max(axis=1) > _ROUNDING * np.abs(subtracted).max(axis=1)
            self.size = column_size(communicator, y[trusted])
            self._find_free_rows()
            if communicator.any(not self.free.all()):
                self.repeated = x.shape[1]
                return self(x)
        return y

    def subtracted(self, x: np.ndarray) -> np.ndarray:
        """The product with ``Pmat`` that a call takes off the Hessian's, and whose rounding error it inherits."""
        return (self._exact @ (x * self._mask)) * self._mask

    def _find_free_rows(self) -> None:
        self.free = (self._exact.diagonal_excess() <= _PINNING * (self.size or np.inf))[:, None]
        self._mask = self._exact.tree.backend.asarray(self.free)
