"""A live system's jobs as its user reports them: a row for each visit to a station."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from desalloc_gym.live.clock import Clock, numbers, zoneless
from desalloc_gym.logs.table import as_text
from desalloc_gym.model import DEPART, SCRAP, Layout
from desalloc_gym.sim.interface import NONE
from desalloc_gym.util import limits
from desalloc_gym.util.errors import Names, suggest
from desalloc_gym.util.tables import Integers

NEW, GONE = 0, -1  # besides WAITING, SERVING and BLOCKED, what a job can be
UNKNOWN = -4  # a target, until the job's service has ended
TIMES = ("start", "end", "duration", "left", "abandoned")  # NaN until known
EVENTS = ("arrival", "start", "end", "left", "abandoned")
VISIT = np.dtype([
    ("job", "u8"),  # a hash of its id, or 0 if it has none
    ("stop", "i4"), ("target", "i4"), ("source", "i4"), ("arrival", "f8"), *((name, "f8") for name in TIMES),
    ("rejected", "?"), ("missed", "?"),  # `missed`: it had been late, upstream or in an earlier interval
    ("was", "i1"),  # what it was when the interval began
])  # fmt: skip
COLUMNS = ("id", "station", "class", "source", "arrival", *TIMES, "next", "rejected")
EXITS = {"depart": DEPART, "scrap": SCRAP}

Visits = NDArray[Any]  # of VISIT
Mask = NDArray[np.bool_]
Change = tuple[float, int, int]  # of staffing: the time, the station and its servers


def blank_visits(count: int) -> Visits:
    rows = np.zeros(count, VISIT)
    rows["target"], rows["source"], rows[list(TIMES)] = UNKNOWN, NONE, np.nan
    return rows


def read_jobs(jobs: Any, layout: Layout, clock: Clock, now: float) -> tuple[Visits, bool]:
    """The user's rows as a table of VISIT, and whether any arrival was read off the wall clock, with no zone."""
    frame = _frame(jobs, "jobs", COLUMNS, ("arrival", "station")[: len(layout.stations)])
    rows = blank_visits(len(frame))
    if not len(frame):
        return rows, False
    stations = _numbered(frame, "station", Names("station", (each.name for each in layout.stations)), 0)
    rows["stop"] = _stops(stations, _numbered(frame, "class", Names("class", (c.name for c in layout.classes))), layout)
    rows["source"] = _numbered(frame, "source", Names("source", (each.name for each in layout.sources)))
    if "next" in frame:
        rows["target"] = _targets(rows["stop"], frame["next"], layout)
    latest = np.full(len(rows), now)
    for column in (name for name in reversed(EVENTS) if name in frame):
        rows[column] = clock.since(frame[column], f"column {column!r}", latest)
        latest = np.fmin(latest, rows[column])
    if "duration" in frame:
        lengths = frame["duration"].infer_objects()
        lengths = lengths.dt.total_seconds() if lengths.dtype.kind == "m" else lengths
        rows["duration"] = numbers(lengths, "column 'duration' must be in finite numbers")
    if "rejected" in frame:
        flags = frame["rejected"].astype(object).where(frame["rejected"].notna(), False)
        refuse(~flags.isin([True, False]).to_numpy(), "must have True or False for rejected")
        rows["rejected"] = flags.astype(bool)
    if "id" in frame:
        rows["job"] = pd.util.hash_array(frame["id"].map(as_text).to_numpy(object))  # 7.0 is 7
        refuse(frame["id"].isna().to_numpy(), "needs an id")
    elif layout.links:
        raise ValueError("jobs need a column 'id', which joins a job's visits to the stations of a network")
    _complete(rows, layout, "start" in frame)
    refuse(~(rows["arrival"] <= now), "needs an arrival time that is not after now")
    backward = (rows["start"] < rows["arrival"]) | (rows["duration"] < 0) | (rows["left"] < rows["end"])
    refuse(backward | (rows["abandoned"] < rows["arrival"]), "must arrive, start and end in that order")
    impatient = np.array([stop.impatient for stop in layout.stops])[rows["stop"]]
    refuse(~np.isnan(rows["abandoned"]) & ~impatient, "abandoned a station to which the task gives no patience")
    refuse(~np.isnan(rows["abandoned"] + rows["start"]), "cannot both start and abandon")
    refuse(~np.isnan(rows["left"]) & np.isnan(rows["end"]), "left, so it needs its end")
    fed = {(number, stop) for number, source in enumerate(layout.sources) for stop in source.targets}
    strays = [source != NONE and (source, stop) not in fed for source, stop in rows[["source", "stop"]].tolist()]
    refuse(np.array(strays), "is at a station that its source does not feed")
    return rows, bool(clock.zone) and any(zoneless(frame["arrival"]))


