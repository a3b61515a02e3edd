"""A faster way through one shape: a saturated line of single servers that block, with at most one parallel bank.

A job leaves a station at max(end of its service, departure of the job `capacity` places ahead at the next), so each can
be followed down the line with no events. Jobs overtake each other only in the bank. The earliest to finish is taken out
of it only when a place is needed: whatever enters the bank after that is too late to overtake it.
"""

import math

import numpy as np

from desalloc_gym.jit.by_reference import local_copy
from desalloc_gym.jit.decorators import inlined, routine, separate
from desalloc_gym.sim.fast.departure_times import DepartureTimes, Place, find_held, list_jobs, pool_suffices, write_back
from desalloc_gym.sim.fast.recording import journal_suffices, list_services, note_moves, note_services
from desalloc_gym.sim.kernel.event_queue import clear_timer
from desalloc_gym.sim.kernel.loop import run_events
from desalloc_gym.sim.kernel.state import BLOCKED, DONE, NONE, OUT_OF_SPACE, PAUSED, Journal, State
from desalloc_gym.sim.kernel.streams import fill, skip
from desalloc_gym.sim.kernel.waiting import block
from desalloc_gym.util.tables import Floats, int32, int64, uint32, uint64

ONE = uint64(1)


@separate
def run_flow(s: State, journal: Journal, times: DepartureTimes, until: float) -> int:
    """Go up to `until` or the awaited departure and return NONE, or stop early for Python to act and say why."""
    run, places = s.run, times.places
    status = _finish_instant(s, journal) if run.recording else DONE
    if status != DONE:
        return status
    find_held(s, places)
    goal, last = min(run.goal_departures, run.change_departures), places[len(places) - 1]
    while run.now < until and run.departures < goal:
        if run.events >= run.pause_events:
            return PAUSED
        if not pool_suffices(s, len(s.jobs)):
            return OUT_OF_SPACE
        inside = 0
        for number in range(len(s.queues)):
            inside += s.queues[number].slots + 1
        # No job comes faster than the first server works.
        pace = s.distributions[s.stops[places[0].station].durations].mean
        room = times.draws.shape[1] - len(s.jobs)
        jobs = int(min(goal - run.departures + inside, (until - run.now) / pace + 8.0, room))
        draw_ahead(s, times, jobs)
        end = min(follow(times, run.now, until, jobs), until)
        if goal - run.departures <= int64(last.gone) - int64(last.first):
            end = min(end, times.leaves[int64(last.first) + goal - run.departures - 1])
        listed = 0
        if run.recording:
            if not journal_suffices(s, journal, _followed(times)):
                return OUT_OF_SPACE
            note_moves(s, journal, times, end)
            for position in range(len(places) - 1, -1, -1):
                listed = list_services(s, journal, times, places[position], listed, end)
        _write_back_all(s, times, end)
        if run.recording:
            note_services(s, journal, times, listed, end)
        run.now = end
    return NONE


@inlined
def _finish_instant(s: State, journal: Journal) -> int:
    """Leave to the event loop what a decision sets off, since only that knows in which order to record it."""
    goal, s.run.goal_time = s.run.goal_time, s.run.now
    status = run_events(s, journal)
    s.run.goal_time = goal
    return status


@inlined
def _followed(times: DepartureTimes) -> int:
    jobs = 0
    for position in range(len(times.places)):
        jobs += int64(times.places[position].came - times.places[position].first)
    return jobs


@routine
def draw_ahead(s: State, times: DepartureTimes, jobs: int) -> None:
    """List the jobs present, and draw all that is needed to follow them and to start `jobs` at the first station."""
    places, first_branch, end_branch = times.places, times.bank[0], times.bank[1]
    passing, branches = jobs, times.draws[1, :0]  # the jobs that pass the station at hand
    for position in range(len(places)):
        place = places[position]
        list_jobs(s, times, place)
        stop, held = s.stops[place.station], place.held >= 0
        passing = passing + place.present if position else max(passing, place.present)
        wanted = passing
        if first_branch <= position < end_branch:
            wanted = place.present
            for job in range(len(branches)):
                wanted += branches[job] == position
        drawn = int64(place.first) + held
        durations = times.durations[drawn : drawn + wanted + 1]
        fill(s.streams[stop.durations], s.distributions[stop.durations], durations, s.odds, s.data)
        if position == first_branch - 1 and first_branch < end_branch:
            branches = times.draws[1, :passing]
            _draw_branches(s, times, place, branches)


@inlined
def _draw_branches(s: State, times: DepartureTimes, splitter: Place, branches: Floats) -> None:
    """For each job that passes the station before the bank, the position of its branch; NaN where a record ends."""
    routing, known = s.stops[splitter.station].routing, 0
    if splitter.held >= 0 and s.jobs[splitter.held].activity == BLOCKED:
        branches[0], known = s.jobs[splitter.held].ahead, 1
    fill(s.streams[routing], s.distributions[routing], branches[known:], s.odds, s.data)
    for position in range(times.bank[0], times.bank[1]):  # negated meanwhile, so that none is replaced twice
        station = times.places[position].station
        for job in range(len(branches)):
            branches[job] = -position if branches[job] == station else branches[job]
    for job in range(len(branches)):
        branches[job] = -branches[job]


