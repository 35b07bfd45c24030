"""The pairs that products have paid for, in batches, and the tests of whether they still hold.

For two pairs of one symmetric operator, ``sᵢ·yⱼ = yᵢ·sⱼ``. So new pairs show, for no product, how far the operator has
moved from the old ones.
"""

from __future__ import annotations

from itertools import pairwise, starmap

import numpy as np

from petsc_h2.backend.base import Array, Backend
from petsc_h2.backend.cpu.backend import CPU
from petsc_h2.krylov.tall import with_room
from petsc_h2.parallel.communicator import Communicator

# Under a fitted preconditioner, a solve that cannot hold the range of a low-rank operator is far slower than CG on the
# known part alone. Above this rank, rounding makes that CG the slower one.
LEAST_BATCH = 128
_LEAST_DRIFT = 0.1  # a batch stays below this asymmetry, since the new directions then hardly touch it
_ROUNDING = 1e-6  # batches that are conjugate to each other differ by less, and so show no change


class Memory:
    """Directions of about unit curvature and their images, as rows, oldest first. All methods are collective.

    Attributes:
        closed: how many rows are in closed batches. The others are the *open* batch, which new pairs join.
    """

    def __init__(
        self, communicator: Communicator, rows: int, capacity: int, backend: Backend = CPU, batch: int = LEAST_BATCH
    ) -> None:
        """The closed batches hold at most `capacity` pairs, and the open one as many, or else `batch`."""
        self.open_capacity = max(capacity, batch)
        self._communicator, self.capacity, self._backend = communicator, capacity, backend
        self._store = [backend.xp.empty((0, rows)) for _ in range(2)]  # `pairs`, then room to spare
        self._dots = np.empty((0, 0))
        self.numbers = np.empty(0, int)  # of each row's batch
        self.closed = 0

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The directions and their images, as two ``(count, rows)`` views that the next change may overwrite."""
        return self._store[0][: len(self)], self._store[1][: len(self)]

    @property
    def batches(self) -> list[slice]:
        """The rows of each closed batch."""
        starts = np.flatnonzero(np.diff(self.numbers[: self.closed], prepend=-1))
        return list(starmap(slice, pairwise([*starts.tolist(), self.closed])))

    @property
    def dots(self) -> np.ndarray:
        """``sᵢ·yⱼ`` for all rows, on the host. Only the border that is new since the last call is computed."""
        if (old := len(self._dots)) < len(self):
            directions, images = self.pairs
            right = self._communicator.sum(directions @ images[old:].T)
            below = self._communicator.sum(directions[old:] @ images[:old].T)
            self._dots = np.hstack([np.vstack([self._dots, below]), right])
        return self._dots

    def add(self, direction: Array, image: Array) -> None:
        """Put a ``(rows,)`` pair into the open batch."""
        if len(self) - self.closed == self.open_capacity:
            # The first directions of a solve hold its extreme eigenvalues, and a fit wants the last.
            quarter = self.open_capacity // 4
            self._keep(np.delete(np.arange(len(self)), np.arange(quarter) + self.closed + quarter))
        for side, vector in enumerate((direction, image)):
            self._store[side] = with_room(self._store[side], len(self), self.capacity + self.open_capacity)
            self._store[side][len(self)] = vector
        self.numbers = np.append(self.numbers, self.numbers[-1] + (len(self) == self.closed) if len(self) else 0)

    def close(self) -> bool:
        """End the open batch, and return whether the oldest pairs had to go. Then an eighth of the room is freed."""
        self.closed = len(self)
        if is_full := self.closed > self.capacity:
            self._keep(np.arange(self.closed)[self.capacity // 8 - self.capacity :])
        return is_full

    def drop_outdated(self, known: np.ndarray, most_change: float) -> int:
        """Drop each closed batch on which the open one shows a larger relative change. Returns how many pairs go.

        `known` is what the part of the operator that the images leave out adds to ``dots[:closed, closed:]``.
        """
        old, new = slice(self.closed), slice(self.closed, None)
        now, then = self.dots[old, new] + known, self.dots[new, old].T + known
        numbers = self.numbers[: self.closed]
        now_size, then_size, change = (
            np.sqrt(np.bincount(numbers, np.square(each).sum(axis=1))) for each in (now, then, now - then)
        )
        outdated = (change > np.maximum(most_change * np.minimum(now_size, then_size), _LEAST_DRIFT))[numbers]
        self._keep(np.delete(np.arange(len(self)), np.flatnonzero(outdated)))
        return int(outdated.sum())

    def first_agreeing(self, known: np.ndarray, most_change: float) -> int:
        """The first row of the newest batches that are all of one operator, to within that relative change.

        `known` is what the part of the operator that the images leave out adds to `dots`.
        """
        dots = self.dots + known
        first = int(np.searchsorted(self.numbers, self.numbers[-1]))
        while first:
            start = int(np.searchsorted(self.numbers, self.numbers[first - 1]))
            now, then = dots[start:first, first:], dots[first:, start:first].T
            if np.linalg.norm(now - then) > max(most_change * np.linalg.norm(now), _ROUNDING):
                break
            first = start
        return first

    def restore(self, directions: np.ndarray, images: np.ndarray, numbers: np.ndarray, closed: int) -> None:
        """Fill an empty memory with the `pairs` of another, or with the newest that fit."""
        closed = closed if len(numbers) - closed <= self.open_capacity else len(numbers)
        first = max(closed - self.capacity, 0)
        self._store = [self._backend.asarray(np.array(rows[first:], order="C")) for rows in (directions, images)]
        self.numbers, self.closed = numbers[first:], closed - first

    def _keep(self, rows: np.ndarray) -> None:
        """Keep only these rows. They ascend, so each moves down over one that is no longer needed."""
        known = rows[rows < len(self._dots)]
        self._dots = self._dots[np.ix_(known, known)]
        for place in np.flatnonzero(rows != np.arange(len(rows))):
            for store in self._store:
                store[int(place)] = store[int(rows[place])]
        self.numbers, self.closed = self.numbers[rows], int((rows < self.closed).sum())
