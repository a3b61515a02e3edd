"""Writing the journal from the recursions for single servers.

They go station by station, and a record lists services in order of start. So a round's services are listed, from
downstream up, and sorted. That is the event loop's order as long as nothing happens at one instant but a completion and
the moves that it sets off, which `selection` sees to.
"""

import math

from desalloc_gym.jit.by_reference import local_copy
from desalloc_gym.jit.decorators import inlined, separate
from desalloc_gym.sim.fast.departure_times import ONE, DepartureTimes, Place, sort_passages, start_of
from desalloc_gym.sim.kernel.state import BLOCKED, SERVING, Journal, State
from desalloc_gym.util.tables import Floats, int32, int64, uint32, uint64


@inlined
def journal_suffices(s: State, journal: Journal, rows: int) -> bool:
    """Whether this many more rows fit. If not, Python reads `rows_wanted`."""
    run = s.run
    run.rows_wanted = rows
    return bool(max(run.arrival_rows, run.route_rows, run.service_rows) + rows + len(s.jobs) < len(journal.services))


@separate
def note_arrivals(s: State, journal: Journal, moments: Floats, targets: Floats) -> None:
    arrivals = journal.arrivals[s.run.arrival_rows :]
    for job in range(len(moments)):
        row = arrivals[job]
        row.time, row.source, row.stop = moments[job], 0, int32(targets[job])
    s.run.arrival_rows += len(moments)


@separate
def note_moves(s: State, journal: Journal, times: DepartureTimes, end: float) -> None:
    """Of a line: a new job comes whenever one enters, and a branch is chosen when a service before the bank ends."""
    run, places, entered = s.run, times.places, times.entered
    head = places[0]
    for job in range(head.first + uint64(head.present), head.came):
        if entered[job] > end:
            break
        arrival = journal.arrivals[run.arrival_rows]
        arrival.time, arrival.source, arrival.stop = entered[job], 0, head.station
        run.arrival_rows += 1
    if times.bank[0] == times.bank[1]:
        return
    splitter = places[times.bank[0] - 1]
    has_chosen = splitter.held >= 0 and s.jobs[splitter.held].activity == BLOCKED
    for job in range(splitter.first + uint64(has_chosen), splitter.came):
        finish = start_of(times, job) + times.durations[job]
        if finish > end:
            break
        route, branch = journal.routes[run.route_rows], places[int(times.draws[1, job - splitter.first])]
        route.time, route.stop, route.target = finish, splitter.station, branch.station
        run.route_rows += 1


@separate
def list_services(s: State, journal: Journal, shared: DepartureTimes, place: Place, listed: int, end: float) -> int:
    """Before `write_back`, add those that a station begins by `end` to the `listed` ones. Returns how many in all."""
    times = local_copy(shared)
    if place.held >= 0:
        held = s.jobs[place.held]
        if held.activity == SERVING and held.since + held.duration <= end:
            journal.services[held.row].duration = held.duration
    services, row = times.passages[0], uint64(listed)
    for job in range(place.first + uint64(place.held >= 0), place.came):
        start, duration = start_of(times, job), times.durations[job]
        if start > end:
            break
        service = services[row]
        service.time, service.order, service.stop = start, row, place.station
        service.duration = duration if start + duration <= end else math.nan
        row += ONE
    return int64(row)


@separate
def note_services(s: State, journal: Journal, times: DepartureTimes, listed: int, end: float) -> None:
    """Call once every station has been written back, and before the clock moves."""
    in_order, first = times.passages[1, :listed], s.run.service_rows
    sort_passages(times.passages[0, :listed], s.run.now, end, times.cells, in_order)
    services = journal.services[first:]
    for number in range(listed):
        row, service = services[number], in_order[number]
        row.stop, row.start, row.duration = service.stop, service.time, service.duration
        if math.isnan(service.duration):
            s.jobs[uint32(s.stops[service.stop].held)].row = first + number
    s.run.service_rows += listed
