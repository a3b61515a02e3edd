"""Choosing a faster replay where the network's shape has one."""

import math
from typing import Any

import numpy as np

from desalloc_gym.model import Objective
from desalloc_gym.sim import Record
from desalloc_gym.sim.arrays import with_pool
from desalloc_gym.sim.kernel.compiler import entry
from desalloc_gym.sim.kernel.control import copy_at, journal_at
from desalloc_gym.sim.kernel.lanes import LANES
from desalloc_gym.sim.kernel.loop import run_events
from desalloc_gym.sim.kernel.machine import take_ticket
from desalloc_gym.sim.kernel.reference import by_reference
from desalloc_gym.sim.kernel.state import FLOW_LINE, Journal, State
from desalloc_gym.sim.shapes import MOST_UNITS, flow_line, lone_single_servers, new_ledger
from desalloc_gym.sim.threads import on_threads
from desalloc_gym.whatif.flow import replay_flow
from desalloc_gym.whatif.lone import Queues, count_losses, sort_jobs
from desalloc_gym.whatif.replay import (
    EVENTS_PER_CALL,
    EVENTS_PER_THREAD,
    NO_JOURNAL,
    Outcomes,
    event_limit,
    fitted,
    restore,
    workspace,
)
from desalloc_gym.whatif.sweep import Line, Paths, Reels, line_of, new_paths, run_lanes, take_over, wind
from desalloc_gym.whatif.tape import Tape, estimated_durations

MOST_ROWS = 20_000_000  # of a ledger


def lone_queues(record: Record, observed: bool) -> Queues | None:
    """The record sorted for `replay_side_by_side`, if that can give its whole-interval estimates."""
    layout = record.layout
    if (
        layout.objective.sign > 0
        or not lone_single_servers(layout)
        or (observed and (record.usable != record.allocation).any())
    ):
        return None
    offered = record.counts.tallies["offered"].copy()
    return sort_jobs(offered, record.contents, record.arrivals, record.services, estimated_durations(record), observed)


def replay_line(record: Record, tape: Tape, allocations: Any, until: float, threads: int) -> Outcomes | None:
    """None if the network is no line."""
    layout = record.layout
    if (tape.usable != tape.allocation).any():
        return None
    if layout.objective is not Objective.THROUGHPUT or not len(allocations) or (record.services["duration"] == 0).any():
        return None  # a service of no length would make the order within an instant matter
    if flow_line(layout):
        return _along_flow(record, tape, allocations, until, threads)
    line = line_of(layout) if len(allocations) >= 4 else None
    return None if line is None else _in_lanes(record, tape, line, allocations, until, threads)


def replay_side_by_side(record: Record, queues: Queues, allocations: Any) -> Outcomes:
    layout, state = record.layout, workspace(record.layout)
    slots = allocations
    if len(layout.entries) < len(layout.queues):
        slots = np.tile([queue.slots for queue in layout.queues], (len(allocations), 1))
        slots[:, layout.entries] = allocations
    amounts = count_losses(queues, slots)
    offered, elapsed = np.empty_like(amounts), np.full_like(amounts, record.end - record.start)
    offered[:] = record.counts.tallies["offered"]
    if layout.objective is Objective.LOSS_SUM:
        amounts = state.stations[0]["weight"] * (amounts / np.maximum(offered, 1)) * elapsed
    return Outcomes(amounts, offered, elapsed, np.zeros(amounts.shape, bool))


def _along_flow(record: Record, tape: Tape, allocations: Any, until: float, threads: int) -> Outcomes | None:
    layout, services = record.layout, len(record.services)
    threads = max(1, min(threads, services * len(allocations) // (10 * EVENTS_PER_THREAD)))
    room = len(tape.contents) + max(int(allocations.max()), *(queue.slots for queue in layout.queues)) + 8
    jobs = int(1.25 * record.counts.offered) + 2 * room
    outcomes, first = Outcomes.blank(len(allocations), 1), 0
    while first < len(allocations):
        if (jobs + 2 * room) * len(layout.stations) > MOST_ROWS or np.isnan(tape.carried).any():
            return None
        state = fitted(workspace(layout, threads), tape)._replace(data=tape.data)
        ledgers = [new_ledger(layout, FLOW_LINE, room, jobs) for _ in range(threads)]
        rows, counters = (
            slice(first, first + threads * max(1, 10 * EVENTS_PER_CALL // (services + 1))),
            np.zeros(2, np.int64),
        )
        work = (tape, allocations[rows], until, jobs, counters, Outcomes._make(array[rows] for array in outcomes))
        on_threads(lambda thread: replay_flow(state, thread, ledgers[thread], *work), threads)  # noqa: B023
        first, jobs = (first, 2 * jobs) if counters[1] else (rows.stop, jobs)
    return outcomes


def _in_lanes(record: Record, tape: Tape, line: Line, allocations: Any, until: float, threads: int) -> Outcomes | None:
    layout = record.layout
    threads = min(threads, math.ceil(len(allocations) / LANES))
    state = workspace(layout, threads)
    reels = wind(state.stops[0], tape.laws, tape.data)
    at_head = max(int(allocations.max()), layout.queues[line.head].slots)
    if at_head > MOST_UNITS:
        return None
    state = with_pool(state, len(tape.contents) + at_head + 8)._replace(data=tape.data)
    paths = [new_paths(len(layout.stations)) for _ in range(threads)]
    outcomes = Outcomes.blank(len(allocations), 1)
    step = LANES * threads * max(1, EVENTS_PER_CALL // (4 * len(record.services) + 1))
    for first in range(0, len(allocations), step):
        out = Outcomes._make(array[first : first + step] for array in outcomes)
        work = (
            tape,
            line,
            reels,
            allocations[first : first + step],
            until,
            event_limit(record),
            np.zeros(1, np.int64),
            out,
        )
        on_threads(lambda thread: _replay_groups(state, thread, NO_JOURNAL, paths[thread], *work), threads)  # noqa: B023
    return outcomes


@entry
def _replay_groups(
    batch: State, copy: int, journal: Journal, paths: Paths, tape: Tape, line: Line, reels: Reels, allocations: Any,
    until: float, most_events: int, counter: Any, out: Outcomes,
) -> None:  # fmt: skip
    s = copy_at(batch, copy)
    while True:
        first = LANES * take_ticket(counter)
        if first >= len(allocations):
            return
        for lane in range(LANES):
            if first + lane < len(allocations):  # lanes to spare repeat the last allocation
                restore(s, by_reference(tape), allocations[first + lane])
                s.run.goal_time = tape.start
                run_events(s, journal_at(journal, 0))
            take_over(s, by_reference(reels), by_reference(paths), lane, line.head)
        run_lanes(line, s.stations, reels, paths, until, most_events)
        for lane in range(min(LANES, len(allocations) - first)):
            dry = paths.results[2, lane] > 0.0
            out.amounts[first + lane, 0], out.dry[first + lane, 0] = paths.results[0, lane], dry
            out.elapsed[first + lane, 0] = (paths.results[1, lane] if dry or until == math.inf else until) - tape.start
