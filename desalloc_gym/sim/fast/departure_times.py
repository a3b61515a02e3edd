"""What the fast paths for single servers share. Each is a form of Lindley's recursion.

They take a station's jobs out of the pool, work out in plain arrays when each one enters and leaves, and put back those
that remain at the end. Sums are made in the event loop's order, so the results are the same bit for bit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.jit.decorators import inlined, routine
from desalloc_gym.jit.intrinsics import LANES, bits_of, rarely
from desalloc_gym.sim.kernel.dynamics import begin
from desalloc_gym.sim.kernel.event_queue import clear_timer, due_time, free_job, new_job, set_timer
from desalloc_gym.sim.kernel.state import BLOCKED, NONE, SERVING, State
from desalloc_gym.sim.kernel.streams import skip
from desalloc_gym.sim.kernel.waiting import line_up
from desalloc_gym.util.copies import copied
from desalloc_gym.util.tables import Floats, Row, Rows, int32, int64, rows, uint32, uint64

CELLS_PER_JOB = 4
ONE, TWO, THREE = map(uint64, (1, 2, 3))


class Passage(Row):
    time: float
    order: int64  # in a tie, the lowest comes first
    duration: float  # of a service that is to be recorded
    stop: uint32
    cell: uint32


@routine
def sort_passages(
    passages: Rows[Passage], start: float, end: float, cells: NDArray[np.uint32], out: Rows[Passage]
) -> None:
    """A counting sort by cells of time leaves little to do for an insertion sort."""
    count = CELLS_PER_JOB * len(passages)
    scale = count / (end - start) if end > start else 0.0
    for cell in range(count + CELLS_PER_JOB):
        cells[cell] = 0
    for row in range(len(passages)):
        cell = passages[row].cell = uint32(int64(min((passages[row].time - start) * scale, count)))
        cells[uint32(cell)] += 1
    before = 0
    for job in range(len(passages) + 1):  # four cells to a turn, which takes less than half the time
        i = uint64(CELLS_PER_JOB * job)
        a, b, c, d = cells[i], cells[i + ONE], cells[i + TWO], cells[i + THREE]
        cells[i], cells[i + ONE] = before, before + a
        cells[i + TWO], cells[i + THREE] = before + a + b, before + a + b + c
        before += a + b + c + d
    for row in range(len(passages)):
        passage = passages[row]
        place = cells[passage.cell]
        cells[passage.cell] = place + 1
        out[place] = passage
    for row in range(ONE, uint64(len(passages))):
        time, order = out[row].time, out[row].order
        if rarely(_precedes(time, order, out[row - ONE])):
            later, duration, stop = row, out[row].duration, out[row].stop
            while later and _precedes(time, order, out[later - ONE]):
                out[later] = out[later - ONE]
                later -= ONE
            out[later].time, out[later].order, out[later].duration, out[later].stop = time, order, duration, stop


@inlined
def _precedes(time: float, order: int, other: Passage) -> bool:
    """By time and then by order, without a jump."""
    return bool(bits_of(time) - (order < other.order) < bits_of(other.time))


class Place(Row):  # a station. Its jobs are positions in the flat arrays of `DepartureTimes`
    station: uint32
    held: int32  # the job on its server, or NONE
    first: uint64
    came: uint64  # one past the last job that has entered
    gone: uint64  # the first job whose departure is not yet known
    capacity: uint64
    present: int64  # jobs at the start
    due: float  # when the service of job `gone` ends


class DepartureTimes(NamedTuple):
    """One thread's working space. Jobs are listed by station, in order of entry."""

    places: Rows[Place]  # along a line, in the order of the flow
    entered: Floats
    durations: Floats
    leaves: Floats
    draws: Floats  # (2, batch): gaps between arrivals, and routing choices
    arrived: Floats  # for parallel stations: moments of arrival by station, with room for a batch each
    bank: tuple[int, int]  # along a line: the first and the end of the places of its parallel bank
    passages: Rows[Passage]  # a list for each pool or for a record, and one to sort into
    cells: NDArray[np.uint32]  # for that sort

    @classmethod
    def sized(
        cls,
        order: Sequence[int],
        bank: tuple[int, int],
        batch: int,
        pool: int,
        *,
        parallel: bool,
        recording: bool = False,
    ) -> "DepartureTimes":
        stride = (batch + 2 * pool + 8) | 9  # an odd stride spreads the stations over the cache's sets
        places = rows(Place, len(order))
        places["station"], places["first"] = order, 1 if parallel else 1 + stride * np.arange(len(order))
        jobs = np.zeros((3, stride * (1 if parallel else len(order))))
        arrived = np.zeros(len(order) * (batch + 8) if parallel else 0)
        lists = _lists(1, jobs.shape[1] if recording else 0)
        return cls(places, jobs[0], jobs[1], jobs[2], np.zeros((2, batch + pool)), arrived, bank, *lists)

    @classmethod
    def for_pools(cls, order: Sequence[int], servers: int, batch: int, passing: int) -> "DepartureTimes":
        """`order` is that in which the stations are served, and `passing` the most jobs that can come to one."""
        leaves, none = np.zeros(LANES + len(order) * (servers + 8)), np.zeros(0)
        places, lists = rows(Place, len(order), station=order), _lists(len(order), passing)
        return cls(places, none, np.zeros(batch), leaves, np.zeros((2, batch)), none, (0, 0), *lists)

    def another(self) -> "DepartureTimes":
        """Working space for the same network. Only `places` outlasts a call."""
        arrays = (np.zeros(each.shape, each.dtype) if isinstance(each, np.ndarray) else each for each in self[1:])
        return DepartureTimes._make([copied(self.places), *arrays]) if len(self.places) else self


