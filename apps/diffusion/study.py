"""The ranks of the full Hessian at the solution and of its inverse, and the course of Newton-Schulz."""

from __future__ import annotations

import argparse
import io
import re
import time
from contextlib import redirect_stdout

from matplotlib.figure import Figure
from petsc4py import PETSc

import petsc_h2

from ..common.curves import draw_ranks
from ..common.distribute import WORLD, mine, whole
from ..common.inversion import invert
from ..common.newton import choose_h2
from ..common.results import Results
from . import make_problem

_TOLERANCE = 1e-6
_LEAF = 32
_INVERSION_SECONDS = 50  # of each minute of --minutes; the rest is left for the compression and the inverse


def run(arguments: argparse.Namespace, results: Results) -> int:
    say = PETSc.Sys.Print
    start = time.monotonic()
    problem = make_problem(arguments)
    outcome = invert(problem, choose_h2, deadline=start + _INVERSION_SECONDS * arguments.minutes)
    product = problem.misfit.hessian(outcome.solution)
    points = mine(problem.space.points)
    misfit = petsc_h2.compress(lambda x: mine(product(whole(x))), points, rtol=_TOLERANCE, leafsize=_LEAF, comm=WORLD)
    penalty = problem.make_regularizer().hessian(outcome.solution)
    hessian = misfit + petsc_h2.from_sparse(mine(penalty), points, leafsize=_LEAF, comm=WORLD)
    say(f"\nThe misfit Hessian took {misfit.report.products} products. Inverting its sum with the regularization.")

    with redirect_stdout(io.StringIO()) as log:
        inverse = petsc_h2.inverse(hessian, rtol=_TOLERANCE, threshold="static", monitor=True)
    say(log.getvalue(), end="")
    residuals = [float(each) for each in re.findall(r"residual (\S+),", log.getvalue())]
    ranks = {"Hessian": hessian.recompress(_TOLERANCE).report.ranks, "inverse": inverse.report.ranks}
    for name, levels in ranks.items():
        say(f"Ranks of the {name}, from the top: {' '.join(map(str, levels))}")

    figure = Figure(figsize=(13, 4), layout="constrained")
    by_level, convergence, samples = figure.subplots(1, 3)
    draw_ranks(by_level, ranks)
    convergence.semilogy(range(1, len(residuals) + 1), residuals, "o-")
    convergence.set(xlabel="Newton-Schulz iteration", ylabel="‖I − H X‖₂")
    samples.plot(range(1, inverse.report.iterations + 1), inverse.report.samples, "o-")
    samples.set(xlabel="Newton-Schulz iteration", ylabel="samples", ylim=(0, None))
    if not outcome.converged:
        figure.suptitle("The inversion was cut short, so this is not the Hessian at the solution")
    schulz = {"converged": inverse.report.converged, "residuals": residuals, "samples": inverse.report.samples}
    figures = {"inversion": outcome.figures(), "products": misfit.report.products, "ranks": ranks, "schulz": schulz}
    results.save(figure, {"minutes": (time.monotonic() - start) / 60, **figures})
    return 0 if outcome.converged and inverse.report.converged else 1
