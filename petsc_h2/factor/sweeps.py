"""Solves and square roots with a finished factorization ``H = W Wᵀ``.

A solve is one sweep up the tree and one down, with the two blocks that eliminate.py leaves for each node. The boundary
rows of a node pass through unchanged.

    up:      x_interior = local · b_interior,       b_kept = [b_boundary; 0] + restrict · b_interior
    down:    x_interior ← x_interior + restrictᵀ · x_kept

What the nodes keep on one level are the rows of their parents on the next. The products with ``W``, ``Wᵀ`` and their
inverses are halves of such sweeps, with the blocks of `Halves`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property, partial

import numpy as np

from petsc_h2.backend.base import ZERO_ROW, Array
from petsc_h2.backend.blocks import joined, starts_of
from petsc_h2.backend.blockwise import blockwise
from petsc_h2.backend.dense import identity_like
from petsc_h2.backend.devices import backend_of, to_host
from petsc_h2.backend.packed import Packed
from petsc_h2.backend.threads import one_blas_thread
from petsc_h2.factor.plan import Step
from petsc_h2.parallel.exchange import Exchange
from petsc_h2.tree.cluster import ClusterTree

_SINGLE_ROUNDING = 2.0**-24  # the unit roundoff of float32


class _Buffer:
    """The vectors of one stage, as views of one ``(rows, columns)`` array.

    In order, it has the interior on the way down (`result`), the interior on the way up, what the nodes keep, and the
    ghosts of what their neighbours keep.
    """

    def __init__(self, stage: Stage, columns: int) -> None:
        count, kept = stage.interior_count, stage.kept_count
        self.whole = stage.backend.empty(2 * count + stage.with_ghosts_count, columns)
        self.result, self.interior = self.whole[:count], self.whole[count : 2 * count]
        self.gathered, self.with_ghosts = self.whole[count : 2 * count + kept], self.whole[2 * count :]
        self.kept, self.ghosts = self.with_ghosts[:kept], self.with_ghosts[kept:]


class _Work:
    """The buffers of all stages, for that many columns."""

    def __init__(self, tree: ClusterTree, stages: list[Stage], columns: int) -> None:
        self.columns = columns
        self.buffers = [_Buffer(stage, columns) for stage in stages]
        self.run_solve = tree.backend.replayer() if columns == 1 and tree.communicator.size == 1 else operator.call


class Stage:
    """What a solve needs of one step of the factorization. With `single`, its blocks are stored in float32."""

    def __init__(self, step: Step, single: bool) -> None:
        split = step.split
        local = step.elimination.local
        near = step.neighbours
        self.backend = backend = split.backend
        self._move = step.move
        self._gather, self._back = split.gathers
        sizes = near.level.with_ghosts(split.kept) if near else split.kept
        self.interior_count, self.kept_count = int(split.interiors.sum()), int(split.kept.sum())
        self.with_ghosts_count = int(sizes.sum())
        self.halo = near.level.row_halo(sizes) if near else None
        self.interior_starts, self.kept_starts = starts_of(split.interiors), starts_of(sizes)

        if single:
            local = Packed.of(blockwise(_padded, (local.sizes, local.sizes), local.unpacked()))
        self.local = backend.place_symmetric(local, self.interior_starts, single)
        blocks = step.elimination.restrict
        rows = self.kept_starts[: len(split.kept)]
        cols = self.interior_starts
        if near:
            t, s = near.level.pairs.T
            blocks = joined(blocks, near.restrict)
            rows = np.append(rows, self.kept_starts[s])
            cols = np.append(cols, cols[t])
        self.restriction = backend.place(blocks, rows, cols, single)
        self.nbytes = self.local.nbytes + self.restriction.nbytes

    def permute(self, rows: np.ndarray) -> None:
        """Make a first stage take vectors that have the unknown ``i`` in the row ``rows[i]``."""
        backend = self.backend
        self._gather = backend.asarray(np.append(rows, ZERO_ROW).astype(np.int32))[self._gather]
        self._back = self._back[backend.asarray(np.argsort(rows))]

    def gather(self, below: Array, buffer: _Buffer) -> None:
        """Fill the buffer's interior and ``kept = [boundary; 0]`` from the rows that the stage `below` has kept."""
        self.backend.take_rows(below if self._move is None else self._move.fetch(below), self._gather, buffer.gathered)

    def add_to_kept(self, products: Sequence[Callable[[Array, Array], None]], x: Array, buffer: _Buffer) -> None:
        """Add each of the `products` of `x` to the kept rows of the nodes and of their neighbours."""
        if self.halo is not None:
            self.backend.clear(buffer.ghosts)
        for add_product in products:
            add_product(x, buffer.with_ghosts)
        if self.halo is not None:
            self.halo.add_ghosts(buffer.with_ghosts)

    def add_from_kept(self, buffer: _Buffer) -> None:
        """Add ``restrictᵀ kept`` to the buffer's result."""
        if self.halo is not None:
            self.halo.fill_ghosts(buffer.with_ghosts)
        self.restriction.add_transpose_product(buffer.with_ghosts, buffer.result)

    def down(self, buffer: _Buffer, below: np.ndarray) -> None:
        """Put the result and the boundary back in the order of the rows below."""
        if self._move is None:
            self.backend.take_rows(buffer.whole, self._back, below)
        else:
            self._move.give_back(buffer.whole[self._back], below)


