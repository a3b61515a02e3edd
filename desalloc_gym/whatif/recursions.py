"""Faster replays, for the shapes of network that have a recursion in `sim.fast`.

A saturated line is judged by its throughput. Single servers in parallel are judged by their losses over the whole
interval: each follows Lindley's recursion for several capacities at a time, which the processor overlaps.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.jit.by_reference import by_reference
from desalloc_gym.jit.decorators import allocating, entry, inlined
from desalloc_gym.jit.intrinsics import select, take_ticket
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.model.features import MOVES, Supports, features, objectives
from desalloc_gym.sim import SERVING, Record
from desalloc_gym.sim.fast.departure_times import DepartureTimes, find_held
from desalloc_gym.sim.fast.flow_line import draw_ahead, follow
from desalloc_gym.sim.fast.selection import (
    FLOW_LINE,
    LINE,
    SINGLE_SERVERS,
    flow_line,
    new_departure_times,
    shape_of_pools,
)
from desalloc_gym.sim.interface import GENERAL, State, copy_at, restore
from desalloc_gym.sim.record import Arrival, Content, Service
from desalloc_gym.sim.recorded_streams import RecordedStreams, estimated_durations
from desalloc_gym.util.tables import Floats, Integers, Rows, int64, uint64
from desalloc_gym.whatif.replay import (
    EVENTS_PER_CALL,
    EVENTS_PER_THREAD,
    OUTGROWN,
    Outcomes,
    fitted_workspace,
    in_calls,
    replay,
)

TOGETHER = 8  # capacities of a parallel station
MOST_ROWS = 20_000_000  # of departure times

PARALLEL_SUPPORTS = Supports(
    SINGLE_SERVERS, MOVES, "outside arrivals, several sources", objectives("losses lost", "offered time arrivals")
)
FLOW_LINE_SUPPORTS = Supports(SINGLE_SERVERS, MOVES, LINE, objectives("exits", "time"))


class Queues(NamedTuple):
    """Each station's jobs, end to end. In `durations`, job 0 is the one in service; if none is, it left long ago."""

    arrival_ends: Integers
    times: Floats
    duration_ends: Integers
    durations: Floats  # as many as could be needed, starting over as in any replay
    present: Integers  # jobs at the start, counting job 0
    free_at: Floats  # when job 0 leaves


def has_fast_line(layout: Layout) -> bool:
    return FLOW_LINE_SUPPORTS.covers(layout) and flow_line(layout) is not None


def parallel_queues(record: Record, observed: bool) -> Queues | None:
    """The record sorted for `replay_parallel`, if that can give its whole-interval estimates."""
    if not PARALLEL_SUPPORTS.covers(record.layout) or (observed and (record.usable != record.allocation).any()):
        return None
    offered = record.counts.tallies["offered"].copy()
    return sort_jobs(offered, record.contents, record.arrivals, record.services, estimated_durations(record), observed)


def replay_line(
    record: Record, recorded: RecordedStreams, allocations: Allocation, until: float, threads: int
) -> Outcomes | None:
    """None if the network is no line."""
    if not has_fast_line(record.layout) or (recorded.usable != recorded.allocation).any() or not len(allocations):
        return None
    if (record.services["duration"] == 0).any():  # the order of events within an instant would matter
        return None
    return _along_flow(record, recorded, allocations, until, threads)


def replay_losses(
    record: Record, recorded: RecordedStreams, allocations: Allocation, until: float, threads: int
) -> Outcomes | None:
    """For streams that start over. None if jobs may wait, or if the shape has no recursion."""
    layout, found = record.layout, features(record.layout)
    if "queues" in found or len(recorded.grants):
        return None
    shape = shape_of_pools(layout, found if record.services["duration"].all() else found | {"instant service"})
    return None if shape == GENERAL else replay(record, recorded, allocations, until, threads, shape)


