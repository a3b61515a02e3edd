"""Units of time, as people write them in headers, cells and options."""

import re

SECOND = 10**9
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
}
_UNITS = {word: size for size, words in _SPELLINGS.items() for word in words.split()}


def nanoseconds(unit: str) -> int:
    """The length of a unit, or 0 if it is unknown."""
    return _UNITS.get(unit.casefold().strip(" .").removeprefix("in "), 0)


def split_header(header: str) -> tuple[str, str]:
    """The bare name and the unit: `Service Time (ms)` and `serviceTimeMs` both give `servicetime` and `ms`."""
    header = header[:200]
    if bracket := re.fullmatch(r"(.+?)[(\[](.*)[)\]]\W*", header):
        return "".join(_words(bracket[1])), bracket[2].strip()
    words = _words(header)
    if len(words) > 1 and nanoseconds(words[-1]):
        return "".join(words[:-2] if words[-2] == "in" else words[:-1]), words[-1]
    if joined := re.fullmatch(r"(duration|latency|.*time|timestamp)(.+)", "".join(words)):  # DURATIONMS
        name, unit = joined.groups()
        if nanoseconds(unit):
            return name, unit
    return "".join(words), ""


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())
