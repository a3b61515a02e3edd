"""A faster way through one shape: a single source, and pools of servers at which no job blocks or comes back.

Such a station needs no events but its arrivals. By the recursion of Kiefer and Wolfowitz it is enough to keep, in
order, the moments from which its servers are free. Where jobs go on to other stations, those are taken one at a time,
from upstream down. Only the jobs that wait, or are still in service when a round ends, enter the pool of jobs.

A waiting job has no timer during a round. It is found to be late or gone when its turn comes, or when the round ends.

All is as in the event loop, bit for bit, but for the rounding of `serving_time` and, where jobs abandon, of
`waiting_time`, which are added up in another order. So an objective that weighs those keeps to the event loop.
"""

import math

from desalloc_gym.jit.by_reference import local_copy
from desalloc_gym.jit.decorators import inlined, routine, separate
from desalloc_gym.jit.intrinsics import LANES, bits_of, float_of, rarely, shift_in
from desalloc_gym.model.layout import DEPART
from desalloc_gym.sim.fast.departure_times import (
    DepartureTimes,
    Place,
    enough_draws,
    next_row,
    pool_suffices,
    sort_passages,
)
from desalloc_gym.sim.kernel.event_queue import clear_timer, due_time, free_job, later, new_job, set_timer
from desalloc_gym.sim.kernel.state import (
    FEED_FORWARD,
    GENERAL,
    MODULATED,
    MOMENTS,
    NEVER,
    NONE,
    OUT_OF_SPACE,
    PAUSED,
    SERVING,
    State,
    StationRow,
)
from desalloc_gym.sim.kernel.streams import draw, fill, skip
from desalloc_gym.sim.kernel.tallies import count_overtime
from desalloc_gym.sim.kernel.waiting import (
    abandon,
    await_limit,
    count_late,
    draw_patience,
    line_up,
    next_line,
    take_first,
)
from desalloc_gym.util.tables import int32, int64, uint32, uint64

ARRIVALS = 2048  # in a round
FEW_ARRIVALS = 256  # in a round where waits are tracked, since the pool of jobs needs room for them all to wait
MOST_WAITING = 2048  # each round goes through them, so a run with more goes on in the event loop


@inlined
def is_long_enough(s: State, until: float) -> bool:
    """Where waits are tracked, a short interval is left to the event loop, which needs far less room."""
    mean = s.distributions[s.sources[0].arrivals].mean
    return bool(not s.run.tracks_waits or until - s.run.opened >= ARRIVALS * mean)


@separate
def run_pools(s: State, times: DepartureTimes, until: float) -> int:
    """Go up to `until` and return NONE, or stop early for Python to act and say why."""
    run, places = s.run, times.places
    gaps = s.distributions[s.sources[0].arrivals]
    if min(run.goal_departures, run.change_departures) < NEVER or gaps.kind == MODULATED or not _lay_out(s, times):
        return NONE
    most = FEW_ARRIVALS if run.tracks_waits else ARRIVALS
    while run.now < until:
        if run.events >= run.pause_events:
            return PAUSED
        if run.tracks_waits and _waiting(s) + most >= min(run.longest_queue, MOST_WAITING):
            run.shape = GENERAL
            return NONE
        if not pool_suffices(s, most):
            return OUT_OF_SPACE
        began, count = run.now, _draw_arrivals(s, times, most, until)
        end = until if due_time(s, 0) > until else times.draws[0, count - 1]
        _take_stock(s, times, end)
        if run.shape == FEED_FORWARD:
            _list_arrivals(s, times, count)
        else:
            _offer_arrivals(s, times, count, end)
        for position in range(len(places)):
            _serve(s, times, places[position].station, began, end)
        if run.tracks_waits:
            _set_timers(s, end)
        _count_departures(s)
        run.events += count
        run.now = end
    return NONE


@inlined
def _waiting(s: State) -> int:
    waiting = 0
    for number in range(len(s.stations)):
        waiting += s.stations[number].waiting
    return waiting


@inlined
def _lay_out(s: State, times: DepartureTimes) -> bool:
    """Give each station `capacity` aligned rows of `leaves` for its servers. Says whether they fit."""
    most = 0
    for number in range(len(s.stations)):
        servers = max(s.stations[number].servers, s.stations[number].busy, 1)
        times.places[number].capacity = rows = (servers + LANES - 1) // LANES
        most = max(most, rows)
    first = (-int64(times.leaves.ctypes.data) >> 3) % LANES
    for number in range(len(s.stations)):
        times.places[number].first = first + number * most * LANES
        if s.run.shape != FEED_FORWARD:  # the stations take turns, and loops of one length are predicted better
            times.places[number].capacity = most
    return bool(LANES + len(s.stations) * most * LANES <= len(times.leaves))