def _lists(count: int, length: int) -> tuple[Rows[Passage], NDArray[np.uint32]]:
    spare = 43  # rows that lie whole pages apart would be taken for each other by the processor
    return rows(Passage, (count + 1, length + spare)), np.zeros(CELLS_PER_JOB * (length + 1), uint32)


@inlined
def next_row(place: Place) -> uint64:
    """Counts the row before it is written: afterwards, the processor would wait to see that the count is unchanged."""
    row = place.came
    place.came = row + ONE
    return row


@inlined
def enough_draws(s: State, until: float, most: int) -> int:
    """How many gaps of the one source will nearly always reach `until`, in whole vectors."""
    expected = max(until - due_time(s, 0), 0.0) / s.distributions[s.sources[0].arrivals].mean
    return int(min(expected + 2.0 * math.sqrt(expected) + 8.0, most)) + 7 & ~7


@inlined
def find_held(s: State, places: Rows[Place]) -> None:
    """A station of these shapes has one stop, with the same number."""
    for number in range(len(s.stops)):
        s.stops[number].held = NONE
    for number in range(len(s.jobs)):
        if s.jobs[number].activity == SERVING or s.jobs[number].activity == BLOCKED:
            s.stops[s.jobs[number].stop].held = number
    for place in range(len(places)):
        places[place].held = s.stops[places[place].station].held


@inlined
def pool_suffices(s: State, batch: int) -> bool:
    present = vacant = 0
    for number in range(len(s.stations)):
        station = s.stations[number]
        present += station.busy + station.waiting
        vacant += max(station.servers - station.busy, 0)
    for number in range(len(s.queues)):
        vacant += max(s.queues[number].slots - s.queues[number].waiting, 0)
    return present + min(vacant, batch) + len(s.sources) + 1 < len(s.jobs)


@inlined
def list_jobs(s: State, times: DepartureTimes, place: Place) -> None:
    """Copy a station's jobs into `times`. A blocked one is listed as a service of no length when it finished."""
    job = place.first
    times.leaves[job - uint64(1)] = -math.inf
    if place.held >= 0:
        held = s.jobs[place.held]
        times.entered[job], times.durations[job] = held.since, held.duration if held.activity == SERVING else 0.0
        job += uint64(1)
    number = s.stops[place.station].first_waiting
    while number >= 0:
        times.entered[job], number = s.jobs[number].since, s.jobs[number].link
        job += uint64(1)
    place.gone, place.came, place.present = place.first, job, int64(job) - int64(place.first)
    place.capacity = s.queues[place.station].slots + 1


