"""Calling compiled code without looking up the types of the arguments, which for the kernel's takes 6 µs."""

import importlib
from typing import Any

import numba


class Direct:
    """`call` is an `entry` whose arguments must always have the types of the first call's. Nothing checks it."""

    def __init__(self, entry: Any) -> None:
        self._entry, self.call = entry, self._first_call

    def __reduce__(self) -> tuple[Any, ...]:
        return _found, (self._entry.__module__, self._entry.__name__)

    def _first_call(self, *arguments: Any) -> Any:
        result = self._entry(*arguments)
        known = self._entry.signatures
        self.call = self._entry.get_overload(known[0] if len(known) == 1 else tuple(map(numba.typeof, arguments)))
        return result


def _found(module: str, name: str) -> Direct:
    return Direct(getattr(importlib.import_module(module), name))
