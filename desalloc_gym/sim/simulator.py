"""Running a network under one allocation."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from desalloc_gym.model import Regime, Scenario, Span, Task, load_scenario
from desalloc_gym.sim.batch import Batch
from desalloc_gym.sim.counts import Counts, added
from desalloc_gym.sim.deadlock import deadlock
from desalloc_gym.sim.figures import Figures
from desalloc_gym.sim.kernel.state import NEVER
from desalloc_gym.util import limits
from desalloc_gym.util.errors import whole_number
from desalloc_gym.util.tables import Floats


class Simulator:
    """One network, which can be restarted cheaply and run a stretch at a time."""

    def __init__(self, scenario: Scenario, *, tuned: bool = True) -> None:
        self.scenario = scenario
        self._batch = Batch(scenario, 1, tuned=tuned)
        self._blocking = any(station.blocks for station in scenario.layout.stations)

    def reset(self, seed: int = 0, allocation: ArrayLike | None = None) -> None:
        """Empty the network. The allocation need not meet the budget, and may be fractional."""
        layout = self.scenario.layout
        seed = whole_number("seed", seed, least=0)
        units = layout.space.one(layout.start if allocation is None else allocation, fractional=True)
        stations = layout.entry_station[units % 1 > 0]
        if len(stations) and layout.resource == "population":
            raise ValueError("a population is a number of jobs, so it must be whole")
        if len(stations) and layout.jobs_per_unit > 1:
            raise ValueError(f"a unit holds {layout.jobs_per_unit} jobs, so units must be whole")
        if len(stations) and (self._blocking or layout.resource == "servers"):
            unfit = {queue.station for queue in layout.queues if queue.slots and layout.resource == "servers"}
            for station in stations.tolist():
                if station in unfit or layout.stations[station].blocks:
                    problem = "has slots" if station in unfit else "blocks"
                    raise ValueError(
                        f"{layout.stations[station].name} {problem}, so its {layout.resource} must be whole"
                    )
        self._batch.restart(0, int(seed), units)

    def clock(self, unit: str) -> float:
        """The time, or the number of events or departures, since the reset."""
        return self._batch.clock(0, unit)

    def stalled(self, unit: str) -> str:
        """Call after each stretch. Says why, if the count of `unit` has long stood still for good."""
        return self._batch.stalled([0], unit).get(0, "")

    def run(self, span: Span, *, stop_at: Span | None = None) -> Counts:
        """Go on for `span`, but not past the moment `stop_at`, and count what happens meanwhile."""
        batch = self._batch
        goals = {"time": math.inf, "events": NEVER, "departures": NEVER}
        goals[span.unit] = self.clock(span.unit) + span.amount
        if stop_at is not None:
            goals[stop_at.unit] = min(goals[stop_at.unit], stop_at.amount)
        start = self.clock("time")
        amount, base, reason = batch.run(0, goals)
        if not reason and self.scenario.layout.can_deadlock:
            reason = deadlock(self.scenario.layout, batch.state, 0)
        objective = amount / base if base else 0.0
        return Counts(
            self.scenario.layout, self.clock("time") - start, objective, batch.state.tallies[0].copy(), reason
        )

    def intervals(self, horizon: Span) -> Iterator[Counts]:
        """The scenario's intervals from now to the horizon, or to a standstill."""
        while self.clock(horizon.unit) < horizon.amount:
            before = self.clock("events")
            counts = self.run(self.scenario.interval, stop_at=horizon)
            reason = self.stalled(horizon.unit)
            yield replace(counts, reason=reason or counts.reason)
            if reason or counts.reason.startswith("unstable") or not (counts.time or self.clock("events") > before):
                return


