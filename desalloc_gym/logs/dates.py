"""Dates and times of day, written as text."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from desalloc_gym.logs.cells import cast_in_chunks
from desalloc_gym.logs.reading import Column, Reading
from desalloc_gym.logs.shapes import Shapes
from desalloc_gym.logs.units import SECOND

YEARS = range(1900, 2162)  # any two moments in these differ by less than 2**63 ns

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
# Hours east of UTC. CST, IST and BST are left out, since each names several zones.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_SPACE = rb"(?: |\xc2\xa0|\xe2\x80\xaf)"
_WEEKDAY = rb"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_YEAR = rb"(?:(?P<year>\d{4})|(?P<yy>\d\d))"
_DAY = rb"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_DATES = (
    rb"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    rb"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    rb"(?P<a>\d\d?)(?:[-/]|(?P<dot>\. ?))(?P<b>\d\d?)[-/.] ?" + _YEAR,
    _DAY + rb"\.?[-/ ]?(?P<name>[a-z]{3,9})[.,]?[-/ ]?" + _YEAR,
    rb"(?P<name>[a-z]{3,9})\.?[- ]+" + _DAY + rb",?[- ]" + _YEAR,
)
_SECONDS = rb"(?P<second>\d\d)(?:[.,](?P<part>\d+))?"
_HALF = rb"(?:" + _SPACE + rb"?(?P<half>[ap])\.?m\.?)?"
_ZONE = rb" ?(?P<zone>[a-z]{1,5})?(?:(?P<sign>[+-])(?P<east>\d\d?)(?::?(?P<east_minutes>\d\d))?)?"
_CLOCK = rb"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.]" + _SECONDS + rb")?" + _HALF + _ZONE
_MOMENTS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        *(_WEEKDAY + date + rb"(?:(?:[T_:]|,? +(?:at )?)" + _CLOCK + rb")?" for date in _DATES),
        _DATES[1] + rb"[T ](?P<hour>\d\d)(?P<minute>\d\d)" + _SECONDS + _ZONE,
        rb"(?P<undated>)" + _CLOCK.replace(b"[:.]", b":"),
    )
]


class Written(NamedTuple):
    nanos: np.ndarray  # since 1970 or, if not `dated`, since midnight; in UTC where `zoned`
    valid: np.ndarray
    zoned: np.ndarray
    dated: bool


def are_times_of_day(cells: pa.Array) -> bool:
    shapes = Shapes(cells.drop_null()[:1000], _MOMENTS) if cells.null_count < len(cells) else None
    return shapes is not None and bool(2 * shapes.has("undated").sum() > shapes.matched.sum())


def look_dated(cells: pa.Array) -> bool:
    """Whether the first cells are mostly dates or times of day, and not numbers."""
    sample = cells.drop_null()[:1000]
    if not len(sample):
        return False
    numbers = Shapes(sample, [re.compile(rb"[+-]?[\d ',]*(\.\d*)?(e[+-]?\d+)?|\d{1,3}(\.\d{3})+(,\d*)?", re.I)]).matched
    return bool((Shapes(sample, _MOMENTS).matched & ~numbers).sum() > numbers.sum())


def parse_iso(cells: pa.Array) -> pa.Array:
    """Timestamps if every cell is ISO 8601, all with a zone or all without, and otherwise the same cells."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return cast_in_chunks(cells, pa.timestamp("ns", zone))
    return cells


def read_dates(column: Column, reading: Reading) -> Written:
    shapes = Shapes(column.cells, _MOMENTS)
    undated = shapes.has("undated")
    dated = bool(2 * undated.sum() <= shapes.matched.sum())
    seconds, valid = _time_of_day(shapes, dated)
    valid &= shapes.matched & (undated != dated)
    if dated:
        days, real = _days(shapes, column, reading)
        seconds += days * 86400
        valid &= real

    east = shapes.word("zone", lambda name: _ZONES.get(name, np.nan))
    signed = shapes.has("sign")
    zoned = signed | ~np.isnan(east)
    if (unknown := valid & shapes.has("zone") & ~zoned).any() and not reading.options.time_zone:
        remedy = f"Name the zone with {reading.spell('time_zone')}"
        reading.bad_cells(column, unknown, "has a time zone that is not known by its letters", remedy)
    if zoned.any():
        offset = shapes.number("east") * 3600 + shapes.number("east_minutes") * 60
        valid &= offset <= 18 * 3600
        offset *= shapes.word("sign", lambda sign: -1 if sign == "-" else 1)
        seconds -= np.where(signed, offset, np.nan_to_num(east * 3600).astype(np.int64))
    return Written(seconds * valid * SECOND + shapes.number("part", decimals=9), valid, zoned, dated)


def _time_of_day(shapes: Shapes, dated: bool) -> tuple[np.ndarray, np.ndarray]:
    hour, minute, second = (shapes.number(group) for group in ("hour", "minute", "second"))
    valid = (minute < 60) & (second <= 60)  # 60 is a leap second
    if (halved := shapes.has("half")).any():
        valid &= ~halved | (hour <= 12)
        hour = np.where(halved, hour % 12 + shapes.word("half", lambda half: 12 * (half == "p")), hour)
    seconds = hour * 3600 + minute * 60 + second
    return seconds, valid & (seconds <= 86400) if dated else valid


def _days(shapes: Shapes, column: Column, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970, and whether the calendar has such a day."""
    year = shapes.number("year")
    if (short := shapes.has("yy")).any():
        year += short * ((shapes.number("yy") - 69) % 100 + 1969)
    month = shapes.number("month") + shapes.word("name", lambda name: _MONTH.get(name, 0))
    day = shapes.number("day")
    if shapes.has("a").any():
        a, b = shapes.number("a"), shapes.number("b")
        day_first = _day_first(a, b, bool(shapes.has("dot").any()), column, reading)
        day += a if day_first else b
        month += b if day_first else a
    valid = (year >= YEARS.start) & (year < YEARS.stop) & (month >= 1) & (month <= 12) & (day >= 1)
    firsts = np.arange(f"{YEARS.start}-01", f"{YEARS.stop}-02", dtype="M8[M]").astype("M8[D]").astype(np.int64)
    index = ((year - YEARS.start) * 12 + month - 1) * valid
    return firsts[index] + day - 1, valid & (day <= np.diff(firsts)[index])


def _day_first(a: np.ndarray, b: np.ndarray, dotted: bool, column: Column, reading: Reading) -> bool:
    """The order of day and month in dates written a/b/year."""
    if reading.options.day_first is not None:
        return reading.options.day_first
    days, months = (a > 12) & (a <= 31) & (b <= 12), (b > 12) & (b <= 31) & (a <= 12)
    remedy = f"Say whether the day comes first with {reading.spell('day_first')}."
    if days.any() and months.any():
        raise reading.error(f"{column.cite(days)} has the day first, and {column.cite(months)} the month. {remedy}")
    if reading.day_first is None and (days.any() or months.any() or dotted):  # no country writes month.day.year
        reading.day_first = not months.any()
    if reading.day_first is None and (either := (a != b) & (np.maximum(a, b) <= 12)).any():
        raise reading.error(f"{column.cite(either)} could have the day or the month first. {remedy}")
    return bool(reading.day_first)
