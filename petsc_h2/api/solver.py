"""The preconditioner and its Krylov solve, for a Newton loop of the user's own. It needs no PETSc."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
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
from petsc_h2.api.compress import make_partition
from petsc_h2.api.functions import BlockFunction, Form, signature_of
from petsc_h2.api.operators import block_function, in_tree_order, is_function, is_sparse_mat, sparse_rows
from petsc_h2.api.systems import KnownPart
from petsc_h2.backend.devices import adopted, backend_of, in_kind, to_host
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.report import monitor_of
from petsc_h2.krylov.flexible_cg import NOISE
from petsc_h2.krylov.truncated import CONVERGED, Step, TruncatedCG
from petsc_h2.matrix.files import rows_to_read
from petsc_h2.matrix.norms import column_size
from petsc_h2.model.monitor import Monitor
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.precondition import stored
from petsc_h2.precondition.preconditioner import Preconditioner
from petsc_h2.precondition.settings import PCSettings
from petsc_h2.precondition.system import System
from petsc_h2.tree.graph import graph_coordinates
from petsc_h2.tree.partition import Partition

_MOST_STEPS = 10_000  # of one solve with no `max_products`; it is PETSc's limit on iterations
_FIXED_DIRECTIONS = 64  # that CG keeps with a fixed preconditioner, where they only guard against rounding


@dataclass(frozen=True)
class SolveReport:
    """How a solve of `HessianSolver` went.

    Attributes:
        products: Every vector that the Hessian was applied to in this solve.
        residual: ``‖b − A x‖₂ / ‖b‖₂``.
        converged: Whether that is within `rtol`.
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
        self._settings = agreed(communicator, PCSettings, **options)
        chosen_backend(communicator, self._settings)  # a missing device should fail here
        require_same(communicator, points is None, "leaving out points")
        self._given_points = None if points is None else checked_points(communicator, points)
        self._monitor = Monitor(monitor_of(communicator, self._settings.monitor))
        self._preconditioner = Preconditioner(self._settings, self._monitor)
        self._known = KnownPart("regularization")
        self._partition: Partition | None = None
        self._points = np.empty((0, 1))  # in the order of its tree
        self._hessian = _Hessian()
        self._has_forgotten = False  # whether an interrupt has cost it all that it knew, with no solve since
        self._has_size = points is not None  # until then, a wrong `b` must not fix the count of unknowns
        self.report: SolveReport | None = None
        state = self._settings.state
        if self._given_points is not None and state is not None and stored.exists(state, communicator):
            self._load(Path(state), len(self._given_points))

    def solve(
        self,
        hessian: Any,
        b: Any,
        regularization: Any = None,
        *,
        rtol: float = 1e-6,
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
                part. It is a sparse PETSc Mat, or this rank's rows of a SciPy sparse matrix.
            rtol: The bound on ``‖b − A x‖₂ / ‖b‖₂``.
            radius: A trust radius. The solve stops where ``‖x‖₂`` reaches it, and goes there at negative curvature.
            free: With bounds, the ``(n,)`` Boolean mask of the rows that may move. The system is then that of those
                rows and columns, and `x` is zero elsewhere.
        """
        communicator = self._communicator
        rhs, chosen = self._checked(b, rtol, radius, free)
        require_same(communicator, regularization is None, "leaving out regularization")
        self.report = None
        self._hessian.products = 0
        try:
            system = self._system(hessian, regularization, to_host(rhs), chosen)
            block = system.enter(rhs)
            # A power of two rounds nothing, and keeps the squares of a tiny or a huge gradient in range.
            scale = 2.0 ** math.frexp(communicator.max(np.abs(to_host(block)).max(initial=0.0)))[1]
            block = block / scale
            step = Step(0 * block[:, 0], 0 * block[:, 0], CONVERGED)
            if size := column_size(communicator, block):
                self._preconditioner.update(system)
                step = self._iterate(system, block[:, 0], rtol, None if radius in (None, math.inf) else radius / scale)
        except KeyboardInterrupt:
            if not self._hessian.is_running:  # so it may have come in the middle of any change
                self._preconditioner = Preconditioner(self._settings, self._monitor)
                self._has_forgotten = True
            raise
        finally:
            self._hessian.release()
        self._has_forgotten = False
        self._has_size = True
        residual = column_size(communicator, step.residual[:, None]) / (size or 1.0)
        decrease = scale * scale * float(communicator.sum(step.solution @ (block[:, 0] + step.residual))) / 2
        self.report = SolveReport(self._hessian.products, residual, step.reason == CONVERGED, step.reason, decrease)
        return _like(b, scale * system.leave(step.solution[:, None])[:, 0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options and all that was learned. An earlier file is replaced only once this one is whole."""
        require_same(self._communicator, os.fspath(path), "the path")
        if self._has_forgotten:
            raise ValueError(
                "an interrupt outside a product has discarded what the solver had learned, so any earlier file is left "
                "as it is; the option state keeps a file up to date after every solve"
            )
        if self._partition is None:
            if self._given_points is None:
                raise ValueError("the solver knows nothing of its unknowns yet; give it points, or solve, first")
            self._make_tree(None, len(self._given_points))
        assert self._partition is not None
        state = self._settings.state
        if state is not None and self._preconditioner.learned is None and stored.exists(state, self._communicator):
            self._load(Path(state), self._partition.tree.user_size)  # no solve has needed it yet
        self._preconditioner.save(Path(path), self._partition, self._points)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, comm: Any = None, local_size: int | None = None, **options: Any
    ) -> HessianSolver:
        """Go on from a file of `save` or of ``-pc_h2_state``, on any number of ranks. Rows keep their global numbers.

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
        solver._load(Path(path), rows)
        return solver

    def _iterate(self, system: System, b: np.ndarray, rtol: float, radius: float | None) -> Step:
        """One CG solve, on the learned Hessian unless the matrix is sparse or the options ask for a tolerance."""
        preconditioner, hessian = self._preconditioner, self._hessian
        if system.matrix is not None or not self._settings.adaptive:
            preconditioner.compressed.refresh(check=True)
            cg = TruncatedCG(self._communicator, system.product, b, rtol, _FIXED_DIRECTIONS)
            return cg.run(preconditioner.compressed.apply, radius, lambda *pair: hessian.products < _MOST_STEPS)

        budget = self._settings.max_products or _MOST_STEPS
        learned = preconditioner.learn(budget)
        before = hessian.products

        def after_step(direction: np.ndarray, image: np.ndarray) -> bool:
            learned.observe(direction, image)
            return hessian.products < budget

        try:
            cg = TruncatedCG(self._communicator, system.product, b, rtol, learned.memory.open_capacity)
            step = cg.run(learned.solve, radius, after_step)
            if step.reason == NOISE:
                system.checked_trace()  # the cause may be a wrong adjoint
        except Exception:  # a product that fails may end the program, which must not lose the products before it
            preconditioner.finish(hessian.products - before)
            raise
        preconditioner.finish(hessian.products - before)
        self._monitor.say(f"{hessian.products} products, which {step.reason} ended")
        return step

    def _load(self, path: Path, rows: int) -> None:
        backend = chosen_backend(self._communicator, self._settings)
        self._partition, self._points = stored.partition_of(path, self._communicator, rows, self._given_points, backend)
        self._preconditioner.load(path, System.of_nothing(self._partition, self._points))

    def _checked(self, b: Any, rtol: Any, radius: Any, free: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """The right-hand side as ``(n,)``, and the local rows that are free, or None if all are."""
        communicator = self._communicator
        with communicator.agree():
            values = real_array(b.array_r if is_petsc(b, "Vec") else b, "b")
            if not (isinstance(rtol, Real) and 0 <= float(rtol) < 1):
                raise ValueError(f"rtol is {rtol!r}, but must be a number from 0 to below 1")
            if not (radius is None or (isinstance(radius, Real) and float(radius) > 0)):
                raise ValueError(f"radius is {radius!r}, but must be a positive number, or None")
            if values.ndim != 1:
                raise ValueError(f"b has shape {values.shape}; pass one vector, of shape (n,)")
        require_same(communicator, (rtol, radius, free is None), "rtol, radius or leaving out free")
        if not self._has_size and self._partition and communicator.any(len(values) != self._partition.tree.user_size):
            self._partition = None
        rows = len(values) if self._given_points is None else len(self._given_points)
        rows = self._partition.tree.user_size if self._partition else rows
        with communicator.agree():
            if len(rhs := values) != rows:
                source = "earlier solves had" if self._given_points is None else "points has"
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
        return rhs, np.flatnonzero(mask) if communicator.any(not mask.all()) else None

    def _system(self, hessian: Any, regularization: Any, rhs: np.ndarray, chosen: np.ndarray | None) -> System:
        rows = len(rhs)
        is_sparse = sp.issparse(hessian) or (is_petsc(hessian, "Mat") and is_sparse_mat(hessian))
        is_explicit = is_sparse and (regularization is None or regularization is hessian)
        sparse = hessian if is_explicit else regularization
        self._hessian.use(self._communicator, hessian, rows)
        if self._partition is None:
            self._make_tree(sparse, rows)
        assert self._partition is not None
        product = in_tree_order(self._partition.tree, self._hessian)
        system = self._known.system(
            self._partition, self._points, product, sparse, self._settings.precision == "single"
        )
        system = replace(system, has_points=self._given_points is not None)
        if is_explicit:
            system = replace(system, matrix=Approximation.of_sparse(self._partition, system.exact))
        if (pinned := self._known.pinned) is not None:
            # The model has symmetric Dirichlet rows, but the solve must be with the user's own. If the step is to
            # vanish there, the two agree on all other rows.
            system = replace(system, product=product)
            held = self._partition.tree.to_user(1.0 * pinned) > 0
            if not self._communicator.any(rhs[held].any()):
                chosen = np.setdiff1d(np.arange(rows) if chosen is None else chosen, np.flatnonzero(held))
        if chosen is None:
            return system
        masked = replace(system, chosen=chosen, masked=True)
        return replace(masked, product=lambda x: masked.known.on_free(product(masked.known.on_free(x))))

    def _make_tree(self, sparse: Any, rows: int) -> None:
        communicator, points, state = self._communicator, self._given_points, self._settings.state
        if state is not None and stored.exists(state, communicator):
            backend = chosen_backend(communicator, self._settings)
            self._partition, self._points = stored.partition_of(Path(state), communicator, rows, points, backend)
            return
        if points is None and sparse is not None:
            matrix = sparse_rows(communicator, sparse, (rows, communicator.sum(rows)), "regularization")
            points = graph_coordinates(communicator, sp.csr_array(matrix))
        if points is None:
            self._monitor.say("there are no points and no graph, so the unknowns are clustered by row number")
            points = communicator.bounds(rows)[communicator.rank] + np.arange(float(rows))[:, None]
        self._partition = make_partition(communicator, points, self._settings.with_tolerance())
        self._points = self._partition.tree.from_user(points)


def device_of(solver: HessianSolver) -> str:
    return solver._settings.device


def directions_of(solver: HessianSolver) -> tuple[np.ndarray, np.ndarray] | None:
    """The directions that a solver has kept and their images, in the user's order, for a posterior. Collective."""
    return solver._preconditioner.directions()


