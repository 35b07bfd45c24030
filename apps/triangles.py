"""Continuous piecewise linear functions on a triangle mesh."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Triangles:
    vertices: np.ndarray  # (n, 2)
    cells: np.ndarray  # (count, 3) vertex numbers

    @cached_property
    def areas(self) -> np.ndarray:
        return np.abs(np.linalg.det(self._edges)) / 2

    @cached_property
    def lumped_mass(self) -> np.ndarray:
        """The integral of each vertex's hat function."""
        return np.bincount(self.cells.ravel(), np.repeat(self.areas / 3, 3), len(self.vertices))

    @cached_property
    def gradient(self) -> sp.csr_array:
        """From vertex values to the x derivative on each cell, followed by the y derivative on each."""
        slopes = np.linalg.inv(self._edges) @ np.array([[-1.0, 1, 0], [-1, 0, 1]])  # (count, 2, 3)
        pointers, shape = 3 * np.arange(len(self.cells) + 1), (len(self.cells), len(self.vertices))
        parts = [sp.csr_array((slopes[:, axis].ravel(), self.cells.ravel(), pointers), shape) for axis in (0, 1)]
        return sp.csr_array(sp.vstack(parts))

    @property
    def neighbours(self) -> sp.csr_array:
        """Nonzero where two vertices share a cell: the pattern of every regularizer's Hessian."""
        rows, cols = np.repeat(self.cells, 3, axis=1).ravel(), np.tile(self.cells, 3).ravel()
        return sp.csr_array((np.ones(len(rows)), (rows, cols)))

    @property
    def _edges(self) -> np.ndarray:
        return self.vertices[self.cells[:, 1:]] - self.vertices[self.cells[:, :1]]
