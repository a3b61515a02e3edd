"""The event loop."""

import math

from desalloc_gym.jit.decorators import inlined, separate
from desalloc_gym.sim.kernel.capacity import deliver
from desalloc_gym.sim.kernel.dynamics import arrive, complete, enter, settle, unsettle
from desalloc_gym.sim.kernel.event_queue import next_time, set_timer
from desalloc_gym.sim.kernel.prefetch import LARGE_POOL, look_ahead, look_ahead_of_source
from desalloc_gym.sim.kernel.state import (
    CHANGE_DUE,
    DONE,
    DRY,
    NONE,
    OUT_OF_SPACE,
    PAUSED,
    STUCK,
    WAITING,
    WHEN_VACANT,
    Journal,
    State,
)
from desalloc_gym.sim.kernel.waiting import expire
from desalloc_gym.util.tables import uint32


@separate
def run_events(s: State, journal: Journal) -> int:
    """Go on until the goal is reached or Python has to act, and say which. Calling it again resumes."""
    run, units_timer = s.run, len(s.sources)
    while True:
        if run.free < 0:  # no step takes more than one job from the pool
            return OUT_OF_SPACE
        job, target = settle(s, journal)
        number = uint32(units_timer)
        if job < 0:
            time, number = next_time(s), s.owners[1]
            status = interruption(s, journal, time)
            if status != NONE:
                return status
            run.now = time
            if number > units_timer:
                if not (run.tracks_waits and s.jobs[number].activity == WAITING):
                    job, target = complete(s, journal, number)
                elif expire(s, journal, number):
                    unsettle(s, s.stops[s.jobs[number].stop].station)
                if run.owed > 0 and run.handover == WHEN_VACANT:
                    set_timer(s, units_timer, time)
            elif number < units_timer:
                job, target = arrive(s, journal, number)
            else:
                deliver(s, journal)
        if job >= 0 and target >= 0:
            enter(s, journal, job, target)
        if len(s.jobs) >= LARGE_POOL:
            if number < units_timer:
                look_ahead_of_source(s, number)
            else:
                look_ahead(s, number)


@inlined
def interruption(s: State, journal: Journal, time: float) -> int:
    """Why the event due at `time` must not happen yet, or NONE."""
    run = s.run
    if run.dry_parts == run.parts:
        return DRY
    # Counts are checked once an instant is over, so that the decision comes last.
    if (run.events >= run.change_events or run.departures >= run.change_departures) and time > run.now:
        return CHANGE_DUE
    if (run.events >= run.goal_events or run.departures >= run.goal_departures) and time > run.now:
        return DONE
    if time >= run.change_time or time >= run.goal_time:
        if run.change_time <= min(time, run.goal_time) and run.change_time < math.inf:
            run.now = run.change_time
            return CHANGE_DUE
        if time > run.goal_time:
            run.now = run.goal_time
            return DONE
        if time == math.inf:
            return STUCK
    if run.events >= run.pause_events:
        return PAUSED
    if run.recording and (
        max(run.arrival_rows, run.route_rows, run.service_rows) + len(s.jobs) >= len(journal.services)
        or run.grant_rows + len(s.entries) > len(journal.grants)
        or 0 < len(journal.waits) <= run.wait_rows + len(s.jobs) + len(s.stops)
    ):
        return OUT_OF_SPACE
    return NONE
