"""What an application gives to the driver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .regularizers import Regularizer
from .triangles import Triangles


class Misfit(Protocol):
    """The data term, on distributed PETSc Vecs. It is scaled so that the noise alone gives half the count of data."""

    data_count: int

    def value_and_gradient(self, m: Any, gradient: Any) -> float: ...

    def hessian_product(self, direction: Any, result: Any) -> None: ...


@dataclass(frozen=True)
class Problem:
    title: str
    mesh: Triangles  # the parameter has a value at each vertex
    truth: np.ndarray
    misfit: Misfit
    make_regularizer: Callable[[], Regularizer]  # a regularizer may carry state, so each solve makes its own
