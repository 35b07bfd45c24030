"""The covariance that is compressed, and a clock, on either device."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.fft

import petsc_h2
from benchmarks import grid
from petsc_h2.backend.devices import backend_named

T = TypeVar("T")
RTOL = 1e-3


class Covariance:
    """``exp(−|x − y| / length)`` on a square grid, as in the other benchmarks. It keeps the seconds of its products."""

    def __init__(self, device: str, side: int, length: float = 0.1) -> None:
        self.device, self.backend, self.n = device, backend_named(device), side**2
        self.points, self.laplacian = grid.points(side, 2), grid.laplacian(side, 2)
        fft = scipy.fft if device == "cpu" else self.backend.xp.fft
        self.convolve = grid.Convolution(side, 2, length, fft, self.backend.asarray)
        self.seconds = 0.0

    def __call__(self, block: Any) -> Any:
        images, seconds = self.timed(lambda: np.stack([self.convolve(column) for column in block.T], axis=1))
        self.seconds += seconds
        return images

    def compressed(self, **settings: Any) -> petsc_h2.H2Matrix:
        return petsc_h2.compress(self, self.points, rtol=RTOL, device=self.device, **settings)

    def vectors(self, *columns: int) -> Any:
        """The same random ones on both devices."""
        return self.backend.asarray(np.random.default_rng(0).standard_normal((self.n, *columns)))

    def timed(self, call: Callable[[], T]) -> tuple[T, float]:
        """Its result, and the seconds until the device has finished it."""
        self._wait()
        start = time.perf_counter()
        result = call()
        self._wait()
        return result, time.perf_counter() - start

    def _wait(self) -> None:
        if self.device == "gpu":
            self.backend.xp.cuda.runtime.deviceSynchronize()


def shifted(h: petsc_h2.H2Matrix) -> petsc_h2.H2Matrix:
    """By its tolerance, which makes it positive definite."""
    return h.shift(RTOL * h.report.norm)


def regularized(h: petsc_h2.H2Matrix, covariance: Covariance) -> petsc_h2.H2Matrix:
    """With a sparse term that couples the leaves, as a regularization does."""
    return shifted(h) + RTOL * h.report.norm * covariance.laplacian