@inlined
def start_of(times: DepartureTimes, job: uint64) -> float:
    return float(max(times.entered[job], times.leaves[job - ONE]))


@routine
def tally_departed(s: State, times: DepartureTimes, number: int, job: uint64, came: uint64, end: float) -> uint64:
    """Add up the times of a station's jobs from `job` on that have left by `end`. Returns the first that has not."""
    tally, entered, leaves, opened = s.tallies[number], times.entered, times.leaves, s.run.opened
    wait, waiting_time = tally.wait, tally.waiting_time
    serving_time, blocked_time = tally.serving_time, tally.blocked_time
    while job < came and leaves[job] <= end:
        start = max(entered[job], leaves[job - ONE])
        finish = start + times.durations[job]
        wait += start - entered[job]
        waiting_time += max(start, opened) - max(entered[job], opened)
        serving_time += max(finish, opened) - max(start, opened)
        blocked_time += leaves[job] - max(finish, opened)
        job += uint64(1)
    tally.wait, tally.waiting_time = wait, waiting_time
    tally.serving_time, tally.blocked_time = serving_time, blocked_time
    return job


@routine
def write_back(s: State, times: DepartureTimes, place: Place, job: uint64, end: float) -> tuple[int, int, int]:
    """Bring one station up to `end`, whose jobs before `job` have been tallied.

    Returns how many jobs entered, finished their service and left.
    """
    number, came = place.station, place.came
    stop, station, tally = s.stops[number], s.stations[number], s.tallies[number]
    entered, durations, opened = times.entered, times.durations, s.run.opened
    while came > job and entered[came - ONE] > end:
        came -= ONE
    job, start, finish = tally_departed(s, times, number, job, came, end), 0.0, 0.0
    busy = job < came
    if busy:
        start = start_of(times, job)
        finish = start + durations[job]
        tally.wait += start - entered[job]
        tally.waiting_time += max(start, opened) - max(entered[job], opened)
    blocked = busy and finish <= end
    if blocked:
        tally.serving_time += max(finish, opened) - max(start, opened)

    held, left = int64(place.held), int64(job) - int64(place.first)
    started = left + busy - (held >= 0)
    finished = left + blocked - (held >= 0 and s.jobs[held].activity == BLOCKED)
    skip(s.streams[stop.durations], started)
    tally.started += started
    tally.departures += left
    s.run.events += finished

    # A job to which nothing has happened is left as it is, since its `order` places it in a record's contents.
    for _ in range(min(started, station.waiting)):
        waiting, stop.first_waiting = stop.first_waiting, s.jobs[stop.first_waiting].link
        free_job(s, waiting)
    station.busy = busy
    station.waiting = s.queues[number].waiting = max(station.waiting - started, 0)
    if started or finished or left:
        place.held = stop.held = _occupy(s, times, place, job, blocked) if busy else _release(s, held)
    for behind in range(max(int64(job) + 1, int64(place.first) + place.present), int64(came)):
        waiting = new_job(s)
        s.jobs[waiting].stop, s.jobs[waiting].since = number, entered[behind]
        line_up(s, waiting)
    return int64(came) - int64(place.first) - place.present, finished, left


@inlined
def _occupy(s: State, times: DepartureTimes, place: Place, job: uint64, blocked: bool) -> int:
    """Put a listed job on its station's server. Returns its number in the pool."""
    held = new_job(s) if place.held < 0 else uint32(place.held)
    on_server, start = s.jobs[held], start_of(times, job)
    finish = start + times.durations[job]
    begin(s, on_server, BLOCKED if blocked else SERVING, s.stations[place.station])
    on_server.stop, on_server.since = place.station, finish if blocked else start
    on_server.duration = -1.0 if blocked else times.durations[job]
    if blocked:
        clear_timer(s, held)
    else:
        set_timer(s, held, finish)
    return int64(held)


@inlined
def _release(s: State, held: int) -> int:
    if held >= 0:
        clear_timer(s, held)
        free_job(s, held)
    return NONE
