"""Units of time, as people write them in headers."""

import re

from desalloc_gym.util.times import nanoseconds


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
