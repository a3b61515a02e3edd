"""Values that never change: their arrays are read-only, and a hash says what they mean, however they were spelt."""

import dataclasses
import hashlib
import json
from functools import cache, cached_property
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import BaseModel

Array = TypeVar("Array", bound=np.ndarray)


def read_only(array: Array) -> Array:
    array.setflags(write=False)
    return array


class ReadOnlyArrays:
    """Keeps an object's arrays read-only when it is unpickled or copied, which NumPy does not."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._protect()

    def _protect(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)


def fingerprint(value: Any, digits: int | None = None) -> str:
    """Fields at their default are left out, so that adding a field to the model keeps every stored hash.

    With `digits`, real numbers outside arrays count only to so many significant digits.
    """
    text = json.dumps(value, default=_describe, sort_keys=True)
    if digits:
        text = json.dumps(json.loads(text, parse_float=lambda number: f"{float(number):.{digits}g}"))
    return hashlib.sha256(text.encode()).hexdigest()[:20]


class Fingerprinted(ReadOnlyArrays):
    """A value that never changes. It is equal to any with its fingerprint, and is its own copy."""

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Fingerprinted) and self.fingerprint == other.fingerprint)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self)


def _describe(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    if isinstance(value, BaseModel):
        return {type(value).__name__: value.model_dump(exclude_defaults=True)}
    return getattr(value, "description", None) or fields_of(value)


def fields_of(value: Any) -> dict[str, Any]:
    return {
        name: _describe(content) if isinstance(content, np.ndarray) else content
        for name, default in _defaults(value.__class__)
        if isinstance(content := getattr(value, name), np.ndarray) or content != default
    }


@cache
def _defaults(kind: Any) -> list[tuple[str, Any]]:
    return [(field.name, field.default) for field in dataclasses.fields(kind)]
