"""From the units at work to the staff on the payroll: shrinkage, shifts, and the search for the cheapest roster."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` on first use; it is slow to import
from scipy import sparse

from desalloc_gym.evaluator.estimate import SLACK, Evaluator
from desalloc_gym.model import Allocation, AllocationSpace
from desalloc_gym.model.goal import Goal
from desalloc_gym.search.best import Verdict
from desalloc_gym.search.timetable import COST, EXCESS, MISSES, TimetableSearch
from desalloc_gym.util.tables import Floats, Integers

MOVES = np.arange(-2, 3)  # in steps, at which each period's curve is measured
ROUNDS = 4
SOLVER = {"mip_rel_gap": 0.004, "node_limit": 1}  # by nodes and not by time, so that every machine agrees


class Shift(NamedTuple):
    entry: int
    start: int  # these two are in periods
    length: int
    people: int


class Staffing(NamedTuple):
    present: float = 1.0  # the share of paid time that is spent at work
    lengths: tuple[int, ...] = ()  # of the shifts, in periods

    @classmethod
    def of(cls, shrinkage: object) -> "Staffing":
        if isinstance(shrinkage, bool) or not isinstance(shrinkage or 0, Real) or not 0 <= (shrinkage or 0) <= 0.9:  # type: ignore[operator]
            raise ValueError(f"shrinkage is the share of paid time not spent at work, such as 0.3; got {shrinkage!r}")
        return cls(1 - float(shrinkage or 0))  # type: ignore[arg-type]

    def at_work(self, staff: Allocation) -> Allocation:
        return np.floor(staff * self.present + 1e-9).astype(np.int64)

    def scheduled(self, units: Allocation) -> Allocation:
        """The fewest staff who give these units at work."""
        return on_duty(self.roster(units), units.shape) if self.lengths else self._needed(units)

    def roster(self, units: Allocation) -> list[Shift]:
        """The shifts that cover a timetable with the fewest hours and, among those, the fewest people."""
        rows, shifts = len(units), []
        cover, paid = self.covering(rows), np.repeat(self.lengths, rows)
        for entry, need in enumerate(self._needed(units).T):
            found = scipy.optimize.milp(
                paid + 0.5 / max(need.sum(), 1),
                integrality=1,
                constraints=scipy.optimize.LinearConstraint(cover, lb=need),
                options=SOLVER | {"mip_rel_gap": 0, "node_limit": 20},
            )
            people = np.rint(found.x).astype(np.int64)
            shifts += [Shift(entry, int(n % rows), int(paid[n]), int(people[n])) for n in np.flatnonzero(people)]
        return sorted(shifts)

    def covering(self, rows: int) -> sparse.csr_array:
        """By (period, shift). There is a shift of each length for each start, and it may run over the cycle's end."""
        since = (np.arange(rows)[:, None] - np.arange(rows)) % rows
        return sparse.csr_array(np.hstack([since < length for length in self.lengths]) * 1.0)

    def _needed(self, units: Allocation) -> Allocation:
        return np.ceil(units / self.present - 1e-9).astype(np.int64)


def on_duty(shifts: Sequence[Shift], shape: tuple[int, ...]) -> Allocation:
    """By (period, entry)."""
    staff = np.zeros(shape, np.int64)
    for entry, start, length, people in shifts:
        np.add.at(staff[:, entry], np.arange(start, start + length) % shape[0], people)
    return staff