@inlined
def _draw_arrivals(s: State, times: DepartureTimes, most: int, until: float) -> int:
    """Write a round's moments of arrival and first stops in `draws`, and their own `durations`. Returns how many."""
    source, time = s.sources[0], due_time(s, 0)
    gaps, drawn = s.distributions[source.arrivals], s.streams[source.arrivals].drawn
    if gaps.kind == MOMENTS:
        batch = 8
        while batch < most and drawn + batch < gaps.count and s.data[gaps.first + drawn + batch - 1] <= until:
            batch *= 2
    else:
        batch = enough_draws(s, until, most)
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
    serving = 0
    for number in range(len(s.stations)):
        station, place = s.stations[number], times.places[number]
        serving += station.busy
        for cell in range(int64(place.capacity) * LANES):
            there = cell % LANES * int64(place.capacity) + cell // LANES < max(station.servers, station.busy)
            times.leaves[place.first + uint64(cell)] = s.run.now if there else math.inf
        place.came, place.gone, place.present = 0, 0, 0
        station.busy, station.is_unsettled = max(station.busy - station.servers, 0), False
    s.run.unsettled = NONE
    for number in range(len(s.stops)):
        s.stops[number].held = 0  # for the round, its departures
    for number in range(len(s.jobs)):
        job = s.jobs[number]
        if not serving:  # an earlier run may have left the pool far larger than this one needs
            break
        if job.activity == SERVING:
            serving -= 1
            stop, finish = s.stops[job.stop], due_time(s, number)
            _replace_first(times, times.places[stop.station], finish)
            if finish > end:
                times.places[stop.station].present += 1
                continue
            s.tallies[job.stop].serving_time += finish - max(job.since, s.run.opened)
            stop.held += 1
            if stop.target >= 0:
                _pass_on(s, times, uint32(stop.target), finish, job.order)
            clear_timer(s, number)
            free_job(s, number)


@routine
def _list_arrivals(shared: State, shared_times: DepartureTimes, count: int) -> None:
    """A station's `gone` counts those from outside."""
    s, times = local_copy(shared), local_copy(shared_times)
    for number in range(len(s.stations)):
        times.places[number].gone = times.places[number].came
    for job in range(count):
        target, time = uint32(int32(times.draws[1, job])), times.draws[0, job]
        s.tallies[target].offered += 1
        _pass_on(s, times, target, time, NEVER + job)
    for number in range(len(s.stations)):
        times.places[number].gone = times.places[number].came - times.places[number].gone


@routine
def _offer_arrivals(shared: State, shared_times: DepartureTimes, count: int, end: float) -> None:
    s, times = local_copy(shared), local_copy(shared_times)
    for job in range(count):
        target, time = int32(times.draws[1, job]), times.draws[0, job]
        s.tallies[uint32(target)].offered += 1
        while target >= 0:
            stop, patience = s.stops[uint32(target)], draw_patience(s, uint32(target))
            finish = _offer(s, times, stop.station, uint32(target), time, times.durations[job], patience, end)
            if not math.isnan(finish):
                break
            target = stop.overflow


@routine
def _serve(shared: State, shared_times: DepartureTimes, number: int, began: float, end: float) -> None:
    """Offer a station the jobs on its list, and bring it up to `end`."""
    s, times = local_copy(shared), local_copy(shared_times)
    place, passages, rank = times.places[number], times.passages[number], s.stations[number].rank
    if place.came > place.gone:
        sort_passages(passages[: place.came], began, end, times.cells, times.passages[len(s.stations)])
        passages = times.passages[len(s.stations)]
    going_on, leads_on = uint64(0), _leads_on(s, s.stations[number])
    for row in range(place.came):  # those that go on take the rows that have been read
        target, time = passages[row].stop, passages[row].time
        finish = _offer(s, times, number, target, time, -1.0, math.inf, end)
        if leads_on and finish <= end:
            passage, onward = passages[going_on], s.stops[target].target
            passage.time, passage.order, passage.stop = finish, rank + s.run.serial, onward
            going_on += uint64(onward >= 0)
    for row in range(going_on):
        _pass_on(s, times, passages[row].stop, passages[row].time, passages[row].order)
    _catch_up(shared, shared_times, number, end, end)
    s.stations[number].busy = place.present


@inlined
def _leads_on(s: State, station: StationRow) -> bool:
    target = NONE
    for stop in range(station.first_stop, station.end_stop):
        target = max(target, s.stops[stop].target)
    return target >= 0