def replay_parallel(record: Record, queues: Queues, allocations: Allocation) -> Outcomes:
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
    record: Record, recorded: RecordedStreams, allocations: Allocation, until: float, threads: int
) -> Outcomes | None:
    layout, services = record.layout, len(record.services)
    threads = max(1, min(threads, services * len(allocations) // (10 * EVENTS_PER_THREAD)))
    room = len(recorded.contents) + max(int(allocations.max()), *(queue.slots for queue in layout.queues)) + 8
    jobs = int(1.25 * record.counts.offered) + 2 * room
    outcomes, first = Outcomes.blank(len(allocations), 1), 0
    state = fitted_workspace(layout, threads, recorded)._replace(data=recorded.data)

    def work(rows: Allocation, counters: Integers, out: Outcomes, thread: int) -> None:
        replay_flow(state, departure_times[thread], recorded, until, jobs, rows, counters, out, thread)

    while first < len(allocations):
        if (jobs + 2 * room) * len(layout.stations) > MOST_ROWS or np.isnan(recorded.carried).any():
            return None
        departure_times = [new_departure_times(layout, FLOW_LINE, room, jobs) for _ in range(threads)]
        first = in_calls(work, allocations, outcomes, first, 10 * EVENTS_PER_CALL // (services + 1), threads)
        jobs *= 2
    return outcomes


@entry
def replay_flow(
    batch: State, shared: DepartureTimes, recorded: RecordedStreams, until: float, jobs: int,
    allocations: Allocation, counters: Integers, out: Outcomes, copy: int,
) -> None:  # fmt: skip
    """Every path starts from the same jobs and reads the same values, so those are listed once.

    A path has outgrown its room if it needs more than `jobs` new ones.
    """
    s, times, places = copy_at(batch, copy), by_reference(shared), shared.places
    restore(s, by_reference(recorded), allocations[0])
    find_held(s, places)
    draw_ahead(s, times, jobs)
    for job in range(len(shared.durations)):
        if math.isnan(shared.durations[job]):
            shared.durations[job] = math.inf
    last = places[len(places) - 1]
    while True:
        row = take_ticket(counters)
        if row >= len(allocations):
            return
        for number in range(len(s.entries)):
            s.queues[s.entries[number].queue].slots = allocations[row, number]
        for place in places:
            place.gone, place.came = place.first, int64(place.first) + place.present
            place.capacity = s.queues[place.station].slots + 1
        known = follow(times, recorded.start, until, jobs)
        dry_at = _dry_at(times, recorded.start)
        end = min(dry_at, until)
        if known < end:
            counters[OUTGROWN] = 1
            return
        departed = int64(last.gone)
        while departed > last.first and shared.leaves[departed - 1] > end:
            departed -= 1
        out.amounts[row, 0] = s.weights[last.station].exits * (departed - int64(last.first))
        out.elapsed[row, 0] = end - recorded.start
        out.dry[row, 0] = dry_at <= until


@inlined
def _dry_at(times: DepartureTimes, start: float) -> float:
    """When a station first needs a duration or a branch that was never observed."""
    dry_at, entered, leaves = math.inf, times.entered, times.leaves
    for position in range(len(times.places)):
        place = times.places[position]
        job = int64(place.gone)  # the first that never leaves
        while job > place.first and leaves[job - 1] == math.inf:
            job -= 1
        if job < place.came:
            begins, splits = max(entered[job], leaves[job - 1]), position + 1 == times.bank[0] < times.bank[1]
            if times.durations[job] == math.inf:
                dry_at = min(dry_at, max(begins, start))
            elif splits and math.isnan(times.draws[1, job - int64(place.first)]):
                dry_at = min(dry_at, begins + times.durations[job])
    return dry_at


@allocating
def sort_jobs(
    offered: Integers,
    contents: Rows[Content],
    arrivals: Rows[Arrival],
    services: Rows[Service],
    estimated: Floats,
    observed: bool,
) -> Queues:
    stations, under_way = len(offered), 0
    present, free_at = np.ones(stations, np.int64), np.full(stations, -math.inf)
    for content in contents:
        if content.activity == SERVING:
            if observed:
                free_at[content.stop] = content.since + estimated[under_way]
            under_way += 1
        else:
            present[content.stop] += 1
    arrival_ends, duration_ends = np.zeros(stations, np.int64), np.zeros(stations, np.int64)
    firsts = np.zeros(stations + 1, np.int64)
    for station in range(stations):
        arrival_ends[station] = arrival_ends[station - 1] + offered[station - 1] if station else 0
        duration_ends[station] = firsts[station] + 1
        firsts[station + 1] = firsts[station] + present[station] + offered[station] + 1
        present[station] = present[station] if observed else 1
    times, durations = np.empty(len(arrivals)), np.empty(firsts[stations])
    for arrival in arrivals:
        times[arrival_ends[arrival.stop]] = arrival.time
        arrival_ends[arrival.stop] += 1
    for row in range(under_way):  # drawn again only if no other service began
        durations[firsts[services[row].stop] + 1] = estimated[row]
    for row in range(under_way, len(services)):
        durations[duration_ends[services[row].stop]] = estimated[row]
        duration_ends[services[row].stop] += 1
    for station in range(stations):  # written out, because a CYCLED stream would cost the recursion a test per job
        known = max(duration_ends[station] - firsts[station] - 1, 1)
        for job in range(firsts[station] + 1 + known, firsts[station + 1]):
            durations[job] = durations[job - known]
    return Queues(arrival_ends, times, firsts[1:], durations, present, free_at)


@allocating
def count_losses(queues: Queues, slots: Integers) -> Floats:
    """The jobs that each station loses, for each row of `slots`."""
    losses, free_at = np.zeros(slots.shape), queues.free_at
    capacities, admitted, last = np.empty(TOGETHER, np.uint64), np.empty(TOGETHER, np.uint64), np.empty(TOGETHER)
    for station in range(slots.shape[1]):
        here = queues.times[queues.arrival_ends[station - 1] if station else 0 : queues.arrival_ends[station]]
        durations = queues.durations[queues.duration_ends[station - 1] if station else 0 :]
        present = queues.present[station]
        enough = present + len(here) if len(here) else 0  # a capacity that is known to lose nothing
        for first in range(0, len(slots), TOGETHER):
            rows, largest, smallest = min(TOGETHER, len(slots) - first), present, enough
            for lane in range(TOGETHER):
                capacity = min(slots[first + min(lane, rows - 1), station] + 1, enough)
                capacities[lane], largest, smallest = capacity, max(largest, capacity), min(smallest, capacity)
            if smallest == enough:
                continue
            ring = 2
            while ring <= largest:
                ring *= 2
            leaves = np.full(ring * TOGETHER, -math.inf)
            for lane in range(TOGETHER):
                admitted[lane], last[lane] = present, free_at[station]
                for job in range(present):
                    last[lane] += durations[job] if job else 0.0
                    leaves[job * TOGETHER + lane] = last[lane]
            _recurse(here, durations, capacities, leaves, admitted, last)
            for lane in range(rows):
                losses[first + lane, station] = lost = len(here) + present - int64(admitted[lane])
                enough = min(enough, int64(capacities[lane])) if lost == 0 else enough
    return losses


@inlined
def _recurse(
    times: Floats,
    durations: Floats,
    capacities: NDArray[np.uint64],
    leaves: Floats,
    admitted: NDArray[np.uint64],
    last: Floats,
) -> None:
    """`leaves` holds each lane's latest departures in a ring. A lost job writes there too, and is overwritten."""
    width = uint64(TOGETHER)
    wrap = uint64(len(leaves) // TOGETHER - 1)
    for i in range(len(times)):
        time = times[i]
        for lane in range(TOGETHER):
            n, column = admitted[lane], uint64(lane)
            fits = leaves[((n - capacities[lane]) & wrap) * width + column] <= time
            leaves[(n & wrap) * width + column] = leave = max(time, last[lane]) + durations[n]
            last[lane] = select(fits, leave, last[lane])
            admitted[lane] = n + uint64(fits)
