"""A faster way through one shape: a single source, and pools of servers at which no job blocks or comes back.

Such a station needs no events but its arrivals. By the recursion of Kiefer and Wolfowitz it is enough to keep, in
order, the moments from which its servers are free. Where jobs go on to other stations, those are taken one at a time,
from upstream down. Only the jobs that wait, or are still in service when a round ends, enter the pool of jobs.

All is as in the event loop, bit for bit, but for the rounding of `serving_time`, which is added up in another order. So
an objective that weighs it keeps to the event loop.
"""

import math

from desalloc_gym.jit.by_reference import local_copy
from desalloc_gym.jit.decorators import inlined, routine, separate
from desalloc_gym.jit.intrinsics import shift_in
from desalloc_gym.model.layout import DEPART
from desalloc_gym.sim.fast.departure_times import ONE, DepartureTimes, Place, pool_suffices, sort_passages
from desalloc_gym.sim.kernel.event_queue import clear_timer, due_time, free_job, later, new_job, set_timer
from desalloc_gym.sim.kernel.state import (
    FEED_FORWARD,
    MODULATED,
    MOMENTS,
    NEVER,
    NONE,
    OUT_OF_SPACE,
    PAUSED,
    SERVING,
    State,
    StopRow,
)
from desalloc_gym.sim.kernel.streams import draw, fill, skip
from desalloc_gym.sim.kernel.tallies import count_overtime
from desalloc_gym.sim.kernel.waiting import line_up, take_waiting
from desalloc_gym.util.tables import int32, int64, uint32, uint64

ARRIVALS = 2048  # in a round


@separate
def run_pools(s: State, times: DepartureTimes, until: float) -> int:
    """Go up to `until` and return NONE, or stop early for Python to act and say why."""
    run, places = s.run, times.places
    gaps = s.distributions[s.sources[0].arrivals]
    if min(run.goal_departures, run.change_departures) < NEVER or gaps.kind == MODULATED or not _lay_out(s, times):
        return NONE
    while run.now < until:
        if run.events >= run.pause_events:
            return PAUSED
        if not pool_suffices(s, ARRIVALS):
            return OUT_OF_SPACE
        began, count = run.now, _draw_arrivals(s, times, until)
        end = until if due_time(s, 0) > until else times.draws[0, count - 1]
        _take_stock(s, times, end)
        if run.shape == FEED_FORWARD:
            _list_arrivals(s, times, count)
        else:
            _offer_arrivals(s, times, count, end)
        for position in range(len(places)):
            _serve(s, times, places[position].station, began, end)
        _count_departures(s)
        run.events += count
        run.now = end
    return NONE


@inlined
def _lay_out(s: State, times: DepartureTimes) -> bool:
    """Give each station whole, aligned blocks of `leaves` for its servers, and one more. Says whether they fit."""
    widest = 0
    for number in range(len(s.stations)):
        times.places[number].capacity = width = max(s.stations[number].servers, s.stations[number].busy, 1) + 7 & ~7
        widest = max(widest, width)
    first = -int64(times.leaves.ctypes.data) >> 3 & 7
    for number in range(len(s.stations)):
        times.places[number].first = first + number * (widest + 8)
        if s.run.shape != FEED_FORWARD:  # the stations take turns, and loops of one length are predicted better
            times.places[number].capacity = widest
    return bool(8 + len(s.stations) * (widest + 8) <= len(times.leaves))


@inlined
def _draw_arrivals(s: State, times: DepartureTimes, until: float) -> int:
    """Write a round's moments of arrival and first stops in `draws`, and their own `durations`. Returns how many."""
    source, time = s.sources[0], due_time(s, 0)
    gaps, drawn = s.distributions[source.arrivals], s.streams[source.arrivals].drawn
    if gaps.kind == MOMENTS:
        batch = 8
        while batch < ARRIVALS and drawn + batch < gaps.count and s.data[gaps.first + drawn + batch - 1] <= until:
            batch *= 2
    else:
        expected = max(until - time, 0.0) / gaps.mean
        batch = int(min(expected + 2.0 * math.sqrt(expected) + 8.0, ARRIVALS)) + 7 & ~7
    moments, count = times.draws[0, :batch], 0
    fill(s.streams[source.arrivals], gaps, moments, s.odds, s.data)
    while count < batch and time <= until:
        value, moments[uint64(count)] = moments[uint64(count)], time
        time, count = value if gaps.kind == MOMENTS else later(s, time, value), count + 1
    skip(s.streams[source.arrivals], count)
    set_timer(s, 0, time)
    for stream, out, fixed in (
        (source.routing, times.draws[1], source.target),
        (source.durations, times.durations, int32(-1)),
    ):
        if stream >= 0:
            fill(s.streams[stream], s.distributions[stream], out[:count], s.odds, s.data)
            skip(s.streams[stream], count)
        else:
            for job in range(count):
                out[job] = fixed
    return count


@routine
def _take_stock(s: State, times: DepartureTimes, end: float) -> None:
    """List when each server is free. For the round, `busy` counts those that have yet to close after a shrink."""
    for number in range(len(s.stations)):
        station, place = s.stations[number], times.places[number]
        for server in range(int64(place.capacity) + 8):
            there = server < max(station.servers, station.busy)
            times.leaves[place.first + uint64(server)] = s.run.now if there else math.inf
        place.came, place.gone, place.present = 0, 0, 0
        station.busy, station.is_unsettled = max(station.busy - station.servers, 0), False
    s.run.unsettled = NONE
    for number in range(len(s.stops)):
        s.stops[number].held = 0  # for the round, its departures
    for number in range(len(s.jobs)):
        job = s.jobs[number]
        if job.activity == SERVING:
            stop, finish = s.stops[job.stop], due_time(s, number)
            _replace_first(times, times.places[stop.station], finish)
            if finish > end:
                times.places[stop.station].present += 1
                continue
            s.tallies[job.stop].serving_time += finish - max(job.since, s.run.opened)
            _pass_on(s, times, stop, finish, job.order)
            clear_timer(s, number)
            free_job(s, number)


