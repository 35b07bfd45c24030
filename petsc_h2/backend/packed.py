"""Symmetric blocks, stored once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from petsc_h2.backend.blocks import Blocks, batches, ranges
from petsc_h2.backend.dense import transposed

_STRIP = 8  # rows


@dataclass(frozen=True)
class Packed:
    """Each block is ``L + Lᵀ``, where ``L`` is a staircase: strips of rows that end with a square on the diagonal.

    A strip is an ordinary block, so the mirrored product applies it, and reads it once.
    """

    sizes: np.ndarray
    stairs: Blocks  # for each block, one row: the entries of its staircase

    @classmethod
    def of(cls, blocks: Blocks) -> Packed:
        """From the lower halves of square blocks."""
        sizes = blocks.rows
        whole = sizes // _STRIP * _STRIP
        stairs = Blocks(np.ones_like(sizes), whole * (whole + _STRIP) // 2 + (sizes - whole) * sizes)
        for members, (size,) in batches(blocks.entries, sizes):
            places, weights = _staircase(size)
            entries = np.take(blocks.take(members).reshape(len(members), 1, size * size), places, axis=2)
            stairs.put(members, entries * weights)
        return cls(sizes, stairs)

    def unpacked(self) -> Blocks:
        blocks = Blocks(self.sizes, self.sizes)
        for members, (size,) in batches(blocks.entries, self.sizes):
            lower = np.zeros((len(members), size * size))
            lower[:, _staircase(size)[0]] = self.stairs.take(members)[:, 0]
            square = lower.reshape(len(members), size, size)
            blocks.put(members, square + transposed(square))
        return blocks

    @property
    def data(self) -> np.ndarray:
        return self.stairs.data

    def scaled(self, factor: float) -> Packed:
        return Packed(self.sizes, self.stairs.scaled(factor))

    def strips(self, starts: np.ndarray) -> tuple[np.ndarray, ...]:
        """Offset, rows, columns, first row and first column of each strip, if block ``i`` starts at ``starts[i]``."""
        counts = -(-self.sizes // _STRIP)
        block, top = np.repeat(np.arange(len(counts)), counts), _STRIP * ranges(np.zeros_like(counts), counts)
        rows = np.minimum(_STRIP, self.sizes[block] - top)
        offsets = self.stairs.offsets[block] + top * (top + _STRIP) // 2
        return offsets, rows, top + rows, starts[block] + top, starts[block]


def _staircase(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where its entries are in a flattened block, and their weights: the squares on the diagonal count twice."""
    strip = np.arange(size) // _STRIP
    below = (strip[:, None] - strip).ravel()
    places = np.flatnonzero(below >= 0)
    return places, np.where(below[places] > 0, 1.0, 0.5)
