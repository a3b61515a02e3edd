"""The jobs of the sources that replay a log, and the file's `[windows]` on the clock of those logs."""

import dataclasses
import logging
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import TypeAdapter, ValidationError

from desalloc_gym.logs import Counts, Log, LogError, LogOptions, read_log
from desalloc_gym.logs.public.fetching import public_log
from desalloc_gym.model.reader.schema import Document, SourceTable
from desalloc_gym.model.reader.traffic import NameIndex
from desalloc_gym.model.regime import Trace
from desalloc_gym.model.windows import SPLITS, Stretch, Windows
from desalloc_gym.util.errors import FieldError, suggest
from desalloc_gym.util.times import seconds_into_week

logger = logging.getLogger(__name__)


def log_keys(table: SourceTable) -> dict[str, Any]:
    return {key.strip().lower(): value for key, value in table.log.items()} if isinstance(table.log, dict) else {}


def _key(option: str) -> str:
    return "time" if option == "arrival" else option


def read_source(table: SourceTable, where: str, folder: Path) -> Log | Counts:
    """A source's log: a file, or one of the public ones."""
    given = log_keys(table)
    if "data" in given:
        if others := given.keys() - {"data", "class"}:
            raise FieldError(f"{where}.log.{min(others)}", "cannot go with data, which names a prepared log")
        try:
            return public_log(given["data"])
        except ValueError as error:
            raise FieldError(f"{where}.log.data", str(error)) from None
    file = given.pop("file", None)
    if not (isinstance(file, str) or hasattr(file, "columns")):  # a DataFrame, without importing pandas
        raise FieldError(f"{where}.log.file", "must be the log's path, from the folder of the scenario file")
    if "class" in given:
        if "station" in given:
            raise FieldError(f"{where}.log", "give either station or class, since a class has its own path")
        given["station"] = given.pop("class")
    options = {_key(field.name): field.name for field in dataclasses.fields(LogOptions)}
    for key in given:
        if key not in options:
            raise FieldError(f"{where}.log.{key}", f"unknown key; {suggest(key, ['file', 'data', 'class', *options])}")
    if given.get("count") and not given.get("duration"):
        given |= {"duration": "", "wait": ""}
    try:
        settings = TypeAdapter(LogOptions).validate_python({options[key]: value for key, value in given.items()})
        log = read_log(folder / file if isinstance(file, str) else file, settings, spell=_key)
        if isinstance(log, Counts) and not given.get("duration"):
            log = log.jobs()
    except ValidationError as error:
        fault = error.errors()[0]
        raise FieldError(
            ".".join([f"{where}.log", *(_key(str(step)) for step in fault["loc"][:1])]), fault["msg"]
        ) from None
    except LogError as error:
        raise FieldError(f"{where}.log", str(error)) from None
    name = file if isinstance(file, str) else where
    for note in log.notes:
        logger.info("%s: %s", name, note)
    return log


def trace_of(
    log: Log, table: SourceTable, where: str, index: NameIndex, offset: float | None, training: Stretch | None
) -> Trace:
    """The trace has stations or classes in place of stops. All that is estimated from it comes from `training`."""
    given, routed = log_keys(table), table.next is not None or table.mix is not None
    if log.job is not None and (routed or "class" in given):
        raise FieldError(where, "the jobs of an event log keep their own routes; remove next, mix and log.class")
    if routed and (given.get("station") or given.get("class")):
        key = "class" if "class" in given else "station"
        raise FieldError(where, f"the log names each job's {key}; remove next and mix, or log.{key}")
    if routed:
        entered = None
    elif "station" in log.columns:
        key, names = ("class", index.classes) if "class" in given else ("station", index.stations)
        entered = np.array([names.find(name, f"{where}.log.{key}") for name in log.stations])[log.station]
    elif len(index.stations.names) == 1 and "class" not in given:
        entered = np.zeros(len(log.arrival), dtype=np.int64)
    else:
        raise FieldError(where, "the log has no column of stations; name it with log.station, or give next")
    times = log.arrival - min(log.arrival[0], 0.0) + 0.0 if offset is None else log.arrival + offset
    trace = Trace(times, None, entered)
    known = slice(None) if training is None else trace.rows(*training)
    if not len(times[known]):
        raise FieldError(
            "windows.train", f"holds none of the jobs of {where}, which run from {times[0]:g} to {times[-1]:g}"
        )
    try:
        durations = None if np.isnan(log.duration).all() and not log.rejected.any() else borrowed_durations(log, known)
    except LogError as error:
        raise FieldError(f"{where}.log", str(error)) from None
    if log.job is None:
        return dataclasses.replace(trace, durations=durations, training=training)
    if durations is None or entered is None:
        raise FieldError(f"{where}.log", "an event log needs the duration of each visit")
    began = log.arrival if log.start is None else np.where(np.isnan(log.start), log.arrival, log.start)
    order = np.argsort(began, kind="stable")
    came = np.full(log.job.max() + 1, np.inf)
    np.minimum.at(came, log.job, times)
    trace = Trace.of_visits(log.job[order], entered[order], durations[order], came[log.job[order]])
    return dataclasses.replace(trace, training=training)


