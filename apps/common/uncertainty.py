"""The MAP point under a Matérn prior, and the Laplace approximation around it."""

from __future__ import annotations

import argparse
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from petsc4py import PETSc

import petsc_h2

from .distribute import WORLD
from .inversion import Method, Outcome, invert
from .plots import Maps, View
from .problem import Problem
from .regularizers import quadratic
from .results import Results

_SAMPLES = 2  # of the posterior, which fill one row of the picture
# In 3D a tolerance takes about a product for each datum. So a large mesh gets a budget, which the MAP point shares.
_LARGE, _PRODUCTS = 20_000, 1500
_FAIR_ERROR = 0.2  # of the variances, and so a tenth of the deviations; on a budget it counts as success


def with_prior(problem: Problem, length: float | None = None, deviation: float | None = None) -> Problem:
    """The same inversion, with a Matérn prior as the regularization of each stage."""
    space, layout, following = problem.space, problem.layout, problem.next_stage
    length, deviation = length or problem.prior_length, deviation or problem.prior_deviation
    mat = layout.matrix(space.stiffness(space.identity))
    stiffness = sp.csr_array(mat.getValuesCSR()[::-1], layout.sizes)
    mat.destroy()
    mass, points = layout.summed(space.lumped_mass), layout.rows(space.points)
    prior = petsc_h2.Matern(
        stiffness, mass, points, length=length / problem.length_unit, variance=deviation**2, comm=WORLD
    )
    return replace(
        problem,
        # The driver takes the prior's distributed rows. This is the whole matrix, for those who work on whole arrays.
        make_regularizer=lambda: quadratic(sp.vstack(WORLD.allgather(prior.precision))),
        prior=prior,
        prior_length=length,
        prior_deviation=deviation,
        next_stage=following and (lambda m: with_prior(following(m), length, deviation)),
    )


def posterior_of(outcome: Outcome, arguments: argparse.Namespace) -> petsc_h2.Laplace:
    """The Laplace approximation at the end of an inversion, within the options' tolerance and budget."""
    PETSc.Sys.Print("\nThe Laplace approximation")
    budget = _budget(outcome, arguments)
    return petsc_h2.posterior(outcome.solver, rtol=arguments.posterior_rtol, max_products=budget, monitor=True)


def _budget(outcome: Outcome, arguments: argparse.Namespace) -> int | None:
    is_large = outcome.problem.space.points.shape[1] == 3 and outcome.problem.layout.size > _LARGE
    left = max(_PRODUCTS - outcome.products - outcome.gradients, _PRODUCTS // 2)
    return arguments.posterior_products or (left if is_large else None)


def run(problem: Problem, arguments: argparse.Namespace, results: Results) -> int:
    """Find the MAP point and the posterior, write the results, and return the exit status."""
    say = PETSc.Sys.Print
    length, spread = (
        arguments.prior_length or problem.prior_length,
        arguments.prior_deviation or problem.prior_deviation,
    )
    problem = replace(problem, prior_length=length, prior_deviation=spread)
    say(f"{problem.summary()}\nMatérn prior: correlation length {length:g}, deviation {spread:g}\n")
    outcome = invert(with_prior(problem, length, spread), Method.OPTIMIZER)
    problem, spent = outcome.problem, outcome.products + outcome.gradients
    posterior = posterior_of(outcome, arguments)
    report = posterior.report
    layout = problem.layout
    mean = layout.gathered(layout.local(posterior.mean))
    deviation = layout.gathered(layout.local(np.sqrt(posterior.variance())))
    fields = {"Truth": layout.gathered(problem.truth), "Mean": mean} if problem.truth_known else {"Mean": mean}
    figures = {
        "MAP products": spent,
        "posterior products": report.products,
        "samples reused": report.reused,
        "posterior error": report.error,
        "error of the variances": report.variance_error,
        "lifted pivots": report.lifted,
        "information gain, nats": posterior.information_gain(problem.prior),
        "median deviation over the prior's": float(np.median(deviation / problem.prior_deviation)),
        "misfit over noise": outcome.misfit_over_noise,
    }
    if problem.truth_known:
        figures["truth within two deviations"] = float(np.mean(np.abs(mean - fields["Truth"]) <= 2 * deviation))
    say("".join(f"\n{name:<36}{value:>10.4g}" for name, value in figures.items()))
    drawn = layout.gathered(layout.local(posterior.sample(_SAMPLES)))
    source = "" if report.converged else " of the rough model"
    samples = {f"Sample {i + 1}{source}": each for i, each in enumerate(drawn.T)}
    figure = _picture(problem, fields, deviation, samples)
    results.save(figure, {"title": problem.title, "unknowns": len(mean), **figures})
    if write := problem.write_paraview:
        fields = {"Mean": mean, "Mean_plus_deviation": mean + deviation, "Sample": drawn[:, 0]}
        results.export(lambda folder: write(folder, fields))
    is_fair = _budget(outcome, arguments) and (report.variance_error or np.inf) <= _FAIR_ERROR
    return 0 if outcome.converged and (report.converged or is_fair) else 1


def _picture(
    problem: Problem, estimates: dict[str, np.ndarray], deviation: np.ndarray, samples: dict[str, np.ndarray]
) -> Figure:
    mean = estimates["Mean"]
    view: View = replace(problem.view, extra=None) if isinstance(problem.view, Maps) else problem.view
    spread = np.abs(view.physical(mean + deviation) - view.physical(mean - deviation)) / 2
    panels = [
        (view, estimates),
        (replace(view, physical=np.asarray), {"Standard deviation": spread}),
        (view, samples),
    ]
    sizes = np.array([each.size(len(fields)) for each, fields in panels])
    figure = Figure(figsize=(sizes[:, 0].max(), sizes[:, 1].sum()), layout="constrained")
    figure.suptitle(problem.title)
    for part, (each, fields) in zip(
        figure.subfigures(3, squeeze=False, height_ratios=sizes[:, 1])[:, 0], panels, strict=True
    ):
        each.draw(part, fields)
    return figure
