"""Whole meshes of triangles or tetrahedra, as two small arrays that every rank holds, and points in them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import scipy.sparse as sp
import skfem
from scipy.spatial import KDTree

from .cutting import oriented

_SLACK = 1e-4  # of a cell's size: a point this near counts as in it, since files round their coordinates
_BEHIND = 1e-3  # of a cell's height: how far beyond a side to look for another cell
_CHUNK = 20_000  # cells that are searched at once, which bounds the memory
_COLLECTION = """<?xml version="1.0"?>
<VTKFile type="Collection" version="0.1">
<Collection><DataSet timestep="0" part="0" file="fields.vtu"/></Collection>
</VTKFile>
"""


@dataclass(frozen=True)
class Mesh:
    """A conforming mesh whose cells have a positive orientation."""

    vertices: np.ndarray  # (count, dim)
    cells: np.ndarray  # (count, dim + 1) vertex numbers
    is_box: bool = False  # whether it fills a box that has a corner at the origin

    @classmethod
    def square(cls, side: int) -> Mesh:
        """The unit square, with ``side × side`` squares that are each cut in two."""
        up = side + 1
        corners = np.indices((side, side)).reshape(2, -1).T @ [up, 1]
        cells = corners[:, None, None] + np.array([[0, up + 1, up], [up + 1, 0, 1]])
        return cls(np.indices((up, up)).reshape(2, -1).T[:, ::-1] / side, cells.reshape(-1, 3), True)

    @classmethod
    def slab(cls, side: int) -> Mesh:
        """The box ``1 × 1 × ¼``, with `side` bricks along its long sides, each cut into Kuhn's six tetrahedra."""
        bricks = np.array([-(-side // 4), side, side])  # along z, y and x
        strides = (side + 1) ** np.arange(3)
        paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
        paths[[1, 2, 5], :2] = paths[[1, 2, 5], 1::-1]  # the odd permutations are turned inside out
        corners = np.indices(tuple(bricks)).reshape(3, -1).T @ strides[::-1]
        vertices = (np.indices(bricks + 1).reshape(3, -1).T / bricks * [0.25, 1, 1])[:, ::-1].copy()
        return cls(vertices, (corners[:, None, None] + paths).reshape(-1, 4).astype(np.int32), True)

    @property
    def dim(self) -> int:
        return self.vertices.shape[1]

    @property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.vertices, axis=0).max())

    def normalized(self, points: np.ndarray) -> np.ndarray:
        """The ``(count, dim)`` points as seen from the bounding box's lowest corner, in units of the `extent`."""
        return (points - self.vertices.min(axis=0)) / self.extent

    def centres(self) -> np.ndarray:
        """The centres of the cells' bounding boxes, on which the cells of one square or brick agree."""
        along = (axis[self.cells] for axis in self.vertices.T)
        return np.column_stack([(each.min(axis=1) + each.max(axis=1)) / 2 for each in along])

    def part(self, cells: np.ndarray) -> tuple[Mesh, np.ndarray]:
        """The mesh of these cells alone, and the numbers that its vertices have here."""
        names, renumbered = np.unique(self.cells[cells], return_inverse=True)
        return Mesh(self.vertices[names], renumbered.reshape(len(cells), self.dim + 1)), names

    def to_skfem(self) -> Any:
        """scikit-fem's mesh with the same numbers."""
        kind = skfem.MeshTri if self.dim == 2 else skfem.MeshTet
        return kind(self.vertices.T.copy(), self.cells.T.copy(), sort_t=False)

    def refined(self) -> Mesh:
        """The mesh with every edge halved."""
        finer = self.to_skfem().refined()
        return Mesh(*oriented(finer.p.T.copy(), finer.t.T.copy()))

    def write_paraview(self, folder: Path, fields: dict[str, np.ndarray]) -> None:
        """Write ``folder/<its name>.pvd``, with fields that are given at the vertices."""
        folder.mkdir(exist_ok=True)
        points = np.pad(self.vertices, ((0, 0), (0, 3 - self.dim)))
        cells = {"triangle" if self.dim == 2 else "tetra": self.cells}
        meshio.write_points_cells(folder / "fields.vtu", points, cells, fields, compression=None)
        (folder / f"{folder.name}.pvd").write_text(_COLLECTION)

    def locate(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find each of the ``(count, dim)`` points in the one of `cells` that it lies deepest in.

        Returns the cells, the barycentric coordinates, and the least of those, which is ``−inf`` for a point in none.
        """
        tree = KDTree(points)
        found, weights = np.zeros(len(points), int), np.zeros((len(points), self.dim + 1))
        depth = np.full(len(points), -np.inf)
        for chunk in np.array_split(cells, len(cells) // _CHUNK + 1):
            corners = self.vertices[self.cells[chunk]]
            centres = corners.mean(axis=1)
            radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
            near = tree.query_ball_point(centres, (1 + 10 * _SLACK) * radii)
            cell = np.repeat(np.arange(len(chunk)), [len(each) for each in near])
            point = np.fromiter(itertools.chain.from_iterable(near), int)
            edges = (corners[cell, 1:] - corners[cell, :1]).swapaxes(1, 2)
            local = np.linalg.solve(edges, (points[point] - corners[cell, 0])[..., None])[..., 0]
            local = np.column_stack([1 - local.sum(axis=1), local])
            least = local.min(axis=1)
            order = np.argsort(-least, kind="stable")
            best = order[np.unique(point[order], return_index=True)[1]]
            best = best[least[best] > np.maximum(depth[point[best]], -_SLACK)]
            found[point[best]], weights[point[best]], depth[point[best]] = chunk[cell[best]], local[best], least[best]
        return found, weights, depth

    def boundary(self) -> tuple[np.ndarray, np.ndarray]:
        """The sides that belong to one cell only, as that cell and the place of its corner that is opposite."""
        order, same = self._sorted_sides()
        return np.divmod(order[~(np.append(same, False) | np.append(False, same))], self.dim + 1)

    def seams(self) -> np.ndarray:
        """Places where the mesh is not conforming: where cells touch without sharing a whole side, or overlap."""
        cells, opposite = self.boundary()
        corners, tips = self.vertices[self.cells[cells]], self.vertices[self.cells[cells, opposite]]
        middles = (corners.sum(axis=1) - tips) / self.dim
        behind = self.locate(middles + _BEHIND * (middles - tips), np.arange(len(self.cells)))[2]
        # Two cells lie on opposite sides of their common side only if each is turned inside out by the other's tip.
        order, same = self._sorted_sides()
        (cells, opposite), others = np.divmod(order[:-1][same], self.dim + 1), self.cells.ravel()[order[1:][same]]
        corners = self.vertices[self.cells[cells]]
        corners[np.arange(len(cells)), opposite] = self.vertices[others]
        folded = np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0
        return np.concatenate([middles[behind >= -_BEHIND / 100], corners[folded].mean(axis=1)])

    def _sorted_sides(self) -> tuple[np.ndarray, np.ndarray]:
        """An order of all cells' corners that brings equal opposite sides together, and which equal the next."""
        others = [np.delete(np.arange(self.dim + 1), corner) for corner in range(self.dim + 1)]
        sides = np.sort(self.cells[:, others]).reshape(-1, self.dim)
        keys = sides[:, -1], sides[:, 0].astype(np.int64) * len(self.vertices) + sides[:, 1]
        order = np.lexsort(keys)
        return order, (np.diff(keys[0][order]) == 0) & (np.diff(keys[1][order]) == 0)

    def random_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """That many points, drawn evenly from the mesh."""
        if self.is_box:
            return rng.random((count, self.dim)) * self.vertices.max(axis=0)
        corners = self.vertices[self.cells]
        volumes = np.linalg.det(corners[:, 1:] - corners[:, :1])
        chosen = rng.choice(len(volumes), count, p=volumes / volumes.sum())
        return np.einsum("pv,pvd->pd", rng.dirichlet(np.ones(self.dim + 1), count), corners[chosen])


def point_text(point: np.ndarray) -> str:
    """A point for a message, with enough digits for map coordinates."""
    return f"({', '.join(f'{each:.10g}' for each in point)})"


def rows_of(weights: np.ndarray, columns: np.ndarray, size: int) -> sp.csr_array:
    """The matrix with `size` columns that has a row of the `weights` in each row of the `columns`."""
    pointers = weights.shape[1] * np.arange(len(weights) + 1)
    return sp.csr_array((weights.ravel(), columns.ravel(), pointers), (len(weights), size))
