"""From a log's columns to its jobs."""

import contextlib
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from desalloc_gym.logs.columns import INCLUDES_WAITING, PER_JOB, STATIONS, names_answer, names_job
from desalloc_gym.logs.labels import gave_up, read_rejected, read_stations, unserved_statuses
from desalloc_gym.logs.log import Log, LogError
from desalloc_gym.logs.numeric import OF_CALLS, assume_seconds, read_durations, read_numbers
from desalloc_gym.logs.table import TEXT, Column, Reading, quoted, split_header, to_mask
from desalloc_gym.logs.times import Times, check_one_day, local_clock, read_times, rounding_step
from desalloc_gym.util.times import SECOND, UNIT_NAMES, nanoseconds

FEWEST = 5  # jobs from which to judge a unit


def read_jobs(columns: dict[str, Column], reading: Reading) -> Log:
    """Read each row's times, settle what became of its job, and put the jobs in order of arrival."""
    first = "arrival" if "arrival" in columns else "end"
    columns = _checked_against_ends(columns, reading)
    arrival = read_times(columns[first], columns.get(f"{first} date"), reading)
    times = {first: arrival}
    for role in ("start", "end"):
        if role in columns and (role == "start" or "duration" not in columns):
            times[role] = arrival if columns[role] is columns[first] else _later(role, arrival, columns, reading)
    _check_arrivals(arrival, times.get("end"), reading)
    waits = _stated_waits(columns["wait"], arrival, reading) if "wait" in columns else None
    duration, guessed, whole_stay = _durations(columns, times, waits, reading)

    rows = arrival.column.rows
    rejected = read_rejected(columns["rejected"], reading) if "rejected" in columns else np.zeros(len(rows), bool)
    under_way, last = _under_way(columns, times, duration, waits, rejected, reading)
    if "rejected" not in columns and not reading.of_program:
        rejected = _never_started(times, under_way, reading)
    elif not reading.of_program:
        rejected |= unserved_statuses(columns["rejected"], ~(duration > 0), under_way, whole_stay, reading)
    _check_served(columns, times, duration, waits, ~rejected & ~under_way, reading)
    lasted = np.isfinite(duration) & (duration > 0)  # logs write 0, -1 or a dash for "none"
    if first == "end":
        reading.note(f"Each arrival is the time in column {arrival.column.name!r} less the job's duration.")
        spent = np.where(lasted, duration, 0) + (0 if waits is None or whole_stay else np.nan_to_num(waits))
        spent = spent if arrival.plain else np.rint(spent * SECOND).astype(np.int64)
        arrival = replace(arrival, values=arrival.values - spent)
    patience = _patience(columns, times, np.where(lasted & whole_stay, duration, 0.0), waits, rejected, reading)
    duration[rejected & (~lasted | (whole_stay and not rejected.all()))] = np.nan  # a refused stay is no service

    if "station" in columns and _names_servers(columns["station"], rejected | under_way, reading):
        del columns["station"]
    stations, station, kept = read_stations(columns.get("station"), rows, reading)
    check_one_day(arrival, kept, station, reading)
    order = np.argsort(arrival.values[kept], kind="stable")
    index = np.flatnonzero(kept)[order]
    zero = np.zeros(1) if arrival.plain else arrival.values[index[:1]]
    arrivals = arrival.since(zero)[index]
    start = times["start"].since(zero)[index] if "start" in times else None
    if start is None and waits is not None:
        start = np.where(rejected[index] | (under_way & columns["wait"].blank)[index], np.nan, arrivals + waits[index])
    end = last + float(times[first].values[0] - zero[0]) / (1 if arrival.plain else SECOND)
    so_far = np.nan_to_num(end - (arrivals if start is None else start)).clip(0) if under_way.any() else None
    origin, clock_changes = local_clock(arrival, index, end, reading)
    resolution = min(_resolution(each) for each in times.values())
    log = Log(
        arrival=arrivals,
        station=station[order],
        stations=stations,
        duration=duration[index],
        rejected=rejected[index],
        start=start,
        columns=_used(columns, times),
        notes=(),
        origin=origin,
        clock_changes=clock_changes,
        gave_up=None if patience is None else patience[index],
        censored=None if so_far is None else np.where(under_way[index], so_far, np.nan),
        end=end,
        resolution=resolution,
        duration_resolution=rounding_step(duration) if "duration" in columns else resolution,
        ends_only=first == "end",
        includes_wait=whole_stay and waits is None and columns.get("start") is None,
    )
    for role in filter(lambda role: role.startswith("job "), columns):
        log = replace(log, job=_job_numbers(columns[role], index, log.arrival, log.duration, reading))
    if "size" in columns and len(sizes := columns["size"].cells.take(index[lasted[index]]).drop_null().unique()) > 1:
        sizes = np.unique(read_numbers(Column("", sizes, rows), reading.trial()))
        if len(sizes := sizes[sizes > 0]) > 1:
            reading.assumptions.append(
                f"each job counts as one, though jobs held {sizes[0]:g} to {sizes[-1]:g} processors"
            )
    _check_rejections(log, lasted[index], reading)
    _check_units(log, columns["duration"] if guessed else None, arrival.kind == "bare numbers", reading)
    return replace(log, notes=tuple(reading.notes), assumptions=tuple(dict.fromkeys(reading.assumptions)))


