"""The preconditioner and its Krylov solve, for a Newton loop of the user's own. It needs no PETSc."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from petsc_h2.api.checks import (
    agreed,
    checked_local_size,
    checked_points,
    chosen_backend,
    is_petsc,
    real_array,
    require_finite,
    require_same,
    resolve_communicator,
)
from petsc_h2.api.probing import Probed
from petsc_h2.api.workspace import Workspace
from petsc_h2.backend.devices import adopted, backend_of, in_kind, to_host
from petsc_h2.krylov.truncated import CONVERGED
from petsc_h2.matrix.files import rows_to_read
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.precondition import stored
from petsc_h2.precondition.preconditioner import Preconditioner, Solution
from petsc_h2.precondition.settings import PCSettings


@dataclass(frozen=True)
class SolveReport:
    """How a solve of `HessianSolver` went.

    Attributes:
        products: Every vector that the Hessian was applied to in this solve.
        residual: ``‖b − A x‖₂ / ‖b‖₂``.
        converged: Whether that is within `rtol`, or the residual within `atol`.
        reason: What stopped the solve: "the tolerance", "negative curvature", "the trust radius", "the budget",
            "divergence" or "the noise in the products".
        decrease: ``b·x − ½ x·A x``, the fall of the objective that the quadratic model predicts for the step.
    """

    products: int
    residual: float
    converged: bool
    reason: str
    decrease: float


class HessianSolver:
    """Solves the Newton systems of one problem, and learns their Hessian from the products that it makes.

    It is the default PC together with its Krylov method. Keep one solver for all Newton steps. Vectors are this rank's
    rows, in the user's order, and all methods are collective.

    Args:
        points: ``(n, dim)`` or ``(n,)``, the position of each local row's unknown. With None, the positions come from
            the graph of the first regularization, or else from the row numbers.
        comm: The ranks that share the rows. None means a program of one process.
        options: The options of the PC without their prefix, such as ``device="gpu"``, ``recycle=256``,
            ``max_products=500``, ``state="file"`` or ``monitor=True``. The option ``rtol`` is not that of `solve`: like
            ``-pc_h2_rtol``, it asks to compress each Hessian to a tolerance, which takes far more products.

    Attributes:
        report: The `SolveReport` of the last solve, or None before the first.

    Example:
        >>> import numpy as np, scipy.sparse as sp, petsc_h2
        >>> x = np.linspace(0, 1, 500)
        >>> R = 1e-3 * sp.eye_array(500)
        >>> A = np.exp(-abs(x - x[:, None]) / 0.1) + R
        >>> solver = petsc_h2.HessianSolver(x)
        >>> step = solver.solve(lambda V: A @ V, np.sin(9 * x), R, rtol=1e-8)
        >>> solver.report.reason, np.allclose(A @ step, np.sin(9 * x), atol=1e-6)
        ('the tolerance', True)
    """

    def __init__(self, points: ArrayLike | None = None, *, comm: Any = None, **options: Any) -> None:
        self._communicator = communicator = resolve_communicator(comm)
        with communicator.agree():
            names = sorted(each.name for each in fields(PCSettings))
            if unknown := sorted(set(options) - set(names)):
                raise TypeError(f"there is no option {unknown[0]!r}; choose from: {', '.join(names)}")
        settings = agreed(communicator, PCSettings, **options)
        self._probed = Probed(communicator, chosen_backend(communicator, settings))  # a missing device fails here
        require_same(communicator, points is None, "leaving out points")
        self._space = Workspace(
            communicator, None if points is None else checked_points(communicator, points), settings
        )
        self._has_forgotten = False  # whether an interrupt has cost it all that it knew, with no solve since
        self._has_size = points is not None  # until then, a wrong `b` must not fix the count of unknowns
        self.report: SolveReport | None = None

    def solve(
        self,
        hessian: Any,
        b: Any,
        regularization: Any = None,
        *,
        rtol: float = 1e-6,
        atol: float = 0.0,
        max_products: int | None = None,
        radius: float | None = None,
        free: ArrayLike | None = None,
    ) -> Any:
        """Solve ``A x = b`` by truncated CG. For any symmetric Hessian, ``b·x > 0`` unless `b` is zero where free.

        So for ``b = −gradient``, the result is a direction of descent. It may fall short of `rtol` with no warning,
        as a Newton step often should; `report` says why.

        Args:
            hessian: The whole Hessian ``A``, as `compress` takes operators. Each call may bring another, and the
                solver keeps what still holds.
            b: ``(n,)``, as an array or a PETSc Vec. The result is likewise, and on the same device.
            regularization: The part of `hessian` that is known as a sparse matrix, or any sparse matrix near that
                part. It is a sparse PETSc Mat, or this rank's rows of a SciPy sparse matrix. It may also be an operator
                that applies one, in any form that `hessian` may have. Its entries are then found from a few hundred
                of its products, which are not counted, or from four if only its weight has changed.
            rtol: The bound on ``‖b − A x‖₂ / ‖b‖₂``.
            atol: The solve also ends once ``‖b − A x‖₂`` is within this, which may be at ``x = 0``.
            max_products: The most products for this call, in the place of the option of that name. A limit of 1 may
                take a second product, to find the shape that a function wants. A solver that compresses refuses it.
            radius: A trust radius. The solve stops where ``‖x‖₂`` reaches it, and goes there at negative curvature.
            free: With bounds, the ``(n,)`` Boolean mask of the rows that may move. The system is then that of those
                rows and columns, and `x` is zero elsewhere.
        """
        communicator, space = self._communicator, self._space
        rhs, mask = self._checked(b, rtol, radius, free)
        _check_limits(communicator, atol, max_products)
        if max_products is not None and not space.settings.adaptive:
            raise ValueError(
                "max_products for one call cannot bound a compression; give max_products to HessianSolver itself, "
                "or leave out rtol and the other options that ask for one"
            )
        regularization = self._probed.sparse(regularization, len(rhs))
        self.report = None
        space.hessian.products = 0
        try:
            system = space.system(hessian, regularization, len(rhs), to_host(rhs)).restricted(mask)
            space.preconditioner.update(system)
            radius = None if radius == math.inf else radius
            entered = system.enter(rhs)[:, 0]
            size = math.hypot(*communicator.gather(scipy.linalg.norm(to_host(entered)))) if atol else math.inf
            if size <= atol:
                step = Solution(0 * entered, float(size > 0), 0.0, CONVERGED)
            else:
                rtol = max(rtol, atol / size)
                step = space.preconditioner.solve(entered, rtol, radius, lambda: space.hessian.products, max_products)
        except KeyboardInterrupt:
            if not space.hessian.is_running:  # so it may have come in the middle of any change
                space.preconditioner = Preconditioner(space.settings, space.monitor)
                self._has_forgotten = True
            raise
        finally:
            space.hessian.release()
        self._has_forgotten, self._has_size = False, True
        converged = step.reason == CONVERGED
        self.report = SolveReport(space.hessian.products, step.residual, converged, step.reason, step.decrease)
        return _like(b, system.leave(step.solution[:, None])[:, 0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options and all that was learned. An earlier file is replaced only once this one is whole."""
        require_same(self._communicator, os.fspath(path), "the path")
        if self._has_forgotten:
            raise ValueError(
                "an interrupt outside a product has discarded what the solver had learned, so any earlier file is left "
                "as it is; the option state keeps a file up to date after every solve"
            )
        self._space.save(Path(path))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, comm: Any = None, local_size: int | None = None, **options: Any
    ) -> HessianSolver:
        """Go on from the state of a solver, a PC or the optimizer, on any number of ranks. Rows keep their numbers.

        Args:
            path: The file, which all ranks must be able to read.
            comm: The ranks that are to share the rows.
            local_size: How many rows this rank gets. None means the even share that PETSc would give it.
            options: Any options that are to differ from the stored ones, such as ``device``.
        """
        communicator = resolve_communicator(comm)
        require_same(communicator, os.fspath(path), "the path")
        local_size = checked_local_size(communicator, local_size)
        outline = stored.read_outline(Path(path), communicator)
        rows = rows_to_read(Path(path), communicator, outline["n"], local_size)
        points = stored.remembered_points(Path(path), communicator, rows, None)
        solver = cls(points, comm=comm, **outline["options"] | options)
        solver._space.load(Path(path), rows)
        return solver

    def _checked(self, b: Any, rtol: Any, radius: Any, free: Any) -> tuple[np.ndarray, np.ndarray]:
        """The right-hand side as ``(n,)``, and the mask of the local rows that are free."""
        communicator, space = self._communicator, self._space
        with communicator.agree():
            values = real_array(b.array_r if is_petsc(b, "Vec") else b, "b")
            if not (isinstance(rtol, Real) and 0 <= float(rtol) < 1):
                raise ValueError(f"rtol is {rtol!r}, but must be a number from 0 to below 1")
            if not (radius is None or (isinstance(radius, Real) and float(radius) > 0)):
                raise ValueError(f"radius is {radius!r}, but must be a positive number, or None")
            if values.ndim != 1:
                raise ValueError(f"b has shape {values.shape}; pass one vector, of shape (n,)")
        require_same(communicator, (rtol, radius, free is None), "rtol, radius or leaving out free")
        if not self._has_size and space.partition and communicator.any(len(values) != space.partition.tree.user_size):
            space.partition = None
        rows = len(values) if space.given_points is None else len(space.given_points)
        rows = space.partition.tree.user_size if space.partition else rows
        with communicator.agree():
            if len(rhs := values) != rows:
                source = "earlier solves had" if space.given_points is None else "points has"
                raise ValueError(
                    f"b has shape {rhs.shape} on rank {communicator.rank}, but {source} {rows} rows; pass one point "
                    "for each unknown, leaving out those of cells that are not unknowns, and an entry of b for each"
                )
            require_finite(rhs, "b", communicator, "check the gradient")
            mask = np.ones(len(rhs), bool) if free is None else to_host(adopted(free))
            if mask.dtype != bool or mask.shape != rhs.shape:
                raise ValueError(
                    f"free is {mask.shape} of {mask.dtype}; pass a Boolean for each of the {len(rhs)} rows"
                )
        if not communicator.sum(len(rhs)):
            raise ValueError("b is empty; pass an entry for each unknown")
        return rhs, mask


def _check_limits(communicator: Communicator, atol: Any, max_products: Any) -> None:
    with communicator.agree():
        if not (isinstance(atol, Real) and 0 <= float(atol) < math.inf):
            raise ValueError(f"atol is {atol!r}, but must be a finite number, and not negative")
        if not (max_products is None or (isinstance(max_products, Integral) and int(max_products) > 0)):
            raise ValueError(f"max_products is {max_products!r}, but must be a positive integer, or None")
    require_same(communicator, (atol, max_products), "atol or max_products")


def workspace_of(solver: HessianSolver) -> Workspace:
    """What a public solver wraps, for the rest of this package."""
    return solver._space


def device_of(solver: HessianSolver) -> str:
    return solver._space.settings.device


def directions_of(solver: HessianSolver) -> tuple[np.ndarray, np.ndarray] | None:
    """The directions that a solver has kept and their images, in the user's order, for a posterior. Collective."""
    return solver._space.preconditioner.directions()


def _like(b: Any, x: np.ndarray) -> Any:
    """The solution, as the kind of vector that `b` is."""
    if is_petsc(b, "Vec"):
        vec = b.duplicate()
        vec.array[:] = to_host(x)
        return vec
    return in_kind(backend_of(adopted(b)).asarray(x), b)