class RosterSearch(TimetableSearch):
    """Cover the need of each period with shifts, and then take back what their overlap makes spare.

    Each round measures every period's curve around the present roster. An integer programme then chooses the cheapest
    shifts whose excess over the targets, by those curves, adds up to no more than 0.
    """

    def __init__(
        self, evaluator: Evaluator, goal: Goal, space: AllocationSpace, effort: float, seed: int, staffing: Staffing
    ) -> None:
        super().__init__(evaluator, goal._replace(margin=max(goal.margin, evaluator.noisy)), space, effort, seed)
        self.staffing, self.method = staffing, "an integer programme"

    def solve(self, starts: Sequence[Allocation]) -> Allocation:
        self.need = self.repaired(self._square_root_staffing())
        tried = [self._covered(self.need)]
        reach = np.sqrt(self._load + 4) / 3 / self.layout.jobs_per_unit
        rounds = ROUNDS + max(round(math.log2(reach.max())), 0)
        for number in range(rounds):
            self.evaluator.stage = f"choosing the shifts, round {number + 1} of {rounds}"
            tried.append(self._replanned(tried[-1], np.maximum(np.rint(reach / 2**number), 1).astype(np.int64)))
            before, after = map(self._merit, tried[-2:])
            if number >= rounds - ROUNDS and before[0] == 0 and after <= before:
                break
        if self._terms(tried[-1]).score[SLACK] < 0:
            tried.append(self._covered(self.repaired(tried[-1])))
        self.goal = self.goal._replace(margin=self.goal.margin * (not self.evaluator.noisy))
        return max(tried, key=self._merit)

    def more(self, allocation: Allocation, verdict: Verdict, attempt: int) -> Allocation:
        return self._covered(super().more(allocation, verdict, attempt))

    def _covered(self, units: Allocation) -> Allocation:
        return self.staffing.at_work(self.staffing.scheduled(units))

    def _merit(self, units: Allocation) -> tuple[float, float]:
        slack, gain = super()._merit(units)
        return slack, -float(self.staffing.scheduled(units).sum()) if self.goal.figure == "units" else gain

    def _replanned(self, units: Allocation, step: Allocation) -> Allocation:
        """The variables are the people on each shift, and then each cell's units at work and change in each term."""
        (rows, entries), cells, base = units.shape, units.size, self._terms(units)
        levels = np.array([self._bounded(units + move * step) for move in MOVES]).reshape(len(MOVES), cells)
        changes = self.changes(units, step, np.ones(units.shape, bool), MOVES).reshape(len(MOVES), -1, cells)
        rent = self.layout.costs * self.layout.objective.spend * -self.goal.sign if self.goal.figure != "units" else 1
        rent = np.broadcast_to(rent, units.shape).ravel() / rows  # of a unit at work
        changes[:, COST] -= rent * (levels - units.ravel())
        harmless = changes[:, MISSES] <= np.minimum(changes[:, MISSES].min(axis=0), 0) + 1e-9
        least = np.where(harmless, levels, levels[-1]).min(axis=0)

        cover = sparse.kron(self.staffing.covering(rows), sparse.eye(entries)).tocsr() * self.staffing.present
        terms, one = [COST, *range(EXCESS, changes.shape[1])], sparse.eye(cells, format="csr")
        scales = [rent.max() or 1.0, *(np.abs(changes[:, term]).max() or 1.0 for term in terms[1:])]
        blocks: list[list[sparse.csr_array | None]] = [[cover, -one, *[None] * len(terms)]]
        lower = [np.zeros(cells)]
        for number, (term, scale) in enumerate(zip(terms, scales, strict=True)):
            own = [one if each == number else None for each in range(len(terms))]
            for slope, intercept in _tangents(levels, changes[:, term] / scale):
                blocks.append([None, sparse.diags(-slope), *own])
                lower.append(intercept)
            if term != COST:
                blocks.append([None, None, *(each if each is None else -np.ones((1, cells)) for each in own)])
                lower.append(base.excess[[term - EXCESS]] / scale)
        shifts, free = cover.shape[1], np.full(cells * len(terms), np.inf)
        paid = np.concatenate([rent @ cover / scales[0], np.zeros(cells), np.ones(cells), np.zeros(len(free) - cells)])
        whole = np.repeat([1, self.staffing.present < 1, 0], [shifts, cells, len(free)])
        bounds = scipy.optimize.Bounds(
            np.concatenate([np.zeros(shifts), least, -free]),
            np.concatenate([np.full(shifts, np.inf), levels[-1], free]),
        )
        constraints = scipy.optimize.LinearConstraint(sparse.block_array(blocks), lb=np.concatenate(lower))
        # Where shrinkage is rounded in small teams, the last 3% of a unit in each cell takes minutes to prove.
        gap = max(SOLVER["mip_rel_gap"], 0.03 * (self.staffing.present < 1) / max(units.mean(), 1))
        options = SOLVER | {"mip_rel_gap": gap}
        found = scipy.optimize.milp(paid, integrality=whole, bounds=bounds, constraints=constraints, options=options)
        if found.x is None:
            return self._covered(self.repaired(units))
        return np.floor(cover @ np.rint(found.x[:shifts]) + 1e-9).astype(np.int64).reshape(units.shape)


def _tangents(levels: Integers, values: Floats) -> list[tuple[Floats, Floats]]:
    """Lines whose maximum is a convex curve for each cell, which is 0 at the middle level. Sorting evens out noise."""
    widths = np.diff(levels, axis=0)
    slopes = np.where(widths > 0, np.diff(values, axis=0) / np.maximum(widths, 1), np.nan)
    middle = len(levels) // 2
    nearest = np.nan_to_num(np.where(np.isnan(slopes[middle]), slopes[middle - 1], slopes[middle]))
    for position in range(middle - 1, -1, -1):
        slopes[position] = np.where(
            np.isnan(slopes[position]), nearest if position == middle - 1 else slopes[position + 1], slopes[position]
        )
    slopes = np.sort(np.where(np.isnan(slopes), nearest, slopes), axis=0)
    heights = np.vstack([0 * widths[0], (slopes * widths).cumsum(axis=0)])
    heights -= heights[middle]
    return [(slope, height - slope * level) for slope, height, level in zip(slopes, heights, levels, strict=False)]
