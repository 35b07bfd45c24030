"""The PETSc PC."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np

from petsc_h2.api.checks import is_petsc
from petsc_h2.api.matrix import H2Matrix
from petsc_h2.api.vectors import apply_unchecked
from petsc_h2.petsc.inverses import describe_inverse
from petsc_h2.petsc.mat import matrix_inside
from petsc_h2.petsc.options import from_options, print_help
from petsc_h2.petsc.reporting import describe_matrix, describe_settings, logged, show
from petsc_h2.petsc.tracker import Tracker

_TRACKER_KEY = "petsc_h2"


class PC:
    """The preconditioner of ``-pc_type python -pc_python_type petsc_h2.PC``. PETSc calls the methods.

    It compresses ``Amat − Pmat`` from products, adds a sparse ``Pmat`` back exactly, and inverts the sum.
    Its options are ``-pc_h2_*``.
    """

    def setFromOptions(self, pc: Any) -> None:
        print_help(_configured(pc).settings, pc, "pc")

    def setUp(self, pc: Any) -> None:
        _configured(pc).update(*pc.getOperators())

    def reset(self, pc: Any) -> None:
        _tracker(pc).reset()

    def preSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        # PETSc calls setUp only when Pmat has changed.
        if not _reuse_requested(pc):
            _tracker(pc).update(*pc.getOperators())

    def postSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        _tracker(pc).record_solve(ksp.getIterationNumber())

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        y.array[:] = _swept(pc, "solve", x.array_r)

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        y.array[:] = _swept(pc, "transpose", x.array_r)

    def matApply(self, pc: Any, x: Any, y: Any) -> None:
        y.getDenseArray()[:] = _swept(pc, "solve", x.getDenseArray(readonly=True))

    def applySymmetricLeft(self, pc: Any, x: Any, y: Any) -> None:
        y.array[:] = _swept(pc, "whiten", x.array_r)

    def applySymmetricRight(self, pc: Any, x: Any, y: Any) -> None:
        y.array[:] = _swept(pc, "inv_sqrt", x.array_r)

    def view(self, pc: Any, viewer: Any) -> None:
        tracker = _tracker(pc)
        lines = [describe_settings(tracker.settings)]
        if tracker.matrix is None or tracker.inverse is None:
            lines.append("not yet set up")
        else:
            lines += describe_matrix(tracker.matrix) + describe_inverse(tracker.inverse)
        counts = f"builds {tracker.builds}, checks {tracker.checks}, inversions {tracker.inversions}"
        show(viewer, [*lines, f"products spent in all: {tracker.products} ({counts})"])


def get_matrix(mat_or_pc: Any) -> H2Matrix:
    """The `H2Matrix` inside a PETSc Mat or PC of our types. That of a PC includes its sparse ``Pmat``.

    This is collective only on a Mat that has yet to compress its operator.
    """
    matrix = None
    if is_petsc(mat_or_pc, "Mat"):
        matrix = matrix_inside(mat_or_pc)
    elif is_petsc(mat_or_pc, "PC") and mat_or_pc.getType() == "python" and isinstance(mat_or_pc.getPythonContext(), PC):
        matrix = _tracker(mat_or_pc).matrix
        if matrix is None:
            raise ValueError("the PC has no matrix yet; call pc.setUp(), or solve, first")
    if matrix is None:
        raise TypeError(
            f"this {type(mat_or_pc).__name__} is no petsc_h2.Mat or petsc_h2.PC; pass a PETSc object of those"
        )
    return matrix


def _tracker(pc: Any) -> Tracker:
    """The state lives on the PETSc object, because each ``setFromOptions`` replaces the Python context."""
    tracker = pc.getAttr(_TRACKER_KEY)
    if tracker is None:
        tracker = Tracker()
        pc.setAttr(_TRACKER_KEY, tracker)
    return tracker


def _configured(pc: Any) -> Tracker:
    tracker = _tracker(pc)
    tracker.configure(from_options(tracker.settings, pc, "pc"))
    return tracker


def _swept(pc: Any, sweep: str, x: np.ndarray) -> np.ndarray:
    tracker = _tracker(pc)
    if tracker.inverse is None:  # PETSc skips setUp when a PC that was in use changes to our type
        _configured(pc).update(*pc.getOperators())
    inverse = tracker.inverse
    assert inverse is not None
    if not isinstance(inverse, H2Matrix):
        operator = getattr(inverse._sweeps, "solve" if sweep == "transpose" else sweep)
    elif sweep in ("solve", "transpose"):
        operator = inverse._matrix if sweep == "solve" else inverse._matrix.transposed
    else:
        raise ValueError(
            "an explicit inverse has no symmetric halves; use -pc_h2_inverse factor, or another -ksp_pc_side"
        )
    with logged("H2Solve"):
        return apply_unchecked(inverse._tree, operator, x)


def _reuse_requested(pc: Any) -> bool:
    """``PCGetReusePreconditioner``, which petsc4py does not wrap."""
    flag = ctypes.c_int(0)
    _petsc_library().PCGetReusePreconditioner(ctypes.c_void_p(pc.handle), ctypes.byref(flag))
    return bool(flag.value)


@cache
def _petsc_library() -> ctypes.CDLL:
    from petsc4py import PETSc

    return ctypes.CDLL(PETSc.__file__)