@inlined
def _list_arrivals(s: State, times: DepartureTimes, count: int) -> None:
    for job in range(count):
        target = uint32(int32(times.draws[1, job]))
        station = s.stops[target].station
        place = times.places[station]
        passage = times.passages[station, place.came]
        passage.time, passage.order, passage.stop = times.draws[0, job], NEVER + job, target
        place.came += ONE
        place.gone += ONE  # those from outside
        s.tallies[target].offered += 1


@routine
def _offer_arrivals(shared: State, shared_times: DepartureTimes, count: int, end: float) -> None:
    s, times = local_copy(shared), local_copy(shared_times)
    for job in range(count):
        target = int32(times.draws[1, job])
        s.tallies[uint32(target)].offered += 1
        while target >= 0:
            number = s.stops[uint32(target)].station
            if _offer(s, times, number, uint32(target), times.draws[0, job], times.durations[job], end, False):
                break
            target = s.stops[uint32(target)].overflow


@routine
def _serve(shared: State, shared_times: DepartureTimes, number: int, began: float, end: float) -> None:
    """Offer a station the jobs on its list, and bring it up to `end`."""
    s, times = local_copy(shared), local_copy(shared_times)
    place, passages = times.places[number], times.passages[number]
    if place.came > place.gone:
        sort_passages(passages[: place.came], began, end, times.cells, times.passages[len(s.stations)])
        passages = times.passages[len(s.stations)]
    for row in range(place.came):
        _offer(s, times, number, passages[row].stop, passages[row].time, -1.0, end, True)
    _catch_up(shared, shared_times, number, end, end)
    s.stations[number].busy = place.present


@inlined
def _offer(
    s: State, times: DepartureTimes, number: int, target: int, time: float, duration: float, end: float, onward: bool
) -> bool:
    """Whether the job is let in."""
    station, place, tally = s.stations[number], times.places[number], s.tallies[target]
    tally.arrivals += 1
    if station.waiting | station.busy and times.leaves[place.first] <= time:
        _catch_up(s, times, number, time, end)
    if times.leaves[place.first] <= time:
        _start(s, times, place, target, time, duration, end, onward)
        return True
    queue = s.queues[s.stops[target].queue]
    if queue.slots - queue.waiting <= station.busy:
        tally.losses += 1
        return False
    waiting = new_job(s)
    s.jobs[waiting].stop, s.jobs[waiting].since, s.jobs[waiting].duration = target, time, duration
    line_up(s, waiting)
    return True


@routine
def _catch_up(s: State, times: DepartureTimes, number: int, time: float, end: float) -> None:
    """Each server that is free by `time` closes, if the station has shrunk, or takes a waiting job."""
    station, place = s.stations[number], times.places[number]
    while station.waiting | station.busy and times.leaves[place.first] <= time:
        if station.busy:
            station.busy -= 1
            count_overtime(s, station, 1, times.leaves[place.first])
            _replace_first(times, place, math.inf)
        else:
            s.run.now = start = times.leaves[place.first]
            taken = take_waiting(s, number)
            target, duration = s.jobs[taken].stop, s.jobs[taken].duration
            s.tallies[target].wait += start - s.jobs[taken].since
            free_job(s, taken)
            _start(s, times, place, target, start, duration, end, True)


@inlined
def _start(
    s: State, times: DepartureTimes, place: Place, target: int, time: float, duration: float, end: float, onward: bool
) -> None:
    stop, tally = s.stops[target], s.tallies[target]
    length = draw(s, stop.durations) if duration < 0.0 else duration
    finish = later(s, time, length)
    _replace_first(times, place, finish)
    tally.started += 1
    s.run.serial += 1
    order = s.stations[stop.station].rank + s.run.serial
    if finish > end:
        _hold(s, target, time, length, order)
        place.present += 1
        return
    tally.serving_time += finish - time
    if onward:
        _pass_on(s, times, stop, finish, order)
    else:
        stop.held += 1


@routine
def _hold(s: State, target: int, time: float, duration: float, order: int) -> None:
    """Put a job whose service outlasts the round in the pool."""
    number = new_job(s)
    job = s.jobs[number]
    job.activity, job.stop, job.since, job.duration, job.order = SERVING, target, time, duration, order
    set_timer(s, number, later(s, time, duration))


@inlined
def _replace_first(times: DepartureTimes, place: Place, moment: float) -> None:
    block, end = place.first, place.first + place.capacity
    while block < end:
        shift_in(times.leaves, block, moment)
        block += uint64(8)


@inlined
def _pass_on(s: State, times: DepartureTimes, stop: StopRow, time: float, order: int) -> None:
    """A job that leaves the network is written too, but not counted, which spares a jump."""
    stop.held += 1
    station = s.stops[uint32(max(stop.target, 0))].station
    place = times.places[station]
    passage = times.passages[station, place.came]
    passage.time, passage.order, passage.stop = time, order, stop.target
    place.came += uint64(stop.target >= 0)


@inlined
def _count_departures(s: State) -> None:
    for number in range(len(s.stops)):
        stop, tally = s.stops[number], s.tallies[number]
        exits = stop.held if stop.target == DEPART else 0
        tally.departures += stop.held
        tally.exits += exits
        s.run.events += stop.held
        s.run.departures += exits