def simulate(
    task: Task,
    allocation: ArrayLike | None = None,
    *,
    time: float | str | None = None,
    seed: int = 0,
    warmup: float | str = 0.0,
    regime: int | Regime | None = None,
    replications: int = 1,
) -> Figures:
    """Hold one allocation, and count what happens. With windows, a run is the whole stretch of the split.

    Args:
        task: An environment id, the path of a scenario file, or a scenario.
        allocation: By default the starting one. It need not meet the budget, and may be fractional.
        time: The length of a run, such as `500` or `"8h"`; by default the task's horizon.
        seed: Of the first run. Further runs take the seeds after it.
        warmup: The first part of that time, which is left out of the counts.
        regime: One to hold throughout, or its number from 0. By default they change as in an episode.
        replications: How many runs to make. The counts are those of all together, and `runs` has each.
    """
    scenario = load_scenario(task).stretch
    scenario = scenario if regime is None else scenario.held(regime)
    horizon = scenario.horizon if time is None else Span.of_option("time", time)
    scenario.check_length(horizon, "a run")
    if whole_number("replications", replications) > limits.SEEDS:
        raise ValueError(f"the limit is {limits.SEEDS:,} replications, not {replications:,}")
    layout, simulator = scenario.layout, Simulator(scenario)
    units = layout.space.one(layout.start if allocation is None else allocation, fractional=True)
    small, runs = len(layout.stops) <= limits.HISTOGRAMS, []
    for each in range(whole_number("seed", seed, least=0), seed + replications):
        plan = (each, units, Span.of_option("warmup", warmup) if warmup else None, horizon)
        gather = partial(_histograms, scenario, [plan]) if small else None
        runs.append(Figures(**vars(_run(simulator, *plan)), units=np.ceil(units), gather=gather))
    if replications == 1:
        return runs[0]
    plans = [(each, *plan[1:]) for each in range(seed, seed + replications)]
    gather = partial(_histograms, scenario, plans) if small else None
    return Figures(**vars(_pooled(runs)), units=np.ceil(units), gather=gather, runs=tuple(runs))


def _run(
    simulator: Simulator, seed: int, units: Floats, warmup: Span | None, horizon: Span, kept: Floats | None = None
) -> Counts:
    simulator.reset(seed, units)
    if warmup:
        first = simulator.run(warmup, stop_at=horizon)
        if first.reason.startswith("unstable"):  # the run cannot go on, so these are all the figures there are
            return first
        if simulator.clock(horizon.unit) >= horizon.amount:
            raise ValueError(f"warmup ({warmup}) must end before the run does ({horizon})")
        if kept is not None:
            kept[:] = 0.0
    layout = simulator.scenario.layout
    # A sum of the stations' own fractions is a mean over intervals, which totals cannot give.
    counts = (
        _pooled(simulator.intervals(horizon))
        if layout.objective.per_station
        else simulator.run(horizon, stop_at=horizon)
    )
    if not counts.reason and "unlimited queues" in simulator.scenario.features and counts.unstable.any():
        names = ", ".join(layout.stations[number].name for number in np.flatnonzero(counts.unstable)[:10])
        return replace(
            counts,
            reason=f"unstable: the queue keeps growing at {names}, so its figures depend on the length of the run",
        )
    return counts


def _pooled(stretches: Iterable[Counts]) -> Counts:
    time = amount = base = 0.0
    tallies, reason = None, ""
    for counts in stretches:
        time, amount, base = time + counts.time, amount + counts.objective * counts.base, base + counts.base
        tallies, reason = counts.tallies if tallies is None else added(tallies, counts.tallies), counts.reason
    return Counts(counts.layout, time, amount / base if base else 0.0, cast(Any, tallies), reason)


def _histograms(scenario: Scenario, plans: list[tuple[int, Floats, Span | None, Span]]) -> Floats:
    """The same runs again, in the event loop."""
    simulator = Simulator(scenario)
    kept = simulator._batch.keep_histograms()
    total = np.zeros_like(kept)
    for plan in plans:
        kept[:] = 0.0
        _run(simulator, *plan, kept=kept)
        total += kept
    return total
