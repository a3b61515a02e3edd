"""Figures by replay of a log. Its blocks are the batches, so the errors say how far another such log could differ."""

import math
from functools import cached_property

import numpy as np

from desalloc_gym.evaluator.bins import Bins
from desalloc_gym.evaluator.estimate import Estimate, Evaluator, Periods
from desalloc_gym.evaluator.resampling import DAY, WEEK, block_edges, terms_of
from desalloc_gym.evaluator.simulation import Simulation
from desalloc_gym.model import Allocation, Scenario, Trace
from desalloc_gym.model.goal import weighs_waiting
from desalloc_gym.model.tallies import Tallies
from desalloc_gym.sim.plans import Stretches
from desalloc_gym.sim.rollouts import Phases
from desalloc_gym.util.tables import Floats

SEEDS = 4  # the most, where the scenario draws something besides the log
FEWEST_JOBS = 50  # from which a log is taken for a sample, and not for all that there was
FATES = ("waiting_time", "losses", "abandoned", "late", "late_abandoned", "repeats")  # of a job that is still waiting
DEPARTURES = ("arrivals", "departures", "exits", "lead_time")


def is_batch(trace: Trace) -> bool:
    """Whether its jobs are all that there are, and no sample: they are few, or come long before a usual one ends."""
    if trace.width or len(trace.times) < FEWEST_JOBS:
        return not trace.width
    stay = 0.0 if trace.durations is None else trace.durations.sum() / len(trace.times)
    return not trace.saturated and bool(3 * trace.times[-1] <= stay)


def replay_of(
    scenario: Scenario,
    periods: Periods | None = None,
    *,
    lead_times: bool = False,
    as_played: bool = False,
    blocks: int | None = None,
) -> Evaluator:
    """The evaluator of a scenario with a log.

    Args:
        scenario: Its log has jobs or counts.
        periods: Those of a timetable.
        lead_times: Whether they are measured where Little's law does not give them.
        as_played: Asks for the figures of the episode itself, and not of the world that the log came from.
        blocks: So many of one length. By default they are whole days where the log has enough.
    """
    if scenario.traces[0].width:
        return Bins(scenario, periods, blocks)
    return Replay(scenario, periods, lead_times=lead_times, as_played=as_played, blocks=blocks)


class Replay(Simulation):
    """A log begins empty, and the world did not. So the log's end is played first, as if the log went round."""

    means, noisy = "replay", False

    def __init__(
        self, scenario: Scenario, periods: Periods | None, *, lead_times: bool, as_played: bool, blocks: int | None
    ) -> None:
        trace, horizon, self._lead = scenario.traces[0], scenario.horizon, 0.0
        alone = len(scenario.layout.sources) == len(scenario.regimes) == 1 and not as_played
        self._end, whole = horizon.amount, is_batch(trace)
        if alone and trace.saturated:
            self._lead = min(math.ceil(self._end / 20), 1000)
        elif alone and horizon.unit == "time" and trace.times[-1] > 0:
            self._end = min(
                float(trace.times[-1]) * (1 + 1e-9),
                scenario.stated_horizon.amount if scenario.stated_horizon else math.inf,
            )
            if trace.durations is not None and not whole:
                trace, self._lead = _after_its_own_end(trace, scenario.layout.calendar is not None)
                scenario = scenario.with_trace(trace) if self._lead else scenario
        super().__init__(scenario, periods, lead_times=lead_times)
        calendar = scenario.layout.calendar if horizon.unit == "time" else None
        self._edges = block_edges(self._end, calendar, 1 if as_played else blocks, len(trace.times))
        # A batch is followed to its last departure. Other jobs that are left waiting, until they begin.
        self._drained: tuple[str, ...] = ()
        to_its_end = alone and horizon.unit == "time" and self._end >= trace.times[-1] and trace.durations is not None
        if to_its_end and not (self._lead or periods or self.layout.objective.per_station):
            self._drained = FATES + DEPARTURES if whole else () if self.layout.links else FATES
        if self._drained and self.layout.objective == "cost" and not weighs_waiting("cost", self.layout):
            self._judged = slice(-1)  # or a backlog that is left at the log's end would cost nothing
        rough = self.layout.objective.per_station and scenario.interval.unit != horizon.unit
        self.as_played, self.exact = as_played, scenario.deterministic and not rough
        self.seeds = range(1 if scenario.deterministic else min(math.ceil(20_000 / len(trace.times)), SEEDS))
        self.additive &= horizon.unit == "time"

    @cached_property
    def shortest(self) -> float:  # type: ignore[override]
        rows = sum(len(trace.times if trace.stops is None else trace.stops) for trace in self.scenario.traces)
        return len(self.seeds) * max(2.0 * rows, 5_000)  # a restart costs about that many events

    @cached_property
    def load(self) -> Floats:
        trace = self.scenario.traces[0]
        if any(source.saturated for source in self.layout.sources):
            return np.zeros(len(self.layout.stations))
        if self._drained and trace.firsts is None and trace.stops is not None and self.layout.resource == "servers":
            return (
                np.bincount(self.layout.stop_station[trace.stops], trace.durations, len(self.layout.stations))
                / self._end
            )
        return self.estimate([self.layout.space.high])[0].mean("wip", "station")

    def plan(self, work: float, seed: int) -> tuple[Stretches, Phases]:
        edges, unit = self._lead + self._edges, self.scenario.horizon.unit
        if self._drained:
            edges = np.append(edges, 2 * edges[-1] + np.asarray(self.scenario.traces[0].durations).sum())
        until = edges[-1] if self.scenario.schedule.unit == unit else 20 * self._horizon
        return self.stretches(edges, unit, -self._lead), self.phases(seed, 0.0, until)

    def _estimate(self, allocation: Allocation, work: float, seed: int) -> Estimate:
        self.spent += self.shortest
        tallies = Tallies.stack([self.run(allocation, each, *self._plan(0.0, each)) for each in self.seeds]).mean(-3)
        if self._drained:
            for name in self._drained:
                tallies.table[name][-2] += tallies.table[name][-1]
            tallies = tallies[:-1]
        if self.as_played:
            tallies.table["stranded"] = 0.0
        return Estimate(tallies, terms_of(len(tallies.time)))


def _after_its_own_end(trace: Trace, dated: bool) -> tuple[Trace, float]:
    """The log behind those of its own jobs that would still matter, had it been going round; and how far behind."""
    stays = trace.job_durations()
    span, memory = float(trace.times[-1]), 10 * float(stays.mean())
    if memory < 0.02 * span:
        return trace, 0.0
    period = next((unit * (1.02 * span // unit) for unit in (WEEK, DAY) if dated and span > 1.9 * unit), span)
    rounds = range(min(math.ceil((stays.max() + memory) / period), 30), 0, -1)
    earlier = [np.flatnonzero((trace.times < period) & (trace.times + stays + memory > n * period)) for n in rounds]
    times = np.concatenate(
        [*(trace.times[jobs] - n * period for n, jobs in zip(rounds, earlier, strict=True)), trace.times]
    )
    lead = math.ceil(-times[0]) if span > 10 else -times[0]
    jobs = np.concatenate([*earlier, np.arange(len(stays))])
    return (trace.take(jobs, np.round(times + lead, 9)), lead) if lead > 0 else (trace, 0.0)
