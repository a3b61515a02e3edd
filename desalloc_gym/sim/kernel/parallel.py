"""A faster way through one shape: a single source that feeds single servers side by side.

Such a station needs no events. Job n leaves at max(arrival, departure n − 1) + duration, and a job is admitted if
the one `capacity` places ahead of it has left. The results are those of the event loop, bit for bit.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.sim.kernel.compiler import inlined, routine
from desalloc_gym.sim.kernel.dynamics import begin, line_up
from desalloc_gym.sim.kernel.state import CRAMPED, MODULATED, NEVER, NONE, PAUSED, SERVING, State
from desalloc_gym.sim.kernel.streams import fill, skip
from desalloc_gym.sim.kernel.timers import clear_timer, due_time, free_job, new_job, set_timer


class Scratch(NamedTuple):
    """One thread's working space."""

    times: Any  # float64 (batch + 1): moments of arrival
    targets: Any  # float64 (batch)
    by_stop: Any  # float64 (batch): the moments again, grouped by stop
    ends: Any  # uint32 (stops): where each group ends
    serving: Any  # int64 (stops): the job in service, or NONE
    entered: Any  # float64 (batch + pool), for the jobs of one station
    durations: Any
    leaves: Any

    @classmethod
    def fitting(cls, state: State) -> "Scratch":
        stops, pool = state.stops.shape[1], state.jobs.shape[1]
        batch = max(1024, 32 * stops) if state.run["parallel"].any() else 0
        arrivals = (np.empty(batch + 1), np.empty(batch), np.empty(batch))
        return cls(*arrivals, np.empty(stops, np.uint32), np.empty(stops, np.int64), *np.empty((3, batch + pool)))


@inlined
def suits_recursion(s: State) -> bool:
    run = s.run
    return bool(
        run.parallel
        and min(run.goal_events, run.goal_departures, run.change_events, run.change_departures) == NEVER
        and s.laws[s.sources[0].arrivals].kind != MODULATED
    )


@routine
def run_recursion(s: State, scratch: Scratch) -> int:
    """Go up to the goal or the next change, and return NONE. Or stop early, for Python to act, and say why."""
    run = s.run
    until = run.goal_time if run.goal_time < run.change_time else np.nextafter(run.change_time, 0.0)
    _find_serving(s, scratch)
    while run.now < until:
        if run.events >= run.pause_events:
            return PAUSED
        if not _pool_suffices(s, len(scratch.targets)):
            return CRAMPED
        arrived = _draw_arrivals(s, scratch, until)
        end = until if scratch.times[arrived] > until else scratch.times[arrived - 1]
        first = 0
        for stop in range(len(s.stops)):
            _serve(s, scratch, stop, scratch.by_stop[first : scratch.ends[stop]], end)
            first = scratch.ends[stop]
        run.now = end
    return NONE


@inlined
def _find_serving(s: State, scratch: Scratch) -> None:
    for stop in range(len(s.stops)):
        scratch.serving[stop] = NONE
    for number in range(len(s.jobs)):
        if s.jobs[number].activity == SERVING:
            scratch.serving[s.jobs[number].stop] = number


@inlined
def _pool_suffices(s: State, batch: int) -> bool:
    present = places = 0
    for stop in range(len(s.stops)):
        contents = s.stations[stop].waiting + s.stations[stop].busy
        present += contents
        places += max(s.queues[stop].slots + 1 - contents, 0)
    return present + min(places, batch) + len(s.sources) + 1 < len(s.jobs)


