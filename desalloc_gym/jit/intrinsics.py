"""Machine instructions that Numba does not offer."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8  # floats in a vector


@intrinsic
def bits_of(context: Any, number: Any) -> Any:
    """The bits of a float, as an integer. Floats that are not negative keep their order."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.int64(types.float64), generate


@intrinsic
def float_of(context: Any, bits: Any) -> Any:
    """The inverse of `bits_of`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.int64), generate


@intrinsic
def select(context: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    """`then if condition else otherwise` without a jump, for conditions that the processor cannot predict."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    kind = context.unify_types(types.unliteral(then), types.unliteral(otherwise))
    return kind(types.boolean, kind, kind), generate


@intrinsic
def rarely(context: Any, condition: Any) -> Any:
    """The condition. What it guards is put out of the way, and leaves the registers to the usual case."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bit = ir.IntType(1)
        expect = cgutils.get_or_insert_function(builder.module, ir.FunctionType(bit, [bit, bit]), "llvm.expect.i1")
        return builder.call(expect, [arguments[0], bit(0)])

    return types.boolean(types.boolean), generate


def _data_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, arguments[0]).data


@intrinsic
def take_ticket(context: Any, counter: Any) -> Any:
    """Atomic fetch-and-add: add 1 to `counter[0]` and return what it held. No two threads get the same number."""

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        return builder.atomic_rmw("add", _data_pointer(context, builder, *call), ir.IntType(64)(1), "acq_rel")

    return types.int64(counter), generate


@intrinsic
def peek(context: Any, counter: Any) -> Any:
    """Atomic load of `counter[0]`. What its last writer wrote before it is visible afterwards (acquire order)."""
    return types.int64(counter), lambda context, builder, *call: builder.load_atomic(
        _data_pointer(context, builder, *call), "acquire", 8
    )


@intrinsic
def rewind(context: Any, counter: Any) -> Any:
    """Atomic store of 0 in `counter[0]`, which publishes this thread's earlier writes (release order)."""

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        builder.store_atomic(ir.IntType(64)(0), _data_pointer(context, builder, *call), "release", 8)
        return context.get_dummy_value()

    return types.none(counter), generate


@intrinsic
def prefetch(context: Any, array: Any, position: Any) -> Any:
    """Ask the processor to fetch `array[position]` ahead of its use. A position out of range is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _data_pointer(context, builder, signature, arguments)
        address = builder.bitcast(builder.gep(start, [arguments[1]]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, word(0), word(3), word(1)],
        )
        return context.get_dummy_value()

    return types.none(array, types.int64), generate


@intrinsic
def shift_in(context: Any, numbers: Any, first: Any, rows: Any, number: Any) -> Any:
    """Drop the least of a sorted list and insert `number`: each becomes `min(max(itself, number), the next)`.

    From `first` on, `numbers` has `rows` rows of LANES, and the list runs down one column after another. So the numbers
    that follow those of a row are the next row, and only the last needs any moved sideways.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, lanes = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(32), LANES)
        start = builder.gep(_data_pointer(context, builder, signature, arguments), [arguments[1]])
        top, one = builder.bitcast(start, row.as_pointer()), arguments[2].type(1)
        new = builder.insert_element(row(None), arguments[3], ir.IntType(32)(0))
        new = builder.shuffle_vector(new, new, lanes(None))

        def load(position: Any) -> Any:
            return builder.load(builder.gep(top, [position]), align=8)

        def replace(position: Any, following: Any) -> None:
            old = load(position)
            larger = builder.select(builder.fcmp_ordered(">", old, new), old, new)
            smaller = builder.select(builder.fcmp_ordered("<", following, larger), following, larger)
            builder.store(smaller, builder.gep(top, [position]), align=8)

        wrapped = builder.shuffle_vector(load(one.type(0)), row([math.inf] * LANES), lanes([*range(1, LANES + 1)]))
        last = builder.sub(arguments[2], one)
        with cgutils.for_range(builder, last) as loop:
            replace(loop.index, load(builder.add(loop.index, one)))
        replace(last, wrapped)
        return context.get_dummy_value()

    return types.none(numbers, types.uint64, types.uint64, types.float64), generate
