"""The inversion, one frequency after another. Each starts from the result of the last, on a finer mesh."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

from ..common.plots import Maps
from ..common.problem import Problem
from ..common.regularizers import h1
from .discretization import CompactDiscretization, Discretization
from .misfit import WaveMisfit, independent_sources, record, supersource
from .velocity import DEPTH, WIDTH

_TRUTH_BLUR, _START_BLUR = (0.03, 0.03), (0.25, 1.0)  # deviations of Gaussian filters in depth and x, km
_DATA_POINTS = 20  # on a wavelength, where the data come from a finer mesh: twice those of the inversion


@dataclass(frozen=True)
class Experiment:
    """A true model and a survey, from which the problem at each frequency is made."""

    speed: np.ndarray  # [depth, x]
    sources: int | None  # None for the supersource
    noise: float
    alpha: float
    finer_data: bool = False  # whether the data come from a finer mesh, which calls for the compact stencil

    def problem(self, omegas: list[float], reference: np.ndarray | None = None) -> Problem:
        """The inversion at the first of `omegas`, whose later stages take the others.

        The unknown is the logarithm of the squared slowness over `reference`, a ``[depth, x]`` grid that defaults to
        the blurred truth.
        """
        mesh = (CompactDiscretization if self.finer_data else Discretization)(omegas[0])
        start = self._squared_slowness(_START_BLUR)
        q = mesh.sample(start if reference is None else reference)
        truth = np.log(mesh.sample(self._squared_slowness(_TRUTH_BLUR)) / q)
        # Smooth changes move the deep reflectors at little cost in misfit, and Gauss-Newton misjudges that cost. The
        # lower frequencies have settled them, so a later stage holds all the wavenumbers that it sees about alike.
        kappa = 1.0 if reference is None else 2 * mesh.wavenumber
        clean = self._finer_data(mesh) if self.finer_data else None
        return Problem(
            title=f"Squared slowness from waves at ω = {omegas[0]:g}",
            space=mesh.space,
            truth=truth,
            misfit=WaveMisfit(mesh, self._loads(mesh), q, truth, self.noise, clean=clean),
            make_regularizer=lambda: h1(mesh.space, self.alpha, kappa),
            view=Maps(
                mesh.space,
                "speed, km/s",
                lambda m: (q * np.exp(m)) ** -0.5,
                section=True,
                extra={"Start": mesh.sample(start) ** -0.5},
            ),
            prior_length=0.6,
            prior_deviation=0.15,
            gradient_reduction=1e-4,
            next_stage=(lambda m: self.problem(omegas[1:], mesh.as_grid(q * np.exp(m)))) if omegas[1:] else None,
        )

    def _finer_data(self, mesh: Discretization) -> np.ndarray:
        fine = CompactDiscretization(mesh.omega, _DATA_POINTS)
        return record(fine, self._loads(fine), fine.sample(self._squared_slowness(_TRUTH_BLUR)), mesh.x)

    def _loads(self, mesh: Discretization) -> sp.csr_array:
        return supersource(mesh) if self.sources is None else independent_sources(mesh, self.sources)

    def _squared_slowness(self, blur: tuple[float, float]) -> np.ndarray:
        cells = np.array(blur) * (np.array(self.speed.shape) - 1) / [DEPTH, WIDTH]
        return gaussian_filter(1 / self.speed, cells, mode="nearest") ** 2
