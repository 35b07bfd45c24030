"""The accounts of the adaptive PC. It is plain arithmetic on numbers that all ranks share."""

from __future__ import annotations

import math
from dataclasses import dataclass

SHORT_SOLVE = 6  # iterations that neither a pilot nor samples would save
_WINDOW = 32  # the fewest Krylov steps over which a rate is measured
_TRIAL = 24  # steps after which a purchase is judged
_WORSE = 0.7  # of the rate before the purchase
_PAYBACK = 2.5  # products still to come, for each one that is spent on samples
_GROWTH = 1.6
# Forecasts are often far out, so samples are at most this share of the Krylov products so far, and a few more.
_SHARE_AT_RISK, _GRACE = 0.5, 16
_PROOF, _SHARE_ONCE_PROVEN = 1.5, 1.0  # the gain in rate that shows samples to work, and their share after that


@dataclass(frozen=True)
class Decision:
    yes: bool
    reason: str


class Ledger:
    def __init__(self, n: int, least_columns: int) -> None:
        self.n, self._least_columns = n, least_columns
        self.krylov = self.samples = self.purchases = self.solves = 0  # the first two are products
        self._gains: list[float] = []  # decades of the residual, in each step since the last purchase
        self._smoothed = math.inf  # the least residual that a combination of this solve's iterates has
        self._at_solve = 0  # `krylov` at its start, or at a purchase within it
        self._avoidable = 0.0  # products that samples might have saved in earlier solves, since the last purchase
        self._rate_to_beat: float | None = None  # while a purchase is on trial
        self._proven = False  # by the last trial
        self._columns = 0  # of the last sketch

    def begin_solve(self, residual: float) -> None:
        self.solves += 1
        self._avoidable += max(self.krylov - self._at_solve - SHORT_SOLVE, 0)
        self._smoothed, self._at_solve = residual, self.krylov

    def expect_rate_of(self, other: Ledger) -> None:
        self._gains = other._gains[-_WINDOW:]

    def discount(self, share: float) -> None:
        """The Hessian has moved away from this share of the past, and will leave samples behind as fast."""
        self._avoidable *= 1 - share

    def record(self, residual: float) -> None:
        """A Krylov step. The residuals of CG jump about, so progress is measured as MINRES would make it."""
        self.krylov += 1
        if 0 < residual < math.inf and 0 < self._smoothed < math.inf:
            gain = math.hypot(1, self._smoothed / residual)
            self._smoothed /= gain
            self._gains.append(math.log10(gain))

    def iterations_for(self, reduction: float) -> float:
        rate = self._rate(_WINDOW)
        return -math.log10(max(reduction, 1e-16)) / rate if rate > 0 else math.inf

    def next_columns(self, budget: int) -> int:
        return min(max(self._least_columns, round(_GROWTH * self._columns)), budget, self.n + self._least_columns)

    def worth(self, price: int, reduction: float) -> Decision:
        """Whether to spend `price` on samples, while this solve has still to lower its residual by `reduction`.

        Later solves are expected to waste as many products as the earlier ones have since the last purchase.
        """
        now = min(self.iterations_for(reduction), self.n)
        later = round(self._avoidable)
        allowed = _GRACE + self.krylov * (_SHARE_ONCE_PROVEN if self._proven else _SHARE_AT_RISK)
        forecast = f"about {now:.0f} more iterations in this solve and {later} in later ones"
        if self._rate_to_beat is not None:
            return Decision(False, "the last samples are on trial")
        if now + later < _PAYBACK * price:
            return Decision(False, f"{forecast} would not pay for {price} samples")
        if self.samples + price > allowed:
            return Decision(False, f"{self.krylov} Krylov products are too few to risk {price} samples")
        return Decision(True, f"{forecast} would pay for {price} samples")

    def bought(self, price: int, columns: int) -> None:
        self.samples += price
        self.purchases += 1
        self._columns, self._at_solve, self._avoidable = columns, self.krylov, 0.0
        self._rate_to_beat, self._gains = self._rate(max(_WINDOW, len(self._gains) // 2)), []

    def judge_purchase(self) -> Decision | None:
        """Whether to keep the last samples, once their trial is over."""
        if self._rate_to_beat is None or len(self._gains) < _TRIAL:
            return None
        ratio = self._rate(len(self._gains)) / self._rate_to_beat if self._rate_to_beat else math.inf
        self._rate_to_beat, self._proven = None, ratio >= _PROOF
        return Decision(ratio >= _WORSE, f"with the new samples the residual falls {ratio:.2g} times as fast")

    def _rate(self, steps: int) -> float:
        gains = self._gains[-steps:]
        return sum(gains) / len(gains) if gains else 0.0
