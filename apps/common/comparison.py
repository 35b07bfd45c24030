"""Solve one problem with each method, and report."""

from __future__ import annotations

import argparse
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from .inversion import Method, Outcome, invert
from .newton import choose_h2, compile_kernels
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
    is_newton = arguments.newton or _has_newton_options()
    finds_weight = _finds_weight(arguments)
    if is_newton and arguments.discrepancy:
        raise ValueError("only the optimizer can find the weight; drop --discrepancy, or the options for Newton")
    if is_newton:
        say("\nNewton's method, with our PC unless the options name another")
        ours = invert(problem, choose_h2)
    else:
        say("\nOur optimizer" + ", which finds the weight of the regularization" * finds_weight)
        ours = invert(problem, Method.DISCREPANCY if finds_weight else Method.OPTIMIZER)
        for name in ("tao_type", "tao_python_type"):  # they would make it the method of the other rows too
            PETSc.Options().delValue(name)
    outcomes = {"petsc-h2" if ours.compressed or not is_newton else "as in the options": ours}
    if ours.message:
        say(f"\n{ours.message}")
    elif ours.weight != 1:
        say(f"\nThe weight of the regularization is {ours.weight:.4g} times that of --alpha.")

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
    # A continuation has found a weight for each stage, which one solve with a fixed weight cannot repeat.
    if not (arguments.no_baselines or (ours.weight != 1 and (problem.next_stage or not ours.converged))):
        regularizer = problem.make_regularizer
        if ours.weight != 1:
            problem = replace(problem, make_regularizer=lambda: ours.weight * regularizer())
        others = ({} if is_newton else {"our PC": choose_h2}) | {name: PRECONDITIONERS[name] for name in BASELINES}
        for name, choose_pc in others.items():
            say(f"\nNewton's method with {name}")
            outcomes[name] = invert(problem, choose_pc, arguments.baseline_budget)
        save()
    say(f"\n{_table(outcomes, arguments.baseline_budget)}")
    return 0 if ours.converged else 1


def _has_newton_options() -> bool:
    options = PETSc.Options().getAll()
    if "tao_type" in options:
        return options["tao_type"] not in ("h2", "python")
    return any(name.startswith(("tao_nls_", "tao_ksp_")) for name in options)


def _finds_weight(arguments: argparse.Namespace) -> bool:
    """Whether that was asked for, or the user has measured data, knows their noise, and has not chosen a weight."""
    given = vars(arguments)
    return arguments.discrepancy or bool(given.get("data") and given.get("noise") and not given.get("alpha"))


def _table(outcomes: dict[str, Outcome], budget: int) -> str:
    heads = f"{'products':>9}{'gradients':>11}{'sum':>7}{'sum to 1%':>11}{'seconds':>9}{'objective':>15}"
    lines = [f"{'method':<32}{heads}  converged"]
    for name, outcome in outcomes.items():
        verdict = "yes" if outcome.converged else f"no, gradient down to {outcome.gradient_reduction:.0e}"
        if outcome.problem.next_stage:
            verdict = "no, and not at the last stage"
        label = "our optimizer" if outcome.is_optimizer else f"Newton, {name.replace('petsc-h2', 'our PC')}"
        counts = f"{outcome.products:>9}{outcome.gradients:>11}{outcome.products + outcome.gradients:>7}"
        rest = f"{outcome.cost_to_near:>11}{outcome.seconds:>9.1f}{outcome.objective:>15.6e}"
        lines.append(f"{label:<32}{counts}{rest}  {verdict}")
    if any(not each.converged and each.products >= budget for each in list(outcomes.values())[1:]):
        lines.append(f"A baseline stops at {budget} products; --baseline-budget lets it go further.")
    return "\n".join(lines)
