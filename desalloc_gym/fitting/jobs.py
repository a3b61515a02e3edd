"""A log with a row for each job, as parallel stations."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.fitting import coarse, durations, occupancy, window
from desalloc_gym.fitting.occupancy import Occupancy
from desalloc_gym.fitting.system import UNKNOWN, Findings, Given, System, Tables, per_station
from desalloc_gym.logs import Log
from desalloc_gym.model import Trace
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.report import counted, listed
from desalloc_gym.util.errors import Names
from desalloc_gym.util.tables import Floats, Integers

PERIOD = 1800.0  # for which staff are taken to stay the same
PERIODS = round(window.WEEK / PERIOD)
COARSE = 1 / 3  # the rounding step, in mean durations, from which a limit is looked for in the counts


@dataclass
class _Station:
    """One station's jobs, and what they show."""

    arrival: Floats
    duration: Floats
    servers: int = UNKNOWN
    slots: int = UNKNOWN
    staffing: Floats | None = None  # by period of the week
    varies: bool = False  # whether staff come and go while jobs need them
    patience: Tables | None = None
    tallies: dict[str, tuple[float, int]] = field(default_factory=dict)  # for each figure, a sum and its jobs
    hidden: int = 0  # jobs that were added
    inferred: str = ""  # the times that were: "starts" or "arrivals"
    pause: float = 0.0
    lead: float = 0.0


