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
    find_held,
    list_jobs,
    next_row,
    pool_suffices,
    tally_departed,
    write_back,
)
from desalloc_gym.sim.kernel.event_queue import due_time, set_timer
from desalloc_gym.sim.kernel.state import MODULATED, NEVER, NONE, OUT_OF_SPACE, PAUSED, State
from desalloc_gym.sim.kernel.streams import fill, skip
from desalloc_gym.util.tables import Floats, int32, int64, uint32, uint64


@separate
def run_parallel(s: State, times: DepartureTimes, until: float) -> int:
    """Go up to `until` and return NONE, or stop early for Python to act and say why."""
    run, places = s.run, times.places
    if (
        min(run.goal_departures, run.change_departures) < NEVER
        or s.distributions[s.sources[0].arrivals].kind == MODULATED
    ):
        return NONE
    find_held(s, places)
    stride = len(times.arrived) // len(places)
    while run.now < until:
        if run.events >= run.pause_events:
            return PAUSED
        if not pool_suffices(s, stride):
            return OUT_OF_SPACE
        end = _draw_arrivals(s, times, stride, until)
        for number in range(len(places)):
            place, tally = places[number], s.tallies[number]
            arrivals = times.arrived[number * stride : int64(place.came)]
            admitted, _, left = write_back(s, times, place, _admit(s, times, place, arrivals, end), end)
            tally.offered += len(arrivals)
            tally.arrivals += len(arrivals)
            tally.losses += len(arrivals) - admitted
            tally.exits += left
            run.departures += left
            run.events += len(arrivals)
        run.now = end
    return NONE


@inlined
def _draw_arrivals(s: State, times: DepartureTimes, stride: int, until: float) -> float:
    """Sort a batch of arrivals by station, each up to its `came`. Returns the moment up to which that is all."""
    source, places, arrived = s.sources[0], times.places, times.arrived
    time, distribution = due_time(s, 0), s.distributions[source.arrivals]
    expected = max(until - time, 0.0) / distribution.mean
    batch = int(min(expected + 2.0 * math.sqrt(expected) + 8.0, stride - 8)) + 7 & ~7
    gaps, targets = times.draws[0, :batch], times.draws[1, :batch]
    fill(s.streams[source.arrivals], distribution, gaps, s.odds, s.data)
    if source.routing >= 0:
        fill(s.streams[source.routing], s.distributions[source.routing], targets, s.odds, s.data)
    else:
        for i in range(batch):
            targets[i] = source.target
    for number in range(len(places)):
        places[number].came = number * stride
    count, last = 0, time
    while count < batch and time <= until:
        arrived[next_row(places[uint32(int32(targets[uint64(count)]))])] = last = time
        time += gaps[uint64(count)]
        count += 1
    skip(s.streams[source.arrivals], count)
    if source.routing >= 0:
        skip(s.streams[source.routing], count)
    set_timer(s, 0, time)
    return until if time > until else last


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
