"""A faster replay for any single servers with no loop, fed by a saturated source and judged by throughput.

Sixteen allocations go through their events in step, one in each lane of the processor's vectors. With no loop, one
sweep from downstream up makes every move that an event allows. The results are the event loop's, bit for bit.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.model import DEPART, Layout
from desalloc_gym.sim.kernel.compiler import allocating, entry, inlined
from desalloc_gym.sim.kernel.control import copy_at, journal_at
from desalloc_gym.sim.kernel.lanes import LANES, any_lane, but_not, every_lane, gather, load, store, where
from desalloc_gym.sim.kernel.loop import run_events
from desalloc_gym.sim.kernel.machine import take_ticket
from desalloc_gym.sim.kernel.reference import by_reference
from desalloc_gym.sim.kernel.state import CYCLED, SERVING, TIMER, Journal, State
from desalloc_gym.sim.kernel.timers import due_time
from desalloc_gym.sim.shapes import single_servers
from desalloc_gym.whatif.calls import Outcomes
from desalloc_gym.whatif.replay import restore
from desalloc_gym.whatif.tape import Tape

MOST_STATIONS = 32  # an event costs a sweep over all of them
NOWHERE = -9.0


class Line(NamedTuple):
    order: Any  # the stations, from downstream up
    feeders: Any  # the stations that feed each one in that order, end to end
    feeder_ends: Any
    head: int  # the station that the source keeps full


class Paths(NamedTuple):
    """Arrays of shape (stations, LANES). Whole numbers are floats too, so that one kind of vector serves."""

    room: Any  # free places
    capacity: Any
    finish: Any  # when the service ends; infinite if the server is idle or blocked
    target: Any  # of the finished job on the server, or NOWHERE
    turn: Any  # the event at which that job finished
    ahead: Any  # the duration of the next service, once the last has ended
    duration_at: Any  # positions in the data
    route_at: Any
    results: Any  # three rows: departures, the time reached, and 1 if the path ran dry


class Reels(NamedTuple):
    """Each station's durations and routing choices, laid out so that reading needs no test."""

    data: Any
    bounds: Any  # (stations, 2 streams, 3): the first position, the last, and where to go after the last


@functools.lru_cache(maxsize=16)
def line_of(layout: Layout) -> Line | None:
    """The layout as a line, if it is one."""
    stations, source = layout.stations, layout.sources[0]
    rank = np.argsort(layout.downstream_first)
    if not (
        single_servers(layout)
        and len(stations) <= MOST_STATIONS
        and (len(layout.sources), len(source.targets), source.saturated, layout.parts.max()) == (1, 1, True, 0)
        and all(rank[to] < rank[origin] and to != source.targets[0] for origin, to in layout.links)
    ):
        return None
    feeders = [[origin for origin, to in layout.links if to == station] for station in layout.downstream_first]
    flat = np.array([origin for group in feeders for origin in group], np.int64)
    return Line(
        np.array(layout.downstream_first), flat, np.cumsum([len(group) for group in feeders]), source.targets[0]
    )


