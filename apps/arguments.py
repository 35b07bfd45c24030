"""Types of command-line values."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable


def positive(kind: type) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if 0 < kind(text) < math.inf:
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive {'integer' if kind is int else 'number'}")

    return parse


def add_comparison_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-baselines", action="store_true", help="run the H2 preconditioner alone")
    parser.add_argument(
        "--baseline-budget",
        type=positive(int),
        default=2000,
        metavar="N",
        help="stop a baseline after this many products (%(default)s)",
    )
