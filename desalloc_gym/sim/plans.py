"""A whole run in compiled code: it changes the regime and the allocation by itself, and adds up each stretch."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from desalloc_gym.jit.by_reference import by_reference
from desalloc_gym.jit.decorators import entry, inlined
from desalloc_gym.model import Allocation, Regime, Scenario
from desalloc_gym.model.span import CLOCKS
from desalloc_gym.model.tallies import Table, Totals
from desalloc_gym.sim.batch import Batch
from desalloc_gym.sim.deadlock import deadlock
from desalloc_gym.sim.driver import advance, copy_at, journal_at
from desalloc_gym.sim.fast.departure_times import DepartureTimes
from desalloc_gym.sim.kernel.capacity import allocate
from desalloc_gym.sim.kernel.event_queue import later
from desalloc_gym.sim.kernel.state import BINS, CHANGE_DUE, DONE, NEVER, PAUSED, Journal, State
from desalloc_gym.sim.kernel.streams import fill
from desalloc_gym.sim.kernel.tallies import PAUSE_EVENTS, count_present, open_interval, ratio
from desalloc_gym.sim.rollouts import Phases, enter_phase
from desalloc_gym.util.tables import Floats, Integers, Row, Rows, int64, rows

TIME, EVENTS, DEPARTURES = map(CLOCKS.index, ("time", "events", "departures"))


class Stretches(NamedTuple):
    """The parts of a run, end to end from its beginning."""

    ends: Floats
    batch: Integers  # under which each is counted; negative in the warm-up
    period: Integers  # the row of the allocations that holds in it
    clock: int = TIME
    longest: float = math.inf  # the time after which one on another clock is given up


class Run(NamedTuple):
    table: Table  # by (batch, period, stop)
    time: Floats  # by (batch, period)
    deadlocked: bool


class _Cursor(Row):
    stretch: int64
    end: int64  # of the stretches to run
    phase: int64  # the next to enter
    opened: bool
    lead_time: float  # so far


class Runner:
    """One network, which runs a fixed allocation or a timetable from empty. With `lead_times` it measures them."""

    def __init__(self, scenario: Scenario, *, lead_times: bool = False) -> None:
        self.scenario, self._lead_times = scenario, lead_times
        self._renew()

    def phases(self, regimes: Sequence[Regime], ends: Sequence[float]) -> Phases:
        """These regimes in turn, each up to its end on the schedule's clock."""
        return self._batch.phases_of(regimes, ends)

    def run(self, allocations: Allocation, seed: int, stretches: Stretches, phases: Phases) -> Run:
        """`allocations` has a row for each period. A queue that reaches its limit ends the run early."""
        if self._batch.state.jobs.shape[1] > self._largest_pool:
            self._renew()
        batch, layout, clock = self._batch, self.scenario.layout, CLOCKS.index(self.scenario.schedule.unit)
        batch.restart(0, seed, allocations[stretches.period[0]].astype(np.float64))
        batch.state.data[len(batch.state.data) - self._histograms.size :] = 0.0
        time = np.zeros((stretches.batch.max() + 1, len(allocations)))
        table, cursor = rows(Totals, (*time.shape, len(layout.stops))), rows(_Cursor, 1, end=len(stretches.ends))
        while True:
            copy = batch.state, batch.journal, batch.departure_times[0]
            status = _run(*copy, allocations, stretches, phases, clock, cursor, table, time)
            if status == DONE:
                return Run(table, time, layout.can_deadlock and bool(deadlock(layout, batch.state, 0)))
            if cursor["opened"][0] and batch.attend({0: status}):
                cursor["end"] = cursor["stretch"] + 1

    def draws(self, seed: int, count: int) -> Floats:
        """By (stop, job), service times of the first regime, with their repairs."""
        self._batch.restart(0, seed, self.scenario.layout.start.astype(np.float64))
        durations = np.empty((len(self.scenario.layout.stops), count))
        _draw(self._batch.state, durations)
        return durations

    def _renew(self) -> None:
        """The end of each stretch goes through the whole pool of jobs, so one that a long queue enlarged is dropped."""
        self._batch = Batch(self.scenario, 1)
        self._histograms = self._batch.keep_histograms() if self._lead_times else np.zeros(0)
        self._largest_pool = max(self._batch.state.jobs.shape[1], 1024)


