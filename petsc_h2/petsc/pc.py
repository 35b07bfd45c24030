"""The PETSc PC."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from petsc_h2.api.checks import is_petsc
from petsc_h2.api.matrix import H2Matrix, wrapped
from petsc_h2.api.petsc_vectors import read_vec, write_vec
from petsc_h2.backend.devices import to_host
from petsc_h2.petsc.mat import matrix_inside
from petsc_h2.petsc.options import from_options, print_help
from petsc_h2.petsc.reporting import show
from petsc_h2.petsc.state import State
from petsc_h2.petsc.tao import workspace_inside

_STATE_KEY = "petsc_h2"


class PC:
    """The preconditioner of ``-pc_type python -pc_python_type petsc_h2.PC``, or of ``-pc_type h2`` after the import.

    It approximates ``Amat − Pmat`` from products, adds a sparse ``Pmat`` back exactly, and inverts the sum.
    Its options are ``-pc_h2_*``. PETSc calls the methods.

    Example:
        >>> import numpy as np, petsc_h2
        >>> from petsc4py import PETSc
        >>> x = np.linspace(0, 1, 300)
        >>> hessian = PETSc.Mat().createDense(300, array=np.exp(-abs(x - x[:, None])), comm=PETSc.COMM_SELF)
        >>> petsc_h2.set_coordinates(hessian, x)
        >>> ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        >>> ksp.setOperators(hessian)
        >>> ksp.setType("cg")
        >>> ksp.getPC().setType("h2")
        >>> step, b = hessian.createVecs()
        >>> b.array[:] = np.sin(9 * x)
        >>> ksp.solve(b, step)
        >>> ksp.getConvergedReason() > 0
        True
    """

    def setFromOptions(self, pc: Any) -> None:
        print_help(_configured(pc).settings, pc, "pc")

    def setUp(self, pc: Any) -> None:
        state = _configured(pc)
        with _guarded(state):
            state.set_up(pc)

    def reset(self, pc: Any) -> None:
        if (state := pc.getAttr(_STATE_KEY)) is not None:
            state.reset()

    def preSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        state = _state(pc)
        state.guard.enter(pc, ksp)
        with _guarded(state):
            state.begin_solve(pc, ksp, b, x)

    def postSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        state = _state(pc)
        if state.guard.in_solve and state.guard.failure is None:
            with _guarded(state, errors_wait=True):
                state.end_solve(ksp, b, x)
        state.guard.leave(ksp)

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        _sweep(pc, "solve", x, y)

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        _sweep(pc, "transpose", x, y)

    def matApply(self, pc: Any, x: Any, y: Any) -> None:
        y.getDenseArray()[:] = to_host(_state(pc).apply(pc, "solve", x.getDenseArray(readonly=True)))

    def applySymmetricLeft(self, pc: Any, x: Any, y: Any) -> None:
        _sweep(pc, "whiten", x, y)

    def applySymmetricRight(self, pc: Any, x: Any, y: Any) -> None:
        _sweep(pc, "inv_sqrt", x, y)

    def view(self, pc: Any, viewer: Any) -> None:
        show(viewer, _state(pc).describe())


def get_matrix(mat_or_pc: Any, *, as_used: bool = False) -> H2Matrix:
    """The `H2Matrix` inside a PETSc Mat or PC of our types. That of a PC includes its sparse ``Pmat``. Collective.

    Args:
        mat_or_pc: The PETSc object. If it is a PC with no tolerance, the call spends the products that it takes to
            compress the last Hessian to 1e-4.
        as_used: Spend no product, and give the rough model that such a PC inverts, without its recycled directions.
            A TAO of our type also gives its model so.

    Example:
        >>> import numpy as np, petsc_h2
        >>> x = np.linspace(0, 1, 300)
        >>> mat = petsc_h2.create_mat(np.exp(-abs(x - x[:, None])), x)
        >>> petsc_h2.get_matrix(mat).report.converged
        True
    """
    matrix = None
    if is_petsc(mat_or_pc, "Mat"):
        matrix = matrix_inside(mat_or_pc)
    elif is_petsc(mat_or_pc, "PC") and (state := state_inside(mat_or_pc)):
        with _guarded(state):
            matrix = state.matrix(mat_or_pc, as_used)
        if matrix is None:
            raise ValueError("the PC has no matrix yet; call pc.setUp(), or solve, first")
    elif is_petsc(mat_or_pc, "TAO") and (space := workspace_inside(mat_or_pc)):
        matrix = space.preconditioner.matrix_in_use() if as_used else None
        if matrix is None:
            raise ValueError("the optimizer has only a rough model; solve, and pass as_used=True, or call compress")
    if matrix is None:
        raise TypeError(
            f"this {type(mat_or_pc).__name__} is no petsc_h2.Mat or petsc_h2.PC; pass a PETSc object of those"
        )
    return wrapped(matrix)


def state_inside(pc: Any) -> State | None:
    """The `State` of a PETSc PC of our type, and None for any other PC."""
    return _state(pc) if pc.getType() == "python" and isinstance(pc.getPythonContext(), PC) else None


def _state(pc: Any) -> State:
    """The `State` of a PC. It lives on the PETSc object, since each ``setFromOptions`` replaces the Python context."""
    return pc.getAttr(_STATE_KEY) or _configured(pc)  # PETSc skips setUp when a PC in use changes to our type


def _configured(pc: Any) -> State:
    state = pc.getAttr(_STATE_KEY) or State()
    pc.setAttr(_STATE_KEY, state)
    state.configure(pc, from_options(state.settings, pc, "pc"))
    return state


def _sweep(pc: Any, sweep: str, x: Any, y: Any) -> None:
    state = _state(pc)
    if state.guard.failure is None:
        with _guarded(state, errors_wait=True):
            write_vec(y, state.apply(pc, sweep, read_vec(x, state.backend)))
            return
    y.set(math.inf)  # this is how PETSc's own PCs make a KSP stop


@contextmanager
def _guarded(state: State, errors_wait: bool = False) -> Iterator[None]:
    """Start afresh after an interrupt. With `errors_wait`, hold back a failure inside a solve until that has ended."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as failure:
        if isinstance(failure, KeyboardInterrupt):
            state.start_afresh()
        if not (state.guard.in_solve and errors_wait):
            raise
        state.guard.failure = failure
