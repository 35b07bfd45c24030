"""Functions of a symmetric operator whose spectrum lies in a known interval, by Chebyshev series."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count

import numpy as np
from numpy.polynomial import Chebyshev

from petsc_h2.backend.base import Array

Function = Callable[[np.ndarray], np.ndarray]

_NODES = 1024  # at which a fit is made and judged; its degree stays far below


def fitted(function: Function, low: float, high: float, rtol: float) -> Chebyshev:
    """The shortest series that least squares brings within `rtol` of a positive `function`, relative to its values."""
    x = low + (high - low) * (1 + np.polynomial.chebyshev.chebpts2(_NODES)) / 2
    y = function(x)
    fits = (Chebyshev.fit(x, y, degree, [low, high], w=1 / y) for degree in count(1))
    return next(series for series in fits if np.abs(series(x) / y - 1).max() <= rtol)


def expanded(function: Function, interval: np.ndarray, rtol: float) -> Chebyshev:
    """The series of a smooth `function`, without the terms below `rtol` of the largest."""
    for doublings in count(4):
        series = Chebyshev.interpolate(function, 1 << doublings, interval)
        short = series.trim(rtol * np.abs(series.coef).max())
        if 2 * short.degree() <= series.degree():
            break
    return short


def applied(series: Chebyshev, add_product: Callable[[Array, Array], None], x: Array) -> Array:
    """That series of an operator times the block `x`, by Clenshaw's recurrence.

    ``add_product(u, out)`` adds ``2 G u`` to `out`, where ``G`` is the operator with the interval moved to ``[−1, 1]``.
    """
    *others, last = series.coef
    newer, older = last * x, np.zeros_like(x)
    for index, coefficient in reversed(list(enumerate(others))):
        np.subtract(coefficient * x, older, out=older)
        add_product(newer if index else newer / 2, older)
        newer, older = older, newer
    return newer
