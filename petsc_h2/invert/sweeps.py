"""Solves and square roots with a finished factorization ``H = W Wᵀ``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from petsc_h2.backend.blocks import blockwise, starts_of
from petsc_h2.backend.compiled import CPU
from petsc_h2.backend.threads import one_blas_thread
from petsc_h2.invert.plan import Step
from petsc_h2.tree.cluster import ClusterTree
from petsc_h2.tree.exchange import Exchange


class _Buffer:
    """A stage's rows: the interior on the way down and on the way up, what is kept, and the neighbours' ghosts."""

    def __init__(self, stage: Stage, columns: int) -> None:
        count, kept = stage.interior_count, stage.kept_count
        self.whole = np.empty((2 * count + stage.with_ghosts_count, columns))
        self.result, self.interior = self.whole[:count], self.whole[count : 2 * count]
        self.gathered, self.with_ghosts = self.whole[count : 2 * count + kept], self.whole[2 * count :]
        self.kept, self.ghosts = self.with_ghosts[:kept], self.with_ghosts[kept:]


class Stage:
    """One step's part of the solve."""

    def __init__(self, step: Step, single: bool) -> None:
        split, local, near = step.split, step.elimination.local, step.neighbours
        self._move, (self._gather, self._skeletons, self._back) = step.move, split.gathers
        sizes = near.level.with_ghosts(split.kept) if near else split.kept
        self.interior_count, self.kept_count = int(split.interiors.sum()), int(split.kept.sum())
        self.with_ghosts_count, self.halo = int(sizes.sum()), near.level.row_halo(sizes) if near else None
        self.interior_starts, self.kept_starts = starts_of(split.interiors), starts_of(sizes)

        self.local = CPU.place_symmetric(blockwise(_padded, local) if single else local, self.interior_starts, single)
        own = self.kept_starts[: len(split.kept)]
        self._restrictions = [CPU.place(step.elimination.restrict, own, self.interior_starts, single)]
        if near:
            t, s = near.level.pairs.T
            self._restrictions.append(CPU.place(near.restrict, self.kept_starts[s], self.interior_starts[t], single))
        self.nbytes = sum(each.nbytes for each in (self.local, *self._restrictions))

    def up(self, below: np.ndarray, buffer: _Buffer) -> None:
        """``kept = [boundary; 0] + restrict interior``."""
        below = below if self._move is None else self._move.fetch(below)
        np.take(below, self._gather, axis=0, out=buffer.gathered, mode="clip")
        buffer.whole[self._skeletons] = 0
        with self.adding_to_kept(buffer):
            for restriction in self._restrictions:
                restriction.add_product(buffer.interior, buffer.with_ghosts)

    def add_from_kept(self, buffer: _Buffer) -> None:
        """``result += restrictᵀ kept``."""
        if self.halo is not None:
            self.halo.fill_ghosts(buffer.with_ghosts)
        for restriction in self._restrictions:
            restriction.add_transpose_product(buffer.with_ghosts, buffer.result)

    def down(self, buffer: _Buffer, below: np.ndarray) -> None:
        """Put the result and the boundary back in the order of the rows below."""
        if self._move is None:
            np.take(buffer.whole, self._back, axis=0, out=below, mode="clip")
        else:
            below[:] = self._move.give_back(buffer.whole[self._back])

    @contextmanager
    def adding_to_kept(self, buffer: _Buffer) -> Iterator[None]:
        if self.halo is not None:
            buffer.ghosts[:] = 0
        yield
        if self.halo is not None:
            self.halo.add_ghosts(buffer.with_ghosts)


def _padded(local: np.ndarray) -> np.ndarray:
    """With enough on the diagonal to stay positive semidefinite when rounded to float32."""
    size = local.shape[1]
    return local * (1 + size * 2.0**-24 * np.eye(size))


class _Root:
    """One step's part of ``W``, beyond its `Stage`."""

    def __init__(self, step: Step, stage: Stage) -> None:
        halves, near = step.elimination.halves, step.neighbours
        assert halves is not None
        self.labels, starts = step.split.eliminated_labels, starts_of(halves.whiten.rows)
        own = stage.kept_starts[: len(starts)]
        self.whiten = CPU.place(halves.whiten, starts, stage.interior_starts)
        self.colour = CPU.place(halves.colour, starts, stage.interior_starts)
        self.skeleton = CPU.place(halves.skeleton, own + step.split.boundaries, stage.interior_starts)
        self.crossings = [CPU.place(halves.crossing, starts, own)]
        if near:
            t, s = near.level.pairs.T
            self.crossings.append(CPU.place(near.crossing, starts[t], stage.kept_starts[s]))


