"""What happens to jobs. This is the one statement of the network's dynamics.

At one instant, completions go first, from downstream up and within a station in order of start. After each, waiting and
blocked jobs take the room that it left. Then units that were on their way become usable, waiting jobs become late or
abandon, and arrivals come last.
"""

import math

from desalloc_gym.jit.decorators import inlined
from desalloc_gym.model.layout import DEPART, UNLIMITED
from desalloc_gym.sim.kernel.event_queue import clear_timer, free_job, later, new_job, remove_job, set_timer
from desalloc_gym.sim.kernel.state import (
    AT_RANDOM,
    BLOCKED,
    MOMENTS,
    NONE,
    SERVING,
    TIMER,
    Job,
    Journal,
    State,
    StationRow,
    StopRow,
)
from desalloc_gym.sim.kernel.streams import draw, is_dry, run_dry
from desalloc_gym.sim.kernel.tallies import count_overtime
from desalloc_gym.sim.kernel.waiting import (
    add_to_histogram,
    await_limit,
    block,
    draw_patience,
    end_wait,
    line_up,
    next_line,
    note_wait,
    take_first,
)
from desalloc_gym.util.tables import int64, uint32


@inlined
def arrive(s: State, journal: Journal, number: int) -> tuple[int, int]:
    """A source's timer fires. Returns its job and the stop that admits it, or NONE twice."""
    run, source = s.run, s.sources[number]
    saturated, target = source.arrivals < 0, int64(source.target)
    if saturated:
        clear_timer(s, number)
        if source.population >= 0 and source.present >= source.population:
            return NONE, NONE
    if source.routing >= 0:
        target = draw_target(s, source.routing, target, s.stops[uint32(target)].station)
    if not saturated:
        schedule_arrival(s, number)
    if run.dry_parts > 0 and is_dry(s, target):
        return NONE, NONE
    note_arrival(s, journal, number, target)

    if saturated:  # the timer stands in line for its job, and fires again when that has entered
        source.present += source.population >= 0
        block(s, number, target)
        unsettle(s, s.stops[uint32(target)].station)
        return NONE, NONE
    run.events += 1
    s.tallies[uint32(target)].offered += 1
    job = new_job(s)
    if source.durations >= 0:
        read_log(s, number, job)
    while target >= 0:
        if admits(s, target):
            return job, target
        turn_away(s, journal, target)
        target = s.stops[target].overflow
    free_job(s, job)
    return NONE, NONE


@inlined
def draw_target(s: State, stream: int, otherwise: int, station: int) -> int:
    """A routing choice. Past the end of a recording the station's part runs dry, and the result is `otherwise`."""
    choice = draw(s, stream)
    if math.isnan(choice):
        run_dry(s, station)
        return otherwise
    return int64(choice)


@inlined
def read_log(s: State, number: int, job: int) -> None:
    """Give a new job the duration that its source's log has for it, and any route of its own."""
    source = s.sources[number]
    s.jobs[job].duration = draw(s, source.durations)
    if source.routes >= 0:
        s.jobs[job].visit = s.distributions[source.routes].first + int64(draw(s, source.routes))


@inlined
def note_arrival(s: State, journal: Journal, source: int, target: int) -> None:
    if s.run.recording:
        row = journal.arrivals[s.run.arrival_rows]
        row.time, row.source, row.stop = s.run.now, source, target
        s.run.arrival_rows += 1


@inlined
def schedule_arrival(s: State, number: int) -> None:
    stream = s.sources[number].arrivals
    drawn = draw(s, stream)
    set_timer(s, number, drawn if s.distributions[uint32(stream)].kind == MOMENTS else later(s, s.run.now, drawn))


@inlined
def complete(s: State, journal: Journal, number: int) -> tuple[int, int]:
    """A service ends. Returns the job and the stop that admits it, or NONE twice."""
    run, job = s.run, s.jobs[number]
    stop, tally = s.stops[job.stop], s.tallies[job.stop]
    target, duration = int64(stop.target), -1.0  # of its next visit
    if job.visit >= 0:
        target, duration = int64(s.data[job.visit]), s.data[job.visit + 1]
        job.visit += 2
    elif stop.routing >= 0:
        target = draw_target(s, stop.routing, target, stop.station)
    if run.dry_parts > 0 and is_dry(s, job.stop):
        clear_timer(s, number)
        return NONE, NONE
    run.events += 1
    tally.serving_time += run.now - max(job.since, run.opened)
    if run.recording:
        journal.services[job.row].duration = job.duration
        if stop.routing >= 0:
            row = journal.routes[run.route_rows]
            row.time, row.stop, row.target = run.now, job.stop, target
            run.route_rows += 1
    job.duration = duration

    if target >= 0:
        if s.stops[target].station == stop.station or admits(s, target):  # one that comes back keeps its place
            vacate(s, job)
            return number, target
        if s.stations[s.stops[target].station].blocks:
            clear_timer(s, number)
            begin(s, job, BLOCKED, s.stations[stop.station])
            block(s, number, target)
            return NONE, NONE
        turn_away(s, journal, target)
        s.tallies[target].repeats += job.missed
    elif target == DEPART:
        tally.exits += 1
        run.departures += 1
        if run.tracks_waits:
            add_to_histogram(s, len(s.stops), run.now - job.entered)
    vacate(s, job)
    remove_job(s, number)
    return NONE, NONE


@inlined
def room(s: State, stop: StopRow) -> int:
    """Free places. After a shrink they are negative, until the station is under its new size."""
    station, queue = s.stations[stop.station], s.queues[stop.queue]
    return int(queue.slots + station.servers - queue.waiting - station.busy)


