"""A rank's part of the discrete equation ``A u = M m``."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..common.groups import SINGLE_RANKS, Groups, summed
from ..common.layout import Layout
from ..common.overlap import Overlap
from ..common.spaces import Simplices
from .forms import REACTION, interior_penalty, streamline_upwind
from .meshes import Mesh, point_text, rows_of

__all__ = ["REACTION", "Discretization"]

# A discontinuous state has two values on an edge. Points are looked up a little to one side, in a direction that no
# edge is likely to have, so that the choice depends neither on how the mesh is split nor on rounding.
_NUDGE = 1e-9 * np.array([1.0, np.sqrt(2) - 1, np.pi - 3])


class Discretization:
    """The rows of `state_matrix` and `source_matrix` that this rank owns. Making one is collective.

    A rank assembles a *patch*: its own cells and those that touch them, which makes the owned rows complete. The
    columns of the matrices are the unknowns of the patch. If the mesh is not split, the patch is all of it.

    The equation holds in the mesh's `normalized` coordinates, so that it does not depend on the mesh's place or units.
    """

    def __init__(self, side: int | Mesh, kappa: float, groups: Groups = SINGLE_RANKS, is_open: bool = False) -> None:
        """Discretize on a mesh, or on the unit square with that many squares along a side. See `forms` for the rest."""
        self.groups = groups
        self.mesh = given = side if isinstance(side, Mesh) else Mesh.square(side)
        mesh = Mesh(given.normalized(given.vertices), given.cells)
        mine = groups.my_cells(mesh.centres())
        cells = np.flatnonzero(np.isin(mesh.cells, mesh.cells[mine]).any(axis=1))
        self._patch, vertices = mesh.part(cells)
        self._own = np.searchsorted(cells, mine)
        own_vertices = np.isin(vertices, mesh.cells[mine])
        self.layout = Layout(vertices, groups, own_vertices)

        if mesh.dim == 2:
            state, source, self._corners = interior_penalty(self._patch, kappa, is_open)
            names = (3 * cells[:, None] + np.arange(3)).ravel()
            self.states = Overlap(groups.inside, names, np.repeat(np.isin(cells, mine), 3))
        else:
            state, source, self._corners = streamline_upwind(self._patch, kappa, is_open)
            self.states = Overlap(groups.inside, vertices, own_vertices)
        self.state_matrix, self.source_matrix = state[self.states.owned], source[self.states.owned]

    @property
    def points(self) -> np.ndarray:
        """The normalized vertices of the patch, at which this rank sees the source."""
        return self._patch.vertices

    @cached_property
    def triangles(self) -> Simplices:
        """The space of the source on this rank's own cells, which in 3D are tetrahedra."""
        return Simplices.of(self.points, self._patch.cells[self._own])

    def observation_matrix(self, points: np.ndarray) -> sp.csr_array:
        """The matrix that takes a state to its values at the ``(count, dim)`` points. Collective.

        The points are in the coordinates of `mesh`. The rows of points in other ranks' cells are empty.
        """
        comm = self.groups.inside
        cells, weights, depth = self._patch.locate(self.mesh.normalized(points) + _NUDGE[: self.mesh.dim], self._own)
        deepest = summed(comm, depth, MPI.MAX)
        if len(outside := np.flatnonzero(deepest == -np.inf)):
            lower, upper = (point_text(each(self.mesh.vertices, axis=0)) for each in (np.min, np.max))
            raise ValueError(
                f"{len(outside):,} of {len(points):,} observation points lie outside the mesh, which reaches from "
                f"{lower} to {upper}; the first is number {outside[0] + 1}, at {point_text(points[outside[0]])}. "
                "Check their units, and the order or the titles of the columns"
            )
        mine = summed(comm, np.where(depth == deepest, comm.rank, comm.size), MPI.MIN) == comm.rank
        matrix = rows_of(weights * mine[:, None], self._corners[cells], len(self.states.names))
        matrix.eliminate_zeros()
        return matrix
