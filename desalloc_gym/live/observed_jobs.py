"""A live system's jobs as its user reports them: a row for each visit to a station."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from desalloc_gym.logs.table import as_text
from desalloc_gym.model import DEPART, SCRAP, Layout
from desalloc_gym.sim import BLOCKED, SERVING, WAITING
from desalloc_gym.sim.record import NONE
from desalloc_gym.util import limits
from desalloc_gym.util.errors import Names, suggest

NEW = 0  # besides WAITING, SERVING and BLOCKED, what a job was when the interval began
UNKNOWN = -4  # a target, until the job's service has ended
TIMES = ("start", "end", "duration", "left", "abandoned")  # NaN until known
VISIT = np.dtype([
    ("id", "u8"), ("job", "u8"),  # hashes: the first tells visits apart, and the second joins those of one job
    ("stop", "i4"), ("target", "i4"), ("source", "i4"), ("arrival", "f8"), *((name, "f8") for name in TIMES),
    ("rejected", "?"), ("missed", "?"), ("was", "i1"),  # `missed`: it had been late, upstream or in an earlier interval
])  # fmt: skip
COLUMNS = ("id", "station", "class", "source", "arrival", *TIMES, "next", "rejected")
EXITS = {"depart": DEPART, "scrap": SCRAP}


def blank_visits(count: int) -> Any:
    rows = np.zeros(count, VISIT)
    rows["target"], rows["source"], rows[list(TIMES)] = UNKNOWN, NONE, np.nan
    return rows


def read_jobs(jobs: Any, layout: Layout, origin: Any, now: float) -> Any:
    """The user's rows as a table of VISIT, with times counted from `origin`."""
    frame = _frame(jobs, "jobs", COLUMNS, ("arrival", "station")[: len(layout.stations)])
    rows = blank_visits(len(frame))
    if not len(frame):
        return rows
    stations = _numbered(frame, "station", Names("station", (each.name for each in layout.stations)), 0)
    rows["stop"] = _stops(stations, _numbered(frame, "class", Names("class", (c.name for c in layout.classes))), layout)
    rows["source"] = _numbered(frame, "source", Names("source", (each.name for each in layout.sources)))
    if "next" in frame:
        rows["target"] = _targets(rows["stop"], frame["next"], layout)
    for column in frame.columns.intersection(["arrival", *TIMES]):
        rows[column] = on_clock(frame[column], None if column == "duration" else origin, f"column {column!r}")
    if "rejected" in frame:
        flags = frame["rejected"].astype(object).where(frame["rejected"].notna(), False)
        _refuse(~flags.isin([True, False]).to_numpy(), "must have True or False for rejected")
        rows["rejected"] = flags.astype(bool)
    rows["id"] = pd.util.hash_array(rows["arrival"] + 0.0) + stations.astype(np.uint64)
    if "id" in frame:
        rows["job"] = pd.util.hash_array(frame["id"].map(as_text).to_numpy(object))  # 7.0 is 7
        rows["id"] = rows["job"] + rows["id"] * np.uint64(bool(layout.links))
        _refuse(frame["id"].isna().to_numpy() | pd.Index(rows["id"]).duplicated(), "needs an id of its own")
    elif layout.links:
        raise ValueError("jobs need a column 'id', which joins a job's visits to the stations of a network")
    _complete(rows, layout, "start" in frame)
    _refuse(~(rows["arrival"] <= now), "needs an arrival time that is not after now")
    backward = (rows["start"] < rows["arrival"]) | (rows["duration"] < 0) | (rows["left"] < rows["end"])
    _refuse(backward | (rows["abandoned"] < rows["arrival"]), "must arrive, start and end in that order")
    impatient = np.array([stop.impatient for stop in layout.stops])[rows["stop"]]
    _refuse(~np.isnan(rows["abandoned"]) & ~impatient, "abandoned a station to which the task gives no patience")
    _refuse(~np.isnan(rows["abandoned"] + rows["start"]), "cannot both start and abandon")
    _refuse(~np.isnan(rows["left"]) & np.isnan(rows["end"]), "left, so it needs its end")
    fed = {(number, stop) for number, source in enumerate(layout.sources) for stop in source.targets}
    strays = [source != NONE and (source, stop) not in fed for source, stop in rows[["source", "stop"]].tolist()]
    _refuse(np.array(strays), "is at a station that its source does not feed")
    return rows


def read_staffing(changes: Any, layout: Layout, origin: Any, start: float, now: float) -> list[Any]:
    """The time, station and servers of each change, in order."""
    frame = _frame(changes, "staffing", *[("time", "station", "servers")] * 2)
    if not len(frame):
        return []
    stations = _numbered(frame, "station", Names("station", (each.name for each in layout.stations)))
    times, servers = on_clock(frame["time"], origin, "column 'time'"), pd.to_numeric(frame["servers"], errors="coerce")
    _refuse(~np.isin(stations, layout.restaffed), "is of a station whose staffing the task never changes", "staffing")
    _refuse(~((start <= times) & (times <= now)), "needs a time between the last call and now", "staffing")
    _refuse(~((servers % 1 == 0) & servers.between(0, limits.UNITS)).to_numpy(), "needs whole servers", "staffing")
    return sorted(zip(times.tolist(), stations.tolist(), map(int, servers), strict=True), key=lambda row: row[0])


def deadlines(visits: Any, layout: Layout) -> Any:
    due = visits["arrival"] + np.array([stop.within for stop in layout.stops])[visits["stop"]]
    return due.round(9) if layout.decimal_times else due


def is_late(visits: Any, layout: Layout, now: float) -> Any:
    """Whether each was still waiting after its deadline."""
    due = deadlines(visits, layout)
    return (due <= now) & ~(np.fmin(visits["start"], visits["abandoned"]) <= due) & ~visits["rejected"]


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


