"""A *snapshot* is what a part has learned: a dictionary of numbers, arrays, matrices and further snapshots.

A plain array has a row for each local position in tree order. The two classes here mark any other.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from petsc_h2.parallel.communicator import Communicator
from petsc_h2.parallel.sharing import least_by_key

Snapshot = dict[str, Any]


class Common(NamedTuple):
    """An array that is the same on all ranks."""

    array: np.ndarray


class Keyed(NamedTuple):
    """Some of the values of a table that is spread over the ranks in any way, with their int64 keys."""

    keys: np.ndarray
    values: np.ndarray

    def at(self, communicator: Communicator, keys: np.ndarray) -> np.ndarray | None:
        """The values for these keys, or None if some rank asks for a key that the table lacks. Collective."""
        unknown = np.full(len(keys), np.inf)
        (least,) = least_by_key(communicator, np.append(self.keys, keys), np.append(self.values, unknown))
        found = least[len(self.keys) :]
        return None if communicator.any(np.isinf(found).any()) else found
