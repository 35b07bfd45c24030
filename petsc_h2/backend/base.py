"""What a backend provides. Every sweep over the tree is written once, against this."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from petsc_h2.backend.blocks import Blocks

Array = Any  # an array of a backend's array module


class BlockOperator(Protocol):
    """A matrix ``B`` that is zero outside some dense blocks. ``x`` and ``y`` are C-ordered, with k columns."""

    def add_product(self, x: Array, y: Array) -> None:
        """``y += B x``."""

    def add_transpose_product(self, x: Array, y: Array) -> None:
        """``y += Bᵀ x``."""

    def add_mirrored_product(self, x: Array, y: Array) -> None:
        """``y += (B + Bᵀ) x``."""

    def add_symmetric_product(self, x: Array, y: Array) -> None:
        """``y += B x``, where the blocks are symmetric and on the diagonal."""


class Backend(Protocol):
    @property
    def xp(self) -> Any:
        """The array module."""

    def place(self, blocks: Blocks, row_starts: np.ndarray, col_starts: np.ndarray) -> BlockOperator:
        """The matrix that has block ``i`` at ``(row_starts[i], col_starts[i])``."""

    def to_host(self, array: Array) -> np.ndarray:
        """The same numbers in host memory."""
