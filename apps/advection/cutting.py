"""From the cells of a mesh file, of any common shape and order, to triangles or tetrahedra with straight sides."""

from __future__ import annotations

import re

import numpy as np

Blocks = list[tuple[str, int, np.ndarray]]  # meshio's name of a shape, its dimension, and the nodes of each such cell

_FLAT = 1e-9  # a cell has no volume if that is below this share of the product of its edges
_LEVEL = 1e-6  # of a 2D mesh's size: its z is constant if it varies by less
_LOPSIDED = 0.01  # a quadrilateral is cut by its other diagonal if a half has less than this share of its area
_FACES = {  # as rings of corners, which come first among the nodes of a cell of any order
    "tetra": ("012", "013", "023", "123"),
    "pyramid": ("0123", "014", "124", "234", "304"),
    "wedge": ("012", "345", "0143", "1254", "2035"),
    "hexahedron": ("0123", "4567", "0154", "1265", "2376", "3047"),
}


def simplices(points: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and the positively oriented cells. Raises a ValueError that ends a sentence about the mesh.

    Cells of a lower dimension, such as those of the boundary, are left out, and so are the nodes that are no corners.
    """
    dim = max((dim for _, dim, cells in blocks if len(cells)), default=0)
    if dim < 2:
        raise ValueError("has no 2D or 3D cells; mesh its inside, and in Gmsh give that a physical group too")
    blocks = [(name, dim, np.asarray(cells, int)) for name, own, cells in blocks if own == dim and len(cells)]
    if any(cells.min() < 0 or cells.max() >= len(points) for *_, cells in blocks):
        raise ValueError("has a cell with a node that is not in the file; save it again")
    points = np.asarray(points, float)
    cells = np.concatenate([_cut(name, cells, points) for name, _, cells in blocks])
    # Gmsh repeats a cell for each of its groups, and a hexahedron that repeats corners is another shape.
    distinct, firsts = np.unique(np.sort(cells), axis=0, return_index=True)
    cells = cells[np.sort(firsts[(np.diff(distinct) > 0).all(axis=1)])]
    used, renumbered = np.unique(cells, return_inverse=True)
    vertices, cells = points[used], renumbered.reshape(cells.shape)
    if not len(cells) or not np.isfinite(vertices).all():
        raise ValueError("has no cell with distinct corners, or has nan or inf among its coordinates; save it again")
    spans = np.ptp(vertices, axis=0)
    if (spans[dim:] > _LEVEL * spans.max()).any():
        raise ValueError("has 2D cells in 3D space; give it a region at one height z, or mesh the volume")
    return oriented(vertices[:, :dim], cells)


def _cut(name: str, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    shape = re.search("triangle|quad|polygon|tetra|pyramid|wedge|hexahedron", name.lower())
    if not shape:
        raise ValueError(f"has cells of the kind {name}; mesh it with triangles, tetrahedra or hexahedra")
    if shape[0] in _FACES:
        return _pulled(cells, _FACES[shape[0]])
    rings = cells[:, : {"triangle": 3, "quad": 4}.get(shape[0])]
    if rings.shape[1] == 4:  # one that is not convex has only one diagonal inside it
        corners = points[_fans(rings), :2]
        halves = np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])
        lopsided = halves.prod(axis=1) < _LOPSIDED * halves.sum(axis=1) ** 2
        rings = np.where(lopsided[:, None], np.roll(rings, 1, axis=1), rings)
    return _fans(rings).reshape(-1, 3)


def _fans(rings: np.ndarray) -> np.ndarray:
    """The ``(count, corners − 2, 3)`` triangles that join the first corner of each ring to its other sides."""
    return rings[:, [(0, corner, corner + 1) for corner in range(1, rings.shape[1] - 1)]]


def _pulled(cells: np.ndarray, faces: tuple[str, ...]) -> np.ndarray:
    """The tetrahedra that join the lowest-numbered corner of each cell to the faces that lack it.

    Each face is cut through its own lowest-numbered corner, so that two cells cut the face between them alike.
    """
    rings = [cells[:, list(map(int, face))] for face in faces]
    apex = np.hstack(rings).min(axis=1)
    parts = []
    for ring in rings:
        away = ring.min(axis=1) > apex
        turned = (ring.argmin(axis=1)[:, None] + np.arange(ring.shape[1])) % ring.shape[1]
        bases = _fans(np.take_along_axis(ring, turned, axis=1)[away])
        parts.append(np.column_stack([np.repeat(apex[away], bases.shape[1]), bases.reshape(-1, 3)]))
    return np.concatenate(parts)


def oriented(vertices: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same simplices, with those that are inside out turned. Raises a ValueError as `simplices` does."""
    edges = vertices[cells[:, 1:]] - vertices[cells[:, :1]]
    volumes = np.linalg.det(edges)
    if len(flat := np.flatnonzero(np.abs(volumes) <= _FLAT * np.linalg.norm(edges, axis=2).prod(axis=1))):
        place = ", ".join(f"{each:.10g}" for each in vertices[cells[flat[0]]].mean(axis=0))
        raise ValueError(f"has {len(flat)} cell(s) of no volume, the first at ({place}); repair it, or mesh it again")
    if len(np.unique(vertices, axis=0)) < len(vertices):
        raise ValueError("has two vertices at one place, where the flow would meet a wall; merge them")
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    return vertices, cells