def _padded(local: np.ndarray) -> np.ndarray:
    """These blocks, with enough added to the diagonal that they stay positive semidefinite when rounded to float32.

    With the diagonal scaled to one, twice what rounding can change in a row is added, by Gershgorin's theorem.
    """
    diagonal = np.diagonal(local, axis1=1, axis2=2)
    sizes = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    sums = (np.abs(local) / sizes[:, None, :]).sum(axis=2) / sizes
    return local * (1 + 2 * _SINGLE_ROUNDING * sums[:, :, None] * identity_like(local))


class _Root:
    """What the products with ``W`` need of one step, beyond its `Stage`."""

    def __init__(self, step: Step, stage: Stage) -> None:
        halves = step.elimination.halves
        near = step.neighbours
        backend = stage.backend
        assert halves is not None
        self.labels = step.split.eliminated_labels
        starts = starts_of(halves.whiten.rows)
        own = stage.kept_starts[: len(starts)]
        self.whiten = backend.place(halves.whiten, starts, stage.interior_starts)
        self.colour = backend.place(halves.colour, starts, stage.interior_starts)
        self.skeleton = backend.place(halves.skeleton, own + step.split.boundaries, stage.interior_starts)
        self.crossings = [backend.place(halves.crossing, starts, own)]
        if near:
            t, s = near.level.pairs.T
            self.crossings.append(backend.place(near.crossing, starts[t], stage.kept_starts[s]))


