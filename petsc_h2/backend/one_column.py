"""The compiled product of a level's blocks with one vector. Memory bounds it, so each block is read once."""

from __future__ import annotations

from functools import partial

import numpy as np

from petsc_h2.backend.jit import compiled
from petsc_h2.backend.simd import Value, Writer, written

_STRIP = 4  # rows that share each load and store of the vectors
_AHEAD = 512  # entries


def _block(
    plain: bool, transpose: bool, code: Writer,
    data: Value, at: Value, rows: Value, cols: Value, x: Value, y: Value, row: Value, col: Value,
) -> None:  # fmt: skip
    """Add the product with a block, with its transpose, or with both."""
    whole = cols & -code.lanes
    rest = code.first_lanes(cols - whole)
    with code.loop(0, rows, _STRIP) as top:
        # A short strip repeats its last row, with no weight.
        numbers = [(top + i).at_most(rows - 1) for i in range(_STRIP)]
        lines = [data + at + number * cols for number in numbers]
        sums = [code.variable(code.zeros()) for _ in lines]
        weights = [(rows > top + i).choose(code.splat(x + row + n), code.zeros()) for i, n in enumerate(numbers)]

        def step(j: Value, mask: Value | None) -> None:
            # Short rows side by side are not a pattern that the processor foresees.
            for ahead in range(_AHEAD, _AHEAD + _STRIP * code.lanes, 8):
                code.prefetch(lines[0] + j * _STRIP + ahead)
            entries = [code.load(line + j, mask) for line in lines]
            if plain:
                values = code.load(x + col + j, mask)
                for total, entry in zip(sums, entries, strict=True):
                    total.add(entry * values)
            if transpose:
                a, b, c, d = (entry * weight for entry, weight in zip(entries, weights, strict=True))
                code.store(y + col + j, code.load(y + col + j, mask) + (a + b + c + d), mask)

        with code.loop(0, whole, code.lanes) as j:
            step(j, None)
        with code.when(cols > whole):
            step(whole, rest)
        if plain:
            target, present = y + row + top, code.first_lanes(rows - top, _STRIP)
            code.store(target, code.load(target, present) + code.totals([total.get() for total in sums]), present)


_plain = written(partial(_block, True, False))
_transposed = written(partial(_block, False, True))
_mirrored = written(partial(_block, True, True))


@compiled
def product(
    data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray,
    plain: bool, transpose: bool, overwrite: bool, low: int, high: int,
) -> None:  # fmt: skip
    """See `CompiledOperator`. It applies the blocks whose output starts in ``low : high``."""
    for block in range(len(table)):
        at, rows, cols, row, col = table[block, 0], table[block, 1], table[block, 2], table[block, 3], table[block, 4]
        to_rows, to_cols = plain and low <= row < high, transpose and low <= col < high
        if overwrite and (to_rows if plain else to_cols):
            first, count = (row, rows) if plain else (col, cols)
            for i in range(count):
                y[np.uint64(first + i), 0] = 0.0  # unsigned, to spare the test for a negative index
        arguments = (data, at, rows, cols, x, y, row, col)
        if to_rows and to_cols:
            _mirrored(arguments)
        elif to_rows:
            _plain(arguments)
        elif to_cols:
            _transposed(arguments)
