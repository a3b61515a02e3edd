"""From a log's columns to its jobs."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from desalloc_gym.logs.columns import INCLUDES_WAITING
from desalloc_gym.logs.context import Column, ReadContext
from desalloc_gym.logs.counts import counted_jobs
from desalloc_gym.logs.doubts import check_reading
from desalloc_gym.logs.event_logs import job_numbers
from desalloc_gym.logs.files import read_columns
from desalloc_gym.logs.log import Log, LogError, LogOptions
from desalloc_gym.logs.numeric import read_durations
from desalloc_gym.logs.stations import gave_up, read_rejected, read_stations
from desalloc_gym.logs.times import Times, read_times
from desalloc_gym.logs.units import split_header
from desalloc_gym.util.times import SECOND


@np.errstate(over="ignore", invalid="ignore")  # what overflows is reported as a bad row
def read_jobs(source: str | PathLike[str] | pd.DataFrame, options: LogOptions, spell: Callable[[str], str]) -> Log:
    if isinstance(source, str | PathLike):
        source = Path(source)
    elif not isinstance(source, pd.DataFrame):
        raise LogError(f"A log is the path of a file or a pandas DataFrame, not {type(source).__name__}.")
    context = ReadContext(str(source) if isinstance(source, Path) else "DataFrame", options, spell)
    columns = read_columns(source, context)
    first = "arrival" if "arrival" in columns else "end"
    rows = columns[first].rows

    arrival = read_times(columns[first], columns.get(f"{first} date"), context)
    remedy = "Write it like 2024-03-31 14:05:00 or as a number"
    context.bad_cells(arrival.column, ~arrival.valid, "is not a time", remedy)
    if "count" in columns:
        return counted_jobs(columns, arrival, context)
    rejected = read_rejected(columns["rejected"], context) if "rejected" in columns else np.zeros(len(rows), bool)
    times = {first: arrival}
    if "start" in columns:
        same = columns["start"] is columns[first]
        times["start"] = arrival if same else _later("start", arrival, arrival, rejected, columns, context)
    waits = _stated_waits(columns, arrival, rejected, context) if "wait" in columns else None
    if "duration" in columns:
        duration = _stated_durations(columns, arrival, context)
    else:
        begin = times.get("start", arrival)
        times["end"] = _later("end", arrival, begin, rejected, columns, context)
        duration = np.where(begin.valid, times["end"].since(begin.values), np.nan)
        if "start" not in columns and waits is not None:
            duration -= waits
        elif "start" not in columns:
            context.note("The log has end times and no start times, so any waiting is counted as service.")
    duration = duration * float(options.duration_scale or 1)
    usable = np.isfinite(duration) & (duration >= 0)
    stated = columns.get("duration") or columns["end"]
    remedy = f"Correct it, mark jobs that were never served in a column named with {spell('rejected')}"
    context.bad_cells(stated, ~usable & ~rejected, "is not a duration of zero or more", remedy)
    if first == "end":
        context.note(f"Each arrival is the time in column {arrival.column.name!r} less the job's duration.")
        spent = np.where(usable, duration, 0)
        arrival = replace(
            arrival, values=arrival.values - (spent if arrival.plain else np.rint(spent * SECOND).astype(np.int64))
        )
    lasted = usable & (duration > 0)  # logs write 0, -1 or a dash for "none"
    stay = (
        times.get("start", arrival) is arrival
        if "duration" not in columns
        else split_header(stated.name)[0] in INCLUDES_WAITING
    )
    patience = _patience(columns, times, np.where(lasted & stay, duration, 0.0), waits, rejected, context)
    duration[rejected & (~lasted | (stay and not rejected.all()))] = (
        np.nan
    )  # a stay that ends in a refusal is no service
    if "station" in columns:
        context.bad_cells(columns["station"], ~columns["station"].filled, "names no station")

    kept = context.kept(rows)
    if not kept.any():
        raise context.error(f"no row can be used. {' '.join(n for n in context.notes if n.startswith('Skipped'))}")
    if "station" in columns:
        stations, station = read_stations(columns["station"], kept, context)
    else:
        stations, station = ("all",), np.zeros(kept.sum(), np.int32)
        if options.station is None:
            context.note(f"No column of stations was found, so all jobs share one. Name it with {spell('station')}.")

    order = np.argsort(arrival.values[kept], kind="stable")
    index = np.flatnonzero(kept)[order]
    zero = np.zeros(1) if arrival.plain else arrival.values[index[:1]]
    log = Log(
        arrival=arrival.since(zero)[index],
        station=station[order],
        stations=stations,
        duration=duration[index],
        rejected=rejected[index],
        start=times["start"].since(zero)[index] if "start" in times else None,
        columns=_used(columns, times),
        notes=(),
        origin=arrival.moment(index[0], context),
        gave_up=None if patience is None else patience[index],
    )
    if waits is not None and "start" not in columns:
        log = replace(log, start=np.where(log.rejected, np.nan, log.arrival + waits[index]))
    for role in filter(lambda role: role.startswith("job "), columns):
        log = replace(log, job=job_numbers(columns[role], index, log.arrival, log.duration, context))
    check_reading(log, lasted[index], arrival.kind == "bare numbers", context)
    return replace(log, notes=tuple(context.notes), warnings=tuple(context.warnings))


def _later(
    role: str, arrival: Times, before: Times, rejected: np.ndarray, columns: dict[str, Column], context: ReadContext
) -> Times:
    """The start or end times, which every served job must have."""
    times = read_times(columns[role], columns.get(f"{role} date"), context, after=arrival)
    remedy = f"Correct it, mark jobs that were never served in a column named with {context.spell('rejected')}"
    context.bad_cells(times.column, ~times.valid & ~rejected, "is not a time", remedy)
    early = times.valid & before.valid & (times.values < before.values)
    remedy = "Correct it"
    if times.kind == "times with no zone":
        remedy += f", name the zone with {context.spell('time_zone')} if the clocks went back"
    context.bad_cells(times.column, early & ~rejected, f"is before the time in {before.column.name!r}", remedy)
    return replace(times, valid=times.valid & ~early)


def _stated_waits(columns: dict[str, Column], arrival: Times, rejected: np.ndarray, context: ReadContext) -> np.ndarray:
    waits = read_durations(columns["wait"], arrival.column, arrival.kind != "bare numbers", context)
    waits = np.where(columns["wait"].filled, waits, 0.0)
    context.bad_cells(
        columns["wait"], ~(np.isfinite(waits) & (waits >= 0)) & ~rejected, "is not a wait of zero or more"
    )
    return waits


def _patience(
    columns: dict[str, Column], times: dict[str, Times], stays: np.ndarray, waits: np.ndarray | None,
    rejected: np.ndarray, context: ReadContext,
) -> np.ndarray | None:  # fmt: skip
    """For the jobs that abandoned, their wait: as stated, or else up to their start or their end. None if none did."""
    if not (rejected.any() and (gone := rejected & gave_up(columns["rejected"], context)).any()):
        return None
    arrival, end = times.get("arrival"), times.get("end")
    if waits is None and arrival is not None:
        if end is None and "end" in columns:
            with contextlib.suppress(LogError):  # durations were stated, so nothing else rests on this column
                end = read_times(columns["end"], columns.get("end date"), context, after=arrival)
        for later in filter(None, (end, times.get("start"))):
            passed = later.since(arrival.values)
            stays = np.where(later.valid & (passed > 0), passed, stays)
    known = stays if waits is None else waits
    return np.where(gone, np.where(np.isfinite(known) & (known > 0), known, 0.0), np.nan)


def _stated_durations(columns: dict[str, Column], arrival: Times, context: ReadContext) -> np.ndarray:
    column = columns["duration"]
    if "end" in columns and "arrival" in columns:
        context.note(
            f"Durations come from column {column.name!r}. To take them from {columns['end'].name!r}, "
            f"name it with {context.spell('end')}."
        )
    if split_header(column.name)[0] in INCLUDES_WAITING and column.name != "Elapsed":  # which in Slurm is the run
        context.note(f"Any waiting that column {column.name!r} includes is counted as service.")
    return read_durations(column, arrival.column, arrival.kind != "bare numbers", context)


def _used(columns: dict[str, Column], times: dict[str, Times]) -> dict[str, str]:
    used = {role: f"{t.date.name} + {t.column.name}" if t.date else t.column.name for role, t in times.items()}
    return used | {role: columns[role].name for role in ("station", "duration", "rejected", "wait") if role in columns}
