"""What the user asks, checked against the log's stations."""

import contextlib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from desalloc_gym.model import Allocation
from desalloc_gym.sim.fast.multi_server import UNLIMITED
from desalloc_gym.util import limits
from desalloc_gym.util.errors import Names
from desalloc_gym.util.times import seconds

PerStation = float | str | Sequence[float] | Mapping[str, float]
"""One number for all, a number for each station in order of name, or numbers by name. As text: `4,2` or `a=4,b=2`."""


DAY = 86_400.0
TARGETS = ("max_loss", "max_wait", "service_level")
ZEROS = ("max_loss", "max_wait", "within", "startup")  # options for which 0 is a value
CHOICES: dict[str, tuple[str, ...]] = {"resource": ("slots", "servers"), "cycle": ("day", "week")}
CHOICES |= {"when_full": ("block", "lose"), "minimise": ("units", "wip")}
NEEDS: dict[str, tuple[str, ...]] = {
    "each_station": TARGETS,
    "every": TARGETS,
    "service_level": ("within",),
    "cycle": ("every",),
}
NEEDS |= {"each_period": ("every",), "minimise": ("targets", "max_loss")}


@dataclass(frozen=True)
class Request:
    """The options as they were given. All that can be checked without the log is checked before it is read."""

    resource: str
    budget: int | None
    max_loss: float | None
    max_wait: float | None
    each_station: bool
    current: PerStation | None
    minimum: PerStation
    servers: PerStation | None
    slots: PerStation | None
    jobs_per_unit: int
    spell: Callable[[str], str]
    service_level: float | None = None
    within: float | None = None
    floor: float | None = None
    every: float | None = None
    cycle: str | None = None
    each_period: bool = False
    startup: float | None = None
    move_cost: float = 0.0
    interval: float | None = None
    frontier: bool = False
    saturated: bool = False
    when_full: str | None = None
    targets: tuple[str, ...] = ()
    minimise: str | None = None

    def __post_init__(self) -> None:
        spell = self.spell
        for option in ("within", "every", "startup", "interval", "max_wait"):
            object.__setattr__(self, option, _time(getattr(self, option), spell(option)))
        for option, choices in CHOICES.items():
            if (value := getattr(self, option)) not in (*choices, *[None] * (option != "resource")):
                raise ValueError(f"{spell(option)} must be {' or '.join(choices)}, not {value!r}")
        if getattr(self, self.resource) is not None:
            raise ValueError(
                f"{self.resource} are what is being sized, so {spell(self.resource)} does not apply; "
                f"give the present ones with {spell('current')}"
            )
        self._check("budget", "a whole number from 0", lambda n: n >= 0 and n % 1 == 0)
        self._check("max_loss", "a fraction from 0 to below 1, such as 0.01 for 1%", lambda p: 0 <= p < 1)
        self._check("jobs_per_unit", f"a whole number from 1 to {limits.UNITS:,}", lambda n: _whole(n) and n >= 1)
        self._check("move_cost", "a number from 0", lambda cost: 0 <= cost < math.inf)
        self._check("every", "a time that divides a day, from 1min", lambda time: time >= 60 and DAY % time == 0)
        self._check("interval", "a positive time", lambda time: 0 < time < math.inf)
        for option in ("max_wait", "within", "startup"):
            self._check(option, "a time of 0 or more", lambda time: 0 <= time < math.inf)
        for option in ("service_level", "floor"):
            self._check(option, "a share above 0 and up to 1, such as 0.8 for 80%", lambda share: 0 < share <= 1)
        for option, needed in NEEDS.items():
            if self.given(option) and not any(map(self.given, needed)):
                what = "applies to a target; give" if needed == TARGETS else "needs"
                raise ValueError(
                    f"{spell(option)} {what} {' or '.join(spell(each.replace('targets', 'target')) for each in needed)}"
                )
        if self.budget is not None and (any(map(self.given, TARGETS)) or self.minimise):
            raise ValueError(f"give either {spell('budget')} or a target ({self._targets}), not both")
        if sum(map(self.given, TARGETS)) > (1 if self.every else 2):
            raise ValueError(f"give {'a timetable one' if self.every else 'at most two'} of {self._targets}")
        if self.every and self.resource != "servers":
            raise ValueError(f"a timetable is of servers; give {spell('resource')} servers")
        self.refuse(("frontier", "floor", "move_cost") if self.every else (), "a timetable")
        self.refuse(("floor",) if any(map(self.given, TARGETS)) else (), f"a target; use {spell('each_station')}")

    def given(self, option: str) -> bool:
        return bool(getattr(self, option) is not None and (option in ZEROS or getattr(self, option)))

    def refuse(self, options: tuple[str, ...], where: str) -> None:
        for option in filter(self.given, options):
            raise ValueError(f"{self.spell(option.replace('targets', 'target'))} does not go with {where}")

    @property
    def _targets(self) -> str:
        return " or ".join(map(self.spell, TARGETS))

    def _check(self, option: str, wanted: str, holds: Callable[[Any], bool]) -> None:
        value = getattr(self, option)
        if value is not None and (isinstance(value, bool) or not isinstance(value, Real) or not holds(value)):
            raise ValueError(f"{self.spell(option)} must be {wanted}, not {value!r}")

    def about(self, stations: tuple[str, ...]) -> "Question":
        names, spell = Names("station", stations), self.spell
        targeted = any(map(self.given, TARGETS))
        self.refuse(
            ("targets", "minimise"), f"parallel stations; give {self._targets}, or for a network {spell('job')}"
        )
        if self.budget is None and self.current is None and not targeted:
            raise ValueError(f"give {spell('budget')}, or {spell('current')}, or a target ({self._targets})")
        low = minimum = per_station(self.minimum, spell("minimum"), names, 0)
        current = None if self.current is None else per_station(self.current, spell("current"), names, None)
        if self.resource == "slots":
            fixed = per_station(1 if self.servers is None else self.servers, spell("servers"), names, 1)
            if not fixed.all():
                raise ValueError(f"{spell('servers')} must be at least 1 at every station")
        else:
            usual = (
                0 if self.max_wait is None and self.within is None else math.inf
            )  # with no slots, any target for waiting is met
            fixed = per_station(usual if self.slots is None else self.slots, spell("slots"), names, usual, True)
            # Where jobs are to wait, a station needs a server, or they would wait for ever.
            low = np.maximum(low, (fixed == UNLIMITED) | (self.max_wait is not None))
        budget = self.budget
        if not targeted:
            budget = int(current.sum() if budget is None and current is not None else budget or 0)
            if not low.sum() <= budget <= limits.UNITS * len(stations):
                raise ValueError(
                    f"the budget is {budget:,}, but must be from {low.sum():,} (the stations' minima) to "
                    f"{limits.UNITS * len(stations):,} (the limit of {limits.UNITS:,} at a station); "
                    f"change {spell('budget')} or {spell('minimum')}"
                )
        targets = (self.max_loss, self.max_wait, self.each_station)
        same = {field.name: getattr(self, field.name) for field in fields(Question) if field.kw_only is True}
        same["cycle"] = self.cycle or ("week" if self.every else None)
        return Question(
            self.resource, budget, *targets, current, low, minimum, fixed, int(self.jobs_per_unit), spell, **same
        )


