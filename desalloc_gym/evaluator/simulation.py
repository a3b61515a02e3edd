"""Figures by simulation: batch means of one long run after a warm-up, in which the episode repeats."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from desalloc_gym.evaluator.estimate import Estimate, Evaluator, Periods
from desalloc_gym.evaluator.exact import Mixture, separate
from desalloc_gym.model import Allocation, Regime, Scenario, Span
from desalloc_gym.model.distributions import Modulated
from desalloc_gym.model.layout import altered
from desalloc_gym.model.schedule import Cycle
from desalloc_gym.model.span import CLOCKS
from desalloc_gym.model.tallies import Tallies, ratio
from desalloc_gym.sim.counts import keeps_growing
from desalloc_gym.sim.fast.selection import FLOW_LINE, PARALLEL, shape_of
from desalloc_gym.sim.plans import TIME, Runner, Stretches
from desalloc_gym.sim.rollouts import Phases
from desalloc_gym.util import limits
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED
from desalloc_gym.util.tables import Floats

BATCHES = 32
TERMS = 16  # of their cosines that give the error, since the faster ones miss what correlation is left
WARM_UP = 1 / 8  # of the part of a run that is counted
MEMORIES = 5  # the least warm-up, in the longest mean time for which the network remembers something
CORRELATED = 0.4  # neighbouring batches' contents, from which the batches are too short
LONGEST_PILOT = 2e6  # events


class Simulation(Evaluator):
    """The warm-up is as long as four batches. A run is `settled` if those are nearly independent.

    With `lead_times` they are measured even where that is slow, which is where Little's law does not give them.
    """

    means, noisy = "simulation", True
    _judged = slice(None)  # the batches that show whether a queue keeps growing

    def __init__(self, scenario: Scenario, periods: Periods | None = None, *, lead_times: bool = False) -> None:
        # A plan says which units are at work, so none is ever on its way.
        layout = altered(scenario.layout, startup=0.0, shrink="overflow")
        super().__init__(replace(scenario, layout=layout), periods)
        self._measured = lead_times and layout.drops_jobs and len(layout.stops) <= limits.HISTOGRAMS
        self.runner = Runner(self.scenario, lead_times=self._measured)
        self.steady = Mixture(scenario).constant
        self.additive = separate(layout) and (self.steady or scenario.schedule.unit == "time")
        self.speed = 2.0 if shape_of(self.scenario) in (PARALLEL, FLOW_LINE) and not self._measured else 1.0
        self._plan = lru_cache(maxsize=4)(self.plan)

    @cached_property
    def shortest(self) -> float:  # type: ignore[override]
        """Doubled until a run settles, with enough servers for the load. Changing traffic takes an episode at least."""
        work = max(20_000 + 1_000 * len(self.layout.stations), MEMORIES * self._memory * self._pace / WARM_UP)
        work, ample = min(work, LONGEST_PILOT), self.layout.start
        if not self.steady or self.periods:
            return max(work, self._episode * self._events_per_unit)
        if self.layout.resource == "servers":
            load = self.load[self.layout.entry_station]
            ample = np.maximum(ample, np.ceil((load + np.sqrt(load)) / self.layout.jobs_per_unit).astype(np.int64))
        while 2 * work <= LONGEST_PILOT and not self._estimate(ample, work, 0).settled:
            work *= 2
        return work

    @cached_property
    def load(self) -> Floats:
        if any(source.saturated for source in self.layout.sources):
            return np.zeros(len(self.layout.stations))
        work = min(20_000 + MEMORIES * self._memory * self._pace / WARM_UP, LONGEST_PILOT)
        return self._estimate(self.layout.space.high, work, 0).mean("wip", "station")

    def plan(self, work: float, seed: int) -> tuple[Stretches, Phases]:
        """The batches are whole episodes where the work allows four, and the run begins late in an earlier one."""
        length, batches = work / self._events_per_unit / (1 + WARM_UP), BATCHES
        if episode := self._episode:
            episodes = max(round(length / episode), 1)
            batches = min(episodes, BATCHES) if episodes >= 4 else BATCHES
            length = episode * (episodes - episodes % batches if episodes > batches else episodes)
        memory = min(MEMORIES * self._memory * self._pace, LONGEST_PILOT) / self._events_per_unit
        warm_up = max(WARM_UP * length, memory, episode / 2)
        skipped = -warm_up % episode if episode else 0.0
        edges = warm_up + np.linspace(0, length, batches + 1)
        unit = "time" if self.steady else self.scenario.schedule.unit
        return self.stretches(edges, unit, skipped), self.phases(seed, skipped, edges[-1])

    def stretches(self, edges: Floats, unit: str = "time", skipped: float = 0.0) -> Stretches:
        """Batches between `edges`, cut further by the periods, and by the intervals if the objective is their mean."""
        ends, interval, periods = edges, self.scenario.interval, self.periods
        if self.layout.objective.per_station and (self.scenario.traces or not self.steady):
            step = self.scenario.duration(interval) / self.scenario.duration(Span(unit, 1.0))
            ends = np.union1d(ends, np.arange(-skipped % step, edges[-1], step))
        if periods:
            ends = np.union1d(ends, np.arange(-(periods.offset + skipped) % periods.every, edges[-1], periods.every))
        ends = ends[np.append(np.diff(ends) > 1e-12 * edges[-1], True) & (ends > 0)]
        middles = (ends + np.append(0.0, ends[:-1])) / 2
        period = (middles + skipped + periods.offset) // periods.every % periods.rows if periods else 0 * middles
        longest = 20 * self.scenario.duration(Span(unit, float(np.diff(edges, prepend=0.0).max())))
        return Stretches(
            ends, np.searchsorted(edges, middles) - 1, period.astype(np.int64), CLOCKS.index(unit), longest
        )

    def phases(self, seed: int, skipped: float, until: float) -> Phases:
        """The regimes from `skipped` on, on a clock that begins there."""
        regimes, ends = [], []
        for regime, end in self._regimes(seed):
            if end > skipped:
                regimes.append(regime)
                ends.append(end - skipped if end - skipped <= until else math.inf)
                if math.isinf(ends[-1]):
                    break
        return self.runner.phases(regimes, ends)

    def run(self, allocation: Allocation, seed: int, stretches: Stretches, phases: Phases) -> Tallies:
        """Only a queue that grew by more than chance explains has stranded jobs, and so has a deadlock."""
        layout = self.layout
        units = np.array(np.broadcast_to(allocation, (self.periods.rows if self.periods else 1, len(layout.space))))
        table, time, deadlocked = self.runner.run(units, seed, stretches, phases)
        if not time.any():  # a queue reached its limit during the warm-up, so that is all there is to count
            counted = stretches._replace(batch=np.maximum(stretches.batch, 0))
            table, time, deadlocked = self.runner.run(units, seed, counted, phases)
        growth, arrivals = (table[name][self._judged].sum(axis=(0, 1)) for name in ("stranded", "arrivals"))
        table["stranded"] *= keeps_growing(layout, growth, arrivals)[layout.stop_station]
        table["stranded"][0, 0, 0] += deadlocked
        if not self._measured:  # by Little's law
            table["lead_time"] = table["waiting_time"] + table["serving_time"] + table["blocked_time"]
        return Tallies(layout, table, time, units * time[..., None])

    def _estimate(self, allocation: Allocation, work: float, seed: int) -> Estimate:
        self.spent += work
        tallies = self.run(allocation, seed, *self._plan(work, seed))
        estimate = Estimate(tallies, min(len(tallies.time) - 1, TERMS))
        if tallies.unstable.any():
            return estimate
        if self._episode and work < 12 * self._episode * self._events_per_unit:
            return replace(estimate, settled=False)
        contents = estimate.values("wip")[0]
        mean, off = contents.mean(), contents - contents.mean()
        return replace(estimate, settled=bool(off[1:] @ off[:-1] <= CORRELATED * (off @ off) + (1e-4 * mean) ** 2))

    def _regimes(self, seed: int) -> Iterator[tuple[Regime, float]]:
        """Each with its end: of one episode that goes on, or of episodes end to end."""
        schedule, length = self.scenario.schedule, math.inf if self._endless else self._episode
        for number in itertools.count():
            own, began = (seed + 1_000_003 * number) % FIRST_EVALUATION_SEED, number and number * length
            phase = schedule.phase(own)
            while phase.end < length:
                yield phase.regime, began + phase.end
                phase = schedule.phase(own, phase)
            yield phase.regime, began + length

    @cached_property
    def _endless(self) -> bool:
        """Whether the episodes, end to end, are no different from one that never ends."""
        schedule = self.scenario.schedule
        if self.steady or self.scenario.traces or not isinstance(schedule, Cycle):
            return self.steady or bool(self.scenario.traces)
        rounds = self._horizon / schedule.period
        return bool(self.periods) or schedule.start is None or rounds > 50 or math.isclose(rounds, round(rounds))

    @cached_property
    def _episode(self) -> float:
        """The length after which all repeats, on the schedule's clock; 0 if nothing changes."""
        schedule, cycle = self.scenario.schedule, self.periods.cycle if self.periods else 0.0
        if self.steady:
            return cycle
        length = schedule.period if isinstance(schedule, Cycle) and self._endless else self._horizon
        return max(length, cycle)

    @cached_property
    def _horizon(self) -> float:
        """On the schedule's clock."""
        scenario, unit = self.scenario, self.scenario.schedule.unit
        if scenario.horizon.unit == unit:
            return scenario.horizon.amount
        return scenario.duration(scenario.horizon) / scenario.duration(Span(unit, 1.0))

    @cached_property
    def _pace(self) -> float:
        """Events in a unit of time, by a short run of the busiest regime and by how the others compare with it."""
        scenario, layout = self.scenario, self.layout
        rates = np.array([regime.outside_rates(layout).sum() for regime in scenario.regimes])
        span = np.array([scenario.duration(Span("events", 10_000))])
        first = np.zeros(1, np.int64)
        phases = self.runner.phases([scenario.regimes[int(rates.argmax())]], [math.inf])
        units = layout.start if layout.resource != "servers" else np.maximum(layout.start, 1)
        run = self.runner.run(units[None], 0, Stretches(span, first, first, TIME), phases)
        pace = (run.table["offered"].sum() + run.table["departures"].sum()) / (run.time.sum() or 1.0)
        return max(float(pace * ratio(rates.mean(), rates.max(), 1.0)), scenario.job_rate / 10)

    @cached_property
    def _events_per_unit(self) -> float:
        """Of the clock on which runs are laid out."""
        unit = "time" if self.steady else self.scenario.schedule.unit
        return 1.0 if unit == "events" else self._pace * self.scenario.duration(Span(unit, 1.0))

    @cached_property
    def _memory(self) -> float:
        """The longest mean of a service, of a repair, or of a phase of modulated arrivals."""
        means = [0.0]
        for regime in self.scenario.regimes:
            means += [regime.holding_means(self.layout).max(), *(each.repair for each in regime.breakdowns if each)]
            means += [1 / gaps.jumps.sum(axis=1).min() for gaps in regime.arrivals if isinstance(gaps, Modulated)]
        return max(means)
