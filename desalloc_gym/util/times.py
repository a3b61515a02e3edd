"""The one grammar of times and rates, such as "30min" and "100/h", for scenario files, flags and logs."""

import contextlib
import re
from datetime import date, datetime
from typing import Any

SECOND = 10**9  # nanoseconds
HOUR = 3600 * SECOND
DAY = 24 * HOUR
UNIT_NAMES = "ns, us, ms, s, min, h, d"

_SPELLINGS = {
    1: "ns nsec nanos nanosecond nanoseconds",
    10**3: "us μs usec micros microsecond microseconds",
    10**6: "ms msec msecs millis millisecond milliseconds",
    SECOND: "s sec secs second seconds",
    60 * SECOND: "m min mins minute minutes",
    HOUR: "h hr hrs hour hours",
    DAY: "d day days",
    7 * DAY: "w wk week weeks",
}
_UNITS = {word: size for size, words in _SPELLINGS.items() for word in words.split()}
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_PART = rf"\s*({_NUMBER})\s*([^\W\d_]+)\s*"


def nanoseconds(unit: str) -> int:
    """The length of a unit, or 0 if it is unknown."""
    return _UNITS.get(unit.casefold().strip(" .").removeprefix("in "), 0)


def seconds(value: Any) -> Any:
    """A time such as "1h 30min". Anything but text is left for its own check."""
    if not isinstance(value, str):
        return value
    parts = re.findall(_PART, value) if len(value) < 100 and re.fullmatch(f"(?:{_PART})+", value) else []
    if not parts or not all(nanoseconds(unit) for _, unit in parts):
        raise ValueError(f'must be a number, or a time with a unit ({UNIT_NAMES}) such as "30min", not {value!r:.60}')
    return sum(float(number) * nanoseconds(unit) / SECOND for number, unit in parts)


def per_second(value: Any) -> Any:
    """A rate such as "100/h" or "100/30min"."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(rf"\s*({_NUMBER})\s*/\s*(.+)", value[:100])
    length = match and seconds(match[2] if re.match(_NUMBER, match[2]) else f"1{match[2]}")
    if not (match and length):
        raise ValueError(f'must be a number, or a rate with a unit such as "100/h", not {value!r:.60}')
    return float(match[1]) / length


def time_of_week(value: Any) -> float:
    """Seconds from the start of Monday, for a moment such as "Wednesday 08:30"."""
    match = re.fullmatch(r"\s*([a-z]{3,})(?:\s+([01]?\d|2[0-3]):([0-5]\d))?\s*", str(value).lower())
    days = [number for number, name in enumerate(WEEKDAYS) if match and name.startswith(match[1])]
    if not (match and days):
        raise ValueError(f'must be a weekday and a time, such as "Monday 08:00", not {value!r:.60}')
    return 86_400.0 * days[0] + 3600 * int(match[2] or 0) + 60 * int(match[3] or 0)


def seconds_into_week(moment: datetime, later: float = 0.0) -> float:
    """From the start of Monday to `later` seconds after a moment, on its own clock."""
    midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0)
    return round(86_400.0 * moment.weekday() + (moment - midnight).total_seconds() + later, 6) % 604_800


def time_or_date(value: Any) -> float | datetime:
    """A number, a time such as "14d", or a date with or without a time of day."""
    with contextlib.suppress(ValueError):
        if isinstance(value, date) or (isinstance(value, str) and "-" in value[1:]):
            return datetime.fromisoformat(str(value))
        if isinstance(amount := seconds(value), int | float) and not isinstance(amount, bool) and 0 <= amount < 1e18:
            return float(amount)
    raise ValueError(f'must be a date such as 2025-03-31, or a time from the start such as "14d", not {value!r:.60}')
