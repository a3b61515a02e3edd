"""The best split of a budget, and the smallest allocation that meets a target. Neither assumes convex curves."""

import copy
import math
from typing import Any

import numpy as np

from desalloc_gym.advice.curves import Curve
from desalloc_gym.advice.question import Question
from desalloc_gym.model import Allocation, AllocationSpace
from desalloc_gym.search.separable import around_price, best_split
from desalloc_gym.sim.fast.multi_server import LOST, WAIT
from desalloc_gym.sim.fast.staffed import MISSED
from desalloc_gym.util import limits

TOTALS_TRIED = 32  # with two targets: how many totals are searched, from the least that could meet both
MANY = 50  # stations, from which a bound on that least is quicker than finding it


def recommend(curves: list[Curve], question: Question) -> Allocation:
    """The answer on the whole log. Where only some capacities were replayed, so are more, until its neighbours are."""
    while True:
        allocation = Search(curves, question).answer()
        if allocation is None and question.floor is not None:
            raise ValueError(
                f"{question.budget:,} {question.resource} cannot give every station a service of {question.floor:g}; "
                f"raise {question.spell('budget')}, or lower {question.spell('floor')}"
            )
        if allocation is None:
            more = f"add {question.fixed_resource} with {question.spell(question.fixed_resource)}"
            raise ValueError(
                f"no allocation of up to {limits.UNITS:,} {question.resource} at a station was found that meets the "
                f"target on this log; ease the target, or {more}"
            )
        if not sum(curve.refine(units) for curve, units in zip(curves, allocation.tolist(), strict=True)):
            return allocation


def split(low: Allocation, costs: list[Any], total: int, near: Any) -> Allocation:
    """The cheapest allocation of `total`, where `costs[i]` begins at `low[i]` units. Ties go toward `near`."""
    spare = total - int(low.sum())
    costs = [cost[: spare + 1] for cost in costs]
    high = low + [len(cost) - 1 for cost in costs]
    space = AllocationSpace(("",) * len(low), tuple(low.tolist()), tuple(high.tolist()), total)
    return best_split(space, costs, np.clip(near, low, high))


def evenly(low: Allocation, total: int, near: Any = None) -> Allocation:
    """The allocation of `total` that is nearest to `near`, or to equal shares."""
    space = AllocationSpace(("",) * len(low), tuple(low.tolist()), (limits.UNITS,) * len(low), total)
    return space.nearest(np.zeros(len(low)) if near is None else near)


