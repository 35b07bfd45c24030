"""Chebyshev's iteration (Golub and Varga, Numer. Math. 3, 1961), which unlike CG is a fixed linear map.

With the spectrum of ``P A`` between ``θ − δ`` and ``θ + δ``, let ``G = (θ − P A) / δ`` and ``σ = θ / δ``. The
iterates are ``xₖ = pₖ(G) P b``, for the polynomials

    pₖ(g) = (1 − Tₖ(g) / Tₖ(σ)) / (δ (σ − g)).

They err by at most ``1 / Tₖ(σ)``. For odd ``k`` the map is positive definite, whatever the spectrum really is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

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
        """The iterate for ``P b``. ``add_step(u, out)`` adds ``G u`` to `out`.

        Horner's rule passes over the vectors less often than the usual recurrence does, and is as accurate for the few
        steps that are taken here.
        """
        first, *others = _coefficients(self, steps)
        x, spare = first * preconditioned, None
        for coefficient in others:
            spare = np.multiply(preconditioned, coefficient, out=spare)
            add_step(x, spare)
            x, spare = spare, x
        return x


@lru_cache(maxsize=8)
def _coefficients(iteration: Chebyshev, steps: int) -> list[float]:
    """Those of ``pₖ``, from the highest power down."""
    sigma, monomials = iteration.centre / iteration.radius, np.polynomial.chebyshev.cheb2poly([0] * steps + [1])[::-1]
    # Dividing by g − σ leaves the remainder Tₖ(σ).
    *quotient, remainder = accumulate(monomials.tolist(), lambda total, each: sigma * total + each)
    return [each / remainder / iteration.radius for each in quotient]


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
