"""The weight of the penalty, by Morozov's discrepancy principle (Soviet Math. Dokl. 7, 1966).

The misfit's Hessian does not depend on the weight. So the model tells, for no PDE solve, where the misfit will end and
how that moves with the weight. Newton's method on the logarithms then moves the weight between the optimizer's steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

_NEAR = 0.3  # the weight moves once the next step would change the misfit by under this share of its gap
_MOST_FALL, _MOST_RISE = 1.5, 1.0  # of its logarithm, in one step
_LEAST_MOVE = 1e-3  # likewise; it stays put if Newton's method asks for less
_SPAN = math.log(30)  # over each such range of weights, the misfit shows whether it is levelling off
_FURTHEST = 1e20


class Discrepancy:
    """Moves the weight until the misfit is the `target`.

    Attributes:
        is_met: whether the weight needs no further move.
        is_unreachable: whether the misfit levels off short of the target.
    """

    def __init__(self, target: float) -> None:
        self.target = target
        self.is_met = self.is_unreachable = False
        self._marks: list[tuple[float, float]] = []  # logarithms of weights that are a span apart, and their misfits

    def factor(self, weight: float, misfit: float, change: float, rate: Callable[[], float]) -> float:
        """The factor on the weight, given the `change` of the misfit that the next step predicts."""
        final, self.is_met = misfit + change, False
        if not abs(change) < _NEAR * max(abs(misfit - self.target), 1e-3 * abs(misfit)):
            return 1.0
        slope = max(rate(), 1e-300)
        gap = final * math.log(self.target / final) if final > 0 else self.target - final
        move = float(np.clip(gap / slope, -_MOST_FALL, _MOST_RISE))
        if abs(move) < _LEAST_MOVE or math.isclose(final, self.target, rel_tol=_LEAST_MOVE**2):
            self.is_met = True
            return 1.0
        self._mark(math.log(weight), final, move)
        return math.exp(move)

    def _mark(self, logarithm: float, misfit: float, move: float) -> None:
        marks = self._marks
        if not marks or abs(logarithm - marks[-1][0]) >= _SPAN:
            marks.append((logarithm, misfit))
        self.is_unreachable = abs(logarithm) > math.log(_FURTHEST)
        if len(marks) >= 3 and (np.diff([each for each, _ in marks[-3:]]) * move > 0).all():
            earlier, later = np.diff([each for _, each in marks[-3:]]) * np.sign(move)
            gap = abs(self.target - misfit)
            # If the gains shrink as they have, they sum to a geometric series. Twice that must close the gap.
            if 1e-9 * abs(misfit) < earlier and later < earlier:
                self.is_unreachable |= 2 * later**2 / (earlier - later) + abs(later) < gap
