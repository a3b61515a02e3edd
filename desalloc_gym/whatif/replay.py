"""Running the kernel on recorded streams, once for each allocation.

Allocations are spread over threads, in calls so short that Python notices Ctrl-C between them.
"""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from desalloc_gym.jit.by_reference import by_reference
from desalloc_gym.jit.decorators import entry, inlined
from desalloc_gym.jit.intrinsics import take_ticket
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.sim import Record
from desalloc_gym.sim.fast.selection import new_departure_times
from desalloc_gym.sim.interface import (
    CHANGE_DUE,
    GENERAL,
    OUT_OF_SPACE,
    PAUSED,
    DepartureTimes,
    Journal,
    State,
    advance,
    amount_at,
    copy_at,
    count_present,
    fitted,
    follow_staffing,
    journal_at,
    new_journal,
    offered_at,
    replay_state,
    restore,
    with_pool,
)
from desalloc_gym.sim.recorded_streams import RecordedStreams
from desalloc_gym.util.tables import Booleans, Floats, Integers
from desalloc_gym.util.threads import on_threads

EVENTS_PER_CALL = 5_000_000  # for each thread
EVENTS_PER_THREAD = 10_000  # less work than this does not pay for waking one
OUTGROWN = 1  # the counter that a path sets if it needs more room. Counter 0 hands out the rows


class Outcomes(NamedTuple):
    """Arrays of shape (allocations, parts)."""

    amounts: Floats  # the objective's numerator
    offered: Floats
    elapsed: Floats
    dry: Booleans  # whether the path stopped for want of data

    @classmethod
    def blank(cls, allocations: int, parts: int) -> "Outcomes":
        return cls._make([*np.zeros((3, allocations, parts)), np.zeros((allocations, parts), bool)])


Work = Callable[
    [Allocation, Integers, Outcomes, int], None
]  # of allocations, counters, their outcomes, and the thread's number


def in_calls(work: Work, allocations: Allocation, outcomes: Outcomes, first: int, each: int, threads: int) -> int:
    """Fill in the outcomes from row `first` on, with `each` rows for a thread in one call.

    Returns the row to go on from once `work` has more room, or the number of rows.
    """
    step = threads * max(each, 1)
    for start in range(first, len(allocations), step):
        rows, counters = slice(start, start + step), np.zeros(2, np.int64)
        out = Outcomes._make(array[rows] for array in outcomes)
        on_threads(partial(work, allocations[rows], counters, out), threads)
        if counters[OUTGROWN]:
            return start
    return len(allocations)


NO_JOURNAL = new_journal(1)
_workspaces = threading.local()


def workspace(layout: Layout, copies: int = 1) -> State:
    """Arrays for replays, which each calling thread keeps for its latest layout."""
    if getattr(_workspaces, "layout", None) != layout or len(_workspaces.state.run) < copies:
        _workspaces.layout, _workspaces.state = layout, replay_state(layout, copies)
    state: State = _workspaces.state
    return state


def fitted_workspace(layout: Layout, copies: int, recorded: RecordedStreams) -> State:
    """A workspace that grows must be kept: it shares its counters with the smaller one, which they no longer fit."""
    state = _workspaces.state = fitted(workspace(layout, copies), recorded)
    return state


def event_limit(record: Record) -> int:
    """A path that takes this many events is spinning on a stream of durations near zero, and counts as dry."""
    return 1000 * (len(record.arrivals) + len(record.services)) + 100_000


def _departure_times(layout: Layout, shape: int, state: State) -> list[DepartureTimes]:
    """A fast path's working space for each copy. Each calling thread keeps its latest."""
    copies, pool = state.jobs.shape
    if getattr(_workspaces, "sizes", None) != (sizes := (layout, shape, copies, pool)):
        _workspaces.sizes, _workspaces.times = sizes, [new_departure_times(layout, shape, pool) for _ in range(copies)]
    times: list[DepartureTimes] = _workspaces.times
    return times


