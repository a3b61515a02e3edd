"""Writing a file's timetables out as a cycle of changes."""

import math
from typing import Any

from desalloc_gym.model.reader.schema import Change, Document, ShiftsTable, SourceChange, StationChange
from desalloc_gym.model.span import Span
from desalloc_gym.model.validation import lower_keys
from desalloc_gym.util import limits
from desalloc_gym.util.errors import FieldError


def with_timetables(document: Document) -> Document:
    """The first row of each timetable becomes part of its source or station, and each later one a change."""
    sources, stations = dict(document.sources), dict(document.stations)
    blank = SourceChange()  # rows are copies of it, since they have been validated and may be many
    timetables: list[tuple[str, str, float, list[Any]]] = []  # the kind of owner, its name, a row's length, the rows
    for name, source in sources.items():
        if source.timetable is not None:
            if source.log is not None or not isinstance(source.arrivals, dict | None):
                raise FieldError(f"sources.{name}.timetable", "goes with no arrivals, or with a law that has a rate")
            every, jobs = source.timetable.every, source.timetable.jobs
            rates = source.timetable.rates or [count / every for count in jobs or ()]
            law = {key: value for key, value in lower_keys(source.arrivals or {}).items() if key != "mean"}
            sources[name] = source.model_copy(update={"arrivals": {"law": "exponential"} | law | {"rate": rates[0]}})
            rows = [blank.model_copy(update={"arrivals": {"rate": float(rate)}}) for rate in rates]
            timetables.append(("sources", name, every, rows))
    for name, station in stations.items():
        if station.timetable is not None:
            stations[name] = station.model_copy(update={"servers": station.timetable.servers[0]})
            staffing = {servers: StationChange(servers=servers) for servers in set(station.timetable.servers)}
            timetables.append(
                ("stations", name, station.timetable.every, [*map(staffing.get, station.timetable.servers)])
            )
    if document.defaults.timetable is not None:
        raise FieldError("defaults.timetable", "belongs to one station; move it there")
    document = document.model_copy(update={"sources": sources, "stations": stations})
    timetables = [each for each in timetables if len(each[3]) > 1]
    return _cycled(document, timetables) if timetables else document


def _cycled(document: Document, timetables: list[tuple[str, str, float, list[Any]]]) -> Document:
    shifts, changes, blank = document.shifts or ShiftsTable(), list(document.changes), Change()
    timed = all(change.at and change.at.unit == "time" and change.chance == 1 for change in changes)
    if shifts.every or not timed or (changes and not shifts.repeat) or (shifts.repeat and shifts.repeat.unit != "time"):
        raise FieldError(
            "shifts", "beside a timetable, changes must repeat with it: give them times, and shifts.repeat"
        )
    period = shifts.repeat.amount if shifts.repeat else max(every * len(rows) for *_, every, rows in timetables)
    for kind, name, every, rows in timetables:
        count = round(period / every)
        if not count or count % len(rows) or not math.isclose(count * every, period):
            problem = f"lasts {every * len(rows):,g}, which does not divide the cycle of {period:,g}"
            raise FieldError(f"{kind}.{name}.timetable", problem)
        if len(changes) + count > limits.TIMETABLE_ROWS:
            raise FieldError(f"{kind}.{name}.timetable", f"the limit is {limits.TIMETABLE_ROWS:,} rows in a cycle")
        for row in range(1, count):
            moment = Span("time", float(f"{row * every:.12g}"))  # so that those of two timetables coincide
            changes.append(blank.model_copy(update={"at": moment, kind: {name: rows[row % len(rows)]}}))
    changes.sort(key=lambda change: change.at.amount if change.at else 0.0)
    start = shifts.start if shifts.start is not None else document.calendar.start if document.calendar else 0.0
    shifts = shifts.model_copy(update={"repeat": Span("time", period), "start": start})
    return document.model_copy(update={"changes": changes, "shifts": shifts})
