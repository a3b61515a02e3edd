"""Putting a copy of a network where a record starts, so that the kernel runs on the recorded streams."""

import math

from desalloc_gym.jit.decorators import inlined
from desalloc_gym.model import Layout
from desalloc_gym.sim.arrays import new_state, widened, with_pool
from desalloc_gym.sim.driver import empty, start_source
from desalloc_gym.sim.kernel.capacity import allocate, await_order, restaff
from desalloc_gym.sim.kernel.dynamics import begin, schedule_arrival
from desalloc_gym.sim.kernel.event_queue import clear_timer, due_time, later, new_job, set_timer
from desalloc_gym.sim.kernel.state import AT_ONCE, BLOCKED, SERVING, WAITING, State
from desalloc_gym.sim.kernel.streams import run_dry
from desalloc_gym.sim.kernel.waiting import await_limit, block, line_up
from desalloc_gym.sim.recorded_streams import RecordedStreams
from desalloc_gym.util.tables import Integers


def replay_state(layout: Layout, copies: int) -> State:
    state = new_state(layout, copies)
    state.run["handover"] = AT_ONCE  # units that came late in the record come as late; any others at once
    return state


def fitted(state: State, recorded: RecordedStreams) -> State:
    """The state, with room for what the recording starts with."""
    state = with_pool(state, len(recorded.contents) + state.sources.shape[1] + 2)
    return state._replace(orders=widened(state.orders, len(recorded.grants))) if len(recorded.grants) else state


@inlined
def restore(s: State, recorded: RecordedStreams, allocation: Integers) -> None:
    """Put a copy where the recording starts, and then put the allocation into force."""
    run = s.run
    empty(s, recorded.start)
    for stream in range(len(s.distributions)):
        s.distributions[stream] = recorded.distributions[stream]
    serving = 0
    for row in range(len(recorded.contents)):
        content = recorded.contents[row]
        if content.source >= 0 and s.sources[content.source].population >= 0:
            s.sources[content.source].present += 1
        if content.stop < 0:
            block(s, content.source, content.target)
            continue
        number = new_job(s)
        job, station = s.jobs[number], s.stops[content.stop].station
        job.stop, job.missed = content.stop, row < len(recorded.missed) and recorded.missed[row]
        job.source = content.source
        if content.activity == WAITING:
            line_up(s, number)
        else:
            s.stations[station].busy += 1
            begin(s, job, content.activity, s.stations[station])
        job.since = content.since
        if content.activity == WAITING:
            job.patience = math.inf
            if s.stops[content.stop].patience >= 0:
                job.patience, job.row = recorded.patience[run.wait_rows], run.wait_rows
                run.wait_rows += 1
            if run.tracks_waits:
                await_limit(s, number, later(s, job.since, s.stops[content.stop].within) <= run.now)
        elif content.activity == BLOCKED:
            block(s, number, content.target)
        elif content.activity == SERVING:
            job.duration, job.row = recorded.carried[serving], serving
            serving += 1
            if math.isnan(job.duration):
                run_dry(s, station)
            else:
                set_timer(s, number, later(s, job.since, job.duration))
    run.service_rows = serving
    for number in range(len(s.sources)):
        if s.jobs[number].ahead < 0:
            start_source(s, number)
    for number in range(len(s.entries)):
        s.entries[number].units, s.entries[number].usable = recorded.allocation[number], recorded.usable[number]
    run.orders = len(recorded.grants)
    for row in range(run.orders):
        s.orders[row] = recorded.grants[row]
    await_order(s)
    allocate(s, allocation)


@inlined
def follow_staffing(s: State, recorded: RecordedStreams, row: int) -> int:
    """Make the recorded changes that are due, from this row on, and await the next. Returns its row."""
    while row < len(recorded.staffing) and recorded.staffing[row].time <= s.run.now:
        restaff(s, recorded.staffing[row].station, recorded.staffing[row].servers)
        row += 1
    s.run.change_time = recorded.staffing[row].time if row < len(recorded.staffing) else math.inf
    return row


@inlined
def _awaits_arrival(s: State, number: int) -> bool:
    return bool(s.sources[number].arrivals >= 0 and due_time(s, number) == math.inf)


@inlined
def read_missing_arrivals(s: State) -> None:
    """Go on with the sources whose recording had ended, now that it is longer."""
    for number in range(len(s.sources)):
        if _awaits_arrival(s, number):
            schedule_arrival(s, number)


@inlined
def unread_missing_arrivals(s: State) -> None:
    """Take back each read past the end of a recording of arrivals."""
    for number in range(len(s.sources)):
        if _awaits_arrival(s, number):
            stream = s.streams[s.sources[number].arrivals]
            stream.drawn -= 1
            stream.ready = stream.drawn


@inlined
def jump(s: State, moment: float) -> float:
    """Carry a path that has not passed this moment to it, with its jobs as they are. Returns the time passed over."""
    gap = moment - s.run.now
    if gap < 0.0:
        return 0.0
    s.run.now = moment
    for number in range(len(s.jobs)):
        due = due_time(s, number)
        s.jobs[number].since += gap
        if number < len(s.sources) and s.sources[number].arrivals >= 0:
            if due <= moment:
                clear_timer(s, number)
        elif due < math.inf:
            set_timer(s, number, max(due + gap, moment))
    return float(gap)
