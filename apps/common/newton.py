"""Inexact Newton-CG by TAO, with our PC. This is the part to copy into a Newton solver of your own.

Each step solves ``(H_misfit + R) p = −g`` by preconditioned CG, and then searches along ``p``. The misfit's Hessian is
a shell whose products are PDE solves, and the regularization ``R`` is the sparse ``Pmat``. The tolerance of CG follows
Eisenstat and Walker, *Choosing the forcing terms in an inexact Newton method* (SIAM J. Sci. Comput. 17, 1996).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

import petsc_h2

from .layout import Layout
from .problem import Product

ChoosePC = Callable[[Any], None]
_MOST_NEWTON_STEPS = 500  # TAO's default is too few for total variation, which takes over a hundred on some problems


class Hessian:
    """The context of a shell: the misfit's Hessian, by PDE solves, plus the sparse regularization."""

    misfit: Product

    def __init__(self, regularization: Any, layout: Layout | None = None) -> None:
        self._regularization = regularization
        self._layout = layout or Layout(np.arange(regularization.getSize()[0]))
        self.products = 0

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        self._regularization.mult(x, y)
        y.array[:] += self._misfit_product(x.array_r[:, None])[:, 0]

    def shift(self, mat: Any, amount: float) -> None:
        """Do nothing. TAO also shifts the regularization, and the products already add that."""

    # These three are MatMatMult, by which the PC asks for a block of products.
    def productSetFromOptions(self, mat: Any, kind: str, a: Any, x: Any, c: Any) -> bool:
        return kind == "AB" and x.getType().endswith("dense")

    def productSymbolic(self, mat: Any, y: Any, kind: str, a: Any, x: Any, c: Any) -> None:
        y.setSizes(x.getSizes())
        y.setType(x.getType())
        y.setUp()
        y.assemble()

    def productNumeric(self, mat: Any, y: Any, kind: str, a: Any, x: Any, c: Any) -> None:
        penalty = self._regularization.matMult(x)
        y.getDenseArray()[:] = self._misfit_product(x.getDenseArray(readonly=True)) + penalty.getDenseArray()
        penalty.destroy()

    def _misfit_product(self, x: np.ndarray) -> np.ndarray:
        self.products += x.shape[1]
        return self._layout.summed(self.misfit(self._layout.local(x)))


def newton_solver(tao: Any, gatol: float = 0.0, gttol: float = 1e-8) -> Any:
    """Make `tao` a Newton line search (``nls``), apply the user's options, and return the PC of its KSP."""
    tao.setType("nls")
    tao.setTolerances(gatol=gatol, grtol=0.0, gttol=gttol)
    tao.setMaximumIterations(_MOST_NEWTON_STEPS)
    tao.setFromOptions()
    if not tao.getKSP():
        raise ValueError(f"-tao_type {tao.getType()} uses no Hessian; choose a Newton solver, such as nls or ntr")
    return tao.getKSP().getPC()


def choose_h2(pc: Any) -> None:
    """Make `pc` ours, as ``-pc_type python -pc_python_type petsc_h2.PC`` does, unless the user has chosen a type."""
    if not PETSc.Options(pc.getOptionsPrefix()).hasName("pc_type"):
        pc.setType("python")
        pc.setPythonType("petsc_h2.PC")
        pc.setFromOptions()


def is_ours(pc: Any) -> bool:
    return pc.getType() == "python" and isinstance(pc.getPythonContext(), petsc_h2.PC)


def tell_sample_cost(pc: Any, cost: float) -> None:
    """Let our PC know that samples are cheap, as when groups of ranks share a block, unless the user has told it."""
    options = PETSc.Options(pc.getOptionsPrefix())
    if cost != 1 and is_ours(pc) and not options.hasName("pc_h2_sample_cost"):
        options["pc_h2_sample_cost"] = cost
        pc.setFromOptions()
        del options["pc_h2_sample_cost"]  # it does not hold for the next problem


def compile_kernels() -> None:
    """Solve a tiny problem, so that Numba's compilation after an install does not spoil the first timing."""
    points = np.linspace(0, 1, 200)
    kernel = np.exp(-np.abs(points[:, None] - points))
    petsc_h2.compress(kernel, points, comm=PETSc.COMM_SELF).factor().solve(points)
    solver, shift = petsc_h2.HessianSolver(points, comm=PETSc.COMM_SELF), 1e-3 * sp.eye_array(len(points))
    for load in (np.cos(points), np.cos(1e4 * points)):
        solver.solve(kernel + shift, load, shift, rtol=1e-6)
