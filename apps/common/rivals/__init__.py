"""The methods that ours is compared with, by the command and by the scoreboard."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .low_rank import LowRank
from .quasi_newton import MoralesNocedal, lbfgs

__all__ = ["BASELINES", "PRECONDITIONERS", "lbfgs"]


def _regularization(pc: Any) -> None:
    """An exact solve with the regularization, which is ``Pmat``."""
    pc.setType("cholesky" if pc.getComm().size == 1 else "redundant")  # each rank factors all of Pmat


def _python(context: type) -> Callable[[Any], None]:
    def choose(pc: Any) -> None:
        pc.setType("python")
        pc.setPythonContext(context())

    return choose


# Each of these sets up the PC of TAO's Newton solver.
PRECONDITIONERS: dict[str, Callable[[Any], None]] = {
    "Morales-Nocedal": _python(MoralesNocedal),
    "regularization": _regularization,
    "low rank": _python(LowRank),
    "none": lambda pc: pc.setType("none"),
    "lmvm": lambda pc: pc.setType("lmvm"),  # TAO's own limited-memory BFGS matrix
}
BASELINES = ("Morales-Nocedal", "low rank")  # those that the command runs
