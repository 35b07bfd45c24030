"""The data misfit ``‖B u − d‖² / 2σ²``, where ``A u = M m``, with its gradient and Hessian product."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..common.distribute import WORLD
from ..common.groups import summed
from ..common.problem import Product
from .discretization import Discretization
from .observer import Observer


@dataclass(frozen=True)
class Observations:
    """Values of the state, and the ``(count, dim)`` points where they were seen."""

    points: np.ndarray
    values: np.ndarray
    deviation: float  # of their noise


def true_source(points: np.ndarray) -> np.ndarray:
    """The source to be recovered, at ``(n, dim)`` points of the unit square or cube.

    It is a disc, a bar and a triangle, and in 3D a ball and two prisms that have those for their middle section.
    """
    x, y = points.T[:2]
    height = np.abs(points[:, 2] - 0.5) if points.shape[1] == 3 else 0.0
    disc = np.hypot(np.hypot(x - 0.28, y - 0.66), height) < 0.16
    bar = (np.abs(x - 0.58) < 0.28) & (np.abs(y - 0.24) < 0.08) & (height < 0.3)
    triangle = (x > 0.56) & (y > 0.5) & (x + y < 1.42) & (height < 0.2)
    return 1.0 * disc + 0.6 * bar + 0.8 * triangle


def simulate(
    observer: Observer, truth: np.ndarray, points: np.ndarray, noise: float, rng: np.random.Generator
) -> Observations:
    """Observe `truth`, and add noise whose deviation is the share `noise` of the largest value. Collective."""
    clean = np.zeros(len(points))
    clean[observer.own] = observer.forward(truth[:, None])[:, 0]
    _require_solved(observer)
    clean = summed(observer.solver.getComm().tompi4py(), clean)
    deviation = noise * np.abs(clean).max()
    if deviation == 0:
        raise ValueError("the state is zero at every observation; raise --observations, or use a finer mesh")
    return Observations(points, clean + deviation * rng.standard_normal(len(points)), deviation)


class SourceMisfit:
    """With ``J = B A⁻¹ M``, the gradient is ``Jᵀ (J m − d) / σ²`` and the Hessian ``Jᵀ J / σ²``.

    Each group of ranks factors ``A``, and the groups share the columns of a block.
    """

    def __init__(
        self, discretization: Discretization, truth: np.ndarray, observations: int | Observations, noise: float
    ) -> None:
        """Fit the `observations`. If that is a count, they are of `truth`, with `noise`, at random points."""
        self._groups = discretization.groups
        if isinstance(observations, Observations):
            self._observer = Observer(discretization, observations.points)
        else:
            rng = np.random.default_rng(0)
            points = discretization.mesh.random_points(observations, rng)
            self._observer = Observer(discretization, points)
            observations = simulate(self._observer, truth, points, noise, rng)
        self.data_count = len(observations.values)
        self._sigma = observations.deviation
        self._data = self._observer.observe.createVecLeft()
        self._data.array[:] = observations.values[self._observer.own]

    def value_and_gradient(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        residual = (self._observer.forward(m[:, None])[:, 0] - self._data.array_r) / self._sigma
        gradient = self._observer.adjoint(residual[:, None])[:, 0] / self._sigma
        _require_solved(self._observer)
        # Every group has done the same work. The first one's value stands, so that all ranks agree to the last bit.
        return WORLD.bcast(self._groups.inside.allreduce(0.5 * residual @ residual)), gradient

    def hessian(self, m: np.ndarray) -> Product:
        return self._product

    def _product(self, directions: np.ndarray) -> np.ndarray:
        images = directions[:, self._groups.share(directions.shape[1])]
        if images.shape[1]:
            images = self._observer.adjoint(self._observer.forward(images) / self._sigma**2)
        _require_solved(self._observer)
        return self._groups.joined(images.T).T


def _require_solved(observer: Observer) -> None:
    if WORLD.allreduce(int(observer.failed)):
        prefix = observer.solver.getOptionsPrefix()
        raise ValueError(
            f"the KSP of the state equation failed; see -{prefix}ksp_converged_reason, and choose a stronger "
            f"-{prefix}pc_type or a looser -{prefix}ksp_rtol"
        )
