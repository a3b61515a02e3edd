"""Numbers, times and names as a sentence gives them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

# Control characters, line breaks, changes of writing direction, and what no encoding can hold.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """The text on one line, with an escape such as `\\x1b` for each character that could steer a terminal."""
    return UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def number(value: float) -> str:
    """To three significant digits, or whole from a thousand up."""
    return f"{value:,.0f}" if abs(value) >= 999 else f"{value:z.3g}"


def percent(share: float) -> str:
    """To three significant digits, or as many more as keep it apart from 100%."""
    digits = next((digits for digits in range(3, 7) if f"{100 * share:.{digits}g}" != "100"), 3)
    return f"{100 * share:z.{digits}g}%" if 1e-6 <= abs(share) < 9.99 else f"{100 * share:z,.0f}%"


def counted(count: int, plural: str) -> str:
    """Such as "1 server" or "1,200 servers"."""
    return f"{count:,} {plural.removesuffix('s') if count == 1 else plural}"


def listed(names: Iterable[str], most: int = 5) -> str:
    """Such as "a, b and c". Past `most` names, the others are counted."""
    words = list(names)
    if len(words) > most:
        words[most:] = [f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


class Clock(NamedTuple):
    """Writes times and rates, as bare numbers unless their unit is known to be seconds."""

    seconds: bool

    def unit(self, time: float) -> tuple[int, str]:
        """The size and the name of the unit that suits this time."""
        units = [(86_400, " d"), (3600, " h"), (60, " min"), (1, " s")] if self.seconds else [(1, "")]
        return next((pair for pair in units if abs(time) >= pair[0]), units[-1])

    def time(self, time: float) -> str:
        size, unit = self.unit(time)
        return number(time / size) + unit

    def length(self, time: float) -> str:
        return self.time(time) + ("" if self.seconds else " time units")

    def rate(self, rate: float) -> str:
        return f"{number(3600 * rate)} an hour" if self.seconds else f"{rate:.4g} per time unit"
