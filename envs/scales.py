"""Fixed, rough sizes of a task, by which observations and rewards are divided."""

import functools
from typing import NamedTuple

import numpy as np

from desalloc_gym.model import Layout, Scenario

WORTH = ("entered", "losses", "late", "exits", "waiting_time", "serving_time", "blocked_time")


class Scales(NamedTuple):
    rate: float  # jobs per unit time
    duration: float  # of an interval
    amount: float  # what the objective counts in an interval
    intervals: float  # in an episode

    @classmethod
    @functools.lru_cache(maxsize=16)
    def of(cls, scenario: Scenario) -> "Scales":
        layout = scenario.layout
        rate, duration = scenario.job_rate, min(map(scenario.duration, (scenario.interval, scenario.horizon)))
        amount = duration if layout.objective.per_station else rate * duration
        # Rewards outweigh the cost of the units, but prices may not.
        spend = 0.0 if layout.objective.needs else layout.objective.spend * layout.spend(layout.start) * duration
        amount = amount * _worth(scenario) + float(spend) or amount
        return cls(rate, duration, amount, scenario.duration(scenario.horizon) / duration)

    def objective(self, layout: Layout) -> float:
        """The usual size of the objective."""
        return self.amount / (self.rate * self.duration if layout.objective.per_job else self.duration)


def _worth(scenario: Scenario) -> float:
    """The most that one job adds to the objective's numerator at a stop, if it waits as long as it is served."""
    weights = scenario.layout.weights
    logged = [
        t.durations[t.visits(t.rows(*t.training))].mean()
        for t in scenario.traces
        if t.training and t.durations is not None
    ]
    means = np.array([service.mean if service else max(logged, default=1.0) for service in scenario.regimes[0].service])
    worth = [abs(weights[name]) * (means if name.endswith("_time") else 1) for name in WORTH]
    return float(np.sum(worth, axis=0).max())
