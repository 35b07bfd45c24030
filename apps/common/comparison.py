"""Solve one problem with each preconditioner, and report."""

from __future__ import annotations

import argparse

import numpy as np
from petsc4py import PETSc

from .newton import Outcome, choose_h2, compile_kernels, invert
from .plots import picture
from .problem import Problem
from .results import Results
from .rivals import BASELINES, PRECONDITIONERS

_POOR_FIT = 3.0  # of the misfit over the noise


def compare(problem: Problem, arguments: argparse.Namespace, results: Results) -> int:
    """Print the table and write the results. Returns the exit status, which the first solve decides."""
    say = PETSc.Sys.Print
    say(problem.summary())
    compile_kernels()
    say("\nPreconditioner: petsc-h2, or that of -tao_nls_pc_type" if _any_pc_option() else "\nPreconditioner: petsc-h2")
    ours = invert(problem, choose_h2)
    outcomes = {"petsc-h2" if ours.compressed else "as in the options": ours}

    last = ours.problem
    fields = {"Truth": last.layout.gathered(last.truth)} if last.truth_known else {}
    fields["Result"] = last.layout.gathered(ours.solution)
    say(f"\nThe data misfit is {ours.misfit_over_noise:.2f} times the noise.")
    if ours.misfit_over_noise > _POOR_FIT:
        say("That is a poor fit. Try a lower --alpha, or a higher --noise if the data are worse than that says.")
    error = None
    if last.truth_known:
        truth, result = (last.view.physical(field) for field in fields.values())
        error = np.linalg.norm(result - truth) / np.linalg.norm(truth)
        caveat = (
            ""
            if vars(arguments).get("finer_data")
            else " The same mesh made the data, which flatters it; see --finer-data."
        )
        say(f"The result is {error:.1%} from the truth.{caveat}")
    figure = picture(
        last.title, last.view, fields, ours.compressed() if ours.compressed and last.draw_hessian else None
    )
    if write := last.write_paraview:
        results.export(lambda folder: write(folder, fields))

    def save() -> None:
        solves = {name: outcome.figures() for name, outcome in outcomes.items()}
        results.save(figure, {"title": last.title, "unknowns": last.layout.size, "error": error, "solves": solves})

    save()  # now, in case the baselines are interrupted
    if not arguments.no_baselines:
        for name in BASELINES:
            say(f"\nPreconditioner: {name}")
            outcomes[name] = invert(problem, PRECONDITIONERS[name], arguments.baseline_budget)
        save()
    say(f"\n{_table(outcomes, arguments.baseline_budget)}")
    return 0 if ours.converged else 1


def _any_pc_option() -> bool:
    return any(name.startswith("tao_") and name.endswith("_pc_type") for name in PETSc.Options().getAll())


def _table(outcomes: dict[str, Outcome], budget: int) -> str:
    lines = [
        f"{'preconditioner':<20}{'Hessian products':>18}{'seconds':>9}{'Newton steps':>14}{'objective':>15}  converged"
    ]
    for name, outcome in outcomes.items():
        verdict = "yes" if outcome.converged else f"no, gradient down to {outcome.gradient_reduction:.0e}"
        if outcome.problem.next_stage:
            verdict = "no, and not at the last stage"
        lines.append(
            f"{name:<20}{outcome.products:>18}{outcome.seconds:>9.1f}{outcome.steps:>14}"
            f"{outcome.objective:>15.6e}  {verdict}"
        )
    if any(not each.converged and each.products >= budget for each in list(outcomes.values())[1:]):
        lines.append(f"A baseline stops at {budget} products; --baseline-budget lets it go further.")
    return "\n".join(lines)
