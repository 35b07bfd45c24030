"""Functions of PETSc that some supported release of petsc4py does not wrap."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any


def reuse_requested(pc: Any) -> bool:
    """Whether the user has frozen the PC, by ``KSPSetReusePreconditioner``."""
    return bool(_get("PCGetReusePreconditioner", pc, ctypes.c_int))


def object_id(thing: Any) -> int:
    """PETSc's number for an object. Unlike its address, it is never that of an earlier object."""
    return _get("PetscObjectGetId", thing, ctypes.c_int64)


def has_cell_coordinates(dm: Any) -> bool:
    return bool(_get("DMGetCellCoordinatesLocal", dm, ctypes.c_void_p))


def post_solve(pc: Any, ksp: Any) -> None:
    _library().PCPostSolve(ctypes.c_void_p(pc.handle), ctypes.c_void_p(ksp.handle))


def compute_bounds(tao: Any) -> None:
    """Call the TAO's routine for its bounds, if it has one."""
    _library().TaoComputeVariableBounds(ctypes.c_void_p(tao.handle))


def shell_context(mat: Any) -> int:
    """The address of the context of a Mat of type shell."""
    return _get("MatShellGetContext", mat, ctypes.c_void_p)


def wrapped_handle(owner: Any, handle: int | None) -> Any:
    """petsc4py's object for the address of a PETSc object, or None for a null one. Any PETSc `owner` will do."""
    _library().PetscObjectCompose(ctypes.c_void_p(owner.handle), b"petsc_h2_lent", ctypes.c_void_p(handle))
    thing = owner.query("petsc_h2_lent")
    owner.compose("petsc_h2_lent", None)
    return thing


def vec_dm(vec: Any) -> Any:
    """The DM that made a Vec, or None."""
    return wrapped_handle(vec, _get("VecGetDM", vec, ctypes.c_void_p))


def _get(name: str, thing: Any, kind: Any) -> Any:
    result = kind(0)
    getattr(_library(), name)(ctypes.c_void_p(thing.handle), ctypes.byref(result))
    return result.value


@cache
def _library() -> ctypes.CDLL:
    from petsc4py import PETSc

    return ctypes.CDLL(PETSc.__file__)
