"""Waiting: the lines for a server and for a full station, who is served next, and deadlines and patience.

In a run that tracks waits, a waiting job's timer is due at its deadline and then at the end of its patience. Both come
after the completions of their instant, so a job whose service begins just then is neither late nor gone.
"""

import math

from desalloc_gym.jit.decorators import inlined
from desalloc_gym.jit.intrinsics import bits_of
from desalloc_gym.sim.kernel.event_queue import clear_timer, later, remove_job, set_timer
from desalloc_gym.sim.kernel.state import (
    AT_RANDOM,
    BINS,
    BY_ARRIVAL,
    FINE_BITS,
    NONE,
    SERIAL_BITS,
    UNIFORM,
    WAITING,
    Job,
    Journal,
    State,
    StationRow,
    StopRow,
)
from desalloc_gym.sim.kernel.streams import draw, run_dry
from desalloc_gym.util.tables import int64, uint32


@inlined
def line_up(s: State, number: int) -> None:
    job = s.jobs[number]
    stop = s.stops[job.stop]
    station, line = s.stations[stop.station], s.stops[stop.line]
    s.run.serial += 1
    job.order = (len(s.stations) << SERIAL_BITS) + s.run.serial  # in a tie, after completions and units
    job.activity, job.link, job.ahead = WAITING, NONE, line.last_waiting
    if line.first_waiting < 0:
        line.first_waiting = number
    else:
        s.jobs[uint32(line.last_waiting)].link = number
    line.last_waiting = number
    station.waiting += 1
    s.queues[stop.queue].waiting += 1


@inlined
def next_line(s: State, number: int) -> StopRow:
    """The line whose first job this station serves next."""
    station = s.stations[number]
    return s.stops[station.first_stop if station.schedule == BY_ARRIVAL else uint32(choose_class(s, number))]


@inlined
def take_first(s: State, station: StationRow, line: StopRow) -> int:
    taken = uint32(line.first_waiting)
    job = s.jobs[taken]
    line.first_waiting = job.link
    station.waiting -= 1
    s.queues[s.stops[job.stop].queue].waiting -= 1
    s.tallies[job.stop].waiting_time += s.run.now - max(job.since, s.run.opened)
    return taken


@inlined
def leave_line(s: State, number: int) -> None:
    """Take a job out, wherever it stands."""
    job = s.jobs[number]
    stop = s.stops[job.stop]
    line = s.stops[stop.line]
    if line.first_waiting == number:
        line.first_waiting = job.link
    else:
        s.jobs[job.ahead].link = job.link
    if job.link < 0:
        line.last_waiting = job.ahead
    else:
        s.jobs[job.link].ahead = job.ahead
    s.stations[stop.station].waiting -= 1
    s.queues[stop.queue].waiting -= 1
    s.tallies[job.stop].waiting_time += s.run.now - max(job.since, s.run.opened)


@inlined
def choose_class(s: State, number: int) -> int:
    """The stop whose first waiting job is served next."""
    station = s.stations[number]
    if station.schedule == AT_RANDOM:
        choice, distribution = draw(s, station.scheduling), s.distributions[station.scheduling]
        if distribution.kind == UNIFORM:
            return draw_class(s, station, choice, distribution.first - station.first_stop)
        if math.isnan(choice):
            run_dry(s, number)
        elif s.stops[int(choice)].first_waiting >= 0:
            return int(choice)
        # The recorded class has no job waiting on this path, so the job that has waited longest is served.
    best, best_rank = NONE, (0, 0)
    for candidate in range(station.first_stop, station.end_stop):
        stop = s.stops[candidate]
        if stop.first_waiting >= 0:
            rank = (int64(stop.priority), s.jobs[stop.first_waiting].order)
            if best < 0 or rank < best_rank:
                best, best_rank = candidate, rank
    return best


@inlined
def draw_class(s: State, station: StationRow, u: float, offset: int) -> int:
    """One of the stops that have a job waiting, in proportion to their shares, which are `odds[offset + stop]`."""
    total = 0.0
    for stop in range(station.first_stop, station.end_stop):
        if s.stops[stop].first_waiting >= 0:
            total += s.odds[offset + stop].bound
    mark, chosen = u * total, NONE
    for stop in range(station.first_stop, station.end_stop):
        if s.stops[stop].first_waiting >= 0 and mark >= 0.0:
            mark -= s.odds[offset + stop].bound
            chosen = stop
    return chosen


@inlined
def block(s: State, number: int, target: int) -> None:
    job, station = s.jobs[number], s.stations[s.stops[target].station]
    job.ahead, job.link = target, NONE
    if station.first_blocked < 0:
        station.first_blocked = number
    else:
        s.jobs[uint32(station.last_blocked)].link = number
    station.last_blocked = number


@inlined
def draw_patience(s: State, target: int) -> float:
    """Every arrival takes a draw, so that all policies share them."""
    stream = s.stops[target].patience
    if stream < 0:
        return math.inf
    patience = draw(s, stream)
    return math.inf if math.isnan(patience) else patience


@inlined
def note_wait(s: State, journal: Journal, target: int, wait: float) -> None:
    """`wait` is NaN if the job is let in, or else 0."""
    if s.run.recording and s.stops[target].patience >= 0:
        row = journal.waits[s.run.wait_rows]
        row.stop, row.abandoned, row.time, row.wait = target, False, s.run.now, wait
        s.run.wait_rows += 1


@inlined
def await_limit(s: State, number: int, late: bool) -> None:
    """Set a waiting job's timer. `late` says that its deadline has passed."""
    job = s.jobs[number]
    limit = job.patience if late else min(job.patience, s.stops[job.stop].within)
    if limit < math.inf:
        set_timer(s, number, later(s, job.since, limit))
    else:
        clear_timer(s, number)


@inlined
def expire(s: State, journal: Journal, number: int) -> bool:
    """A waiting job's timer fires. Says whether the job has left."""
    job = s.jobs[number]
    if s.run.now < later(s, job.since, job.patience):
        count_late(s, job)
        await_limit(s, number, True)
        return False
    if s.run.recording:
        journal.waits[job.row].abandoned, journal.waits[job.row].wait = True, job.patience
    abandon(s, number)
    remove_job(s, number)
    return True


@inlined
def count_late(s: State, job: Job) -> None:
    s.tallies[job.stop].late += 1
    s.tallies[job.stop].repeats += job.missed
    job.missed = True


@inlined
def abandon(s: State, number: int) -> None:
    """Call at the moment when the job's patience ends."""
    job = s.jobs[number]
    tally = s.tallies[job.stop]
    tally.losses += 1
    tally.abandoned += 1
    tally.repeats += job.missed
    tally.late_abandoned += later(s, job.since, s.stops[job.stop].within) < s.run.now
    leave_line(s, number)


@inlined
def end_wait(s: State, journal: Journal, job: Job) -> None:
    """The job's service begins."""
    if s.run.recording and s.stops[job.stop].patience >= 0:
        journal.waits[job.row].wait = s.run.now - job.since
    add_to_histogram(s, job.stop, s.run.now - job.since)


@inlined
def add_to_histogram(s: State, row: int, time: float) -> None:
    """A float's leading bits number bins of about equal ratio. Each bin has a count and a sum."""
    if s.run.histograms >= 0:
        place = min(max((bits_of(time) >> (52 - FINE_BITS)) - s.run.first_bin, 0), BINS - 1)
        place = s.run.histograms + 2 * (row * BINS + place)
        s.data[place] += 1.0
        s.data[place + 1] += time
