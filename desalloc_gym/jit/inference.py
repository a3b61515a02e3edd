"""Type inference that remembers its answers.

To type `a + b`, Numba tries every implementation of `+` in turn. It does so on each pass over each expression, and once
more to lower it. The answer depends only on the types and on a few of the compiler's flags.
"""

import functools
import inspect
from typing import Any, ClassVar

from numba import types
from numba.core import typing
from numba.extending import models, register_model


class RememberingContext(typing.Context):
    """Numba's own declarations, for functions that share the flags which an overload inherits from its caller.

    An overload is a function that Numba implements in Python, such as `min` or `np.zeros`. `options` compile those.
    """

    def __init__(self, shared: Any, options: dict[str, Any]) -> None:
        self.__dict__.update(vars(shared))
        self.refresh = shared.refresh  # so that new declarations extend the originals
        self._own_copy = functools.cache(functools.partial(_Function, options=options))
        self.resolve_getattr = functools.cache(super().resolve_getattr)

    def resolve_value_type(self, value: Any) -> Any:
        """Numba looks up an operator only after other attempts have failed."""
        return (inspect.isbuiltin(value) and self._lookup_global(value)) or super().resolve_value_type(value)

    def _lookup_global(self, value: Any) -> Any:
        kind = super()._lookup_global(value)
        return self._own_copy(kind) if type(kind) is types.Function else kind


class _Function(types.Function):
    """It shares no compiled code with the original, so other users of Numba are left as they were."""

    def __init__(self, original: Any, options: dict[str, Any]) -> None:
        super().__init__([_with_options(template, options) for template in original.templates])
        self._signatures: dict[Any, Any] = {}

    @property
    def key(self) -> Any:
        return self.typing_key, id(self)

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        call = tuple(arguments), tuple(dict(keywords).items())
        if call not in self._signatures:
            self._signatures[call] = super().get_call_type(context, arguments, keywords)
        return self._signatures[call]


register_model(_Function)(models.OpaqueModel)


def _with_options(template: Any, options: dict[str, Any]) -> Any:
    if not hasattr(template, "_jit_options") or not template._inline.is_never_inline:
        return template

    class Overload(template):
        _jit_options = template._jit_options | options
        _impl_cache: ClassVar[dict[Any, Any]] = {}
        _compiled_overloads: ClassVar[dict[Any, Any]] = {}

        def _get_impl(self, arguments: Any, keywords: Any) -> Any:
            call = tuple(arguments), tuple(keywords.items())  # Numba's key holds all flags, which are slow to compare
            return self._impl_cache.get(call) or self._build_impl(call, arguments, keywords)

    return Overload
