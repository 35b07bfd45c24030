"""The compiled product of a level's blocks with many columns, in tiles of registers.

BLAS would copy each small block before it began, and would not know which block comes next.
"""

from __future__ import annotations

import numpy as np

from petsc_h2.backend.jit import compiled
from petsc_h2.backend.simd import Value, Writer, written

_FRACTION = 8  # bits after the point in the pace of a prefetch


@written
def _multiply(
    code: Writer, data: Value, x: Value, y: Value, k: Value, overwrite: Value,
    at: Value, down: Value, across: Value, outputs: Value, inputs: Value, target: Value, source: Value,
    *coming: Value,
) -> None:  # fmt: skip
    """``y[target + i] += Σ_j data[at + i down + j across] x[source + j]``.

    `coming` is the start and the length of what the next call reads of `data`, `x` and `y`. It is fetched meanwhile.
    """
    wide = code.registers // 8
    whole = k & -(wide * code.lanes)
    steps = inputs * (
        (outputs + 3 >> 2) * (whole // (wide * code.lanes))
        + (outputs + 7 >> 3) * ((k - whole + code.lanes - 1) // code.lanes)
    )
    streams = [
        (array + start, (length * (1 << _FRACTION) // (steps + 1)).at_most(8 << _FRACTION), code.variable(k * 0))
        for array, start, length in zip((data, x, y), coming[::2], coming[1::2], strict=True)
    ]

    def tile(top: Value, left: Value, height: int, width: int, mask: Value | None) -> None:
        # A short tile repeats its last row, and does not store the copies.
        lines = [data + at + (top + i).at_most(outputs - 1) * down for i in range(height)]
        sums = [[code.variable(code.zeros()) for _ in range(width)] for _ in lines]
        with code.loop(0, inputs) as j:
            for start, pace, done in streams:
                code.prefetch(start + (done.get() >> _FRACTION))
                done.add(pace)
            values = [code.load(x + (source + j) * k + left + v * code.lanes, mask) for v in range(width)]
            for line, totals in zip(lines, sums, strict=True):
                entry = code.splat(line + j * across)
                for total, value in zip(totals, values, strict=True):
                    total.add(entry * value)
        for i, totals in enumerate(sums):
            with code.when(outputs > top + i):
                for v, total in enumerate(totals):
                    place = y + (target + top + i) * k + left + v * code.lanes
                    code.store(place, overwrite.choose(total.get(), total.get() + code.load(place, mask)), mask)

    with code.loop(0, whole, wide * code.lanes) as left, code.loop(0, outputs, 4) as top:
        tile(top, left, 4, wide, None)
    with code.loop(whole, k, code.lanes) as left, code.loop(0, outputs, 8) as top:
        tile(top, left, 8, 1, code.first_lanes(k - left))


@compiled
def product(
    data: np.ndarray, table: np.ndarray, x: np.ndarray, y: np.ndarray,
    plain: bool, transpose: bool, overwrite: bool, low: int, high: int,
) -> None:  # fmt: skip
    """See `CompiledOperator`. It applies the blocks whose output starts in ``low : high``."""
    k, sides = x.shape[1], int(plain) + int(transpose)
    waiting, pending = False, (False, 0, 0, 0, 0, 0, 0, 0)
    # A mirrored block is applied twice in a row, so that the second reading is from cache.
    for turn in range(sides * len(table) + 1):
        last = turn == sides * len(table)
        at = rows = cols = row = col = 0
        second = turn % sides == 1
        if not last:
            block = turn // sides
            at, rows, cols, row, col = (
                table[block, 0],
                table[block, 1],
                table[block, 2],
                table[block, 3],
                table[block, 4],
            )
        down, across = cols, 1
        if second or not plain:
            down, across, rows, cols, row, col = 1, cols, cols, rows, col, row
        if last or low <= row < high:
            if waiting:
                _multiply((data, x, y, k, *pending, at, rows * cols, col * k, cols * k, row * k, rows * k))
            waiting, pending = True, (overwrite and not second, at, down, across, rows, cols, row, col)
