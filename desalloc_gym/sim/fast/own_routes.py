"""A replay in which each job keeps its own route and its own durations, which the event loop's streams cannot express.

The rules are the event loop's: stations serve in order of arrival, a job that finds the next one full holds its server
or is lost, and blocked jobs move in the order in which they were blocked.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.jit.decorators import allocating, inlined, routine
from desalloc_gym.util.tables import Floats, Integers, Row, Rows, int64

NONE = -1


class Routes(NamedTuple):
    """Jobs are in order of release. Job j's visits are those from `firsts[j]` to `firsts[j + 1]`."""

    firsts: Integers
    station: Integers
    duration: Floats
    release: Floats  # of each job; minus infinity where work is always ready


class Replayed(NamedTuple):
    entered: Floats  # NaN for a job that found its first station full
    left: Floats  # NaN for a job that was lost
    blocked: Floats  # per station, the time for which its servers held a finished job
    deadlocks: int  # each was undone by letting one job into a full station


class _Station(Row):
    servers: int64
    room: int64
    busy: int64
    waiting: int64  # these two are the last of a circular list of jobs
    blocked: int64
    unsettled: bool


class _Floor(NamedTuple):
    stations: Rows[_Station]
    link: Integers  # per job
    visit: Integers  # per job, the one that it is on
    since: Floats  # per job, when its last service ended
    ends: Floats  # a heap, of which `ending` has the jobs
    ending: Integers
    stack: Integers  # the unsettled stations
    sizes: Integers  # of the heap and of the stack


_STATION = _Station.dtype


def replay_routes(routes: Routes, servers: Integers, slots: Integers, blocks: bool) -> Replayed:
    return Replayed(*_replay(routes, np.asarray(servers, np.int64), np.asarray(slots, np.int64), blocks))


@allocating
def _replay(routes: Routes, servers: Integers, slots: Integers, blocks: bool) -> tuple[Any, Any, Any, int]:
    jobs = len(routes.release)
    stations: Any = np.zeros(len(servers), _STATION)
    for number in range(len(stations)):
        station = stations[number]
        station.servers, station.room = servers[number], servers[number] + slots[number]
        station.waiting = station.blocked = NONE
    visit, stack, sizes = routes.firsts[:jobs] - 1, np.empty(len(stations), np.int64), np.zeros(2, np.int64)
    link, since, ending = np.empty(jobs, np.int64), np.empty(jobs), np.empty(jobs + 1, np.int64)
    floor = _Floor(stations, link, visit, since, np.empty(jobs + 1), ending, stack, sizes)
    entered, left, blocked = np.full(jobs, np.nan), np.full(jobs, np.nan), np.zeros(len(stations))
    deadlocks = _run(routes, floor, blocks, entered, left, blocked)
    return entered, left, blocked, deadlocks


@routine
def _run(routes: Routes, floor: _Floor, blocks: bool, entered: Floats, left: Floats, blocked: Floats) -> int:
    stations, now, coming, deadlocks = floor.stations, 0.0, 0, 0
    while True:
        _settle(routes, floor, now, blocked)
        ends = floor.ends[0] if floor.sizes[0] else math.inf
        if coming < len(routes.release):
            release, fits = routes.release[coming], stations[routes.station[routes.firsts[coming]]].room > 0
            if (fits and ends > now) if release == -math.inf else release < ends:
                now = max(now, release)
                if fits:
                    entered[coming] = now
                    _enter(routes, floor, coming)
                coming += 1
                continue
        if ends == math.inf:
            if not _force(routes, floor, now, blocked):
                return deadlocks
            deadlocks += 1
            continue
        now, job = ends, _pop(floor)
        here, floor.since[job] = routes.station[floor.visit[job]], now
        onward = routes.station[floor.visit[job] + 1] if floor.visit[job] + 1 < routes.firsts[job + 1] else NONE
        if onward != NONE and onward != here and stations[onward].room <= 0 and blocks:
            stations[onward].blocked = _append(floor.link, stations[onward].blocked, job)
            continue
        _vacate(floor, here)
        if onward == NONE:
            left[job] = now
        elif onward == here or stations[onward].room > 0:
            _enter(routes, floor, job)


@inlined
def _settle(routes: Routes, floor: _Floor, now: float, blocked: Floats) -> None:
    while floor.sizes[1]:
        floor.sizes[1] -= 1
        station = floor.stations[floor.stack[floor.sizes[1]]]
        station.unsettled = False
        while station.waiting != NONE and station.busy < station.servers:
            job, station.waiting = _take(floor.link, station.waiting)
            station.busy += 1
            _push(floor, now + routes.duration[floor.visit[job]], job)
        if station.blocked != NONE and station.room > 0:
            _release(routes, floor, station, now, blocked)


@inlined
def _force(routes: Routes, floor: _Floor, now: float, blocked: Floats) -> bool:
    """With nothing in service, move the job that has been blocked longest. False if there is none."""
    best, since = NONE, math.inf
    for number in range(len(floor.stations)):
        last = floor.stations[number].blocked
        if last != NONE and floor.since[floor.link[last]] < since:
            best, since = number, floor.since[floor.link[last]]
    if best != NONE:
        _release(routes, floor, floor.stations[best], now, blocked)
    return best != NONE


@inlined
def _release(routes: Routes, floor: _Floor, station: _Station, now: float, blocked: Floats) -> None:
    job, station.blocked = _take(floor.link, station.blocked)
    origin = routes.station[floor.visit[job]]
    blocked[origin] += now - floor.since[job]
    _vacate(floor, origin)
    _enter(routes, floor, job)


@inlined
def _enter(routes: Routes, floor: _Floor, job: int) -> None:
    floor.visit[job] += 1
    number = routes.station[floor.visit[job]]
    station = floor.stations[number]
    station.room -= 1
    station.waiting = _append(floor.link, station.waiting, job)
    _unsettle(floor, number)


@inlined
def _vacate(floor: _Floor, number: int) -> None:
    floor.stations[number].busy -= 1
    floor.stations[number].room += 1
    _unsettle(floor, number)


@inlined
def _unsettle(floor: _Floor, number: int) -> None:
    if not floor.stations[number].unsettled:
        floor.stations[number].unsettled, floor.stack[floor.sizes[1]] = True, number
        floor.sizes[1] += 1


@inlined
def _append(link: Integers, last: int, job: int) -> int:
    link[job] = job if last == NONE else link[last]
    if last != NONE:
        link[last] = job
    return job


@inlined
def _take(link: Integers, last: int) -> tuple[int, int]:
    """The first of the list, and its new last."""
    first = link[last]
    link[last] = link[first]
    return first, NONE if first == last else last


@inlined
def _push(floor: _Floor, end: float, job: int) -> None:
    place = floor.sizes[0]
    floor.sizes[0] += 1
    while place > 0 and floor.ends[(place - 1) >> 1] > end:
        parent = (place - 1) >> 1
        floor.ends[place], floor.ending[place], place = floor.ends[parent], floor.ending[parent], parent
    floor.ends[place], floor.ending[place] = end, job


@inlined
def _pop(floor: _Floor) -> int:
    floor.sizes[0] -= 1
    first, size, place, child = floor.ending[0], floor.sizes[0], 0, 1
    while child < size:
        child += child + 1 < size and floor.ends[child + 1] < floor.ends[child]
        if floor.ends[child] >= floor.ends[size]:
            break
        floor.ends[place], floor.ending[place] = floor.ends[child], floor.ending[child]
        place, child = child, 2 * child + 1
    floor.ends[place], floor.ending[place] = floor.ends[size], floor.ending[size]
    return int(first)
