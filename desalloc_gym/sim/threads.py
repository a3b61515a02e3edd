"""Running compiled code on several cores.

The pool is Python's, not Numba's: OpenMP does not survive a fork, and this one is made again in the child.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


def thread_count(threads: int | None = None) -> int:
    """`threads`, or else the variable DESALLOC_THREADS, or else the number of cores that this process may use."""
    asked = os.environ.get("DESALLOC_THREADS") if threads is None else str(threads)
    if not asked:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not asked.isdecimal() or int(asked) < 1:
        raise ValueError(f"{'DESALLOC_THREADS' if threads is None else 'threads'} must be 1 or more, not {asked!r}")
    return int(asked)


def on_threads(work: Callable[[int], object], threads: int) -> None:
    """Call `work(0)` here, and `work(1)` and so on beside it. They share their tasks, so a late one is dropped."""
    helpers = [_pool().submit(work, thread) for thread in range(1, threads)]
    try:
        work(0)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="desalloc")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
