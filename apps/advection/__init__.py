"""Source inversion in steady advection-diffusion: section 4.2 of Ambartsumyan et al."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ..common.arguments import add_inversion_arguments, add_split_arguments, positive

if TYPE_CHECKING:
    from ..common.problem import Problem

NOISE = 0.01


def add_arguments(parser: argparse.ArgumentParser) -> None:
    small = "--side 32 --observations 500, and in 3D --side 16"
    add_inversion_arguments(parser, small, "products against the count of observations")
    add_split_arguments(parser, "samples")
    add = parser.add_argument
    add("--preset", choices=("paper", "3d"), help="the unit square, or a box of 1 × 1 × ¼ (paper)")
    add("--side", type=positive(int), metavar="N", help="cells along a side of the mesh (128; 72 in 3D)")
    add("--mesh", type=Path, metavar="FILE", help="your own mesh, in 2D or 3D, such as .msh, .vtk or .vtu")
    add(
        "--observations",
        type=positive(int),
        metavar="N",
        help="random points where the state is seen (8000; 3000 in 3D)",
    )
    add("--data", type=Path, metavar="FILE", help="your own observations: x, y, in 3D z, and the value, on each line")
    add("--kappa", type=positive(float), default=1e-3, help="diffusivity, with the mesh scaled to 1 (%(default)s)")
    add("--boundary", choices=("zero", "open"), help="where no flow leaves: u = 0, or free (zero; open with --data)")
    add("--noise", type=positive(float), help=f"its deviation over the largest datum ({NOISE})")
    add("--regularization", choices=("tv", "h1"), default="tv", help="total variation, or H1 (%(default)s)")
    weights = "500 for tv, or 5000 in the 3d preset; 25 for h1; with --data and --noise, found"
    add("--alpha", type=positive(float), help=f"its weight ({weights})")
    add("--beta", type=positive(float), default=1e-2, help="smoothing of the total variation (%(default)s)")


def faster_split(arguments: argparse.Namespace) -> str:
    """The default of ``--split``."""
    from .inversion import repays_a_split

    return "domain" if repays_a_split(arguments) else "sources"


def make_problem(arguments: argparse.Namespace) -> Problem:
    from .inversion import problem_of  # this starts PETSc, so it waits until that has the command line

    return problem_of(arguments)
