"""What the user says of a system, and what its log shows of it."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np

from desalloc_gym.model import Trace
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.report import Clock
from desalloc_gym.util import limits
from desalloc_gym.util.errors import Names
from desalloc_gym.util.tables import Floats, Integers

Tables = dict[str, Any]  # of a scenario file
WAITING = {"wait", "service-level", "lead-time", "wip"}  # the figures that mean little where no job may wait
UNKNOWN = -1  # servers or slots
PerStation = float | str | Sequence[float] | Mapping[str, float]
"""One number for all, a number for each station in order, or numbers by name. As text: `4,2` or `a=4,b=2`."""


@dataclass(frozen=True)
class Given:
    """What the user says of the system, as `advise` documents it. Times are in the log's unit."""

    resource: str
    current: PerStation | None = None
    minimum: PerStation = 0
    servers: PerStation | None = None
    slots: PerStation | None = None
    jobs_per_unit: int = 1
    within: float | None = None
    saturated: bool = False
    when_full: str | None = None
    mean_duration: float | None = None
    startup: float | None = None
    move_cost: float = 0.0
    interval: float | None = None
    figures: frozenset[str] = frozenset()  # those that the question names
    timetable: bool = False  # whether it asks for one
    spell: Callable[[str], str] = str  # an option's name, for messages

    @property
    def about_waiting(self) -> bool:
        return bool(self.figures & WAITING) or self.within is not None


@dataclass
class Findings:
    """What is said about a log. An assumption is a clause, and moves the answer. A note is a sentence, and does not."""

    clock: Clock
    notes: list[str]
    assumptions: list[str]
    cut: bool = False  # whether time was cut out, so that the scenario's clock no longer gives dates

    @property
    def sentences(self) -> list[str]:
        """The assumptions."""
        return [f"It assumes that {clause}." for clause in self.assumptions]

    def add(self, clause: str, matters: bool) -> None:
        """Keep a clause as an assumption if it matters, and otherwise as a note."""
        if matters:
            self.assumptions.append(clause)
        else:
            self.notes.append(f"{clause[0].upper()}{clause[1:]}.")


@dataclass(frozen=True, eq=False)
class System:
    """A system as its log shows it. Arrays are by station, and stations that only delay a job come last."""

    names: tuple[str, ...]
    trace: Trace
    servers: Integers  # `UNKNOWN` if the log never shows them all busy
    slots: Integers
    origin: datetime | None  # the date of time 0
    calendar: float  # the time from a Monday's midnight to time 0
    jobs: int  # that the log holds
    logged: dict[str, float] = field(default_factory=dict)  # the figures that a replay must reproduce
    staffing: Floats | None = None  # the servers on duty, by half hour of the week and station
    patience: dict[str, Tables] = field(default_factory=dict)
    varies: bool = False  # whether no one number describes a station's servers
    population: int | None = None  # the most jobs at once, in a saturated line whose buffers hold nothing up
    delays: int = 0  # how many of the stations only delay
    lead: float = 0.0  # the time that a job waits even at an idle station
    precision: float = 0.0  # the share by which the work in a replay may differ from what the log's jobs really took


def _whole(value: object) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= limits.UNITS and not value % 1
    )


def per_station(value: PerStation, option: str, names: Names, default: object, unlimited: bool = False) -> Integers:
    """`default` is for a station that is not named: one for all, or a list. None makes that an error."""
    stated: Any = _parsed(value, option) if isinstance(value, str) else value
    numbers: list[Any]
    if hasattr(stated, "items"):
        given = {names.find(str(name), option): number for name, number in stated.items()}
        if len(given) < len(stated):
            raise ValueError(f"{option} names a station twice")
        numbers = [
            given.get(*pair) for pair in enumerate(np.broadcast_to(np.asarray(default), len(names.names)).tolist())
        ]
        if None in numbers:
            raise ValueError(f"{option} gives no number for station {names.names[numbers.index(None)]!r}")
    else:
        numbers = list(stated) if np.ndim(stated) else [stated] * len(names.names)
    if len(numbers) != len(names.names):
        listing = ", ".join(names.names[:10]) + ", …" * (len(names.names) > 10)
        raise ValueError(f"{option} has {len(numbers)} numbers, and the log has {len(names.names)} stations: {listing}")
    for number in numbers:
        if not _whole(number) and not (unlimited and number == math.inf):
            wanted = f"whole numbers from 0 to the limit of {limits.UNITS:,}" + ", or unlimited" * unlimited
            raise ValueError(f"{option} takes {wanted}, not {number!r}")
    return np.array([min(number, UNLIMITED) for number in numbers], np.int64)


def _parsed(text: str, option: str) -> PerStation:
    def number(word: str) -> float:
        return math.inf if word.strip().lower() == "unlimited" else float(word)

    try:
        if "=" not in text:
            numbers = [number(word) for word in text.strip("[]() ").replace(",", " ").split()]
            return numbers[0] if len(numbers) == 1 else numbers
        *words, rest = re.split(r"=([^,=]*)(?:,|$)", text)  # a name may hold commas
        pairs = {name.strip(): number(word) for name, word in zip(words[::2], words[1::2], strict=True)}
        if not rest.strip() and 2 * len(pairs) == len(words):
            return pairs
    except ValueError:
        pass
    raise ValueError(f"{option} takes a number, a list such as 4,2, or each name once, as in a=4,b=2; got {text!r}")
