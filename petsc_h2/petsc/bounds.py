"""The way from the submatrices of a bound-constrained TAO solver back to the whole Hessian."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from petsc_h2.api.checks import is_petsc
from petsc_h2.optimize.penalties import check_penalty
from petsc_h2.parallel.communicator import Communicator
from petsc_h2.petsc.least_squares import newton_solver_of

PENALTY = "petsc_h2_penalty"
_KEY = "petsc_h2_attached"
_WAITING = "petsc_h2_waiting"
_COMPOSED = "h2_tao"  # C's way to attach


def attach(tao: Any, penalty: Any = None) -> None:
    """Show the optimizer a penalty, or show the PC of a Newton solver the whole Hessian.

    Call it on every rank, after the Hessian, the solution and the type are set. The PC then loses no product when the
    active set changes, and with ``brgn`` it sees the regularizer. With no bounds, it needs no such call.

    Args:
        tao: A PETSc TAO.
        penalty: A term that the objective already includes, such as a `TotalVariation`, which `Tao` then treats
            exactly. Any object serves whose ``value_and_gradient(m)`` and ``hessian(m)`` take this rank's rows as a
            NumPy array, and give the value over all ranks, and this rank's rows of the gradient and of a sparse matrix.

    Example:
        >>> import petsc_h2
        >>> from petsc4py import PETSc
        >>> hessian = PETSc.Mat().createConstantDiagonal(10, 2.0, comm=PETSc.COMM_SELF)
        >>> tao = PETSc.TAO().create(PETSc.COMM_SELF)
        >>> tao.setType("bnls")
        >>> tao.setSolution(hessian.createVecRight())
        >>> tao.setHessian(lambda tao, x, amat, pmat: None, hessian)
        >>> petsc_h2.attach(tao)
    """
    if not is_petsc(tao, "TAO"):
        raise TypeError(f"attach takes a PETSc TAO, not a {type(tao).__name__}; pass the solver")
    if penalty is not None:
        check_penalty(penalty)
        tao.setAttr(PENALTY, penalty)
    if tao.getType() in ("python", "h2") or (penalty is not None and not (tao.getKSP() and tao.getHessian()[0])):
        return
    if tao.getType() == "brgn":
        # Setting it up now would fix its bounds, and ignore any that are set later. So the PC looks at its first use.
        _pc_of(tao.getBRGNSubsolver()).setAttr(_WAITING, weakref.ref(tao))
        return
    pc = _pc_of(tao)
    if not tao.getHessian()[0] or not tao.getSolution():
        raise ValueError("the TAO has no Hessian or no solution yet; call attach after setHessian and setSolution")
    tao.setUp()  # gives it a gradient
    _take_from(tao, pc)


def _pc_of(tao: Any) -> Any:
    if not tao.getType() or not tao.getKSP():
        raise ValueError(
            f"a TAO of type {tao.getType()} has no KSP; call attach after setFromOptions, "
            "and choose a Newton solver, such as bnls or tron"
        )
    return tao.getKSP().getPC()


def whole_operators(pc: Any) -> tuple[Any, Any] | None:
    """``Amat`` and ``Pmat`` of the attached TAO, if the PC has only a part of them."""
    if (tao := pc.query(_COMPOSED)) is not None:
        if not is_petsc(tao, "TAO"):
            raise TypeError(f'"{_COMPOSED}" is a {type(tao).__name__}; compose the Tao on its PC under that key')
        _take_from(newton_solver_of(tao), pc)
        pc.compose(_COMPOSED, None)
    if (waiting := pc.getAttr(_WAITING)) is not None:
        pc.setAttr(_WAITING, None)
        if tao := waiting():
            _take_from(newton_solver_of(tao), pc)
    attached = pc.getAttr(_KEY)
    amat = pc.getOperators()[0]
    if not attached or attached[0] == amat:
        return None
    # The shell of -tao_subset_type matrixfree has the size of the whole.
    return attached[:2] if attached[0].getSize() != amat.getSize() or amat.getType() == "shell" else None


def _take_from(tao: Any, pc: Any) -> None:
    """Keep the TAO's matrices and gradient on the PC. The TAO itself would then own itself through its PC."""
    amat, pmat = tao.getHessian()[:2]
    pc.setAttr(_KEY, (amat, pmat or amat, tao.getGradient()[0]))


def free_rows(communicator: Communicator, pc: Any, rhs: Any) -> np.ndarray | None:
    """The local rows of the whole Hessian that the PC's part has. Collective.

    PETSc has no getter for them, but the right-hand side is those rows of TAO's gradient, up to its sign.
    It is None if that fails, as when the CG steps of ``-tao_bnk_max_cg_its`` have cleared other rows.
    """
    gradient, wanted = np.abs(pc.getAttr(_KEY)[2].array_r), np.abs(rhs.array_r)
    rows = np.flatnonzero(gradient)  # TAO clears the gradient in the active rows
    if not np.array_equal(gradient[rows], wanted):
        remaining = enumerate(gradient.tolist())
        rows = np.array([next((i for i, g in remaining if g == value), -1) for value in wanted.tolist()], int)
    return None if communicator.any(bool((rows < 0).any())) else rows