class Sweeps:
    """Methods are collective, on ``(local rows, k)`` arrays in tree order.

    A whitened unknown takes the row of its label, so that ``W`` is the same on any number of ranks. ``W`` takes twice
    the memory of the solve, and few need it, so its first use goes through the factorization again.
    """

    def __init__(
        self, tree: ClusterTree, stages: list[Stage], weights: np.ndarray | None, steps: Callable[[], Iterator[Step]]
    ) -> None:
        """`stages` run from the leaves to the root. They factor the matrix with its rows and columns over `weights`."""
        self._tree, self._stages, self.steps = tree, stages, steps
        self._weights = None if weights is None else weights[:, None]
        self._spare: list[list[_Buffer]] = []  # for one column; a list, since threads may solve at once

    def solve(self, b: np.ndarray) -> np.ndarray:
        with self._buffers(b.shape[1]) as buffers:
            self._up(b, buffers)
            for stage, buffer in zip(self._stages, buffers, strict=True):
                stage.local.set_product(buffer.interior, buffer.result)
            return self._down(buffers)

    def whiten(self, b: np.ndarray) -> np.ndarray:
        """``W⁻¹ b``."""
        z = np.empty((self._root_ends[-1], b.shape[1]))
        with self._buffers(b.shape[1]) as buffers:
            self._up(b, buffers)
            for root, buffer, part in zip(self._roots, buffers, self._by_stage(z), strict=True):
                root.whiten.set_product(buffer.interior, part)
        return self._labelled.give_back(z)

    def inv_sqrt(self, z: np.ndarray) -> np.ndarray:
        """``W⁻ᵀ z``."""
        with self._buffers(z.shape[1]) as buffers:
            for root, buffer, part in zip(self._roots, buffers, self._by_stage(self._labelled.fetch(z)), strict=True):
                root.whiten.set_transpose_product(part, buffer.result)
            return self._down(buffers)

    def sqrt(self, z: np.ndarray) -> np.ndarray:
        """``W z``."""
        x, parts = np.empty_like(z), self._by_stage(self._labelled.fetch(z))
        with self._buffers(z.shape[1]) as buffers:
            for i in reversed(range(len(buffers))):
                stage, root, buffer = self._stages[i], self._roots[i], buffers[i]
                with stage.adding_to_kept(buffer):
                    for crossing in root.crossings:
                        crossing.add_transpose_product(parts[i], buffer.with_ghosts)
                root.colour.set_transpose_product(parts[i], buffer.result)
                root.skeleton.add_transpose_product(buffer.kept, buffer.result)
                stage.down(buffer, buffers[i - 1].kept if i else x)
        return x if self._weights is None else x * self._weights

    def _up(self, rows: np.ndarray, buffers: list[_Buffer]) -> None:
        rows = rows if self._weights is None else rows / self._weights
        for stage, buffer in zip(self._stages, buffers, strict=True):
            stage.up(rows, buffer)
            rows = buffer.kept

    def _down(self, buffers: list[_Buffer]) -> np.ndarray:
        x = np.empty((self._tree.local_size, buffers[0].whole.shape[1]))
        for i in reversed(range(len(buffers))):
            self._stages[i].add_from_kept(buffers[i])
            self._stages[i].down(buffers[i], buffers[i - 1].kept if i else x)
        return x if self._weights is None else x / self._weights

    @contextmanager
    def _buffers(self, columns: int) -> Iterator[list[_Buffer]]:
        spare = self._spare if columns == 1 else []
        try:
            buffers = spare.pop()
        except IndexError:
            buffers = [_Buffer(stage, columns) for stage in self._stages]
        yield buffers
        spare.append(buffers)

    @cached_property
    def _roots(self) -> list[_Root]:
        with one_blas_thread():
            return [_Root(step, stage) for step, stage in zip(self.steps(), self._stages, strict=True)]

    @cached_property
    def _root_ends(self) -> list[int]:
        return np.cumsum([len(root.labels) for root in self._roots]).tolist()

    @cached_property
    def _labelled(self) -> Exchange:
        labels = np.concatenate([root.labels for root in self._roots])
        return Exchange.request(self._tree.team, self._tree.bounds, labels)

    def _by_stage(self, z: np.ndarray) -> list[np.ndarray]:
        return [z[start:end] for start, end in zip([0, *self._root_ends], self._root_ends, strict=False)]
