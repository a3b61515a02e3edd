"""What an event log shows of a network: each job's route and durations, the servers, and the buffers."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from desalloc_gym.advice.document import Clock, listed
from desalloc_gym.advice.station_jobs import check_stations_count
from desalloc_gym.logs import Log
from desalloc_gym.model.reader.traces import borrowed_durations
from desalloc_gym.sim.fast.own_routes import Routes
from desalloc_gym.sim.patience import beyond

FEWEST_JOBS = 20


@dataclass(frozen=True, eq=False)
class Visits:
    stations: tuple[str, ...]  # in the order in which jobs usually reach them
    routes: Routes
    start: Any  # of each visit, as is `end`
    end: Any
    left: Any  # of each job, on the log's own clock
    servers: Any  # by station, the most that were at work at once
    slots: Any  # the most jobs that surely waited at once
    dated: bool
    origin: datetime | None
    notes: list[str]

    @classmethod
    def of(cls, log: Log, saturated: bool) -> "Visits":
        check_stations_count(log)
        served, notes, clock = ~log.rejected, [], Clock(log.origin is not None)
        if log.rejected.any():
            notes.append(f"The {log.rejected.sum():,} rows marked as rejected are left out, so those routes end early.")
        job: Any = np.arange(len(log)) if log.job is None else log.job
        start = log.arrival if log.start is None else log.start
        columns: list[Any] = [
            each[served] for each in (job, log.station.astype(np.int64), log.arrival, start, borrowed_durations(log))
        ]
        order = np.lexsort((columns[3] + columns[4], columns[3], columns[0]))
        job, station, arrival, start, duration = (each[order] for each in columns)
        zero = min(start.min(initial=np.inf), arrival.min(initial=np.inf))
        arrival, start = arrival - zero, start - zero
        closed = _closures(start, duration) if saturated else np.zeros(len(start))
        if closed.any():
            start = start - closed
            notes.append(
                f"For {clock.length(closed.max())} in all no station worked. That is left out, as closed time."
            )

        firsts = np.flatnonzero(np.diff(job, prepend=-1))
        if len(firsts) < FEWEST_JOBS:
            raise ValueError(f"an event log needs {FEWEST_JOBS} jobs or more, and this has {len(firsts)}")
        servers = _most_at_once(station, start, start + duration, len(log.stations)).clip(1)
        follows = np.append(job[1:] == job[:-1], False)
        slots = _surely_waiting(station, start, start + duration, follows, servers)
        end, (duration, held) = start + duration, _without_blocking(station, start, duration, follows, servers, slots)
        if held.any():
            where = listed(repr(log.stations[number]) for number in np.flatnonzero(held))
            notes.append(
                f"At {where}, a job's end seems to include the time it was blocked. An estimate of that is taken off."
            )

        release = np.full(len(firsts), -np.inf) if saturated else arrival[firsts]
        kept = _whole_jobs(station, start, firsts)
        if len(kept) < len(firsts):
            notes.append(f"{len(firsts) - len(kept):,} jobs are left out, since the log begins or ends in mid-route.")
        kept = kept[np.argsort(release[kept], kind="stable")]
        lengths = np.diff(firsts, append=len(job))[kept]
        bounds = np.append(0, lengths.cumsum())
        step = np.arange(bounds[-1]) - np.repeat(bounds[:-1], lengths)
        rows = np.repeat(firsts[kept], lengths) + step
        counts = np.bincount(station[rows], minlength=len(servers))
        flow = np.argsort(np.bincount(station[rows], step, len(servers)) / counts.clip(1), kind="stable")
        flow = flow[counts[flow] > 0]
        rank = np.zeros(len(servers), np.int64)
        rank[flow] = np.arange(len(flow))
        routes = Routes(bounds, rank[station[rows]], duration[rows], release[kept])
        names = tuple(log.stations[number] for number in flow)
        return cls(
            names,
            routes,
            start[rows],
            end[rows],
            (end + closed)[rows][bounds[1:] - 1],
            servers[flow],
            slots[flow],
            clock.seconds,
            log.origin,
            notes,
        )

    def __len__(self) -> int:
        return len(self.routes.release)

    @property
    def entries(self) -> Any:
        """By station, the jobs that begin there."""
        return np.bincount(self.routes.station[self.routes.firsts[:-1]], minlength=len(self.stations))

    def part(self, first: int, end: int) -> Routes:
        """These jobs alone."""
        firsts, station, duration, release = self.routes
        rows = slice(firsts[first], firsts[end])
        return Routes(firsts[first : end + 1] - firsts[first], station[rows], duration[rows], release[first:end])

    def routing(self) -> list[dict[str, float]]:
        """By station, the share of its jobs that go on to each other."""
        station, count = self.routes.station, len(self.stations)
        moves = np.ones(len(station), bool)
        moves[self.routes.firsts[1:] - 1] = False
        links, jobs = np.unique(station[moves] * count + station[1:][moves[:-1]], return_counts=True)
        visits, table = np.bincount(station), [dict[str, float]() for _ in self.stations]
        for link, taken in zip(links.tolist(), jobs.tolist(), strict=True):
            table[link // count][self.stations[link % count]] = taken / int(visits[link // count])
        return table


def _closures(start: Any, duration: Any) -> Any:
    """For each visit, how long the whole network had stood still before it began."""
    order = np.argsort(start, kind="stable")
    gaps = start[order][1:] - np.maximum.accumulate((start + duration)[order])[:-1]
    closed = np.zeros(len(start))
    closed[order[1:]] = np.where(gaps > 3 * np.median(duration), gaps, 0.0).cumsum()
    return closed


def _most_at_once(owner: Any, begins: Any, ends: Any, count: int) -> Any:
    """By owner. An overlap that is briefer than the rounding of times does not count."""
    begins = begins + 1e-6 + 1e-12 * np.abs(begins)
    owner, times = np.tile(owner[begins < ends], 2), np.append(ends[begins < ends], begins[begins < ends])
    order = np.lexsort((times, owner))
    most = np.zeros(count, np.int64)
    np.maximum.at(most, owner[order], np.where(order < len(order) // 2, -1, 1).cumsum())
    return most


def _surely_waiting(station: Any, start: Any, end: Any, follows: Any, servers: Any) -> Any:
    """A finished job may still hold its server. It has surely left once that many more jobs have begun there."""
    by_start, by_end = np.lexsort((start, station)), np.lexsort((end, station))
    later = np.minimum(np.arange(len(station)) + servers[station[by_end]], len(station) - 1)
    gone = np.empty(len(station))
    same = (station[by_start][later] == station[by_end]) & (later > np.arange(len(station)))
    gone[by_end] = np.where(same, np.maximum(start[by_start][later], end[by_end]), np.inf)
    return _most_at_once(station[1:][follows[:-1]], gone[follows], start[1:][follows[:-1]], len(servers))


def _without_blocking(
    station: Any, start: Any, duration: Any, follows: Any, servers: Any, slots: Any
) -> tuple[Any, Any]:
    """Some logs give the moment when a job left, and not when it was done. Then many ends fall just as the next station
    frees a place, while it is full. Those durations are only upper bounds, so each is drawn below its bound.

    Also gives the stations at which that was so.
    """
    end, bounded, held = start + duration, np.zeros(len(station), bool), np.zeros(len(servers), bool)
    onward, early = np.where(follows, np.roll(station, -1), -1), np.zeros(len(station), bool)
    for number in np.unique(onward[follows]).tolist():
        coming, own = (
            np.flatnonzero(onward == number),
            np.sort(end[station == number] if slots[number] == 0 else start[station == number]),
        )
        coming = coming[np.argsort(end[coming], kind="stable")]
        gone = np.searchsorted(own, end[coming] + 1e-6)
        full = np.arange(1, len(coming) + 1) - gone
        room = slots[number] if slots[number] else servers[number]
        bounded[coming] = (np.abs(own[np.maximum(gone - 1, 0)] - end[coming]) < 1e-6) & (full >= room)
        early[coming] = full > room
    duration, rng = duration.copy(), np.random.default_rng(0)
    for number in np.unique(station[bounded]).tolist():
        rows = np.flatnonzero(station == number)
        if 0.02 < bounded[rows].mean() < 0.98 and early[rows].mean() < 0.1 * bounded[rows].mean():
            top, hazards = duration[rows].max(), rng.exponential(size=len(rows))
            drawn = top - beyond(top - duration[rows], np.full(len(rows), -1.0), ~bounded[rows], hazards)
            least = np.minimum(duration[rows][~bounded[rows]].min(), duration[rows])
            duration[rows], held[number] = np.where(bounded[rows], np.maximum(drawn, least), duration[rows]), True
    return duration, held


def _whole_jobs(station: Any, start: Any, firsts: Any) -> Any:
    """In order of start, all but those near an end of the log that begin or end where no job in its middle does."""
    lasts, jobs = np.append(firsts[1:], len(station)) - 1, np.argsort(start[firsts], kind="stable")
    middle = jobs[len(jobs) // 4 : 3 * len(jobs) // 4]
    whole = np.isin(station[firsts[jobs]], station[firsts[middle]]) | (np.arange(len(jobs)) >= len(jobs) // 4)
    whole &= np.isin(station[lasts[jobs]], station[lasts[middle]]) | (np.arange(len(jobs)) < 3 * len(jobs) // 4)
    return jobs[whole]
