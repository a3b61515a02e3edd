"""From a log's columns to its jobs."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from desalloc_gym.logs.columns import INCLUDES_WAITING
from desalloc_gym.logs.labels import read_rejected, read_stations
from desalloc_gym.logs.log import Log, LogError, LogOptions
from desalloc_gym.logs.numeric import read_durations
from desalloc_gym.logs.reading import Column, Reading
from desalloc_gym.logs.sources import read_columns
from desalloc_gym.logs.times import Times, read_times
from desalloc_gym.logs.units import split_header


@np.errstate(over="ignore", invalid="ignore")  # what overflows is reported as a bad row
def read_jobs(source: str | PathLike[str] | pd.DataFrame, options: LogOptions, spell: Callable[[str], str]) -> Log:
    if isinstance(source, str | PathLike):
        source = Path(source)
    elif not isinstance(source, pd.DataFrame):
        raise LogError(f"A log is the path of a file or a pandas DataFrame, not {type(source).__name__}.")
    reading = Reading(str(source) if isinstance(source, Path) else "DataFrame", options, spell)
    columns = read_columns(source, reading)
    rows = columns["arrival"].rows

    arrival = read_times(columns["arrival"], columns.get("arrival date"), reading)
    remedy = "Write it like 2024-03-31 14:05:00 or as a number"
    reading.bad_cells(arrival.column, ~arrival.valid, "is not a time", remedy)
    rejected = read_rejected(columns["rejected"], reading) if "rejected" in columns else np.zeros(len(rows), bool)
    times = {"arrival": arrival}
    if "start" in columns:
        same = columns["start"] is columns["arrival"]
        times["start"] = arrival if same else _later("start", arrival, arrival, rejected, columns, reading)
    if "duration" in columns:
        duration = _stated_durations(columns, arrival, reading)
    else:
        begin = times.get("start", arrival)
        times["end"] = _later("end", arrival, begin, rejected, columns, reading)
        duration = np.where(begin.valid, times["end"].since(begin.values), np.nan)
        if "start" not in columns:
            reading.note("The log has end times and no start times, so any waiting is counted as service.")
    duration = duration * float(options.duration_scale or 1)
    usable = np.isfinite(duration) & (duration >= 0)
    stated = columns.get("duration") or columns["end"]
    remedy = f"Correct it, mark jobs that were never served in a column named with {spell('rejected')}"
    reading.bad_cells(stated, ~usable & ~rejected, "is not a duration of zero or more", remedy)
    duration[rejected & ~(usable & (duration > 0))] = np.nan  # logs write 0, -1 or a dash for "none"
    if "station" in columns:
        reading.bad_cells(columns["station"], ~columns["station"].filled, "names no station")

    kept = reading.kept(rows)
    if not kept.any():
        raise reading.error(f"no row can be used. {' '.join(n for n in reading.notes if n.startswith('Skipped'))}")
    if "station" in columns:
        stations, station = read_stations(columns["station"], kept, reading)
    else:
        stations, station = ("all",), np.zeros(kept.sum(), np.int32)
        if options.station is None:
            reading.note(f"No column of stations was found, so all jobs share one. Name it with {spell('station')}.")

    order = np.argsort(arrival.values[kept], kind="stable")
    index = np.flatnonzero(kept)[order]
    zero = np.zeros(1) if arrival.plain else arrival.values[index[:1]]
    return Log(
        arrival=arrival.since(zero)[index],
        station=station[order],
        stations=stations,
        duration=duration[index],
        rejected=rejected[index],
        start=times["start"].since(zero)[index] if "start" in times else None,
        columns=_used(columns, times),
        notes=tuple(reading.notes),
        origin=arrival.moment(index[0], reading),
    )


def _later(
    role: str, arrival: Times, before: Times, rejected: np.ndarray, columns: dict[str, Column], reading: Reading
) -> Times:
    """The start or end times, which every served job must have."""
    times = read_times(columns[role], columns.get(f"{role} date"), reading, after=arrival)
    remedy = f"Correct it, mark jobs that were never served in a column named with {reading.spell('rejected')}"
    reading.bad_cells(times.column, ~times.valid & ~rejected, "is not a time", remedy)
    early = times.valid & before.valid & (times.values < before.values)
    remedy = "Correct it"
    if times.kind == "times with no zone":
        remedy += f", name the zone with {reading.spell('time_zone')} if the clocks went back"
    reading.bad_cells(times.column, early & ~rejected, f"is before the time in {before.column.name!r}", remedy)
    return replace(times, valid=times.valid & ~early)


def _stated_durations(columns: dict[str, Column], arrival: Times, reading: Reading) -> np.ndarray:
    column = columns["duration"]
    if "end" in columns:
        reading.note(
            f"Durations come from column {column.name!r}. To take them from {columns['end'].name!r}, "
            f"name it with {reading.spell('end')}."
        )
    if split_header(column.name)[0] in INCLUDES_WAITING:
        reading.note(f"Any waiting that column {column.name!r} includes is counted as service.")
    return read_durations(column, arrival.column, arrival.kind != "bare numbers", reading)


def _used(columns: dict[str, Column], times: dict[str, Times]) -> dict[str, str]:
    used = {role: f"{t.date.name} + {t.column.name}" if t.date else t.column.name for role, t in times.items()}
    return used | {role: columns[role].name for role in ("station", "duration", "rejected") if role in columns}