class Sweeps:
    """The solves with a factorization. Methods are collective, on ``(local rows, k)`` arrays in tree order.

    A whitened unknown takes the row of its label, so that ``W`` is the same on any number of ranks. ``W`` takes twice
    the memory of the solve, and few callers need it, so its first use goes through the factorization again.
    """

    def __init__(
        self, tree: ClusterTree, stages: list[Stage], weights: np.ndarray | None, steps: Callable[[], Iterator[Step]]
    ) -> None:
        """`stages` run from the leaves to the root. They factor the matrix with its rows and columns over `weights`."""
        self.tree = tree
        self._stages = stages
        self._steps = steps
        self._weights = None if weights is None else tree.backend.asarray(weights[:, None])
        self._spare: dict[int, _Work] = {}  # for one column, in each queue

    def scaled(self, units: np.ndarray) -> Sweeps:
        """The sweeps for the matrix with its rows and columns multiplied by `units`, which is ``(local rows,)``."""
        weights = units if self._weights is None else units * to_host(self._weights)[:, 0]
        return Sweeps(self.tree, self._stages, weights, self._steps)

    def solve(self, b: Array) -> Array:
        """``(W Wᵀ)⁻¹ b``."""
        return self._in_panels(self._solve, b)

    def solve_in_user_order(self, b: Array) -> Array:
        """`solve`, for vectors whose rows are in the user's order."""
        if self.tree.communicator.size > 1 or self._weights is not None:
            return self.tree.to_user(self.solve(self.tree.from_user(b)))
        return self._permuted.solve(b)

    @cached_property
    def _permuted(self) -> Sweeps:
        """The sweeps for vectors in the user's order. On one rank, that order folds into the first and last gather."""
        first = copy(self._stages[0])
        first.permute(self.tree.user_rows)
        return Sweeps(self.tree, [first, *self._stages[1:]], None, self._steps)

    def whiten(self, b: Array) -> Array:
        """``W⁻¹ b``."""
        return self._in_panels(self._whiten, b)

    def inv_sqrt(self, z: Array) -> Array:
        """``W⁻ᵀ z``."""
        return self._in_panels(self._inv_sqrt, z)

    def sqrt(self, z: Array) -> Array:
        """``W z``."""
        return self._in_panels(self._sqrt, z)

    def sqrt_transpose(self, x: Array) -> Array:
        """``Wᵀ x``, the inverse of `inv_sqrt`."""
        return self._in_panels(self._sqrt_transpose, x)

    def _in_panels(self, sweep: Callable[[Array, Array, _Work], None], vectors: Array) -> Array:
        """Run a sweep on a bounded number of columns at a time. Host vectors go to a factor on a device, and back."""
        backend = self.tree.backend
        single = vectors.shape[1] == 1
        work = self._spare.pop(backend.queue, None) if single else None  # taken out, so that no other thread gets it
        source = backend.asarray(vectors).astype(float, copy=False)
        result = backend.xp.empty(vectors.shape)
        for first in range(0, vectors.shape[1], backend.panel):
            panel = source[:, first : first + backend.panel]
            target = result[:, first : first + backend.panel]
            if work is None or work.columns != panel.shape[1]:
                work = _Work(self.tree, self._stages, panel.shape[1])
            sweep(panel, target, work)
        if work and single:
            self._spare[backend.queue] = work
        return backend_of(vectors).asarray(result)

    def _solve(self, b: Array, x: Array, work: _Work) -> None:
        self._enter(b, work.buffers)
        work.run_solve(partial(self._solve_in_buffers, work.buffers))
        self._leave(work.buffers, x)

    def _solve_in_buffers(self, buffers: list[_Buffer]) -> None:
        # The blocks that the way down reads again are those that were read last, and are still in cache.
        self._up(buffers, lambda i, interior: self._stages[i].local.set_product(interior, buffers[i].result))
        self._down(buffers)

    def _whiten(self, b: Array, z: Array, work: _Work) -> None:
        whitened = self.tree.backend.empty(self._root_ends[-1], b.shape[1])
        parts = self._by_stage(whitened)
        self._enter(b, work.buffers)
        self._up(work.buffers, lambda i, interior: self._roots[i].whiten.set_product(interior, parts[i]))
        self._labelled.give_back(whitened, z)

    def _inv_sqrt(self, z: Array, x: Array, work: _Work) -> None:
        for root, buffer, part in zip(self._roots, work.buffers, self._by_stage(self._labelled.fetch(z)), strict=True):
            root.whiten.set_transpose_product(part, buffer.result)
        self._down(work.buffers)
        self._leave(work.buffers, x)

    def _sqrt(self, z: Array, x: Array, work: _Work) -> None:
        buffers = work.buffers
        parts = self._by_stage(self._labelled.fetch(z))
        for i in reversed(range(len(buffers))):
            stage = self._stages[i]
            root = self._roots[i]
            buffer = buffers[i]
            stage.add_to_kept([crossing.add_transpose_product for crossing in root.crossings], parts[i], buffer)
            root.colour.set_transpose_product(parts[i], buffer.result)
            root.skeleton.add_transpose_product(buffer.kept, buffer.result)
            stage.down(buffer, buffers[i - 1].kept if i else x)
        if self._weights is not None:
            x *= self._weights

    def _sqrt_transpose(self, x: Array, z: Array, work: _Work) -> None:
        buffers = work.buffers
        whitened = self.tree.backend.empty(self._root_ends[-1], x.shape[1])
        rows = x if self._weights is None else x * self._weights
        for stage, root, buffer, part in zip(self._stages, self._roots, buffers, self._by_stage(whitened), strict=True):
            stage.gather(rows, buffer)
            root.skeleton.add_product(buffer.interior, buffer.kept)
            root.colour.set_product(buffer.interior, part)
            if stage.halo is not None:
                stage.halo.fill_ghosts(buffer.with_ghosts)
            for crossing in root.crossings:
                crossing.add_product(buffer.with_ghosts, part)
            rows = buffer.kept
        self._labelled.give_back(whitened, z)

    def _enter(self, rows: Array, buffers: list[_Buffer]) -> None:
        self._stages[0].gather(rows if self._weights is None else rows / self._weights, buffers[0])

    def _up(self, buffers: list[_Buffer], visit: Callable[[int, Array], None]) -> None:
        """Restrict from the leaves to the root. `visit` gets the number and the interior rows of each stage."""
        for i, (stage, buffer) in enumerate(zip(self._stages, buffers, strict=True)):
            if i:
                stage.gather(buffers[i - 1].kept, buffer)
            visit(i, buffer.interior)
            stage.add_to_kept([stage.restriction.add_product], buffer.interior, buffer)

    def _down(self, buffers: list[_Buffer]) -> None:
        """Add to each stage's result the share of what it kept, from the root to the leaves."""
        for i in reversed(range(len(buffers))):
            self._stages[i].add_from_kept(buffers[i])
            if i:
                self._stages[i].down(buffers[i], buffers[i - 1].kept)

    def _leave(self, buffers: list[_Buffer], x: Array) -> None:
        self._stages[0].down(buffers[0], x)
        if self._weights is not None:
            x /= self._weights

    @cached_property
    def _roots(self) -> list[_Root]:
        """The blocks of ``W``, from a second pass of the factorization."""
        with one_blas_thread():
            return [_Root(step, stage) for step, stage in zip(self._steps(), self._stages, strict=True)]

    @cached_property
    def _root_ends(self) -> list[int]:
        return np.cumsum([len(root.labels) for root in self._roots]).tolist()

    @cached_property
    def _labelled(self) -> Exchange:
        """The exchange between whitened unknowns in the rows of their labels, and in the order of their elimination."""
        labels = np.concatenate([root.labels for root in self._roots])
        return Exchange.request(self.tree.communicator, self.tree.bounds, labels)

    def _by_stage(self, z: np.ndarray) -> list[np.ndarray]:
        """Views of the rows that each stage eliminates, from vectors in the order of elimination."""
        return [z[start:end] for start, end in zip([0, *self._root_ends], self._root_ends, strict=False)]