@inlined
def _offer(
    s: State, times: DepartureTimes, number: int, target: int, time: float, duration: float, patience: float, end: float
) -> float:
    """Returns when the job's service ends, which is infinite if it has to wait, and NaN if it is turned away."""
    station, place, tally = s.stations[number], times.places[number], s.tallies[target]
    tally.arrivals += 1
    if rarely(station.waiting | station.busy != 0) and times.leaves[place.first] <= time:
        _catch_up(s, times, number, time, end)
    if times.leaves[place.first] <= time:
        return _start(s, times, place, target, time, duration, end)
    queue = s.queues[s.stops[target].queue]
    if queue.slots - queue.waiting <= station.busy:
        tally.losses += 1
        return math.nan
    waiting = new_job(s)
    job = s.jobs[waiting]
    job.stop, job.since, job.duration, job.patience = target, time, duration, patience
    line_up(s, waiting)
    return math.inf


@routine
def _catch_up(s: State, times: DepartureTimes, number: int, time: float, end: float) -> None:
    """Each server that is free by `time` closes, if the station has shrunk, or takes a waiting job."""
    station, place = s.stations[number], times.places[number]
    while station.waiting | station.busy and times.leaves[place.first] <= time:
        if station.busy:
            station.busy -= 1
            count_overtime(s, station, 1, times.leaves[place.first])
            _replace_first(times, place, math.inf)
            continue
        line, start = next_line(s, number), times.leaves[place.first]
        just_before = float_of(bits_of(start) - 1)  # at one instant, a service begins before a timer fires
        if s.run.tracks_waits and _has_left(s, uint32(line.first_waiting), just_before):
            continue
        s.run.now = start
        taken = take_first(s, station, line)
        target, duration = s.jobs[taken].stop, s.jobs[taken].duration
        s.tallies[target].wait += start - s.jobs[taken].since
        _free(s, taken)
        finish = _start(s, times, place, target, start, duration, end)
        if s.stops[target].target >= 0 and finish <= end:
            _pass_on(s, times, uint32(s.stops[target].target), finish, station.rank + s.run.serial)


@inlined
def _has_left(s: State, number: int, time: float) -> bool:
    """Do what a waiting job's timer would have done by `time`."""
    job = s.jobs[number]
    deadline, gives_up = later(s, job.since, s.stops[job.stop].within), later(s, job.since, job.patience)
    if (deadline <= time) & (deadline < gives_up) & (not job.missed):
        count_late(s, job)
    if gives_up <= time:
        s.run.now = gives_up
        abandon(s, number)
        _free(s, number)
        return True
    return False


@inlined
def _free(s: State, number: int) -> None:
    if due_time(s, number) < math.inf:  # it was there before the round
        clear_timer(s, number)
    free_job(s, number)


@routine
def _set_timers(s: State, end: float) -> None:
    """Bring the waiting jobs up to `end`, and leave them as the event loop would."""
    for line in range(len(s.stops)):
        number = s.stops[line].first_waiting
        while number >= 0:
            behind = s.jobs[number].link
            if not _has_left(s, uint32(number), end):
                await_limit(s, uint32(number), s.jobs[number].missed)
            number = behind


@inlined
def _start(
    s: State, times: DepartureTimes, place: Place, target: int, time: float, duration: float, end: float
) -> float:
    """Returns when the service ends."""
    stop, tally = s.stops[target], s.tallies[target]
    length = draw(s, stop.durations) if duration < 0.0 else duration
    finish = later(s, time, length)
    _replace_first(times, place, finish)
    tally.started += 1
    s.run.serial += 1
    if rarely(finish > end):
        _hold(s, target, time, length, s.stations[stop.station].rank + s.run.serial)
        place.present += 1
    else:
        tally.serving_time += finish - time
        stop.held += 1
    return finish


@routine
def _hold(s: State, target: int, time: float, duration: float, order: int) -> None:
    """Put a job whose service outlasts the round in the pool."""
    number = new_job(s)
    job = s.jobs[number]
    job.activity, job.stop, job.since, job.duration, job.order = SERVING, target, time, duration, order
    set_timer(s, number, later(s, time, duration))


@inlined
def _replace_first(times: DepartureTimes, place: Place, moment: float) -> None:
    shift_in(times.leaves, place.first, place.capacity, moment)


@inlined
def _pass_on(s: State, times: DepartureTimes, target: int, time: float, order: int) -> None:
    station = s.stops[target].station
    passage = times.passages[station, next_row(times.places[station])]
    passage.time, passage.order, passage.stop = time, order, target


@inlined
def _count_departures(s: State) -> None:
    for number in range(len(s.stops)):
        stop, tally = s.stops[number], s.tallies[number]
        exits = stop.held if stop.target == DEPART else 0
        tally.departures += stop.held
        tally.exits += exits
        s.run.events += stop.held
        s.run.departures += exits
