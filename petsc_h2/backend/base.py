"""What a backend provides. Every sweep over the tree is written once, against this."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from petsc_h2.backend.blocks import Blocks
from petsc_h2.backend.packed import Packed

Array = Any  # an array of a backend's array module


class BlockOperator(Protocol):
    """A matrix ``B`` that is zero outside some dense blocks. ``x`` and ``y`` are C-ordered, with k columns."""

    @property
    def nbytes(self) -> int:
        """Of the entries that it keeps alive."""

    def set_product(self, x: Array, y: Array) -> None:
        """``y = B x`` in the rows of the blocks, even of those with no columns. No two blocks may share a row."""

    def set_transpose_product(self, x: Array, y: Array) -> None:
        """``y = Bᵀ x`` in the columns of the blocks. No two blocks may share a column."""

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

    @property
    def panel(self) -> int:
        """How many columns a sweep should take at once. More would only need more work space."""

    def empty(self, rows: int, columns: int) -> Array:
        """Work space for a `BlockOperator`, aligned as it likes."""

    def place(
        self, blocks: Blocks, row_starts: np.ndarray, col_starts: np.ndarray, single: bool = False
    ) -> BlockOperator:
        """The matrix that has block ``i`` at ``(row_starts[i], col_starts[i])``.

        It reads the blocks in place, or with `single` keeps a float32 copy. Vectors and sums are float64 either way.
        """

    def place_symmetric(self, blocks: Blocks | Packed, starts: np.ndarray, single: bool = False) -> BlockOperator:
        """The matrix that has symmetric blocks on its diagonal. It keeps them packed."""

    def to_host(self, array: Array) -> np.ndarray:
        """The same numbers in host memory."""