def binned_trace(log: Counts, where: str, index: NameIndex) -> Trace:
    """Counts with their mean durations, which stay counts."""
    if log.duration is None or np.isnan(log.duration[log.count > 0]).any():
        raise FieldError(f"{where}.log.duration", "must give a mean for every bin that has jobs")
    names = log.stations if "station" in log.columns else index.stations.names[:1]
    stops = np.array([index.stations.find(name, f"{where}.log.station") for name in names])[log.station]
    times = log.start - min(log.start[0], 0.0)
    return Trace(times, np.nan_to_num(log.duration), stops, counts=log.count, width=log.width)


def checked_trace(trace: Trace, table: SourceTable, where: str, index: NameIndex) -> Trace:
    """A trace that was given in place of a log's table, with stations in place of stops."""
    times, durations, stops, firsts = trace.times, trace.durations, trace.stops, trace.firsts
    routed, rows = table.next is not None or table.mix is not None, len(times) if firsts is None else firsts[-1]
    if not len(times) or not (times[0] >= 0 and np.isfinite(times[-1]) and (times[1:] >= times[:-1]).all()):
        problem = "must have at least one job, and times that are in order and not negative"
    elif firsts is not None and (len(firsts) != len(times) + 1 or firsts[0] or (firsts[1:] <= firsts[:-1]).any()):
        problem = "firsts must rise from 0, and have one entry more than there are jobs"
    elif any(firsts is not None if column is None else len(column) != rows for column in (durations, stops)):
        problem = f"must have {rows:,} durations and as many stops"
    elif durations is not None and not (durations.min() >= 0 and np.isfinite(durations.max())):
        problem = "has a duration that is negative or not a number"
    elif (stops is None) != routed:
        problem = "needs either stops of its own, or the source's next or mix"
    elif stops is not None and not 0 <= stops.min() <= stops.max() < len(index.stations.names):
        problem = f"its stops must be positions of stations, from 0 to {len(index.stations.names) - 1}"
    else:
        return trace
    raise FieldError(f"{where}.log", problem)


def saturated(trace: Trace, where: str) -> Trace:
    if trace.durations is None or trace.training:
        raise FieldError(f"{where}.arrivals", "a log can be saturated only if it has durations, and without windows")
    return dataclasses.replace(trace, times=np.zeros(len(trace.times)), saturated=True)


def borrowed_durations(log: Log, lenders: slice = slice(None)) -> np.ndarray:
    """A rejected job with no duration borrows, in turn, those of the jobs that its station served, or else the log."""
    durations = log.duration.copy()
    if not np.isnan(durations).any():
        return durations
    lends = np.zeros(len(durations), bool)
    lends[lenders] = ~np.isnan(durations[lenders])
    if not lends.any():
        raise LogError("no job has a duration, as all were rejected; give one of the rows a typical duration")
    for rows in np.split(np.argsort(log.station, kind="stable"), np.bincount(log.station).cumsum()[:-1]):
        unknown = np.isnan(durations[rows])
        known = log.duration[rows[lends[rows]] if lends[rows].any() else lends]
        durations[rows[unknown]] = np.resize(known[: unknown.sum()], unknown.sum())
    return durations


class Placement(NamedTuple):
    """The logs share one clock, whose time 0 is the first job or the start of training, whichever is earlier."""

    windows: Windows
    offsets: dict[int, float]  # by source, the time at which its log's own clock is 0
    calendar: float | None


def place_windows(document: Document, logs: dict[int, Log]) -> Placement | None:
    if (table := document.windows) is None:
        return None
    if not logs:
        raise FieldError("windows", "needs a source that replays a log")
    if document.changes or document.shifts:
        raise FieldError("windows", "cannot go with changes, shifts or timetables")
    if document.control.horizon is not None:
        raise FieldError("control.horizon", "cannot go with windows, whose length is the horizon; remove it")
    origins = [log.origin for log in logs.values()]
    dated = all(origins) and len({origin.tzinfo is None for origin in origins if origin}) == 1
    origin = min(filter(None, origins)) if dated else None

    def on_clock(moment: float | datetime, field: str) -> float:
        if not isinstance(moment, datetime):
            return moment
        if origin is None:
            raise FieldError(field, 'is a date, and the log has none; give a time from its start, such as "14d"')
        if origin.tzinfo is None:
            return (moment.replace(tzinfo=None) - origin).total_seconds()
        return (moment.replace(tzinfo=moment.tzinfo or origin.tzinfo).astimezone(UTC) - origin).total_seconds()

    bounds = [(name, on_clock(moment, f"windows.{name}")) for name in SPLITS for moment in getattr(table, name)]
    for (before, earlier), (name, later) in pairwise(bounds):
        if later < earlier or (later == earlier and name == before):
            problem = "must end after it begins" if name == before else f"must not begin before {before} ends"
            raise FieldError(f"windows.{name}", problem)
    offsets = {source: on_clock(log.origin, "") if origin and log.origin else 0.0 for source, log in logs.items()}
    zero = min(0.0, bounds[0][1], *(offsets[source] + log.arrival[0] for source, log in logs.items()))
    train, validation, test = ((bounds[i][1] - zero, bounds[i + 1][1] - zero) for i in (0, 2, 4))
    return Placement(
        Windows(train, validation, test, float(table.lead_in)),
        {source: offset - zero for source, offset in offsets.items()},
        None if origin is None else seconds_into_week(origin, zero),
    )
