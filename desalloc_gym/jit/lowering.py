"""Fewer LLVM instructions for what the kernel does most, which is to index arrays by integers.

Numba copies the array's whole header to the stack for each access. LLVM removes the copy, but by then it has been
built, printed and parsed, all of which takes time in proportion to the number of instructions.
"""

import functools
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.np.arrayobj import fix_integer_index, load_item, store_item


class _Lower(Lower):
    def lower_expr(self, result: Any, expression: Any) -> Any:
        if expression.op in ("getitem", "static_getitem"):
            array, index = expression.value, expression.index if expression.op == "getitem" else expression.index_var
            axes_left = self._axes_left(array, index)
            if axes_left == 0:
                kind = self.typeof(array.name)
                item = load_item(self.context, self.builder, kind, self._address(array, index))
                return self.context.cast(self.builder, item, kind.dtype, result)
            if axes_left == 1 and result == self.typeof(array.name).copy(ndim=1):
                return self._row(array, index, result)
        return super().lower_expr(result, expression)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if self._axes_left(array, index) != 0:
            return super().lower_setitem(array, index, value, signature)
        kind, given = self.typeof(array.name), signature.args[2]
        item = self.context.cast(self.builder, self._cast_var(value, given), given, kind.dtype)
        return store_item(self.context, self.builder, kind, item, self._address(array, index))

    def _axes_left(self, array: Any, index: Any) -> int | None:
        """None unless a contiguous array is indexed by integers alone."""
        kind = self.typeof(array.name)
        if index is None or not isinstance(kind, types.Array) or kind.layout != "C":
            return None
        indices = self._index_types(index)
        return kind.ndim - len(indices) if all(isinstance(each, types.Integer) for each in indices) else None

    def _index_types(self, index: Any) -> tuple[Any, ...]:
        kind = self.typeof(index.name)
        return tuple(kind) if isinstance(kind, types.BaseTuple) else (kind,)

    def _address(self, array: Any, index: Any) -> Any:
        """Of the item, or of the first in the row."""
        context, builder = self.context, self.builder
        data, shape = self._fields(array, "data", "shape")
        given, kinds = self.loadvar(index.name), self._index_types(index)
        is_tuple = isinstance(self.typeof(index.name), types.BaseTuple)
        values = cgutils.unpack_tuple(builder, given) if is_tuple else [given]
        lengths = cgutils.unpack_tuple(builder, shape)
        for axis, (kind, value) in enumerate(zip(kinds, values, strict=True)):
            position = fix_integer_index(context, builder, kind, value, lengths[axis])
            if context.enable_boundscheck:
                cgutils.do_boundscheck(context, builder, position, lengths[axis], axis)
            data = builder.gep(data, [functools.reduce(builder.mul, lengths[axis + 1 :], position)])
        return data

    def _row(self, array: Any, index: Any, kind: Any) -> Any:
        builder, last = self.builder, self.typeof(array.name).ndim - 1
        owner, parent, size, shape = self._fields(array, "meminfo", "parent", "itemsize", "shape")
        length = builder.extract_value(shape, last)
        axis = [cgutils.pack_array(builder, [each]) for each in (length, size)]  # its shape and its strides
        row = cgutils.make_anonymous_struct(builder, [owner, parent, length, size, self._address(array, index), *axis])
        self.incref(kind, row)
        return row

    def _fields(self, array: Any, *names: str) -> list[Any]:
        model, header = self.context.data_model_manager[self.typeof(array.name)], self.loadvar(array.name)
        return [model.get(self.builder, header, name) for name in names]


@register_pass(mutates_CFG=True, analysis_only=False)
class LeanLowering(NativeLowering):
    _name = "desalloc_lowering"
    lowering_class = _Lower
