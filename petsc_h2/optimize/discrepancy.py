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
_RECOVERY = 1.2  # of the share of Newton's move that is taken, which each overshoot halves
# Once overshoots have cut that share to the first number, the weight moves only at an imbalance under the second. If
# they then do so again, the misfit jumps between local minima, and one within the third number of the target will do.
_HUNTING, _CAREFUL, _JUMP = 0.2, 1e-3, 0.05
_IDLE_PENALTY = 3.0  # above this imbalance, it is the model and not the penalty that keeps the misfit up
_CONVERGED = 0.05  # an imbalance at which the misfit is that of the minimum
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
        self._plateau: float | None = None  # the misfit that the marks level off at, until it has been checked
        self._last_move, self._damping, self._is_careful = 0.0, 1.0, False

    def factor(self, weight: float, misfit: float, change: float, imbalance: float, rate: Callable[[], float]) -> float:
        """The factor on the weight, given the `change` of the misfit that the next step predicts.

        `imbalance` is the norm of the projected gradient, over that of the weighted penalty's gradient.
        """
        final, self.is_met = misfit + change, False
        if self._plateau is not None and self._checks_plateau(misfit, imbalance):
            return 1.0
        if self._damping < _HUNTING and not self._is_careful:
            self._is_careful, self._damping = True, 0.5
        if self._damping < _HUNTING and math.isclose(final, self.target, rel_tol=_JUMP):
            self.is_met = True
            return 1.0
        if not abs(change) < _NEAR * self._damping * max(abs(misfit - self.target), 1e-3 * abs(misfit)):
            return 1.0
        slope = max(rate(), 1e-300)
        gap = final * math.log(self.target / final) if final > 0 else self.target - final
        move = float(np.clip(gap / slope, -_MOST_FALL, _MOST_RISE))
        if abs(move) < _LEAST_MOVE or math.isclose(final, self.target, rel_tol=_LEAST_MOVE**2):
            self.is_met = True
            return 1.0
        if imbalance > (_CAREFUL if self._is_careful else _IDLE_PENALTY if move < 0 else math.inf):
            return 1.0
        # With bounds or a rough penalty, the rate may be several times too low. A turn that is hardly shorter than the
        # move before it shows that.
        overshoots = move * self._last_move < 0 and abs(move) * self._damping > abs(self._last_move) / 2
        self._damping = self._damping / 2 if overshoots else min(_RECOVERY * self._damping, 1.0)
        self._last_move = self._damping * move
        if self._levels_off(math.log(weight), final, move):
            self._plateau = final
            return 1.0
        return math.exp(self._last_move)

    def _checks_plateau(self, misfit: float, imbalance: float) -> bool:
        """Whether the weight must wait. A plateau counts only if the misfit stays on it as the point converges."""
        assert self._plateau is not None
        if abs(misfit - self._plateau) > _NEAR * abs(self.target - self._plateau):
            self._plateau, self._marks = None, []
            return False
        self.is_unreachable = imbalance < _CONVERGED
        return True

    def _levels_off(self, logarithm: float, misfit: float, move: float) -> bool:
        """Note the misfit at this weight, and return whether further moves that way seem to be in vain."""
        marks = self._marks
        if not marks or abs(logarithm - marks[-1][0]) >= _SPAN:
            marks.append((logarithm, misfit))
        if abs(logarithm) > math.log(_FURTHEST):
            return True
        if len(marks) < 3 or not (np.diff([each for each, _ in marks[-3:]]) * move > 0).all():
            return False
        earlier, later = np.diff([each for _, each in marks[-3:]]) * np.sign(move)  # the gains of the last two spans
        if not (1e-9 * abs(misfit) < earlier and later < earlier):
            return False
        # If each span gains `later / earlier` of the one before, all that are to come sum to this.
        rest = later**2 / (earlier - later)
        return 2 * rest + abs(later) < abs(self.target - misfit)
