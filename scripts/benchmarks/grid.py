"""A uniform grid in the unit cube, and operators on it. They need no MPI."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp


def points(side: int, dim: int) -> np.ndarray:
    return np.column_stack(np.unravel_index(np.arange(side**dim), (side,) * dim)) / side


def laplacian(side: int, dim: int) -> sp.csr_array:
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(reduce(sp.kronsum, [line] * dim))


class Convolution:
    """The product of one vector with ``exp(−|x − y| / length)``, by the FFTs of SciPy or of CuPy."""

    def __init__(
        self, side: int, dim: int, length: float, fft: Any = scipy.fft, asarray: Callable[..., Any] = np.asarray
    ) -> None:
        self._side, self._dim, self._fft = side, dim, fft
        lags = np.abs(np.fft.fftfreq(2 * side, 0.5))
        symbol = scipy.fft.rfftn(np.exp(-np.sqrt(reduce(np.add.outer, [lags**2] * dim)) / length)).real
        self.row_sum, self._symbol = float(symbol.flat[0]), asarray(symbol)  # that of a row far from the boundary

    def __call__(self, column: Any) -> Any:
        padded = (2 * self._side,) * self._dim
        image = self._fft.irfftn(
            self._symbol * self._fft.rfftn(column.reshape((self._side,) * self._dim), padded), padded
        )
        return image[(slice(self._side),) * self._dim].ravel()