def _checked_against_ends(columns: dict[str, Column], reading: Reading) -> dict[str, Column]:
    """Where a log has both, its first ends tell the unit of its durations, and whether those include the wait."""
    if not {"arrival", "duration", "end"} <= columns.keys() or reading.of_program:
        return columns
    column, options, trial = columns["duration"], reading.options, reading.trial()
    some = {role: each.take(np.arange(min(len(each.rows), 2000))) for role, each in columns.items()}
    with contextlib.suppress(LogError):  # the whole reading reports what it needs
        arrival = read_times(some["arrival"], some.get("arrival date"), trial)
        end = _later("end", arrival, some, trial)
        start = _later("start", arrival, some, trial) if "start" in some else arrival
        stated, guessed = read_durations(some["duration"], arrival.column, arrival.kind != "bare numbers", trial)
        known = (stated > 0) & arrival.valid & start.valid & end.valid
        stated, stay, service = stated[known], end.since(arrival.values)[known], end.since(start.values)[known]
        for unit in UNIT_NAMES.split(", ") if guessed and known.any() else ():
            size = nanoseconds(unit) / SECOND
            if any(0.5 < np.median(span / (stated * size)) < 2 for span in (stay, service)):
                reading.note(f"Column {column.name!r} is in {unit}, as the times in {end.column.name!r} show.")
                reading.options, stated = replace(options, duration_unit=unit), stated * size
                break
        if not options.duration and 2 * np.abs(stated - stay).sum() < np.abs(stated - service).sum():
            reading.note(f"Column {column.name!r} includes the wait, so service runs from the start to the end.")
            return {role: each for role, each in columns.items() if role != "duration"}
    reading.note(
        f"Durations come from column {column.name!r}. To take them from {columns['end'].name!r}, "
        f"name it with {reading.spell('end')}."
    )
    return columns


def _later(role: str, arrival: Times, columns: dict[str, Column], reading: Reading) -> Times:
    return read_times(columns[role], columns.get(f"{role} date"), reading, after=arrival)


def _check_arrivals(arrival: Times, end: Times | None, reading: Reading) -> None:
    """Every row needs its time, but for the jobs that were there when the log began: those end early in it."""
    if end is not None and not arrival.valid.all() and (both := arrival.valid & end.valid).any():
        reach = 2 * end.since(arrival.values)[both].max()
        began = np.quantile(arrival.values[arrival.valid], 0.01, method="lower")  # past any stray date
        earlier = arrival.column.blank & (end.since(began) <= reach)
        if reach < end.since(began)[both].max() or earlier[: earlier.sum()].all():
            reading.skip(arrival.column.rows[earlier], "the job has no arrival, and came before the log began")
    remedy = "Write it like 2024-03-31 14:05:00 or as a number"
    reading.bad_cells(arrival.column, ~arrival.valid, "is not a time", remedy)


def _stated_waits(column: Column, arrival: Times, reading: Reading) -> np.ndarray:
    waits, guessed = read_durations(column, arrival.column, arrival.kind != "bare numbers", reading)
    if guessed:
        assume_seconds(column, 0, None, reading)
    return np.where(column.filled, waits, 0.0)


