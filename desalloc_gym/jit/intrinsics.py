"""Machine instructions that Numba does not offer."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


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
def shift_in(context: Any, numbers: Any, first: Any, number: Any) -> Any:
    """For 8 positions from `first`, `numbers[i] = min(max(numbers[i], number), numbers[i + 1])`.

    Over a sorted array this drops the least and inserts `number`. It loads only whole blocks, as they were stored: a
    load that straddles two recent stores has to wait for both.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block, lanes = ir.VectorType(ir.DoubleType(), 8), ir.VectorType(ir.IntType(32), 8)
        start = builder.gep(_data_pointer(context, builder, signature, arguments), [arguments[1]])
        here = builder.bitcast(start, block.as_pointer())
        old, following = (builder.load(cgutils.gep(builder, here, step), align=8) for step in (0, 1))
        shifted = builder.shuffle_vector(old, following, lanes([*range(1, 9)]))
        new = builder.insert_element(block(None), arguments[2], ir.IntType(32)(0))
        new = builder.shuffle_vector(new, new, lanes(None))
        new = builder.select(builder.fcmp_ordered(">", old, new), old, new)
        builder.store(builder.select(builder.fcmp_ordered("<", shifted, new), shifted, new), here, align=8)
        return context.get_dummy_value()

    return types.none(numbers, types.uint64, types.float64), generate
