"""cimba runs in a process of its own: it must be imported before Numba compiles, and can shut out scikit-learn."""

import functools
import importlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def call(module: str, function: str, *arguments: object) -> Any:
    """The result of a function of a module under `research`, which only that process imports."""
    return _process().submit(_call, module, function, *arguments).result()


@functools.cache
def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _call(module: str, function: str, *arguments: object) -> Any:
    return getattr(importlib.import_module(f"{__package__}.{module}"), function)(*arguments)