def replay(
    record: Record, recorded: RecordedStreams, allocations: Allocation, until: float, threads: int, shape: int = GENERAL
) -> Outcomes:
    layout = record.layout
    events = len(record.arrivals) + len(record.services) + len(layout.stops)
    threads = max(1, min(threads, len(allocations), events * len(allocations) // EVENTS_PER_THREAD))
    outcomes = Outcomes.blank(len(allocations), int(layout.parts.max()) + 1)
    first = 0
    while first < len(allocations):
        state = fitted_workspace(layout, threads, recorded)
        work = _work(record, state._replace(data=recorded.data), NO_JOURNAL, recorded, until, shape)
        first = in_calls(work, allocations, outcomes, first, EVENTS_PER_CALL // events, threads)
        if first < len(allocations):
            _workspaces.state = with_pool(state, 2 * state.jobs.shape[1])
    return outcomes


def _work(record: Record, state: State, journal: Journal, recorded: RecordedStreams, until: float, shape: int) -> Work:
    times = _departure_times(record.layout, shape, state)
    path = shape, recorded, until, event_limit(record), record.layout.parts

    def work(allocations: Allocation, counters: Integers, out: Outcomes, thread: int) -> None:
        _replay_rows(state, journal, times[thread], *path, allocations, counters, out, thread)

    return work


@entry
def _replay_rows(
    batch: State, journal: Journal, times: DepartureTimes, shape: int, recorded: RecordedStreams, until: float,
    most_events: int, parts: Integers, allocations: Allocation, counters: Integers, out: Outcomes, copy: int,
) -> None:  # fmt: skip
    s = copy_at(batch, copy)
    while True:
        row = take_ticket(counters)
        if row >= len(allocations):
            return
        restore(s, by_reference(recorded), allocations[row])
        s.run.goal_time, s.run.pause_events = until, most_events
        s.run.shape = GENERAL if _may_run_dry(s) else shape
        status, change = CHANGE_DUE, 0
        while status == CHANGE_DUE:
            change = follow_staffing(s, by_reference(recorded), change)
            status = advance(s, journal_at(journal, min(copy, len(journal.arrivals) - 1)), by_reference(times))
        if status == OUT_OF_SPACE:
            counters[OUTGROWN] = 1
            return
        measure(s, parts, recorded.start, status == PAUSED, out, row)


@inlined
def _may_run_dry(s: State) -> bool:
    """Whether a station is open for which no duration was observed. Only the event loop can stop there."""
    for number in range(len(s.stops)):
        stop = s.stops[number]
        if s.distributions[stop.durations].count == 0 and s.stations[stop.station].servers > 0:
            return True
    return False


@inlined
def measure(s: State, parts: Integers, start: float, cut_short: bool, out: Outcomes, row: int) -> None:
    count_present(s)
    for part in range(out.amounts.shape[1]):
        out.amounts[row, part] = out.offered[row, part] = 0.0
    for number in range(len(s.stations)):
        station, part = s.stations[number], parts[number]
        dry_at = s.stations[station.part].dry_at
        out.elapsed[row, part] = elapsed = min(dry_at, s.run.now) - start
        out.dry[row, part] = dry_at < math.inf or cut_short
        out.amounts[row, part] += amount_at(s, station, elapsed)
        out.offered[row, part] += offered_at(s, station)


def trace_path(
    record: Record, recorded: RecordedStreams, allocation: Allocation, until: float
) -> tuple[State, Journal, Outcomes]:
    """One replay, with a journal of its own."""
    layout = record.layout
    state = fitted(replay_state(layout, 1), recorded)._replace(data=recorded.data)
    state.run["recording"] = True
    rows = 2 * (len(record.arrivals) + len(record.services) + len(record.waits) + 1)
    while True:
        length = rows + state.jobs.shape[1]
        journal = new_journal(1, length, len(recorded.grants) + 2 * len(layout.entries), length + len(layout.stops))
        journal.waits[0, : len(recorded.patience)] = record.waits[: len(recorded.patience)]
        journal.waits["wait"][0], journal.waits["abandoned"][0] = math.nan, False
        journal.services[0, : len(recorded.carried)] = record.services[: len(recorded.carried)]
        journal.services["duration"][0] = math.nan
        out = Outcomes.blank(1, int(layout.parts.max()) + 1)
        if in_calls(_work(record, state, journal, recorded, until, GENERAL), allocation[None], out, 0, 1, 1) == 1:
            return state, journal, out
        if state.run["free"][0] < 0:
            state = with_pool(state, 2 * state.jobs.shape[1])
        else:
            rows *= 2
