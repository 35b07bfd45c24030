"""A program that reads a mesh file, and saves its simplices or its fault: ``FILE ARRAYS.npz``.

It is a process of its own, because a damaged file can crash or hang the libraries' readers.
"""

from __future__ import annotations

import re
import sys
from pathlib import Path

import meshio
import numpy as np

from ..common.text_files import decoded
from .cutting import Blocks, simplices

# Files are known by how they start, since .msh and .mesh each name several formats.
_MESHIO = {rb"\$(MeshFormat|Comments)": meshio.gmsh, rb"# vtk": meshio.vtk, rb"(<\?xml.*?>\s*)?<VTKFile": meshio.vtu}
_MFEM = rb"(#.*\s+)*(MFEM|NETGEN|areamesh2|TrueGrid)"
_MFEM_SHAPES = ("vertex", "line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid")  # by its geometries
# meshio fails on Gmsh's physical groups unless every cell is in one, and we have no use for them.
_ENTITIES = re.compile(rb"\$Entities\s.*?\$EndEntities\s", re.DOTALL)


def read(path: Path, copy: Path) -> tuple[np.ndarray, Blocks]:
    """The points and the cells of a file. The libraries get a plain `copy` of it."""
    content = path.read_bytes()
    if (text := decoded(content)) is not None:
        content = text.lstrip().encode()
    copy.write_bytes(_ENTITIES.sub(b"", content) + b"\n")  # Gmsh leaves that end off a binary VTK file
    if re.match(_MFEM, content):
        return _by_mfem(copy)
    module = next((module for start, module in _MESHIO.items() if re.match(start, content)), None)
    mesh = module.read(str(copy)) if module else meshio.read(path)
    return mesh.points, [(block.type, block.dim, block.data) for block in mesh.cells]


def _by_mfem(path: Path) -> tuple[np.ndarray, Blocks]:
    from ..common.mfem_support import mfem

    mesh = mfem.Mesh(str(path), 1, 0, True)
    if (nodes := mesh.GetNodes()) is not None:
        if not nodes.FESpace().FEColl().Name().startswith(("H1", "Linear", "Quadratic", "Cubic")):
            raise ValueError("it is periodic, or of NURBS")
        mesh.SetCurvature(1)  # curved sides become straight
        mesh.SetCurvature(-1)
    shapes: dict[str, list[list[int]]] = {}
    for cell in range(mesh.GetNE()):
        shapes.setdefault(_MFEM_SHAPES[mesh.GetElementBaseGeometry(cell)], []).append(mesh.GetElementVertices(cell))
    return np.array(mesh.GetVertexArray()), [(name, mesh.Dimension(), np.array(each)) for name, each in shapes.items()]


def main(path: Path, arrays: Path) -> None:
    points, blocks = read(path, arrays.with_name("mesh"))
    try:
        vertices, cells = simplices(points, blocks)
        np.savez(arrays, vertices=vertices, cells=cells)
    except ValueError as fault:
        np.savez(arrays, fault=str(fault))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