class Search:
    """The question, put to some parts of the log."""

    def __init__(self, curves: list[Curve], question: Question, parts: Any = slice(None)) -> None:
        self.question, self.low = question, question.low
        self.tables = [curve.totals(parts) for curve in curves]
        self.jobs = [int(curve.jobs[parts].sum()) for curve in curves]
        self.enough = np.maximum([min(curve.enough, limits.UNITS) for curve in curves], self.low)
        self.near = self.low if question.current is None else question.current

    def answer(self) -> Allocation | None:
        question = self.question
        if question.budget is not None:
            return self.best_split(question.budget)
        excesses = self._excesses()
        if question.each_station:
            met = [np.max(station, axis=0) <= 0 for station in zip(*excesses, strict=True)]
            fewest = np.array([row.argmax() for row in met], np.int64)
            return self.low + fewest if all(row.any() for row in met) else None
        return self._smallest(excesses[0], excesses[-1])

    def best_split(self, budget: int) -> Allocation | None:
        """Fewest jobs late or lost and, among equals, least waiting. None if the floor needs more units."""
        if (floor := self.question.floor) is None:
            return self._best_split(budget)
        met = [
            table[MISSED] <= (1 - floor) * jobs * (1 + 1e-12)
            for table, jobs in zip(self.tables, self.jobs, strict=True)
        ]
        above, raised = np.array([row.argmax() for row in met]), copy.copy(self)
        raised.low, raised.tables = self.low + above, [t[:, n:] for t, n in zip(self.tables, above, strict=True)]
        raised.enough = np.maximum(self.enough, raised.low)
        return raised._best_split(budget) if all(row.any() for row in met) and raised.low.sum() <= budget else None

    def _best_split(self, budget: int) -> Allocation:
        if budget >= self.enough.sum():
            shares = self.enough * budget / max(self.enough.sum(), 1)
            return evenly(self.enough, budget, shares if self.question.current is None else self.near)
        if self.question.by_wait and self.question.within is None:
            costs = [table[WAIT] for table in self.tables]
            # An overloaded station waits so long that rounding would hide what tells the good splits apart.
            ceiling = 2 * self._total(costs, split(self.low, costs, budget, self.near))
            return split(self.low, [np.minimum(cost, ceiling) for cost in costs], budget, self.near)
        longest = sum(table[WAIT].max() for table in self.tables) or 1.0
        costs = [table[MISSED] + table[WAIT] / (2 * longest) for table in self.tables]
        # One more slot can lose more, by admitting a long job. Curves are extended, so that such a slot can idle.
        harmful = sum(int((cost > np.minimum.accumulate(cost)).sum()) for cost in costs)
        room = np.minimum(harmful, limits.UNITS - self.enough).tolist()
        costs = [np.pad(cost, (0, more), mode="edge") for cost, more in zip(costs, room, strict=True)]
        return split(self.low, costs, budget, self.near)

    def _excesses(self) -> list[list[Any]]:
        """[target][station][units]: the miss, in a form that adds up. The target is met where the sum is 0 or less."""
        max_loss, max_wait, excesses = self.question.max_loss, self.question.max_wait, []
        stations, everyone = list(zip(self.tables, self.jobs, strict=True)), sum(self.jobs)
        if max_loss is not None:  # rounding must not turn away a loss that is exactly the target
            excesses.append([table[LOST] - max_loss * jobs * (1 + 1e-12) for table, jobs in stations])
        if max_wait is not None:
            waits = [table[WAIT] / max_wait if max_wait else 1.0 * (table[WAIT] > 0) for table, _ in stations]
            served = [(jobs - table[LOST]) * (max_wait > 0) for table, jobs in stations]
            excesses.append([np.minimum(a - b, everyone + 1) for a, b in zip(waits, served, strict=True)])
        if (level := self.question.service_level) is not None:
            excesses.append([table[MISSED] - (1 - level) * jobs * (1 + 1e-12) - 1e-9 for table, jobs in stations])
        return excesses

    def _smallest(self, first: list[Any], second: list[Any]) -> Allocation | None:
        """With two targets, an allocation that meets both meets any blend of them, which is a single target."""

        def blend(weight: float) -> list[Any]:
            return [(1 - weight) * a + weight * b for a, b in zip(first, second, strict=True)] if weight else first

        spare = max(_least_spare(blend(weight)) for weight in ([0.0] if first is second else np.linspace(0, 1, 9)))
        most = sum(len(cost) - 1 for cost in first)
        last = most if first is second else min(spare + TOTALS_TRIED, most)
        for total in range(int(min(spare, most + 1)), int(last) + 1):
            lighter, heavier = 0.0, 1.0
            for _ in range(16):
                weight = (lighter + heavier) / 2
                allocation = split(self.low, blend(weight), total + int(self.low.sum()), self.near)
                missed = [self._total(costs, allocation) > 0 for costs in (first, second)]
                if not any(missed):
                    return allocation
                if all(missed):
                    break
                lighter, heavier = (lighter, weight) if missed[0] else (weight, heavier)
        return None

    def _total(self, costs: list[Any], allocation: Allocation) -> float:
        return float(sum(cost[above] for cost, above in zip(costs, (allocation - self.low).tolist(), strict=True)))


def _least_spare(costs: list[Any]) -> float:
    """The fewest units above the minima with which the costs can sum to 0 or less, or a bound; infinite if none."""
    if sum(cost.min() for cost in costs) > 0:
        return math.inf
    if len(costs) >= MANY:
        table, firsts = np.concatenate(costs), np.cumsum([0, *map(len, costs)])
        price, fewer, _ = around_price(table, firsts, lambda choices: table[firsts[:-1] + choices].sum() <= 0)
        if price > 1e-9:  # no unit saves more than the price
            return max(math.ceil(fewer.sum() + table[firsts[:-1] + fewer].sum() / price - 1e-6), 0)
    size = 0  # of the totals searched, which grows so that a small answer is found cheaply
    while size < sum(map(len, costs)):
        size = max(64, 4 * size)
        least = np.zeros(1)  # of the stations so far, by their units together
        for cost in costs:
            short, long = sorted((least, cost[:size]), key=len)
            least = np.full(len(short) + len(long) - 1, np.inf)
            for units, value in enumerate(short.tolist()):
                window = least[units : units + len(long)]
                np.minimum(window, long + value, out=window)
            least = least[:size]
        if least.min() <= 0:
            return int((least <= 0).argmax())
    return math.inf
