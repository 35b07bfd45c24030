"""One inversion by TAO: with our optimizer, with Newton's method and a preconditioner, or with L-BFGS."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

import petsc_h2

from .distribute import WORLD, set_defaults
from .newton import ChoosePC, Hessian, is_ours, newton_solver, tell_sample_cost
from .penalties import CellPenalty, PriorPenalty
from .problem import Problem

_UNLIMITED = 10**6  # iterations, where a budget of products or gradients is what ends the solve
_LBFGS_HISTORY = 50  # pairs; far more than TAO's default, so that the comparison is fair to L-BFGS
_NEAR = 0.01  # of the final objective


class Method(Enum):
    """The methods that have no preconditioner to choose."""

    OPTIMIZER = "our optimizer"
    DISCREPANCY = "our optimizer, which scales the regularization until the misfit is that of the noise"
    LBFGS = "TAO's L-BFGS"


@dataclass(frozen=True)
class Outcome:
    """The result and the cost of an inversion. The counts and the seconds are sums over its stages."""

    problem: Problem  # the last stage
    solution: np.ndarray  # on this rank's subdomain, if the problem is split
    is_optimizer: bool  # whether the method was our optimizer
    converged: bool
    steps: int
    products: int  # of the Hessian, for any purpose
    gradients: int
    cost_to_near: int  # the products and gradients until the objective was within 1% of the final one
    seconds: float
    objective: float
    gradient_reduction: float
    misfit_over_noise: float
    weight: float  # the factor on the regularization
    message: str  # why our optimizer could go no further, if that ended it
    compressed: Callable[[], petsc_h2.H2Matrix] | None  # gives the model of the Hessian, if the method was ours
    solver: Any  # the TAO, if the problem has a prior and so a posterior

    def figures(self) -> dict[str, Any]:
        """The fields that are plain numbers, for the JSON file."""
        return {name: value for name, value in vars(self).items() if isinstance(value, int | float)}


def cost_to_near(history: list[tuple[int, float]]) -> int:
    """The first of the (cost, objective) pairs' costs at which the objective is within 1% of the last."""
    final = history[-1][1]
    return next(cost for cost, objective in history if abs(objective - final) <= _NEAR * abs(final))


def invert(
    problem: Problem,
    method: Method | ChoosePC,
    budget: int | None = None,
    start: np.ndarray | None = None,
    deadline: float = math.inf,
    say: Callable[[str], None] = PETSc.Sys.Print,
) -> Outcome:
    """Minimize each stage from zero, or the first from `start`.

    A `method` that is a function gets the PC of Newton's method. The solve stops after about `budget` products, or
    gradients if it has no PC, or after the step that passes `deadline` on the monotonic clock.
    """
    outcome = _Stage(problem, say).minimize(method, budget, start, deadline)
    while outcome.converged and outcome.problem.next_stage:
        problem = outcome.problem.next_stage(outcome.solution)
        say(f"  {problem.title}: {problem.layout.size:,} unknowns")
        spent = outcome.gradients if isinstance(method, Method) else outcome.products
        stage = _Stage(problem, say).minimize(method, None if budget is None else budget - spent, None, deadline)
        sums = {n: getattr(outcome, n) + getattr(stage, n) for n in ("steps", "products", "gradients", "seconds")}
        outcome = replace(stage, cost_to_near=outcome.products + outcome.gradients + stage.cost_to_near, **sums)
    return outcome


