"""Between arrays that every rank holds whole and distributed PETSc objects."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc


def to_mat(matrix: sp.csr_array, block_sizes: tuple[int, int] = (1, 1)) -> Any:
    mat = PETSc.Mat().createAIJ(matrix.shape, bsize=block_sizes)
    mat.setUp()
    mat.setPreallocationCSR(_local_csr(mat, matrix))
    mat.assemble()
    return mat


def refill(mat: Any, matrix: sp.csr_array) -> None:
    """Replace the entries of a Mat by those of a matrix that fits its pattern."""
    mat.zeroEntries()
    mat.setValuesCSR(*_local_csr(mat, matrix))
    mat.assemble()


def _local_csr(mat: Any, matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = matrix[slice(*mat.getOwnershipRange())].sorted_indices()
    return rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data


def local_part(vec: Any, array: np.ndarray) -> np.ndarray:
    return array[slice(*vec.getOwnershipRange())]


def whole(vec: Any) -> np.ndarray:
    return np.concatenate(vec.getComm().tompi4py().allgather(vec.array_r))


def set_defaults(options: dict[str, str]) -> None:
    """Put in the options database those options that the user has not set."""
    database = PETSc.Options()
    for name, value in options.items():
        if not database.hasName(name):
            database[name] = value