def new_paths(stations: int) -> Paths:
    memory = np.zeros((len(Paths._fields) * max(stations, 3) + 1) * LANES)
    aligned = memory[-memory.ctypes.data // 8 % 8 :][: len(memory) - LANES]  # on a cache line
    return Paths._make(aligned.reshape(len(Paths._fields), -1, LANES))


@allocating
def wind(stops: Any, laws: Any, recorded: Any) -> Reels:
    data = np.empty(len(recorded) + 2 * len(stops) + 1)
    bounds, data[0], end = np.zeros((len(stops), 2, 3)), math.nan, 1
    for station in range(len(stops)):
        stop = stops[station]
        for kind, stream in enumerate((np.int64(stop.durations), np.int64(stop.routing))):
            first, cycles = end, True
            if stream < 0:
                data[end] = stop.target
                end += 1
            else:
                law = laws[stream]
                for position in range(law.first, law.first + law.count):
                    data[end] = recorded[position]
                    end += 1
                cycles = law.kind == CYCLED
            if end > first:  # an empty stream stays at position 0, which holds NaN
                bounds[station, kind, 0], bounds[station, kind, 1] = first, end - 1
                bounds[station, kind, 2] = first if cycles else 0
    return Reels(data, bounds)


@entry
def replay_lanes(
    batch: State, journal: Journal, paths: Paths, tape: Tape, line: Line, reels: Reels, until: float, most_events: int,
    allocations: Any, counters: Any, out: Outcomes, copy: int,
) -> None:  # fmt: skip
    s = copy_at(batch, copy)
    while True:
        first = LANES * take_ticket(counters)
        if first >= len(allocations):
            return
        for lane in range(LANES):
            if first + lane < len(allocations):  # lanes to spare repeat the last allocation
                restore(s, by_reference(tape), allocations[first + lane])
                s.run.goal_time = tape.start
                run_events(s, journal_at(journal, 0))
            _take_over(s, by_reference(reels), by_reference(paths), lane, line.head)
        _run_lanes(line, s.stations, reels, paths, until, most_events)
        for lane in range(min(LANES, len(allocations) - first)):
            dry = paths.results[2, lane] > 0.0
            out.amounts[first + lane, 0], out.dry[first + lane, 0] = paths.results[0, lane], dry
            out.elapsed[first + lane, 0] = (paths.results[1, lane] if dry or until == math.inf else until) - tape.start


@inlined
def _take_over(s: State, reels: Reels, paths: Paths, lane: int, head: int) -> None:
    """Put into one lane a copy that the event loop has brought to the end of an instant."""
    for station in range(len(s.stations)):
        stop = s.stops[station]
        capacity = s.queues[station].slots + 1
        paths.capacity[station, lane] = math.inf if station == head else capacity
        paths.room[station, lane] = capacity - s.stations[station].busy - s.stations[station].waiting
        paths.finish[station, lane], paths.target[station, lane] = math.inf, NOWHERE
        drawn = s.streams[stop.durations].drawn
        paths.ahead[station, lane] = reels.data[_position(reels.bounds[station, 0], drawn)]
        paths.duration_at[station, lane] = _position(reels.bounds[station, 0], drawn + 1)
        paths.route_at[station, lane] = reels.bounds[station, 1, 0]
    for number in range(len(s.jobs)):
        job = s.jobs[number]
        if job.activity == SERVING:
            paths.finish[job.stop, lane] = due_time(s, number)
            drawn = s.streams[s.stops[job.stop].durations].drawn
            paths.duration_at[job.stop, lane] = _position(reels.bounds[job.stop, 0], drawn)
    for station in range(len(s.stations)):
        number, turn = s.stations[station].first_blocked + 0, -len(s.stations)
        while number >= 0:
            job = s.jobs[number]
            if job.activity != TIMER:
                paths.target[job.stop, lane], paths.turn[job.stop, lane] = station, turn
            number, turn = job.link, turn + 1
    paths.results[0, lane], paths.results[1, lane], paths.results[2, lane] = 0.0, s.run.now, s.run.dry_parts


@inlined
def _position(bounds: Any, drawn: int) -> int:
    first, count = int(bounds[0]), int(bounds[1] - bounds[0]) + 1
    return first + drawn % count if drawn < count or bounds[2] > 0 else 0


@inlined
def _run_lanes(
    line: Line, stations: Any, shared_reels: Reels, shared_paths: Paths, until: float, most_events: int
) -> None:
    reels, p, order = by_reference(shared_reels), by_reference(shared_paths), line.order
    departures, reached, dry = load(p.results, 0), load(p.results, 1), load(p.results, 2) == 1.0
    for event in range(most_events):
        now, finisher = every_lane(math.inf), every_lane(NOWHERE)
        duration_at, route_at = every_lane(0.0), every_lane(0.0)
        for rank in range(len(order)):
            station = order[rank]
            sooner = load(p.finish, station) < now
            now, finisher = where(sooner, load(p.finish, station), now), where(sooner, station, finisher)
            duration_at = where(sooner, load(p.duration_at, station), duration_at)
            route_at = where(sooner, load(p.route_at, station), route_at)
        running = but_not((now <= until) & (now < math.inf), dry)
        if not any_lane(running):
            break
        duration, target = gather(reels.data, duration_at), gather(reels.data, route_at)
        reached, finisher = where(running, now, reached), where(running, finisher, NOWHERE)
        departures = where(running & (target == DEPART), departures + 1.0, departures)
        dry = dry | running & (target != target)

        for station in range(len(order)):
            here = finisher == station
            leaves = here & (target < 0.0)
            store(p.room, station, where(leaves, load(p.room, station) + 1.0, load(p.room, station)))
            store(p.target, station, where(but_not(here, leaves), target, load(p.target, station)))
            for table, value in ((p.finish, every_lane(math.inf)), (p.turn, every_lane(event)), (p.ahead, duration)):
                store(table, station, where(here, value, load(table, station)))
            for kind, table, at in ((0, p.duration_at, duration_at), (1, p.route_at, route_at)):
                onward = where(at == reels.bounds[station, kind, 1], reels.bounds[station, kind, 2], at + 1.0)
                store(table, station, where(here, onward, load(table, station)))

        first = 0
        for rank in range(len(order)):
            station, end = order[rank], line.feeder_ends[rank]
            room = _admit(p, station, line.feeders[first:end], stations[station].blocks)
            first = end
            idle = (load(p.finish, station) == math.inf) & (load(p.target, station) == NOWHERE)
            starts = idle & (room < load(p.capacity, station)) & running
            finish = now + load(p.ahead, station)
            store(p.finish, station, where(starts, finish, load(p.finish, station)))
            dry = dry | starts & (finish != finish)
    else:
        dry = dry | (departures == departures)
    store(p.results, 0, departures)
    store(p.results, 1, reached)
    store(p.results, 2, where(dry, 1.0, 0.0))


@inlined
def _admit(p: Paths, station: int, feeders: Any, blocks: bool) -> Any:
    """Let in the job that has been finished longest, where there is room. Returns the room that is left."""
    room, earliest = load(p.room, station), every_lane(math.inf)
    for i in range(len(feeders)):
        turn = load(p.turn, feeders[i])
        earliest = where((load(p.target, feeders[i]) == station) & (turn < earliest), turn, earliest)
    enters = but_not(earliest < math.inf, room <= 0.0)
    for i in range(len(feeders)):
        feeder = feeders[i]
        leaves = load(p.target, feeder) == station
        if blocks:
            leaves = leaves & enters & (load(p.turn, feeder) == earliest)
        store(p.target, feeder, where(leaves, NOWHERE, load(p.target, feeder)))
        store(p.room, feeder, where(leaves, load(p.room, feeder) + 1.0, load(p.room, feeder)))
    room = where(enters, room - 1.0, room)
    store(p.room, station, room)
    return room
