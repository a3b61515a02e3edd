"""Starting a copy, changing its regime and running it."""

import math
from typing import Any

import numpy as np

from desalloc_gym.jit.by_reference import by_reference
from desalloc_gym.jit.decorators import entry, inlined, macro
from desalloc_gym.sim.fast.departure_times import DepartureTimes
from desalloc_gym.sim.fast.flow_line import run_flow
from desalloc_gym.sim.fast.parallel import run_parallel
from desalloc_gym.sim.fast.server_pools import is_long_enough, run_pools
from desalloc_gym.sim.kernel.capacity import price_populations, restaff
from desalloc_gym.sim.kernel.dynamics import schedule_arrival
from desalloc_gym.sim.kernel.event_queue import due_time, empty_pool, later, next_time, set_timer
from desalloc_gym.sim.kernel.loop import interruption, run_events
from desalloc_gym.sim.kernel.state import (
    CHOICE,
    DONE,
    FLOW_LINE,
    GENERAL,
    MODULATED,
    NEVER,
    NONE,
    PARALLEL,
    POPULATION,
    SERIAL_BITS,
    SERVERS,
    SLOTS,
    TIMER,
    Branch,
    DistributionRow,
    Journal,
    State,
    Stream,
)
from desalloc_gym.sim.kernel.streams import random_bits, skip
from desalloc_gym.sim.kernel.tallies import close_interval, open_interval
from desalloc_gym.util.tables import Floats, Integers, Rows, uint64


@macro
def copy_at(b: Any, i: int) -> State:
    return by_reference(State(
        b.run[i], b.stations[i], b.queues[i], b.stops[i], b.tallies[i], b.weights[i], b.sources[i], b.entries[i],
        b.jobs[i], b.keys[i], b.owners[i], b.streams[i], b.distributions[i], b.blocks[i], b.odds[i], b.orders[i],
        b.data,
    ))  # fmt: skip


@macro
def journal_at(b: Any, i: int) -> Journal:
    return by_reference(Journal(
        b.arrivals[i], b.services[i], b.routes[i], b.grants[i], b.waits[i], b.contents[i], b.present[i]
    ))  # fmt: skip


@inlined
def advance(s: State, journal: Journal, times: DepartureTimes) -> int:
    """Go on until the goal is reached or Python has to act, and say which. Calling it again resumes."""
    run = s.run
    if run.shape != GENERAL and min(run.goal_events, run.change_events) == NEVER:
        until = run.goal_time if run.goal_time < run.change_time else np.nextafter(run.change_time, 0.0)
        if run.shape == PARALLEL:
            status = run_parallel(s, journal, times, until)
        elif run.shape == FLOW_LINE:
            status = run_flow(s, journal, times, until)
        else:
            status = run_pools(s, times, until) if is_long_enough(s, until) else NONE
        settled = run.shape == PARALLEL or (run.shape != FLOW_LINE and run.unsettled == NONE)
        if status == NONE and settled:  # so the event loop need not be compiled
            status = interruption(s, journal, next_time(s))
        if status != NONE:
            return status
    return run_events(s, journal)


@inlined
def empty(s: State, now: float) -> None:
    """Remove every job, and rewind every stream."""
    run = s.run
    run.now, run.unsettled = now, NONE
    run.events = run.departures = run.serial = run.owed = run.orders = run.dry_parts = 0
    run.arrival_rows = run.service_rows = run.route_rows = run.grant_rows = run.wait_rows = 0
    run.goal_time = run.change_time = math.inf
    run.goal_events = run.goal_departures = run.change_events = run.change_departures = NEVER
    for number in range(len(s.stations)):
        station = s.stations[number]
        station.busy = station.waiting = 0
        station.first_blocked, station.is_unsettled, station.dry_at = NONE, False, math.inf
    for number in range(len(s.queues)):
        s.queues[number].waiting = 0
    for number in range(len(s.stops)):
        s.stops[number].first_waiting = NONE
    for number in range(len(s.streams)):
        stream = s.streams[number]
        stream.drawn, stream.ready, stream.phase = 0, 0, NONE
    for number in range(len(s.sources)):
        s.sources[number].present, s.jobs[number].ahead = 0, NONE
    empty_pool(s)
    for number in range(len(s.sources) + 1):  # after every completion come units, then the sources in file order
        rank = len(s.stations) + (number + 1) % (len(s.sources) + 1)
        s.jobs[number].activity, s.jobs[number].order = TIMER, rank << SERIAL_BITS
    open_interval(s)


@inlined
def start_source(s: State, number: int) -> None:
    if s.sources[number].arrivals < 0:
        set_timer(s, number, s.run.now)
    else:
        schedule_arrival(s, number)