@inlined
def _draw_arrivals(s: State, scratch: Scratch, until: float) -> int:
    """Take a batch of arrivals up to `until`, grouped by stop. Returns how many."""
    source, times, targets, ends = s.sources[0], scratch.times, scratch.targets, scratch.ends
    gaps, law = s.streams[source.arrivals], s.laws[source.arrivals]
    time = times[0] = due_time(s, 0)
    expected = max(until - time, 0.0) / law.mean
    batch = int(min(expected + 2.0 * math.sqrt(expected) + 8.0, len(targets)))
    fill(gaps, law, times[1 : batch + 1], s.odds, s.data)
    arrived = np.uint64(0)
    while arrived < np.uint64(batch) and time <= until:
        arrived += np.uint64(1)
        time += times[arrived]
        times[arrived] = time
    count = np.int64(arrived)
    skip(gaps, count)  # type: ignore[arg-type]
    set_timer(s, 0, time)

    if source.routing >= 0:
        fill(s.streams[source.routing], s.laws[source.routing], targets[:count], s.odds, s.data)
        skip(s.streams[source.routing], count)  # type: ignore[arg-type]
    else:
        for i in range(count):
            targets[i] = source.target
    for stop in range(len(ends)):
        ends[stop] = 0
    for i in range(count):
        ends[np.uint32(targets[i])] += 1
    total = 0
    for stop in range(len(ends)):
        total, ends[stop] = total + ends[stop], total
    for i in range(count):
        group = np.uint32(targets[i])
        position = ends[group]
        scratch.by_stop[position] = times[i]
        ends[group] = position + 1
    return count  # type: ignore[return-value]


@inlined
def _serve(s: State, scratch: Scratch, number: int, arrivals: Any, end: float) -> None:
    """Bring one station up to `end`. Its jobs leave the pool for the arrays, and those that remain go back."""
    run, stop, station, tally = s.run, s.stops[number], s.stations[number], s.tallies[number]
    entered, durations, leaves = scratch.entered, scratch.durations, scratch.leaves
    stream = s.streams[stop.durations]
    begun = station.busy
    present = begun + station.waiting
    fill(stream, s.laws[stop.durations], durations[begun : present + len(arrivals)], s.odds, s.data)

    held, free_at = scratch.serving[number], -math.inf
    if held >= 0:
        entered[0], durations[0] = s.jobs[held].since, s.jobs[held].duration
        free_at = leaves[0] = due_time(s, held)
    for n in range(begun, present):
        job = stop.first_waiting
        entered[n], stop.first_waiting = s.jobs[job].since, s.jobs[job].link
        free_at = leaves[n] = free_at + durations[n]
        free_job(s, job)
    admitted = _admit(arrivals, s.queues[number].slots + 1, present, free_at, scratch)

    wait, waiting_time, serving_time, opened = tally.wait, tally.waiting_time, tally.serving_time, run.opened
    left, start = 0, entered[0]
    while left < admitted:  # the job at `left` has started
        n = np.uint64(left)  # type: ignore[assignment]
        wait += start - entered[n]
        waiting_time += max(start, opened) - max(entered[n], opened)
        if leaves[n] > end:
            break
        serving_time += leaves[n] - max(start, opened)
        left += 1
        start = max(entered[np.uint64(min(left, admitted - 1))], leaves[n])
    tally.wait, tally.waiting_time, tally.serving_time = wait, waiting_time, serving_time

    station.busy = left < admitted
    started = left + station.busy - begun
    skip(stream, started)
    tally.offered += len(arrivals)
    tally.arrivals += len(arrivals)
    tally.losses += len(arrivals) - (admitted - present)
    tally.started += started
    tally.departures += left
    tally.exits += left
    run.departures += left
    run.events += len(arrivals) + left

    station.waiting = s.queues[number].waiting = 0
    if left < admitted:
        held = new_job(s) if held < 0 else held
        begin(s, s.jobs[held], SERVING, station)
        s.jobs[held].stop, s.jobs[held].since, s.jobs[held].duration = number, start, durations[left]
        set_timer(s, held, leaves[left])
    elif held >= 0:
        clear_timer(s, held)
        free_job(s, held)
        held = NONE
    scratch.serving[number] = held
    for n in range(left + 1, admitted):
        job = new_job(s)
        s.jobs[job].stop, s.jobs[job].since = number, entered[n]
        line_up(s, job)


@inlined
def _admit(arrivals: Any, capacity: int, present: int, free_at: float, scratch: Scratch) -> int:
    """The recursion. Returns the number of jobs, those present at the start included."""
    entered, durations, leaves = scratch.entered, scratch.durations, scratch.leaves
    n, ahead = np.uint64(present), np.uint64(capacity)
    for i in range(len(arrivals)):
        time = arrivals[i]
        if n < ahead or leaves[n - ahead] <= time:
            free_at = max(time, free_at) + durations[n]
            entered[n], leaves[n] = time, free_at
            n += np.uint64(1)
    return np.int64(n)  # type: ignore[return-value]
