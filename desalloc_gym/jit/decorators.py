"""The ways in which a function is compiled.

Only `allocating` functions use Numba's runtime, and so only they can create arrays. The runtime counts the references
to each array, which in the kernel would cost more than the work itself. The others are kept to loops over numbers and
arrays, with no comprehension, inner function or array expression, which lets them compile sooner.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler

from desalloc_gym.jit.linking import linked_late

try:
    from desalloc_gym.jit.pipeline import Allocating, Inner, Outer
except (ImportError, AttributeError):  # Numba's own pipeline gives the same results, and takes longer to compile
    Allocating = Inner = Outer = Compiler  # type: ignore[misc]

if numba.config.DISABLE_JIT:
    raise ValueError(
        "desalloc-gym cannot run with NUMBA_DISABLE_JIT set, since its simulator uses machine instructions that plain "
        "Python lacks; unset that variable"
    )

F = TypeVar("F", bound=Callable[..., Any])

_INTERNAL = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": Inner,
}


def inlined(function: F) -> F:
    """A step that becomes part of its callers. Python cannot call it."""
    return cast(F, numba.njit(forceinline=True, **_INTERNAL)(function))


def macro(function: F) -> F:
    """A step that is pasted in before types are inferred. Only such a step can return `by_reference`."""
    return cast(F, numba.njit(inline="always", **_INTERNAL)(function))


def routine(function: F) -> F:
    """A larger piece that compiled code calls. Python cannot call it."""
    return cast(F, numba.njit(**_INTERNAL)(function))


def separate(function: F) -> F:
    """A `routine` that is compiled when it is first reached, and cached by itself. It returns a number or None."""
    return cast(F, linked_late(_cached(function, Outer, _nrt=False, no_cpython_wrapper=True)))


def entry(function: F) -> F:
    """A function that Python calls. It releases the GIL, and is cached on disk."""
    return _cached(function, Outer, _nrt=False)


def allocating(function: F) -> F:
    """An `entry` that may create arrays."""
    return _cached(function, Allocating)


def _cached(function: F, pipeline: type, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(pipeline_class=pipeline, **options)(function)
    with contextlib.suppress(ImportError):  # a release without these internals compiles in every process
        from desalloc_gym.jit.cache import DiskCache

        dispatcher._cache = DiskCache(dispatcher, pipeline)
    return cast(F, dispatcher)
