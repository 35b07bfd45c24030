"""The positions of the unknowns, which travel on a Mat."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from petsc_h2.api.checks import checked_points, is_petsc, resolve_team
from petsc_h2.api.operators import check_mat
from petsc_h2.tree.team import Team

KEY = "h2_coordinates"


def set_coordinates(mat: Any, points: ArrayLike) -> None:
    """Tell a PETSc Mat where its unknowns are: ``(n, dim)`` or ``(n,)``, for this rank's rows. Collective.

    They are composed on the Mat as a Vec of block size ``dim``, under the key ``"h2_coordinates"``.
    """
    from petsc4py import PETSc

    if not is_petsc(mat, "Mat"):
        raise TypeError(f"set_coordinates takes a PETSc Mat, not a {type(mat).__name__}; pass the Hessian")
    team = resolve_team(None, mat)
    coordinates = checked_points(team, points)
    mat.setUp()
    with team.agree():
        check_mat(team, mat, len(coordinates))
    vec = PETSc.Vec().createMPI((coordinates.size, None), bsize=coordinates.shape[1], comm=mat.getComm())
    vec.array[:] = coordinates.ravel()
    mat.compose(KEY, vec)
    vec.destroy()


def find_coordinates(team: Team, *mats: Any) -> np.ndarray:
    """The points on the first of `mats` that has them, else the row numbers, with a warning. Collective."""
    for mat in mats:
        vec = mat.query(KEY)
        if vec is not None:
            if not is_petsc(vec, "Vec"):
                raise TypeError(f'"{KEY}" is a {type(vec).__name__}; compose a Vec whose block size is the dimension')
            return checked_points(team, vec.array_r.reshape(-1, vec.getBlockSize()).copy())
    with team.agree():  # a filter may turn the warning into an error
        if team.rank == 0:
            warnings.warn(
                "petsc-h2 found no coordinates and clusters the unknowns by row number, which may cost many more "
                "products; call petsc_h2.set_coordinates(hessian, points)",
                RuntimeWarning,
                stacklevel=1,
            )
    return np.arange(*mats[0].getOwnershipRange(), dtype=float)[:, None]
