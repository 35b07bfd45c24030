"""The MAP point under a Matérn prior, and the Laplace approximation around it."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from petsc4py import PETSc

import petsc_h2

from .distribute import WORLD
from .inversion import Method, invert
from .perturbed import PerturbedPosterior
from .plots import Maps, View
from .problem import Problem
from .regularizers import quadratic
from .results import Results
from .whitened import WhitenedPosterior

_SAMPLES = 2  # of the posterior, which fill one row of the picture
_MANY_DATA = 4000  # in 3D it takes about a product for each datum to meet a tolerance, and the library allows 4,096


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


class _Solved(NamedTuple):
    """A posterior, with what it took to find its mean."""

    problem: Problem  # the last stage
    posterior: petsc_h2.Laplace | WhitenedPosterior | PerturbedPosterior
    converged: bool
    misfit_over_noise: float
    figures: dict[str, Any]  # its cost and its accuracy


def _figures(map_products: int, report: Any, information_gain: float) -> dict[str, Any]:
    return {
        "MAP products": map_products,
        "posterior products": report.products,
        "samples reused": report.reused,
        "posterior error": report.error,
        "lifted pivots": report.lifted,
        "information gain, nats": information_gain,
    }


def _by_minimizing(problem: Problem, rtol: float) -> _Solved:
    outcome = invert(with_prior(problem, problem.prior_length, problem.prior_deviation), Method.OPTIMIZER)
    PETSc.Sys.Print("\nThe Laplace approximation")
    posterior = petsc_h2.posterior(outcome.solver, rtol=rtol, monitor=True)
    gain, report = posterior.information_gain(outcome.problem.prior), posterior.report
    figures = _figures(outcome.products + outcome.gradients, report, gain)
    converged = outcome.converged and report.converged
    return _Solved(outcome.problem, posterior, converged, outcome.misfit_over_noise, figures)


def _by_whitening(problem: Problem, rtol: float) -> _Solved:
    PETSc.Sys.Print("The Hessian in whitened variables, and then the mean")
    posterior = WhitenedPosterior(problem, rtol)
    over_noise = np.sqrt(2 * posterior.misfit / problem.misfit.data_count)
    figures = _figures(posterior.gradients, posterior.report, posterior.information_gain())
    return _Solved(problem, posterior, posterior.converged and posterior.report.converged, over_noise, figures)


def _by_perturbing(problem: Problem) -> _Solved:
    PETSc.Sys.Print("The mean, and then true samples, as the data are too many for --posterior-rtol")
    posterior = PerturbedPosterior(problem)
    figures = {
        "MAP products": posterior.mean_products,
        "posterior products": posterior.sample_products,
        "true samples": posterior.count,
        "rms error of the deviations": posterior.error,
    }
    over_noise = np.sqrt(2 * posterior.misfit / problem.misfit.data_count)
    return _Solved(problem, posterior, posterior.converged, over_noise, figures)


def run(problem: Problem, arguments: argparse.Namespace, results: Results) -> int:
    """Find the MAP point and the posterior, write the results, and return the exit status."""
    say = PETSc.Sys.Print
    length, spread = (
        arguments.prior_length or problem.prior_length,
        arguments.prior_deviation or problem.prior_deviation,
    )
    problem = replace(problem, prior_length=length, prior_deviation=spread)
    say(f"{problem.summary()}\nMatérn prior: correlation length {length:g}, deviation {spread:g}\n")
    if problem.noise_load and problem.whiten and min(problem.misfit.data_count, problem.layout.size) > _MANY_DATA:
        solved = _by_perturbing(problem)
    else:
        solved = (_by_whitening if problem.whiten else _by_minimizing)(problem, arguments.posterior_rtol)
    problem, posterior = solved.problem, solved.posterior
    layout = problem.layout
    mean = layout.gathered(layout.local(posterior.mean))
    deviation = layout.gathered(layout.local(np.sqrt(posterior.variance())))
    fields = {"Truth": layout.gathered(problem.truth), "Mean": mean} if problem.truth_known else {"Mean": mean}
    figures = {
        **solved.figures,
        "median deviation over the prior's": float(np.median(deviation / problem.prior_deviation)),
        "misfit over noise": solved.misfit_over_noise,
    }
    if problem.truth_known:
        figures["truth within two deviations"] = float(np.mean(np.abs(mean - fields["Truth"]) <= 2 * deviation))
    say("".join(f"\n{name:<36}{value:>10.4g}" for name, value in figures.items()))
    drawn = layout.gathered(layout.local(posterior.sample(_SAMPLES)))
    samples = {f"Sample {i + 1}": each for i, each in enumerate(drawn.T)}
    figure = _picture(problem, fields, deviation, samples)
    results.save(figure, {"title": problem.title, "unknowns": len(mean), **figures})
    if write := problem.write_paraview:
        fields = {"Mean": mean, "Mean_plus_deviation": mean + deviation, "Sample": samples["Sample 1"]}
        results.export(lambda folder: write(folder, fields))
    return 0 if solved.converged else 1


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
