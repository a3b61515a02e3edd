"""The best allocation for stations that cannot affect each other, from a curve for each.

One estimate gives a point on every curve. Where that is affordable every level is tried, which proves the answer.
Otherwise the curves are interpolated, and refined around the best split until it no longer moves.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.evaluator.estimate import ENDLESS, Estimate, Evaluator
from desalloc_gym.evaluator.exact import separate
from desalloc_gym.model import Allocation, AllocationSpace, Layout
from desalloc_gym.model.goal import Goal
from desalloc_gym.model.tallies import added_by, groups
from desalloc_gym.search.separable import around_price, best_split
from desalloc_gym.util.tables import Floats, Integers

COST, EXCESS, SLACK, SHORT = range(4)  # the terms of a point; see `Curves._terms`
AT_ONCE = 2e6  # work, up to which all levels are tried without first finding where the curves end
LARGEST_TABLE = 20_000_000  # numbers held at once


def has_curves(layout: Layout, goal: Goal) -> bool:
    by_class = any(target.scope == "class" for target in goal.targets)
    pairs = set(zip(groups(layout, "class").tolist(), layout.parts[layout.stop_station].tolist(), strict=True))
    return separate(layout) and not (by_class and len(pairs) > len(layout.classes))


class Curves:
    def __init__(self, evaluator: Evaluator, goal: Goal, space: AllocationSpace, allowance: float, seed: int) -> None:
        self.evaluator, self.goal, self.low, self.high = evaluator, goal, space.low, space.high
        self._pooled = [target for target in goal.targets if target.scope == "network"]
        self._work, self._seed = allowance / 60, seed
        self._levels, self._points = np.zeros((0, len(space)), np.int64), np.zeros((0, len(space), 4))
        self._usual: list[float] = []  # for each pooled target, what stands below its bar in a unit of time
        self.top, self.complete = self.high, False  # the level past which an entry's curve is straight
        if not self._fill(AT_ONCE):
            self._rise()
            self._fill(allowance)

    @property
    def decides(self) -> bool:
        """Whether a best split answers the goal, and does not only come near."""
        return len(self._pooled) <= (self.goal.figure == "units")

    def best(self, space: AllocationSpace, start: Allocation) -> Allocation:
        """With pooled targets on top of an objective, their excess is given the least price that removes it."""

        def solve() -> Allocation:
            if self.goal.figure == "units" or not self._pooled:
                return self._split(space, start, float(self.goal.figure == "units"))
            prices, found = [1e-9, 1e9], self._split(space, start, 0.0)
            for _ in range(30 if self._excess(found) > 0 else 0):
                split = self._split(space, start, price := float(np.sqrt(prices[0] * prices[1])))
                met = self._excess(split) <= 0
                prices[met], found = price, split if met or self._excess(found) > 0 else found
            return found

        return self._refined(solve)

    def fewest(self) -> Allocation:
        """Nearly the fewest units that meet the targets, by a price on each unit."""

        def solve() -> Allocation:
            curves = self._costs(self.top, 1.0)
            if not self._pooled:
                return self._feasible(curves)[0]
            firsts, table = np.cumsum([0, *map(len, curves)]), np.concatenate(curves)
            return self.low + around_price(table, firsts, lambda units: table[firsts[:-1] + units].sum() <= 0)[2]

        return self._refined(solve)

    def _refined(self, solve: Callable[[], Allocation]) -> Allocation:
        """Try the solution, and the middle of the gap on each side of it, until none of those is new."""
        while True:
            found, known = solve(), self._levels
            if self.complete:
                return found
            tried = (known == found).any(axis=0)
            below = np.where(known < found, known, self.low).max(axis=0)
            above = np.where(known > found, known, np.maximum(found, self.top)).min(axis=0)
            rows = [np.where(tried, middle, found) for middle in ((found + below + 1) // 2, (found + above) // 2)]
            new = [row for row in np.unique(rows, axis=0) if ((known != row).all(axis=0) & (row < self.top)).any()]
            if not new:
                return found
            self._try(np.array(new))

    def _split(self, space: AllocationSpace, start: Allocation, price: float) -> Allocation:
        wide = space.budget is not None and (space.high.sum() <= LARGEST_TABLE or self.top.sum() < space.budget)
        high = space.high if wide else np.minimum(np.maximum(self.top, start), space.high)
        curves = self._costs(high, price)
        least, most = self._feasible(curves)
        if space.budget is not None and not least.sum() <= space.budget <= most.sum():
            return least
        return best_split(replace(space, maximum=tuple(high.tolist())), curves, start)

    def _costs(self, high: Allocation, price: float) -> list[Floats]:
        """By entry and level, and infinite where a target of its own is missed. If all miss, the nearest is kept."""
        curves = []
        for entry in range(len(high)):
            levels = np.arange(self.low[entry], high[entry] + 1)
            cost, excess, slack = (self._curve(entry, term, levels) for term in (COST, EXCESS, SLACK))
            curves.append(np.where(slack >= min(slack.max(), 0.0), cost + price * excess, np.inf))
        return curves

    def _feasible(self, curves: list[Floats]) -> tuple[Allocation, Allocation]:
        """The least and the most units with which each entry meets its own targets."""
        return tuple(self.low + np.array([np.flatnonzero(np.isfinite(curve))[[0, -1]] for curve in curves]).T)

    def _curve(self, entry: int, term: int, levels: Integers) -> Floats:
        known, rows = np.unique(self._levels[:, entry], return_index=True)
        values = self._points[rows, entry, term]
        slope = (values[-1] - values[-2]) / (known[-1] - known[-2]) if len(known) > 1 and term != SLACK else 0.0
        return np.interp(levels, known, values) + slope * np.maximum(levels - known[-1], 0)

    def _excess(self, units: Allocation) -> float:
        return float(sum(self._curve(entry, EXCESS, units[entry : entry + 1])[0] for entry in range(len(units))))

    def _rise(self) -> None:
        """From each entry's load, in steps that double, until no job could use another unit."""
        layout = self.evaluator.layout
        load = self.evaluator.load[layout.entry_station] * (layout.resource == "servers") / layout.jobs_per_unit
        level, step = np.clip(np.ceil(load), self.low, self.high).astype(np.int64), np.ceil(np.sqrt(load + 0.5))
        self._try(np.unique([self.low, level], axis=0)[::-1])
        while (rising := (level < self.high) & ~self._is_ample(level)).any():
            level, step = np.minimum(level + rising * step, self.high).astype(np.int64), 2 * step
            self._try(level[None])
        self.top = level
        self._try(np.minimum(level + 1, self.high)[None])  # for the slope beyond

    def _is_ample(self, level: Allocation) -> NDArray[np.bool_]:
        points = self._points[(self._levels == level).argmax(axis=0), np.arange(len(level))]
        return (points[:, SHORT] < 1e-14) & (points[:, SLACK] >= 0)

    def _fill(self, allowance: float) -> bool:
        """Try every level up to the top, if that is affordable."""
        count = int((self.top - self.low).max()) + 1
        if self.evaluator.noisy or count * len(self.low) > min(LARGEST_TABLE, allowance):
            return False
        if count * self.evaluator.cost((self.low + self.top) // 2 if len(self._levels) else self.low) > allowance:
            return False
        self._try(np.minimum(self.low + np.arange(count)[::-1, None], self.top))
        self.complete = True
        return True

    def _try(self, rows: Allocation) -> None:
        points = self.evaluator.measure(rows, self._terms, self._work, self._seed)
        self._levels, self._points = np.concatenate([self._levels, rows]), np.concatenate([self._points, points])

    def _terms(self, estimate: Estimate) -> Floats:
        """By (candidate, entry): its cost, its part of the excess over the pooled targets, the least slack of its own
        targets, and how much of its traffic another unit could help."""
        layout, goal, total = self.evaluator.layout, self.goal, estimate.tallies.sum(-1).sum(-1)
        entry_of = np.full(layout.parts.max() + 1, -1)
        entry_of[layout.parts[layout.entry_station]] = np.arange(len(self.low))
        of_station = entry_of[layout.parts]

        def rate(by_stop: Floats, rest: int = -1) -> Floats:
            owners = np.where(of_station < 0, rest, of_station)[layout.stop_station]
            return np.clip(added_by(owners, by_stop, len(self.low)) / total.time[:, None], -ENDLESS, ENDLESS)

        points = np.zeros((len(total.time), len(self.low), 4))
        if goal.figure != "units":
            points[..., COST] = -goal.sign * rate(total.terms(goal.figure)[0])
        for number, target in enumerate(self._pooled):
            above, below = total.terms(target.figure)
            below = np.eye(1, len(layout.stops)) * total.time[:, None] if below is None else below
            self._usual += [below[0].sum() / total.time[0] or 1.0] * (number == len(self._usual))
            points[..., EXCESS] -= (
                target.sign * rate(above - target.value * below, 0) / self._usual[number] / target.scale
            )
        points[..., SLACK] = 1.0
        for target in (target for target in goal.targets if target.scope != "network"):
            slack = estimate.slack(goal, target).mean(axis=-1)
            owners = of_station[layout.stop_station[np.unique(groups(layout, target.scope), return_index=True)[1]]]
            np.minimum.at(points[..., SLACK].T, owners[owners >= 0], slack.T[owners >= 0])
        if goal.needs_stability(layout):
            points[..., SLACK] -= ENDLESS * added_by(of_station, np.sqrt(estimate.instability()), len(self.low))
        queued = total.table["waiting_time"] * (layout.resource == "servers") + total.table["blocked_time"]
        points[..., SHORT] = rate(queued) + rate(total.column("losses")) / np.maximum(
            rate(total.table["arrivals"]), 1e-300
        )
        return points
