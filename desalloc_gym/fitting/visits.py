"""An event log, with a row for each visit of a job to a station, as a network."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.fitting import durations, occupancy, window
from desalloc_gym.fitting.jobs import absurd_rows, by_station, leeway_of
from desalloc_gym.fitting.occupancy import Occupancy, near
from desalloc_gym.fitting.system import Findings, Given, System, Tables
from desalloc_gym.logs import Log
from desalloc_gym.model import Trace
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.report import counted, listed
from desalloc_gym.sim.patience import beyond
from desalloc_gym.util.tables import Floats, Integers

FEWEST_JOBS = 20
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class _Visits:
    """Each job's served visits in turn, and what their times show."""

    first: Mask  # whether the visit is its job's first
    station: Integers
    arrival: Floats
    start: Floats
    end: Floats
    stations: int
    leeway: float

    @cached_property
    def at(self) -> list[Integers]:
        """Each station's visits, in order of start."""
        rows = np.argsort(self.start, kind="stable")
        return [rows[own] for own in by_station(self.station[rows], self.stations)]

    @cached_property
    def onward(self) -> Integers:
        """The station of the job's next visit, or -1."""
        return np.where(np.roll(self.first, -1), -1, np.roll(self.station, -1))

    @cached_property
    def free(self) -> Floats:
        """When the job came, or its visit before this one ended."""
        return np.minimum(np.where(self.first, self.arrival, np.roll(self.end, 1)), self.start)

    @cached_property
    def busy(self) -> list[Occupancy]:
        return [Occupancy(self.start[rows], self.end[rows], self.leeway) for rows in self.at]

    @cached_property
    def servers(self) -> Integers:
        return np.array([max(busy.most, 1) for busy in self.busy])

    @cached_property
    def queued(self) -> Mask:
        """Whether it began just as another visit ended at a station whose servers were all busy."""
        queued = np.zeros(len(self.start), bool)
        for rows, busy, servers in zip(self.at, self.busy, self.servers, strict=True):
            start = self.start[rows]
            queued[rows] = (near(busy.ends, start, self.leeway) > 0) & (busy.at(start, self.leeway) >= servers)
        return queued

    @cached_property
    def released(self) -> Mask:
        """Whether it began just as a blocked job left the station, for which a later one had made room."""
        released = np.zeros(len(self.start), bool)
        for rows in self.at:
            targets = np.unique(self.onward[rows])
            moved = np.sort(np.concatenate([[], *(self.start[self.at[target]] for target in targets[targets >= 0])]))
            unknown = self.first[rows] & (self.start[rows] == self.free[rows]).all()  # when the job came
            idle = rows[~self.queued[rows] & ((self.start[rows] > self.free[rows] + self.leeway) | unknown)]
            found = near(moved, self.start[idle], self.leeway) > 0
            by_chance = near(moved, np.roll(self.start[idle], 1) + self.end[idle] - self.start[idle], self.leeway) > 0
            if len(idle) >= 3 and found.mean() > (0.1 + 1.5 * by_chance.mean() if unknown.any() else 0.9):
                released[idle] = found
        return released


