"""The regularizer of TAO's least squares solver ``brgn``, as a sparse Mat.

That solver gives its inner Newton solver one shell, ``JᵀJ + λ R``, as both ``Amat`` and ``Pmat``. PETSc has no getter
for ``λ`` or for the matrices of ``R``, so they are read from the shell's context. That is a private structure, so it
is read only on the versions that ci/environments tests, and three pointers that are known by other means confirm it.
"""

from __future__ import annotations

import ctypes
import warnings
import weakref
from typing import Any

from petsc_h2.api.checks import require_supported_petsc
from petsc_h2.api.operators import is_sparse_mat
from petsc_h2.petsc.coordinates import KEY
from petsc_h2.petsc.unwrapped import shell_context, wrapped_handle

_TESTED = (3, 18), (3, 26)  # the oldest and the newest version of PETSc, between which the structure is the same
_MARK = "petsc_h2_brgn"  # on a shell whose context has been found to be a `_Context`
_KINDS = ("user", "l2prox", "l2pure", "l1dict", "lm")
_DAMPINGS = ("l2prox", "lm")  # these only shorten the steps, and are no part of the objective at its minimum
_POINTERS = (
    "objective hessian objective_data hessian_data H Hreg D x_old x_work r_work diag y y_work damping inner outer"
)
_NUMBERS = "weight epsilon last_value downhill uphill"


class _Context(ctypes.Structure):
    """``TAO_BRGN``, of PETSc's ``src/tao/leastsquares/impls/brgn/brgn.h``."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in _POINTERS.split()),
        *((name, ctypes.c_double) for name in _NUMBERS.split()),
        ("kind", ctypes.c_int),
    )


def newton_solver_of(tao: Any) -> Any:
    """The TAO that makes the Newton steps: the inner one of ``brgn``, or else `tao` itself. Collective.

    From then on, `regularizer_of` knows that solver's Hessian.
    """
    from petsc4py import PETSc

    if tao.getType() != "brgn":
        return tao
    if not tao.getSolution():
        raise ValueError("the TAO has no solution yet; call setSolution, setResidual and setJacobianResidual first")
    tao.setUp()
    inner = tao.getBRGNSubsolver()
    hessian = inner.getHessian()[0]
    if hessian.getType() == "shell":  # with -tao_brgn_mat_explicit it is an assembled matrix, which needs no help
        require_supported_petsc()
        is_tested = _TESTED[0] <= PETSc.Sys.getVersion()[:2] <= _TESTED[1]
        context = _Context.from_address(shell_context(hessian))  # which reads nothing yet
        if is_tested and (context.H, context.inner, context.outer) == (hessian.handle, inner.handle, tao.handle):
            # The shell may outlive the structure. This vector may not, so what is kept on it tells.
            wrapped_handle(hessian, context.x_old).setAttr(_MARK, token := set[None]())
            hessian.setAttr(_MARK, weakref.ref(token))
        else:
            message = "petsc-h2 cannot find brgn's regularizer in this version of PETSc; expect more products"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    return inner


def regularizer_of(hessian: Any) -> Any:
    """``λ R`` as a new Mat, or None if this is no Hessian of ``brgn`` or its regularizer is not sparse. Collective."""
    if (context := _context_of(hessian)) is None:
        return None
    kind = _KINDS[context.kind]
    if kind == "lm":
        return _diagonal(wrapped_handle(hessian, context.damping))
    if kind in ("l2prox", "l2pure"):
        (ones := hessian.createVecRight()).set(context.weight)
        return _diagonal(ones)
    given = wrapped_handle(hessian, context.Hreg if kind == "user" else context.D)
    if given is not None and not is_sparse_mat(given):
        return None
    if kind == "user":
        regularizer = given.copy()
        regularizer.compose(KEY, given.query(KEY))
    else:
        regularizer = _diagonal(wrapped_handle(hessian, context.diag))
        if given is not None:
            regularizer = regularizer.ptap(given.convert("aij", type(given)()))
    regularizer.scale(context.weight)
    return regularizer


def step_mark(hessian: Any) -> object:
    """What differs at each step of ``brgn``, which never assembles its shell. It is None for any other Mat."""
    context = _context_of(hessian)
    return context and (wrapped_handle(hessian, context.x_old).stateGet(), context.weight)


def require_prior(hessian: Any) -> None:
    """Refuse a Hessian of ``brgn`` that holds a damping where a posterior needs the prior."""
    if (context := _context_of(hessian)) is not None and (kind := _KINDS[context.kind]) in _DAMPINGS:
        raise ValueError(
            f"brgn's regularizer {kind} only damps the steps, so there is no prior; "
            "use -tao_brgn_regularization_type l2pure, l1dict or user"
        )


def _context_of(hessian: Any) -> _Context | None:
    if (token := hessian.getAttr(_MARK)) is None:
        return None
    if token() is None:
        raise RuntimeError("the brgn solver of this Hessian has been destroyed; keep the TAO while you use its PC")
    return _Context.from_address(shell_context(hessian))


def _diagonal(entries: Any) -> Any:
    from petsc4py import PETSc

    mat = PETSc.Mat().createAIJ((entries.getSizes(), entries.getSizes()), nnz=(1, 0), comm=entries.getComm())
    mat.setDiagonal(entries)
    mat.assemble()
    return mat
