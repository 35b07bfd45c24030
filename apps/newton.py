"""One inversion: inexact Newton-CG by TAO. This is the part to copy into a program of your own."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

import petsc_h2

from .distribute import local_part, refill, set_defaults, to_mat, whole
from .problem import Problem

GRADIENT_REDUCTION = 1e-8


@dataclass(frozen=True)
class Outcome:
    solution: np.ndarray
    converged: bool
    steps: int
    products: int  # of the Hessian, for any purpose
    seconds: float
    objective: float
    gradient_reduction: float
    misfit_over_noise: float
    compressed: petsc_h2.H2Matrix | None  # the last Hessian


class Hessian:
    """The context of a shell: the misfit's Hessian, by PDE solves, plus the sparse regularization."""

    def __init__(self, problem: Problem, regularization: Any) -> None:
        self._misfit, self._regularization = problem.misfit, regularization
        self.products = 0

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        self.products += 1
        self._misfit.hessian_product(x, y)
        self._regularization.multAdd(x, y, y)

    def shift(self, mat: Any, amount: float) -> None:
        """TAO shifts the regularization too, and `mult` adds that."""


def newton_solver(tao: Any, gatol: float = 0.0) -> Any:
    """Make it ``nls``, apply the user's options, and return its PC."""
    tao.setType("nls")
    tao.setTolerances(gatol=gatol, grtol=0.0, gttol=GRADIENT_REDUCTION)
    tao.setMaximumIterations(200)
    tao.setFromOptions()
    if not tao.getKSP():
        raise ValueError(f"-tao_type {tao.getType()} uses no Hessian; choose a Newton solver, such as nls or ntr")
    return tao.getKSP().getPC()


def choose_h2(pc: Any) -> None:
    """As ``-pc_type python -pc_python_type petsc_h2.PC`` does, unless the user has chosen a type."""
    if not PETSc.Options(pc.getOptionsPrefix()).hasName("pc_type"):
        pc.setType("python")
        pc.setPythonType("petsc_h2.PC")
        pc.setFromOptions()


def compile_kernels() -> None:
    """Numba compiles at the first use after an install, which would spoil the first timing."""
    points = np.linspace(0, 1, 200)
    matrix = petsc_h2.compress(np.exp(-np.abs(points[:, None] - points)), points, comm=PETSc.COMM_SELF)
    matrix.factor().solve(points)


def invert(problem: Problem, choose_pc: Callable[[Any], None], budget: int | None = None) -> Outcome:
    """Minimize from zero. `choose_pc` gets TAO's PC, and the solve stops after about `budget` Hessian products."""
    regularizer = problem.make_regularizer()
    pmat = to_mat(problem.mesh.neighbours)
    hessian = Hessian(problem, pmat)
    amat = PETSc.Mat().createPython(pmat.getSizes(), hessian)
    amat.setUp()
    m, gradient = pmat.createVecs()
    petsc_h2.set_coordinates(amat, local_part(m, problem.mesh.vertices))

    def evaluate(tao: Any, m: Any, gradient: Any) -> float:
        penalty, pull = regularizer.value_and_gradient(whole(m))
        misfit = problem.misfit.value_and_gradient(m, gradient)
        gradient.array[:] += local_part(m, pull)
        return misfit + penalty

    def linearize(tao: Any, m: Any, amat: Any, pmat: Any) -> None:
        refill(pmat, regularizer.hessian(whole(m)))
        amat.assemble()

    norms = []

    def progress(tao: Any) -> None:
        step, objective, norm, *_ = tao.getSolutionStatus()
        norms.append(norm)
        line = (
            f"  step {step:3d}  objective {objective:.6e}  gradient {norm / norms[0]:.1e}  products {hessian.products}"
        )
        PETSc.Sys.Print(line)
        if budget is not None and tao.getKSP() is not None:
            ksp = tao.getKSP()
            if hessian.products >= budget:
                tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)
            elif budget - hessian.products < ksp.getTolerances()[3]:
                ksp.setTolerances(max_it=budget - hessian.products)

    tao = PETSc.TAO().create()
    tao.setSolution(m)
    tao.setObjectiveGradient(evaluate, gradient)
    tao.setHessian(linearize, amat, pmat)
    tao.setMonitor(progress)
    set_defaults({"tao_ksp_ew": "true"})
    pc = newton_solver(tao)
    choose_pc(pc)

    start = time.perf_counter()
    tao.solve()
    seconds = time.perf_counter() - start
    compressed = pc.getType() == "python" and isinstance(pc.getPythonContext(), petsc_h2.PC) and hessian.products
    outcome = Outcome(
        solution=whole(m),
        converged=tao.getConvergedReason() > 0,
        steps=tao.getIterationNumber(),
        products=hessian.products,
        seconds=seconds,
        objective=tao.getObjectiveValue(),
        gradient_reduction=norms[-1] / norms[0],
        misfit_over_noise=np.sqrt(2 * problem.misfit.value_and_gradient(m, gradient) / problem.misfit.data_count),
        compressed=petsc_h2.get_matrix(pc) if compressed else None,
    )
    tao.destroy()
    return outcome