def from_visits(log: Log, given: Given, findings: Findings) -> System:
    """The network of an event log. Each job keeps its own route and durations."""
    rng, log = np.random.default_rng(0), window.without_strays(log, log.arrival, findings)
    assert log.job is not None
    if len(np.unique(log.job[~np.isnan(log.duration)])) < FEWEST_JOBS:
        raise ValueError(f"an event log needs {FEWEST_JOBS} jobs or more")
    log = _believable(_in_working_time(log, given.saturated, findings), findings)
    assert log.job is not None and log.start is not None
    order = np.lexsort((log.start + log.duration, log.start, log.job))
    served = order[~np.isnan(log.duration[order]) & ~log.rejected[order]]
    job, start = log.job[served], log.start[served]
    first, end = np.diff(job, prepend=-1) != 0, start + log.duration[served]
    station, arrival = log.station[served].astype(np.int64), log.arrival[served]
    visits = _with_set_ups(
        _Visits(first, station, arrival, start, end, len(log.stations), leeway_of(log)), log, findings
    )

    arrival, saturated = _arrivals(visits, given, rng, findings)
    delay = _delays(visits, rng)
    slots = _surely_waiting(visits, visits.free + delay)
    duration, held = _without_blocking(visits, slots, rng)
    if held.any():
        where = listed(repr(log.stations[number]) for number in np.flatnonzero(held))
        findings.assumptions.append(f"a job's end at {where} includes the time it was blocked, which is taken off")

    # A buffer has a limit if it held up the station before it, or turned a job away.
    refused = log.rejected & (True if log.gave_up is None else np.isnan(log.gave_up))
    entries = np.bincount(station[first], minlength=visits.stations) > 0.01 * first.sum()
    limited = np.bincount(log.station[refused], minlength=visits.stations) > 0
    limited &= entries | (given.when_full == "lose")
    limited |= ~entries & (saturated or given.resource == "slots")
    limited[visits.onward[(visits.released | held[station]) & (visits.onward >= 0)]] = True
    slots = np.where(entries & saturated, 0, np.where(limited, slots, UNLIMITED))

    lost = log.rejected & (~refused | limited[log.station])
    times, routes, whole = _jobs(log, visits, job[first], arrival, lost, saturated, rng, findings)
    last = np.roll(first, -1)
    logged = {"lead-time": float((end[last] - arrival)[whole].mean())}
    if saturated:
        departures = np.sort(end[last][whole])[whole.sum() // 100 : -(whole.sum() // 100) or None]
        logged["throughput"] = float((len(departures) - 1) / (np.ptp(departures) or 1.0))
    elif lost.any():
        logged["loss"] = lost.sum() / len(routes)

    placed = window.placed(log, times, findings)
    names, trace, flow, delayed = _network(log, visits, routes[placed.rows], placed.times, duration, delay, findings)
    under_way = (Occupancy(visits.free[rows], visits.free[rows] + delay[rows]).most for rows in visits.at)
    ample = np.where(limited, np.maximum(list(under_way), 1), UNLIMITED)[delayed]  # before a limit, a conveyor has one
    return System(
        names,
        replace(trace, times=0 * trace.times, saturated=True) if saturated else trace,
        np.append(visits.servers[flow], ample),
        np.append(slots[flow], 0 * ample),
        placed.origin,
        placed.calendar,
        len(routes),
        logged,
        patience=_patience(log, visits, delay, rng),
        population=Occupancy(arrival, end[last]).most if saturated and visits.released.mean() < 0.01 else None,
        delays=len(ample),
        precision=min(0.3 * log.resolution / (float(duration.mean()) or 1.0), 0.3),
    )


def _in_working_time(log: Log, saturated: bool, findings: Findings) -> Log:
    """The log on a clock that stands still while the whole network does, as through a night.

    A long silence is closed time if it comes at the same time each day, or holds up several visits for longer than a
    stoppage would. One that holds up none is closed time only if work is always ready.
    """
    start = log.arrival if log.start is None else np.where(np.isnan(log.start), log.arrival, log.start)
    known = ~np.isnan(log.duration)
    starts, ends = np.sort(start[known]), np.sort((start + log.duration)[known])
    events = np.unique(np.append(starts, ends))
    gaps = np.diff(events)
    if not len(gaps):
        return replace(log, start=start)
    middle = events[:-1] + gaps / 2
    held_up = np.searchsorted(starts, middle) - np.searchsorted(ends, middle)
    slowest = max(np.median(log.duration[known][rows]) for rows in by_station(log.station[known], 0) if len(rows))
    long = gaps > 15 * np.minimum(gaps, np.quantile(gaps, 0.95)).mean()
    closed = long & saturated & (held_up == 0) & (gaps > 3 * slowest)
    closed |= long & (held_up > 1) & (gaps > max(200 * slowest, 4 * window.HOUR * (log.origin is not None)))
    if log.origin is not None:
        hours, midst = ((log.wall_clock(times) // window.HOUR % 24).astype(np.int64) for times in (events, middle))
        dead = np.bincount(hours, minlength=24) <= 0.001 * len(events)
        pauses = np.flatnonzero(long & (held_up > 0) & (gaps > max(10 * slowest, 600)))
        began, resumed = (log.wall_clock(events[pauses + after]) % window.DAY for after in (0, 1))
        alike = np.minimum(*(near(np.sort(times), times, 60 + slowest) for times in (began, resumed)))
        closed[pauses] |= alike >= max(
            2, (events[-1] - events[0]) / window.DAY / 2
        )  # a break at the same time each day
        closed |= long & (held_up > 0) & (gaps > 2 * window.HOUR) & (dead[midst] | (gaps > window.DAY + 20 * slowest))
    closed &= middle < starts[-1]
    if not closed.any() or closed.all():
        return replace(log, start=start)
    # Work went on from the last event to the closing, and from the opening to the first: for a gap, as one falls on it.
    usual = np.minimum((gaps[~closed] ** 2).sum() / gaps[~closed].sum(), gaps) * (held_up > 0)
    worked = events[0] + np.append(0, np.where(closed, usual, gaps).cumsum())
    arrival, begun, end = (
        np.where(times < events[0], times, np.interp(times, events, worked))
        for times in (log.arrival, start, start + log.duration)
    )
    length, findings.cut = findings.clock.length(float(gaps[closed].sum())), True
    findings.assumptions.append(f"the {length} for which all stood still was closed time, which no figure counts")
    return replace(log, arrival=arrival, start=begun, duration=end - begun, clock_changes=())


def _believable(log: Log, findings: Findings) -> Log:
    """A duration far beyond the others is a stoppage if its station stood still meanwhile, and otherwise an error."""
    assert log.start is not None
    duration, wrong = log.duration.copy(), []
    for row in np.flatnonzero(absurd_rows(log)).tolist():
        here, end = log.station == log.station[row], log.start[row] + duration[row]
        meanwhile = (log.start > log.start[row]) & (log.start < end - log.resolution)
        if (meanwhile & here).sum() > 5 or meanwhile[log.job == log.job[row]].any() or end > log.start.max():  # type: ignore[index]
            following = log.start[meanwhile & (here | (log.job == log.job[row]))].min(initial=np.inf)  # type: ignore[index]
            duration[row] = min(np.nanmedian(log.duration[here]), following - log.start[row])
            wrong.append(row)
    durations.name_absurd(log, np.array(wrong, np.int64), findings)
    return replace(log, duration=duration)


def _with_set_ups(visits: _Visits, log: Log, findings: Findings) -> _Visits:
    """At a busy station that never begins a job just as it ends one, the time between them is part of the job."""
    start, names = visits.start.copy(), []
    for name, rows, busy, servers in zip(log.stations, visits.at, visits.busy, visits.servers, strict=True):
        all_busy = busy.spent[servers:].sum() / (busy.spent.sum() or 1.0)
        waited = rows[visits.start[rows] > visits.free[rows] + visits.leeway]
        if len(waited) > 50 and all_busy > 0.2 and (visits.queued | visits.released)[waited].mean() < 0.2 * all_busy:
            freed = np.append(np.full(servers, -np.inf), np.sort(visits.end[rows]))[: len(rows)]
            start[rows] = np.minimum(np.maximum(freed, visits.free[rows]), start[rows])
            names.append(repr(name))
    if names:
        findings.assumptions.append(f"the time between two jobs at {listed(names)} is a set-up, which holds the server")
    return replace(visits, start=start) if names else visits


def _arrivals(visits: _Visits, given: Given, rng: np.random.Generator, findings: Findings) -> tuple[Floats, bool]:
    """When each job came, and whether work is always ready."""
    first, waited = visits.first, visits.queued | visits.released
    if given.saturated or (visits.start > visits.free + visits.leeway)[first].any():
        return (visits.start if given.saturated else visits.free)[first], given.saturated
    if given.resource == "slots" and waited[first].mean() > 0.95:
        findings.assumptions.append("work is always ready, since the first station never had to wait for any")
        return visits.start[first], True
    arrival = visits.start.copy()
    for rows in (rows[first[rows]] for rows in visits.at if first[rows].any()):
        arrival[rows] = occupancy.unlogged_arrivals(arrival[rows], waited[rows], rng)
    findings.add(
        "a job came when it first began, or while its first station was busy before that", waited[first].mean() > 0.2
    )
    return arrival[first], False


def _delays(visits: _Visits, rng: np.random.Generator) -> Floats:
    """The part of the gap before each visit that no capacity would shorten.

    It is the whole gap if the job then found a server idle. If it queued, the delay is drawn from those of the others
    that came the same way, so that it ends while the station was last busy.
    """
    gap, hindered = visits.start - visits.free, visits.queued | visits.released
    stated = visits.arrival - visits.free
    delay, came_from = np.zeros(len(gap)), np.where(visits.first, -1, np.roll(visits.station, 1))
    for rows in visits.at:
        busy_since = np.maximum.accumulate(np.where(hindered[rows], -np.inf, visits.start[rows]))
        for origin in np.unique(came_from[rows]).tolist():
            own, since = rows[came_from[rows] == origin], busy_since[came_from[rows] == origin]
            exact = ~hindered[own] | (gap[own] <= visits.leeway)
            pool = np.sort(gap[own][exact])
            usual = (pool > visits.leeway).sum() > max(0.2 * len(pool), 2)
            least = 0.03 * (visits.end - visits.start)[own].mean()
            if not (usual and pool.mean() > least):
                rare = np.where(exact & (gap[own] > visits.leeway), gap[own], 0.0)
                delay[own] = rare * (rare.mean() > least)
                continue
            least = np.clip(since - visits.free[own], 0, gap[own])
            low, high = np.searchsorted(pool, least), np.searchsorted(pool, gap[own], "right")
            drawn = pool[np.minimum(low + (rng.random(len(own)) * (high - low)).astype(np.int64), len(pool) - 1)]
            if (visits.start[own] > visits.arrival[own]).any() and stated[own].mean() > 0.5 * pool.mean():
                drawn = stated[own]  # the log says when each joined the queue
            delay[own] = np.where(exact, gap[own], np.clip(drawn, least, gap[own]))
    return delay


def _surely_waiting(visits: _Visits, ready: Floats) -> Integers:
    """The most jobs in each buffer. One that has ended may still hold its server, until that many more have begun."""
    gone = np.full(len(ready), np.inf)
    for rows, servers in zip(visits.at, visits.servers.tolist(), strict=True):
        by_end = rows[np.argsort(visits.end[rows], kind="stable")]
        gone[by_end[:-servers]] = visits.start[rows][servers:]
    inside = np.maximum(ready, np.where(visits.first, -np.inf, np.roll(gone, 1)))
    return np.array([Occupancy(inside[rows], visits.start[rows], visits.leeway).most for rows in visits.at])


def _without_blocking(visits: _Visits, slots: Integers, rng: np.random.Generator) -> tuple[Floats, Mask]:
    """The durations, and the stations at which the log's had to be shortened.

    Some logs give the moment when a job left, and not when it was done. Then many ends fall just as the next station
    frees a place, while it is full. Those durations are only upper bounds, so each is drawn below its bound.
    """
    end, duration = visits.end, visits.end - visits.start
    bounded, early, held = np.zeros(len(end), bool), np.zeros(len(end), bool), np.zeros(visits.stations, bool)
    for number, coming in enumerate(by_station(visits.onward + 1, visits.stations + 1)[1:]):
        if len(coming):
            freed = np.sort((visits.start if slots[number] else end)[visits.at[number]])
            coming = coming[np.argsort(end[coming], kind="stable")]
            full = np.arange(1, len(coming) + 1) - np.searchsorted(freed, end[coming] + 1e-6)
            room = slots[number] or visits.servers[number]
            bounded[coming], early[coming] = (near(freed, end[coming], 1e-6) > 0) & (full >= room), full > room
    for number, rows in enumerate(visits.at):
        if len(rows) and 0.02 < bounded[rows].mean() < 0.98 and early[rows].mean() < 0.1 * bounded[rows].mean():
            own, hazards = duration[rows], rng.exponential(size=len(rows))
            drawn = own.max() - beyond(own.max() - own, np.full(len(rows), -1.0), ~bounded[rows], hazards)
            least = np.minimum(own[~bounded[rows]].min(), own)
            duration[rows], held[number] = np.where(bounded[rows], np.maximum(drawn, least), own), True
    return duration, held


def _jobs(
    log: Log,
    visits: _Visits,
    ids: Integers,
    arrival: Floats,
    lost: Mask,
    saturated: bool,
    rng: np.random.Generator,
    findings: Findings,
) -> tuple[Floats, Integers, Mask]:
    """When each job of the replay comes, whose route it takes, and which of the logged routes are whole.

    A route is cut if it lies near an end of the log, and begins or ends where none in its middle does. A job that was
    lost, or whose route the log's end cut, borrows a whole one.
    """
    assert log.job is not None
    entry, exit_ = visits.station[visits.first], visits.station[np.roll(visits.first, -1)]
    rank = np.argsort(np.argsort(arrival, kind="stable")) / len(arrival)
    middle = (rank >= 0.25) & (rank < 0.75)
    begun = np.isin(entry, entry[middle]) | (rank >= 0.25)
    broken = lost | (np.isnan(log.duration) & ~log.rejected)
    whole = begun & (np.isin(exit_, exit_[middle]) | (rank < 0.75)) & ~np.isin(ids, log.job[broken])
    if not whole.any():
        raise ValueError("no job's route is whole")
    if cut := int((~whole & ~np.isin(ids, log.job[lost])).sum()):
        findings.notes.append(f"The log begins or ends in the middle of {counted(cut, 'routes')}.")
    if saturated:
        return arrival[whole], np.flatnonzero(whole), whole
    never_served = broken & ~np.isin(log.job, ids)
    times, entry = (
        np.append(arrival[begun], log.arrival[never_served]),
        np.append(entry[begun], log.station[never_served]),
    )
    routes = np.append(np.where(whole, np.arange(len(whole)), -1)[begun], np.full(never_served.sum(), -1))
    for number in np.unique(entry[routes < 0]).tolist():
        lenders, borrowers = routes[(routes >= 0) & (entry == number)], (routes < 0) & (entry == number)
        routes[borrowers] = rng.choice(lenders if len(lenders) else np.flatnonzero(whole), borrowers.sum())
    return window.spread(times, log.resolution, times, rng), routes, whole


def _network(
    log: Log, visits: _Visits, routes: Integers, times: Floats, duration: Floats, delay: Floats, findings: Findings
) -> tuple[tuple[str, ...], Trace, Integers, Integers]:
    """The stations' names and the jobs. Also the log's stations in the order of the flow, and those with a delay."""
    firsts = np.append(np.flatnonzero(visits.first), len(delay))
    rows = np.asarray(Trace(0.0 * firsts[:-1], duration, visits.station, firsts=firsts).visits(routes))
    job = np.repeat(np.arange(len(routes)), np.diff(firsts)[routes])
    station, steps = visits.station[rows], rows - firsts[routes][job]
    counts = np.bincount(station, minlength=visits.stations)
    flow = np.argsort(np.bincount(station, steps, visits.stations) / counts.clip(1), kind="stable")
    flow = flow[counts[flow] > 0]
    delays = np.bincount(station, delay[rows], visits.stations)
    delayed = flow[delays[flow] > 0]
    place = np.zeros((2, visits.stations), np.int64)
    place[1, flow], place[0, delayed] = np.arange(len(flow)), len(flow) + np.arange(len(delayed))
    names = [log.stations[number] for number in flow]
    for number in delayed.tolist():
        name = f"before {log.stations[number]}"
        while name.casefold() in map(str.casefold, names):
            name += "'"
        names.append(name)
    if len(delayed):
        total, where = findings.clock.length(delays.sum() / len(routes)), listed(repr(log.stations[n]) for n in delayed)
        clause = f"no capacity shortens the {total} that a job spends before {where} while a server is idle"
        findings.add(clause, delays.sum() > 0.1 * duration[rows].sum())
    kept = np.column_stack([delay[rows] > 0, np.ones(len(rows), bool)])
    lengths, stops = np.column_stack([delay[rows], duration[rows]])[kept], place.T[station][kept]
    bounds = np.append(0, np.bincount(job, kept.sum(axis=1)).cumsum()).astype(np.int64)
    return tuple(names), Trace(times, lengths, stops, firsts=bounds), flow, delayed


def _patience(log: Log, visits: _Visits, delay: Floats, rng: np.random.Generator) -> dict[str, Tables]:
    laws, gave_up = {}, np.nan_to_num(0 * log.arrival if log.gave_up is None else log.gave_up)
    for number in np.unique(log.station[gave_up > 0]).tolist():
        served, gone = (visits.start - visits.free - delay)[visits.at[number]], gave_up[log.station == number]
        waits = np.append(served, gone[gone > 0])
        laws[log.stations[number]] = durations.patience(
            waits, np.arange(len(waits)) >= len(served), log.resolution, rng
        )
    return laws
