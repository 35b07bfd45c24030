"""Chebyshev's iteration (Golub and Varga, Numer. Math. 3, 1961), which unlike CG is a fixed linear map.

With the spectrum of ``P A`` between ``θ − δ`` and ``θ + δ``, let ``G = (θ − P A) / δ`` and ``σ = θ / δ``. The
iterates are ``xₖ = uₖ / Tₖ(σ)``, where

    u₀ = 0,    u₁ = P b / δ,    uₖ₊₁ = 2 G uₖ − uₖ₋₁ + 2 Tₖ(σ) u₁.

They err by at most ``1 / Tₖ(σ)``. For odd ``k`` the map is positive definite, whatever the spectrum really is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from petsc_h2.backend.base import Array
from petsc_h2.krylov.operators import Operator
from petsc_h2.parallel.communicator import Communicator

_SOLVED = 1e-20  # of the first squared residual


@dataclass(frozen=True)
class Chebyshev:
    """The iteration for a spectrum within ``centre ± radius``."""

    centre: float
    radius: float

    @classmethod
    def between(cls, low: float, high: float) -> Chebyshev:
        return cls((high + low) / 2, max(high - low, 1e-3 * high) / 2)

    def steps_for(self, error: float) -> int:
        return math.ceil(math.acosh(1 / error) / math.acosh(self.centre / self.radius))

    def solve(self, preconditioned: Array, add_step: Callable[[Array, Array], None], steps: int) -> Array:
        """The iterate for ``P b``. ``add_step(u, out)`` adds ``2 G u`` to `out`."""
        values = np.cosh(np.arange(steps + 1) * math.acosh(self.centre / self.radius))
        factors = (values / values[-1] / self.radius).tolist()  # with these, the last u is x itself
        older, newer = None, factors[0] * preconditioned
        for factor in factors[1:-1]:
            out = 2 * factor * preconditioned
            if older is not None:
                out -= older
            add_step(newer, out)
            older, newer = newer, out
        return newer


def ritz_ranges(
    communicator: Communicator, product: Operator, precondition: Operator, residual: Array
) -> Iterator[tuple[float, float]]:
    """The least and the largest Ritz value of ``P A``, after each step of CG on a ``(rows, 1)`` block. Collective.

    They come from CG's coefficients, as in section 6.7.3 of Saad, *Iterative Methods for Sparse Linear Systems*. The
    steps end if the residual vanishes, or with a range below zero if the curvature is not positive.
    """
    direction, slopes, curvatures = 0.0, [math.inf], []
    while True:
        solved = precondition(residual)
        slopes.append(slope := communicator.sum((residual * solved).sum()))
        if not slope > _SOLVED * slopes[1]:
            return
        direction = solved + slope / slopes[-2] * direction
        image = product(direction)
        curvatures.append(communicator.sum((direction * image).sum()) / slope)
        if not curvatures[-1] > 0:
            yield -1.0, -1.0
            return
        residual = residual - image / curvatures[-1]
        pivots, ratios = np.array(curvatures), np.divide(slopes[2:], slopes[1:-1])
        values = eigvalsh_tridiagonal(pivots + np.append(0, ratios * pivots[:-1]), np.sqrt(ratios) * pivots[:-1])
        yield values[0], values[-1]
