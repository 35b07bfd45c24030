"""Small sequences of dense systems, each of a kind on which the learned Hessian can go wrong."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import petsc_h2


class Solve(NamedTuple):
    misfit: np.ndarray
    sparse: Any  # it is added to the misfit if `is_part`, and else only offered as a guess
    rtol: float = 1e-8
    is_part: bool = True


class Guard(NamedTuple):
    points: np.ndarray
    solves: list[Solve]
    recycle: int | None = None

    def products(self) -> int:
        """Those of all its solves, each with a random solution."""
        solver, total = petsc_h2.HessianSolver(self.points, recycle=self.recycle, max_products=3000), 0
        for seed, (misfit, sparse, rtol, is_part) in enumerate(self.solves):
            matrix = np.asarray(misfit + sparse) if is_part and sparse is not None else misfit
            solver.solve(matrix, matrix @ np.random.default_rng(seed).standard_normal(len(matrix)), sparse, rtol=rtol)
            assert solver.report is not None
            total += solver.report.products
        return total


def _grid(side: int, dim: int = 2) -> tuple[np.ndarray, sp.csr_array]:
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    return np.indices([side] * dim).reshape(dim, -1).T / side, sp.csr_array(reduce(sp.kronsum, [steps.T @ steps] * dim))


def _source(side: int = 28, dim: int = 2, reach: float = 10, weight: float = 1e-7, seen: float = 1.0) -> Guard:
    """A source from its screened potential, seen at that share of the nodes."""
    points, laplacian = _grid(side, dim)
    identity = sp.eye_array(len(points))
    rows = np.linalg.inv((reach * laplacian + identity).toarray())[np.random.default_rng(0).random(len(points)) < seen]
    return Guard(points, [Solve(rows.T @ rows, weight * (laplacian + 0.01 * identity))])


def _few_data(count: int, recycle: int | None = None) -> Guard:
    points, laplacian = _grid(24)
    rows = np.exp(-cdist(np.random.default_rng(0).random((count, 2)), points) / 0.2)
    return Guard(points, [Solve(rows.T @ rows, 1e-4 * (laplacian + 0.01 * sp.eye_array(len(points))))], recycle)


def _scaled(sides: Callable[[np.ndarray], np.ndarray], both: bool) -> Guard:
    """With the rows and columns of the misfit scaled, as by volumes, or with `both` parts, as by units."""
    points, ((misfit, sparse, *_),), _ = _source()
    scales = sp.diags_array(sides(points))
    return Guard(points, [Solve(scales @ misfit @ scales, scales @ sparse @ scales if both else sparse)])


def _rough(spread: float, points: np.ndarray) -> np.ndarray:
    return np.exp(spread * np.random.default_rng(0).standard_normal(len(points)))


def _with_dirichlet_rows() -> Guard:
    points, ((misfit, sparse, *_),), _ = _source()
    inner = sp.diags_array(1.0 * (points > 0).all(axis=1))
    return Guard(points, [Solve(inner @ misfit @ inner + np.eye(len(points)) - inner, inner @ sparse @ inner)])


def _denoising() -> Guard:
    points, laplacian = _grid(28)
    return Guard(points, [Solve(np.diag(1.0 * (np.random.default_rng(0).random(len(points)) < 0.5)), 1e-4 * laplacian)])


def _without_structure(values: Any, guess: float | None = None, in_units: bool = False) -> Guard:
    """Random eigenvectors. A diagonal of that spread is the `guess`, which either shows the units or misleads."""
    points = _grid(24)[0]
    vectors = np.linalg.qr(np.random.default_rng(1).standard_normal((len(points),) * 2))[0]
    matrix, scales = (vectors * np.resize(values, len(points))) @ vectors.T, _rough(guess or 0.0, points)
    matrix = np.sqrt(np.outer(scales, scales)) * matrix if in_units else matrix
    return Guard(points, [Solve(matrix, guess and sp.diags_array(scales), is_part=False)])


def _differential(contrast: float) -> Guard:
    points, laplacian = _grid(32)
    weights = sp.diags_array(np.exp(contrast * np.sin(5 * points[:, 0])))
    return Guard(points, [Solve((weights @ laplacian @ weights).toarray() + np.diag(points[:, 0] == 0), None)])


def _too_large_a_guess() -> Guard:
    points, ((misfit, sparse, *_),), _ = _source()
    return Guard(points, [Solve(misfit + sparse, 1e7 * sparse, is_part=False)])


def _sequence(change: Callable[[int, np.ndarray], Any], rtol: float, count: int, recycle: int | None = None) -> Guard:
    """Solves whose misfit has its rows and columns scaled by ``change(step, points)``."""
    points, ((misfit, sparse, *_),), _ = _source(24, seen=0.7)
    sides = (change(step, points) * np.ones(len(points)) for step in range(count))
    return Guard(points, [Solve(each[:, None] * misfit * each, sparse, rtol) for each in sides], recycle)


_MAKERS: dict[str, Callable[[], Guard]] = {
    "source in 1D": partial(_source, 600, 1),
    "source in 2D": _source,
    "source in 3D": partial(_source, 10, 3),
    "gaps in the data": partial(_source, 32, reach=2, weight=1e-6, seen=0.5),
    "sparse data": partial(_source, 32, reach=2, weight=1e-6, seen=0.1),
    "gaps, far reach": partial(_source, 32, reach=30, weight=1e-9, seen=0.5),
    "20 data": partial(_few_data, 20),
    "100 data": partial(_few_data, 100),
    "150 data, 16 recycled": partial(_few_data, 150, 16),
    "uneven volumes": partial(_scaled, partial(_rough, 0.3), False),
    "wild units": partial(_scaled, partial(_rough, 2.0), True),
    "Dirichlet rows": _with_dirichlet_rows,
    "denoising": _denoising,
    "eight eigenvalues": partial(_without_structure, np.geomspace(1, 1e5, 8)),
    "no structure": partial(_without_structure, np.linspace(1, 3e3, 576)),
    "Pmat shows the units": partial(_without_structure, np.geomspace(1, 30, 576), 3.0, True),
    "Pmat misleads": partial(_without_structure, np.linspace(1, 10, 576), 3.0),
    "Pmat is too large": _too_large_a_guess,
    "differential operator": partial(_differential, 0.3),
    "the same, with a contrast": partial(_differential, 2.0),
    "drifting": partial(_sequence, lambda step, x: 1 + 0.05 * step * x[:, 0], 1e-3, 8),
    "growing, loose": partial(_sequence, lambda step, x: 2.0**step, 1e-2, 8),
    "leaping, tight": partial(_sequence, lambda step, x: np.exp(2 * np.sin(3 * step + 5 * x[:, step % 2])), 1e-6, 4),
    "repeated, 16 recycled": partial(_sequence, lambda step, x: 1.0, 1e-8, 40, 16),
}


def guards() -> Iterator[tuple[str, Callable[[], int]]]:
    """The name of each, and a function that counts its products."""
    return ((name, make().products) for name, make in _MAKERS.items())
