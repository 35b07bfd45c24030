"""What an application gives to the driver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

import petsc_h2

from .layout import Layout
from .plots import View
from .spaces import Space

Product = Callable[[np.ndarray], np.ndarray]  # from (n, k) to (n, k)
_LARGEST_LOGARITHM = 15.0  # a factor of three million: beyond any physical contrast, and still safe to factor


class Misfit(Protocol):
    """The data term, scaled so that the noise alone gives half the count of data.

    Calls are collective, and each rank does its share of the PDE solves. Arrays are whole, unless the problem is split.
    Then a rank passes the parameter on its subdomain, and gets its own cells' part of a gradient or a product.
    """

    data_count: int

    def value_and_gradient(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit at the ``(n,)`` parameter `m`, and its ``(n,)`` gradient."""

    def hessian(self, m: np.ndarray) -> Product:
        """The function that multiplies ``(n, k)`` directions by the Hessian at `m`."""


@dataclass(frozen=True)
class Problem:
    """An inversion: minimize ``misfit(m) + regularizer(m)`` over the ``(n,)`` coefficients ``m`` in `space`.

    If the problem is `split`, then `space` and `truth` are those of this rank's subdomain. The `view` and
    `write_paraview` always take whole fields.
    """

    title: str
    space: Space
    truth: np.ndarray
    misfit: Misfit
    make_regularizer: Callable[[], Any]  # a regularizer may carry state, so each solve makes its own
    view: View
    prior_length: float = 0.25  # of the Matérn prior that --uncertainty puts in the place of the regularizer
    prior_deviation: float = 0.5
    prior: petsc_h2.Matern | None = None  # that prior, once it has taken the regularizer's place
    gradient_reduction: float = 1e-8  # the solve ends once the gradient is this share of that at zero
    draw_hessian: bool = False  # whether the picture shows the blocks of the matrix that the PC used
    write_paraview: Callable[[Path, dict[str, np.ndarray]], None] | None = None
    next_stage: Callable[[np.ndarray], Problem] | None = None  # of a continuation, from this stage's solution
    split: Layout | None = None
    sample_cost: float = 1.0  # the time of a product in a block, over that of a single product
    truth_known: bool = True  # if not, as with measured data, `truth` is zero
    length_unit: float = 1.0  # of the points of `space`, in the user's unit, which is that of `prior_length`

    @cached_property
    def layout(self) -> Layout:
        """How the parameter is distributed. Collective."""
        return self.split or Layout(np.arange(len(self.truth)))

    def summary(self) -> str:
        """The title, the sizes and the division of the ranks, in two lines. Collective."""
        inside, across = self.layout.groups.inside.size, self.layout.groups.across.size
        ranks = f"{inside * across} rank(s)" + (f": {across} group(s) of {inside} subdomains" if inside > 1 else "")
        return f"{self.title}\n{self.layout.size:,} unknowns, {self.misfit.data_count:,} data, {ranks}"


def capped_exp(logarithm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exponential and its derivative. It is flat far out, where only a line search goes, and would overflow."""
    value = np.exp(np.clip(logarithm, -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM))
    return value, value * (np.abs(logarithm) <= _LARGEST_LOGARITHM)
