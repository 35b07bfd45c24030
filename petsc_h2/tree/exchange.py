"""Point-to-point movement of array rows between ranks, planned once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from petsc_h2.backend.base import Array, Backend
from petsc_h2.backend.blocks import buckets, ranges
from petsc_h2.backend.compiled import CPU, take_rows
from petsc_h2.tree.team import Team, mpi

Rows = dict[int, np.ndarray]  # for each peer, local row numbers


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

    def fetch(self, source: np.ndarray) -> np.ndarray:
        """A new array of the wanted rows."""
        if self.team.size == 1 and self.sends:
            return take_rows(source, self._serial_rows)
        count = sum(len(rows) for rows in self.receives.values())
        target = np.empty((count, *source.shape[1:]), source.dtype)
        for rows, values in self._deliver(source, self.sends, self.receives, CPU):
            target[rows] = values
        return target

    def give_back(self, fetched: np.ndarray) -> np.ndarray:
        """The inverse of `fetch`, for an exchange that is a permutation."""
        return self._reversed.fetch(fetched)

    @cached_property
    def _reversed(self) -> Exchange:
        return Exchange(self.team, self.receives, self.sends)

    @cached_property
    def _serial_rows(self) -> np.ndarray:
        """On one rank, the gather and the scatter fold into one gather."""
        return self.sends[0][np.argsort(self.receives[0])]

    def fill_ghosts(self, array: Array, backend: Backend = CPU) -> None:
        """Copy the owners' rows over their ghosts, in place."""
        for rows, values in self._deliver(array, self.sends, self.receives, backend):
            array[rows] = values

    def add_ghosts(self, array: Array, backend: Backend = CPU) -> None:
        """Add the ghost rows to their owners' rows, in place: the transpose of `fill_ghosts`."""
        for rows, values in self._deliver(array, self.receives, self.sends, backend):
            array[rows] += values

    def _deliver(self, source: Array, outgoing: Rows, incoming: Rows, backend: Backend) -> list[tuple[Array, Array]]:
        if not outgoing and not incoming:
            return []
        comm, me, xp = self.team.comm, self.team.rank, backend.xp
        parcels = {
            peer: np.ascontiguousarray(backend.to_host(source[xp.asarray(rows)])) for peer, rows in outgoing.items()
        }
        arrivals = {
            peer: parcels[me] if peer == me else np.empty((len(rows), *source.shape[1:]), source.dtype)
            for peer, rows in incoming.items()
        }
        requests = [comm.Irecv(buffer, peer, tag=0) for peer, buffer in arrivals.items() if peer != me]
        requests += [comm.Isend(buffer, peer) for peer, buffer in parcels.items() if peer != me]
        mpi().Request.Waitall(requests)
        return [(xp.asarray(incoming[peer]), xp.asarray(values)) for peer, values in arrivals.items()]
