"""Beginning an interval's journal with the jobs that are present."""

import math

from desalloc_gym.jit.decorators import inlined, separate
from desalloc_gym.sim.kernel.state import (
    BLOCKED,
    NONE,
    SERIAL_BITS,
    SERVING,
    TIMER,
    WAITING,
    Job,
    Journal,
    Present,
    State,
)
from desalloc_gym.util.tables import Rows

SERIAL = (1 << SERIAL_BITS) - 1


@separate
def open_journal(s: State, journal: Journal) -> None:
    """Clear it but for the services and the waits under way, and list the contents."""
    run, present = s.run, journal.present
    run.arrival_rows = run.service_rows = run.route_rows = run.grant_rows = run.wait_rows = 0
    run.content_rows = _list_jobs(s, present)
    for number in range(run.content_rows):
        job, row = s.jobs[present[number].job], journal.contents[number]
        row.activity, row.stop, row.target, row.source, row.since = job.activity, job.stop, NONE, job.source, job.since
        present[number].missed = job.missed
        if job.activity == SERVING:
            job.row, service = run.service_rows, journal.services[run.service_rows]
            service.stop, service.start, service.duration = job.stop, job.since, math.nan
            run.service_rows += 1
        elif job.activity == WAITING and s.stops[job.stop].patience >= 0:
            job.row, wait = run.wait_rows, journal.waits[run.wait_rows]
            wait.time, wait.stop, wait.abandoned, wait.wait = job.since, job.stop, False, math.nan
            run.wait_rows += 1
        elif job.activity == BLOCKED:
            row.target = job.ahead
        elif job.activity == TIMER:  # of a saturated source, standing in line for its next job
            row.activity, row.stop, row.target = BLOCKED, NONE, job.ahead
            row.source, row.since = present[number].job, run.now


@inlined
def _list_jobs(s: State, present: Rows[Present]) -> int:
    """Those waiting or in service, oldest first, and then each station's line of blocked ones. Returns how many."""
    count = 0
    for number in range(len(s.jobs)):
        present[count].job = number
        count += (s.jobs[number].activity == SERVING) | (s.jobs[number].activity == WAITING)
    _sort_by_age(s, present, count)
    for station in range(len(s.stations)):
        blocked = s.stations[station].first_blocked
        while blocked >= 0:
            present[count].job, blocked = blocked, s.jobs[blocked].link
            count += 1
    return count


@inlined
def _sort_by_age(s: State, present: Rows[Present], count: int) -> None:
    """Shell's sort, which needs no room."""
    gap = count
    while gap > 1:
        gap = gap // 3 + 1 if gap > 4 else 1
        for position in range(gap, count):
            number, place = present[position].job, position
            while place >= gap and _is_older(s.jobs[number], s.jobs[present[place - gap].job]):
                present[place].job = present[place - gap].job
                place -= gap
            present[place].job = number


@inlined
def _is_older(job: Job, other: Job) -> bool:
    """A fast path gives out serial numbers that are in order only within an instant."""
    return bool(job.since < other.since or (job.since == other.since and job.order & SERIAL < other.order & SERIAL))
