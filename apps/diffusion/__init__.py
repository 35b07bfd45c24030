"""Porosity in one-dimensional transient diffusion: section 4.1 of Ambartsumyan et al."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from ..common.arguments import add_hessian_argument, add_inversion_arguments, positive

if TYPE_CHECKING:
    from ..common.problem import Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_inversion_arguments(parser, "--size 256 --steps 50", "ranks of the Hessian and its inverse, and Newton-Schulz")
    add_hessian_argument(parser, "full")
    add = parser.add_argument
    add("--size", type=positive(int), metavar="N", help="unknowns (2048)")
    add("--steps", type=positive(int), metavar="N", help="time steps (100)")
    add("--noise", type=positive(float), default=0.01, help="its deviation over the peak of a trace (%(default)s)")
    add("--alpha", type=positive(float), default=30.0, help="weight of the total variation (%(default)s)")
    add("--beta", type=positive(float), default=1.0, help="its smoothing (%(default)s)")


def make_problem(arguments: argparse.Namespace) -> Problem:
    # These start PETSc, so they wait until it has the command line.
    import numpy as np

    from ..common.plots import Lines
    from ..common.problem import Problem
    from ..common.regularizers import total_variation
    from ..common.spaces import Simplices
    from ..common.transient.misfit import TraceMisfit
    from ..common.transient.shots import Shots
    from .model import RECEIVERS, SOURCES, discretize, true_porosity

    size = arguments.size or (256 if arguments.small else 2048)
    if size < 2:
        raise ValueError("--size is 1, but an element has two ends; choose 2 or more")
    x = np.linspace(-1, 1, size)
    steps = arguments.steps or (50 if arguments.small else 100)
    clean = None
    if arguments.finer_data:  # half the cell and half the step
        finer = np.linspace(-1, 1, 2 * size - 1)
        clean = Shots(discretize(finer, 2 * steps)).traces(np.log(true_porosity(finer)))[1::2]
    space = Simplices.line(x)
    truth = np.log(true_porosity(x))
    return Problem(
        title="Porosity in transient diffusion",
        space=space,
        truth=truth,
        misfit=TraceMisfit(discretize(x, steps), truth, arguments.noise, arguments.hessian == "gauss-newton", clean),
        make_regularizer=lambda: total_variation(space, arguments.alpha, arguments.beta),
        view=Lines(x, "porosity", np.exp, {"sources": SOURCES, "receivers": RECEIVERS}),
    )
