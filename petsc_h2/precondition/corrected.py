"""One model of the Hessian, corrected by the BFGS updates of the closed batches in a memory.

Where the model has ``R`` as it is, the updates change its guess at ``B`` alone, so that ``R`` stays exact, and
Woodbury's formula inverts the sum. Any other model is updated as a whole. A later batch only adds its own update.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.factor.pivots import NotPositiveDefinite
from petsc_h2.krylov.memory import Memory
from petsc_h2.krylov.operators import Operator
from petsc_h2.krylov.tall import as_columns, column_groups
from petsc_h2.krylov.updates import bfgs_terms, two_loops
from petsc_h2.krylov.woodbury import Inverse, Terms, woodbury
from petsc_h2.model.models import Model

_MOST_LAYERS = 16  # of updates that are applied one after the other; more are merged into one


class Corrected:
    """It holds while the memory drops no pair. All methods are collective, and take ``(rows, k)`` blocks."""

    def __init__(self, model: Model, multiple: float, memory: Memory, is_structured: bool) -> None:
        """`multiple` is a factor on the inverse of a model that `is_structured` does not hold for."""
        self.model, self.multiple, self._memory, self._is_structured = model, multiple, memory, is_structured
        self._communicator = model.known.partition.tree.communicator
        self._start()

    def solve(self, x: Array) -> Array:
        """The inverse on the free rows."""
        if self._solved < self._memory.closed:
            self._extend_inverse()
        return self._outer(x)

    def times(self, x: Array) -> Array:
        """The product, on all rows."""
        if self._summed < self._memory.closed:
            try:
                self._extend_terms()
            except np.linalg.LinAlgError:
                raise NotPositiveDefinite from None
        return self._guess(x) + self.model.known.sparse @ x if self._is_structured else self._guess(x)

    def _start(self) -> None:
        model, multiple = self.model, self.multiple
        self._terms: list[Terms] = []
        self._summed = self._solved = 0  # the rows of the memory that the terms hold, and that the inverse holds
        self._layers = self._inverted = 0  # the updates that the inverse has had, and the terms among them
        self._inner = model.solve if multiple == 1 else Inverse(lambda x: multiple * model.solve(x))
        self._outer: Operator = self._inner

    def _guess(self, x: Array) -> Array:
        """The part that the updates change, times `x`."""
        model = self.model
        y = model.rest(x)
        if not self._is_structured:
            y = (y + model.share * (model.known.sparse @ x)) / self.multiple
        return sum((terms.times(self._communicator, x) for terms in self._terms), y)

    def _extend_terms(self) -> None:
        memory, rows = self._memory, slice(self._summed, self._memory.closed)
        directions, images = (each[rows] for each in memory.pairs)
        dots = memory.dots[rows, rows]
        if not self._is_structured and self.model.known.has_sparse:
            images = self._whole_images(directions, images)
            dots = self._communicator.sum(directions @ images.T)
        batches = self._batches_from(rows.start)
        self._terms.append(bfgs_terms(self._communicator, directions, images, dots, batches, self._guess))
        self._summed = rows.stop

    def _extend_inverse(self) -> None:
        if self._layers == _MOST_LAYERS:
            self._start()
        if not (self._is_structured and self.model.is_exact):  # Woodbury's formula would magnify an inverse's error
            self._outer = self._inner = Inverse(self._updated(self._inner, self._solved))
        elif self._add_terms_to_inverse():
            # Those leave out the directions in which B has no curvature, so the newest batch is applied again.
            self._outer = self._updated(self._inner, self._memory.batches[-1].start)
        else:
            self._is_structured = False
            self._start()
            return self._extend_inverse()
        self._solved, self._layers = self._memory.closed, self._layers + 1
        return None

    def _add_terms_to_inverse(self) -> bool:
        """Apply Woodbury's formula, and return whether the result is positive definite."""
        with suppress(np.linalg.LinAlgError):
            if self._summed < self._memory.closed:
                self._extend_terms()
            for terms in self._terms[self._inverted :]:
                if (inverse := woodbury(self._communicator, self._inner, terms, self.model.known.on_free)) is None:
                    return False
                self._inner, self._inverted = Inverse(inverse), self._inverted + 1
            return True
        return False

    def _updated(self, solve: Operator, first: int) -> Operator:
        """An inverse of the whole Hessian on the free rows, after the updates from that row of the memory on."""
        known = self.model.known
        directions, images = (rows[first : self._memory.closed] for rows in self._memory.pairs)
        if known.free is not None:
            directions = directions * known.free
        if known.has_sparse:
            images = self._whole_images(directions, images)
        if known.free is not None:
            images = images * known.free
        return two_loops(self._communicator, directions, images, self._batches_from(first))(solve)

    def _whole_images(self, directions: Array, images: Array) -> Array:
        images = images.copy()
        for group, block in column_groups(directions):
            images[group] += as_columns(self.model.known.sparse @ block)
        return images

    def _batches_from(self, first: int) -> list[slice]:
        return [slice(each.start - first, each.stop - first) for each in self._memory.batches if each.start >= first]
