"""The PC's policy when the user gives no tolerance: spend products only where they pay back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from petsc_h2.build.drift import PROBES
from petsc_h2.invert.pilot import NEGATIVE_CURVATURE, Pilot, require_symmetry
from petsc_h2.invert.recycle import Memory
from petsc_h2.invert.structured import LowRankTest
from petsc_h2.matrix.norms import column_size
from petsc_h2.petsc.contest import Contest
from petsc_h2.petsc.ledger import SHORT_SOLVE, Ledger
from petsc_h2.petsc.options import USUAL_BUDGET, PCSettings
from petsc_h2.petsc.reporting import logged
from petsc_h2.petsc.samples import Sampled, Samples, least_columns
from petsc_h2.petsc.system import System
from petsc_h2.tree.random import gaussian_columns

_TRUST_REGION = ("stcg", "nash", "gltr", "qcg")
_SYMMETRY_PROBES = 3
_REVIEW_EVERY = 4  # steps of the pilot


@dataclass(frozen=True)
class Solve:
    """What is known of a Krylov solve before it starts."""

    residual: np.ndarray  # in tree order
    reduction: float  # of its norm
    max_iterations: int
    watched: bool  # whether its own products will come to `finish`
    kind: str  # the type of the KSP
    preconditioned_atol: float  # zero if its norm is another


class Adaptive:
    """The preconditioner is the winner of a `Contest`, corrected by a `Memory` of Krylov products. All is collective.

    Before a solve that looks long, a `Pilot` solves the system while the model changes under it. Its directions
    join the memory, so the user's Krylov method, for which the PC is fixed, starts where the pilot stopped.
    """

    def __init__(self, system: System, settings: PCSettings, say: Callable[[str], None]) -> None:
        tree = system.partition.tree
        self.settings, self._team = settings, tree.team
        self.memory = Memory(tree.team, tree.local_size, settings.recycle, tree.backend)
        self.contest = Contest(system, say)
        self.ledger = Ledger(tree.n, least_columns(tree))
        self.samples: Samples | None = None  # None if the Hessian has moved away from them
        self._fallback: Sampled | None = None  # what the model had before the last purchase
        self._checked_in = 0  # the last solve in which the samples were known to be of the Hessian
        self._allowance = 0  # products that may yet be spent before this solve
        self._refusal = "nothing is known yet"  # why the last review bought nothing
        self._piloted = self._truncated = self.unsuited = False
        self._trace: float | None = None  # an estimate, once the operator has been examined

    @property
    def say(self) -> Callable[[str], None]:
        return self.contest.say

    @say.setter
    def say(self, say: Callable[[str], None]) -> None:
        self.contest.say = say

    def apply(self, x: np.ndarray) -> np.ndarray:
        if structured := self.contest.structured_inverse(self.memory):  # it may lack the newest batch
            return self.memory.corrected(structured, x, newest_only=True)
        return self.memory.corrected(self.contest.solve, x)

    def follow(self, system: System) -> None:
        """The operators have changed. The change of ``Pmat`` is known, so it costs no product."""
        if not system.same_known_part(self.contest.system):
            change = system.shifted_exact() + self.contest.system.shifted_exact().scaled(-1)
            self.memory.follow(change.__matmul__, system.free)
        self.contest.follow(system)

    def succeed(self, previous: Adaptive) -> None:
        """Take over from the policy for other rows of the same Hessian. Only numbers carry over, not vectors."""
        self.ledger.expect_rate_of(previous.ledger)
        self._truncated, self._trace = previous._truncated, previous._trace
        if level := previous.contest.level():
            self.contest.start_from(level)

    def adopt(self, sampled: Sampled) -> None:
        """Start again from a matrix that was compressed to a tolerance."""
        self.say("a matrix that was compressed to a tolerance becomes the model")
        self.contest.use(sampled, exact=True)

    def prepare(self, solve: Solve) -> None:
        """If this sets `unsuited`, the solve must have another preconditioner."""
        size, ledger = column_size(self._team, solve.residual), self.ledger
        self._piloted, self._allowance = False, self.settings.max_products or max(solve.max_iterations, USUAL_BUDGET)
        ledger.begin_solve(size)
        if not 0 < size < np.inf or solve.reduction >= 1:
            return
        self._review(solve.reduction)
        expected = ledger.iterations_for(solve.reduction)
        if solve.watched and (expected <= SHORT_SOLVE or self._truncated):
            why = (
                "the last step was cut short" if self._truncated else f"about {max(expected, 1):.0f} iterations will do"
            )
            self.say(f"no pilot: {why}, with {len(self.memory)} directions in memory")
        else:
            with logged("H2Pilot"):
                self._pilot(solve, size)
        if self._refusal:
            self.say(f"no samples: {self._refusal}")

    def finish(self, steps: np.ndarray, residuals: np.ndarray, iterations: int, truncated: bool) -> None:
        """Learn from the user's solve: its `steps`, and its `residuals` before and after each, as rows."""
        self._truncated = truncated
        self.contest.forget_updates()
        self.ledger.krylov += max(iterations - len(steps), 0)
        sizes = np.sqrt(self._team.sum(np.square(residuals).sum(axis=1)))
        if len(steps) and np.isfinite(sizes).all():
            for size in sizes[1:]:
                self.ledger.record(size)
            images = residuals[:-1] - residuals[1:]
            # After a pilot, the first step is the whole solution, which says little of what is left.
            if len(steps) > self._piloted:
                self.contest.observe(steps[self._piloted :], images[self._piloted :])
            self._remember(steps, images, extend=self._piloted)

    def _pilot(self, solve: Solve, first: float) -> None:
        system, size, target, steps = self.contest.system, first, first * solve.reduction, 0
        pilot = Pilot(self._team, system.product, solve.residual[:, 0], min(self.settings.recycle, self.ledger.n + 3))
        why, low_rank, test = "it reached its budget", None, LowRankTest(self._team, system.exact_product)
        while self._allowance > 0:
            steps, self._allowance = steps + 1, self._allowance - 1
            if obstacle := pilot.step(low_rank or self.apply):
                self.ledger.krylov += 1
                why = f"it met {obstacle}"
                if obstacle != NEGATIVE_CURVATURE or solve.kind not in _TRUST_REGION:
                    self._examine(obstacle == NEGATIVE_CURVATURE, solve.kind)
                break
            size = column_size(self._team, pilot.residual[:, None])
            self.ledger.record(size)
            self.contest.observe(*(rows[-1:] for rows in pilot.pairs))
            # The user's method takes one more step in any case.
            if size <= max(min(1.3 * target, first), 1e-14 * first):
                why = "the KSP can finish"
                if self.ledger.solves == 1 and steps < _REVIEW_EVERY:
                    self._review(1.0)
                break
            if steps % _REVIEW_EVERY == 0 or self.contest.directions_seen < _REVIEW_EVERY:
                atol, residual = solve.preconditioned_atol, pilot.residual[:, None]
                if atol and column_size(self._team, self.apply(residual)) <= atol:
                    why = "the KSP can finish"
                    break
                self._review(target / size)
                if low_rank := self.contest.low_rank_inverse(test, pilot):
                    self.say(f"the pilot's first {steps} products show Amat − Pmat to be of low rank")
        self.say(f"pilot: {steps} products took the residual to {size / first:.1e} of its size, and {why}")
        self._piloted = len(pilot.pairs[0]) > 0
        if self._piloted:
            self._remember(*pilot.pairs)

    def _examine(self, negative: bool, kind: str) -> None:
        """After an obstacle, refuse a nonsymmetric operator, and see whether the KSP will go on past the obstacle."""
        system = self.contest.system
        if self._trace is None:
            probes = system.on_free(gaussian_columns(system.partition.tree, _SYMMETRY_PROBES, self.settings.seed))
            images = system.product(probes)
            require_symmetry(self._team, probes, images)
            self._trace = float(self._team.sum(np.vdot(probes, images))) / _SYMMETRY_PROBES
        # CG stops where the curvature changes its sign, so it does solve a negative definite system.
        self.unsuited = negative and (kind != "cg" or self._trace < 0)

    def _remember(self, directions: np.ndarray, images: np.ndarray, extend: bool = False) -> None:
        held = len(self.memory)
        if dropped := self.memory.add(directions, images, extend):
            self.ledger.discount(dropped / held)
            self.say(f"the Hessian has moved away from {dropped} directions in memory, which are dropped")

    def _review(self, reduction: float) -> None:
        """Change the model if that pays, while the residual has still to fall by `reduction`."""
        if not self.contest.directions_seen:
            return
        if verdict := self.ledger.judge_purchase():
            self.say(f"{verdict.reason}, so they {'stay' if verdict.yes else 'are set aside'}")
            if not verdict.yes:
                self.contest.use(self._fallback)
                return
        if not self._buy(reduction):
            self.contest.review()

    def _buy(self, reduction: float) -> bool:
        """Grow the sketch, or start another if the Hessian has moved. Returns False if that would not pay."""
        ledger, system = self.ledger, self.contest.system
        columns = ledger.next_columns(self.settings.max_products or USUAL_BUDGET)
        price = columns - (self.samples.columns if self.samples else 0)
        if not 0 < price <= self._allowance - PROBES or columns < least_columns(system.partition.tree):
            self._refusal = "the budget allows no more"
            return False
        decision = ledger.worth(price, reduction)
        if not decision.yes:
            self._refusal = decision.reason
            return False
        if self.samples is not None and self._checked_in != ledger.solves:
            with logged("H2Check"):
                drift = self.samples.drift(system)
            ledger.samples += PROBES
            self._allowance, self._checked_in = self._allowance - PROBES, ledger.solves
            self.say(f"{PROBES} products show that the Hessian has moved by {drift:.2g} times the error of the samples")
            if drift > 1:
                self.samples = None
                return self._buy(reduction)

        self.say(decision.reason)
        samples = self.samples or Samples(system, self.settings.seed + ledger.purchases, self.contest.sampled)
        with logged("H2Build"):
            sampled = samples.grow(columns, self.contest.level())
        self.say(f"{columns} samples give a matrix with error {sampled.relative_error:.1e}")
        ledger.bought(price, columns)
        self.samples, self._checked_in, self._fallback = samples, ledger.solves, self.contest.sampled
        self._allowance, self._refusal = self._allowance - price, ""
        self.contest.use(sampled)
        return True