class _Hessian:
    """The Hessian of the present solve, as a function of blocks that counts its products.

    It costs a product to find out what shape a function takes, so that is kept for later ones with the same code.
    """

    def __init__(self) -> None:
        self.products = 0
        self.is_running = False  # whether a product has begun and not returned
        self._function: BlockFunction | None = None
        self._signature: Hashable = None
        self._forms: dict[Hashable, Form | None] = {}

    def use(self, communicator: Communicator, operator: Any, rows: int) -> None:
        self._signature = signature_of(operator) if is_function(operator) else None
        form = self._forms.get(self._signature)
        self._function = block_function(communicator, operator, rows, None if communicator.any(form is None) else form)

    def release(self) -> None:
        """Let go of the user's operator, which may hold the factors of a PDE."""
        if self._function is not None:
            self._forms[self._signature] = self._function.form
        self._function = None
        self.is_running = False

    def __call__(self, x: np.ndarray) -> Any:
        assert self._function is not None
        wasted = self._function.wasted
        self.is_running = True
        image = self._function(x)
        self.is_running = False
        self.products += x.shape[1] + self._function.wasted - wasted
        return image


def _like(b: Any, x: np.ndarray) -> Any:
    """The solution, as the kind of vector that `b` is."""
    if is_petsc(b, "Vec"):
        vec = b.duplicate()
        vec.array[:] = to_host(x)
        return vec
    return in_kind(backend_of(adopted(b)).asarray(x), b)
