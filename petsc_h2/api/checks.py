"""Checks on what the user passes. The plain ones are local: call them inside ``communicator.agree()``."""

from __future__ import annotations

import sys
from numbers import Integral, Number, Real
from typing import Any, TypeVar

import numpy as np

from petsc_h2.backend.base import Backend
from petsc_h2.backend.devices import adopted, backend_named, backend_of, to_host
from petsc_h2.compression.settings import Checked, Settings
from petsc_h2.parallel.communicator import ALONE, Communicator, communicator_of, may_have_peers, mpi

C = TypeVar("C", bound=Checked)
OLDEST_PETSC = (3, 18)
# So few points with more coordinates than this are far more likely a ``(dim, n)`` array than a real problem.
_FEW_POINTS, _MANY_COORDINATES = 4, 8


def is_petsc(thing: object, kind: str) -> bool:
    """Whether `thing` is a PETSc object of that class, without starting PETSc to find out."""
    module = sys.modules.get("petsc4py.PETSc")
    return module is not None and isinstance(thing, getattr(module, kind))


def require_supported_petsc() -> None:
    from petsc4py import PETSc

    if np.dtype(PETSc.ScalarType).kind == "c":
        raise TypeError("this PETSc has complex scalars, but petsc-h2 handles real data only; use a real build")
    if np.dtype(PETSc.ScalarType) != np.float64:
        kind = np.dtype(PETSc.ScalarType).name
        raise TypeError(f"this PETSc has {kind} scalars, but petsc-h2 needs float64; use a build in double precision")
    if (version := PETSc.Sys.getVersion()) < OLDEST_PETSC:
        found, needed = (".".join(map(str, each)) for each in (version, OLDEST_PETSC))
        raise RuntimeError(f"this is PETSc {found}, but petsc-h2 needs {needed} or later; upgrade PETSc and petsc4py")


def resolve_communicator(comm: Any, operator: object = None) -> Communicator:
    """The ranks that `comm`, or else a PETSc operator, stands for."""
    if comm is None and not may_have_peers():
        return ALONE  # starting MPI takes longer than a small solve
    if is_petsc(comm, "Comm"):
        comm = comm.tompi4py()
    if comm is not None and not isinstance(comm, mpi().Intracomm):
        raise TypeError(f"comm is a {type(comm).__name__}; pass an mpi4py or a PETSc communicator")
    if is_petsc(operator, "Mat"):
        own = communicator_of(operator.getComm().tompi4py())  # type: ignore[attr-defined]
        if comm is not None and not own.matches(comm):
            raise ValueError("comm is not the communicator of the Mat; leave comm out")
        return own
    if comm is None and mpi().COMM_WORLD.size > 1:
        raise ValueError(
            f"comm is None, but the program runs on {mpi().COMM_WORLD.size} ranks; pass comm=MPI.COMM_WORLD for an "
            "operator whose rows are spread over them, or comm=MPI.COMM_SELF for one on each rank"
        )
    return communicator_of(mpi().COMM_SELF if comm is None else comm)


def real_array(values: Any, name: str) -> np.ndarray:
    """The values as a float64 array, on the backend that they came on. `name` is what an error calls them."""
    array = adopted(values)
    array = backend_of(array).asarray(array)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex, but petsc-h2 handles real data only; pass the real form of the problem")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} is a {type(values).__name__} that holds no real numbers; pass a NumPy array of floats")
    return array.astype(np.float64, copy=False)


def require_finite(array: np.ndarray, name: str, communicator: Communicator, remedy: str) -> None:
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN or infinite entries on rank {communicator.rank}; {remedy}")


def require_same(communicator: Communicator, value: object, name: str) -> None:
    """Raise an error on all ranks unless `value` is the same on all. Collective."""
    values = communicator.gather(value)
    for rank, other in enumerate(values):
        if other != values[0]:
            raise ValueError(f"{name} is {values[0]} on rank 0 but {other} on rank {rank}; make it the same on all")


def checked_points(communicator: Communicator, points: Any) -> np.ndarray:
    """The points as ``(local rows, dim)``. Collective."""
    with communicator.agree():
        array = to_host(real_array(points, "points"))
        if array.ndim == 1:
            array = array[:, None]
        if array.ndim != 2 or (len(array) and not array.shape[1]):
            raise ValueError(f"points has shape {array.shape}; pass (n,) or (n, dim), one row a point")
        require_finite(array, "points", communicator, "give every unknown a position")
    shapes = communicator.gather(array.shape)
    dims = {dim for rows, dim in shapes if rows}
    if all(rows <= _FEW_POINTS for rows, _ in shapes) and max(dims, default=0) > _MANY_COORDINATES:
        rows, dim = max(shapes, key=lambda shape: shape[1])
        raise ValueError(f"points has shape {(rows, dim)}, which looks transposed; pass (n, dim), one row a point")
    if not dims:
        raise ValueError("points is empty; pass one point for each row of the operator")
    if len(dims) > 1:
        raise ValueError(
            f"points has {sorted(dims)} columns on different ranks; use one dimension on all, one row a point"
        )
    return array.reshape(len(array), dims.pop())


def checked_vectors(communicator: Communicator, vectors: Any, rows: int, name: str) -> np.ndarray:
    """A ``(rows,)`` or ``(rows, k)`` array, with the same ``k`` on every rank. Collective."""
    with communicator.agree():
        array = real_array(vectors, name)
        if array.ndim not in (1, 2) or len(array) != rows:
            raise ValueError(
                f"{name} has shape {array.shape} on rank {communicator.rank}, which owns {rows} rows; "
                f"pass shape ({rows},) or ({rows}, k)"
            )
    if communicator.size > 1:
        require_same(communicator, array.shape[1] if array.ndim == 2 else 1, f"the count of columns of {name}")
    return array


def agreed(communicator: Communicator, kind: type[C], **values: Any) -> C:
    """Settings, if they are sound and the same on all ranks. Ranks that differ would part ways later. Collective."""
    with communicator.agree():
        settings = kind(**values)
    if len(set(map(repr, communicator.gather(settings)))) > 1:
        for name, value in vars(settings).items():
            if name != "monitor":
                require_same(communicator, value, name)
    return settings


def chosen_backend(communicator: Communicator, settings: Settings) -> Backend:
    """The backend that the settings name. It is collective, as a device may be missing on some ranks only."""
    with communicator.agree():
        backend = backend_named(settings.device)
    return backend


def checked_local_size(communicator: Communicator, local_size: Any) -> int | None:
    with communicator.agree():
        if local_size is not None and not (isinstance(local_size, Integral) and int(local_size) >= 0):
            raise ValueError(f"local_size is {local_size!r}; pass this rank's count of rows, or None")
    return None if local_size is None else int(local_size)


def checked_rtol(communicator: Communicator, rtol: float) -> float:
    return agreed(communicator, Settings, rtol=rtol).rtol


def checked_scalar(communicator: Communicator, value: Any, name: str) -> float:
    """A finite real number that is the same on all ranks. Collective."""
    with communicator.agree():
        if not isinstance(value, Real):
            remedy = "petsc-h2 handles real data only" if isinstance(value, Number) else "use @ or diagonal_scale"
            remedy = "pass a number" if value is None or isinstance(value, str) else remedy
            raise TypeError(f"{name} is a {type(value).__name__}, not a real number; {remedy}")
        if not np.isfinite(float(value)):
            raise ValueError(f"{name} is {value}; pass a finite number")
    require_same(communicator, float(value), name)
    return float(value)