def _numbered(frame: pd.DataFrame, column: str, names: Names, absent: int = NONE) -> Any:
    if column not in frame:
        return np.full(len(frame), absent)
    codes, labels = pd.factorize(frame[column].map(as_text, na_action=None if column == "station" else "ignore"))
    return np.array([*(names.find(label, "jobs") for label in labels), NONE])[codes]


def _stops(stations: Any, classes: Any, layout: Layout) -> Any:
    """A job needs its class only at a station that serves several."""
    table = np.full((len(layout.stations), len(layout.classes) + 1), NONE)
    alone = np.bincount(layout.stop_station) == 1
    for number, stop in reversed(list(enumerate(layout.stops))):
        table[stop.station, [stop.job_class, *[NONE] * int(alone[stop.station])]] = number
    _refuse(table[stations, classes] == NONE, "needs a class that its station serves")
    return table[stations, classes]


def _targets(stops: Any, named: pd.Series, layout: Layout) -> Any:
    names, targets = Names("station", (each.name for each in layout.stations)), np.full(len(stops), UNKNOWN)
    for row, label in named.dropna().map(as_text).items():
        options = layout.stops[stops[row]].targets
        if label.lower() in EXITS and label not in names.names:
            found = [target for target in options if target == EXITS[label.lower()]]
        else:
            found = [t for t in options if t >= 0 and layout.stops[t].station == names.find(label, "jobs")]
        if not found:
            raise ValueError(f"jobs: the one at position {row} goes on to {label!r}, and the task has no such link")
        targets[row] = found[0]
    return targets


def on_clock(values: Any, origin: Any, what: str) -> Any:
    """Numbers less `origin`, or seconds since it where it is a moment. With None, lengths of time."""
    values = pd.Series(values).infer_objects()
    if values.isna().all():
        return np.full(len(values), np.nan)
    dated = isinstance(origin, pd.Timestamp)
    try:
        if dated and values.dtype.kind not in "iuf":
            moments = pd.to_datetime(values, format="ISO8601", utc=origin.tz is not None)
            return (moments - origin).dt.total_seconds().to_numpy()
        if origin is None and values.dtype.kind == "m":
            return values.dt.total_seconds().to_numpy()
        if not dated and values.dtype.kind not in "Mm" and not np.isinf(numbers := values.astype(float)).any():
            return numbers.to_numpy() - (origin or 0.0)
    except (TypeError, ValueError):
        pass
    wanted = "moments" if dated else "finite numbers"
    raise ValueError(f"{what} must be in {wanted}" + (", as start is" if origin is not None else ""))


def _complete(rows: Any, layout: Layout, has_starts: bool) -> None:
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
    _refuse(np.isnan(start) & ~(np.isnan(end) & np.isnan(duration)), "may have waited, so it needs its start")
    np.copyto(duration, end - start, where=np.isnan(duration))
    np.copyto(end, start + duration, where=np.isnan(end))


def _refuse(faulty: Any, problem: str, what: str = "jobs") -> None:
    if faulty.any():
        raise ValueError(f"{what}: the one at position {faulty.argmax()} {problem}")


def merged(earlier: Any, reported: Any, layout: Layout, start: float) -> tuple[Any, int]:
    """Those of the last interval's jobs that were still present, brought up to date, and the new ones, by arrival.

    Also the number that came late: they arrived before `start`, when nothing was said of them.
    """
    gone = earlier["rejected"] | (np.fmin(earlier["left"], earlier["abandoned"]) <= start)
    jobs, new, places = earlier[~gone], np.ones(len(reported), bool), defaultdict(list)
    jobs["was"] = np.select([jobs["end"] <= start, jobs["start"] <= start], [BLOCKED, SERVING], WAITING)
    jobs["missed"] |= is_late(jobs, layout, start)
    for place, key in enumerate(jobs["id"].tolist()):
        places[key].append(place)
    for row in np.flatnonzero(np.isin(reported["id"], jobs["id"])).tolist():
        if not (candidates := places[int(reported["id"][row])]):
            continue
        job, news = jobs[candidates.pop(0)], reported[row]
        if news["rejected"]:
            raise ValueError(
                f"jobs: the one at position {row} was admitted earlier; if it left, give its end or abandoned"
            )
        new[row] = False
        for name in TIMES:
            job[name] = job[name] if np.isnan(news[name]) else news[name]
        job["target"] = job["target"] if news["target"] == UNKNOWN else news["target"]
    added = _unrepeated(reported[new], earlier[gone])
    late = added["arrival"] < start
    added["was"][late & ~added["rejected"]] = WAITING
    jobs = np.concatenate([jobs, added])
    jobs["was"][(jobs["was"] == WAITING) & (jobs["start"] < start)] = SERVING
    over = (jobs["arrival"] < start) & (jobs["rejected"] | (jobs["abandoned"] < start) | (jobs["end"] < start))
    over &= jobs["was"] != BLOCKED
    jobs = jobs[~over]
    return jobs[np.argsort(jobs["arrival"], kind="stable")], int(late.sum())


def _unrepeated(reported: Any, gone: Any) -> Any:
    """Without the reports of jobs that have left. A query that includes both ends of its span repeats some."""
    fields = ["id", "arrival", "rejected"]  # an id may be used again
    counted = Counter(gone[fields][np.isin(gone["id"], reported["id"])].tolist())
    new = np.ones(len(reported), bool)
    for row in np.flatnonzero(np.isin(reported["id"], gone["id"])).tolist():
        key = reported[fields][row].item()
        counted[key] -= 1
        new[row] = counted[key] < 0
    return reported[new]
