"""The search for the best fixed allocation: by curves, by enumeration or by local search, whichever is affordable."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from desalloc_gym.analytic.bounds import profit_bounds
from desalloc_gym.evaluator.estimate import GAIN, SLACK, Estimate, Evaluator
from desalloc_gym.evaluator.exact import Exact
from desalloc_gym.model import Allocation, AllocationSpace
from desalloc_gym.model.figures import FIGURES
from desalloc_gym.model.goal import Goal
from desalloc_gym.search.curves import LARGEST_TABLE, Curves, has_curves
from desalloc_gym.search.proposals import (
    FEW,
    CriticalPath,
    ResponseSurface,
    by_reduced_load,
    leaps,
    neighbours,
    simple_splits,
)
from desalloc_gym.search.racing import Races
from desalloc_gym.util.errors import NoExactAnswer

EVENTS_PER_ENTRY = 25e6
MOST_EVENTS = 300e6
SURE = 1.3  # standard errors, by which fresh runs have to meet a target
SAMPLE = 20  # allocations, after which the work of an enumeration is projected
STEPS = 4  # of a fitted model, at one reach


class Verdict(NamedTuple):
    """On whether an allocation meets its targets."""

    slack: float
    error: float
    estimate: Estimate
    seed: int


class Search:
    """One goal on one evaluator. `effort` scales the work that it may do, and its runs' seeds follow `seed`."""

    need: Allocation | None = None  # for a roster of shifts, the timetable that it first covered

    def __init__(
        self, evaluator: Evaluator, goal: Goal, space: AllocationSpace, effort: float = 1.0, seed: int = 0
    ) -> None:
        self.evaluator, self.goal, self.space, self.layout = evaluator, goal, space, evaluator.layout
        self.allowance = effort * evaluator.speed * min(EVENTS_PER_ENTRY * len(space), MOST_EVENTS)
        if isinstance(evaluator, Exact):
            self.allowance = evaluator.allowance
        self.proved, self.method = evaluator.exact, "the only allocation"
        self.races, self._seed = Races(evaluator, goal, seed), seed
        self._rng = np.random.default_rng(seed)
        self._fewer: dict[bytes, Allocation] = {}

    def solve(self, starts: Sequence[Allocation]) -> Allocation:
        """The best allocation for the goal or, if none meets its targets, the one that comes nearest."""
        starts = [self.space.nearest(start) for start in starts]
        if self.goal.targets and self.space.budget is None and not self._curves_decide:
            fewest = self if self.goal.figure == "units" else self.with_goal(self.goal._replace(figure="units"))
            starts.insert(0, fewest._fewest(starts))
            if fewest is self:
                return starts[0]
        return self.best(self.space, starts)

    def best(self, space: AllocationSpace, starts: Sequence[Allocation], share: float = 1.0) -> Allocation:
        """The best in `space`, for this share of the work. The first start wins a tie."""
        starts, allowance = [space.nearest(start) for start in starts], share * self.allowance
        if space.size == 1:
            return starts[0]
        if curves := self._curves:
            starts.insert(0, space.nearest(curves.best(space, starts[0])))
            if curves.decides and self.evaluator.additive and not self.evaluator.noisy:
                self.proved, self.method = self.proved and curves.complete, "a curve for each station"
                return starts[0]
        if not self.evaluator.noisy and (found := self._enumerated(space, starts[0], allowance)) is not None:
            self.method = "every allocation" if self.proved or not self.evaluator.exact else self.method
            return found
        self.proved, self.method = False, "local search"
        return self._local_search(space, starts, allowance)

    def at_total(self, total: int, near: Allocation, share: float) -> Allocation:
        """The best split of `total`, found from an allocation of about as many units."""
        space = replace(self.space, budget=total)
        moves = np.eye(len(near), dtype=np.int64)[:30] * (total - near.sum())
        return self.best(space, [resized(space, near), *(row for row in near + moves if row in space)], share)

    def fewer(self, allocation: Allocation) -> Allocation:
        """The best with the next smaller total."""
        if (key := allocation.tobytes()) not in self._fewer:
            total = int(allocation.sum())
            total = max(total - self.resolution(total), int(self.space.low.sum()))
            self._fewer[key] = self.at_total(total, allocation, 1 / 4)
            self.proved &= total == allocation.sum() - 1
        return self._fewer[key]

    def one_more(self, allocation: Allocation, additions: Sequence[Allocation]) -> Allocation:
        """The best of these, which each add one unit."""
        if self._critical_path is not None and len(allocation) > FEW:
            return allocation + self._critical_path.best_addition(self.space, allocation)
        return self.races.winner(additions, self.allowance / 20)

    def more(self, allocation: Allocation, verdict: Verdict, attempt: int) -> Allocation:
        """Another try, for one that fresh runs found short of its targets; itself if there is none."""
        total, goal = int(allocation.sum()), self.goal
        if goal.figure != "units":  # with a stricter goal, which it no longer meets on the search's own runs
            seen = max(self.verdict(allocation, self._seed, 1 / 16).slack, 0)
            spare = seen + (2**attempt - 1) * verdict.error
            stricter = self.with_goal(goal._replace(spare=spare + 1e-9))
            return found if stricter.meets(found := stricter.solve([allocation])) else allocation
        short = np.zeros(len(self.layout.stations), bool)
        for target in (target for target in goal.targets if target.scope == "station"):
            slack = verdict.estimate.slack(goal, target)
            short |= slack.mean(axis=-1) < SURE * verdict.estimate.error(slack)
        if (added := np.minimum(allocation + short[self.layout.entry_station], self.space.high)).sum() > total:
            return added
        change = max(self.shortfall(allocation, verdict), self.resolution(total) * 2 ** max(attempt - 2, 0))
        if (most := min(total + change, int(self.space.high.sum()))) == total:
            return allocation
        added = self.at_total(most, allocation, 1 / 8)
        if change <= self.resolution(total):
            self._fewer[added.tobytes()] = allocation
        return added

    def shortfall(self, allocation: Allocation, verdict: Verdict) -> int:
        """The units that it lacks to meet its targets for sure, or has to spare, where there are too many to try each.

        Short runs on the same inputs give the slope, and the verdict gives the level.
        """
        total = int(allocation.sum())
        if not self.evaluator.noisy or self.resolution(total) == 1:
            return 0
        totals = np.clip([total - total // 30, total + total // 30], self.space.low.sum(), self.space.high.sum())
        rows = [resized(replace(self.space, budget=int(each)), allocation) for each in totals]
        estimate = self.evaluator.estimate(rows, verdict.estimate.work / 16, verdict.seed)
        slacks = estimate.score(self.goal)[:, SLACK].mean(axis=1)
        slope = max(np.diff(slacks)[0] / np.diff(totals)[0], 1e-300)
        return math.ceil(np.clip(((SURE + 0.2) * verdict.error - verdict.slack) / slope, -total / 10, total / 10))

    def with_goal(self, goal: Goal) -> Self:
        """A search for another goal on the same runs, with half the work."""
        other = type(self)(self.evaluator, goal, self.space, seed=self._seed)
        other.allowance = self.allowance / 2
        return other

    def verdict(self, allocation: Allocation, seed: int, share: float) -> Verdict:
        """Runs grow fourfold until the slack is clearly on one side of 0, or they reach the longest."""
        evaluator, most = self.evaluator, self.longest_run(allocation, share)
        work, shares = 2 * evaluator.shortest, [t.scale for t in self.goal.targets if FIGURES[t.figure].kind == "share"]
        while True:
            estimate = evaluator.estimate([allocation], work, seed)[0]
            slack = estimate.score(self.goal)[SLACK]
            mean, error = float(slack.mean()), float(estimate.error(slack)) * evaluator.noisy
            one_job = 1 / max(estimate.tallies.table["offered"].sum(), 1) / min(shares, default=math.inf)
            clear = abs(mean) >= (3.5 if estimate.settled else 8) * math.hypot(error, one_job)
            if not evaluator.noisy or clear or work >= most:
                return Verdict(mean, error, estimate, seed)
            work = min(4 * work, most)

    def longest_run(self, allocation: Allocation, share: float) -> float:
        """With many units, one more or less matters less."""
        return max(share * self.allowance * min(1, (100 / max(allocation.sum(), 1)) ** 2), 16 * self.evaluator.shortest)

    def meets(self, allocation: Allocation) -> bool:
        return self.verdict(allocation, self._seed, 1 / 16).slack >= 0

    def resolution(self, total: int) -> int:
        """The units by which totals are told apart."""
        return max(total // 100, 1) if self.evaluator.noisy or not self._curves else 1

    def _fewest(self, starts: Sequence[Allocation]) -> Allocation:
        """Shrink an ample allocation as far as it meets the targets, look for a smaller one that does, and repeat."""
        low, high, curves = int(self.space.low.sum()), int(self.space.high.sum()), self._curves
        shape = curves.fewest() if curves else self._ample(starts)
        if not curves and not self.meets(shape):
            return shape
        step = 1 if curves else max((int(shape.sum()) - low) // 2, 1)

        def of_total(total: int) -> Allocation:
            space = replace(self.space, budget=total)
            return space.nearest(curves.best(space, resized(space, shape))) if curves else resized(space, shape)

        while True:
            total, resolution = int(shape.sum()), self.resolution(int(shape.sum()))
            most = min(high, 4 * int(curves.top.sum()) + 4) if curves else high
            total = _least(lambda total: self.meets(of_total(total)), range(low, most + 1), total, step, resolution)
            shape = of_total(total)
            self.evaluator.stage = f"looking for fewer than {total:,} units"
            if total == low or not self.meets(shape):
                return shape
            if not self.meets(fewer := self.fewer(shape)):
                return shape
            shape, step, curves = fewer, self.resolution(total), None

    def _ample(self, starts: Sequence[Allocation]) -> Allocation:
        """One that meets the targets, by doubling or else by local search; failing that, the nearest."""
        tried = [*starts, *simple_splits(self.evaluator, self.space)]
        if met := [row for row in tried if self.meets(row)]:
            return min(met, key=np.sum)
        row = np.max(tried, axis=0)
        for _ in range(10):
            tried.append(row := np.minimum(2 * row + 1, self.space.high))
            if self.meets(row):
                return row
        return self._local_search(self.space, tried, self.allowance / 4)

    def _enumerated(self, space: AllocationSpace, start: Allocation, allowance: float) -> Allocation | None:
        """The best of all, but for those whose profit is bounded below the best so far. None if that takes too long."""
        evaluator, began = self.evaluator, self.evaluator.spent
        if space.size * len(space) > LARGEST_TABLE or space.size * evaluator.shortest > allowance:
            return None
        rows = space.all()[np.random.default_rng(0).permutation(int(space.size))]  # so that the first are a fair sample
        bounds = np.full(len(rows), np.inf)
        if isinstance(evaluator, Exact) and self.goal.figure == "profit" and evaluator.mixture.fixed:
            regimes = [(evaluator.mixture.regimes[n], share) for n, share in evaluator.mixture.usual_shares.items()]
            bounds = profit_bounds(self.layout, regimes, rows)
            order = np.argsort(-bounds, kind="stable")
            rows, bounds = rows[order], bounds[order]
        left, scores, size = len(rows), np.zeros((0, 2)), SAMPLE
        with contextlib.suppress(NoExactAnswer):
            if min(left, 10 * SAMPLE) * evaluator.cost(rows[0]) > 10 * allowance:
                return None
            while len(scores) < left:
                gains, slacks = self.races.scores(rows[len(scores) : min(len(scores) + size, left)], 0.0)
                scores = np.vstack([scores, np.column_stack([gains.mean(axis=1), np.minimum(slacks.mean(axis=1), 0)])])
                best = scores[scores[:, SLACK] == scores[:, SLACK].max(), GAIN].max()
                if scores[:, SLACK].max() == 0:
                    left = min(left, int(np.searchsorted(-bounds, 1e-9 - best, side="right")))
                if len(scores) < left and (evaluator.spent - began) * left / len(scores) > allowance:
                    return None
                evaluator.stage = f"{len(scores):,} of at most {left:,} allocations tried"
                size = SAMPLE + len(scores) // 4
            nearest = scores[:, SLACK] == scores[:, SLACK].max()
            ties = rows[: len(scores)][nearest & (scores[:, GAIN] >= best - 1e-11 * abs(best))]
            return np.array(ties[np.argmin(space.moved(start, ties))])
        return None

    def _local_search(self, space: AllocationSpace, starts: Sequence[Allocation], allowance: float) -> Allocation:
        """Race the proposals, and then the best against its neighbours."""
        evaluator, end = self.evaluator, self.evaluator.spent + allowance
        estimates = 10 * len(space) * min(len(space), 20)  # about as many as it takes
        if isinstance(evaluator, Exact) and estimates * evaluator.cost(starts[0]) > allowance:
            raise NoExactAnswer("the exact values would take too long")
        proposed = [*starts, *by_reduced_load(evaluator.scenario, space, starts[0]), *simple_splits(evaluator, space)]
        gradient = self._critical_path if space.budget is not None else None
        if gradient:
            proposed.insert(0, gradient.best(space, starts[0], self._rng))
        best, few = self.races.winner(proposed, allowance / 50), len(space) <= FEW
        if gradient and not few:  # no race between neighbours could see what the gradient misses
            return best
        surface = ResponseSurface(space, self._rng, allowance / 10 / max(evaluator.cost(best), 1.0))
        radius, steps = 0.0 if gradient or self._curves else 1 / 4 if few else 1 / 2, 0  # as a share of the units
        while evaluator.spent < end or isinstance(evaluator, Exact):
            evaluator.stage = f"searching, {min(1 - (end - evaluator.spent) / allowance, 1):.0%} of the most work done"
            reach = np.maximum(np.rint(radius * np.maximum(best, best.mean() / 2)), 1).astype(np.int64)
            found = self._step(space, best, reach, surface, allowance / (8 if reach.max() == 1 else 40))
            moved, best, steps = (found != best).any(), found, steps + 1
            if reach.max() == 1 and not moved and (few or steps >= STEPS or not evaluator.noisy):
                break
            if reach.max() > 1 and (not moved or (not few and steps >= STEPS - 1)):
                radius, steps = radius / 2, 0
        return best

    def _step(
        self, space: AllocationSpace, current: Allocation, reach: Allocation, surface: ResponseSurface, work: float
    ) -> Allocation:
        """Among few entries every swap races, and among many only those that a fitted model favours."""
        far = leaps(self.layout, space, current, reach, self._rng)
        if len(space) <= FEW:
            near = neighbours(space, current, int(np.median(reach)), uneven=bool(self.goal.targets))
            return self.races.winner([current, *near, *far], work, hasty=True)
        moves = surface.moves(current, reach, partial(self.races.merits, work=0.7 * work))
        return self.races.winner([current, *moves, *far], 0.3 * work)

    @property
    def _curves_decide(self) -> bool:
        return self.goal.figure != "units" and self._curves is not None and self._curves.decides

    @cached_property
    def _curves(self) -> Curves | None:
        if not has_curves(self.layout, self.goal):
            return None
        return Curves(self.evaluator, self.goal, self.space, self.allowance, self._seed)

    @cached_property
    def _critical_path(self) -> CriticalPath | None:
        wanted = self.evaluator.noisy and "throughput" in self.goal.figures
        return CriticalPath.of(self.evaluator.scenario, self._seed) if wanted else None


def resized(space: AllocationSpace, shape: Allocation) -> Allocation:
    """The allocation of the space's budget with the same proportions."""
    above, spare = np.maximum(shape - space.low, 0), (space.budget or 0) - space.low.sum()
    return space.nearest(space.low + above * (spare / (above.sum() or 1)))


def _least(meets: Callable[[int], bool], totals: range, guess: int, step: int, resolution: int) -> int:
    """The least total that meets the targets, or the most if none does: by steps that double, and then bisection."""
    missed, met = totals.start - 1, totals.stop
    while met - missed > (resolution if met in totals and missed in totals else 1):
        missed, met = (missed, guess) if meets(guess) else (guess, met)
        if met not in totals:
            guess = min(missed + step, totals[-1])
        else:
            guess = max(met - step, totals.start) if missed not in totals else (met + missed) // 2
        step *= 2
    return min(met, totals[-1])
