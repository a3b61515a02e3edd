"""Choosing a faster replay where the network's shape has one."""

import math
from typing import Any

import numpy as np

from desalloc_gym.model import Objective
from desalloc_gym.sim import Record
from desalloc_gym.sim.arrays import with_pool
from desalloc_gym.sim.kernel.lanes import LANES
from desalloc_gym.sim.kernel.state import FLOW_LINE
from desalloc_gym.sim.shapes import MOST_UNITS, flow_line, lone_single_servers, new_ledger
from desalloc_gym.whatif.calls import EVENTS_PER_CALL, EVENTS_PER_THREAD, Outcomes, in_calls
from desalloc_gym.whatif.flow import replay_flow
from desalloc_gym.whatif.lone import Queues, count_losses, sort_jobs
from desalloc_gym.whatif.replay import NO_JOURNAL, event_limit, fitted, workspace
from desalloc_gym.whatif.sweep import Line, line_of, new_paths, replay_lanes, wind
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
    state = fitted(workspace(layout, threads), tape)._replace(data=tape.data)

    def work(rows: Any, counters: Any, out: Outcomes, thread: int) -> None:
        replay_flow(state, ledgers[thread], tape, until, jobs, rows, counters, out, thread)

    while first < len(allocations):
        if (jobs + 2 * room) * len(layout.stations) > MOST_ROWS or np.isnan(tape.carried).any():
            return None
        ledgers = [new_ledger(layout, FLOW_LINE, room, jobs) for _ in range(threads)]
        first = in_calls(work, allocations, outcomes, first, 10 * EVENTS_PER_CALL // (services + 1), threads)
        jobs *= 2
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
    limit = event_limit(record)

    def work(rows: Any, counters: Any, out: Outcomes, thread: int) -> None:
        replay_lanes(state, NO_JOURNAL, paths[thread], tape, line, reels, until, limit, rows, counters, out, thread)

    groups = max(1, EVENTS_PER_CALL // (4 * len(record.services) + 1))
    in_calls(work, allocations, outcomes, 0, LANES * groups, threads)
    return outcomes
