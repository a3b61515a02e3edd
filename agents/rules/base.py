"""What the rules share: figures by entry, and the way from what they want to a feasible allocation."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.agents.base import Controller
from desalloc_gym.agents.learned.steering import allocation_after
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.sim import Record
from desalloc_gym.util.errors import NotApplicable


def checked(option: str, value: Any, least: float = 0.0) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) < math.inf:
        raise ValueError(f"{option} must be a number from {least:g}, not {value!r}")
    return float(value)


def one_of(option: str, value: Any, *choices: str) -> str:
    if value not in choices:
        raise ValueError(f"{option} must be {' or '.join(choices)}, not {value!r}")
    return str(value)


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

    def by_entry(self, per_stop: Any) -> Any:
        layout = self.layout
        holders = layout.stop_queue if layout.resource == "slots" else layout.stop_station
        return np.bincount(holders, per_stop)[list(layout.entries)]

    def mean_jobs(self, record: Record, *activities: str) -> Any:
        """Each entry's mean number of jobs that were "waiting", "serving" or "blocked", in units' worth."""
        time = sum(record.counts.tallies[f"{activity}_time"] for activity in activities)
        return self.by_entry(time) / ((record.end - record.start) * self.layout.jobs_per_unit or math.inf)

    def share(self, weights: Any, current: Allocation) -> Allocation:
        """Each entry's minimum, and the rest of the budget in proportion to the weights."""
        if not weights.any():
            return current
        return allocation_after(self.layout.space, "shares", 2 * weights / weights.max() - 1, current)

    def rounded(self, wanted: Any) -> Allocation:
        return np.asarray(np.clip(np.rint(wanted), self.layout.space.low, self.layout.space.high), np.int64)

    def follow(self, wanted: Any, current: Allocation, damping: Damping, intervals: int) -> Allocation:
        """Go toward these real units. Under a budget they are weights, for sharing what is left after the minima."""
        space = self.layout.space
        if intervals <= damping.warmup or not (wanted.any() or space.budget is None):
            return current
        if space.budget is None:
            return self.rounded(
                current + damping.step * (wanted - current) * (np.abs(wanted - current) > damping.deadband)
            )
        above = current - space.low
        wanted = above.sum() * wanted / wanted.sum()
        if np.abs(np.minimum(wanted, space.high - space.low) - above).max() <= damping.deadband:
            return current
        return self.share(above + damping.step * (wanted - above), current)

    def within_budget(self, wishes: Any, current: Allocation, spare: str) -> Allocation:
        """Whole wishes that know no budget. A shortage is shared in proportion, and so are spare units unless kept."""
        space = self.layout.space
        if space.budget is None:
            return self.rounded(wishes)
        wishes = np.maximum(wishes, space.low) if wishes.sum() > space.budget else self.rounded(wishes)
        surplus, unwanted = space.budget - wishes.sum(), np.maximum(current - wishes, 0)
        kept = surplus * unwanted / unwanted.sum() if surplus > 0 and spare == "keep" else 0.0
        return self.share(wishes - space.low + kept, current)
