"""Sixteen floats that compiled code handles at once, with the processor's vector instructions.

Lanes support `+`, `-` and comparisons, also with a plain number. A comparison gives a mask, which has `&` and `|`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16

_FLOATS, _FLAGS, _INDICES = (
    ir.VectorType(element, LANES) for element in (ir.DoubleType(), ir.IntType(1), ir.IntType(64))
)


class _Vector(types.Type):
    pass


_lanes, _mask = _Vector("Lanes"), _Vector("Mask")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _lanes else _FLAGS)


def _spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, _Vector):
        return value
    first = builder.insert_element(
        ir.Constant(_FLOATS, None), context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    return [_spread(context, builder, kind, value) for kind, value in zip(signature.args, arguments, strict=True)]


def _binary(operation: Any, result: _Vector, emit: Callable[[Any, Any, Any], Any]) -> None:
    @intrinsic
    def apply(context: Any, a: Any, b: Any) -> Any:
        return result(a, b), lambda context, builder, *call: emit(builder, *_operands(context, builder, *call))

    overload(operation, inline="always")(lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, _Vector) else None)


_binary(operator.add, _lanes, lambda builder, a, b: builder.fadd(a, b))
_binary(operator.sub, _lanes, lambda builder, a, b: builder.fsub(a, b))
_binary(operator.lt, _mask, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_binary(operator.le, _mask, lambda builder, a, b: builder.fcmp_ordered("<=", a, b))
_binary(operator.eq, _mask, lambda builder, a, b: builder.fcmp_ordered("==", a, b))
_binary(operator.ne, _mask, lambda builder, a, b: builder.fcmp_unordered("!=", a, b))
_binary(operator.and_, _mask, lambda builder, a, b: builder.and_(a, b))
_binary(operator.or_, _mask, lambda builder, a, b: builder.or_(a, b))


@intrinsic
def but_not(context: Any, mask: Any, other: Any) -> Any:
    return _mask(_mask, _mask), lambda context, builder, _, masks: builder.and_(masks[0], builder.not_(masks[1]))


@intrinsic
def every_lane(context: Any, number: Any) -> Any:
    return _lanes(number), lambda *call: _operands(*call)[0]


@intrinsic
def where(context: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    return _lanes(mask, then, otherwise), lambda context, builder, *call: builder.select(
        *_operands(context, builder, *call)
    )


@intrinsic
def any_lane(context: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(arguments[0], ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(_mask), generate


def _start(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows = builder.bitcast(_start(context, builder, signature.args[0], arguments[0]), _FLOATS.as_pointer())
    return builder.gep(rows, [arguments[1]])


@intrinsic
def load(context: Any, table: Any, row: Any) -> Any:
    """A row of a float64 array of shape (rows, LANES)."""
    return _lanes(table, types.int64), lambda context, builder, *call: builder.load(
        _row(context, builder, *call), align=8
    )


@intrinsic
def store(context: Any, table: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(table, types.int64, _lanes), generate


@intrinsic
def gather(context: Any, values: Any, positions: Any) -> Any:
    """`values[position]` in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _start(context, builder, values, arguments[0])
        # Adding 2⁵² leaves a whole number in the low bits, which is quicker than converting it.
        shifted = builder.bitcast(builder.fadd(arguments[1], ir.Constant(_FLOATS, [2.0**52] * LANES)), _INDICES)
        slot = cgutils.alloca_once_value(builder, builder.and_(shifted, ir.Constant(_INDICES, [2**52 - 1] * LANES)))
        indices, gathered = builder.bitcast(slot, ir.IntType(64).as_pointer()), ir.Constant(_FLOATS, None)
        for lane in map(ir.IntType(32), range(LANES)):
            value = builder.load(builder.gep(start, [builder.load(builder.gep(indices, [lane]))]))
            gathered = builder.insert_element(gathered, value, lane)
        return gathered

    return _lanes(values, _lanes), generate
