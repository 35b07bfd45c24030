"""The tables of the PC on a source inversion, as its data inform more. They run in this process, on one rank."""

from __future__ import annotations

import math
import time
from argparse import Namespace
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp
from petsc4py import PETSc

import petsc_h2
from benchmarks.grid import laplacian, points
from benchmarks.launch import heading, row
from benchmarks.tables import plot
from petsc_h2.model.tuning import Tuning
from petsc_h2.precondition.learned import LearnedHessian
from petsc_h2_apps.common import newton
from petsc_h2_apps.common.distribute import to_mat

_BUDGET = 2000
_REACH = 0.1
_GROUPS = 8
_PARTS = {
    "recycling alone": Tuning(splines=False, share_for_samples=0),
    "with the fitted H²": Tuning(share_for_samples=0),
    "with samples": Tuning(),
}


class Hessian:
    """For ``m`` in ``u − ℓ² Δu = m``, with ``u`` seen at every node, each with a noise of its own, and an H¹ prior."""

    def __init__(self, side: int, noise: float) -> None:
        self.side, self.products = side, 0
        waves = (2 * side * np.sin(np.pi * np.arange(side) / (2 * side))) ** 2
        self._symbol = 1 / (1 + _REACH**2 * np.add.outer(waves, waves))
        x, y = points(side, 2).T
        self._precisions = (noise * np.exp(np.sin(7 * x) + np.cos(5 * x * y))) ** -2
        self.prior = sp.csr_array(laplacian(side, 2) + sp.eye_array(side**2) / side**2)

    def __call__(self, m: np.ndarray) -> np.ndarray:
        return self._state(self._precisions * self._state(m)) + self.prior @ m

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        self.products += 1
        y.array[:] = self(x.array_r)

    def _state(self, m: np.ndarray) -> np.ndarray:
        return scipy.fft.idctn(self._symbol * scipy.fft.dctn(m.reshape(self.side, -1))).ravel()


class SharedBlocks(Hessian, newton.Hessian):
    """The same, as if groups of ranks shared each block. So `products` counts those of the busiest group."""

    def productNumeric(self, mat: Any, y: Any, kind: str, a: Any, x: Any, c: Any) -> None:
        columns = x.getDenseArray(readonly=True).T
        self.products += math.ceil(len(columns) / _GROUPS)
        y.getDenseArray()[:] = np.transpose([self(column) for column in columns])


def _solves(hessian: Hessian, method: str, **options: Any) -> Iterator[int | None]:
    """The products so far after each CG solve to 1e-8, with a new solution each time, or None if it failed."""
    pmat, ksp, rng = to_mat(hessian.prior), PETSc.KSP().create(), np.random.default_rng(0)
    amat = PETSc.Mat().createPython(pmat.getSizes(), hessian).setUp()
    petsc_h2.set_coordinates(amat, points(hessian.side, 2))
    LearnedHessian.tuning, hessian.products, (x, b) = _PARTS.get(method, Tuning()), 0, amat.createVecs()
    ksp.setOperators(amat, pmat)
    ksp.setType("cg")
    ksp.setNormType(ksp.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8, max_it=_BUDGET)
    ksp.pc.setType({"none": "none", "prior": "cholesky"}.get(method, "h2"))
    for name, value in options.items():
        PETSc.Options()[f"pc_h2_{name}"] = value
    try:
        ksp.setFromOptions()
        while True:
            b.array[:] = hessian(rng.standard_normal(b.size))
            ksp.solve(b, x)
            yield hessian.products if ksp.getConvergedReason() > 0 else None
    finally:
        ksp.destroy()
        for name in options:
            PETSc.Options().delValue(f"pc_h2_{name}")


def refinement(options: Namespace) -> None:
    methods = ["none", "prior", "recycling alone", "with the fitted H²"]
    heading(f"noise|n|{'|'.join(methods)}")
    panels: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for noise, side in product((1e-2, 1e-4), options.sides or (64, 128, 256, 512)):
        hessian, cells = Hessian(side, noise), []
        for method in methods:
            start = time.perf_counter()
            count = next(_solves(hessian, method))
            seconds = time.perf_counter() - start
            cells.append(f"{count:,}, {seconds:.0f} s" if count else f"over {_BUDGET:,}")
            line = panels.setdefault(f"products, at noise {noise:g}", {}).setdefault(method, [])
            line.append((side**2, count or np.nan))
        row(f"{noise:g}", f"{side**2:,}", *cells)
    plot(options.plots, "refinement", panels)


def repeated(options: Namespace) -> None:
    """With room for few directions, so that recycling cannot learn the whole operator."""
    counts = 1, 10, 40, 160
    heading(f"n|method|{'|'.join(f'after {count}' for count in counts)}")
    cases = [(method, Hessian, 1.0) for method in list(_PARTS)[1:]]
    cases += [(f"on {_GROUPS} groups, sample_cost {cost:g}", SharedBlocks, cost) for cost in (1.0, 1 / _GROUPS)]
    for side, (method, kind, cost) in product(options.sides or (48,), cases):
        solves = _solves(kind(side, 1e-4), method, recycle=32, sample_cost=cost)
        totals = [next(solves) for _ in range(counts[-1])]
        row(f"{side**2:,}", method, *(f"{totals[count - 1] or np.inf:,}" for count in counts))
