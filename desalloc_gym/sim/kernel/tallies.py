"""Counting what happens in an interval, and valuing it."""

from desalloc_gym.jit.decorators import inlined
from desalloc_gym.model.layout import Weights
from desalloc_gym.sim.kernel.state import BLOCKED, SERVERS, SERVING, Job, State, StationRow, Tally

PAUSE_EVENTS = 2**19  # a few hundredths of a second, after which Python can notice Ctrl-C or a deadlock


@inlined
def open_interval(s: State) -> None:
    run = s.run
    run.opened, run.pause_events = run.now, run.events + PAUSE_EVENTS
    run.moved = 0
    for stop in range(len(s.tallies)):
        tally = s.tallies[stop]
        tally.offered = tally.arrivals = tally.losses = tally.started = tally.departures = tally.exits = 0
        tally.wait = tally.waiting_time = tally.serving_time = tally.blocked_time = 0.0
        tally.extra_servers = tally.overtime = 0.0
        tally.abandoned = tally.late = tally.late_abandoned = tally.repeats = 0


@inlined
def count_present(s: State) -> None:
    """Add the time that the jobs still present have spent in this interval."""
    for number in range(len(s.jobs)):
        job = s.jobs[number]
        if job.activity == SERVING:
            s.tallies[job.stop].serving_time += _spent(s, job)
        elif job.activity == BLOCKED:
            s.tallies[job.stop].blocked_time += _spent(s, job)
    for line in range(len(s.stops)):  # in the order of the line, so that rounding does not depend on the pool's
        waiting = s.stops[line].first_waiting
        while waiting >= 0:
            job = s.jobs[waiting]
            s.tallies[job.stop].waiting_time += _spent(s, job)
            waiting = job.link
    for number in range(len(s.stations) if s.run.tracks_waits or s.run.resource == SERVERS else 0):
        station = s.stations[number]
        if station.extra_servers:
            count_extra_servers(s, station)
        if station.busy > station.servers:
            count_overtime(s, station, station.busy - station.servers, s.run.now)


@inlined
def count_overtime(s: State, station: StationRow, servers: int, time: float) -> None:
    """At `time` this many servers stop working overtime or, if it is negative, begin to.

    An end counts as if the overtime had run since the interval opened, and a later beginning takes off the difference.
    """
    s.tallies[station.first_stop].overtime += servers * (time - s.run.opened)


@inlined
def count_extra_servers(s: State, station: StationRow) -> None:
    time = max(s.run.now - max(station.restaffed_at, s.run.opened), 0.0)
    s.tallies[station.first_stop].extra_servers += station.extra_servers * time


@inlined
def _spent(s: State, job: Job) -> float:
    now = s.run.now
    if s.run.dry_parts > 0:  # time stands still in a part whose recording has ended
        now = max(min(now, s.stations[s.stations[s.stops[job.stop].station].part].dry_at), job.since)
    return now - max(job.since, s.run.opened)


@inlined
def close_interval(s: State) -> tuple[float, float]:
    """Returns the objective's numerator and denominator, which both add up over intervals."""
    count_present(s)
    run = s.run
    elapsed = run.now - run.opened
    amount = run.move_cost * run.moved * -run.sign
    offered = 0
    for number in range(len(s.stations)):
        amount += amount_at(s, s.stations[number], elapsed)
        offered += offered_at(s, s.stations[number])
    return amount, float(offered) if run.per_job else elapsed


@inlined
def offered_at(s: State, station: StationRow) -> int:
    offered = 0
    for stop in range(station.first_stop, station.end_stop):
        offered += s.tallies[stop].offered
    return offered


@inlined
def amount_at(s: State, station: StationRow, elapsed: float) -> float:
    """One station's part of the objective's numerator."""
    amount, arrivals, queue = 0.0, 0, -1
    for number in range(station.first_stop, station.end_stop):
        arrivals += s.tallies[number].arrivals
        amount += amount_of(s.tallies[number], s.weights[number])
        if s.stops[number].queue > queue:  # queues are numbered in the order of their first stops
            queue = s.stops[number].queue
            amount += s.run.spend_weight * s.queues[queue].spend * elapsed
    return station.weight * ratio(amount, arrivals) * elapsed if s.run.per_station else amount


@inlined
def amount_of(tally: Tally, weights: Weights) -> float:
    """What the objective makes of one stop's tallies."""
    return (
        weights.entered * (tally.arrivals - tally.losses)
        + weights.exits * tally.exits
        + weights.losses * tally.losses
        + weights.waiting_time * tally.waiting_time
        + weights.serving_time * tally.serving_time
        + weights.blocked_time * tally.blocked_time
        + (weights.offered * tally.offered + weights.abandoned * tally.abandoned + weights.late * tally.late)
        + (weights.repeats * tally.repeats + weights.extra_servers * tally.extra_servers)
    )


@inlined
def ratio(part: float, whole: float) -> float:
    return part / whole if whole > 0 else 0.0