@inlined
def admits(s: State, target: int) -> bool:
    stop = s.stops[target]
    queue, places = s.queues[stop.queue], room(s, stop)
    if queue.fraction > 0.0 and places == 1:
        return bool(draw(s, queue.gate) < queue.fraction)
    return places > 0


@inlined
def turn_away(s: State, journal: Journal, target: int) -> None:
    s.tallies[target].arrivals += 1
    s.tallies[target].losses += 1
    if s.run.tracks_waits:
        note_wait(s, journal, target, 0.0)
        draw_patience(s, target)


@inlined
def enter(s: State, journal: Journal, number: int, target: int) -> None:
    job, stop = s.jobs[number], s.stops[target]
    station = s.stations[stop.station]
    job.stop, job.since = target, s.run.now
    s.tallies[target].arrivals += 1
    if s.run.tracks_waits:
        job.row, job.patience = s.run.wait_rows, draw_patience(s, target)
        note_wait(s, journal, target, math.nan)
    if station.busy < station.servers and station.waiting == 0 and station.schedule != AT_RANDOM:
        start_service(s, journal, number)
        return
    line_up(s, number)
    if s.run.tracks_waits:
        await_limit(s, number, False)
        if s.queues[stop.queue].waiting >= s.run.longest_queue and s.queues[stop.queue].slots == UNLIMITED:
            s.run.pause_events = 0
    else:
        clear_timer(s, number)
    if station.busy < station.servers:
        unsettle(s, stop.station)


@inlined
def start_service(s: State, journal: Journal, number: int) -> None:
    run, job = s.run, s.jobs[number]
    stop, tally = s.stops[job.stop], s.tallies[job.stop]
    station = s.stations[stop.station]
    station.busy += 1
    tally.started += 1
    tally.wait += run.now - job.since
    if run.tracks_waits:
        end_wait(s, journal, job)
    begin(s, job, SERVING, station)
    if job.duration < 0.0:
        job.duration = draw(s, stop.durations)
        if math.isnan(job.duration):
            run_dry(s, stop.station)
            job.duration = math.inf
    if run.recording:
        job.row = run.service_rows
        row = journal.services[run.service_rows]
        row.stop, row.start, row.duration = job.stop, run.now, math.nan  # a sensor learns the duration at the end
        run.service_rows += 1
    set_timer(s, number, later(s, run.now, job.duration))


@inlined
def begin(s: State, job: Job, activity: int, station: StationRow) -> None:
    s.run.serial += 1
    job.activity, job.order, job.since = activity, station.rank + s.run.serial, s.run.now


@inlined
def vacate(s: State, job: Job) -> None:
    number = s.stops[job.stop].station
    station = s.stations[number]
    if station.busy > station.servers:
        count_overtime(s, station, 1, s.run.now)
    station.busy -= 1
    s.tallies[job.stop].departures += 1
    if (station.waiting > 0) | (station.first_blocked >= 0):
        unsettle(s, number)


@inlined
def unsettle(s: State, number: int) -> None:
    station = s.stations[number]
    if not station.is_unsettled:
        station.is_unsettled, station.next_unsettled = True, s.run.unsettled
        s.run.unsettled = number


@inlined
def settle(s: State, journal: Journal) -> tuple[int, int]:
    """Start the waiting jobs that can start, until a blocked job can move. Returns it and its stop, or NONE twice."""
    run = s.run
    while run.unsettled >= 0:
        number = run.unsettled
        station = s.stations[number]
        while station.waiting > 0 and station.busy < station.servers:
            start_service(s, journal, take_first(s, station, next_line(s, number)))
        if station.first_blocked >= 0:
            job, target = release_blocked(s, journal, station)
            if job >= 0:
                return job, target
        station.is_unsettled, run.unsettled = False, station.next_unsettled
    return NONE, NONE


@inlined
def release_blocked(s: State, journal: Journal, station: StationRow) -> tuple[int, int]:
    """Take the job that has been blocked longest among those that now fit. Returns it and its stop, or NONE twice."""
    before, number = NONE, int64(station.first_blocked)
    while room(s, s.stops[uint32(s.jobs[uint32(number)].ahead)]) <= 0:
        before, number = number, s.jobs[uint32(number)].link
        if number < 0 or station.one_queue:
            return NONE, NONE
    job = s.jobs[uint32(number)]
    if before < 0:
        station.first_blocked = job.link
    else:
        s.jobs[before].link = job.link
    if job.link < 0:
        station.last_blocked = before

    target = job.ahead
    if job.activity == TIMER:
        return release_new_job(s, journal, number, target), target
    s.tallies[job.stop].blocked_time += s.run.now - max(job.since, s.run.opened)
    vacate(s, job)
    return number, target


@inlined
def release_new_job(s: State, journal: Journal, number: int, target: int) -> int:
    """The job of a saturated source enters. The next one lines up at once if it is sure to be blocked."""
    source, job = s.sources[number], new_job(s)
    s.tallies[uint32(target)].offered += 1
    if source.durations >= 0:
        read_log(s, number, job)
    if source.population >= 0:
        s.jobs[job].source = number
    if source.routing < 0 and source.population < 0 and room(s, s.stops[uint32(target)]) == 1:
        note_arrival(s, journal, number, target)
        block(s, number, target)
    else:
        s.jobs[number].ahead = NONE
        set_timer(s, number, s.run.now)
    return job
