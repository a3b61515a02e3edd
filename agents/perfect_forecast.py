"""The controller that is told the next interval's counts, and nothing else of the future."""

import functools
from typing import Any

import numpy as np

from desalloc_gym.agents.adaptive.controller import Adaptive
from desalloc_gym.agents.adaptive.traffic import FORECASTS, Traffic
from desalloc_gym.agents.baselines import Informed
from desalloc_gym.envs.allocation import AllocationEnv
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation, Layout, Scenario, Trace
from desalloc_gym.sim import Record
from desalloc_gym.sim.futures import Arrivals
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.tables import Floats, Integers


class NextCounts:
    """Called with a time, it gives the jobs of the interval that begins then, for each target of each source."""

    def __init__(self, scenario: Scenario) -> None:
        self._sources, self._interval = scenario.layout.sources, scenario.interval.amount
        self._logs = [log for log in scenario.regimes[0].arrivals if isinstance(log, Trace) and not log.saturated]
        if len(self._logs) < len(self._sources):
            raise NotApplicable("it needs every job to arrive at its time in a log")
        if scenario.interval.unit != "time":
            raise NotApplicable("it needs an interval in time")
        if any(log.stops is None and len(own.targets) > 1 for log, own in zip(self._logs, self._sources, strict=True)):
            raise NotApplicable("it needs the log to say where each job goes first")

    def __call__(self, now: float) -> Integers:
        counts = []
        for log, source in zip(self._logs, self._sources, strict=True):
            jobs = log.take(log.rows(now, now + self._interval))
            if jobs.stops is None:
                counts.append(np.array([len(jobs.times)]))
            else:
                stops = jobs.stops if jobs.firsts is None else jobs.stops[jobs.firsts[:-1]]
                counts.append(np.bincount(stops, minlength=max(source.targets) + 1)[list(source.targets)])
        return np.concatenate(counts)


class ToldTraffic(Traffic):
    """Every future begins with the told counts, and the later intervals are forecast as if those had been seen."""

    def __init__(self, layout: Layout, length: float, without: str | None, told: NextCounts) -> None:
        super().__init__(layout, length, without)
        self._next_counts = told

    def observe(self, record: Record) -> None:
        self.told = self._next_counts(record.end)
        super().observe(record)
        self.rates = np.vstack([self.told, self.rates[:-1]])

    def _remember(self, record: Record) -> Integers:
        """What it gives goes to the forecasts of the rates, which thus run an interval ahead."""
        super()._remember(record)
        return self.told

    def prior(self) -> Floats:
        """The averages of past outcomes know nothing of the counts."""
        prior = super().prior()
        prior[FORECASTS:] = 0
        return prior

    def arrivals(self, rates: Floats, repeats: Integers) -> Arrivals:
        rates = np.concatenate([np.broadcast_to(self.told, rates[:1].shape), rates[1:]])
        return with_first_counts(super().arrivals(rates, repeats), self.told, self.rng)


class PerfectForecast(Informed):
    """`adaptive`, told how many jobs will come to each station in the next interval of a log."""

    name = "perfect-forecast"
    needs_record = True

    def __init__(self, layout: EnvLayout, env: AllocationEnv) -> None:
        super().__init__(layout, env)
        told, self.planner = NextCounts(env.scenario), Adaptive(layout)
        self.planner.traffic_model = functools.partial(ToldTraffic, told=told)
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        self.planner.reset(seed)

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        return self.planner.choose(current, info)


def with_first_counts(arrivals: Arrivals, told: Integers, rng: np.random.Generator) -> Arrivals:
    """Each future's first interval, thinned at random or topped up with uniform moments until it has these counts.

    Poisson arrivals thus stay Poisson given their count, and others keep most of their bursts.
    """
    counts, drawn = arrivals.counts.copy(), arrivals.counts[0].ravel()
    counts[0] = told
    wanted, cells = counts[0].ravel(), np.arange(len(drawn))
    added, pooled = np.maximum(wanted - drawn, 0), np.maximum(wanted, drawn)
    owners = np.concatenate([cells.repeat(drawn), cells.repeat(added)])
    moments = np.concatenate([arrivals.moments[: drawn.sum()], rng.random(added.sum())])
    shuffled = np.argsort(owners + rng.random(len(owners)))  # within each cell
    kept = shuffled[np.arange(len(owners)) < (pooled.cumsum() - pooled + wanted).repeat(pooled)]
    first = np.sort(owners[kept] + moments[kept]) - cells.repeat(wanted)
    return Arrivals(counts, np.concatenate([first, arrivals.moments[drawn.sum() :]]))
