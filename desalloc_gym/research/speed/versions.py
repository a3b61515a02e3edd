"""Timing this version of the package beside an earlier one, each in a process of its own."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import desalloc_gym
from desalloc_gym.research.speed.processes import FIRST_STEP, run_python
from desalloc_gym.research.speed.timing import Measurement, Work, compare

OURS = Path(desalloc_gym.__file__).parent.parent
WORK = (  # its name in `timed_work`, in words, its unit, and the target against the first release
    ("LossNetwork-v0", "step of LossNetwork-v0", "step", 2),
    ("OverflowNetwork-v0", "step of OverflowNetwork-v0", "step", 2),
    ("LossNetwork-v0 record=False", "step of LossNetwork-v0 with record=False", "step", 2),
    ("OverflowNetwork-v0 record=False", "step of OverflowNetwork-v0 with record=False", "step", 2),
    ("log", "a log on 2 stations of 32 servers with queues", "job", 3),
    ("buffer", "simulate, buffer system", "job", 1),
)


def against(earlier: Path, rounds: int) -> Iterator[Measurement]:
    """`earlier` is the root of a checkout."""
    with _worker(OURS) as ours, _worker(earlier) as theirs:
        for name, words, unit, target in WORK:
            mine, other = _asking(ours, name), _asking(theirs, name)
            yield compare(f"{words}, against the earlier version", mine, other, unit, rounds, faster=target)
    name = "first step, compile cache empty, against the earlier version"
    yield compare(name, _cold(OURS), _cold(earlier), "process", 1, faster=2)


@contextlib.contextmanager
def _worker(root: Path) -> Iterator[Any]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("timed_work.py"))]
    environment = os.environ | {"PYTHONPATH": str(root.resolve())}
    with subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        yield process


def _asking(worker: Any, name: str) -> Work:
    def work() -> float:
        print(name, file=worker.stdin, flush=True)
        if not (answer := worker.stdout.readline()):
            raise ValueError(f"one of the two versions could not run {name!r}; its error is above")
        return float(answer)

    return work


def _cold(root: Path) -> Work:
    def work() -> float:
        with tempfile.TemporaryDirectory() as cache:
            run_python(FIRST_STEP, NUMBA_CACHE_DIR=cache, PYTHONPATH=str(root.resolve()), PYTHONSAFEPATH="1")
        return 1

    return work
