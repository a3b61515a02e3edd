"""What needs processes of its own: the start, the peak of memory, and timings beside an earlier version."""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import desalloc_gym
from desalloc_gym.research.speed.timing import Measurement, Work, compare

IMPORT = "import gymnasium, time; t = time.perf_counter(); import desalloc_gym; print(time.perf_counter() - t)"
FIRST_STEP = "import desalloc_gym as dg; env = dg.make_env('BufferAlloc-v0'); env.reset(seed=0); env.step([4, 4, 4, 4])"
EPISODE = """
import desalloc_gym as dg
env = dg.make_env("BufferAlloc-v0", horizon={})
env.reset(seed=0)
while not (result := env.step([4, 4, 4, 4]))[3]:
    result[4]["record"].arrivals
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])  # getrusage would give the parent's peak
"""

OURS = Path(desalloc_gym.__file__).parent.parent
WORK = (  # its name in `timed_work`, in words, its unit, and the target against the first release
    ("LossNetwork-v0", "step of LossNetwork-v0", "step", 2),
    ("OverflowNetwork-v0", "step of OverflowNetwork-v0", "step", 2),
    ("LossNetwork-v0 record=False", "step of LossNetwork-v0 with record=False", "step", 2),
    ("OverflowNetwork-v0 record=False", "step of OverflowNetwork-v0 with record=False", "step", 2),
    ("log", "a log on 2 stations of 32 servers with queues", "job", 3),
    ("buffer", "simulate, buffer system", "job", 1),
)


def start(rounds: int) -> Iterator[Measurement]:
    imports = statistics.median(float(run_python(IMPORT)[0]) for _ in range(rounds))
    yield Measurement("import desalloc_gym, after Gymnasium", 1000 * imports, "ms", 50, True, "")
    with tempfile.TemporaryDirectory() as cache:
        whole = "the whole process"
        cold = run_python(FIRST_STEP, NUMBA_CACHE_DIR=cache)[1]
        yield Measurement("first step, compile cache empty", cold, "s", 12, True, whole)
        warm = statistics.median(run_python(FIRST_STEP, NUMBA_CACHE_DIR=cache)[1] for _ in range(rounds))
        yield Measurement("first step, compile cache full", warm, "s", 2, True, whole)
        if sys.platform == "linux":
            _, short, long = (  # the first run compiles
                float(run_python(EPISODE.format(horizon), NUMBA_CACHE_DIR=cache)[0]) for horizon in (2e5, 2e5, 2e6)
            )
            yield Measurement("10 times the horizon, peak memory", long / short, "× as much", 1.1, True, "with records")


def run_python(code: str, **environment: str) -> tuple[str, float]:
    """What it printed, and the seconds it took."""
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, check=True, capture_output=True, text=True
    )
    return done.stdout, time.perf_counter() - began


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