def read_staffing(changes: Any, layout: Layout, clock: Clock, now: float) -> list[Change]:
    if (isinstance(changes, tuple | list) and not changes) or not len(
        frame := _frame(changes, "staffing", *[("time", "station", "servers")] * 2)
    ):
        return []
    stations = _numbered(frame, "station", Names("station", (each.name for each in layout.stations)))
    times = clock.since(frame["time"], "column 'time'", now)
    servers = pd.to_numeric(frame["servers"], errors="coerce")
    refuse(~np.isin(stations, layout.restaffed), "is of a station whose staffing the task never changes", "staffing")
    refuse(~(times <= now), "needs a time that is not after now", "staffing")
    refuse(~((servers % 1 == 0) & servers.between(0, limits.UNITS)).to_numpy(), "needs whole servers", "staffing")
    return list(zip(times.tolist(), stations.tolist(), map(int, servers), strict=True))


def _frame(given: Any, what: str, known: tuple[str, ...], needed: tuple[str, ...]) -> pd.DataFrame:
    try:
        frame = pd.DataFrame(given).reset_index(drop=True)
    except (TypeError, ValueError):
        each = "job" if what == "jobs" else "change"
        raise ValueError(
            f"{what} must be a DataFrame, or a list with a dict for each {each}; got {given!r:.60}"
        ) from None
    for column in frame.columns if len(frame) else ():
        if column not in known:
            raise ValueError(f"{what}: there is no column {column!r}; {suggest(str(column), known)}")
    for column in frame.columns[frame.columns.duplicated()] if len(frame) else ():
        raise ValueError(f"{what}: there are two columns named {column!r}; keep one")
    for column in needed if len(frame) else ():
        if column not in frame:
            raise ValueError(f"{what}: the column {column!r} is missing")
    return frame


def _numbered(frame: pd.DataFrame, column: str, names: Names, absent: int = NONE) -> Integers:
    if column not in frame:
        return np.full(len(frame), absent)
    codes, labels = pd.factorize(frame[column].map(as_text, na_action=None if column == "station" else "ignore"))
    return np.array([*(names.find(label, "jobs") for label in labels), NONE])[codes]


def _stops(stations: Integers, classes: Integers, layout: Layout) -> Integers:
    """A job needs its class only at a station that serves several. Of a path's visits there, this gives the first."""
    table = np.full((len(layout.stations), len(layout.classes) + 1), NONE)
    alone = np.bincount(layout.stop_station, [stop.visit <= 1 for stop in layout.stops]) == 1
    for number, stop in reversed(list(enumerate(layout.stops))):
        table[stop.station, [stop.job_class, *[NONE] * int(alone[stop.station])]] = number
    refuse(table[stations, classes] == NONE, "needs a class that its station serves")
    return table[stations, classes]


def _targets(stops: Integers, named: pd.Series, layout: Layout) -> Integers:
    names, targets = Names("station", (each.name for each in layout.stations)), np.full(len(stops), UNKNOWN)
    for row, label in named.dropna().map(as_text).items():
        stop = layout.stops[stops[row]]
        options = stop.targets
        if stop.visit:  # which visit it is follows from the job's others, and then its path says where it goes
            visits = (layout.stops[each] for each in layout.classes[stop.job_class].path)
            options = tuple(each.targets[0] for each in visits if each.station == stop.station)
        if label.lower() in EXITS and label not in names.names:
            found = [target for target in options if target == EXITS[label.lower()]]
        else:
            found = [t for t in options if t >= 0 and layout.stops[t].station == names.find(label, "jobs")]
        if not found:
            raise ValueError(f"jobs: the one at position {row} goes on to {label!r}, and the task has no such link")
        targets[row] = UNKNOWN if stop.visit else found[0]
    return targets


def _complete(rows: Visits, layout: Layout, has_starts: bool) -> None:
    """Any two of start, end and duration give the third. Where no job can wait, each starts on arrival."""
    arrival, start, end, duration = (rows[name] for name in ("arrival", "start", "end", "duration"))
    for name in TIMES:
        rows[name][rows["rejected"]] = np.nan
    if not has_starts and layout.resource == "servers":
        slotless = np.array([queue.slots == 0 for queue in layout.queues])[layout.stop_queue[rows["stop"]]]
        np.copyto(start, arrival, where=slotless & ~rows["rejected"])
    derived = np.isnan(start)
    np.copyto(start, end - duration, where=derived)
    np.copyto(start, arrival, where=derived & np.isclose(start, arrival, rtol=1e-14, atol=1e-6))
    refuse(np.isnan(start) & ~(np.isnan(end) & np.isnan(duration)), "may have waited, so it needs its start")
    np.copyto(duration, end - start, where=np.isnan(duration))
    np.copyto(end, start + duration, where=np.isnan(end))


def refuse(faulty: Mask, problem: str, what: str = "jobs") -> None:
    if faulty.any():
        raise ValueError(f"{what}: the one at position {faulty.argmax()} {problem}")