@inlined
def stream_key(seed: uint64, stream: Stream) -> uint64:
    return random_bits(random_bits(seed, 0) ^ stream.name, 0)


@entry
def restart(
    batch: State,
    i: int,
    seed: uint64,
    distributions: Rows[DistributionRow],
    odds: Rows[Branch],
    units: Floats,
    now: float,
    positions: Integers,
) -> None:
    """Begin an episode, with the network empty and each stream at its position. `units` may be fractional."""
    s = copy_at(batch, i)
    empty(s, now)
    for number in range(len(s.streams)):
        s.streams[number].key = stream_key(seed, s.streams[number])
        s.distributions[number] = distributions[number]
        skip(s.streams[number], positions[number])
    for number in range(len(odds)):
        s.odds[number] = odds[number]
    for number in range(len(s.entries)):
        holder, whole = s.entries[number], math.ceil(units[number])
        queue = s.queues[holder.queue]
        holder.units = holder.usable = whole
        queue.fraction, queue.spend = units[number] % 1.0, holder.fixed_spend + holder.cost * units[number]
        if s.run.resource == SLOTS:
            queue.slots = whole * s.run.jobs_per_unit
        elif s.run.resource == SERVERS:
            s.stations[holder.station].servers = whole * s.run.jobs_per_unit
        else:
            s.sources[holder.source].population = whole * s.run.jobs_per_unit
    if s.run.resource == POPULATION:
        price_populations(s)
    for number in range(len(s.sources)):
        start_source(s, number)


@entry
def change_regime(batch: State, i: int, distributions: Rows[DistributionRow], odds: Rows[Branch]) -> None:
    enter_regime(copy_at(batch, i), distributions, odds)


@inlined
def enter_regime(s: State, distributions: Rows[DistributionRow], odds: Rows[Branch]) -> None:
    """Services not yet begun follow the new regime. The wait for the next arrival is stretched to the new rate."""
    for number in range(len(odds)):
        s.odds[number] = odds[number]
    for number in range(len(s.sources)):
        stream = s.sources[number].arrivals
        if stream >= 0 and not _same(s.distributions[stream], distributions[stream]):
            old, new = s.distributions[stream], distributions[stream]
            stretch = new.mean / old.mean
            afresh = old.kind == MODULATED or new.kind == MODULATED or not 0.0 < stretch < math.inf
            s.distributions[stream] = new
            s.streams[stream].phase = NONE
            skip(s.streams[stream], 0)
            if afresh:
                schedule_arrival(s, number)
            else:
                set_timer(s, number, later(s, s.run.now, (due_time(s, number) - s.run.now) * stretch))
    for stream in range(len(distributions)):
        if distributions[stream].kind == CHOICE or not _same(s.distributions[stream], distributions[stream]):
            s.distributions[stream] = distributions[stream]
            skip(s.streams[stream], 0)


@entry
def set_servers(batch: State, i: int, station: int, servers: int) -> None:
    restaff(copy_at(batch, i), station, servers)


@inlined
def _same(a: DistributionRow, b: DistributionRow) -> bool:
    same_numbers = (a.mean, a.form, a.first) == (b.mean, b.form, b.first)
    return bool(a.kind == b.kind and same_numbers and (a.uptime, a.repair) == (b.uptime, b.repair))


@entry
def run_copy(batch: State, journal: Journal, times: DepartureTimes, i: int, opening: bool) -> tuple[int, float, float]:
    """Returns the status and, once that is DONE, the two sides of the interval's objective."""
    s = copy_at(batch, i)
    if opening:
        open_interval(s)
    status = advance(s, journal_at(journal, i), by_reference(times))
    amount, base = close_interval(s) if status == DONE else (0.0, 0.0)
    return status, amount, base


@entry
def move_pool(old: State, new: State) -> None:
    """Copy the jobs and their timers into the larger pool of `new`, which shares all other arrays.

    The new places are used last. So a job's place, and with it the rounding of sums over the pool, is the same
    whenever the pool grew and whichever copy made it grow.
    """
    for i in range(len(old.run)):
        before, after = copy_at(old, i), copy_at(new, i)
        free = before.run.free
        empty_pool(after)
        for number in range(len(before.jobs)):
            after.jobs[number] = before.jobs[number]
        after.run.free = free if free >= 0 else len(before.jobs)
        if free >= 0:
            for _ in range(len(before.jobs)):  # bounded: in a copy that has not started, every link is 0
                free = after.jobs[free].link if after.jobs[free].link >= 0 else free
            after.jobs[free].link = len(before.jobs)
        for number in range(len(before.jobs)):
            if due_time(before, number) < math.inf:
                set_timer(after, number, due_time(before, number))
