"""Point-to-point movement of array rows between ranks, planned once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from petsc_h2.backend.base import Array, Backend
from petsc_h2.backend.blocks import buckets, ranges
from petsc_h2.backend.compiled import CPU, take_rows
from petsc_h2.tree.team import Team, mpi

Rows = dict[int, np.ndarray]  # for each peer, local row numbers
Finish = Callable[[], None]  # waits for an exchange that has begun, and writes what arrived


def nothing() -> None:
    """The `Finish` of no exchange."""


def owners_of(bounds: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The part ``r`` with ``bounds[r] <= index < bounds[r + 1]``, for each index."""
    return np.searchsorted(bounds, indices, side="right") - 1


@dataclass(frozen=True)
class Exchange:
    """Rows ``sends[peer]`` of this rank's array are rows ``receives[this rank]`` of the peer's."""

    team: Team
    sends: Rows
    receives: Rows

    @classmethod
    def request(cls, team: Team, bounds: np.ndarray, wanted: np.ndarray, first_slot: int = 0) -> Exchange:
        """Plan to fetch the distinct global rows `wanted` into the rows from `first_slot` on. Collective."""
        owners = owners_of(bounds, wanted)
        askers, asked = team.route(owners, np.full(len(wanted), team.rank), wanted - bounds[owners])
        sends = {peer: asked[members] for members, (peer,) in buckets(askers)}
        return cls(team, sends, {peer: first_slot + members for members, (peer,) in buckets(owners)})

    def expand(self, starts: np.ndarray, sizes: np.ndarray) -> Exchange:
        """The same exchange, for one array in which row ``i`` has become a segment of ``sizes[i]`` rows."""
        sends, receives = (
            {peer: ranges(starts[rows], sizes[rows]) for peer, rows in side.items()}
            for side in (self.sends, self.receives)
        )
        return Exchange(self.team, sends, receives)

    def fetch(self, source: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The wanted rows, in a new array or in `out`."""
        if out is None:
            count = sum(len(rows) for rows in self.receives.values())
            out = np.empty((count, *source.shape[1:]), source.dtype)
        if self.team.size == 1 and self.sends:
            take_rows(source, self._serial_rows, out)
        else:
            self._begin(source, out, CPU, add=False)()
        return out

    def give_back(self, fetched: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The inverse of `fetch`, for an exchange that is a permutation."""
        return self._reversed.fetch(fetched, out)

    @cached_property
    def _reversed(self) -> Exchange:
        return Exchange(self.team, self.receives, self.sends)

    @cached_property
    def _serial_rows(self) -> np.ndarray:
        """On one rank, the gather and the scatter fold into one gather."""
        rows = np.empty(len(self.sends[0]), np.uint32 if self.sends[0].max(initial=0) < 1 << 32 else np.uint64)
        rows[self.receives[0]] = self.sends[0]
        return rows

    def fill_ghosts(self, array: Array, backend: Backend = CPU) -> None:
        """Copy the owners' rows over their ghosts, in place."""
        self.begin_fill(array, backend)()

    def add_ghosts(self, array: Array, backend: Backend = CPU) -> None:
        """Add the ghost rows to their owners' rows, in place: the transpose of `fill_ghosts`."""
        self.begin_add(array, backend)()

    def begin_fill(self, array: Array, backend: Backend = CPU) -> Finish:
        """Start `fill_ghosts`. All ranks begin their exchanges in one order, and may finish them in any."""
        return self._begin(array, array, backend, add=False)

    def begin_add(self, array: Array, backend: Backend = CPU) -> Finish:
        """Start `add_ghosts`."""
        return self._reversed._begin(array, array, backend, add=True)

    def _begin(self, source: Array, target: Array, backend: Backend, add: bool) -> Finish:
        if not self.sends and not self.receives:
            return nothing
        me, xp = self.team.rank, backend.xp
        parcels = {
            peer: np.ascontiguousarray(backend.to_host(source[xp.asarray(rows)])) for peer, rows in self.sends.items()
        }
        arrivals = {
            peer: parcels[me] if peer == me else np.empty((len(rows), *source.shape[1:]), source.dtype)
            for peer, rows in self.receives.items()
        }
        requests = self.team.post(parcels, arrivals)

        def finish() -> None:
            mpi().Request.Waitall(requests)
            for peer, values in arrivals.items():
                if add:
                    target[xp.asarray(self.receives[peer])] += xp.asarray(values)
                else:
                    target[xp.asarray(self.receives[peer])] = xp.asarray(values)

        return finish