def _durations(
    columns: dict[str, Column], times: dict[str, Times], waits: np.ndarray | None, reading: Reading
) -> tuple[np.ndarray, bool, bool]:
    """Each row's duration, whether its unit was guessed, and whether the file gives the whole stay."""
    arrival, guessed = next(iter(times.values())), False
    begin = times.get("start", arrival)
    if column := columns.get("duration"):
        duration, guessed = read_durations(column, arrival.column, arrival.kind != "bare numbers", reading)
        whole_stay = split_header(column.name)[0] in INCLUDES_WAITING and not reading.marks_unfinished
        if whole_stay:
            reading.note(f"Any waiting that column {column.name!r} includes is counted as service.")
    elif "end" in times:
        duration, whole_stay = np.where(begin.valid, times["end"].since(begin.values), np.nan), begin is arrival
        if "start" not in columns and waits is not None:
            duration -= waits
        elif "start" not in columns:
            reading.note("The log has end times and no start times, so any waiting is counted as service.")
    else:
        duration, whole_stay = np.full(len(arrival.valid), np.nan), False
    return duration * float(reading.options.duration_scale or 1), guessed, whole_stay


def _under_way(
    columns: dict[str, Column], times: dict[str, Times], duration: np.ndarray, waits: np.ndarray | None,
    rejected: np.ndarray, reading: Reading,
) -> tuple[np.ndarray, float]:  # fmt: skip
    """The jobs that had not ended when the log did, and that moment in seconds after the first row's time.

    A job with no end is one of them unless it would be twice as old as any other became.
    """
    arrival, kept = next(iter(times.values())), reading.kept(next(iter(columns.values())).rows)
    since = arrival.since(arrival.values[:1])
    begun = times["start"].since(arrival.values[:1]) if "start" in times else since + (0 if waits is None else waits)
    ended = times["end"].since(arrival.values[:1]) if "end" in times else begun + duration

    def latest(limit: float) -> float:
        return max(float(np.max(each, where=(each < limit) & kept, initial=-np.inf)) for each in (since, begun, ended))

    closing = columns.get("duration") or columns.get("end")
    if closing is None or "arrival" not in times or not (unknown := np.isnan(ended) & ~rejected).any():
        return np.zeros(len(since), bool), latest(np.inf)
    last = latest(_cut_by(since[kept]))
    longest = np.max(ended - since, where=np.isfinite(ended - since), initial=-np.inf)
    under_way = unknown & closing.blank & ((last - since <= 2 * longest) | reading.marks_unfinished)
    if "start" in times and ((unstarted := unknown & ~times["start"].valid) & ~under_way).any():
        longest = np.max(begun - since, where=np.isfinite(begun - since), initial=0)  # since such rows also mark a loss
        under_way &= ~unstarted | (last - since <= 2 * longest)
    if reading.lists_visits and (stale := unknown & closing.blank & ~under_way).any() and reading.of_program:
        reading.skip(closing.rows[stale], "the activity was never completed")
    if under_way.any():
        reading.note(f"Jobs with nothing in column {closing.name!r} were under way at the end: {under_way.sum():,}.")
    return under_way, last


