"""Whether an autoscaler would meet a service level with fewer units than the fixed advice, cold starts and all."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from desalloc_gym.advice.confidence import mean_and_interval
from desalloc_gym.advice.question import Question
from desalloc_gym.advice.reallocation import WORTHWHILE, round_lengths
from desalloc_gym.advice.scenario_tables import replaying, system_tables
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.agents.factories import Named
from desalloc_gym.bench.episode import EpisodeFailed, run_episode
from desalloc_gym.model import Allocation
from desalloc_gym.util import limits

MOST_INTERVALS = 600, 200_000  # in the log: by default, and on request
BLOCKS = 5  # of the second half, for the interval on its service level
# From frugal to generous. The first two have a target for the use of a unit, and adaptive the price of a late job, in
# what it costs to serve one.
SETTINGS = {
    "hpa": (0.95, 0.85, 0.75, 0.65, 0.55, 0.45, 0.35, 0.25, 0.15),
    "kpa": (0.95, 0.85, 0.75, 0.65, 0.55, 0.45, 0.35, 0.25, 0.15),
    "adaptive": (1.0, 2.0, 4.0, 8.0, 20.0, 60.0, 250.0),
}
WINDOWS = {"hpa": 300.0, "kpa": 60.0}  # seconds, as Kubernetes and Knative have them


@dataclass(frozen=True)
class Scaled:
    """On the second half of the log, with the setting that was chosen on the first."""

    agent: str
    setting: str
    units: float  # held on average, those that are starting too
    service_level: float
    service_level_interval: tuple[float, float]  # 95%
    beats: bool  # it meets the target, or does as well as the fixed advice, with clearly fewer units


@dataclass(frozen=True)
class Autoscaling:
    interval: float
    fixed: Scaled
    agents: list[Scaled]

    @property
    def best(self) -> Scaled | None:
        """The most frugal of those that beat the fixed advice."""
        return min((agent for agent in self.agents if agent.beats), key=lambda agent: agent.units, default=None)


def try_autoscalers(jobs: StationJobs, question: Question, advised: Allocation) -> Autoscaling | None:
    """None if the log is too short to halve."""
    shortest = max((question.startup or 0.0) / 2, jobs.span / MOST_INTERVALS[0], 4 * jobs.span / len(jobs))
    interval = question.interval or (round_lengths(shortest, jobs.span, jobs.dated) or [jobs.span])[0]
    steps = math.ceil(jobs.span / interval) if interval else 0
    if steps > MOST_INTERVALS[1]:
        raise ValueError(
            f"{question.spell('interval')} gives {steps:,} decisions, and the limit is {MOST_INTERVALS[1]:,}"
        )
    if steps < 4 * BLOCKS:
        return None
    target, half, total = question.service_level or 0.0, steps // 2, int(advised.sum())

    def run(agent: str, setting: float, length: int) -> Any:
        """By interval: the units held, the jobs that came, and those that were late or lost."""
        tables = system_tables(jobs, question, advised, interval)
        tables["control"] |= {"objective": "cost", "maximum": min(4 * int(advised.max()) + 8, limits.UNITS)}
        tables["control"] |= {"horizon": {"time": length * interval}}
        del tables["control"]["budget"]
        price = (setting if agent == "adaptive" else 1.0) * jobs.duration.mean() / question.jobs_per_unit
        for station in tables["stations"].values():
            station |= {"cost": 1.0, "prices": {"late": price, "lost": price}, "minimum": max(station["minimum"], 1)}
        options = {"target": setting, "window": math.ceil(WINDOWS[agent] / interval)} if agent in WINDOWS else {}
        rows: list[Any] = []

        def watch(info: dict[str, Any]) -> None:
            counts = info["record"].counts
            rows.append((info["allocation"].sum(), counts.offered, (1 - counts.service_level) * max(counts.offered, 1)))

        try:
            run_episode(Named(agent, options), replaying(tables, jobs), 0, env_options={"record": True}, watch=watch)
        except EpisodeFailed:  # its queue outgrew the simulator
            return np.ones((length, 3))
        return np.array(rows)

    def level(rows: Any) -> float:
        return float(max(1 - rows[:, 2].sum() / max(rows[:, 1].sum(), 1), 0.0))

    def judged(agent: str, setting: float, words: str, enough: float) -> Scaled:
        rows = run(agent, setting, steps)[half:]
        blocks, units = np.array_split(rows, BLOCKS), float(rows[:, 0].mean())
        levels, weights = np.array([(level(block), block[:, 1].sum()) for block in blocks]).T
        beats = level(rows) >= enough and units <= (1 - WORTHWHILE) * total
        return Scaled(agent, words, units, level(rows), mean_and_interval(levels, weights, bounds=(0, 1))[1], beats)

    fixed, agents = judged("static", 0.0, "", 1.0), []
    for agent, settings in SETTINGS.items():
        low, high = 0, len(settings) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if level(run(agent, settings[middle], half)) >= target else (middle + 1, high)
        words = f"a late job costs {settings[low]:g} served" if agent == "adaptive" else f"target {settings[low]:g}"
        agents.append(judged(agent, settings[low], words, min(target, fixed.service_level)))
    return Autoscaling(interval, fixed, agents)
