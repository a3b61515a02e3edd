"""What the rules share: figures by entry, and the way from what they want to a feasible allocation.

Entries are the last axis of every array, so one rule can also steer many episodes at once, as it does in tuning.
"""

import functools
import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.agents.base import Controller
from desalloc_gym.envs.actions import SHARES, decode
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.jit.decorators import entry
from desalloc_gym.model import Allocation
from desalloc_gym.sim import Record
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.tables import Floats, Integers


def checked(option: str, value: Any, least: float = 0.0) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) < math.inf:
        raise ValueError(f"{option} must be a number from {least:g}, not {value!r}")
    return float(value)


def one_of(option: str, value: Any, *choices: str) -> str:
    if value not in choices:
        raise ValueError(f"{option} must be {' or '.join(choices)}, not {value!r}")
    return str(value)


def total(values: Floats | Integers) -> Floats:
    """The sum over the entries, in a shape that broadcasts against them."""
    return np.add.reduce(values, axis=-1, keepdims=True)


def per(amount: Floats, base: Floats | float) -> Floats:
    """The ratio, or 0 where the base is 0."""
    return amount / np.where(base, base, np.inf)


class Smoothed:
    """An exponentially weighted average over `span` intervals, and the plain mean until there are that many."""

    def __init__(self, span: float) -> None:
        self.span, self.count, self.value = span, 0, 0.0

    def __call__(self, latest: Any) -> Any:
        self.count += 1
        self.value = self.value + (latest - self.value) / min(self.span, self.count)
        return self.value


class Damping(NamedTuple):
    """To save moves, a rule waits `warmup` intervals, ignores a gap within `deadband`, and closes `step` of one."""

    deadband: float
    step: float
    warmup: float

    def check(self) -> "Damping":
        if checked("step", self.step) > 1:
            raise ValueError(f"step must be a share from 0 to 1, not {self.step!r}")
        return Damping._make(map(checked, self._fields, self))


class Rule(Controller):
    def __init__(self, layout: EnvLayout) -> None:
        super().__init__(layout)
        if layout.resource == "population":
            raise NotApplicable("it sizes servers and slots by their load, and has no rule for a population")
        holders = layout.stop_queue if layout.resource == "slots" else layout.stop_station
        self._stops, self._entries = np.argsort(holders, kind="stable"), np.array(layout.entries)
        self._firsts = np.searchsorted(holders[self._stops], np.arange(holders.max() + 1))
        self._bounds = np.array([layout.space.low, layout.space.high])

    def by_entry(self, per_stop: Floats | Integers) -> Floats:
        by_holder = np.add.reduceat(per_stop.take(self._stops, -1), self._firsts, -1, np.float64)
        return by_holder.take(self._entries, -1)

    def mean_jobs(self, record: Record, *activities: str) -> Floats:
        """Each entry's mean number of jobs that were "waiting", "serving" or "blocked", in units' worth."""
        time = functools.reduce(np.add, [record.counts.tallies[f"{activity}_time"] for activity in activities])
        return per(self.by_entry(time), (record.end - record.start) * self.layout.jobs_per_unit)

    def share(self, weights: Floats, current: Allocation) -> Allocation:
        """Each entry's minimum, and the rest of the budget in proportion to the weights. With none, nothing moves."""
        units, shape, budget = np.array(current, np.int64), (-1, len(self._entries)), self.layout.budget or 0
        _share(np.array(weights, np.float64).reshape(shape), self._bounds, budget, units.reshape(shape))
        return units

    def rounded(self, wanted: Floats) -> Allocation:
        low, high = self._bounds
        return np.minimum(np.maximum(np.rint(wanted), low), high).astype(np.int64)

    def follow(self, wanted: Floats, current: Allocation, damping: Damping, intervals: int) -> Allocation:
        """Go toward these real units. Under a budget they are weights, for sharing what is left after the minima."""
        if intervals <= damping.warmup:
            return current
        if self.layout.budget is None:
            gap = wanted - current
            return self.rounded(current + damping.step * gap * (np.abs(gap) > damping.deadband))
        low, high = self._bounds
        above, weight = current - low, total(wanted)
        wanted = per(total(above) * wanted, weight)
        moves = weight * total(np.abs(np.minimum(wanted, high - low) - above) > damping.deadband) > 0
        return self.share((above + damping.step * (wanted - above)) * moves, current)

    def within_budget(self, wishes: Floats, current: Allocation, spare: str) -> Allocation:
        """Whole wishes that know no budget. A shortage is shared in proportion, and so are spare units unless kept."""
        space = self.layout.space
        if space.budget is None:
            return self.rounded(wishes)
        wishes = np.where(total(wishes) > space.budget, np.maximum(wishes, space.low), self.rounded(wishes))
        surplus, unwanted = np.maximum(space.budget - total(wishes), 0), np.maximum(current - wishes, 0)
        kept = per(surplus * unwanted, total(unwanted)) if spare == "keep" else 0.0
        return self.share(wishes - space.low + kept, current)


@entry
def _share(weights: Floats, bounds: Integers, budget: int, units: Integers) -> None:
    for copy in range(len(units)):
        row, most = weights[copy], 0.0
        for weight in row:
            most = max(most, weight)
        if most > 0:
            for number in range(len(row)):
                row[number] = 2 * row[number] / most - 1
            decode(SHARES, row, bounds, budget, units[copy])
