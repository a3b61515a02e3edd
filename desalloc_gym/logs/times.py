"""Columns of times: dated, epoch, time of day or plain numbers, in any zone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from desalloc_gym.logs.dates import (
    REACH,
    SPREADSHEET_1970,
    as_nanos,
    bare_date,
    holds_compact_dates,
    holds_dates_or_clocks,
    holds_times_of_day,
    parse_iso,
    read_dates,
)
from desalloc_gym.logs.numeric import floats, in_seconds, normalised_numbers
from desalloc_gym.logs.table import TEXT, Column, Reading, quoted, split_header
from desalloc_gym.util.times import DAY, HOUR, SECOND, UNIT_NAMES, nanoseconds

Kind = Literal["UTC times", "times with no zone", "times of day", "numbers with a unit", "bare numbers"]

_EPOCH_SECONDS = (9e8, 4.2e9)  # 1998 to 2103
_SPREADSHEET_DAYS = (40_000, 50_000)  # 2009 to 2036, counted from the end of 1899


@dataclass(frozen=True)
class Times:
    column: Column
    kind: Kind
    values: np.ndarray  # floats for numbers, and otherwise whole nanoseconds, so that differences are exact
    valid: np.ndarray
    date: Column | None = None  # where the dates stand apart

    @property
    def plain(self) -> bool:
        return self.values.dtype.kind == "f"

    def since(self, values: np.ndarray) -> np.ndarray:
        passed = (self.values - values) / (1 if self.plain else SECOND)
        passed[~self.valid] = np.nan
        return np.asarray(passed)


def local_clock(
    times: Times, order: np.ndarray, last: float, reading: Reading
) -> tuple[datetime | None, tuple[tuple[float, float], ...]]:
    """A log's `origin` and `clock_changes`. `order` has its rows by time, and `last` is its last second."""
    if times.plain:
        return None, ()
    first = int(times.values[order[0]])
    if times.kind == "times of day":
        return None, ((0.0, first / SECOND),)
    origin = datetime(1970, 1, 1) + timedelta(seconds=reading.zero or 0, microseconds=first // 1000)
    if times.kind == "times with no zone":
        return origin, ()
    origin = origin.replace(tzinfo=UTC)
    if name := reading.options.time_zone or getattr(times.column.cells.type, "tz", None):
        zone = pa.scalar(0, pa.timestamp("s", name)).as_py().tzinfo
        quarter = origin.timestamp() // 900  # clocks change on a quarter of an hour

        def east_of_zone(quarters: np.ndarray) -> np.ndarray:
            utc = pd.DatetimeIndex(((quarter + quarters) * 900).astype("M8[s]"), tz=UTC)
            return np.asarray(utc.tz_convert(zone).tz_localize(None).asi8 - utc.asi8)

        quarters, east = _steps(east_of_zone, int(min(last, REACH * 2) // 900) + 2)
        moments = (quarter + quarters) * 900 - origin.timestamp()
    else:

        def east_of_rows(positions: np.ndarray) -> np.ndarray:
            cells = times.column.take(order[positions])
            return read_dates(cells, replace(reading.trial(), day_first=reading.day_first)).east

        positions, east = _steps(east_of_rows, len(order)) if times.column.is_text else (order[:1], np.zeros(1, int))
        moments = (times.values[order[positions]] - first) / SECOND if len(east) > 1 else np.zeros(1)
        if len(east) > 2 + last / 86_400 / 60:  # more than summer time explains
            east = np.sort(east_of_rows(np.arange(0, len(order), len(order) // 1000 + 1)))
            east, moments = east[[len(east) // 2]], moments[:1]
            reading.note(f"The rows are of several time zones. Name the local one with {reading.spell('time_zone')}.")
        zone = timezone(timedelta(seconds=int(east[0])))
    if not east.any() and not reading.options.time_zone:
        reading.note(f"Times of day are in UTC. For a local clock, name its zone with {reading.spell('time_zone')}.")
    return origin.astimezone(zone), tuple(zip(moments[1:].tolist(), (east[1:] - east[0] + 0.0).tolist(), strict=True))


def _steps(value_at: Callable[[np.ndarray], np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where a function of 0 to `size` - 1 that seldom changes takes a new value, and those values."""
    at = np.unique(np.linspace(0, size - 1, 2000).astype(int))
    between = [np.arange(at[i], at[i + 1]) for i in np.flatnonzero(np.diff(value_at(at)))[:600]]
    values = value_at(at := np.unique(np.concatenate([at, *between])))
    new = np.append(True, np.diff(values) != 0)
    return at[new], values[new]


def rounding_step(values: np.ndarray) -> float:
    """The step of which these seconds are multiples, a few odd ones aside. 0 if it is a microsecond or less."""
    values = values[:: len(values) // 20_000 + 1]
    micros = np.unique(np.rint(values[np.abs(values) < 1e9] * 1e6).astype(np.int64))
    np.random.default_rng(0).shuffle(micros)
    groups = max(1, len(micros) // 20)
    steps = np.gcd.reduce(micros[: len(micros) // groups * groups].reshape(-1, groups))
    step = int(np.sort(steps)[groups // 2])
    if len(micros) < 10:  # a few values, such as one fixed duration, are round by chance
        step = math.gcd(step, 10**6)
    return step / 1e6 if step > 1 else 0.0


def read_times(column: Column, date: Column | None, reading: Reading, after: Times | None = None) -> Times:
    """Read arrival times or, given them as `after`, the times of a later event in each job."""
    if pa.types.is_duration(column.cells.type) and date is not None:
        clock = pc.cast(column.cells.cast(pa.duration("ns"), safe=False).cast(pa.int64()), pa.time64("ns"))
        column = replace(column, cells=clock.cast(TEXT))
    if date is not None and column.is_text and holds_times_of_day(column.cells):
        times = replace(_read_column(_joined(date, column), reading, after), date=date)
    elif date is not None and reading.options.date and after is None:
        raise reading.error(
            f"{reading.spell('date')} goes with times of day, such as 14:05:00, and column {quoted([column.name])} "
            "holds something else. Leave it out."
        )
    else:
        times = _read_column(column, reading, after)
    if after is None:
        return times
    if not times.valid.any():
        return replace(times, kind=after.kind, values=after.values)
    if times.kind != after.kind:
        option = "time_unit" if times.plain or after.plain else "time_zone"
        option = "date" if "times of day" in (times.kind, after.kind) else option
        raise reading.error(
            f"column {quoted([after.column.name])} holds {after.kind}, and {quoted([column.name])} holds {times.kind}. "
            f"Write them alike, or set {reading.spell(option)}."
        )
    borrowed = times.kind == "times of day" or (times.date is not None and times.date is after.date)
    if borrowed and (overnight := times.valid & (times.values < after.values - 12 * HOUR)).any():
        reading.note(f"A time in column {column.name!r} over 12 hours before its arrival is taken as the next day's.")
        return replace(times, values=times.values + DAY * overnight)
    return times


def _joined(date: Column, clock: Column) -> Column:
    days = date.cells.cast(TEXT).dictionary_encode()
    days = pa.array(map(bare_date, days.dictionary.to_pylist()), TEXT).take(days.indices)
    return replace(clock, cells=pc.binary_join_element_wise(days, clock.cells, pa.scalar(" ", TEXT)))


def _read_column(column: Column, reading: Reading, after: Times | None) -> Times:
    cells = parse_iso(column.cells) if column.is_text else column.cells
    if pa.types.is_duration(cells.type):
        seconds = in_seconds(floats(cells.cast(pa.int64())), nanoseconds(cells.type.unit))
        return Times(column, "numbers with a unit", seconds, column.filled)
    if pa.types.is_timestamp(cells.type):
        ticks, unit = cells.cast(pa.int64()).fill_null(0).to_numpy(), nanoseconds(cells.type.unit)
        seconds = ticks // (SECOND // unit)
        nanos, valid = as_nanos(seconds, (ticks - seconds * (SECOND // unit)) * unit, column.filled, reading)
        return _zoned(column, nanos, valid, valid & bool(cells.type.tz), reading, after)
    if not reading.options.time_unit and not split_header(column.name)[1] and holds_compact_dates(cells):
        reading.note(
            f"The numbers in column {column.name!r} are read as dates. If not, set {reading.spell('time_unit')}."
        )
        return _read_dated(replace(column, cells=cells.cast(TEXT)), reading, after)
    dated = column.is_text and holds_dates_or_clocks(cells)
    read, other = (_read_dated, _read_numbers) if dated else (_read_numbers, _read_dated)
    times = read(column, reading, after)
    if column.is_text and times.kind == "UTC times" and (rest := column.filled & ~times.valid).any():
        more = other(replace(column, cells=pc.if_else(rest, cells, None)), reading, after)
        if more.kind == times.kind:  # a writer changed between epoch times and text
            return replace(times, values=np.where(rest, more.values, times.values), valid=times.valid | more.valid)
    return times


def _read_dated(column: Column, reading: Reading, after: Times | None) -> Times:
    nanos, valid, zoned, _, dated = read_dates(column, reading)
    return _zoned(column, nanos, valid, zoned, reading, after) if dated else Times(column, "times of day", nanos, valid)


def _read_numbers(column: Column, reading: Reading, after: Times | None) -> Times:
    cells = normalised_numbers(column, reading) if column.is_text else column.cells
    values = floats(cells)
    valid = ~np.isnan(values)
    if not valid.any():
        return Times(column, "bare numbers", values, valid)
    written = split_header(column.name)[1]
    unit = nanoseconds(reading.options.time_unit or written)
    low, middle, high = np.quantile(values[valid], [0.01, 0.5, 1], method="higher")
    for size in [unit] if unit else [SECOND, 10**6, 10**3, 1]:
        first, last = (seconds * SECOND / size for seconds in _EPOCH_SECONDS)
        # A counter that starts near zero is no epoch time, however far it runs.
        epoch = first <= low and middle < last if after is None else not after.plain and first <= middle < last
        if epoch and size <= SECOND:
            valid &= (values >= first / 2) & (values < last)
            name = {SECOND: "seconds", 10**6: "milliseconds", 10**3: "microseconds", 1: "nanoseconds"}[size]
            reading.note(f"Column {column.name!r} is read as {name} since 1970.")
            seconds, rest = np.divmod(_epoch(pc.if_else(valid, cells, None), size), SECOND)
            return Times(column, "UTC times", *as_nanos(seconds, rest, valid, reading))
    serial = _SPREADSHEET_DAYS[0] <= low and middle < _SPREADSHEET_DAYS[1]
    if serial and unit == DAY:
        valid &= (values > SPREADSHEET_1970) & (values < 2 * _SPREADSHEET_DAYS[0])
        millis = np.where(valid, (values - SPREADSHEET_1970) * 86_400_000, 0).round()  # a spreadsheet's resolution
        nanos, valid = as_nanos(millis.astype(np.int64) // 1000, millis.astype(np.int64) % 1000 * 10**6, valid, reading)
        return _zoned(column, nanos, valid, np.zeros_like(valid), reading, after)
    if serial and not unit and after is None and high < _SPREADSHEET_DAYS[1]:
        raise reading.error(
            f"{column.describe_first(valid)} could be a spreadsheet's date, which counts days. "
            f"Give the unit with {reading.spell('time_unit')} ({UNIT_NAMES})."
        )
    if unit:
        values = in_seconds(values, unit)
    return Times(column, "numbers with a unit" if unit else "bare numbers", values, np.isfinite(values))


def _epoch(cells: pa.Array, unit: int) -> np.ndarray:
    """Nanoseconds, by way of decimals: a float keeps only a fifth of a microsecond at this size."""
    digits = len(str(unit)) - 1
    exact = cells.cast(TEXT).cast(pa.decimal128(38, digits), safe=False)
    nanos = pa.Array.from_buffers(pa.decimal128(38, 0), len(exact), exact.buffers(), offset=exact.offset)
    return nanos.cast(pa.int64(), safe=False).fill_null(0).to_numpy()


def _zoned(
    column: Column, nanos: np.ndarray, valid: np.ndarray, zoned: np.ndarray, reading: Reading, after: Times | None
) -> Times:
    """Bring the times that carry no zone to UTC, if the user named their zone."""
    zone, option, local = reading.options.time_zone, reading.spell("time_zone"), valid & ~zoned
    if not local.any():
        return Times(column, "UTC times", nanos, valid)
    if not zone:
        if (valid & zoned).any():
            raise reading.error(
                f"{column.describe_first(local)} has no time zone, and other rows have. Name it with {option}."
            )
        if np.ptp(nanos[valid] // DAY) or nanos[valid].min() % DAY < 4 * HOUR:  # clocks change at night
            reading.note(f"The times carry no zone. If the clocks changed during the log, name it with {option}.")
        return Times(column, "times with no zone", nanos, valid)

    wall = pd.DatetimeIndex((nanos // SECOND + (reading.zero or 0)).view("M8[s]"))
    one, other = (wall.tz_localize(zone, np.full(len(wall), dst), "NaT") for dst in (True, False))
    if reading.of_counts:  # a report may list every hour of the clock once, whatever the clocks did
        one = one.where(~one.isna(), wall.tz_localize(zone, np.ones(len(wall), bool), "shift_forward"))
        other = other.where(~other.isna(), one)
    reading.bad_cells(column, local & one.isna(), f"was skipped when the clocks of {zone} went forward")
    early, late = (
        nanos + (pick(one.asi8, other.asi8) - wall.asi8) * ~one.isna() * SECOND for pick in (np.minimum, np.maximum)
    )
    twice = local & (early != late)
    if after is None:
        second, unsure = _second_pass(nanos, valid, twice)
        remedy = "Write the times with their offset from UTC, or put the rows in the order in which they happened"
        reading.bad_cells(
            column, unsure & (not reading.of_counts), f"came twice when the clocks of {zone} went back", remedy
        )
    else:
        second = twice & (early < after.values)
        if (twice & ~second).any():
            reading.note(f"A time in column {column.name!r} that came twice is taken as the first after its arrival.")
    return Times(column, "UTC times", np.where(local, np.where(second, late, early), nanos), valid)


def _second_pass(wall: np.ndarray, valid: np.ndarray, twice: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows lie in the second pass of a repeated hour, and which the order of the rows does not settle."""
    second, unsure = np.zeros_like(twice), twice.copy()
    if twice.any() and (np.diff(wall[valid & ~twice]) >= 0).all():
        for day in np.unique(wall[twice] // DAY):
            rows = np.flatnonzero(twice & (wall // DAY == day))
            if len(back := np.flatnonzero(np.diff(wall[rows]) < 0)) == 1:
                second[rows[back[0] + 1 :]] = True
                unsure[rows] = False
    return second, unsure


def check_one_day(times: Times, kept: np.ndarray, station: np.ndarray, reading: Reading) -> None:
    """Times of day with no dates are those of one day, unless a station's rows go back to the morning for good."""
    if times.kind != "times of day" or times.values[kept].max() >= DAY:
        return
    rows = np.flatnonzero(kept)[np.argsort(station, kind="stable")]
    values, same = times.values[rows], np.diff(np.sort(station)) == 0
    back = same & (np.diff(values) < 0)
    new_day = back & (np.diff(values) < -12 * HOUR).any() & (np.diff(values)[back] < -12 * HOUR).all()
    if len(rows) >= 20 and back.mean() < 0.3:
        half = np.ptp(values) / 2
        new_day[:-2] |= back[:-2] & (np.maximum(values[1:-2], values[3:]) < values[:-3] - half)
    if new_day.any():
        where = np.isin(np.arange(len(kept)), rows[1:][new_day])
        raise reading.error(
            f"{times.column.describe_first(where)} seems to lie past midnight, and the log has no dates. "
            f"Name a column of dates with {reading.spell('date')}, or sort the rows if they are all of one day."
        )
    reading.note("The log has times of day and no dates, so all its jobs are taken to arrive on one day.")
