"""The positions of the unknowns, which travel on a Mat or a Vec, or are inferred from a Mat."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petsc_h2.api.checks import checked_points, is_petsc, resolve_communicator
from petsc_h2.api.operators import check_mat, is_sparse_mat, local_rows
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.petsc.dm import dm_coordinates
from petsc_h2.petsc.unwrapped import vec_dm
from petsc_h2.tree.graph import graph_coordinates

KEY = "h2_coordinates"


def set_coordinates(mat: Any, points: ArrayLike) -> None:
    """Tell a PETSc Mat where its unknowns are. Collective.

    The points are composed on the Mat as a Vec of block size ``dim``, under the key ``"h2_coordinates"``.

    Args:
        mat: ``Amat`` or ``Pmat`` of the solver. For a `Tao` with no Hessian, it is the Vec of the solution.
        points: ``(n, dim)`` or ``(n,)``, for this rank's rows. A Mat with a block size also takes one point for each
            block.

    Example:
        >>> import numpy as np, petsc_h2
        >>> from petsc4py import PETSc
        >>> hessian = PETSc.Mat().createConstantDiagonal(10, 2.0, comm=PETSc.COMM_SELF)
        >>> petsc_h2.set_coordinates(hessian, np.random.default_rng(0).random((10, 2)))
        >>> hessian.query("h2_coordinates").getBlockSize()
        2
    """
    from petsc4py import PETSc

    if not (is_petsc(mat, "Mat") or is_petsc(mat, "Vec")):
        raise TypeError(f"set_coordinates takes a PETSc Mat or Vec, not a {type(mat).__name__}; pass the Hessian")
    if not mat:
        raise ValueError("the Mat has not been created; for the Hessian of brgn, call tao.setUp() first")
    communicator = resolve_communicator(mat.getComm())
    coordinates = checked_points(communicator, points)
    mat.setUp()
    coordinates = _for_each_row(communicator, coordinates, mat)
    vec = PETSc.Vec().createMPI((coordinates.size, None), bsize=coordinates.shape[1], comm=mat.getComm())
    vec.array[:] = coordinates.ravel()
    mat.compose(KEY, vec)
    vec.destroy()


def find_coordinates(communicator: Communicator, *mats: Any, pc: Any = None) -> np.ndarray:
    """A point for each local row of `mats`, which share their layout: given ones, or else inferred ones. Collective."""
    points = given_coordinates(communicator, *mats, pc=pc)
    return inferred_coordinates(communicator, *mats) if points is None else points


def given_coordinates(communicator: Communicator, *mats: Any, pc: Any = None) -> np.ndarray | None:
    """The points of a composed Vec, or of a DM on `pc` or on a Mat, or None if there is neither. Collective."""
    for mat in mats:
        if (points := _composed(communicator, mat)) is not None:
            return _for_each_row(communicator, points, *mats)
    rows = mats[0].getLocalSize()[0]
    with communicator.agree():
        check_mat(communicator, mats[0], rows)
    for owner in mats if pc is None else (pc, *mats):
        if (points := dm_coordinates(communicator, owner.getDM(), rows)) is not None:
            return checked_points(communicator, points)
    return None


def points_on_vec(communicator: Communicator, vec: Any) -> np.ndarray | None:
    """The points that are composed on a Vec, or those of its DM, or None if there is neither. Collective."""
    if (points := _composed(communicator, vec)) is not None:
        return _for_each_row(communicator, points, vec)
    points = dm_coordinates(communicator, vec_dm(vec), vec.getLocalSize())
    return None if points is None else checked_points(communicator, points)


def inferred_coordinates(communicator: Communicator, *mats: Any) -> np.ndarray:
    """Stand-ins for points, from the graph of a sparse Mat, or with a warning from the row numbers. Collective."""
    for mat in mats:
        if (
            not communicator.any(mat.getSizes() != mats[0].getSizes())
            and (points := _from_graph(communicator, mat)) is not None
        ):
            return points
    with communicator.agree():  # a filter may turn the warning into an error
        if communicator.rank == 0:
            warnings.warn(
                "petsc-h2 found no coordinates and clusters the unknowns by row number, which may cost many more "
                "products; call petsc_h2.set_coordinates(hessian, points), or pass a sparse Pmat on the same mesh",
                RuntimeWarning,
                stacklevel=1,
            )
    return np.arange(*mats[0].getOwnershipRange(), dtype=float)[:, None]


def _from_graph(communicator: Communicator, mat: Any) -> np.ndarray | None:
    if communicator.any(not is_sparse_mat(mat) or "diagonal" in mat.getType() or not mat.isAssembled()):
        return None
    return graph_coordinates(communicator, local_rows(mat), mat.getBlockSize())


def _composed(communicator: Communicator, mat: Any) -> np.ndarray | None:
    vec = mat.query(KEY)
    if not communicator.any(vec is not None):
        return None
    with communicator.agree():
        if not is_petsc(vec, "Vec"):
            raise TypeError(
                f'"{KEY}" is a {type(vec).__name__} on rank {communicator.rank}; '
                "compose a Vec whose block size is the dimension, on every rank"
            )
    return checked_points(communicator, vec.array_r.reshape(-1, vec.getBlockSize()).copy())


def _for_each_row(communicator: Communicator, points: np.ndarray, *mats: Any) -> np.ndarray:
    """From a point for each row, or for each block of one of `mats`. Collective."""
    is_vec = is_petsc(mats[0], "Vec")
    rows = mats[0].getLocalSize() if is_vec else mats[0].getLocalSize()[0]
    for mat in mats:
        if not communicator.any(len(points) * mat.getBlockSize() != rows):
            points = np.repeat(points, mat.getBlockSize(), axis=0)
            break
    with communicator.agree():
        if not is_vec:
            check_mat(communicator, mats[0], len(points))
        elif len(points) != rows:
            raise ValueError(f"the Vec has {rows} rows on rank {communicator.rank}; pass as many points there")
    return points
