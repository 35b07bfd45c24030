"""Continuous piecewise linear functions on a triangle mesh."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

IDENTITY = np.eye(2)[:, :, None]  # as a tensor on the cells


@dataclass(frozen=True)
class Triangles:
    vertices: np.ndarray  # (n, 2)
    cells: np.ndarray  # (count, 3) vertex numbers

    @classmethod
    def unit_square(cls, side: int) -> Triangles:
        """``side × side`` squares, each cut in two."""
        corner = np.arange((side + 1) ** 2).reshape(side + 1, -1)[:-1, :-1].reshape(-1, 1)
        cells = np.concatenate([corner + np.array(offsets) for offsets in ([0, 1, side + 2], [0, side + 2, side + 1])])
        return cls(np.indices((side + 1, side + 1)).reshape(2, -1).T / side, cells)

    def stiffness(self, tensor: np.ndarray) -> sp.csr_array:
        """The matrix of ``∫ ∇u · tensor ∇v``, for a ``(2, 2, cells)`` tensor or one that broadcasts to that."""
        weights = sp.block_array([[sp.diags_array(entry) for entry in row] for row in tensor * self.areas])
        return sp.csr_array(self.gradient.T @ weights @ self.gradient)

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
