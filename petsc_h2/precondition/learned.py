"""The learned Hessian ``R + H``: the known sparse part, plus a fitted model of the rest that the pairs correct.

It is told pairs, and answers solves and products. It has no loop of its own, and makes no product of the Hessian.
`HessianSolver` and the PC feed it the steps of a CG solve, and the optimizer feeds it differences of gradients.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.compression.approximation import Approximation
from petsc_h2.krylov.memory import Memory
from petsc_h2.krylov.operators import Operator
from petsc_h2.krylov.tall import as_columns, column_groups
from petsc_h2.krylov.updates import is_of_low_rank, nystrom_terms
from petsc_h2.krylov.woodbury import woodbury
from petsc_h2.model.known import Known
from petsc_h2.model.monitor import Monitor
from petsc_h2.model.pairs import Pairs
from petsc_h2.model.snapshot import Common, Snapshot
from petsc_h2.model.tuning import Tuning
from petsc_h2.precondition.corrected import Corrected
from petsc_h2.precondition.room import Room
from petsc_h2.precondition.selector import SPARSE, SPLINES, Selector

# A posterior starts from the solves whose Hessians differ by less than this share. Older ones are a worse start than
# none, since each of their errors is one more eigenvalue to find.
_SAME_HESSIAN = 0.05


class LearnedHessian:
    """Vectors are in tree order, with zeros in the rows that are not free. All methods are collective.

    Attributes:
        memory: the pairs of the unknown part ``B``, which outlast any change of ``R``.
    """

    tuning = Tuning()

    def __init__(self, known: Known, room: Room, monitor: Monitor) -> None:
        tree = known.partition.tree
        self.known, self._monitor, self._communicator = known, monitor, tree.communicator
        self.memory = Memory(tree.communicator, tree.local_size, room.recycled, tree.backend, room.in_solve)
        self.selector = Selector(known, monitor, self.tuning)
        self._seen = self._reviewed = self._begun = 0  # counts of pairs: in all, at the last review and at `update`
        self._corrected: Corrected | None = None
        self._steps: deque[tuple[Array, Array]] = deque(maxlen=self.tuning.window // 2)  # see `observe_step`
        self._low_rank: Operator | None = None  # what replaces its inverse for the rest of this batch
        self._marks: list[float] = []  # the score of the splines at each review of this batch

    def update(self, known: Known) -> None:
        """Go on to another Hessian, or to another solve with the same one. The pairs so far now correct the model."""
        changed = not known.equals(self.known)
        if self.memory.close() or changed:
            self._corrected = None
        # A factor that is about to go first serves a last fit.
        if self._is_due() or (changed and self._seen > self._reviewed and self.selector.is_factored):
            self._review()
        if changed:
            self.known = known
            self.selector.follow(known)
        self._begun, self._low_rank, self._marks = self._seen, None, []

    def observe(self, direction: Array, image: Array) -> None:
        """Learn from a ``(rows,)`` direction of about unit curvature, and its image under the whole Hessian.

        The pairs up to the next `update` must be of one Hessian, and conjugate to each other.
        """
        self._steps.clear()
        self.memory.add(direction, image - self.known.times(direction[:, None])[:, 0])
        self._seen += 1
        steps = self._seen - self._begun
        if self._begun and steps < self.tuning.review_steps:  # in a short solve, even outdated directions help
            return
        outdated = steps.bit_count() == 1 and self._drop_outdated()  # it looks each time that the steps have doubled
        if outdated or (self._is_due() and not (self._low_rank and self._has_met_gaps())):
            self._review()
            self._low_rank = self._low_rank_inverse()

    def observe_step(self, step: tuple[Array, Array], conjugated: tuple[Array, Array]) -> None:
        """Learn from a step and its image under ``B``, which is a batch of its own, as the Hessian moves with each.

        The memory gets the pair that is `conjugated` to the ones before, at unit curvature. The fit also gets the step
        itself, since what conjugation leaves of it shows only where the model is worst.
        """
        self.memory.add(*conjugated)
        self._steps.append(step)
        self._seen += 1
        self.update(self.known)

    def adopt(self, sampled: Approximation) -> None:
        """Take a compression of ``B`` as a model."""
        self.selector.use(sampled)

    def solve(self, x: Array) -> Array:
        """The inverse times a ``(rows, k)`` block. It is positive definite, and changes only when told something."""
        return (self._low_rank or self._corrected_model().solve)(x)

    def times(self, x: Array) -> Array:
        """The product of ``R + H`` with a ``(rows, k)`` block, on all rows."""
        return self._corrected_model().times(x)

    def release(self) -> None:
        """Free the corrections. The model's factor stays, since the next fit needs it."""
        self._corrected = self._low_rank = None

    def newest_pairs(self) -> tuple[Array, Array]:
        """The directions of about the last Hessian, and their images under it, each ``(rows, k)``."""
        first = self.memory.first_agreeing(self._known_dots(slice(None), slice(None)), _SAME_HESSIAN)
        directions, rest = (as_columns(rows[first:]) for rows in self.memory.pairs)
        return directions, rest + self.known.times(directions)

    def describe(self) -> list[str]:
        """The lines of ``-ksp_view``."""
        megabytes = self._communicator.sum(2 * self.memory.pairs[0].nbytes) / 1e6
        return [
            f"no tolerance, so it learns from the solves; in use: {self.selector.winner}",
            *self.selector.model().describe(),
            f"recycled directions: {len(self.memory)}, in {megabytes:.3g} MB",
        ]

    def snapshot(self) -> Snapshot:
        directions, images = self.memory.pairs
        memory = {"directions": directions.T, "images": images.T, "batches": Common(self.memory.numbers)}
        known = {"sparse": self.known.sparse if self.known.has_sparse else None, "free": self.known.free}
        counts = {"seen": self._seen, "reviewed": self._reviewed, "begun": self._begun, "closed": self.memory.closed}
        return {"known": known, "memory": memory, "selector": self.selector.snapshot(), **counts}

    def restore(self, snapshot: Snapshot, sampled: Approximation | None) -> None:
        """Go on from a `snapshot`. It must be new, and have the snapshot's known part."""
        memory = snapshot["memory"]
        self.memory.restore(memory["directions"].T, memory["images"].T, memory["batches"], snapshot["closed"])
        self.selector.restore(snapshot["selector"], sampled)
        self._seen, self._reviewed, self._begun = (snapshot[name] for name in ("seen", "reviewed", "begun"))
        self.selector.model()

    def _corrected_model(self) -> Corrected:
        model, multiple, old = self.selector.model(), self.selector.multiple, self._corrected
        if old is None or old.model is not model or old.multiple != multiple:
            self._corrected = old = None  # which frees it first
            has_all_of_r = (
                self.selector.winner not in self.selector.fixed and self.known.has_sparse and model.share == 1
            )
            self._corrected = Corrected(model, multiple, self.memory, self.tuning.structured and has_all_of_r)
        assert self._corrected is not None
        return self._corrected

    def _is_due(self) -> bool:
        """Whether enough new pairs have come for another review. The first teach much, and later ones less."""
        steps = self.tuning.review_steps
        wanted = 1 if self._seen <= steps else max(steps, self.tuning.review_share * self._seen)
        return self._seen - self._reviewed >= wanted

    def _review(self) -> None:
        fresh, self._reviewed = self._seen - self._reviewed, self._seen
        rows = [each[-self.tuning.window :] for each in self.memory.pairs]
        is_long = self._seen - self._begun > self.tuning.long_solve
        if count := min(len(self._steps), len(self.memory)):
            steps = [np.stack(each[-count:]) for each in zip(*self._steps, strict=True)]
            is_long = count >= self.tuning.review_steps
            if SPLINES in self.selector.scores:
                rows, fresh = [_interleaved(old[-count:], new) for old, new in zip(rows, steps, strict=True)], 2 * fresh
            else:  # the first fit trusts what two halves of its pairs agree on, so it must not get each step twice
                rows = steps
        if (pairs := Pairs.of(self.known, *rows)).size:
            self.selector.review(pairs, min(fresh, pairs.size), is_long)
        # Until the window has filled, the fit is still leaving the last solve's Hessian behind.
        if SPLINES in self.selector.models and (not self._begun or self._seen - self._begun >= self.tuning.window):
            self._marks.append(self.selector.scores.get(SPLINES, 0.0))

    def _drop_outdated(self) -> bool:
        """Drop the batches whose Hessian has since changed severalfold, and return whether there were any.

        Such directions scatter the spectrum, and cost a step each.
        """
        memory = self.memory
        if not memory.closed:
            return False
        known = self._known_dots(slice(memory.closed), slice(memory.closed, None))
        if dropped := memory.drop_outdated(known, self.tuning.most_change):
            self._monitor.say(f"the Hessian has moved away from {dropped} directions in memory, which are dropped")
            self._corrected = None
        return bool(dropped)

    def _known_dots(self, left: slice, right: slice) -> np.ndarray:
        """``sᵢ·R sⱼ`` for those rows of the memory."""
        directions = self.memory.pairs[0]
        parts = [directions[left] @ self.known.times(block) for _, block in column_groups(directions[right])]
        return self._communicator.sum(np.hstack(parts))

    def _has_met_gaps(self) -> bool:
        """Whether this solve has come down to the gaps between the data, where ``B`` has a null space.

        No smooth model has one, so the mismatch leaps there. It only creeps up where the model is merely too simple.
        """
        return len(self._marks) > 2 and self._marks[-1] - self._marks[-3] > np.log(self.tuning.leap)

    def _low_rank_inverse(self) -> Operator | None:
        """The inverse of ``R`` plus Nyström's form on the open batch, or None where that would not pay.

        It beats every model if the directions have found all of ``B``. It also does if ``B`` has a null space, whose
        cluster of eigenvalues it keeps and any fit scatters.
        """
        rows = slice(self.memory.closed, None)
        if not self.known.has_sparse:
            return None
        dots = self.memory.dots[rows, rows]
        if not ((self.tuning.low_rank and is_of_low_rank(dots)) or self._has_met_gaps()):
            return None
        if np.linalg.eigvalsh(dots + dots.T)[0] < -2:  # R is over twice the Hessian somewhere, so it is no part of it
            return None
        kind = "have a null space" if self._has_met_gaps() else "be of low rank"
        self._monitor.say(f"the last {len(dots)} products show Amat − Pmat to {kind}")
        terms = nystrom_terms(self.memory.pairs[1][rows], dots)
        return woodbury(self._communicator, self.selector.fixed[SPARSE].solve, terms)


def _interleaved(first: Array, second: Array) -> Array:
    return np.stack([first, second], axis=1).reshape(2 * len(first), first.shape[1])
