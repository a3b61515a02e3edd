"""From a log to a timetable."""

from collections.abc import Callable
from typing import Any

import numpy as np

from desalloc_gym.advice.cautions import patience_cautions
from desalloc_gym.advice.check import check_stations
from desalloc_gym.advice.confidence import mean_and_interval
from desalloc_gym.advice.cycles import DAY, fit_cycle
from desalloc_gym.advice.question import Question
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.advice.timetable.result import HeldOut, Timetable, result_of
from desalloc_gym.advice.timetable.search import Traffic, best_timetable, excess, logged_traffic
from desalloc_gym.util import limits
from desalloc_gym.util.times import WEEKDAYS

SAMPLE = 10, 3  # cycles drawn for each of the log's: for the advice, and for that of each part held out
PARTS = 4


def advise_timetable(
    jobs: StationJobs, question: Question, progress: Callable[[str], None], about: dict[str, Any]
) -> Timetable:
    """`about` has the log's name, columns, notes and warnings."""
    every, spell = question.period, question.spell
    if (
        jobs.span < DAY / 4
        or len(jobs.stations) * max(jobs.span / every, question.periods) > 100 * limits.TIMETABLE_ROWS
    ):
        raise ValueError(
            f"a timetable needs from a day of jobs to {100 * limits.TIMETABLE_ROWS:,} periods at all stations, "
            f"and this log spans {jobs.span:g} s; if its times are not in seconds, give {spell('time_unit')}"
        )
    progress("Searching for the timetable (the first run also compiles)")
    logged, units = logged_traffic(jobs, question), best_timetable(jobs, question, SAMPLE[0])
    totals = _replayed(logged, units)
    progress("Holding out each part of the log")
    confidence = _held_out(jobs, question, logged, totals[:, -1].sum(axis=(0, 2)))

    staffing, check, hours = _staffing(jobs, question, logged), None, None
    if staffing is not None:
        words = "the most servers seen at work in each period" if question.current is None else "the current allocation"
        check = check_stations(jobs, words, _replayed(logged, staffing).sum(axis=(0, 2, 3))[:3], question.within)
        covered = np.arange(int(jobs.span // every) + 1) + int(jobs.offset % question.cycle_length // every)
        periods = covered % question.periods
        hours = float((np.sum(staffing, axis=0)[covered] / np.bincount(periods)[periods]).sum() * every / 3600)

    notes, warnings = about["notes"], about["warnings"]
    warnings += patience_cautions(jobs, question)
    if not jobs.dated:
        notes.append("The log has no dates, so its times are taken as seconds from the start of a Monday.")
    if question.startup:
        notes.append("The timetable gives the units at work. Start each one the start-up time before it is due.")
    seen = fit_cycle(jobs, jobs.rows[0], question.cycle_length, every).seen.reshape(-1, round(DAY / every))
    if question.cycle == "week" and (absent := [WEEKDAYS[day].title() for day in np.flatnonzero(~seen.any(axis=1))]):
        warnings.append(f"The log has no {' or '.join(absent)}, so the timetable is empty there.")
    if confidence is None:
        warnings.append(f"The log is too short to hold out a {question.cycle}, so fresh traffic may miss the target.")
    elif confidence.may_miss:
        warnings.append(
            "Held-out parts of the log show that a fresh month may miss the target. Ask for a stricter one."
        )
    if (excess(totals.sum(axis=(0, 2, 3)), question) > 0).any():
        warnings.append("No timetable was found that meets the target on this log. This is the nearest.")
    warnings += check.warnings() if check else []
    return Timetable(units, totals, confidence, check, hours, question, jobs, **about)


def _replayed(logged: list[Traffic], units: Any) -> Any:
    """By (station, total, cycle, period)."""
    totals, cycles = (
        [traffic.totals(own) for traffic, own in zip(logged, units, strict=True)],
        max(t.cycles for t in logged),
    )
    return np.array([np.pad(own, ((0, 0), (0, cycles - own.shape[1]), (0, 0))) for own in totals])


def _held_out(jobs: StationJobs, question: Question, logged: list[Traffic], counts: Any) -> HeldOut | None:
    """`counts` has the jobs of each cycle. One that the log covers only in part goes with its neighbour."""
    whole = np.flatnonzero(counts >= 0.6 * np.median(counts[counts > 0]))
    if len(whole) < 2 or jobs.span < 1.6 * question.cycle_length:
        return None
    cuts = [part[0] for part in np.array_split(whole, min(PARTS, len(whole)))[1:]]
    cycles, parts = np.arange(len(counts)), []
    for part in np.split(cycles, cuts):
        units = best_timetable(jobs, question, SAMPLE[1], np.setdiff1d(cycles, part))
        parts.append(_replayed(logged, units)[:, :, part].sum(axis=(2, 3)))
    by_station = np.transpose(parts, (2, 0, 1))  # (total, part, station)
    sums = by_station.sum(axis=2)
    missed = excess(by_station, question).max(axis=1) if question.each_station else excess(sums, question)
    values = np.array([result_of(own, question) for own in sums.T])
    bounds = (0.0, np.inf if question.max_wait is not None else 1.0)
    mean, interval = mean_and_interval(values, sums[-1], bounds=bounds)
    # One-sided: another part like these, and the error of their mean, would have to stay within the target.
    shares = excess(sums, question) / np.maximum(sums[-1], 1)
    may_miss = mean_and_interval(shares, sums[-1], level=0.8)[1][1] > 0
    return HeldOut(values.tolist(), int((missed <= 0).sum()), mean, interval, bool(may_miss))


def _staffing(jobs: StationJobs, question: Question, logged: list[Traffic]) -> list[Any] | None:
    """For each station, its units in each period of the log, as given or as its busiest moments show."""
    lengths = [(max(traffic.cycles for traffic in logged) + 1) * question.periods] * len(logged)
    if question.current is not None:
        return [np.full(length, units) for length, units in zip(lengths, question.current, strict=True)]
    if jobs.start is None or jobs.waits() is None:
        return None
    staffing = []
    for rows, length in zip(jobs.rows, lengths, strict=True):
        starts, busy = jobs.at_work(rows)
        periods = ((starts + jobs.offset % question.cycle_length) // question.period).astype(np.int64)
        most = np.zeros(length, np.int64)
        np.maximum.at(most, periods.clip(0, length - 1), -(-busy // question.jobs_per_unit))
        staffing.append(most)
    return staffing
