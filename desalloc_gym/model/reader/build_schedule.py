"""Building the schedule from a file's `[[changes]]` and `[shifts]`, once its timetables are written out as such."""

import math
from collections.abc import Iterator
from typing import Any

from desalloc_gym.model.distributions import MeanOrRate
from desalloc_gym.model.layout import Layout
from desalloc_gym.model.reader.schema import Change, Document, ScaleDraw, ShiftsTable, SourceChange, StationChange
from desalloc_gym.model.reader.traffic import ANY_CLASS, NameIndex
from desalloc_gym.model.regime import Regime, Trace
from desalloc_gym.model.schedule import Cycle, Draw, Schedule, Shares, Shifts, redrawn, stream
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


def build_schedule(index: NameIndex, layout: Layout, regimes: tuple[Regime, ...]) -> Schedule:
    document = index.document
    shifts = document.shifts or ShiftsTable()
    if document.shifts is not None and (shifts.every is None) == (shifts.repeat is None):
        raise FieldError("shifts", "give either every, for changes at random moments, or repeat, for a cycle")
    if shifts.start is not None and shifts.repeat is None:
        raise FieldError("shifts.start", "needs a cycle; add shifts.repeat")
    for number, change in enumerate(document.changes, start=1):
        clock = change.at or shifts.every
        if clock and clock.unit != "time" and any(table.servers is not None for table in change.stations.values()):
            raise FieldError(f"changes[{number}]", "staffing can change only at moments in time")
        if change.chance < 1 and shifts.repeat is None:
            raise FieldError(f"changes[{number}].chance", "needs a cycle; add shifts.repeat")
        if (change.at is None) != (shifts.every is not None):
            raise FieldError(
                f"changes[{number}].at", "is missing" if change.at is None else "cannot go with shifts.every"
            )
    if shifts.every is not None:
        return _random_shifts(index, shifts, layout, regimes)
    if shifts.draw is not None or shifts.pool is not None:
        raise FieldError("shifts", "draw and pool need every")

    unit, moments = _moments(document)
    if shifts.repeat is None:
        return Schedule(regimes, unit, moments)
    if not moments or shifts.repeat.unit != unit or shifts.repeat.amount <= moments[-1]:
        raise FieldError("shifts.repeat", "needs changes to repeat, and must be in their unit and later than the last")
    chances = {change.at: change.chance for change in document.changes}
    return Cycle(regimes, unit, moments, shifts.repeat.amount, (1.0, *chances.values()), shifts.start)


def _moments(document: Document) -> tuple[str, tuple[float, ...]]:
    moments = [change.at for change in document.changes if change.at is not None]
    for number in range(1, len(moments)):
        if moments[number].unit != moments[0].unit or moments[number].amount < moments[number - 1].amount:
            problem = f"must be in {moments[0].unit}, and no earlier than the change before it ({moments[number - 1]})"
            raise FieldError(f"changes[{number + 1}].at", problem)
    return moments[0].unit if moments else "time", tuple(dict.fromkeys(moment.amount for moment in moments))


def _random_shifts(index: NameIndex, shifts: ShiftsTable, layout: Layout, regimes: tuple[Regime, ...]) -> Shifts:
    assert shifts.every is not None
    draws = tuple(_draws(index, shifts, layout, regimes[0]))
    if bool(draws) == (len(regimes) > 1):
        raise FieldError("shifts", "give either draw, or changes to choose among")
    if shifts.pool is not None:
        if not draws:
            raise FieldError("shifts.pool", "needs draw")
        regimes, draws = tuple(redrawn(regimes[0], draws, stream("pool", n)) for n in range(shifts.pool)), ()
    return Shifts(regimes, shifts.every.unit, every=shifts.every.amount, draws=draws)


def _draws(index: NameIndex, shifts: ShiftsTable, layout: Layout, base: Regime) -> Iterator[Draw]:
    if shifts.draw is None:
        return
    for name, table in shifts.draw.sources.items():
        source, where = index.sources.find(name, "shifts.draw.sources"), f"shifts.draw.sources.{name}"
        if table.arrivals is not None:
            yield _scale("arrivals", (source,), table.arrivals, base, f"{where}.arrivals")
        if shares := table.next or table.mix:
            if isinstance(trace := base.arrivals[source], Trace) and trace.stops is not None:
                raise FieldError(where, "the log names each job's station")
            yield _shares("entry", source, shares, layout.sources[source].targets, where)
    for name, own in shifts.draw.stations.items():
        station, where = index.stations.find(name, "shifts.draw.stations"), f"shifts.draw.stations.{name}"
        stops = {number: stop for number, stop in enumerate(layout.stops) if stop.station == station}
        if own.service is not None:
            sharing = tuple(number for number, stop in stops.items() if not stop.own_law)
            yield _scale("service", sharing, own.service, base, f"{where}.service")
        if own.next is not None:
            plain = [number for number, stop in stops.items() if stop.job_class == ANY_CLASS]
            yield _shares("routes", min(plain, default=0), own.next, stops[plain[0]].targets if plain else (), where)


def _scale(field: Any, positions: tuple[int, ...], table: ScaleDraw, base: Regime, where: str) -> Draw:
    between = table.rate or table.mean
    if between is None or (table.rate and table.mean):
        raise FieldError(where, "give either rate or mean")
    if not all(isinstance(getattr(base, field)[position], MeanOrRate) for position in positions):
        raise FieldError(where, "only a distribution that has a rate or a mean can have it drawn")
    return Draw(field, positions, between, "rate" if table.rate else "mean")


def _shares(field: Any, position: int, shares: Shares, targets: tuple[int, ...], where: str) -> Draw:
    stations = sum(target >= 0 for target in targets)
    if stations <= (shares.hot or 1):
        raise FieldError(where, f"shares are drawn over the links that the file states, and there are only {stations}")
    return Draw(field, (position,), shares, leaving=len(targets) - stations)
