"""The jobs of a source that replays a log."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from desalloc_gym.logs import Counts, Log, LogError, LogOptions, read_log
from desalloc_gym.logs.public.fetching import public_log
from desalloc_gym.model.reader.schema import SourceTable
from desalloc_gym.model.reader.traffic import NameIndex
from desalloc_gym.model.regime import Trace
from desalloc_gym.model.windows import Stretch
from desalloc_gym.util.errors import FieldError, suggest
from desalloc_gym.util.times import seconds

logger = logging.getLogger(__name__)


def log_keys(table: SourceTable) -> dict[str, Any]:
    return {key.strip().lower(): value for key, value in (table.log or {}).items()}


def _key(option: str) -> str:
    return "time" if option == "arrival" else option


def read_source(table: SourceTable, where: str, folder: Path) -> Log:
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
    if not isinstance(file, str):
        raise FieldError(f"{where}.log.file", "must be the log's path, from the folder of the scenario file")
    if "class" in given:
        if "station" in given:
            raise FieldError(f"{where}.log", "give either station or class, since a class has its own path")
        given["station"] = given.pop("class")
    options = {_key(field.name): field.name for field in dataclasses.fields(LogOptions)}
    for key in given:
        if key not in options:
            raise FieldError(f"{where}.log.{key}", f"unknown key; {suggest(key, ['file', 'data', 'class', *options])}")
    try:
        given |= {"bin": seconds(given["bin"])} if "bin" in given else {}
    except ValueError as error:
        raise FieldError(f"{where}.log.bin", str(error)) from None
    try:
        settings = TypeAdapter(LogOptions).validate_python({options[key]: value for key, value in given.items()})
        log = read_log(folder / file, settings, spell=_key)
        log = log.jobs() if isinstance(log, Counts) else log
    except ValidationError as error:
        fault = error.errors()[0]
        raise FieldError(
            ".".join([f"{where}.log", *(_key(str(step)) for step in fault["loc"][:1])]), fault["msg"]
        ) from None
    except LogError as error:
        raise FieldError(f"{where}.log", str(error)) from None
    if log.job is not None:
        problem = "this is an event log, whose rows are not separate arrivals; desalloc advise can fit a scenario to it"
        raise FieldError(f"{where}.log", f"{file}: {problem}")
    for note in log.notes:
        logger.info("%s: %s", file, note)
    return log


def trace_of(
    log: Log, table: SourceTable, where: str, index: NameIndex, offset: float | None, training: Stretch | None
) -> Trace:
    """The trace has stations or classes in place of stops. All that is estimated from it comes from `training`."""
    given, routed = log_keys(table), table.next is not None or table.mix is not None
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
    return dataclasses.replace(trace, durations=durations, training=training)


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
