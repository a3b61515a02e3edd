"""An allocation, a timetable or a roster of shifts as a CSV table, written and read back."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from desalloc_gym.evaluator.estimate import Periods
from desalloc_gym.model import Allocation
from desalloc_gym.report import Table
from desalloc_gym.search.staffing import Shift, on_duty
from desalloc_gym.util import limits
from desalloc_gym.util.errors import Names
from desalloc_gym.util.files import read_text
from desalloc_gym.util.tables import Floats
from desalloc_gym.util.times import WEEKDAYS, time_of_week

HOUR, DAY, WEEK = 3600.0, 86_400.0, 604_800.0
CYCLES = {"day": DAY, "week": WEEK}
OF_SHIFTS = ("hours", "count", "station")  # the columns after the start
TOTALS = {"total", "totals", "sum"}


class Roster(NamedTuple):
    """What a file holds. A fixed allocation has one row, and no periods."""

    units: Allocation  # by (period, entry)
    every: float | None = None
    cycle: float | None = None  # None where the file's times are plain numbers


def moment(periods: Periods, row: int, seconds: bool) -> list[str]:
    """When a period begins: the day, if the cycle is a week, and the time."""
    start = row * periods.every
    if not (seconds and periods.cycle in CYCLES.values() and periods.every % 60 == 0):
        return [f"{start:.10g}"]
    time = f"{int(start // HOUR % 24):02}:{int(start // 60 % 60):02}"
    return [WEEKDAYS[int(start // DAY)].title(), time][periods.cycle < WEEK :]


def as_table(
    names: Sequence[str], units: Allocation, periods: Periods | None, seconds: bool, shifts: Sequence[Shift] = ()
) -> Table:
    """With a row for each shift if there are any, and otherwise for each period."""
    if periods is None:
        return Table(list(names), [units.tolist()])
    when = ["day", "start"][-len(moment(periods, 0, seconds)) :]
    if not shifts:
        return Table([*when, *names], [[*moment(periods, n, seconds), *row] for n, row in enumerate(units.tolist())])
    hours = periods.every / (HOUR if seconds else 1)
    rows: list[list[str | float]] = [
        [*moment(periods, s.start, seconds), s.length * hours, s.people, names[s.entry]] for s in shifts
    ]
    return Table([*when, *OF_SHIFTS], rows, text_columns=(*range(len(when)), len(when) + 2))


def is_file(text: str) -> bool:
    """Whether what was typed for today's units names a file."""
    return text.lower().endswith(".csv") or (len(text) < 250 and Path(text).is_file())


def among(name: str, names: Sequence[str]) -> bool:
    return name.casefold() in map(str.casefold, names)


def read_roster(path: Path, names: Sequence[str], closed: Sequence[str] = ()) -> Roster:
    """In any of the forms of `as_table`. An empty cell is 0, and so is a `closed` station that has no column."""
    if path.stat().st_size > limits.SCENARIO_BYTES:
        raise ValueError(f"{path}: the limit is {limits.SCENARIO_BYTES // 2**20} MB")
    try:
        return _parsed(read_text(path).splitlines(), names, closed)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _parsed(lines: list[str], names: Sequence[str], closed: Sequence[str]) -> Roster:
    header, rows = _cells(lines, names)
    header += [name.casefold() for name in names if among(name, closed) and not among(name, header)]
    stations = Names("station", names)
    if "start" not in header:
        if len(rows) != 1:
            raise ValueError("an allocation has one row, and a timetable has a column named start")
        return Roster(_by_station(header, rows, stations))
    plain = all(re.fullmatch(r"[\d.,]+", row["start"]) for row in rows.values())
    cycle = None if plain else WEEK if "day" in header else DAY
    starts = np.array([_number(row, "start", n) if plain else _start(row, n) for n, row in rows.items()])
    if {"hours", "count"} <= set(header):
        return _of_shifts(rows, starts, cycle, stations)
    units, order = (
        _by_station([each for each in header if each not in ("day", "start")], rows, stations),
        starts.argsort(),
    )
    every = float(np.diff(np.unique(starts)).min(initial=cycle or math.inf))
    expected = every * np.arange(round(cycle / every) if cycle else len(starts))
    if len(expected) != len(starts) or not np.allclose(starts[order], expected):
        raise ValueError(
            f"it has {len(starts):,} rows, and needs one for each period of {every / (60 if cycle else 1):g}"
            f"{' min' * bool(cycle)} from the start of the cycle to its end; give closed periods 0"
        )
    return Roster(units[order], every, cycle or every * len(starts))


