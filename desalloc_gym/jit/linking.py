"""Calling a function that is compiled, or read from the cache, only when a call to it is first reached.

Numba compiles all that a function could call, and does so again for each caller. Here the caller holds only the place
for an address, which Python fills in. So a network pays for the parts of the kernel that it uses, and pays once.
"""

import functools
import importlib
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_RESULTS = {int: types.int64, float: types.float64, None: types.none}


def linked_late(dispatcher: Any) -> Any:
    """What compiled code calls in place of `dispatcher`, a function at the top of its module."""
    function = dispatcher.py_func
    result = _RESULTS[function.__annotations__["return"]]

    def call(context: Any, *kinds: Any) -> Any:
        signature = result(*map(types.unliteral, kinds))
        find = functools.partial(_address, function.__module__, function.__name__, signature)

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            convention = context.call_conv
            kind = convention.get_function_type(result, signature.args).as_pointer()
            callee = builder.inttoptr(_remembered(context, builder, find), kind)
            values = cgutils.unpack_tuple(builder, arguments[0])
            status, value = convention.call_function(builder, callee, result, signature.args, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return result(types.StarArgTuple.from_types(signature.args)), generate

    call.__name__ = f"{function.__module__}.{function.__name__} -> {result}"  # all of it that a caller's cache key sees
    stub = intrinsic(call)
    stub.dispatcher = dispatcher
    return stub


def _remembered(context: Any, builder: Any, find: Any) -> Any:
    """The integer that `find()` gave on the first pass. An exception, such as Ctrl-C, goes up to Python."""
    word = ir.IntType(64)
    slot = ir.GlobalVariable(builder.module, word, builder.module.get_unique_name("address"))
    slot.linkage, slot.initializer = "internal", word(0)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        finder = python.unserialize(python.serialize_object(find))
        with builder.if_then(cgutils.is_not_null(builder, finder)):
            found = python.call_function_objargs(finder, [])
            python.decref(finder)
            with builder.if_then(cgutils.is_not_null(builder, found)):
                builder.store(python.long_as_ulonglong(found), slot)
                python.decref(found)
        python.gil_release(lock)
        with builder.if_then(cgutils.is_null(builder, builder.load(slot))):
            context.call_conv.return_exc(builder)
    return builder.load(slot)


def _address(module: str, name: str, signature: Any) -> int:
    dispatcher = getattr(importlib.import_module(module), name).dispatcher
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature.args]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