def from_jobs(log: Log, given: Given, findings: Findings) -> System:
    """The stations of a log in which each job visits one."""
    rng = np.random.default_rng(0)
    if "wait" in log.columns and log.gave_up is not None and 0 < (never := log.gave_up == 0).sum() < len(log):
        findings.notes.append(f"Left out: {never.sum():,} jobs that gave up with a wait of 0, and so never queued.")
        log = window.rows_of(log, ~never)
    if given.mean_duration is not None:
        if not np.isnan(log.duration).all():
            raise ValueError(f"it has durations, so {given.spell('mean_duration')} does not apply")
        drawn = rng.exponential(size=len(log))
        log = replace(
            log, duration=np.where(log.rejected, np.nan, drawn * given.mean_duration / drawn.mean()), censored=None
        )
        log = replace(log, columns=log.columns | {"duration": ""}, includes_wait=False)
        findings.notes.append("Durations are taken as exponential.")
    if np.isnan(log.duration).all():
        raise ValueError("no job has a duration, as none was served; give one of the rows a typical duration")
    if (wrong := absurd_rows(log)).any():
        durations.name_absurd(log, np.flatnonzero(wrong), findings)
        inside = log.arrival >= log.arrival[~wrong][0]
        log = window.rows_of(replace(log, duration=np.where(wrong, np.nan, log.duration)), inside)
        ends = (log.arrival if log.start is None else log.start) + log.duration
        end = max(float(np.nanmax(ends)), log.arrival[-1])  # the log's last moment may have been one of theirs
        log = replace(log, end=end, censored=log.censored if log.censored is None else log.censored - (log.end - end))
    log = window.without_strays(log, log.arrival, findings)
    logged_jobs, (log, copied, copied_at) = len(log), window.stationary_rows(log, rng, findings)

    groups, stated = by_station(log.station, len(log.stations)), np.full(len(log.stations), UNKNOWN)
    everyone = Names("station", log.stations)
    if given.resource == "servers" and given.current is not None:
        stated = given.jobs_per_unit * per_station(given.current, given.spell("current"), everyone, None)
    elif given.servers is not None:
        stated = per_station(given.servers, given.spell("servers"), everyone, 0)
    kept = [number for number, rows in enumerate(groups) if len(rows)]
    stations = [
        _station(window.rows_of(log, groups[i]) if len(groups) > 1 else log, log, stated[i], given, rng) for i in kept
    ]
    for number, own in zip(kept, stations, strict=True):
        if (here := log.station[copied] == number).any():
            own.arrival = np.append(own.arrival, copied_at[here])
            own.duration = np.append(own.duration, own.duration[np.searchsorted(groups[number], copied[here])])
    names = tuple(log.stations[number] for number in kept)
    _describe(log, dict(zip(names, stations, strict=True)), findings)

    rows, times, origin, calendar = window.placed(log, np.concatenate([own.arrival for own in stations]), findings)
    stops = np.repeat(np.arange(len(kept)), [len(own.arrival) for own in stations])[rows]
    trace = Trace(times, np.concatenate([own.duration for own in stations])[rows], stops)
    figures = [name for name in ("loss", "wait", "service-level") if any(name in own.tallies for own in stations)]
    totals = {name: np.sum([own.tallies.get(name, (0, len(own.arrival))) for own in stations], 0) for name in figures}
    servers, staffing = np.array([own.servers for own in stations]), None
    if (servers != UNKNOWN).all() or any(own.varies for own in stations):
        is_open = np.zeros((PERIODS, len(kept)))
        is_open[((times + calendar) // PERIOD).astype(np.int64) % PERIODS, stops] = 1
        by_period = zip(stations, is_open.T, strict=True)
        staffing = np.array([own.servers * row if own.staffing is None else own.staffing for own, row in by_period]).T
    return System(
        names,
        trace,
        servers,
        np.array([own.slots for own in stations]),
        origin,
        calendar,
        logged_jobs,
        {name: float(total / jobs) for name, (total, jobs) in totals.items()},
        staffing,
        {name: own.patience for name, own in zip(names, stations, strict=True) if own.patience},
        varies=any(own.varies for own in stations),
        lead=float(np.average([own.lead for own in stations], weights=[len(own.arrival) for own in stations])),
        precision=min(0.3 * log.resolution / (float(np.nanmean(log.duration)) or 1.0), 0.3),
    )


def by_station(station: NDArray[np.integer], count: int) -> list[Integers]:
    """The rows of each station."""
    order = np.argsort(station.astype(np.int16), kind="stable")
    return np.split(order, np.bincount(station, minlength=count).cumsum()[:-1])


def absurd_rows(log: Log) -> NDArray[np.bool_]:
    """Those whose durations stand apart from the others at their station."""
    wrong, span = np.zeros(len(log), bool), log.arrival[-len(log) // 50] - log.arrival[len(log) // 50]
    for rows in by_station(log.station, len(log.stations)):
        wrong[rows] = durations.absurd(log.duration[rows], span)
    return wrong


def leeway_of(log: Log) -> float:
    """By how much two times of the log may differ that were one."""
    separately_rounded = "duration" in log.columns or "wait" in log.columns
    return 2e-6 + separately_rounded * (log.resolution + log.duration_resolution / 2)


def _station(log: Log, whole: Log, stated: int, given: Given, rng: np.random.Generator) -> _Station:
    leeway, served = leeway_of(log), ~log.rejected
    own = _Station(log.arrival, durations.completed(log.duration, log.censored, whole.duration, rng))
    start = log.arrival if log.start is None else log.start
    todays = stated if given.resource == "servers" else UNKNOWN  # beside slots, the servers may be planned ones
    if log.start is not None and (start[served] > log.arrival[served] + leeway).any():
        _with_waits(own, log, start, todays, rng)
    elif served.sum() >= 20 and log.columns.get("duration") != "":  # durations that were drawn show nothing
        arrival, end = log.arrival[served], (log.arrival + own.duration)[served]
        inferred, servers = occupancy.unlogged_starts(arrival, end, leeway) if log.includes_wait else (arrival, 0)
        if servers and (inferred > arrival).any():
            start = np.full(len(log), np.nan)
            start[served] = inferred
            own.duration = durations.completed(log.arrival + own.duration - start, None, whole.duration, rng)
            own.inferred = "starts"
            _with_waits(own, log, start, todays, rng)
        else:
            _without_waits(own, log, stated, given, rng)

    if "duration" not in log.columns:
        own.duration = durations.unrounded(own.duration, log.resolution, rng)
    if own.hidden:
        own.duration = durations.completed(np.append(own.duration, [np.nan] * own.hidden), None, own.duration, rng)
    rounded = log.arrival + np.nan_to_num(log.duration) if log.ends_only else log.arrival
    own.arrival = window.spread(own.arrival, log.resolution, rounded, rng)
    return own


def _without_waits(own: _Station, log: Log, stated: int, given: Given, rng: np.random.Generator) -> None:
    """Every job was served at once or turned away, or else it waited before the log saw it."""
    leeway, served, waiting = leeway_of(log), ~log.rejected, given.about_waiting
    start, end = log.arrival[served], (log.arrival + own.duration)[served]
    if log.rejected.any():
        if log.gave_up is None:
            own.slots, own.tallies["loss"] = 0, (log.rejected.sum(), len(log))
            if leeway < 0.1 * own.duration.mean():
                _servers(own, log, start, end, log.arrival[log.rejected])
        return
    of_a_queue = waiting and (log.ends_only or log.columns.get("start") == log.columns["arrival"])  # its starts
    if log.resolution >= COARSE * own.duration.mean() > 0 and not of_a_queue:
        option = given.spell("current" if given.resource == "servers" else "servers")
        servers, hidden = coarse.hidden_jobs(log, own.duration, stated, option, rng)
        if len(hidden):
            own.arrival, own.hidden = np.append(own.arrival, hidden), len(hidden)
            own.servers, own.slots = servers or UNKNOWN, 0
        return
    busy = Occupancy(start[: occupancy.SAMPLE], end[: occupancy.SAMPLE], leeway)
    level, queued = occupancy.limit(busy, leeway + log.resolution / 2, waiting)
    if blurred := not level and 0 < log.resolution < 0.5 * own.duration.mean():
        level, queued = occupancy.blurred_limit(start, end, leeway, rng), waiting  # the question says what full meant
    if level and len(start) > occupancy.SAMPLE:
        busy = Occupancy(start, end, leeway)
        level *= busy.most == level
    span, mean = start[-1] - start[0], own.duration.mean()
    # With longer stays the hours would not be separate evidence.
    if not (queued and level) and log.origin and span > 2 * window.DAY and 50 * leeway < mean < window.HOUR:
        hours = 7 * 24 if span > 12.5 * window.DAY else 24

        def hour(times: Floats) -> Integers:
            return (log.wall_clock(times) // window.HOUR).astype(np.int64) % hours

        if levels := occupancy.hourly_limits(start, end, hour, rng):
            _add_hidden(own, Occupancy(start, end), levels, rng, 50 * log.resolution > mean)
            own.slots = 0
            return
    if level and queued:
        waited = (occupancy.near(busy.ends, start, leeway) > 0) & (
            busy.at(start, leeway) >= level * (log.resolution > 0)
        )
        own.arrival, own.inferred = occupancy.unlogged_arrivals(start, waited, rng), "arrivals"
        own.servers, own.slots = level, UNLIMITED
    elif level:
        _add_hidden(own, busy, level, rng, blurred)
        own.servers, own.slots = level, 0


def _with_waits(own: _Station, log: Log, start: Floats, stated: int, rng: np.random.Generator) -> None:
    """`stated` are the servers that the user gave."""
    leeway, began = leeway_of(log), ~log.rejected & ~np.isnan(start)
    endured = np.full(len(log), np.nan) if log.gave_up is None else log.gave_up
    gave_up = ~np.isnan(endured)
    refused = log.rejected & ~gave_up
    waits = np.select([began, gave_up, refused], [start - log.arrival, endured, 0.0], log.end - log.arrival).clip(0)
    start = log.arrival + waits
    end = start + own.duration * began
    present = Occupancy(log.arrival[~refused], end[~refused], leeway)

    # A wait at a station with servers to spare, as while a telephone rings, is one that no capacity would shorten.
    ahead = present.at(log.arrival) - 1
    unhindered = waits[began & (ahead <= np.quantile(ahead, 0.1))]
    if len(unhindered) >= 20 and np.quantile(unhindered, 0.25) > leeway:
        unhindered = waits[began & (ahead <= min(np.quantile(ahead, 0.1), Occupancy(start, end).most / 2))]
        if len(unhindered) >= 20 and np.quantile(unhindered, 0.25) > leeway:
            lead = np.minimum(waits, np.quantile(unhindered, 0.9))
            own.arrival, own.lead, waits = log.arrival + lead, float(lead[began].mean()), waits - lead

    on_duty = _servers(own, log, start[began], end[began], start[began & (waits > leeway)])
    if stated >= own.servers > 0:
        on_duty = np.full(len(on_duty), stated)
    own.pause = occupancy.pause(own.arrival[began], start[began], end[began], on_duty, leeway)
    own.duration += own.pause
    if own.pause and np.mean(on_duty >= own.servers) > 0.6:
        own.servers, own.staffing, own.varies = int(on_duty.max()), None, False

    own.slots, full = UNLIMITED, present.most
    if refused.any() and np.mean(present.at(log.arrival[refused], leeway) >= full) > 0.8:
        own.slots = max(full - own.servers, 0)
    elif not log.rejected.any() and occupancy.limit(present, leeway) == (full, False) and own.servers > 0:
        _add_hidden(own, present, full, rng)
        own.slots = max(full - own.servers, 0)
    if (endured > 0).any():
        own.patience = durations.patience(waits[~refused], gave_up[~refused], log.resolution, rng)
    if own.patience or not gave_up.any():
        offered, lost = len(log) + own.hidden, gave_up.sum() + refused.sum() * (own.slots < UNLIMITED) + own.hidden
        own.tallies = {"wait": (waits.sum(), (~refused).sum())} | ({"loss": (lost, offered)} if lost else {})


def _servers(own: _Station, log: Log, start: Floats, end: Floats, full: Floats) -> Integers:
    """Find the servers, from the moments at which all were busy. Returns the most seen at work around each start."""
    busy = Occupancy(start, end, leeway_of(log))
    period = (log.wall_clock(start) // PERIOD).astype(np.int64)
    periods, place = np.unique(period, return_inverse=True)
    most = np.ones(len(periods), np.int64)
    np.maximum.at(most, place, np.minimum(busy.at(start), busy.most))
    if len(full):
        own.servers = max(busy.most, 1)
        own.varies = bool(np.mean(busy.at(full, leeway_of(log)) >= own.servers) < 0.8)
        in_week, was_full = periods % PERIODS, np.isin(periods, log.wall_clock(full) // PERIOD)
        on_duty = np.where(was_full | own.varies, most, own.servers)
        own.staffing = np.bincount(in_week, on_duty, PERIODS) / np.maximum(np.bincount(in_week, minlength=PERIODS), 1)
    return most[place]


def _add_hidden(
    own: _Station,
    present: Occupancy,
    level: int | Callable[[Floats], Integers],
    rng: np.random.Generator,
    blurred: bool = False,
) -> None:
    hidden = occupancy.turned_away(present, level, rng, blurred)
    own.arrival, own.hidden = np.append(own.arrival, hidden), len(hidden)


def _describe(log: Log, stations: dict[str, _Station], findings: Findings) -> None:
    def where(chosen: Iterable[str]) -> str:
        return f" at {listed(map(repr, chosen))}" if len(stations) > 1 else ""

    def mean(values: Iterable[float]) -> str:
        return findings.clock.length(float(np.mean([value for value in values if value])))

    if log.rejected.any():
        findings.notes.append(f"The {log.rejected.sum():,} jobs that were not served count as demand.")
    if log.censored is not None and (unfinished := int((~np.isnan(log.censored)).sum())):
        findings.notes.append(f"The rest of the durations of {counted(unfinished, 'unfinished jobs')} is estimated.")
    if hidden := {name: own.hidden for name, own in stations.items() if own.hidden}:
        jobs = counted(sum(hidden.values()), "jobs")
        findings.assumptions.append(f"about {jobs} found no room{where(hidden)}, and are missing from the log")
    if names := [name for name, own in stations.items() if own.inferred == "starts"]:
        findings.assumptions.append(f"the stays{where(names)} include a wait in order of arrival, which is taken off")
    if names := [name for name, own in stations.items() if own.inferred == "arrivals"]:
        findings.assumptions.append(f"jobs that began just as another ended{where(names)} had been waiting")
    if names := [name for name, own in stations.items() if own.pause]:
        pause = mean(own.pause for own in stations.values())
        findings.assumptions.append(f"each job holds its server{where(names)} for {pause} more, as for wrap-up")
    if names := [name for name, own in stations.items() if own.lead]:
        lead = mean(own.lead for own in stations.values())
        findings.assumptions.append(f"no capacity shortens the {lead} that jobs wait{where(names)} when it is idle")
    if log.gave_up is not None and not any(own.patience for own in stations.values()):
        findings.assumptions.append("nobody gives up, since the log does not say how long those who did had waited")
    if log.resolution > 0.5 * np.nanmean(log.duration) and len(log) >= 50:
        step = findings.clock.length(log.resolution)
        findings.assumptions.append(f"jobs come at random within the {step} to which the log's times are rounded")
