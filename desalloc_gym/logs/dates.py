"""Dates and times of day, written as text."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from desalloc_gym.logs.bulk_match import BulkMatch
from desalloc_gym.logs.table import TEXT, Column, Reading, cast_in_chunks
from desalloc_gym.util.times import SECOND

YEAR = 31_556_952  # seconds
SPREADSHEET_1970 = 25_569  # days
REACH = 131 * YEAR  # before and after the middle of a log. Any two such moments differ by less than 2**63 ns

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
        _DATES[1] + rb"[T _-]?(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d)(?:[.,]?(?P<part>\d+))?)?" + _ZONE,
        rb"(?P<undated>)" + _CLOCK.replace(b"[:.]", b":").replace(rb"<hour>\d\d?", rb"<hour>\d{1,6}"),
    )
]


class ParsedDates(NamedTuple):
    nanos: np.ndarray  # since the log's zero or, if not `dated`, since midnight; in UTC where `zoned`
    valid: np.ndarray
    zoned: np.ndarray
    east: np.ndarray  # seconds ahead of UTC, where `zoned`
    dated: bool


def holds_times_of_day(cells: pa.Array) -> bool:
    match = BulkMatch(cells.drop_null()[:1000], _MOMENTS) if cells.null_count < len(cells) else None
    return match is not None and bool(2 * match.has("undated").sum() > match.matched.sum())


def holds_dates(sample: pa.Array, *, evident: bool = False, clocks: bool = False) -> bool:
    """Whether most cells are dates with no time or, with `clocks`, times. Unless `evident`, numbers may be dates."""
    if not len(sample) or (evident and not (holds_dates_or_clocks(sample) or holds_compact_dates(sample))):
        return False
    match = BulkMatch(pa.array(map(bare_date, sample.to_pylist()), TEXT) if not clocks else sample, _MOMENTS)
    return bool(2 * (match.matched & (match.has("hour") == clocks)).sum() > len(sample))


def bare_date(text: str) -> str:
    """A cell of dates, without its midnight. A number counts days as a spreadsheet or R does, or is yymmdd."""
    if re.fullmatch(r"[1-4]\d{4}", text := text.removesuffix(".0") if text[:-2].isdecimal() else text):
        return str(np.datetime64(int(text) - SPREADSHEET_1970 * (text > "3"), "D"))
    if re.fullmatch(r"\d\d(0[1-9]|1[0-2])[0-3]\d", text):
        return ("19" if text >= "69" else "20") + text
    return re.sub(r"[ T]00:00(:00(\.0+)?)?(Z|[+-][\d:]+)?$", "", text)


def holds_compact_dates(cells: pa.Array) -> bool:
    """Whether the first cells are all like 20240314, 202403140900 or 20240314090000, as no count or epoch time is."""
    date, clock = (
        r"(19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])",
        r"([01]\d|2[0-3])[0-5]\d([0-5]\d(\d{3}|\.\d+)?)?",
    )
    fits = pc.match_substring_regex(cells.drop_null()[:1000].cast(TEXT), f"^{date}({clock})?$")
    return (pc.mean(fits.cast(pa.int8())).as_py() or 0) > 0.95


def as_nanos(seconds: np.ndarray, nanos: Any, valid: np.ndarray, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Moments since 1970 as nanoseconds since `reading.zero`, and which are within reach. The first column sets it."""
    if reading.zero is None and valid.any():
        middle = int(np.quantile(seconds[valid][:100_000], 0.5, method="lower"))
        reading.zero = 0 if -20 * YEAR < middle < 70 * YEAR else middle - middle % 86_400
    zero = reading.zero or 0
    valid = valid & (np.abs(seconds - (zero or 61 * YEAR - 86_400)) <= REACH)
    return ((seconds - zero) * SECOND + nanos) * valid, valid


def holds_dates_or_clocks(cells: pa.Array) -> bool:
    """Whether the first cells are mostly dates or times of day, and not numbers."""
    sample = cells.drop_null()[:1000]
    if not len(sample):
        return False
    numbers = BulkMatch(
        sample, [re.compile(rb"[+-]?[\d ',]*(\.\d*)?(e[+-]?\d+)?|\d{1,3}(\.\d{3})+(,\d*)?", re.I)]
    ).matched
    return bool((BulkMatch(sample, _MOMENTS).matched & ~numbers).sum() > numbers.sum())


