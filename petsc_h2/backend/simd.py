"""Four doubles in one register, for Numba.

The blocks have rows of 8 to 100 entries. On those, the set-up and the remainder of a loop that
LLVM vectorizes by itself cost as much as its body. LLVM lowers this type to any processor's instructions.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_REGISTER = ir.VectorType(ir.DoubleType(), 4)
_FUSABLE = ["contract"]


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="petsc_h2.Quad")


_quad = _QuadType()


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _REGISTER)


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any = _REGISTER) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), pointee.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), 4), lanes))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``array[index : index + 4]`` of a contiguous array of doubles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _quad(array, types.int64), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """``array[index : index + 4] = value``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, types.int64, _quad), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of ``array[index]``. An index past the end does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, flag = _address(context, builder, signature, args, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # to read, into every cache, data

    return types.void(array, types.int64), emit


@intrinsic
def splat(typing: Any, array: Any, index: Any) -> Any:
    """``array[index]`` in all four lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_address(context, builder, signature, args, _REGISTER.element))
        first = builder.insert_element(ir.Constant(_REGISTER, None), value, ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0, 0, 0, 0])

    return _quad(array, types.int64), emit


@intrinsic
def zeros(typing: Any) -> Any:
    return _quad(), lambda *_: ir.Constant(_REGISTER, None)


@intrinsic
def totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums of the lanes of four registers, as the lanes of one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fold(pair: Any, left: list[int], right: list[int]) -> Any:
            return builder.fadd(_shuffle(builder, pair[0], pair[1], left), _shuffle(builder, pair[0], pair[1], right))

        halves = [fold(pair, [0, 4, 2, 6], [1, 5, 3, 7]) for pair in (args[:2], args[2:])]
        return fold(halves, [0, 1, 4, 5], [2, 3, 6, 7])

    return _quad(_quad, _quad, _quad, _quad), emit


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def lanewise(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=_FUSABLE)

        return _quad(_quad, _quad), emit

    # Numba wants the two signatures to match to the letter, annotations included.
    overload(operation)(lambda a, b: (lambda a, b: lanewise(a, b)) if a == b == _quad else None)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
