"""The learned Hessian ``R + H``: the known sparse part, plus a fitted model of the rest that the pairs correct.

It is told pairs, and answers solves and products. It has no loop of its own, and makes no product of the Hessian.
`HessianSolver` and the PC feed it the steps of a CG solve.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from petsc_h2.backend.base import Array
from petsc_h2.compression.approximation import Approximation
from petsc_h2.krylov.memory import Memory
from petsc_h2.krylov.tall import as_columns, column_groups
from petsc_h2.krylov.updates import bfgs_terms, is_of_low_rank, nystrom_terms, two_loops
from petsc_h2.krylov.woodbury import woodbury
from petsc_h2.matrix.product import Operator
from petsc_h2.model.known import Known
from petsc_h2.model.models import Model
from petsc_h2.model.monitor import Monitor
from petsc_h2.model.pairs import Pairs
from petsc_h2.model.snapshot import Common, Snapshot
from petsc_h2.model.tuning import Tuning
from petsc_h2.precondition.selector import DIAGONAL, SPARSE, SPLINES, Selector


class LearnedHessian:
    """Vectors are in tree order, with zeros in the rows that are not free. All methods are collective.

    Attributes:
        memory: the pairs of the unknown part ``B``, which outlast any change of ``R``.
    """

    tuning = Tuning()

    def __init__(self, known: Known, capacity: int, monitor: Monitor) -> None:
        """It keeps at most `capacity` pairs of earlier Hessians."""
        tree = known.partition.tree
        self.known, self._monitor, self._communicator = known, monitor, tree.communicator
        self.memory = Memory(tree.communicator, tree.local_size, capacity, tree.backend)
        self.selector = Selector(known, monitor, self.tuning)
        self._seen = self._reviewed = self._begun = 0  # counts of pairs: in all, at the last review and at `update`
        self._inverse: tuple[Model, Operator] | None = None  # of that model, once the closed batches have corrected it
        self._low_rank: Operator | None = None  # what replaces that for the rest of this batch
        self._marks: list[tuple[int, float]] = []
        self._two_loops: dict[int, Callable[[Operator], Operator]] = {}

    def update(self, known: Known) -> None:
        """Go on to another Hessian, or another solve with the same one. The pairs so far begin to count."""
        changed = not known.equals(self.known)
        if dropped := self.memory.close(self.tuning.most_drift):
            self._monitor.say(f"the Hessian has moved away from {dropped} directions in memory, which are dropped")
        if self._is_due() or (
            changed and self._seen > self._reviewed and self.selector.models[self.selector.winner].ready
        ):
            self._review()
        if changed:
            self.known = known
            self.selector.follow(known)
        self._begun, self._inverse, self._low_rank, self._marks, self._two_loops = self._seen, None, None, [], {}

    def observe(self, direction: Array, image: Array) -> None:
        """Learn from a ``(rows,)`` direction of about unit curvature, and its image under the whole Hessian."""
        self.memory.add(direction, image - self.known.times(direction[:, None])[:, 0])
        self._seen += 1
        steps, tuning = self._seen - self._begun, self.tuning
        # In a short solve even outdated directions help. In a long one, it looks each time that the steps have doubled.
        outdated = steps >= tuning.outdated_from and steps.bit_count() == 1 and self._drop_outdated()
        due = self._is_due() and (not self._begun or steps >= tuning.review_steps)
        if outdated or (due and not (self._low_rank and self._met_gaps())):
            self._review()
            self._low_rank = self._low_rank_inverse()

    def adopt(self, sampled: Approximation) -> None:
        """Take a compression of ``B`` as a model."""
        self.selector.use(sampled)

    def solve(self, x: Array) -> Array:
        """The inverse times a ``(rows, k)`` block. It is positive definite, and changes only when told something."""
        if self._low_rank is not None:
            return self._low_rank(x)
        model = self.selector.model()
        if self._inverse is None or self._inverse[0] is not model:
            self._inverse = None  # which frees the old one first
            with self._monitor.timed("H2Factor"):
                self._inverse = model, self._corrected(model)
        return self._inverse[1](x) * (1.0 if self.memory.closed else self.selector.multiple)

    def release(self) -> None:
        """Free the corrected inverse. The model's factor stays, since the next fit needs it."""
        self._inverse, self._low_rank, self._two_loops = None, None, {}

    def newest_pairs(self) -> tuple[Array, Array]:
        """The directions of about the last Hessian, and their images under it, each ``(rows, k)``."""
        first = self.memory.first_agreeing(self._known_dots(slice(None), slice(None)), self.tuning.same_hessian)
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

    def _corrected(self, model: Model) -> Operator:
        """The model's inverse after the BFGS updates by the closed batches: of ``B`` alone if that can be done."""
        known, memory, multiple = self.known, self.memory, self.selector.multiple
        if not memory.closed:
            return model.solve
        solve, batches = lambda x: multiple * model.solve(x), memory.batches
        if (
            self.tuning.structured
            and self.selector.winner in (SPLINES, DIAGONAL)
            and known.has_sparse
            and model.share == 1
        ):
            with suppress(np.linalg.LinAlgError):
                directions, rest = (rows[: memory.closed] for rows in memory.pairs)
                dots = memory.dots[: memory.closed, : memory.closed]
                terms = bfgs_terms(self._communicator, directions, rest, dots, batches, model.rest)
                if structured := woodbury(self._communicator, model.solve, terms, known.on_free):
                    # It leaves out the directions in which B has no curvature, so the newest batch is applied again.
                    solve, batches = structured, batches[-1:]
        if len(batches) not in self._two_loops:
            self._two_loops = {len(batches): self._two_loops_of(batches)}
        return self._two_loops[len(batches)](solve)

    def _two_loops_of(self, batches: list[slice]) -> Callable[[Operator], Operator]:
        """The update of an inverse of the whole Hessian, on the free rows, by these last batches."""
        known, first = self.known, batches[0].start
        directions, images = (rows[first : self.memory.closed] for rows in self.memory.pairs)
        if known.free is not None:
            directions, images = directions * known.free, images * known.free
        if known.has_sparse:
            images = images.copy()
            for group, block in column_groups(directions):
                images[group] += as_columns(known.times(block))
        batches = [slice(each.start - first, each.stop - first) for each in batches]
        return two_loops(self._communicator, directions, images, batches)

    def _is_due(self) -> bool:
        """Whether enough new pairs have come for another review. The first teach much, and later ones less."""
        steps = self.tuning.review_steps
        wanted = 1 if self._seen <= steps else max(steps, self.tuning.review_share * self._seen)
        return self._seen - self._reviewed >= wanted

    def _review(self) -> None:
        fresh, self._reviewed = self._seen - self._reviewed, self._seen
        pairs = Pairs.of(self.known, *(rows[-self.tuning.window :] for rows in self.memory.pairs))
        if pairs.size:
            long_solve = self.tuning.long_later_solve if self._begun else self.tuning.long_solve
            self.selector.review(pairs, min(fresh, pairs.size), self._seen - self._begun > long_solve)
            if SPLINES in self.selector.scores:
                self._marks.append((self._seen, self.selector.scores[SPLINES]))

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
            self._inverse, self._two_loops = None, {}
        return bool(dropped)

    def _known_dots(self, left: slice, right: slice) -> np.ndarray:
        """``sᵢ·R sⱼ`` for those rows of the memory."""
        directions = self.memory.pairs[0]
        parts = [directions[left] @ self.known.times(block) for _, block in column_groups(directions[right])]
        return self._communicator.sum(np.hstack(parts))

    def _met_gaps(self) -> bool:
        if not (self.known.has_sparse and self._marks):
            return False
        now, mark = self._marks[-1]
        first = self._begun and self._begun + self.tuning.window
        before = [each for count, each in self._marks if first <= count <= now - self.tuning.judged]
        return bool(before) and mark > np.log(self.tuning.leap) + before[-1]

    def _low_rank_inverse(self) -> Operator | None:
        """The inverse of ``R`` plus Nyström's form on the open batch, or None where that would not pay.

        It beats every model if the directions have found all of ``B``. It also does if ``B`` has a null space, whose
        cluster of eigenvalues it keeps and any fit scatters.
        """
        rows = slice(self.memory.closed, None)
        if not self.known.has_sparse:
            return None
        dots = self.memory.dots[rows, rows]
        if not ((self.tuning.low_rank and is_of_low_rank(dots)) or self._met_gaps()):
            return None
        if np.linalg.eigvalsh(dots + dots.T)[0] < -2:  # R is over twice the Hessian somewhere, so it is no part of it
            return None
        kind = "have a null space" if self._met_gaps() else "be of low rank"
        self._monitor.say(f"the last {len(dots)} products show Amat − Pmat to {kind}")
        terms = nystrom_terms(self.memory.pairs[1][rows], dots)
        return woodbury(self._communicator, self.selector.models[SPARSE].solve, terms)
