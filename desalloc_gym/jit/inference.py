"""Type inference that remembers its answers.

To type `a + b`, Numba tries every implementation of `+` in turn. It does so on each pass over each expression, and once
more to lower it. The answer depends only on the types and on a few of the compiler's flags.
"""

import functools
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
        self._options = options
        self._own: dict[Any, _Function] = {}
        self.resolve_getattr = functools.cache(super().resolve_getattr)

    def resolve_value_type(self, value: Any) -> Any:
        if callable(value) and value in self._own:
            return self._own[value]
        kind = super().resolve_value_type(value)
        if type(kind) is types.Function:
            kind = self._own[value] = _Function(kind, self._options)
        return kind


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
