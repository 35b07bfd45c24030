"""A user's function as an operator, whether it takes blocks or only single vectors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from petsc_h2.api.checks import real_array
from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import backend_of
from petsc_h2.tree.team import Team


def checked_image(team: Team, x: Array, image: Any) -> Array:
    """What an operator made of a block, with the shape and the backend of that."""
    y = real_array(image, "the result of the operator")
    if y.shape != x.shape and (*y.shape, 1) != x.shape:
        raise ValueError(
            f"the operator turned shape {x.shape} into {y.shape} on rank {team.rank}; it must be square, "
            "with one point for each local row, and return a column for each column that it is given"
        )
    return backend_of(x).asarray(y).reshape(x.shape)


class BlockFunction:
    """If the first block fails on all ranks, it tries ``(n,)`` vectors, and then ``(n, 1)`` ones. Collective."""

    def __init__(self, team: Team, function: Callable[[Array], Any]) -> None:
        self._team, self._function = team, function
        self._apply: Callable[[Array], Any] | None = None

    def __call__(self, x: Array) -> Any:
        if self._apply is not None:
            return self._apply(x)
        team, failure = self._team, None
        try:
            y = checked_image(team, x, self._function(x.copy()))
        except Exception as error:
            failure = error
        if not team.any(failure is not None):
            self._apply = self._function
            return y
        if not team.any(failure is None and len(x) > 0):
            for apply in (lambda x: self._by_columns(x, flat=True), lambda x: self._by_columns(x, flat=False)):
                try:
                    y, self._apply = apply(x), apply
                    return y
                except _FirstColumnFailed:
                    pass
        if failure is None:
            return y
        if type(failure) not in (ValueError, IndexError) or "the operator turned" in str(failure):
            raise failure
        # A function has no shape to check, so a wrong count of points shows only here.
        raise ValueError(
            f"the operator failed on its first block, of shape {x.shape}, and on a single vector: {failure}; "
            f"points has {len(x)} rows here, so check that it has that many local rows"
        ) from failure

    def _by_columns(self, x: Array, flat: bool) -> Array:
        y = np.empty_like(x)
        for j in range(x.shape[1]):
            column = x[:, j : j + 1].copy()
            try:
                with self._team.agree():  # or the others would wait in the next column's collectives
                    y[:, j : j + 1] = checked_image(
                        self._team, column, self._function(column[:, 0] if flat else column)
                    )
            except Exception as error:
                if j == 0 and self._apply is None:
                    raise _FirstColumnFailed from error
                raise
        return y


class _FirstColumnFailed(Exception):
    pass
