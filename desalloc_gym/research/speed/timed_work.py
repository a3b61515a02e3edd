"""A script that does the work named on each line of its input, and prints how many units of it there were.

`processes.against` runs it with any release of the package, so it uses only what the first release had.
"""

import functools
import sys
import tempfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

import desalloc_gym as dg

JOBS = 400_000
SCENARIO = """
format = 1
control = { resource = "servers", budget = 64, objective = "loss", interval = { time = 600 } }
sources.jobs.log = { file = "jobs.csv", time = "time", station = "station", duration = "duration" }
stations = { a = { servers = 32, slots = 16 }, b = { servers = 32, slots = 16 } }
"""


@functools.cache
def replay() -> Any:
    """Times to the millisecond and long-tailed durations, which keep 85% of the servers busy."""
    rng = np.random.default_rng(0)
    jobs = {"time": rng.exponential(1 / 6, JOBS).cumsum(), "duration": rng.lognormal(1.7, 1, JOBS)}
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(jobs).round(3).assign(station=rng.choice(["a", "b"], JOBS)).to_csv(
            f"{folder}/jobs.csv", index=False
        )
        Path(folder, "replay.toml").write_text(SCENARIO, encoding="utf-8")
        return dg.load_scenario(Path(folder, "replay.toml"))


@functools.cache
def environment(task: str, *options: str) -> Any:
    return gym.make(task, record="record=False" not in options)


def do(name: str, *options: str) -> int:
    if name == "log":
        return sum(dg.simulate(replay(), [32, 32]).offered for _ in range(3))
    if name == "buffer":
        return dg.simulate("BufferAlloc-v0", [4, 4, 4, 4], time=1e7, regime=0).offered
    env, steps = environment(name, *options), 1
    start = env.reset(seed=0)[1]["allocation"]
    while not env.step(start)[3]:
        steps += 1
    return steps


if __name__ == "__main__":
    for line in sys.stdin:
        print(do(*line.split()), flush=True)
