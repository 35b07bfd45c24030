"""SciPy's forms of a function, its derivatives and its bounds, as the optimizer's `Problem`."""

from __future__ import annotations

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from petsc_h2.api.checks import real_array
from petsc_h2.backend.devices import adopted, backend_of, to_host

_DOUBLE, _SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)


class ScipyProblem:
    """It works in double precision, checks what the user's functions return, and counts their calls."""

    def __init__(self, functions: SimpleNamespace, x0: Any, bounds: Any, regularization: Any, penalty: Any) -> None:
        """`functions` has ``fun``, ``jac``, ``hess``, ``hessp`` and their ``args``."""
        if not callable(functions.jac):
            raise ValueError("this method needs the gradient; pass jac=function, or jac=True if fun returns it too")
        if not (functions.hess is None or callable(functions.hess)):
            raise ValueError(f"hess is {functions.hess!r}; pass a function, or hessp, or neither")
        self._user, self._regularization, self.penalty = functions, regularization, penalty
        self.has_products = functions.hess is not None or functions.hessp is not None
        self.precision = _DOUBLE
        self.values = self.gradients = 0
        self.start = self._read(x0, "x0")
        if self.start.ndim != 1 or not self.start.size or not np.isfinite(self.start).all():
            raise ValueError(f"x0 has shape {self.start.shape}, or is not finite; pass a vector of finite numbers")
        self.n = len(self.start)
        self.dtype = np.float32 if self.precision == _SINGLE else np.float64
        self.lower, self.upper = self._limits(bounds)

    def rounded(self, m: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return m.astype(self.dtype).astype(np.float64)

    def evaluate(self, m: np.ndarray) -> tuple[float, np.ndarray]:
        self.values += 1
        value = self._read(self._user.fun(m.astype(self.dtype), *self._user.args), "the result of fun")
        if value.size != 1:
            raise ValueError(f"fun returned shape {value.shape}; return a number")
        if not np.isfinite(value).all():  # jac may fail where fun is not defined
            return value.item(), m
        self.gradients += 1
        return value.item(), self._vector(self._user.jac(m.astype(self.dtype), *self._user.args), "jac")

    def linearize(self, m: np.ndarray, whole: bool) -> tuple[Any, Any]:
        user, sparse = self._user, self._regularization
        if callable(sparse) and not hasattr(sparse, "shape"):
            sparse = sparse(m.astype(self.dtype))
        if not whole:
            return None, sparse
        if user.hess is not None:  # SciPy's own methods also prefer it to hessp
            matrix = user.hess(m.astype(self.dtype), *user.args)
            return np.reshape(matrix, (1, 1)) if self.n == 1 and np.ndim(matrix) < 2 else matrix, sparse
        inside = (self.lower < m) & (m < self.upper)

        def product(p: np.ndarray) -> np.ndarray:
            p = to_host(p)
            scale = 2.0 ** math.frexp(np.abs(p).max())[1]  # so that single precision neither overflows nor underflows
            image = self._vector(user.hessp(m.astype(self.dtype), (p / scale).astype(self.dtype), *user.args), "hessp")
            return scale * np.where(inside | np.isfinite(image), image, 0)  # it may be infinite at a bound

        return SimpleNamespace(matvec=product), sparse

    def _vector(self, values: Any, name: str) -> np.ndarray:
        vector = self._read(values, f"the result of {name}")
        if vector.size != self.n:
            raise ValueError(f"{name} returned shape {vector.shape}; return {self.n} entries, as x0 has")
        return vector.ravel()

    def _read(self, values: Any, name: str) -> np.ndarray:
        """A copy on the host, in double precision. It notes if the values came in single precision."""
        array = adopted(values.detach() if hasattr(values, "detach") else values)  # PyTorch's may be part of a graph
        array = backend_of(array).asarray(array)
        if array.dtype == np.float32:
            self.precision = _SINGLE
        return to_host(real_array(array, name)).copy()

    def _limits(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        """The ``(n,)`` lower and upper bounds, each moved inwards to a number that the functions can be given."""
        sides: list[Any] = [-np.inf, np.inf]
        if hasattr(bounds, "lb"):
            sides = [bounds.lb, bounds.ub]
        elif bounds is not None:
            pairs = list(bounds)
            sides = [
                [end if pair[side] is None else np.asarray(pair[side]).item() for pair in pairs]
                for side, end in enumerate(sides)
            ]
        try:
            lower, upper = (np.broadcast_to(np.asarray(side, float), self.n) for side in sides)
        except ValueError:
            raise ValueError(
                f"bounds has {np.size(sides[0])} pairs, but x0 has {self.n} entries; give one for each"
            ) from None
        if not (lower <= upper).all():
            raise ValueError(f"the bounds of unknown {np.argmin(lower <= upper)} are crossed or NaN; correct them")
        low, high = (self.rounded(side).astype(self.dtype) for side in (lower, upper))
        inner_low = np.where(low < lower, np.nextafter(low, high), low)
        inner_high = np.where(high > upper, np.nextafter(high, low), high)
        return inner_low.astype(np.float64), inner_high.astype(np.float64)
