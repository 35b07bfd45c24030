"""A minimal surface by TAO, and ways to invert its Hessian: the appendix of Ambartsumyan et al."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..arguments import positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--small", action="store_true", help="a quick preset: --side 24")
    parser.add_argument("--side", type=positive(int), metavar="N", help="unknowns along each side (128)")
    parser.add_argument("--rtol", type=positive(float), default=1e-6, help="of the inverses (%(default)s)")
    parser.add_argument("--no-table", action="store_true", help="solve, and do not compare the inverses")


def run(arguments: argparse.Namespace, picture: Path) -> int:
    # These start PETSc, so they wait until it has the command line.
    from petsc4py import PETSc

    from ..plots import draw
    from .inverses import compare_inverses
    from .model import Surface
    from .solve import minimize

    if arguments.rtol >= 1:
        raise ValueError(f"--rtol is {arguments.rtol:g}; choose a number below 1, such as 1e-6")
    say, surface = PETSc.Sys.Print, Surface(arguments.side or (24 if arguments.small else 128))
    say(f"Minimal surface, {len(surface.points):,} unknowns, {PETSc.COMM_WORLD.size} rank(s)")
    iterates, converged = minimize(surface)
    result = surface.heights(iterates[-1])
    verdict, distance = "Converged" if converged else "NOT converged", abs(result - surface.exact).max()
    say(f"{verdict}; the largest distance from Scherk's surface is {distance:.1e}.")
    inverse = None
    if not arguments.no_table:
        inverse, all_converged = compare_inverses(
            surface, iterates[0], iterates[min(1, len(iterates) - 1)], arguments.rtol
        )
        converged &= all_converged
    draw(picture, "Minimal surface, and the inverse of its Hessian", surface.mesh, {"Result": result}, inverse)
    say(f"Picture: {picture}")
    return 0 if converged else 1
