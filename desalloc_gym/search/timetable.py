"""The best timetable, by Lagrangian relaxation over its periods.

A run has no break, so the queue that one period leaves counts in the next. Periods that lie far enough apart are
changed together, and each is judged by the tallies around it. A price on each target then chooses the changes that
just meet it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from desalloc_gym.evaluator.estimate import ENDLESS, GAIN, SLACK, Estimate, Evaluator
from desalloc_gym.evaluator.exact import separate
from desalloc_gym.model import Allocation, AllocationSpace
from desalloc_gym.model.goal import Goal
from desalloc_gym.model.tallies import added_by, groups, ratio
from desalloc_gym.search.best import SURE, Search, Verdict
from desalloc_gym.util.tables import Floats, Integers

WORK = 1.5e6  # of one run
STRIDES = (1, 1, 2, 2, 3, 3, 3, 2, 2, 3, 3, 3)  # between the periods that may change, in each sweep
MOVES = np.array([0, -1, 1])
COST, MISSES, EXCESS = range(3)  # the terms of a period; there is an excess for each target and group


class _Terms(NamedTuple):
    by_stop: Floats  # by (term, period, stop)
    excess: Floats  # over the whole cycle, with the goal's margin
    score: Floats


class TimetableSearch(Search):
    def __init__(
        self, evaluator: Evaluator, goal: Goal, space: AllocationSpace, effort: float = 1.0, seed: int = 0
    ) -> None:
        super().__init__(evaluator, goal, space, effort, seed)
        assert evaluator.periods is not None
        self.periods, self.proved, self.method = evaluator.periods, False, "Lagrangian relaxation"
        self._work = max(effort * WORK, 4 * evaluator.shortest)
        layout, self._own = self.layout, [target for target in goal.targets if target.each_period]
        self._pooled = [target for target in goal.targets if not target.each_period]
        ample = self._estimate(np.tile(space.high, (self.periods.rows, 1))).tallies.sum(-2)
        busy, jobs = (ample.grouped(ample.table[name], "station") for name in ("serving_time", "arrivals"))
        self._load = ratio(busy, ample.time[:, None])[:, layout.entry_station] * (layout.resource == "servers")
        self._closed = (jobs[:, layout.entry_station] == 0) & (layout.resource == "servers")
        self._least = np.clip(jobs[:, layout.entry_station] > 0, space.low, space.high) * (layout.resource == "servers")
        self._least = np.maximum(self._least, space.low)
        stay = busy.sum() / max(ample.table["offered"].sum(), 1)
        self._apart = min(max(math.ceil(3 * stay / self.periods.every) + 2, 3), self.periods.rows, 12)

    def solve(self, starts: Sequence[Allocation]) -> Allocation:
        """From square-root staffing, in steps that shrink to one unit."""
        units, reach = self._square_root_staffing(), np.sqrt(self._load + 4) / 3 / self.layout.jobs_per_unit
        halvings, tried = max(round(math.log2(reach.max())), 0), []
        for sweep, stride in enumerate((*[1, 1] * halvings, *STRIDES)):
            self.evaluator.stage = f"improving the timetable, sweep {sweep + 1} of {2 * halvings + len(STRIDES)}"
            step = np.maximum(np.rint(reach / 2 ** (sweep // 2)), 1).astype(np.int64)
            movable = (np.arange(len(units))[:, None] + sweep) % stride == 0
            units = self._tapered(self._swept(units, step, movable, MOVES))
            tried.append(units)
        tried.append(self.repaired(units))
        return max(tried[-4:], key=self._merit)

    def more(self, allocation: Allocation, verdict: Verdict, attempt: int) -> Allocation:
        """Mended on the runs that found it short."""
        self._work, self._seed = verdict.estimate.work, verdict.seed
        self.goal = self.goal._replace(margin=max(self.goal.margin, SURE))
        mended = self.repaired(allocation)
        self.goal = self.goal._replace(margin=self.goal.margin * (not self.evaluator.noisy))
        return mended

    def longest_run(self, allocation: Allocation, share: float) -> float:
        return max(4 * WORK, 16 * self.evaluator.shortest)

    def _square_root_staffing(self) -> Allocation:
        """With the least safety margin that meets the targets over the whole cycle."""

        def staffed(safety: float) -> Allocation:
            units = np.ceil((self._load + safety * np.sqrt(self._load + 0.1)) / self.layout.jobs_per_unit)
            return self._bounded(units.astype(np.int64) * (self._least > 0 if self._load.any() else 1))

        low, high = -1.0, 5.0
        for _ in range(6 if self._pooled else 0):
            middle = (low + high) / 2
            low, high = (low, middle) if (self._terms(staffed(middle)).excess <= 0).all() else (middle, high)
        return staffed(high if self._pooled else 1.0)

    def repaired(self, units: Allocation) -> Allocation:
        """Add units, and take none away, until every target is met or nothing helps."""
        for attempt in range(16):
            terms, step = self._terms(units), 2 ** max(attempt - 5, 0)
            if terms.score[SLACK] >= 0:
                break
            short = self._by_entry(terms.by_stop[MISSES], self.layout.stop_station, self.layout.entry_station) > 0
            mended = self._bounded(units + step * short)
            if (mended == units).all():
                mended = self._swept(units, np.full_like(units, step), np.ones(units.shape, bool), MOVES[[0, 2]])
            if (mended == units).all() and not self._estimate(units).instability().any():
                break
            units = mended if (mended != units).any() else self._bounded(units + step * (self._least > 0))
        return units

    def _swept(self, units: Allocation, step: Allocation, movable: Integers, moves: Integers) -> Allocation:
        """Make the moves that pay at the least prices that meet the targets."""
        chosen = _chosen(self.changes(units, step, movable, moves), self._terms(units).excess)
        return self._bounded(units + step * moves[chosen])

    def _tapered(self, units: Allocation) -> Allocation:
        """While no job comes, none comes on duty. Each of those periods would claim the clearing of one backlog."""
        for row in [*np.flatnonzero(self._closed.any(axis=1))] * 2:
            units[row] = np.where(self._closed[row], np.minimum(units[row], units[row - 1]), units[row])
        return units

    def changes(self, units: Allocation, step: Allocation, movable: Integers, moves: Integers) -> Floats:
        """By (move, term, period, entry), what that move alone would change."""
        base, rows = self._terms(units), self.periods.rows
        changes = np.zeros((len(moves), len(base.by_stop), *units.shape))
        for chosen, entries, by in self._together():
            owner = (np.searchsorted(chosen, (np.arange(rows) + 1) % rows, "right") - 1) % len(chosen)
            cells = np.zeros(units.shape, bool)
            cells[np.ix_(chosen, entries)] = True
            for number, move in enumerate(moves):
                if ((tried := self._bounded(units + move * step * (cells & movable))) != units).any():
                    change = self._by_entry(self._terms(tried).by_stop - base.by_stop, *by)
                    around = added_by(owner, change.swapaxes(-1, -2), len(chosen)).swapaxes(-1, -2)
                    changes[number][:, chosen[:, None], entries] = around * (tried != units)[np.ix_(chosen, entries)]
        return changes

    def _together(self) -> Iterator[tuple[Integers, Integers, tuple[Integers, Integers]]]:
        """The periods and entries that one run may change, and how stops are matched with those entries."""
        layout, every = self.layout, np.arange(len(self.space))
        blocks = np.array_split(np.arange(self.periods.rows), self.periods.rows // self._apart)
        for place in range(len(blocks[0])):  # one period of each block, so that they lie apart over the cycle's end too
            chosen = np.array([block[place] for block in blocks if place < len(block)])
            if separate(layout):
                yield chosen, every, (layout.parts[layout.stop_station], layout.parts[layout.entry_station])
            else:
                yield from ((chosen, entry, (0 * layout.stop_station, 0 * entry)) for entry in every[:, None])

    def _terms(self, units: Allocation) -> _Terms:
        layout, goal, estimate = self.layout, self.goal, self._estimate(units)
        total, firsts = estimate.tallies.sum(-2), np.searchsorted(layout.stop_station, np.arange(len(layout.stations)))
        terms, excess = np.zeros((EXCESS, *total.table.shape)), []
        terms[COST] = -goal.sign * np.minimum(total.terms(goal.figure)[0] / total.time.sum(), ENDLESS)
        for target in self._own:
            slack = estimate.slack(goal, target).mean(axis=-1).reshape(self.periods.rows, -1)
            terms[MISSES][:, firsts] += (slack < 0) * (1 - np.maximum(slack, -100))
        for target in self._pooled:
            above, below = total.terms(target.figure, target.scope)
            below = total.time[:, None] * np.ones(len(layout.stops)) if below is None else below
            slacks, group = estimate.slack(goal, target).mean(axis=-1), groups(layout, target.scope)
            whole = total.fraction(target.figure, target.scope)[1].sum(axis=0) * np.ones(len(slacks))
            over = -target.sign * ratio(above - target.value * below, whole[group] * target.scale)
            terms = np.concatenate([terms, over * (group == np.arange(len(slacks))[:, None, None])])
            excess += (-slacks).tolist()
        return _Terms(terms, np.array(excess), estimate.score(goal).mean(axis=-1))

    def _merit(self, units: Allocation) -> tuple[float, float]:
        score = self._terms(units).score
        return min(score[SLACK], 0.0), score[GAIN]

    def _estimate(self, units: Allocation) -> Estimate:
        return self.evaluator.estimate([units], self._work, self._seed)[0]

    def _bounded(self, units: Allocation) -> Allocation:
        return np.clip(units, self._least, self.space.high)

    @staticmethod
    def _by_entry(by_stop: Floats, stop_group: Integers, entry_group: Integers) -> Floats:
        return added_by(stop_group, by_stop, stop_group.max() + 1)[..., entry_group]


def _chosen(changes: Floats, excess: Floats) -> Integers:
    """The move of each period and entry, given its `changes` by (move, term). A period's own targets come first."""
    scale = np.abs(changes[:, COST]).max() or 1.0
    values, prices = changes[:, COST] / scale + 1e12 * changes[:, MISSES], np.zeros(len(excess))

    def choice() -> Integers:
        return np.argmin(values + np.tensordot(prices, changes[:, EXCESS:], (0, 1)), axis=0)

    for target in [*range(len(excess))] * min(len(excess), 3):
        low, high = 1e-6, 1e10
        for _ in range(30):
            prices[target] = math.sqrt(low * high)
            left = excess[target] + np.take_along_axis(changes[:, EXCESS + target], choice()[None], 0).sum()
            low, high = (prices[target], high) if left > 0 else (low, prices[target])
        prices[target] = high
    return choice()