class _Stage:
    """The TAO of one stage of a problem, with its callbacks."""

    def __init__(self, problem: Problem, say: Callable[[str], None]) -> None:
        self._problem, self._layout, self._say = problem, problem.layout, say
        self._penalty = PriorPenalty(problem) if problem.prior else CellPenalty(problem)
        pmat = self._penalty.matrix
        self._hessian = Hessian(pmat, self._layout)
        amat = PETSc.Mat().createPython(pmat.getSizes(), self._hessian)
        amat.setUp()
        petsc_h2.set_coordinates(amat, self._layout.rows(problem.space.points))
        m, gradient = pmat.createVecs()
        self._gradients = -1  # the first only sets the tolerance
        self._evaluate(None, m, gradient)
        self._first_norm = gradient.norm()
        self._history: list[tuple[int, float]] = []
        self._tao = PETSc.TAO().create()
        self._tao.setSolution(m)
        self._tao.setObjectiveGradient(self._evaluate, gradient)
        self._tao.setHessian(self._linearize, amat, pmat)

    def minimize(
        self, method: Method | ChoosePC, budget: int | None, start: np.ndarray | None, deadline: float
    ) -> Outcome:
        """The arguments are those of `invert`."""
        problem, tao = (
            self._problem,
            vars(self).pop("_tao"),
        )  # it refers to this object, and must not stay alive by that
        tao.setMonitor(lambda tao: self._progress(tao, isinstance(method, Method), budget, deadline))
        if start is not None:
            tao.getSolution().array[:] = self._layout.rows(start)
        ours = self._choose(tao, method)
        clock = time.perf_counter()
        tao.solve()
        seconds = time.perf_counter() - clock
        solution = self._layout.local(tao.getSolution().array_r)
        context = tao.getPythonContext() if ours is tao else petsc_h2.Tao()
        outcome = Outcome(
            problem=problem,
            solution=solution,
            is_optimizer=ours is tao,
            converged=tao.getConvergedReason() > 0,
            steps=tao.getIterationNumber(),
            products=self._hessian.products,
            gradients=self._gradients,
            cost_to_near=cost_to_near(self._history),
            seconds=seconds,
            objective=tao.getObjectiveValue(),
            gradient_reduction=tao.getSolutionStatus()[2] / (self._first_norm or 1),
            misfit_over_noise=np.sqrt(2 * problem.misfit.value_and_gradient(solution)[0] / problem.misfit.data_count),
            weight=context.weight,
            message=context.message,
            compressed=partial(petsc_h2.get_matrix, ours, as_used=True) if ours and tao.getIterationNumber() else None,
            solver=tao if problem.prior else None,
        )
        if not (problem.prior or ours is tao):
            tao.destroy()
        return outcome

    def _choose(self, tao: Any, method: Method | ChoosePC) -> Any:
        """Set the solver's type, and return the TAO or the PC that is ours, if one is."""
        options = PETSc.Options()
        # The tolerance is absolute, so that a warm start ends where a cold one would.
        gatol = 0.0 if options.hasName("tao_gttol") else self._problem.gradient_reduction * self._first_norm
        if not isinstance(method, Method):
            set_defaults({"tao_ksp_ew": "true"})
            pc = newton_solver(tao, gatol, 0.0)
            method(pc)
            tell_sample_cost(pc, self._problem.sample_cost)
            return pc if is_ours(pc) else None
        if method is Method.LBFGS:
            set_defaults({"tao_lmvm_mat_lmvm_hist_size": str(_LBFGS_HISTORY)})
        tao.setType("lmvm" if method is Method.LBFGS else "h2")
        tao.setTolerances(gatol=gatol, grtol=0.0, gttol=0.0)
        if method is Method.LBFGS:
            tao.setMaximumIterations(_UNLIMITED)
            tao.setMaximumFunctionEvaluations(_UNLIMITED)
        tao.setFromOptions()
        if method is Method.DISCREPANCY and not options.hasName("tao_h2_misfit"):
            tao.getPythonContext().misfit = self._problem.misfit.data_count / 2
        petsc_h2.attach(tao, penalty=self._penalty)
        return None if method is Method.LBFGS else tao

    def _evaluate(self, tao: Any, m: Any, gradient: Any) -> float:
        self._gradients += 1
        misfit, partial = self._problem.misfit.value_and_gradient(self._layout.local(m.array_r))
        penalty, pull = self._penalty.value_and_gradient(m.array_r)
        gradient.array[:] = self._layout.summed(partial) + pull
        return misfit + penalty

    def _linearize(self, tao: Any, m: Any, amat: Any, pmat: Any) -> None:
        self._penalty.hessian(m.array_r)
        self._hessian.misfit = self._problem.misfit.hessian(self._layout.local(m.array_r))
        amat.assemble()  # tells PETSc that the shell has changed

    def _progress(self, tao: Any, counts_gradients: bool, budget: int | None, deadline: float) -> None:
        (step, objective, norm, *_), products = tao.getSolutionStatus(), self._hessian.products
        self._history.append((products + self._gradients, objective))
        if not counts_gradients or step < 5 or not step % 5:
            counts = f"gradients {self._gradients}  products {products}"
            self._say(
                f"  step {step:3d}  objective {objective:.6e}  gradient {norm / (self._first_norm or 1):.1e}  {counts}"
            )
        is_spent = budget is not None and (self._gradients if counts_gradients else products) >= budget
        if WORLD.bcast(time.monotonic() > deadline) or is_spent:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)
        elif budget is not None and not counts_gradients and budget - products < tao.getKSP().getTolerances()[3]:
            tao.getKSP().setTolerances(max_it=budget - products)
