"""One long solve in 3D with the learned Hessian, in processes of its own. Rank 0 prints JSON."""

from __future__ import annotations

import json
import sys
import time
from functools import reduce

import numpy as np
import scipy.fft
import scipy.sparse as sp

import petsc_h2
from benchmarks import grid
from benchmarks.case import WORLD, Figures, measured, peak_bytes
from petsc_h2.parallel.communicator import communicator_of

_REACH, _WEIGHT, _RTOL = 0.15, 1e-8, 1e-8


class Hessian:
    """For ``m`` in ``u − ℓ² Δu = m``, with an H¹ prior, and data that fade with depth. All ranks apply it whole."""

    def __init__(self, side: int) -> None:
        n = side**3
        self.rows = slice(n * WORLD.rank // WORLD.size, n * (WORLD.rank + 1) // WORLD.size)
        waves = (2 * side * np.sin(np.pi * np.arange(side) / (2 * side))) ** 2
        self._symbol = 1 / (1 + _REACH**2 * reduce(np.add.outer, [waves] * 3))
        x, y, z = (points := grid.points(side, 3)).T
        self.points, self._precisions = points[self.rows], np.exp(np.sin(7 * x * y) - 4 * z)
        self.prior = sp.csr_array(_WEIGHT * (side**2 * grid.laplacian(side, 3) + sp.eye_array(n)))[self.rows]
        self.seconds = 0.0

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        m = np.concatenate(WORLD.allgather(rows.ravel()))
        start = time.perf_counter()
        image = self._state(self._precisions * self._state(m))[self.rows] + self.prior @ m
        self.seconds += time.perf_counter() - start
        return image.reshape(rows.shape)

    def _state(self, m: np.ndarray) -> np.ndarray:
        return scipy.fft.idctn(self._symbol * scipy.fft.dctn(m.reshape(self._symbol.shape))).ravel()


def run(side: int) -> Figures:
    hessian = Hessian(side)
    figures: Figures = {"n": side**3}
    b = hessian(np.random.default_rng(0).standard_normal(side**3)[hessian.rows])
    with measured(figures, "solve", communicator_of(WORLD)):
        solver = petsc_h2.HessianSolver(hessian.points, comm=WORLD)
        solver.solve(hessian, b, hessian.prior, rtol=_RTOL)
    assert solver.report is not None
    assert solver.report.converged
    own = figures["solve"] - min(WORLD.allgather(hessian.seconds))
    return figures | {"products": solver.report.products, "own": own, "peak": max(WORLD.allgather(peak_bytes()))}


if __name__ == "__main__":
    result = run(json.loads(sys.argv[1])["side"])
    if WORLD.rank == 0:
        print(json.dumps(result))