@dataclass(frozen=True, eq=False)
class Question:
    resource: str
    budget: int | None  # None where there is a target
    max_loss: float | None
    max_wait: float | None
    each_station: bool
    current: Allocation | None
    low: Allocation  # the fewest units at each station
    minimum: Allocation  # those that the user asked for
    fixed: Allocation  # each station's servers when slots are sized, and the reverse
    jobs_per_unit: int
    spell: Callable[[str], str]
    _: KW_ONLY
    service_level: float | None
    within: float | None
    floor: float | None
    every: float | None
    cycle: str | None
    each_period: bool
    startup: float | None
    move_cost: float
    interval: float | None
    frontier: bool

    @property
    def cycle_length(self) -> float:
        return DAY * (7 if self.cycle == "week" else 1)

    @property
    def period(self) -> float:
        return float(self.every or self.cycle_length)

    @property
    def periods(self) -> int:
        """In a cycle."""
        return round(self.cycle_length / self.period)

    @property
    def impatient(self) -> bool:
        """Whether jobs abandon in a replay, if the log shows their patience."""
        return self.within is not None or self.every is not None

    @property
    def waits(self) -> bool:
        """With no slots anywhere, no job ever waits."""
        return self.resource == "slots" or bool(self.fixed.any())

    @property
    def fixed_resource(self) -> str:
        return "servers" if self.resource == "slots" else "slots"

    @property
    def by_wait(self) -> bool:
        """Whether no job can be lost, so that waiting is what an allocation is judged by."""
        return bool((self.fixed == UNLIMITED).all())

    def capacity(self, units: Any, station: Any = slice(None)) -> tuple[Any, Any]:
        """The servers and the slots that these units give."""
        sized = np.asarray(units, np.int64) * self.jobs_per_unit
        fixed = np.zeros_like(sized) + self.fixed[station]
        return (fixed, sized) if self.resource == "slots" else (sized, fixed)


def _time(value: Any, option: str) -> Any:
    if not isinstance(value, str):
        return value.total_seconds() if isinstance(value, timedelta) else value
    with contextlib.suppress(ValueError):
        return float(value)
    try:
        return seconds(value)
    except ValueError as error:
        raise ValueError(f"{option} {error}") from None


def _whole(value: Any) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= limits.UNITS and not value % 1
    )


def per_station(value: Any, option: str, names: Names, default: Any, unlimited: bool = False) -> Allocation:
    """`default` is for a station that is not named: one for all, or a list. None makes that an error."""
    value = _parsed(value, option) if isinstance(value, str) else value
    numbers: list[Any]
    if hasattr(value, "items"):
        given = {names.find(str(name), option): number for name, number in value.items()}
        if len(given) < len(value):
            raise ValueError(f"{option} names a station twice")
        numbers = [given.get(*pair) for pair in enumerate(np.broadcast_to(default, len(names.names)).tolist())]
        if None in numbers:
            raise ValueError(f"{option} gives no number for station {names.names[numbers.index(None)]!r}")
    else:
        numbers = list(value) if np.ndim(value) else [value] * len(names.names)
    if len(numbers) != len(names.names):
        listing = ", ".join(names.names[:10]) + ", …" * (len(names.names) > 10)
        raise ValueError(f"{option} has {len(numbers)} numbers, and the log has {len(names.names)} stations: {listing}")
    for number in numbers:
        if not _whole(number) and not (unlimited and number == math.inf):
            wanted = f"whole numbers from 0 to the limit of {limits.UNITS:,}" + ", or unlimited" * unlimited
            raise ValueError(f"{option} takes {wanted}, not {number!r}")
    return np.array([min(number, UNLIMITED) for number in numbers], np.int64)


def _parsed(text: str, option: str) -> Any:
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
