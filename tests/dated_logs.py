"""Invented logs of the shapes of the public ones, and scenario files that cut them into windows."""

import numpy as np
import pandas as pd

HOUR, DAY = 3600, 86_400
MONDAY = pd.Timestamp("2025-03-03")
TRAIN_ENDS, TEST_BEGINS, DAYS = 6 * DAY, 8 * DAY, 16

WINDOWS = """
[windows]
length = "1d"
lead_in = "2d"
train = [2025-03-03, 2025-03-09]
validation = [2025-03-09, 2025-03-11]
test = [2025-03-11, 2025-03-19]
"""
SHAPES = {
    "desks": """
[control]
resource = "servers"
budget = 8
objective = "loss"
interval = { time = "2h" }
[sources.jobs]
log = { file = "log.csv", station = "where" }
[stations]
a = { servers = 4 }
b = { servers = 4 }
""",
    "bikes": """
[control]
resource = "servers"
budget = 8
objective = "profit"
interval = { time = "2h" }
shrink = "wait"
move_cost = 0.2
[sources.jobs]
log = { file = "log.csv", class = "where" }
[classes]
a = { path = ["a", "b"], visit = "first-free", reward = [3, 1] }
b = { path = ["b", "a"], visit = "first-free", reward = [3, 1] }
[stations]
a = { servers = 4 }
b = { servers = 4 }
""",
    "counts": """
[control]
resource = "servers"
maximum = 12
objective = "cost"
interval = { time = "2h" }
startup = "10min"
[sources.jobs]
log = { file = "log.csv", count = "requests" }
[stations.web]
servers = 8
slots = "unlimited"
service = { law = "exponential", mean = "20min" }
within = "1min"
patience = { law = "deterministic", value = "10min" }
cost = "1/h"
prices = { late = 1, lost = 2 }
""",
}


def jobs():
    """Mornings are busy at a, and afternoons at b. Times are whole seconds."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.integers(1, DAYS * DAY, 300 * DAYS))
    where = np.where((times % DAY < DAY / 2) == (rng.random(len(times)) < 0.9), "a", "b")
    return pd.DataFrame({"time": times, "where": where, "duration": rng.integers(60, 2400, len(times))})


def write(folder, shape="desks", rows=None, windows=WINDOWS):
    """The path of a scenario file, with its log beside it."""
    folder.mkdir(exist_ok=True)
    rows = jobs() if rows is None else rows
    if shape == "counts":
        rows = rows[rows["where"] == "a"]
        rows = pd.DataFrame({"requests": np.bincount(rows["time"] // 600)}).assign(time=lambda bins: 600 * bins.index)
    rows.assign(time=MONDAY + pd.to_timedelta(rows["time"], "s")).to_csv(folder / "log.csv", index=False)
    (path := folder / f"{shape}.toml").write_text(f"format = 1\n{SHAPES[shape]}{windows}")
    return path


def infos(env, seed, action):
    """The reward and the info of each step."""
    env.reset(seed=seed)
    truncated = False
    while not truncated:
        _, reward, _, truncated, info = env.step(action)
        yield info | {"reward": reward}
