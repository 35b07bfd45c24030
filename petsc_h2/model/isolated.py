"""The rows in which ``B`` has no entry but its diagonal one, such as those of Dirichlet conditions.

A smooth model would smear them into their neighbours. Their images are a fixed multiple of the directions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.model.pairs import Pairs, row_dots

_FAINT = 1e-6  # not zero, so that the model stays positive definite and its fit never divides by zero
_ROUNDING = 1e-8  # a row is isolated if a multiple of the directions misses its images by under this share
_LEAST_PAIRS = 3  # any row fits one pair, and a smooth one may fit two


class Isolated(NamedTuple):
    """The isolated rows of this rank and their diagonal entries, as two ``(local_size,)`` arrays."""

    coupling: Array  # a factor on the rows and columns of the smooth model: faint in these rows, and else one
    entries: Array  # zero in the other rows

    def revised(self, pairs: Pairs) -> Isolated:
        """The isolated rows as these pairs show them.

        A row that the pairs do not touch stays as it was, since a solve leaves alone what it has resolved.
        """
        directions, images, rest = pairs
        if directions.shape[1] < _LEAST_PAIRS:
            return self
        sizes, image_sizes = row_dots(directions, directions), row_dots(images, images)
        slopes = row_dots(directions, rest) / np.where(sizes > 0, sizes, 1.0)
        misses = rest - slopes[:, None] * directions
        found = row_dots(misses, misses) < _ROUNDING**2 * image_sizes
        touched = image_sizes > 0
        coupling = np.where(found, _FAINT, np.where(touched, 1.0, self.coupling))
        return Isolated(coupling, np.where(touched, np.maximum(slopes, 0) * found, self.entries))

    def left_out_of(self, pairs: Pairs) -> Pairs:
        """The pairs with their isolated rows all but cleared, for the fit of the smooth model."""
        return Pairs(*(self.coupling[:, None] * each for each in pairs))
