"""The operator of every benchmark: an exponential covariance on a grid in the unit cube."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.grid import Convolution, laplacian, points


class Covariance:
    """``exp(−|x − y| / length)`` by FFT. Each rank has a range of the rows, and transforms some of the columns."""

    def __init__(self, side: int, dim: int = 2, length: float = 0.1, comm: Any = MPI.COMM_WORLD) -> None:
        self.side, self.dim, self.comm, self.n = side, dim, comm, side**dim
        self.seconds = 0.0  # in products
        self._bounds = np.arange(comm.size + 1) * self.n // comm.size
        self.rows = slice(*self._bounds[comm.rank : comm.rank + 2])
        self.points, self._convolve = points(side, dim)[self.rows], Convolution(side, dim, length)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        start, size, result = time.perf_counter(), self.comm.size, np.empty_like(block)
        for first in range(0, block.shape[1], size):
            pieces = [block[:, j] if j < block.shape[1] else block[:0, 0] for j in range(first, first + size)]
            column = np.concatenate(self.comm.alltoall(pieces))
            parts = self.comm.alltoall(np.split(self._convolve(column) if len(column) else column, self._bounds[1:-1]))
            for j, part in zip(range(first, block.shape[1]), parts, strict=False):
                result[:, j] = part
        self.seconds += time.perf_counter() - start
        return result

    def laplacian(self) -> sp.csr_array:
        """This rank's rows of the grid's."""
        return laplacian(self.side, self.dim)[self.rows]


def two_norm(apply: Callable[[np.ndarray], np.ndarray], n: int) -> float:
    """Of a symmetric operator on one rank, by SciPy's Lanczos method."""
    operator = LinearOperator((n, n), lambda x: apply(x.reshape(n, 1)), dtype=float)
    return float(abs(eigsh(operator, k=1, tol=1e-2, return_eigenvectors=False)[0]))
