"""Two inversions for the scoreboard, on which no default of the preconditioner is ever tuned."""

from __future__ import annotations

from itertools import permutations, product
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from petsc_h2_apps.common.plots import Maps
from petsc_h2_apps.common.problem import Problem, Product, capped_exp
from petsc_h2_apps.common.regularizers import h1, total_variation
from petsc_h2_apps.common.spaces import Simplices

_NOISE = 0.005  # of the largest datum


class _Misfit:
    """Of the data ``exp(G m)`` if `outer`, and else ``G exp(m)``, with the Gauss-Newton Hessian."""

    def __init__(self, matrix: Any, truth: np.ndarray, outer: bool) -> None:
        self._matrix, self._outer, self.data_count = matrix, outer, matrix.shape[0]
        clean = self._linearized(truth)[0]
        self._sigma = _NOISE * abs(clean).max()
        self._data = clean + self._sigma * np.random.default_rng(0).standard_normal(len(clean))

    def value_and_gradient(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        predicted, left, right = self._linearized(m)
        residual = (predicted - self._data) / self._sigma
        return residual @ residual / 2, right * (self._matrix.T @ (left * residual)) / self._sigma

    def hessian(self, m: np.ndarray) -> Product:
        left, right = (each[:, None] for each in self._linearized(m)[1:])
        return lambda x: right * (self._matrix.T @ ((left / self._sigma) ** 2 * (self._matrix @ (right * x))))

    def _linearized(self, m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The data, and the diagonals on either side of ``G`` in the Jacobian."""
        if self._outer:
            predicted, slope = capped_exp(self._matrix @ m)
            return predicted, slope, np.ones(len(m))
        density, slope = capped_exp(m)
        return self._matrix @ density, np.ones(self.data_count), slope


def tomography(small: bool) -> Problem:
    """Attenuation from X-ray intensities over 120 degrees, on a graded unstructured disc, with total variation."""
    n, bins = (500, 16) if small else (8000, 64)
    radii, turns = (np.arange(1, n + 1) / n) ** 0.65, np.pi * (3 - np.sqrt(5)) * np.arange(n)
    points = radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    mesh, angles = Simplices.of(points, Delaunay(points).simplices), np.linspace(0, 2 * np.pi / 3, bins)
    offsets = (np.column_stack([np.cos(angles), np.sin(angles)]) @ points.T + 1) * bins / 2
    beams = [sp.csr_array(np.maximum(1 - abs(each - np.arange(bins + 1)[:, None]), 0)) for each in offsets]
    lengths = sp.vstack(beams) @ sp.diags_array(mesh.lumped_mass * bins / 2)
    square, hole = abs(points - [0.2, 0.1]).max(axis=1) < 0.2, np.hypot(*(points - [-0.4, 0]).T) < 0.2
    truth = 0.5 * (radii < 0.8) + square - 0.4 * hole
    misfit = _Misfit(-lengths, truth, outer=True)
    return Problem("Tomography", mesh, truth, misfit, lambda: total_variation(mesh, 100.0, 0.01), Maps(mesh))


def gravimetry(small: bool) -> Problem:
    """Density in a cube of tetrahedra from the vertical pull above it and in nine boreholes, with H¹."""
    side = 7 if small else 18
    points = np.indices([side] * 3).reshape(3, -1).T / (side - 1)
    corners = np.arange(side**3).reshape([side] * 3)[:-1, :-1, :-1].reshape(-1, 1)
    strides = np.array([side**2, side, 1])
    paths = [np.cumsum([0, *strides[list(order)]]) for order in permutations(range(3))]
    mesh = Simplices.of(points, np.concatenate([corners + path for path in paths]))
    line, wells = np.linspace(0, 1, 2 * side), (0.21, 0.52, 0.81)
    stations = np.array([*product(line, line, [-0.05]), *product(wells, wells, line)])
    pull = (points[:, 2] - stations[:, 2:]) * (cdist(stations, points, "sqeuclidean") + side**-2) ** -1.5
    truth = np.exp(-cdist(points, [[0.4, 0.5, 0.3], [0.7, 0.3, 0.6]], "sqeuclidean") / 0.02) @ [1.0, -1.0]
    misfit = _Misfit(pull * mesh.lumped_mass, truth, outer=False)
    return Problem("Gravimetry", mesh, truth, misfit, lambda: h1(mesh, 10.0), Maps(mesh))


HELD_OUT = {"tomography": tomography, "gravimetry": gravimetry}
