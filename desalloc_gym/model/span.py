"""Lengths and moments, on one of the three clocks."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from desalloc_gym.model.validation import LARGEST
from desalloc_gym.util.errors import suggest
from desalloc_gym.util.times import seconds

CLOCKS = ("time", "events", "departures")


@dataclass(frozen=True)
class Span:
    """An amount of time, of events (arrivals and completions) or of departures."""

    unit: str
    amount: float

    def __str__(self) -> str:
        return f"{self.amount:,.10g} {'time units' if self.unit == 'time' else self.unit}"

    @classmethod
    def of_option(cls, option: str, value: Any, unit: str = "time") -> "Span":
        """As `parse`, with the option's name in any error."""
        try:
            return cls.parse(value, unit)
        except ValueError as error:
            raise ValueError(f"{option}: {error}") from None

    @classmethod
    def parse(cls, value: Any, unit: str | None = None) -> "Span":
        """Read `{"events": 166}`, a time such as `"30min"`, or a plain number of `unit`."""
        if isinstance(value, Span):
            return value
        amount, unit = value, "time" if isinstance(value, str) else unit
        if isinstance(value, dict) and len(value) == 1:
            ((unit, amount),) = value.items()
            unit = str(unit).strip().lower()
            if unit not in CLOCKS:
                raise ValueError(f"unknown key {unit!r}; {suggest(unit, CLOCKS)}")
        elif unit is None or isinstance(value, dict):
            raise ValueError("must have one of time, events or departures, such as { time = 250 }")
        amount = seconds(amount) if unit == "time" else amount
        if isinstance(amount, bool) or not isinstance(amount, Real) or not (amount > 0 and amount <= LARGEST):  # type: ignore[operator]
            raise ValueError(f"{unit} must be a positive number, up to {LARGEST:g}, not {amount!r:.60}")
        if unit != "time" and math.floor(amount) != amount:
            raise ValueError(f"{unit} must be a whole number, not {amount!r}")
        return cls(unit, float(amount))


Length = Span | float | str | dict[str, float | str]  # what `Span.parse` reads