@entry
def _run(
    batch: State, journal: Journal, times: DepartureTimes, allocations: Allocation, stretches: Stretches,
    phases: Phases, clock: int, cursors: Rows[_Cursor], table: Rows[Rows[Rows[Totals]]], time: Floats,
) -> int:  # fmt: skip
    """Go on until the run is over or Python has to act, and say which. Calling it again resumes."""
    s, cursor = copy_at(batch, 0), cursors[0]
    pause, status = s.run.events + PAUSE_EVENTS, CHANGE_DUE if cursor.phase == 0 else DONE
    while cursor.stretch < cursor.end:
        number, period = stretches.batch[cursor.stretch], stretches.period[cursor.stretch]
        if status == CHANGE_DUE:
            enter_phase(s, phases, cursor.phase)
            end, cursor.phase = phases.ends[cursor.phase], cursor.phase + 1
            s.run.change_time = end if clock == TIME else math.inf
            s.run.change_events = _count(end, clock == EVENTS)
            s.run.change_departures = _count(end, clock == DEPARTURES)
        if not cursor.opened:
            if s.run.events >= pause:
                return PAUSED
            _open(s, stretches, cursor.stretch)
            if len(allocations) > 1:
                allocate(s, allocations[period])
            cursor.opened = True
        status = advance(s, journal_at(journal, 0), by_reference(times))
        if status == DONE:
            count_present(s)
            lead_time = _lead_time(s)
            if number >= 0:
                _add(s, table[number][period], lead_time - cursor.lead_time)
                time[number, period] += s.run.now - s.run.opened
            cursor.stretch, cursor.opened, cursor.lead_time = cursor.stretch + 1, False, lead_time
        elif status != CHANGE_DUE:
            return status
    return DONE


@inlined
def _open(s: State, stretches: Stretches, number: int) -> None:
    open_interval(s)
    run, end = s.run, stretches.ends[number]
    run.goal_time = max(later(s, 0.0, end), run.now) if stretches.clock == TIME else run.now + stretches.longest
    run.goal_events = _count(end, stretches.clock == EVENTS)
    run.goal_departures = _count(end, stretches.clock == DEPARTURES)


@inlined
def _count(end: float, counted: bool) -> int:
    return math.ceil(end) if counted and end < NEVER else NEVER


@inlined
def _lead_time(s: State) -> float:
    """Of all the jobs that have departed, from the last of the histograms."""
    total, first = 0.0, s.run.histograms + 2 * BINS * len(s.stops)
    for position in range(BINS if s.run.histograms >= 0 else 0):
        total += s.data[first + 2 * position + 1]
    return total


@inlined
def _add(s: State, totals: Rows[Totals], lead_time: float) -> None:
    totals[0].lead_time += lead_time
    for number in range(len(s.stations)):
        station, arrivals = s.stations[number], 0
        for stop in range(station.first_stop, station.end_stop):
            arrivals += s.tallies[stop].arrivals
        for stop in range(station.first_stop, station.end_stop):
            total, tally = totals[stop], s.tallies[stop]
            total.offered += tally.offered
            total.arrivals += tally.arrivals
            total.losses += tally.losses
            total.abandoned += tally.abandoned
            total.late += tally.late
            total.late_abandoned += tally.late_abandoned
            total.repeats += tally.repeats
            total.departures += tally.departures
            total.exits += tally.exits
            total.waiting_time += tally.waiting_time
            total.serving_time += tally.serving_time
            total.blocked_time += tally.blocked_time
            total.extra_servers += tally.extra_servers
            total.overtime += tally.overtime
            total.stranded += tally.arrivals - tally.losses - tally.started  # the growth of its queue
            total.loss_shares += ratio(tally.losses, arrivals) * (s.run.now - s.run.opened)


@entry
def _draw(batch: State, durations: Floats) -> None:
    s = copy_at(batch, 0)
    for number in range(len(durations)):
        stream = s.stops[number].durations
        fill(s.streams[stream], s.distributions[stream], durations[number], s.odds, s.data)