def _cut_by(arrivals: np.ndarray) -> float:
    """A log that was cut while jobs ran ends soon after its last arrival. Later moments are stray ones."""
    if len(arrivals) < 100:
        return np.inf
    arrivals = np.sort(arrivals)
    bulk = arrivals[len(arrivals) // 100 : -len(arrivals) // 100]
    return float(arrivals[arrivals <= bulk[-1] + np.ptp(bulk) / 4][-1] + 2 * np.diff(bulk).max() + 1e-9)


def _never_started(times: dict[str, Times], under_way: np.ndarray, reading: Reading) -> np.ndarray:
    """In a log with no column of rejections, the jobs with no start, unless they are so few as to be slips."""
    start = times.get("start")
    if start is None or start is times.get("arrival") or start.valid.all():
        return np.zeros_like(under_way)
    unserved = start.column.blank & ~under_way
    if unserved.sum() < 3 and not names_answer(start.column.name):
        return np.zeros_like(under_way)
    if unserved.any():
        reading.note(f"Jobs with nothing in column {start.column.name!r} were never served: {unserved.sum():,}.")
    return unserved


def _check_served(
    columns: dict[str, Column], times: dict[str, Times], duration: np.ndarray, waits: np.ndarray | None,
    served: np.ndarray, reading: Reading,
) -> None:  # fmt: skip
    """A served job arrives, starts and ends, in that order."""
    remedy = f"Correct it, mark jobs that were never served in a column named with {reading.spell('rejected')}"
    for before, after in pairwise(times.values()):
        reading.bad_cells(after.column, ~after.valid & served, "is not a time", remedy)
        zone = f", name the zone with {reading.spell('time_zone')} if the clocks went back"
        early = after.valid & before.valid & (after.values < before.values)
        fault = f"is before the time in {before.column.name!r}"
        reading.bad_cells(after.column, early & served, fault, "Correct it" + zone * ("no zone" in after.kind))
        after.valid[early] = False
    if waits is not None:
        reading.bad_cells(columns["wait"], ~(np.isfinite(waits) & (waits >= 0)) & served, "is not a wait of 0 or more")
    if stated := columns.get("duration") or columns.get("end"):
        usable = np.isfinite(duration) & (duration >= 0)
        reading.bad_cells(stated, ~usable & served, "is not a duration of zero or more", remedy)


def _patience(
    columns: dict[str, Column], times: dict[str, Times], stays: np.ndarray, waits: np.ndarray | None,
    rejected: np.ndarray, reading: Reading,
) -> np.ndarray | None:  # fmt: skip
    """For the jobs that abandoned, their wait: as stated, or else up to their start or their end. None if none did."""
    if not rejected.any():
        return None
    arrival, end = times.get("arrival"), times.get("end")
    if waits is None and arrival is not None:
        if end is None and "end" in columns:
            with contextlib.suppress(LogError):  # durations were stated, so nothing else rests on this column
                end = _later("end", arrival, columns, reading)
        for later in filter(None, (end, times.get("start"))):
            passed = later.since(arrival.values)
            stays = np.where(later.valid & (passed > 0), passed, stays)
    known = stays if waits is None else waits
    waited, states_waits = known > 0, bool(reading.options.wait) or (waits is not None and not reading.of_program)
    gone = rejected & (gave_up(columns["rejected"], waited, states_waits) if "rejected" in columns else waited)
    return np.where(gone, np.where(np.isfinite(known) & waited, known, 0.0), np.nan) if gone.any() else None


def _names_servers(column: Column, unserved: np.ndarray, reading: Reading) -> bool:
    """Whether a column that was only guessed to hold stations says who served: it then has no name for the others."""
    if reading.options.station or reading.of_program or split_header(column.name)[0] not in STATIONS[1]:
        return False
    nobody = column.take(np.flatnonzero(unserved))
    nameless = nobody.blank | to_mask(
        pc.match_substring_regex(nobody.cells.cast(TEXT), r"(?i)^(-1|nobody|no[ _-]\D+)$")
    )
    if is_server := len(nameless) > 0 and nameless.mean() > 0.5:
        reading.note(f"Column {column.name!r} says who served a job, and not where it queued.")
    return bool(is_server)


def _resolution(times: Times) -> float:
    values = times.values[:: len(times.values) // 20_000 + 1][times.valid[:: len(times.values) // 20_000 + 1]]
    return rounding_step((values - values[:1]) / (1 if times.plain else SECOND)) if len(values) else np.inf


def _used(columns: dict[str, Column], times: dict[str, Times]) -> dict[str, str]:
    used = {role: f"{t.date.name} + {t.column.name}" if t.date else t.column.name for role, t in times.items()}
    return used | {role: columns[role].name for role in ("station", "duration", "rejected", "wait") if role in columns}


def _check_rejections(log: Log, lasted: np.ndarray, reading: Reading) -> None:
    """`lasted` marks the jobs whose rows have a positive duration."""
    if "rejected" in log.columns and 0 < log.rejected.sum() < len(log) and (lasted == log.rejected).all():
        raise reading.error(
            f"by column {log.columns['rejected']!r}, only the rejected jobs have durations, so it seems to say the "
            f"opposite. List the values that mean rejected with {reading.spell('rejected_values')}."
        )


def _check_units(log: Log, guessed: Column | None, bare_times: bool, reading: Reading) -> None:
    """Refuse where the log speaks against a unit that it does not state. `guessed` holds durations with none."""
    options, served = reading.options, log.duration[~log.rejected & ~np.isnan(log.duration)]
    span = float(log.arrival[-1 - len(log) // 100] - log.arrival[len(log) // 100])  # without stray dates
    if len(served) < FEWEST or not span:
        return assume_seconds(guessed, 0, None, reading) if guessed else None
    load, typical = served.sum() / span, float(np.median(served[:: len(served) // 100_000 + 1]))
    many = len(served) >= 4 * FEWEST
    if bare_times and "duration" in log.columns:
        key, unit = split_header(log.columns["duration"])
        why = None
        if typical > span:
            why = "most jobs would outlast the whole log"
        elif options.duration_scale and key not in PER_JOB:
            why = "the scaled durations are seconds"
        elif (unit or options.duration_unit) and many and log.resolution >= 1 and load < 0.1:
            why = "as seconds they would leave the system nearly idle"
        if why:
            raise reading.error(
                f"the times in column {next(iter(log.columns.values()))!r} have no unit, and {why}. "
                f"Give it with {reading.spell('time_unit')} ({UNIT_NAMES})."
            )
    if guessed:
        whole = log.duration_resolution >= 1 and typical >= 10 and not re.search(OF_CALLS, guessed.name.casefold())
        against = None
        if typical > span:
            against = "most jobs would outlast the whole log"
        elif whole and log.resolution < 1:
            against = "whole numbers beside times with fractions of a second often count milliseconds"
        elif whole and many and len(log) > span:
            against = "whole numbers often count milliseconds where jobs come every second"
        elif many and load < 0.1 and typical >= 1 and log.resolution >= (1 if typical < 60 else 60):
            against = "the system would be nearly idle, so they may be minutes or hours"
        elif many and log.resolution >= 60 and 1 <= typical < log.resolution:
            against = "most jobs would be shorter than a step of the log's clock"
        assume_seconds(guessed, typical, against, reading)
    return None


def _job_numbers(
    ids: Column, jobs: np.ndarray, arrival: np.ndarray, duration: np.ndarray, reading: Reading
) -> np.ndarray | None:
    """Each row's job, or None if no id repeats. Repeats in a column that was only guessed to hold ids are refused.

    `jobs` are the positions of the rows in order of arrival, which is also the order of the other arrays.

    A customer may well come twice. Such an id stands for a job only if most rows follow one of its others closely.
    """
    encoded = ids.cells.dictionary_encode()
    if len(encoded.dictionary) == len(ids.cells) - ids.cells.null_count:
        return None
    blank = np.isin(encoded.dictionary.cast(TEXT).to_numpy(zero_copy_only=False), ("-", "-1", "NA", "N/A", "null"))
    codes = encoded.indices.fill_null(-1).to_numpy()[jobs]
    order = np.argsort(codes, kind="stable")
    before, after = order[:-1], order[1:]
    repeats = (codes[before] == codes[after]) & ~np.append(blank, True)[codes[after]]
    if reading.options.job or reading.lists_visits:
        nameless = np.append(blank, True)[codes]
        return np.where(nameless, len(blank) + np.arange(len(codes)), codes) if repeats.any() else None
    pause, usual = arrival[after] - arrival[before] - np.nan_to_num(duration[before]), np.nansum(duration) / len(jobs)
    brief = split_header(ids.name)[0].startswith(("call", "request"))
    if brief and repeats.any() and np.median(pause[repeats]) > 100 * usual:
        reading.note(f"The ids in column {ids.name!r} repeat only after long pauses, so they are taken to start over.")
        return None
    if not names_job(ids.name):
        close = (pause >= 0) & (pause <= min(10 * usual, (arrival[-1] - arrival[0]) / 20))
        if len(encoded.dictionary) < 20 or len(jobs) > 20 * len(encoded.dictionary) or (repeats & close).mean() < 0.4:
            return None
    if repeats.any():
        first = np.flatnonzero(repeats)[after[repeats].argmin()]
        rows, value = ids.rows[jobs[[before[first], after[first]]]], ids.cells[int(jobs[after[first]])].as_py()
        raise reading.error(
            f"this is an event log, with several rows for one job: column {quoted([ids.name])} has {quoted([value])} "
            f"in rows {rows[0]} and {rows[1]}, and {repeats.sum():,} repeats in all. Such rows are not separate "
            f"arrivals. To follow each job through the network, name that column with {reading.spell('job')}. If the "
            f"rows are unrelated jobs after all, set {reading.spell('job')} to ''."
        )
    return None