@routine
def follow(shared: DepartureTimes, now: float, until: float, jobs: int) -> float:
    """Work out the moves of the jobs present, and of up to `jobs` from the first station.

    Returns the moment up to which they are all the line's moves. A duration or a branch that is unknown holds its job
    for ever.
    """
    times = local_copy(shared)
    places, entered, leaves = times.places, times.entered, times.leaves
    first_branch, end_branch, last = times.bank[0], times.bank[1], len(places) - 1
    for position in range(first_branch, end_branch):
        _note_due(times, places[position])
    for position in range(last, -1, -1):
        place = places[position]
        while place.gone < place.came and not first_branch <= position < end_branch:
            if position < first_branch <= last:
                _carry_to_bank(times, position, entered[place.gone], now)
            else:
                _carry_out(times, position, entered[place.gone], now)
    head, latest = places[0], min(until, np.finfo(np.float64).max)
    for _ in range(jobs - head.present):  # the first server never waits for a job, so its entries can be left till last
        if leaves[head.gone - ONE] > latest:
            break
        if first_branch <= last:
            _carry_to_bank(times, 0, now, now)
        else:
            _carry_out(times, 0, now, now)
    while head.came < head.gone + head.capacity:
        _enter(times, head, _room_at(times, head, now))
    while first_branch <= last and _merge(times, now):
        pass
    for position in range(len(places)):
        leaves[places[position].gone] = math.inf
    return float(leaves[head.gone - ONE])


@inlined
def _room_at(times: DepartureTimes, place: Place, now: float) -> float:
    ahead = max(int64(place.came) - int64(place.capacity), int64(place.first) - 1)
    return float(max(times.leaves[uint64(ahead)], now))


@inlined
def _enter(times: DepartureTimes, place: Place, time: float) -> None:
    times.entered[place.came] = time
    place.came += ONE


@inlined
def _leave(times: DepartureTimes, place: Place, time: float) -> None:
    times.leaves[place.gone] = time
    place.gone += ONE


@inlined
def _finish(times: DepartureTimes, place: Place, entered: float) -> float:
    return float(max(entered, times.leaves[place.gone - ONE]) + times.durations[place.gone])


@inlined
def _note_due(times: DepartureTimes, place: Place) -> None:
    times.entered[place.came] = math.inf
    place.due = _finish(times, place, times.entered[place.gone])


@inlined
def _carry(times: DepartureTimes, first: int, last: int, time: float, now: float) -> float:
    """Take the next job of place `first`, which entered at `time`, as far as `last`. Returns when it finishes there."""
    places = times.places
    for position in range(uint64(first), uint64(last)):
        place, following = places[position], places[position + ONE]
        time = max(_finish(times, place, time), _room_at(times, following, now))
        _leave(times, place, time)
        _enter(times, following, time)
    return _finish(times, places[uint64(last)], time)


@inlined
def _carry_out(times: DepartureTimes, first: int, time: float, now: float) -> None:
    last = len(times.places) - 1
    _leave(times, times.places[uint64(last)], _carry(times, first, last, time, now))


@inlined
def _carry_to_bank(times: DepartureTimes, first: int, time: float, now: float) -> None:
    places, before = times.places, times.bank[0] - 1
    splitter = places[uint64(before)]
    finish = _carry(times, first, before, time, now)
    branch = times.draws[1, splitter.gone - splitter.first]
    if math.isnan(branch):
        _leave(times, splitter, math.inf)
        return
    place = places[uint32(int32(branch))]
    while place.came >= place.gone + place.capacity:
        if not _merge(times, now):
            _leave(times, splitter, math.inf)
            return
    time = max(finish, _room_at(times, place, now))
    _leave(times, splitter, time)
    _enter(times, place, time)
    _note_due(times, place)


@inlined
def _merge(times: DepartureTimes, now: float) -> bool:
    """Take the job that finishes first out of the bank and down the rest of the line. Says whether there was one."""
    places, after = times.places, uint64(times.bank[1])
    earliest, due = uint64(times.bank[0]), math.inf
    for position in range(earliest, after):
        due = min(due, places[position].due)
    if due == math.inf:
        return False
    while places[earliest].due != due:  # by jumps, so that the processor goes ahead with the usual branch
        earliest += ONE
    time = max(due, _room_at(times, places[after], now))
    _leave(times, places[earliest], time)
    _note_due(times, places[earliest])
    _enter(times, places[after], time)
    _carry_out(times, int64(after), time, now)
    return True


@inlined
def _write_back_all(s: State, times: DepartureTimes, end: float) -> None:
    places, first_branch, end_branch = times.places, times.bank[0], times.bank[1]
    for number in range(len(s.stations)):
        s.stations[number].first_blocked = NONE
    for position in range(len(places) - 1, -1, -1):  # as jobs move at one instant
        place = places[position]
        stop, tally = s.stops[place.station], s.tallies[place.station]
        admitted, finished, left = write_back(s, times, place, place.first, end)
        tally.arrivals += admitted
        place.due, target = math.inf, stop.target
        if position == 0:
            tally.offered += admitted
        if position == len(places) - 1:
            tally.exits += left
            s.run.departures += left
        if stop.routing >= 0:
            skip(s.streams[stop.routing], finished)
        if place.held >= 0 and s.jobs[place.held].activity == BLOCKED:
            if first_branch <= position < end_branch:
                place.due = s.jobs[place.held].since
            else:
                block(s, place.held, places[int(times.draws[1, left])].station if stop.routing >= 0 else target)
    for _ in range(first_branch, end_branch):  # those in the bank line up in the order in which they finished
        earliest = places[first_branch]
        for position in range(first_branch, end_branch):
            earliest = places[position] if places[position].due < earliest.due else earliest
        if earliest.due < math.inf:
            block(s, earliest.held, places[end_branch].station)
            earliest.due = math.inf
    clear_timer(s, 0)
    block(s, 0, places[0].station)