def _cells(lines: list[str], names: Sequence[str]) -> tuple[list[str], dict[int, dict[str, str]]]:
    """The header, which is the first line that names the start or a station, and the rows under it by line.

    Totals are left out, and so are columns of remarks.
    """
    known = {"start", *(name.casefold() for name in names)}
    for first, line in enumerate(lines[:50]):
        for delimiter in ",;\t|":
            header = [_plain(cell).casefold() for cell in next(csv.reader([line], delimiter=delimiter), [])]
            if known & set(header):
                table = enumerate(csv.reader(lines[first + 1 :], delimiter=delimiter), first + 2)
                rows = {n: [*map(_plain, row), *[""] * len(header)] for n, row in table if "".join(row).strip()}
                rows = {n: row for n, row in rows.items() if row[0].casefold() not in TOTALS - known}
                if not rows or len(set(named := [*filter(None, header)])) < len(named):
                    raise ValueError("it has no rows, or a column twice")
                cells = {n: dict(zip(header, row, strict=False)) for n, row in rows.items()}
                counts = {name for name in named if any(row[name][:1].isdigit() for row in cells.values())} - TOTALS
                return [name for name in named if name in {*known, *counts, "day", *OF_SHIFTS}], cells
    raise ValueError("no line names a column start or a station; write a file in the right form with --csv")


def _plain(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking a name for a formula."""
    return re.sub(r"^'(?=[=+\-@])", "", unicodedata.normalize("NFC", cell.strip()))


def _by_station(columns: list[str], rows: dict[int, dict[str, str]], stations: Names) -> Allocation:
    column = {stations.find(name, "its header"): name for name in columns}
    if missing := [name for position, name in enumerate(stations.names) if position not in column]:
        raise ValueError(f"it has no column for {missing[0]}")
    return np.array([[_whole(row, column[entry], n) for entry in sorted(column)] for n, row in rows.items()])


def _of_shifts(rows: dict[int, dict[str, str]], starts: Floats, cycle: float | None, stations: Names) -> Roster:
    if cycle is None:
        raise ValueError("shifts need a time of day as their start, such as 08:30")
    lengths = [round(60 * _number(row, "hours", n)) for n, row in rows.items()]
    minutes = math.gcd(60, *lengths, *(round(start / 60) for start in starts))
    shifts = []
    for (n, row), start, length in zip(rows.items(), starts, lengths, strict=True):
        if not 0 < length <= cycle / 60:
            raise ValueError(f"line {n}: a shift must last more than 0 hours, and no longer than the cycle")
        entry = (
            0
            if len(stations.names) == 1 and not row.get("station")
            else stations.find(row.get("station", ""), f"line {n}")
        )
        shifts.append(Shift(entry, round(start / 60) // minutes, length // minutes, _whole(row, "count", n)))
    return Roster(on_duty(shifts, (round(cycle / 60 / minutes), len(stations.names))), 60.0 * minutes, cycle)


def _start(row: dict[str, str], line: int) -> float:
    found = re.fullmatch(r"(\d\d?):(\d\d)(?::00)?\s*(?:([ap])\.?m\.?)?", row["start"].lower())
    hour = found and (int(found[1]) if not found[3] else int(found[1]) % 12 + 12 * (found[3] == "p"))
    try:
        return time_of_week(f"{row.get('day', 'Monday')} {hour}:{found and found[2]}")
    except ValueError:
        given = " ".join(row[column] for column in ("day", "start") if column in row)
        raise ValueError(f"line {line}: {given!r:.60} is no start such as {'Monday ' * ('day' in row)}08:30") from None


def _number(row: dict[str, str], column: str, line: int) -> float:
    if not re.fullmatch(r"(\d+([.,]\d\d?|\.\d{4,})?)?", text := row.get(column, "")):
        raise ValueError(f"line {line}: {column} must be a plain number from 0, not {text!r:.60}")
    return float(text.replace(",", ".") or 0)


def _whole(row: dict[str, str], column: str, line: int) -> int:
    if (number := _number(row, column, line)) % 1 or number > limits.UNITS:
        raise ValueError(
            f"line {line}: {column} must be a whole number up to {limits.UNITS:,}, not {row[column]!r:.60}"
        )
    return int(number)
