"""A user's function as an operator on blocks, whether it was written for blocks or for single vectors.

Neither kind can safely be given the other's shape. With weights ``w``, both ``w * v`` on a column ``(n, 1)`` and
``w[:, None] * v`` on a vector ``(n,)`` build an ``n × n`` array, and a filter acts along the wrong axis in silence. So
the first call is a *probe* with two columns, which cannot broadcast so. A function of vectors fails on it, or mixes
the columns. Where only one column ``x`` was asked for, the probe is ``[x, 2 x]``.
"""

from __future__ import annotations

import gc
import inspect
from collections.abc import Callable, Hashable
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from petsc_h2.api.checks import real_array
from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import backend_of
from petsc_h2.parallel.communicator import Communicator

_ROUNDING = 1e-12  # columns that differ by this share are the same
_NOISE_SPREAD = 30  # a difference of this many times the noise in the products is no chance
_WRAPPERS = 4  # how deep `signature_of` looks into functions that call other functions


class Form(Enum):
    """What a function is given."""

    BLOCKS = auto()  # (n, k)
    VECTORS = auto()  # (n,)
    COLUMNS = auto()  # (n, 1)


class BlockFunction:
    """Applies a function to ``(n, k)`` blocks, in the form that it takes. Calls are collective.

    Attributes:
        form: what it is given, or None until the first call has found out.
        wasted: how many vectors that took, beyond those that were asked for.
    """

    def __init__(self, communicator: Communicator, function: Callable[[Array], Any], form: Form | None) -> None:
        self._communicator, self._function, self.form = communicator, function, form
        self.wasted = 0

    def __call__(self, x: Array) -> Array:
        if self.form is not None:
            return self._applied(x, self.form)
        self.form, first = self._probed(x[:, :2])
        return first if x.shape[1] <= 2 else np.hstack([first, self(x[:, 2:].copy())])

    def _applied(self, x: Array, form: Form) -> Array:
        if form is Form.BLOCKS:
            return self._checked(x, x)
        y = np.empty_like(x)
        for j in range(x.shape[1]):
            column = x[:, j : j + 1].copy()
            y[:, j : j + 1] = self._checked(column, column[:, 0] if form is Form.VECTORS else column)
        return y

    def _checked(self, x: Array, argument: Array) -> Array:
        """The function's result for `argument`, once it has the shape and the backend of the block `x`."""
        with self._communicator.agree():  # or the other ranks would wait in the next call's collectives
            y = real_array(self._function(argument), "the result of the operator")
            if y.shape != x.shape and (*y.shape, 1) != x.shape:
                raise ValueError(
                    f"the operator turned shape {argument.shape} into {y.shape} on rank {self._communicator.rank}; it "
                    "must be square, with one point for each local row, and return a column for each that it is given"
                )
        return backend_of(x).asarray(y).reshape(x.shape)

    def _probed(self, x: Array) -> tuple[Form, Array]:
        """The form that the function takes, and its image of `x`, which has one column or two."""
        failures: list[Exception] = []
        self.wasted -= x.shape[1]  # that many of the vectors below were asked for
        for form in Form:
            try:
                image = self._image_as_block(x) if form is Form.BLOCKS else self._tried(x, form)
                if image is not None:
                    return form, image
            except Exception as error:
                failures.append(error)
        raise _explained(len(x), *failures[:2])

    def _image_as_block(self, x: Array) -> Array | None:
        """The image of `x`, or None if the function mixes the columns of a block."""
        pair = x if x.shape[1] == 2 else np.hstack([x, 2 * x])
        y = self._tried(pair, Form.BLOCKS)
        forth, back = pair[:, :1] * y[:, 1:], pair[:, 1:] * y[:, :1]
        # Mixing breaks the symmetry of a Hessian, and row by row the proportion of [y, 2 y].
        skew, size = self._communicator.sum(np.stack([(forth - back).sum(), np.abs(forth).sum()]))
        if abs(skew) > _ROUNDING * size if pair is x else self._difference(forth, back) > _ROUNDING:
            # So do inexact solves. But those also make the function look nonlinear on single columns.
            left, right, both = (
                self._tried(each, Form.BLOCKS) for each in (pair[:, :1], pair[:, 1:], pair.sum(axis=1, keepdims=True))
            )
            noise = max(self._difference(left + right, both), _ROUNDING)
            if self._difference(np.hstack([left, right]), y) > _NOISE_SPREAD * noise:
                return None
        return y[:, : x.shape[1]].copy()

    def _tried(self, x: Array, form: Form) -> Array:
        self.wasted += x.shape[1]
        return self._applied(x.copy(), form).copy()

    def _difference(self, first: Array, second: Array) -> float:
        """The mean relative difference of the entries, in which rows in large units hide nothing in the others."""
        with np.errstate(invalid="ignore"):  # a later check speaks of what is not finite
            sizes = np.abs(first) + np.abs(second)
            shares = np.abs(first - second) / np.where(sizes > 0, sizes, 1.0)
        return self._communicator.sum(shares.sum()) / self._communicator.sum(shares.size)


def signature_of(function: Any, depth: int = _WRAPPERS) -> Hashable:
    """What two functions share if they take the same form: their code, and that of the functions that they wrap.

    It refers to none of their data, so a Newton loop may bring a new closure at each step.
    """
    code: Any
    inner: list[Any]
    if isinstance(function, partial):
        code, inner = None, [function.func, *function.args, *function.keywords.values()]
    elif inspect.ismethod(function):
        code, inner = None, [function.__func__, *getattr(function.__self__, "__dict__", {}).values()]
    elif inspect.isfunction(function):
        cells = [value for cell in function.__closure__ or () for value in gc.get_referents(cell)]  # none if unset
        names = [function.__globals__.get(name) for name in function.__code__.co_names]
        code, inner = function.__code__, [*cells, *names, *(function.__defaults__ or ())]
    else:
        code = type(function), getattr(function, "__name__", None)
        inner = list(getattr(function, "__dict__", {}).values())
    wrapped = (each for each in inner if callable(each) and not isinstance(each, type))
    return code, *(signature_of(each, depth - 1) for each in wrapped if depth)


def _explained(rows: int, on_block: Exception, on_vector: Exception) -> Exception:
    """The error to raise when a function has failed in every form.

    One of the two may only be a complaint about the shape, which must not hide the other.
    """
    if repr(on_block) == repr(on_vector) and type(on_block) not in (ValueError, IndexError):
        return on_block
    own = [each for each in (on_block, on_vector) if type(each) not in (ValueError, IndexError, AssertionError)]
    if own or "the operator turned" in str(on_block):
        error = (own or [on_block])[0]
        error.add_note(f"On a block the operator raised {on_block!r}, and on a single vector {on_vector!r}.")
        return error
    # A function has no shape to check, so a wrong count of points shows only here.
    error = ValueError(
        f"the operator failed on a block, of shape {(rows, 2)}, with {on_block!r}, and on a single vector with "
        f"{on_vector!r}; points has {rows} rows here, so check that it has that many local rows"
    )
    error.__cause__ = on_block
    return error
