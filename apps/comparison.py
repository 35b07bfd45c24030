"""Solve one problem with each preconditioner, and report."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from .newton import Outcome, choose_h2, compile_kernels, invert
from .plots import draw
from .problem import Problem


def _regularization(pc: Any) -> None:
    if pc.getComm().size == 1:
        pc.setType("cholesky")
    else:
        pc.setType("redundant")  # each rank factors the whole of Pmat, by LU


def _none(pc: Any) -> None:
    pc.setType("none")


def compare(problem: Problem, arguments: argparse.Namespace, picture: Path) -> int:
    """Print the table and draw the picture. Returns the exit status, which the first solve decides."""
    say, world = PETSc.Sys.Print, PETSc.COMM_WORLD
    say(f"{problem.title}\n{len(problem.truth):,} unknowns, {problem.misfit.data_count:,} data, {world.size} rank(s)")
    compile_kernels()
    say("\nPreconditioner: H2, or that of -tao_nls_pc_type" if _any_pc_option() else "\nPreconditioner: H2")
    ours = invert(problem, choose_h2)
    outcomes = {"H2 (build included)" if ours.compressed else "as in the options": ours}
    if not arguments.no_baselines:
        for name, choose_pc in (("regularization", _regularization), ("none", _none)):
            say(f"\nPreconditioner: {name}")
            outcomes[name] = invert(problem, choose_pc, arguments.baseline_budget)

    error = np.linalg.norm(ours.solution - problem.truth) / np.linalg.norm(problem.truth)
    say(f"\nThe data misfit is {ours.misfit_over_noise:.2f} times the noise; the result is {error:.1%} from the truth.")
    draw(picture, problem.title, problem.mesh, {"Truth": problem.truth, "Result": ours.solution}, ours.compressed)
    say(f"Picture: {picture}\n\n{_table(outcomes, arguments.baseline_budget)}")
    return 0 if ours.converged else 1


def _any_pc_option() -> bool:
    return any(name.startswith("tao_") and name.endswith("_pc_type") for name in PETSc.Options().getAll())


def _table(outcomes: dict[str, Outcome], budget: int) -> str:
    lines = [
        f"{'preconditioner':<20}{'Hessian products':>18}{'seconds':>9}{'Newton steps':>14}{'objective':>15}  converged"
    ]
    for name, outcome in outcomes.items():
        verdict = "yes" if outcome.converged else f"no, gradient down to {outcome.gradient_reduction:.0e}"
        lines.append(
            f"{name:<20}{outcome.products:>18}{outcome.seconds:>9.1f}{outcome.steps:>14}"
            f"{outcome.objective:>15.6e}  {verdict}"
        )
    if any(not each.converged and each.products >= budget for each in list(outcomes.values())[1:]):
        lines.append(f"A baseline stops at {budget} products; --baseline-budget lets it go further.")
    return "\n".join(lines)
