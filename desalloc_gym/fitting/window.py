"""The window and the clock through which a log was taken: stray dates, gaps, cut ends, rounding and summer time."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.fitting.system import Findings
from desalloc_gym.logs import Counts, Log
from desalloc_gym.report import counted, listed
from desalloc_gym.util.tables import Floats, Integers

HOUR, DAY, WEEK = 3600.0, 86_400.0, 604_800.0
Rows = TypeVar("Rows", Log, Counts)


def rows_of(log: Rows, rows: Integers | NDArray[np.bool_]) -> Rows:
    """The log with these rows only. Its stations keep their numbers."""
    arrays = {name: value[rows] for name, value in vars(log).items() if isinstance(value, np.ndarray)}
    return replace(log, **arrays)  # type: ignore[arg-type]


def moment(log: Log | Counts, time: float) -> str:
    """A time of the log, as its reader would look it up."""
    if log.origin is None:
        return f"time {time:.10g}"
    later = float(np.diff(log.wall_clock(np.array([0.0, time])))[0])
    return f"{log.origin + timedelta(seconds=later):%Y-%m-%d %H:%M:%S}"


def without_strays(log: Rows, times: Floats, findings: Findings) -> Rows:
    """Leave out the few rows at either end that lie further from the others than those last in all."""
    few = min(max(3, len(times) // 100), len(times) // 10)
    if not few:
        return log
    body = times[-few - 1] - times[few]
    early, late = np.diff(times[: few + 1]) > body, np.diff(times[-few - 1 :]) > body
    if not body or not (early.any() or late.any()):
        return log
    first = np.flatnonzero(early)[-1] + 1 if early.any() else 0
    end = len(times) - few + np.flatnonzero(late)[0] if late.any() else len(times)
    strays: Floats = np.append(times[:first], times[end:])
    named = listed([*(moment(log, time) for time in strays[:4]), *[""] * (len(strays) - 4)], 4)
    findings.notes.append(f"Left out as far from all others in time: {counted(len(strays), 'rows')}, at {named}.")
    kept = (np.arange(len(log)) >= first) & (np.arange(len(log)) < end)
    if isinstance(log, Log) and log.job is not None:  # a route with a visit missing is not the job's
        kept = ~np.isin(log.job, log.job[~kept])
    return rows_of(log, kept)


def stationary_rows(log: Log, rng: np.random.Generator, findings: Findings) -> tuple[Log, Integers, Floats]:
    """The jobs that arrived in the log's window, where the export chose its rows by their ends; and those it missed.

    One that holds only the jobs that had ended lacks the long ones of its last stretch. Each job is then copied into
    that stretch as often as one of its length would be missed (Horvitz and Thompson). The copies are given as rows
    and arrival times, apart from the log, in which they would overfill a full station and so hide its limit.
    """
    whole = log, np.zeros(0, np.int64), np.zeros(0)
    stay = log.duration if log.start is None else log.start - log.arrival + log.duration
    known = ~np.isnan(stay)
    if known.sum() < 50 or stay[known].mean() < 0.002 * (log.arrival[-1] - log.arrival[0]):
        return whole
    arrival, stays = log.arrival[known], np.sort(stay[known])
    end = arrival + stay[known]

    def surprise(lengths: Floats) -> float:
        """How many of the jobs that had so long should have been over. With none over, chance gives about 1."""
        return float(np.searchsorted(stays, lengths[lengths > 0]).sum() / len(stays))

    opened = end.min() if log.ends_only or surprise(end.min() - arrival) > 8 else arrival[0]
    unfinished = log.censored is not None and not np.isnan(log.censored).all()
    middle = len(arrival) // 2
    usual = surprise(end[:middle] - arrival[middle])  # had the log ended there, with every job's end
    cut = not unfinished and (usual > 2 if log.ends_only else surprise(end - arrival[-1]) < min(usual / 3 - 1, 8))
    closed, inside = end.max(), np.flatnonzero(log.arrival >= opened)
    if len(inside) < len(log) / 4:
        return whole
    lengths = np.nan_to_num(stay[inside]) * cut
    missed = np.minimum(lengths / np.maximum(closed - opened - lengths, 1e-300), 3.0)
    copies = np.repeat(inside, np.diff(np.floor(missed.cumsum() + 0.5), prepend=0).astype(np.int64))
    if len(inside) < len(log):
        findings.notes.append(f"Left out: {counted(len(log) - len(inside), 'jobs')} that came before the log began.")
    if len(copies):
        findings.notes.append(f"The log holds only jobs that had ended, so {len(copies):,} are added near its end.")
    times = closed - rng.random(len(copies)) * stay[copies]
    return replace(rows_of(log, inside), end=closed), np.searchsorted(inside, copies), times


def spread(times: Floats, step: float, rounded: Floats, rng: np.random.Generator) -> Floats:
    """Times spread over the step to which they were rounded, unless so few share one that it makes no difference."""
    if not step or len(times) < 50 or not np.ptp(rounded):
        return times
    steps = np.sort(np.rint((rounded - rounded[0]) / step))
    return times + step * rng.random(len(times)) if (steps[1:] == steps[:-1]).mean() > 0.005 else times


class Placed(NamedTuple):
    """A log's rows on the scenario's clock."""

    rows: Integers  # in order of time
    times: Floats
    origin: datetime | None
    calendar: float


def placed(log: Log | Counts, times: Floats, findings: Findings) -> Placed:
    """Put times on the local wall clock, from about 0, with no hour twice and no whole week of missing data."""
    if np.ptp(times) < DAY:  # too short to have a usual day, and an hour more or less would change its rates
        log = replace(log, clock_changes=())
    rows = np.argsort(times, kind="stable")
    wall = log.wall_clock(times[rows])
    if log.clock_changes and not (once := wall >= np.maximum.accumulate(wall)).all():
        findings.notes.append(f"Left out: {(~once).sum():,} rows of the hour that came twice as the clocks went back.")
        rows, wall = rows[once], wall[once]
    first = wall[0] // 60 * 60 if log.origin is not None and wall[-1] - wall[0] > HOUR else wall[0]
    if log.origin is None and 0 <= wall[0] <= wall[-1] / 100:
        first = 0.0  # a shift rounds, which can part simultaneous events
    wall -= first
    if log.origin is None:
        return Placed(rows, wall, None, float(first % WEEK))
    gaps = np.diff(wall, prepend=0.0)
    if (missing := gaps > max(WEEK, 30 * np.quantile(gaps[:: len(gaps) // 100_000 + 1], 0.9))).any():
        weeks = np.where(missing, gaps // WEEK, 0)
        wall, findings.cut = wall - WEEK * weeks.cumsum(), True
        findings.notes.append(f"Taken as missing data, and cut out: {counted(int(weeks.sum()), 'weeks')} with no row.")
    origin = log.origin.replace(tzinfo=None) + timedelta(seconds=float(first - log.wall_clock(np.zeros(1))[0]))
    return Placed(rows, wall, origin, float(first % WEEK))
