"""A faster way through one shape: a single source that feeds single servers in parallel.

Such a station needs no events. By Lindley's recursion job n leaves at max(arrival, departure n − 1) + duration, and a
job is admitted if the one `capacity` places ahead of it has left.
"""

import math

from desalloc_gym.jit.decorators import inlined, separate
from desalloc_gym.jit.intrinsics import rarely
from desalloc_gym.sim.fast.departure_times import (
    DepartureTimes,
    Place,
    enough_draws,
    find_held,
    list_jobs,
    next_row,
    pool_suffices,
    tally_departed,
    write_back,
)
from desalloc_gym.sim.fast.recording import journal_suffices, list_services, note_arrivals, note_services
from desalloc_gym.sim.kernel.event_queue import due_time, set_timer
from desalloc_gym.sim.kernel.state import MODULATED, NEVER, NONE, OUT_OF_SPACE, PAUSED, Journal, State
from desalloc_gym.sim.kernel.streams import fill, skip
from desalloc_gym.util.tables import Floats, int32, int64, uint32, uint64


@separate
def run_parallel(s: State, journal: Journal, times: DepartureTimes, until: float) -> int:
    """Go up to `until` and return NONE, or stop early for Python to act and say why."""
    run, places = s.run, times.places
    gaps = s.distributions[s.sources[0].arrivals]
    if min(run.goal_departures, run.change_departures) < NEVER or gaps.kind == MODULATED:
        return NONE
    find_held(s, places)
    stride = len(times.arrived) // len(places)
    while run.now < until:
        if run.events >= run.pause_events:
            return PAUSED
        batch = enough_draws(s, until, stride - 8)
        if not pool_suffices(s, stride) or (run.recording and not journal_suffices(s, journal, batch)):
            return OUT_OF_SPACE
        count, listed = _draw_arrivals(s, times, batch, stride, until), 0
        end = until if due_time(s, 0) > until else times.draws[0, count - 1]
        for number in range(len(places)):
            place, tally = places[number], s.tallies[number]
            arrivals = times.arrived[number * stride : int64(place.came)]
            staying = _admit(s, times, place, arrivals, end)
            if run.recording:
                listed = list_services(s, journal, times, place, listed, end)
            admitted, _, left = write_back(s, times, place, staying, end)
            tally.offered += len(arrivals)
            tally.arrivals += len(arrivals)
            tally.losses += len(arrivals) - admitted
            tally.exits += left
            run.departures += left
        if run.recording:
            note_arrivals(s, journal, times.draws[0, :count], times.draws[1])
            note_services(s, journal, times, listed, end)
        run.events += count
        run.now = end
    return NONE


@inlined
def _draw_arrivals(s: State, times: DepartureTimes, batch: int, stride: int, until: float) -> int:
    """Write the moments and stations of a batch in `draws`, and list them by station up to `came`. Returns how many."""
    source, places, arrived = s.sources[0], times.places, times.arrived
    moments, targets = times.draws[0, :batch], times.draws[1, :batch]
    fill(s.streams[source.arrivals], s.distributions[source.arrivals], moments, s.odds, s.data)
    if source.routing >= 0:
        fill(s.streams[source.routing], s.distributions[source.routing], targets, s.odds, s.data)
    else:
        for i in range(batch):
            targets[i] = source.target
    for number in range(len(places)):
        places[number].came = number * stride
    count, time, row, last = 0, due_time(s, 0), uint64(0), 0.0
    while count < batch and time <= until:  # each is listed a turn late, when its row is known, and so holds up nothing
        gap, coming = moments[uint64(count)], next_row(places[uint32(int32(targets[uint64(count)]))])
        arrived[row], moments[uint64(count)] = last, time
        count, time, row, last = count + 1, time + gap, coming, time
    arrived[row] = last
    skip(s.streams[source.arrivals], count)
    if source.routing >= 0:
        skip(s.streams[source.routing], count)
    set_timer(s, 0, time)
    return count


@inlined
def _admit(s: State, times: DepartureTimes, place: Place, arrivals: Floats, end: float) -> uint64:
    """Tallies the jobs that leave by `end` as it goes, and returns the first that does not."""
    entered, durations, leaves = times.entered, times.durations, times.leaves
    stream = s.stops[place.station].durations
    list_jobs(s, times, place)
    first, job, capacity = place.first, place.came, place.capacity
    drawn = int64(first) + (place.held >= 0)
    wanted = int64(job) + len(arrivals) - drawn + 7 & ~7  # whole vectors
    fill(s.streams[stream], s.distributions[stream], durations[drawn : drawn + wanted], s.odds, s.data)
    free_at = -math.inf
    for present in range(first, job):
        leaves[present] = free_at = max(entered[present], free_at) + durations[present]
    tally, staying = s.tallies[place.station], tally_departed(s, times, place.station, first, job, end)
    wait, waiting_time, serving_time = tally.wait, tally.waiting_time, tally.serving_time
    room_at = leaves[max(job, capacity) - capacity]  # row 0, before the first job, left long ago
    for i in range(len(arrivals)):
        time = arrivals[i]
        if rarely(room_at > time):
            continue
        start = max(time, free_at)
        free_at = start + durations[job]
        entered[job], leaves[job] = time, free_at
        job += uint64(1)
        room_at = leaves[max(job, capacity) - capacity]
        if free_at <= end:
            wait, waiting_time = wait + (start - time), waiting_time + (start - time)
            serving_time, staying = serving_time + (free_at - start), job
    tally.wait, tally.waiting_time, tally.serving_time, place.came = wait, waiting_time, serving_time, job
    return staying
