"""Solves and square roots with a finished factorization ``H = W Wᵀ``."""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.blocks import ranges, starts_of
from petsc_h2.backend.compiled import CPU
from petsc_h2.invert.eliminate import Elimination
from petsc_h2.tree.exchange import Exchange
from petsc_h2.tree.partition import Level, Partition


class _Stage:
    """One level's part of ``W``. It maps the rows `below` to whitened rows `z` and the rows `kept` for the parent."""

    def __init__(self, level: Level, sizes_below: np.ndarray, step: Elimination) -> None:
        self.length_below, self.length_kept = int(sizes_below.sum()), int(step.kept_sizes.sum())
        self.length_z = len(step.eliminated_labels)
        self.halo = level.row_halo(step.kept_sizes)

        rows = ranges(*level.spans(sizes_below))
        kept_starts, skeletons = starts_of(step.kept_sizes)[: level.owned], step.skeleton.rows
        self.interior, self.boundary = rows[step.is_interior], rows[~step.is_interior]
        self.boundary_kept = ranges(kept_starts + skeletons, step.kept_sizes[: level.owned] - skeletons)

        z_starts, interior_starts = starts_of(step.whiten.rows), starts_of(step.whiten.cols)
        self.skeleton = CPU.place(step.skeleton, kept_starts, interior_starts)
        self.whiten = CPU.place(step.whiten, z_starts, interior_starts)
        self.colour = CPU.place(step.colour, z_starts, interior_starts)
        self.coupling = CPU.place(step.coupling, z_starts, kept_starts)

    def up(self, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``z = L⁻¹ Q_eᵀ interior`` and ``kept = [Q_sᵀ interior; boundary] − C z``."""
        interior = below[self.interior]
        z, kept = np.zeros((self.length_z, below.shape[1])), np.zeros((self.length_kept, below.shape[1]))
        self.whiten.add_product(interior, z)
        kept[self.boundary_kept] = below[self.boundary]
        self.skeleton.add_product(interior, kept)
        self.coupling.add_transpose_product(-z, kept)
        self.halo.fill_ghosts(kept)
        return z, kept

    def down(self, z: np.ndarray, kept: np.ndarray, transpose: bool) -> np.ndarray:
        """The transpose of `up`, or else its inverse. Overwrites its arguments."""
        self.halo.add_ghosts(kept)
        interior = np.zeros((len(self.interior), z.shape[1]))
        if transpose:
            self.coupling.add_product(-kept, z)
            self.whiten.add_transpose_product(z, interior)
        else:
            self.coupling.add_transpose_product(z, kept)
            self.colour.add_transpose_product(z, interior)
        self.skeleton.add_transpose_product(kept, interior)
        below = np.zeros((self.length_below, z.shape[1]))
        below[self.interior], below[self.boundary] = interior, kept[self.boundary_kept]
        return below


class Sweeps:
    """Methods are collective, on ``(local rows, k)`` arrays in tree order.

    A whitened unknown takes the row of its label, so that ``W`` is the same on any number of ranks.
    """

    def __init__(self, partition: Partition, steps: list[Elimination], weights: np.ndarray) -> None:
        """`steps` run from the leaves to the root. They factor the matrix with its rows and columns over `weights`."""
        self._weights = weights[:, None]
        sizes = [partition.leaf_sizes] + [step.kept_sizes for step in steps]
        self._stages = [_Stage(*each) for each in zip(partition.levels[-2::-1], sizes, steps, strict=False)]
        labels = np.concatenate([step.eliminated_labels for step in steps])
        self._labelled = Exchange.request(partition.tree.team, partition.tree.bounds, labels)
        self._splits = np.cumsum([stage.length_z for stage in self._stages])[:-1]

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._down(self._up(b), transpose=True)

    def sqrt(self, z: np.ndarray) -> np.ndarray:
        """``W z``."""
        return self._down(self._by_level(z), transpose=False)

    def inv_sqrt(self, z: np.ndarray) -> np.ndarray:
        """``W⁻ᵀ z``."""
        return self._down(self._by_level(z), transpose=True)

    def whiten(self, b: np.ndarray) -> np.ndarray:
        """``W⁻¹ b``."""
        return self._labelled.give_back(np.concatenate(self._up(b)))

    def _by_level(self, z: np.ndarray) -> list[np.ndarray]:
        return np.split(self._labelled.fetch(z), self._splits)

    def _up(self, rows: np.ndarray) -> list[np.ndarray]:
        whitened, rows = [], rows / self._weights
        for stage in self._stages:
            z, rows = stage.up(rows)
            whitened.append(z)
        return whitened

    def _down(self, whitened: list[np.ndarray], transpose: bool) -> np.ndarray:
        rows = np.zeros((0, whitened[0].shape[1]))
        for stage, z in zip(self._stages[::-1], whitened[::-1], strict=True):
            rows = stage.down(z, rows, transpose)
        return rows / self._weights if transpose else rows * self._weights
