"""Sparse kernels on ``(n, lanes)`` arrays, in which each source of a rank has a column.

A row is one SIMD vector, so that all sources cost little more than one. The kernels take a tuple with an item for each
lane, which makes their count a constant for the compiler. Indices are unsigned, to spare Numba's check for a sign.
They are not cached on disk: ranks that compile for different counts at once would mix up Numba's files.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

Pattern = tuple[np.ndarray, np.ndarray]  # the pointers and indices of a compressed matrix
Lanes = tuple[int, ...]


def lanes_for(columns: int) -> Lanes:
    """Padded to a width that fills whole registers."""
    return (0,) * (max(columns, 1) if columns <= 2 else -(-columns // 4) * 4)


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no row straddles two."""
    buffer = np.zeros(math.prod(shape) + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def pattern_of(matrix: sp.csr_array | sp.csc_array) -> Pattern:
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)


class _Row(types.Type):
    """A row in a register."""

    def __init__(self, width: int) -> None:
        self.vector = ir.VectorType(ir.DoubleType(), width)
        super().__init__(f"lanes.Row{width}")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        super().__init__(manager, row, row.vector)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, row: _Row) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(
        builder.gep(data, [builder.mul(index, index.type(row.vector.count))]), row.vector.as_pointer()
    )


@intrinsic
def _load(typing: Any, x: Any, i: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, x, args[0], args[1], signature.return_type), align=8)

    return _Row(len(lanes))(x, types.int64, lanes), generate


@intrinsic
def _store(typing: Any, x: Any, i: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, x, args[0], args[1], row), align=8)

    return types.void(x, types.int64, row), generate


@intrinsic
def _scaled(typing: Any, factor: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factors = row.vector(None)
        for lane in range(row.vector.count):
            factors = builder.insert_element(factors, args[0], cgutils.int32_t(lane))
        return builder.fmul(factors, args[1], flags=["contract"])

    return row(types.float64, row), generate


@intrinsic
def _sum(typing: Any, left: Any, right: Any) -> Any:
    return left(left, right), lambda context, builder, signature, args: builder.fadd(*args, flags=["contract"])


@intrinsic
def _dot(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), left.vector])
        name = f"llvm.vector.reduce.fadd.v{left.vector.count}f64"
        add_up = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(add_up, [ir.DoubleType()(0), builder.fmul(*args)], fastmath=["reassoc"])

    return types.float64(left, right), generate


@njit
def add_transposed(pattern: Pattern, values: np.ndarray, x: np.ndarray, y: np.ndarray, lanes: Lanes) -> None:
    """``y += Aᵀ x``, for a matrix that is compressed by rows."""
    pointers, columns = pattern
    for i in range(len(pointers) - 1):
        row = _load(x, i, lanes)
        for k in range(pointers[i], pointers[i + 1]):
            _store(y, columns[k], _sum(_load(y, columns[k], lanes), _scaled(values[k], row)))


@njit
def multiply(pattern: Pattern, values: np.ndarray, x: np.ndarray, y: np.ndarray, lanes: Lanes, add: bool) -> None:
    """``y = A x``, or ``y += A x``."""
    pointers, columns = pattern
    for i in range(len(pointers) - 1):
        row = _load(y, i, lanes) if add else _scaled(0.0, _load(x, i, lanes))
        for k in range(pointers[i], pointers[i + 1]):
            row = _sum(row, _scaled(values[k], _load(x, columns[k], lanes)))
        _store(y, i, row)


@njit
def add_outer(pattern: Pattern, x: np.ndarray, y: np.ndarray, values: np.ndarray, lanes: Lanes) -> None:
    """``A += y xᵀ``, on the pattern of ``A``."""
    pointers, columns = pattern
    for i in range(len(pointers) - 1):
        row = _load(y, i, lanes)
        for k in range(pointers[i], pointers[i + 1]):
            values[k] += _dot(row, _load(x, columns[k], lanes))


@njit
def substitute(
    order: np.ndarray, pattern: Pattern, values: np.ndarray, inverse_pivots: np.ndarray, x: np.ndarray, lanes: Lanes
) -> None:
    """Solve with ``(I − Uᵀ) D (I − U)`` in place. Row ``i`` of ``U`` belongs to the unknown ``order[i]``."""
    pointers, columns = pattern
    for i in range(len(order)):
        row = _load(x, order[i], lanes)
        for k in range(pointers[i], pointers[i + 1]):
            _store(x, columns[k], _sum(_load(x, columns[k], lanes), _scaled(values[k], row)))
    for i in range(len(order) - 1, -1, -1):
        row = _scaled(inverse_pivots[i], _load(x, order[i], lanes))
        for k in range(pointers[i], pointers[i + 1]):
            row = _sum(row, _scaled(values[k], _load(x, columns[k], lanes)))
        _store(x, order[i], row)
