"""Choosing a faster replay where the network's shape has one."""

from typing import Any

import numpy as np

from desalloc_gym.model import Layout
from desalloc_gym.model.features import MOVES, Supports, features, objectives
from desalloc_gym.sim import Record
from desalloc_gym.sim.fast.selection import (
    FLOW_LINE,
    LINE,
    SINGLE_SERVERS,
    flow_line,
    new_departure_times,
    shape_of_pools,
)
from desalloc_gym.sim.interface import GENERAL, fitted
from desalloc_gym.sim.recorded_streams import RecordedStreams, estimated_durations
from desalloc_gym.whatif.calls import EVENTS_PER_CALL, EVENTS_PER_THREAD, Outcomes, in_calls
from desalloc_gym.whatif.fast.flow_line import replay_flow
from desalloc_gym.whatif.fast.parallel import Queues, count_losses, sort_jobs
from desalloc_gym.whatif.replay import replay, workspace

MOST_ROWS = 20_000_000  # of departure times

PARALLEL_SUPPORTS = Supports(
    SINGLE_SERVERS, MOVES, "outside arrivals, several sources", objectives("losses lost", "offered time arrivals")
)
FLOW_LINE_SUPPORTS = Supports(SINGLE_SERVERS, MOVES, LINE, objectives("exits", "time"))


def has_fast_line(layout: Layout) -> bool:
    return FLOW_LINE_SUPPORTS.covers(layout) and flow_line(layout) is not None


def parallel_queues(record: Record, observed: bool) -> Queues | None:
    """The record sorted for `replay_parallel`, if that can give its whole-interval estimates."""
    if not PARALLEL_SUPPORTS.covers(record.layout) or (observed and (record.usable != record.allocation).any()):
        return None
    offered = record.counts.tallies["offered"].copy()
    return sort_jobs(offered, record.contents, record.arrivals, record.services, estimated_durations(record), observed)


def replay_line(
    record: Record, recorded: RecordedStreams, allocations: Any, until: float, threads: int
) -> Outcomes | None:
    """None if the network is no line."""
    if not has_fast_line(record.layout) or (recorded.usable != recorded.allocation).any() or not len(allocations):
        return None
    if (record.services["duration"] == 0).any():  # the order of events within an instant would matter
        return None
    return _along_flow(record, recorded, allocations, until, threads)


def replay_losses(
    record: Record, recorded: RecordedStreams, allocations: Any, until: float, threads: int
) -> Outcomes | None:
    """For streams that start over. None if jobs may wait, or if the shape has no recursion."""
    layout, found = record.layout, features(record.layout)
    if "queues" in found or len(recorded.grants):
        return None
    shape = shape_of_pools(layout, found if record.services["duration"].all() else found | {"instant service"})
    return None if shape == GENERAL else replay(record, recorded, allocations, until, threads, shape)


def replay_parallel(record: Record, queues: Queues, allocations: Any) -> Outcomes:
    layout, slots = record.layout, allocations
    if len(layout.entries) < len(layout.queues):
        slots = np.tile([queue.slots for queue in layout.queues], (len(allocations), 1))
        slots[:, layout.entries] = allocations
    amounts = count_losses(queues, slots) * layout.weights["losses"]
    offered, elapsed = np.empty_like(amounts), np.full_like(amounts, record.end - record.start)
    offered[:] = record.counts.tallies["offered"]
    if layout.objective.per_station:
        amounts = layout.station_weights * (amounts / np.maximum(offered, 1)) * elapsed
    return Outcomes(amounts, offered, elapsed, np.zeros(amounts.shape, bool))


def _along_flow(
    record: Record, recorded: RecordedStreams, allocations: Any, until: float, threads: int
) -> Outcomes | None:
    layout, services = record.layout, len(record.services)
    threads = max(1, min(threads, services * len(allocations) // (10 * EVENTS_PER_THREAD)))
    room = len(recorded.contents) + max(int(allocations.max()), *(queue.slots for queue in layout.queues)) + 8
    jobs = int(1.25 * record.counts.offered) + 2 * room
    outcomes, first = Outcomes.blank(len(allocations), 1), 0
    state = fitted(workspace(layout, threads), recorded)._replace(data=recorded.data)

    def work(rows: Any, counters: Any, out: Outcomes, thread: int) -> None:
        replay_flow(state, departure_times[thread], recorded, until, jobs, rows, counters, out, thread)

    while first < len(allocations):
        if (jobs + 2 * room) * len(layout.stations) > MOST_ROWS or np.isnan(recorded.carried).any():
            return None
        departure_times = [new_departure_times(layout, FLOW_LINE, room, jobs) for _ in range(threads)]
        first = in_calls(work, allocations, outcomes, first, 10 * EVENTS_PER_CALL // (services + 1), threads)
        jobs *= 2
    return outcomes
