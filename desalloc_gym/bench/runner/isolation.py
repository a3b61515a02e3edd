"""Giving every episode the same surroundings, whichever process runs it and whatever ran there before."""

import contextlib
import functools
import os
import random
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

THREAD_VARIABLES = ("DESALLOC_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _Borrowed:
    """A stream that its borrower may use, but not close."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def close(self) -> None:
        raise OSError("the agent closed the output, which the other agents need too")


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """One thread, and whatever is printed goes to standard error. The global generators are put back afterwards."""
    output: Any = _Borrowed(sys.stderr)
    with (
        _thread_pools(len(sys.modules)).limit(limits=1),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
    ):
        variables = {name: os.environ.get(name) for name in THREAD_VARIABLES}
        states = random.getstate(), np.random.get_state()  # noqa: NPY002
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002
            for name, value in variables.items():
                os.environ.pop(name, None)
                os.environ.update({} if value is None else {name: value})


@functools.lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is repeated only once more modules have been imported."""
    return ThreadpoolController()


def seed_globals(seed: int) -> None:
    """For agents that draw from a library's global generator."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
