"""The short type name ``h2``, for ``-pc_type``, ``-mat_type`` and ``-tao_type``.

The names are registered by PETSc's public ``PCRegister`` and its like, through ctypes since petsc4py wraps none of
them. PETSc must be running by then, and starting it here would deprive the program of ``petsc4py.init(sys.argv)``.

Neither library has a hook for that start, and ``petsc4py.init`` loads the extension without Python's import hooks. So
if petsc-h2 is imported first, it wraps two functions of petsc4py, ``lib.ImportPETSc`` and ``PETSc._initialize``, and
leaves their arguments and results as they are. On PETSc 3.18 it also calls ``PETSc._finalize``, which has no public
name. The long form, ``-pc_type python -pc_python_type petsc_h2.PC``, does not depend on the wrappers.
"""

from __future__ import annotations

import atexit
import ctypes
import sys
from collections.abc import Callable
from functools import cache, wraps
from importlib.util import find_spec
from typing import Any

_Constructor = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)


def register_types() -> None:
    """Register the names now if PETSc runs, and else as soon as it starts. This never starts it."""
    module = sys.modules.get("petsc4py.PETSc")
    if module is not None:
        _register_with(module)
    elif find_spec("petsc4py") is not None:
        import petsc4py.lib

        # PETSc has no hook for its start, but both petsc4py.init and a plain import load it by this function.
        petsc4py.lib.ImportPETSc = _followed_by(petsc4py.lib.ImportPETSc, _register_with)


@cache
def _register_with(module: Any) -> None:
    """Register the names with the loaded module ``petsc4py.PETSc``, now or once it is initialized."""
    if module.Sys.isInitialized():
        _register(module)
    else:
        module._initialize = _followed_by(module._initialize, lambda _: _register(module))


def _followed_by(function: Callable[..., Any], action: Callable[[Any], None]) -> Callable[..., Any]:
    """Wrap `function`, so that each call also hands its result to `action`."""

    @wraps(function)
    def both(*arguments: Any, **keywords: Any) -> Any:
        result = function(*arguments, **keywords)
        action(result)
        return result

    return both


def _register(module: Any) -> None:
    """Register ``h2`` as a type of PC, Mat and Tao with a PETSc that has been started."""
    if module.Sys.isFinalized():
        return
    if module.Sys.getVersion() < (3, 19):
        atexit.register(module._finalize)  # else it destroys Python contexts once Python has gone, and crashes
    for kind in ("PC", "Mat", "Tao"):
        code = getattr(ctypes.CDLL(module.__file__), f"{kind}Register")(b"h2", _constructor(module.__file__, kind))
        if code:
            raise module.Error(code)


@cache  # PETSc holds only the address of the callback, so this keeps it alive
def _constructor(path: str, kind: str) -> Any:
    """What PETSc calls for the type ``h2``. It turns the object into a ``python`` one, with our context."""
    library = ctypes.CDLL(path)
    set_type, set_context = getattr(library, f"{kind}SetType"), getattr(library, f"{kind}PythonSetType")

    def construct(address: int) -> int:
        handle = ctypes.c_void_p(address)
        if kind != "PC":
            # These keep their old name up to here, and SetType does nothing if that is "python" already.
            library.PetscObjectChangeTypeName(handle, b"h2")
        return set_type(handle, b"python") or set_context(handle, f"petsc_h2.{kind}".encode())

    return _Constructor(construct)
