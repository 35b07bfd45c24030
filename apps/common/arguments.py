"""Command-line options that the applications share."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable


def positive(kind: type) -> Callable[[str], float]:
    """An argparse type that accepts a finite, positive `int` or `float`."""

    def parse(text: str) -> float:
        try:
            if 0 < kind(text) < math.inf:
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive {'integer' if kind is int else 'number'}")

    return parse


def add_inversion_arguments(parser: argparse.ArgumentParser, small: str, study: str) -> None:
    """Add the options of every inversion. `small` and `study` describe those two flags in the help."""
    add = parser.add_argument
    add("--small", action="store_true", help=f"a quick preset: {small}")
    add("--study", action="store_true", help=f"in place of the inversion: {study}")
    add("--uncertainty", action="store_true", help="use a Matérn prior, and draw the posterior's deviation and samples")
    add("--prior-length", type=positive(float), metavar="L", help="its correlation length")
    add("--prior-deviation", type=positive(float), metavar="S", help="its standard deviation")
    add(
        "--posterior-rtol", type=positive(float), default=0.05, metavar="E", help="error of the variances (%(default)s)"
    )
    add("--posterior-products", type=positive(int), metavar="N", help="the budget of the posterior")
    add("--minutes", type=positive(float), default=28, metavar="T", help="cut the study short after this (%(default)s)")
    add("--finer-data", action="store_true", help="make the synthetic data on a finer mesh than that of the inversion")
    add("--discrepancy", action="store_true", help="scale the regularization until the misfit is that of the noise")
    add("--newton", action="store_true", help="take Newton steps with our PC, in the place of our optimizer")
    add("--no-baselines", action="store_true", help="run our method alone")
    add(
        "--baseline-budget",
        type=positive(int),
        default=2000,
        metavar="N",
        help="stop a baseline after this many products (%(default)s)",
    )


def add_split_arguments(parser: argparse.ArgumentParser, shared: str) -> None:
    """Add the options that divide the PDE solves among the ranks. `shared` names what the groups share, in the help."""
    parser.add_argument(
        "--split",
        choices=("sources", "domain"),
        help=f"the ranks share the {shared}, each with the whole mesh, or they split the mesh (the faster at the size)",
    )
    parser.add_argument(
        "--groups",
        type=positive(int),
        metavar="G",
        help=f"G groups of ranks each split the mesh, and share the {shared}",
    )


def add_hessian_argument(parser: argparse.ArgumentParser, default: str) -> None:
    choices = ("full", "gauss-newton")
    parser.add_argument("--hessian", choices=choices, default=default, help="of the Newton steps (%(default)s)")
