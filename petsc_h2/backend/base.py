"""What a backend provides. Every sweep over the tree is written once, against this.

NumPy's functions pass a device's arrays on to CuPy, so the algorithms call ``np.*`` wherever their arrays live.
Only making an array and moving one need the backend. Sizes and indices stay on the host.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

if TYPE_CHECKING:
    from petsc_h2.backend.blocks import Blocks
    from petsc_h2.backend.packed import Packed

T = TypeVar("T")
R = TypeVar("R")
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


class Backend(Protocol):
    @property
    def name(self) -> str:
        """The user's word for it."""

    @property
    def xp(self) -> Any:
        """The array module."""

    @property
    def panel(self) -> int:
        """How many columns a sweep should take at once. More would only need more work space."""

    @property
    def batch_entries(self) -> int:
        """The numbers in one batch of work."""

    def asarray(self, array: Array) -> Array:
        """The array itself if it lives here, else a copy that does."""

    def zeros(self, count: int) -> Array:
        """Storage for blocks."""

    def empty(self, rows: int, columns: int) -> Array:
        """Work space for a `BlockOperator`, aligned as it likes."""

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Run batches of work, perhaps on threads. They must not communicate, nor write to the same place."""

    def take_rows(self, source: Array, rows: Array, target: Array) -> None:
        """``target[:] = source[rows]``, for unsigned rows that live here and are known to exist."""

    def add_windows(self, target: Array, source: Array, table: np.ndarray) -> None:
        """Add rectangles, which may overlap, of one flat array to another.

        A row of `table` is offset and stride in the target, the same in the source, rows and columns.
        """

    def cholesky(self, stack: Array) -> Array:
        """Lower factors. It raises NumPy's LinAlgError if one does not exist."""

    def sparse(self, matrix: Any) -> Any:
        """A SciPy CSR matrix as one that multiplies the arrays here."""

    def place(
        self, blocks: Blocks, row_starts: np.ndarray, col_starts: np.ndarray, single: bool = False
    ) -> BlockOperator:
        """The matrix that has block ``i`` at ``(row_starts[i], col_starts[i])``.

        It reads the blocks in place, or with `single` keeps a float32 copy. Vectors and sums are float64 either way.
        """

    def place_symmetric(self, blocks: Blocks | Packed, starts: np.ndarray, single: bool = False) -> BlockOperator:
        """The matrix that has symmetric blocks on its diagonal. The CPU keeps them packed; a batched GEMM cannot."""
