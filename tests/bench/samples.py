"""Tiny tasks and agents for the leaderboard's tests."""

import csv
import io
import json

import desalloc_gym as dg
from desalloc_gym.bench.leaderboard import run_leaderboard
from desalloc_gym.bench.reports import documents
from desalloc_gym.bench.runner.agent_specs import parse_agent
from desalloc_gym.bench.runner.store import Store
from desalloc_gym.report import as_csv, as_json

SHOP = """
format = 1
name = "Two desks"

[control]
resource = "slots"
budget = 8
objective = "loss"
interval = { time = 100 }
horizon = { time = 1_000 }

[sources.jobs]
arrivals = { law = "exponential", rate = 1.1 }
next = { a = 0.85, b = 0.15 }

[stations]
a = { slots = 1, service = { law = "exponential", rate = 1.0 } }
b = { slots = 7, service = { law = "exponential", rate = 1.0 } }

[[changes]]
at = { time = 700 }
sources.jobs.next = { a = 0.15, b = 0.85 }
"""

HOLD = """
class Hold:
    def __init__(self, env):
        pass

    def reset(self, seed=None):
        self.seed = seed

    def act(self, obs, info):
        return ACTION
"""

# It keeps state in every place it can: its module, a module that it imports, its class and the global generators.
RESTLESS = """
import random
import time
from pathlib import Path

import numpy as np

import tally

rng = np.random.default_rng(7)
WEIGHT = int(Path(__file__).with_name("weight.txt").read_text())


class Restless:
    made = 0

    def __init__(self, env):
        Restless.made += 1
        tally.seen.append(1)

    def reset(self, seed=None):
        print("noise")
        time.sleep(0.02)

    def act(self, obs, info):
        draws = rng.integers(9) + np.random.randint(9) + random.randrange(9)
        units = (draws + WEIGHT + self.made + len(tally.seen)) % 9
        return [units, 8 - units]
"""


def write_restless(folder):
    folder.mkdir(exist_ok=True)
    for name, text in {"restless.py": RESTLESS, "tally.py": "seen = []", "weight.txt": "3"}.items():
        (folder / name).write_text(text)
    return f"{folder / 'restless.py'}:Restless"


def write_hold(path, action="[6, 2]", before=""):
    path.write_text(before + HOLD.replace("ACTION", action))
    return f"{path}:Hold"


def in_a_script(units):
    """A class that no other process can import."""
    names = {"__name__": "__main__", "UNITS": units}
    exec(HOLD.replace("ACTION", "[UNITS, 8 - UNITS]"), names)
    return names["Hold"]


def rank(task, agents, out, seeds=3, **options):
    tasks = task if isinstance(task, dict) else {"shop": dg.load_scenario(task)}
    return run_leaderboard(tasks, [parse_agent(agent) for agent in agents], Store(out), seeds=seeds, **options)


def row(leaderboard, agent):
    return next(found for found in leaderboard.tasks[0].rows if found.agent == agent)


def untimed(leaderboard):
    """The JSON and the CSV, without the figures that depend on the machine."""
    document, episodes = (
        json.loads(as_json(documents.data(leaderboard))),
        list(csv.DictReader(io.StringIO(as_csv(documents.episodes(leaderboard))))),
    )
    for found in (*document["rows"], *episodes):
        del found["seconds" if "seconds" in found else "seconds_per_decision"]
    return document, episodes
