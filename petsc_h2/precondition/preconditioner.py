"""What the PC and `HessianSolver` keep between solves: a learned and a compressed Hessian, and the file of both."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.backend.devices import to_host
from petsc_h2.compression.approximation import Approximation
from petsc_h2.compression.methods import run_build
from petsc_h2.compression.sketch import Sketch
from petsc_h2.compression.task import Task
from petsc_h2.krylov.flexible_cg import NOISE, SOLVER_ASYMMETRY_LIMIT
from petsc_h2.krylov.memory import LEAST_BATCH
from petsc_h2.krylov.operators import column_size
from petsc_h2.krylov.truncated import CONVERGED, Step, TruncatedCG
from petsc_h2.matrix.composite import Composite
from petsc_h2.matrix.sparse import SparseTerm
from petsc_h2.model.monitor import Monitor
from petsc_h2.model.snapshot import Snapshot
from petsc_h2.precondition import stored
from petsc_h2.precondition.compressed import CompressedHessian
from petsc_h2.precondition.learned import LearnedHessian
from petsc_h2.precondition.migration import policy_of
from petsc_h2.precondition.room import plan_room
from petsc_h2.precondition.settings import USUAL_BUDGET, PCSettings
from petsc_h2.precondition.system import System
from petsc_h2.tree.partition import Partition

_MOST_STEPS = 10_000  # of one solve with no `max_products`; it is PETSc's limit on iterations
_SAME_MESH = 0.75  # two sparse terms on one mesh share more of their pattern, and under another numbering far less
_LEAST_SAMPLES = 192  # a narrower sketch is seldom better than the fitted model
_GROWTH = 0.6  # each purchase widens the sketch by this share, so that all fits together cost a few times the last


class Solution(NamedTuple):
    """The result of `Preconditioner.solve`. The public `SolveReport` describes its numbers."""

    solution: Array
    residual: float
    decrease: float
    reason: str


class Preconditioner:
    """A solve with no tolerance runs between `learn` and `finish`. Any other use calls `compress`. It is collective.

    Attributes:
        learned: the learned Hessian, if that is in use.
        run: the snapshot of an optimizer, which is saved with the rest.
    """

    def __init__(self, settings: PCSettings, monitor: Monitor) -> None:
        self.settings, self._monitor = settings, monitor
        self.system: System | None = None
        self.learned: LearnedHessian | None = None
        self.run: Snapshot | None = None
        self.compressed = CompressedHessian(settings, monitor)
        self._credit = 0.0  # the products that samples may yet cost
        self._state_is_of: Partition | None = None  # the unknowns of the option `state`'s file, once it has been used

    def configure(self, settings: PCSettings) -> bool:
        """Take new settings, and return whether more than the monitor has changed."""
        differs = replace(settings, monitor=self.settings.monitor) != self.settings
        if differs:
            self.learned = None
        self.settings = self.compressed.settings = settings
        return differs

    def update(self, system: System) -> None:
        """Take note of new operators. It spends no product."""
        self.system = system
        self.compressed.update(system)

    def learn(self, allowance: int) -> LearnedHessian:
        """The learned Hessian, ready for a solve that may spend `allowance` products. Samples take at most half."""
        system, state = self._system, self.settings.state
        if state is not None and self._state_is_of in (None, system.partition) and not system.is_part:
            if self.learned is None and stored.exists(state, system.partition.tree.communicator):
                self.load(Path(state), system)
            self._state_is_of = system.partition
        if self.learned is None or self.learned.known.partition is not system.partition:
            self.learned = self._new_learned(system)
        self.learned.update(system.known)
        if (self.compressed.is_inverted or self._buys_samples(allowance // 2)) and (
            sampled := self.compressed.sampled()
        ):
            self._monitor.say(f"a compressed matrix with error {sampled.report.error:.1e} becomes the model")
            self.learned.adopt(sampled)
        self.compressed.release()
        return self.learned

    def finish(self, products: int) -> None:
        """End a solve that has taken so many Krylov `products`, even if by an error, and keep the state."""
        self._credit += LearnedHessian.tuning.share_for_samples * products
        if self.learned and self.learned.memory:  # with no direction, even the count of unknowns may be a mistake
            self.keep()

    def keep(self) -> None:
        """Write the file of the option `state`, if that is set."""
        system = self.system
        if self.settings.state is None or system is None or system.is_part:
            return
        try:
            self.save(Path(self.settings.state), system.partition, system.points)
        except OSError as error:  # a solve that has succeeded does not fail for that
            warnings.warn(f"the state was not kept: {error}", RuntimeWarning, stacklevel=1)

    def solve(
        self, b: Array, rtol: float, radius: float | None, spent: Callable[[], int], budget: int | None = None
    ) -> Solution:
        """A whole solve by our own CG, for a ``(rows,)`` vector. `spent` counts products, up to any `budget`."""
        system, communicator, start = self._system, self._system.partition.tree.communicator, spent()
        if not (largest := communicator.max(np.abs(to_host(b)).max(initial=0.0))):
            return Solution(b, 0.0, 0.0, CONVERGED)
        # A power of two rounds nothing, and keeps the squares of a tiny or a huge gradient in range.
        scale = 2.0 ** math.frexp(largest)[1]
        b, radius = b / scale, radius and radius / scale
        if system.matrix is None and self.settings.adaptive:
            step = self._solve_and_learn(b, rtol, radius, lambda: spent() - start, budget)
        else:
            self.compressed.refresh(check=True)  # what was learned stays, for the next Hessian
            cg = TruncatedCG(communicator, system.product, b, rtol, LEAST_BATCH)
            step = cg.run(self.compressed.apply, radius, lambda *pair: spent() - start < (budget or _MOST_STEPS))
        residual = column_size(communicator, step.residual[:, None]) / column_size(communicator, b[:, None])
        decrease = scale * scale * float(communicator.sum(step.solution @ (b + step.residual))) / 2
        return Solution(scale * step.solution, residual, decrease, step.reason)

    def compress(self, check: bool = True) -> None:
        """Get ready for any use, by compressing to a tolerance.

        With `check`, a product first shows whether the Hessian has changed without notice.
        """
        self.learned = None
        self.compressed.refresh(check)

    def save(self, path: Path, partition: Partition, points: np.ndarray) -> None:
        """Write the settings, the `points` in tree order, and what has been learned."""
        if not self.settings.adaptive:
            raise ValueError("only what is learned with no tolerance can be saved; with one, use the option checkpoint")
        tree, defaults = partition.tree, vars(PCSettings())
        options = {name: value for name, value in vars(self.settings).items() if value != defaults[name]}
        snapshot = {"n": tree.n, "depth": tree.depth, "points": points, "order": tree.user_rows}
        snapshot["options"] = {name: value for name, value in options.items() if name not in ("state", "monitor")}
        snapshot["policy"] = self.learned and {
            "learned": self.learned.snapshot(),
            "samples": self.compressed.snapshot(),
            "credit": self._credit,
        }
        stored.save(path, tree.communicator, snapshot | ({"run": self.run} if self.run else {}))

    def load(self, path: Path, system: System) -> None:
        """Go on from a file of `save`, which must be of the unknowns of this system."""
        tree = system.partition.tree
        if tree.communicator.any(not np.array_equal(stored.read(path, tree, "points"), system.points)):
            raise stored.other_unknowns(path, "unknowns at other points")
        if (policy := policy_of(path, tree)) is None:
            return
        sparse, free = (policy["learned"]["known"][name] for name in ("sparse", "free"))
        earlier = replace(
            system,
            exact=sparse or SparseTerm.identity(tree, 0),
            has_exact=sparse is not None,
            shift=0.0,
            chosen=None if free is None else np.flatnonzero(tree.to_user(free)),
        )
        # With no true points, only the graph can show that the unknowns have other numbers.
        if not system.has_points and earlier.exact.shared_links(system.exact) < _SAME_MESH:
            raise stored.other_unknowns(path, "unknowns that its regularization couples otherwise")
        if policy["samples"]:
            self.compressed.restore(policy["samples"], earlier)
        learned = self._new_learned(earlier)
        learned.restore(policy["learned"], self.compressed.sampled())
        self.learned, self._credit = learned, policy["credit"]
        self._monitor.say(f"going on from {path}, with {len(learned.memory)} directions in memory")

    def describe(self, products: int) -> list[str]:
        """Lines for a view, which account for all the `products` that the PC has spent itself."""
        if self.learned is None:
            return self.compressed.describe(products)
        return [*self.learned.describe(), f"products spent in all: {products} (samples and pilots)"]

    def release(self) -> None:
        """Let go of the operators and of what can be made again, as the next operators may be unrelated.

        What products have paid for stays, since the next operators may also be the same.
        """
        if self.learned is not None:
            self.learned.release()
        self.compressed.release()
        self.system = None

    def matrix(self, check: bool) -> Approximation | None:
        """The Hessian compressed to a tolerance, which the learned one does not meet. Later solves start from it."""
        # A solve measures asymmetry on other vectors than a build does. What it has accepted is not refused now.
        self.compressed.refresh(check, SOLVER_ASYMMETRY_LIMIT if self.learned is None else math.inf)
        return self.compressed.matrix

    def matrix_in_use(self) -> Approximation | None:
        """The matrix that is being inverted, without the recycled directions. It spends no product of the Hessian."""
        if self.learned is None:
            return self.compressed.matrix
        known, model, scale = self.learned.known, self.learned.selector.model(), 1 / self.learned.selector.multiple
        task = Task(lambda x: scale * known.on_free(model.rest(known.on_free(x))), known.partition)
        built = run_build(task, replace(self.settings, max_products=USUAL_BUDGET).with_tolerance())
        matrix = built.matrix.plus_sparse(known.sparse.scaled(scale * model.share))
        matrix = matrix if known.free is None else matrix.restricted(known.free)
        return Approximation(matrix, replace(built.report, products=0))

    def bought(self) -> tuple[Sketch | None, Composite | None]:
        """What its samples have paid for: a sketch of ``Amat − Pmat``, and a matrix, of that or an earlier one."""
        return self.compressed.bought()

    def directions(self) -> tuple[Array, Array] | None:
        """The directions of about the last Hessian, and their images, each ``(rows, k)`` in the user's order.

        It is None if there are none, or if they are of a Hessian that bounds have reduced or the solver has shifted.
        """
        learned, system = self.learned, self.system
        if (
            not (learned and learned.memory)
            or learned.known.free is not None
            or (system and (system.is_part or system.shift))
        ):
            return None
        directions, images = map(learned.known.partition.tree.to_user, learned.newest_pairs())
        return directions, images

    @property
    def _system(self) -> System:
        assert self.system is not None
        return self.system

    def _solve_and_learn(
        self, b: Array, rtol: float, radius: float | None, spent: Callable[[], int], budget: int | None
    ) -> Step:
        system, budget = self._system, budget or self.settings.max_products or _MOST_STEPS
        learned = self.learn(budget)
        samples = spent()

        def after_step(direction: Array, image: Array) -> bool:
            learned.observe(direction, image)
            return spent() < budget

        cg = TruncatedCG(system.partition.tree.communicator, system.product, b, rtol, learned.memory.open_capacity)
        try:
            step = cg.run(learned.solve, radius, after_step)
            if step.reason == NOISE:
                system.checked_trace()  # the cause may be a wrong adjoint
        except Exception:  # a product that fails may end the program, which must not lose the products before it
            self.finish(spent() - samples)
            raise
        self.finish(spent() - samples)
        self._monitor.say(f"{spent()} products, which {step.reason} ended")
        return step

    def _new_learned(self, system: System) -> LearnedHessian:
        room = plan_room(system.partition.tree)
        return LearnedHessian(
            system.known, room._replace(recycled=self.settings.recycle or room.recycled), self._monitor
        )

    def _buys_samples(self, allowance: int) -> bool:
        """Widen the sketch if the solves so far have earned that, and return whether it did.

        It is the rent-or-buy problem: samples may shorten every later solve, but any solve may be the last. So they
        cost at most a fixed share of the Krylov products so far.
        """
        (sketch, _), sampled = self.bought(), self.compressed.sampled()
        columns = sketch.columns if sketch else 0
        price = max(_LEAST_SAMPLES, round(_GROWTH * columns))
        most = min(allowance, (self.settings.max_products or USUAL_BUDGET) - columns)
        if price > most or self.settings.sample_cost * price > self._credit or (sampled and sampled.report.converged):
            return False
        self._monitor.say(f"the solves so far have earned {price} samples")
        self.compressed.widen(price)
        self._credit -= self.settings.sample_cost * price
        return True