def parse_iso(cells: pa.Array) -> pa.Array:
    """Timestamps if every cell is ISO 8601, all with a zone or all without, and otherwise the same cells."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return cast_in_chunks(cells, pa.timestamp("ns", zone))
    return cells


def read_dates(column: Column, reading: Reading) -> ParsedDates:
    match = BulkMatch(column.cells, _MOMENTS)
    undated = match.has("undated")
    dated = bool(2 * undated.sum() <= match.matched.sum())
    seconds, valid = _time_of_day(match, dated)
    valid &= match.matched & (undated != dated)
    if dated:
        days, real = _days(match, column, reading)
        seconds += days * 86400
        valid &= real

    zones = _ZONES | _own_zones(reading.options.time_zone, seconds[valid] if dated and match.has("zone").any() else ())
    east = match.word("zone", lambda name: zones.get(name, np.nan))
    signed = match.has("sign")
    zoned = signed | ~np.isnan(east)
    if (unknown := valid & match.has("zone") & ~zoned).any() and not reading.options.time_zone:
        remedy = f"Name the zone with {reading.spell('time_zone')}"
        reading.bad_cells(column, unknown, "has a time zone that is not known by its letters", remedy)
    offset = np.zeros(len(seconds), np.int64)
    if zoned.any():
        offset = match.number("east") * 3600 + match.number("east_minutes") * 60
        valid &= offset <= 18 * 3600
        offset *= match.word("sign", lambda sign: -1 if sign == "-" else 1)
        offset = np.where(signed, offset, np.nan_to_num(east * 3600).astype(np.int64))
        seconds -= offset
    part = match.number("part", decimals=9)
    nanos, valid = as_nanos(seconds, part, valid, reading) if dated else (seconds * valid * SECOND + part, valid)
    return ParsedDates(nanos, valid, zoned, offset, dated)


def _own_zones(zone: str | None, seconds: Any) -> dict[str, float]:
    """Hours east for the letters that the named zone used in these years; NaN for any that had two meanings."""
    found: dict[str, float] = {}
    for year in np.unique(np.asarray(seconds, np.int64) // YEAR + 1970).clip(2, 9998).tolist() if zone else ():
        for moment in (datetime(year, month, 15, tzinfo=ZoneInfo(str(zone))) for month in range(1, 13)):
            name, east = str(moment.tzname()).lower(), (moment.utcoffset() or timedelta()) / timedelta(hours=1)
            found[name] = east if found.get(name, east) == east else np.nan
    return found


def _time_of_day(match: BulkMatch, dated: bool) -> tuple[np.ndarray, np.ndarray]:
    hour, minute, second = (match.number(group) for group in ("hour", "minute", "second"))
    valid = (minute < 60) & (second <= 60)  # 60 is a leap second
    if (halved := match.has("half")).any():
        valid &= ~halved | (hour <= 12)
        hour = np.where(halved, hour % 12 + match.word("half", lambda half: 12 * (half == "p")), hour)
    seconds = hour * 3600 + minute * 60 + second
    return seconds, valid & (seconds <= 86400) if dated else valid


def _days(match: BulkMatch, column: Column, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970, and whether the calendar has such a day."""
    year = match.number("year")
    if (short := match.has("yy")).any():
        year += short * ((match.number("yy") - 69) % 100 + 1969)
    month = match.number("month") + match.word("name", lambda name: _MONTH.get(name, 0))
    day = match.number("day")
    if match.has("a").any():
        a, b = match.number("a"), match.number("b")
        day_first = _day_first(a, b, bool(match.has("dot").any()), column, reading)
        day += a if day_first else b
        month += b if day_first else a
    valid = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1)
    firsts = np.arange("0001-01", "10000-02", dtype="M8[M]").astype("M8[D]").astype(np.int64)
    index = ((year - 1) * 12 + month - 1) * valid
    return firsts[index] + day - 1, valid & (day <= np.diff(firsts)[index])


def _day_first(a: np.ndarray, b: np.ndarray, dotted: bool, column: Column, reading: Reading) -> bool:
    """The order of day and month in dates written a/b/year."""
    if reading.options.day_first is not None:
        return reading.options.day_first
    days, months = (a > 12) & (a <= 31) & (b <= 12), (b > 12) & (b <= 31) & (a <= 12)
    remedy = f"Say whether the day comes first with {reading.spell('day_first')}."
    if days.any() and months.any():
        raise reading.error(
            f"{column.describe_first(days)} has the day first, and {column.describe_first(months)} the month. {remedy}"
        )
    if reading.day_first is None and (days.any() or months.any() or dotted):  # no country writes month.day.year
        reading.day_first = not months.any()
    if reading.day_first is None and (either := (a != b) & (np.maximum(a, b) <= 12)).any():
        raise reading.error(f"{column.describe_first(either)} could have the day or the month first. {remedy}")
    return bool(reading.day_first)
