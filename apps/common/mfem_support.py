"""Imports PyMFEM, an extra, and converts its objects to SciPy's. Its wheel is serial: PETSc joins the ranks' parts."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numba  # noqa: F401  (first, or MFEM loads an older libstdc++ than Numba needs)
import numpy as np
import scipy.sparse as sp

try:
    import mfem.ser as mfem
except ImportError as error:
    raise ValueError(
        f"maxwell and MFEM's mesh formats need PyMFEM ({error}); "
        "run: pip install mfem, or install petsc-h2 with its extra [mfem]"
    ) from error

__all__ = ["assembled", "mfem", "to_scipy", "write_paraview"]


def to_scipy(matrix: Any) -> sp.csr_array:
    """A copy of an MFEM sparse matrix."""
    parts = matrix.GetDataArray(), matrix.GetJArray(), matrix.GetIArray()
    return sp.csr_array(parts, shape=(matrix.Height(), matrix.Width()), copy=True)


def assembled(form: Any) -> sp.csr_array:
    """Assemble an MFEM bilinear form, and return its matrix."""
    form.Assemble()
    form.Finalize()
    return to_scipy(form.SpMat())


def write_paraview(folder: Path, mesh: Any, elements: Any, fields: dict[str, np.ndarray]) -> None:
    """Write ``folder/<its name>.pvd``. The fields are coefficients in the finite element collection `elements`."""
    space = mfem.FiniteElementSpace(mesh, elements)
    functions = {name: mfem.GridFunction(space) for name in fields}
    collection = mfem.ParaViewDataCollection(folder.name, mesh)
    collection.SetPrefixPath(str(folder.parent))
    for name, function in functions.items():
        function.GetDataArray()[:] = fields[name]
        collection.RegisterField(name, function)
    collection.SetCycle(0)
    collection.Save()
    if collection.Error():
        raise OSError(f"MFEM could not write to {folder}; give --output another folder")
