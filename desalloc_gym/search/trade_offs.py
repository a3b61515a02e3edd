"""The best allocation at each budget, and the cheapest that meets targets, for any repeatable way of measuring one."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.model import Allocation, AllocationSpace
from desalloc_gym.search.hill_climbing import climb
from desalloc_gym.util.errors import suggest
from desalloc_gym.util.times import per_second, seconds

Measured = Mapping[str, Any]  # by figure: a number, or an array that a target has to hold for throughout

POINTS = 100  # the most budgets on a frontier
EXCHANGES = 8  # tried at one step, of those that the marginal figures say are best


class Target(NamedTuple):
    figure: str
    sign: int  # +1 for at least, and -1 for at most
    value: float
    text: str = ""  # as the user wrote it

    @classmethod
    def parse(cls, text: Any, figures: Sequence[str]) -> "Target":
        """Such as `throughput>=50/h`, `lead-time<=30min` or `loss<=1%`."""
        found = (
            re.fullmatch(r"\s*([\w -]+?)\s*(>=?|<=?|≥|≤)\s*(\S.{0,60}?)\s*", text) if isinstance(text, str) else None
        )
        if not found:
            raise ValueError(
                f'a target is a figure, >= or <=, and a number, such as "throughput>=50/h"; got {text!r:.60}'
            )
        figure, word = re.sub("[ _]", "-", found[1].lower()), found[3]
        if figure not in figures:
            raise ValueError(f"a target cannot be set on {figure!r}; {suggest(figure, figures)}")
        try:
            value = float(word.removesuffix("%")) / (100 if word.endswith("%") else 1)
        except ValueError:
            value = (per_second if "/" in word else seconds)(word) if word[0].isdigit() else np.nan
        if not np.isfinite(value):
            raise ValueError(f"the target {text!r} needs a finite number, with or without a unit")
        return cls(figure, 1 if found[2][0] in ">≥" else -1, value, text.strip())

    def __str__(self) -> str:
        return self.text or f"{self.figure}{'>=' if self.sign > 0 else '<='}{self.value:g}"

    def slack(self, measured: Measured) -> Any:
        """As a share of the value; negative where it is missed."""
        return self.sign * (np.atleast_1d(measured[self.figure]) - self.value) / (abs(self.value) or 1.0)


class TradeOffs:
    """`measure` gives an allocation's figures, among them `gain`, of which more is better. `space` has no budget."""

    def __init__(self, space: AllocationSpace, measure: Callable[[Allocation], Measured]) -> None:
        self.space, self._measure, self._steps = space, measure, np.eye(len(space), dtype=np.int64)
        self._known: dict[bytes, Measured] = {}

    def at(self, allocation: Allocation) -> Measured:
        if (key := allocation.tobytes()) not in self._known:
            self._known[key] = {"units": int(allocation.sum()), **self._measure(allocation)}
        return self._known[key]

    def shortfall(self, allocation: Allocation, targets: Sequence[Target]) -> float:
        return float(sum(-np.minimum(target.slack(self.at(allocation)) + 1e-12, 0).sum() for target in targets))

    def best(self, total: int, start: Any, targets: Sequence[Target] = (), rounds: int = 100) -> Allocation:
        """The best split of `total` that meets the targets or, failing that, the one that misses them least."""
        space = replace(self.space, budget=total)
        first = space.nearest(start)
        if len(space) == 1 or (space.low == space.high).all():
            return first
        scale = abs(self.at(first)["gain"]) or 1.0

        def gains(rows: Allocation) -> Any:
            missed = np.array([self.shortfall(row, targets) for row in rows])
            return np.array([self.at(row)["gain"] for row in rows]) / scale - (missed > 0) * 100 - 1e4 * missed

        return climb(space, gains, [first], rounds)

    def frontier(self, anchor: Allocation) -> list[Allocation]:
        """By total, from the least to twice the anchor's, found by walking away from it in both directions."""
        total, space = int(anchor.sum()), self.space
        least, most = int(space.low.sum()), min(max(2 * total, total + 4), int(space.high.sum()))
        stride, found = -(-max(most - least, 1) // POINTS), {total: anchor}
        for end, sign in ((least, -1), (most, 1)):
            current, count = anchor, 0
            while left := abs(end - int(current.sum())):
                current, count = self._resized(current, sign, min(stride, left)), count + 1
                current = self.best(int(current.sum()), current, rounds=2) if count % 4 == 0 else current
                found[int(current.sum())] = current
        return [found[total] for total in sorted(found)]

    def cheapest(self, targets: Sequence[Target], cost: str, start: Allocation) -> Allocation:
        """The one with the least of the figure `cost` that meets the targets or, if none is found, the nearest miss."""
        low, tried = self.space.low, [np.clip(start, self.space.low, self.space.high)]
        while self.shortfall(tried[-1], targets) and len(tried) < 9:
            tried.append(np.minimum(2 * tried[-1] + 1, self.space.high))
        current = min(tried, key=lambda row: self.shortfall(row, targets))
        if self.shortfall(current, targets):
            current = climb(
                self.space, lambda rows: -np.array([self.shortfall(r, targets) for r in rows]), [current], 30
            )
            if self.shortfall(current, targets):
                return current
        ample, under, over = current, 0.0, 1.0
        for _ in range(6):  # all entries together, as far as that goes
            share = (under + over) / 2
            row = low + np.ceil(share * (ample - low)).astype(np.int64)
            under, over, current = (share, over, current) if self.shortfall(row, targets) else (under, share, row)
        step = max(int((current - low).max()) // 4, 1)
        while step:
            better = self._cheaper(current, step, targets, cost)
            current, step = (current, step // 2) if better is None else (better, step)
        return current

    def _resized(self, current: Allocation, sign: int, units: int) -> Allocation:
        """With so many units more or fewer, each where one alone does best."""
        while units:
            rows = [row for row in current + sign * self._steps if row in self.space]
            rows.sort(key=lambda row: -self.at(row)["gain"])
            chosen = rows[: min(units, max(len(rows) // 2, 1))]
            current, units = current + np.sum([row - current for row in chosen], axis=0), units - len(chosen)
        return current

    def _cheaper(self, current: Allocation, step: int, targets: Sequence[Target], cost: str) -> Allocation | None:
        """A neighbour that meets the targets and costs less or, for the same cost, has more to spare."""

        def change(row: Allocation) -> tuple[float, float]:
            slacks = [min(target.slack(self.at(each)).min() for target in targets) for each in (row, current)]
            return self.at(row)[cost] - self.at(current)[cost], slacks[0] - slacks[1]

        def improves(row: Allocation) -> bool:
            return not self.shortfall(row, targets) and (change(row)[0], -change(row)[1]) < (0, -1e-12)

        fewer = [row for row in current - step * self._steps if row in self.space]
        if good := [row for row in fewer if improves(row)]:
            return min(good, key=lambda row: change(row)[0] / (max(-change(row)[1], 0) + 1e-9))
        if step > 1:
            return None
        spare, guesses = min(target.slack(self.at(current)).min() for target in targets), []
        for more in (row for row in current + self._steps if row in self.space):
            for less, times in ((less, times) for less in fewer for times in (1, 2, 4)):
                row = less + times * (more - current)
                dearer, slack = np.array(change(less)) + times * np.array(change(more))
                if dearer <= 0 and row in self.space and (row < current).any():
                    guesses.append((bool(spare + slack < 0), dearer if spare + slack >= 0 else 0.0, -slack, row))
        guesses.sort(key=lambda guess: guess[:3])
        return next((row for *_, row in guesses[:EXCHANGES] if improves(row)), None)
