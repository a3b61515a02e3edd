"""What can only be measured in a fresh process: the start, and the peak of memory."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from desalloc_gym.research.speed.timing import Measurement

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
