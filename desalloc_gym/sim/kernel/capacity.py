"""Putting an allocation into force. No job is dropped: a station that shrinks only admits no one for a while."""

from desalloc_gym.jit.decorators import inlined, separate
from desalloc_gym.sim.kernel.dynamics import unsettle
from desalloc_gym.sim.kernel.event_queue import clear_timer, later, set_timer, wake_source
from desalloc_gym.sim.kernel.state import (
    AFTER_STARTUP,
    AT_ONCE,
    NONE,
    POPULATION,
    SERVERS,
    SLOTS,
    WHEN_VACANT,
    EntryRow,
    Journal,
    State,
    StationRow,
)
from desalloc_gym.sim.kernel.tallies import count_extra_servers, count_overtime
from desalloc_gym.util.tables import Integers


@inlined
def can_allocate(s: State) -> bool:
    """Whether `orders` has a free row for every entry."""
    return bool(s.run.handover != AFTER_STARTUP or s.run.orders + len(s.entries) <= len(s.orders))


@inlined
def allocate(s: State, allocation: Integers) -> None:
    run = s.run
    changed = run.owed = 0
    for number in range(len(s.entries)):
        entry, units = s.entries[number], allocation[number]
        changed += abs(units - entry.units)
        gained = max(units - entry.units, 0) if run.handover == AT_ONCE else 0
        entry.units = units
        s.queues[entry.queue].spend = entry.fixed_spend + entry.cost * units
        make_usable(s, entry, min(entry.usable + gained, units))
        run.owed += units - entry.usable
    if run.resource == POPULATION:
        price_populations(s)
    run.moved = changed if run.budget == NONE else changed // 2
    if run.handover == WHEN_VACANT:
        grant_vacant(s)
    elif run.orders > 0 or run.owed > 0:
        revise_orders(s)


@inlined
def price_populations(s: State) -> None:
    """A source's cost is booked at the queue that it feeds first, which several may share."""
    for number in range(len(s.entries)):
        s.queues[s.entries[number].queue].spend = s.entries[number].fixed_spend
    for number in range(len(s.entries)):
        s.queues[s.entries[number].queue].spend += s.entries[number].cost * s.entries[number].units


@separate
def grant_vacant(s: State) -> None:
    for number in range(len(s.entries)):  # units that it was giving up and has not yet vacated
        entry = s.entries[number]
        grant(s, entry, max(min(entry.units, occupied(s, entry)) - entry.usable, 0))
    spare = vacant_units(s)
    for number in range(len(s.entries)):
        spare -= grant(s, s.entries[number], spare)


@inlined
def restaff(s: State, number: int, servers: int) -> None:
    """Change the servers of a station that no allocation controls."""
    station = s.stations[number]
    count_extra_servers(s, station)
    station.extra_servers += servers - station.servers
    station.restaffed_at = s.run.now
    put_on_duty(s, station, servers)
    unsettle(s, number)


@inlined
def put_on_duty(s: State, station: StationRow, servers: int) -> None:
    """A busy server that goes off duty first finishes its job, in overtime."""
    if station.busy > min(station.servers, servers):
        count_overtime(s, station, max(station.busy - station.servers, 0) - max(station.busy - servers, 0), s.run.now)
    station.servers = servers


@inlined
def deliver(s: State, journal: Journal) -> None:
    """The timer for units fires: those that have been vacated or have started up become usable."""
    run = s.run
    if run.handover == WHEN_VACANT:
        spare = vacant_units(s)
        for number in range(len(s.entries) if spare else 0):
            if grant_and_note(s, journal, number, spare):
                return  # one entry at a time, as in a replay; the timer is still due, and fires again
    else:
        grant_and_note(s, journal, s.orders[0].entry, s.orders[0].units)
        run.orders -= 1
        for row in range(run.orders):
            s.orders[row] = s.orders[row + 1]
    await_order(s)


@separate
def revise_orders(s: State) -> None:
    """Cancel the newest orders for units that are no longer wanted, and order those that are missing."""
    run = s.run
    for number in range(len(s.entries)):
        s.entries[number].promised = s.entries[number].usable
    kept = 0
    for row in range(run.orders):
        order = s.orders[row]
        entry = s.entries[order.entry]
        order.units = min(order.units, entry.units - entry.promised)
        if order.units > 0:
            entry.promised += order.units
            s.orders[kept] = order
            kept += 1
    for number in range(len(s.entries)):
        entry = s.entries[number]
        if run.handover == AFTER_STARTUP and entry.promised < entry.units:
            order = s.orders[kept]
            order.time, order.entry, order.units = later(s, run.now, run.startup), number, entry.units - entry.promised
            kept += 1
    run.orders = kept
    await_order(s)


@inlined
def await_order(s: State) -> None:
    if s.run.orders > 0:
        set_timer(s, len(s.sources), s.orders[0].time)
    else:
        clear_timer(s, len(s.sources))


@inlined
def grant_and_note(s: State, journal: Journal, number: int, units: int) -> int:
    granted = grant(s, s.entries[number], units)
    if granted > 0 and s.run.recording:
        row = journal.grants[s.run.grant_rows]
        row.time, row.entry, row.units = s.run.now, number, granted
        s.run.grant_rows += 1
    return granted


@inlined
def grant(s: State, entry: EntryRow, units: int) -> int:
    """Make up to `units` of those that the entry is owed usable. Returns how many."""
    granted = min(units, entry.units - entry.usable)
    if granted > 0:
        s.run.owed -= granted
        make_usable(s, entry, entry.usable + granted)
    return int(granted)


@inlined
def make_usable(s: State, entry: EntryRow, units: int) -> None:
    entry.usable = units
    if s.run.resource == SLOTS:
        s.queues[entry.queue].slots = units * s.run.jobs_per_unit
    elif s.run.resource == SERVERS:
        put_on_duty(s, s.stations[entry.station], units * s.run.jobs_per_unit)
    else:
        s.sources[entry.source].population = units * s.run.jobs_per_unit
        wake_source(s, entry.source)
    unsettle(s, entry.station)


@inlined
def occupied(s: State, entry: EntryRow) -> int:
    if s.run.resource == SLOTS:
        jobs = s.queues[entry.queue].waiting
    elif s.run.resource == SERVERS:
        jobs = s.stations[entry.station].busy
    else:
        jobs = s.sources[entry.source].present
    return int(-(-jobs // s.run.jobs_per_unit))


@inlined
def vacant_units(s: State) -> int:
    """The units of the budget that no entry can use or still occupies."""
    held = 0
    for number in range(len(s.entries)):
        held += max(s.entries[number].usable, occupied(s, s.entries[number]))
    return int(max(s.run.budget - held, 0))
