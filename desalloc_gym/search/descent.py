"""The descent of Cassandras, Dai and Panayiotou (1998).

Its step is shared with the controllers. On known costs it is their Algorithm S1, and ends at the optimum (Theorem 1).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from desalloc_gym.model import Allocation, Layout

if TYPE_CHECKING:  # `descend` needs no simulator
    from desalloc_gym.whatif import Estimator

Cost = Callable[[int], float] | Sequence[float] | NDArray[Any]  # a function of the units held, or a table from 0
ROUNDING = 1e-14  # of a cost; a smaller gain is a tie


class Differences(NamedTuple):
    """With L(n) an entry's cost at n units, D(n) = L(n) − L(n − 1), which is negative and rises with n."""

    last: NDArray[np.float64]  # D(n); −∞ where the entry cannot give a unit
    next: NDArray[np.float64]  # D(n + 1); +∞ where it cannot take one

    @classmethod
    def estimated(
        cls, estimator: "Estimator", allocation: Allocation, entries: NDArray[np.int64] | slice = slice(None)
    ) -> "Differences":
        """An entry with no data neither gives nor takes."""
        layout = estimator.layout
        less, more = estimator.differences(allocation, entries)
        sign = layout.objective.sign
        return cls(
            np.where(np.isnan(less) | (allocation <= layout.space.low)[entries], -np.inf, sign * less),
            np.where(np.isnan(more) | (allocation >= layout.space.high)[entries], np.inf, -sign * more),
        )


class Candidates:
    """The paper's set C: the entries that may still give or take a unit."""

    def __init__(self, entries: int) -> None:
        self.members = np.arange(entries)

    @property
    def spent(self) -> bool:
        return len(self.members) < 2

    def resize(self, allocation: Allocation, differences: Differences, least: int) -> tuple[int] | None:
        """Without a budget: add or remove the one unit that gains most, and return its entry, or else drop everyone."""
        gains = np.concatenate([-differences.next, np.where(allocation > least, differences.last, -np.inf)])
        removing, entry = divmod(int(gains.argmax()), len(allocation))
        if gains.max() > 0:
            allocation[entry] += 1 - 2 * removing
            return (entry,)
        self.members = self.members[:0]
        return None

    def step(self, layout: Layout, allocation: Allocation, differences: Differences) -> tuple[int, ...] | None:
        """The last server stays, since a closed station yields no data by which to open it again."""
        if layout.budget is None:
            return self.resize(allocation, differences, int(layout.resource == "servers"))
        return None if self.spent else self.compare(allocation, differences)

    def compare(self, allocation: Allocation, differences: Differences) -> tuple[int, int] | None:
        """Move a unit from the least to the most sensitive member and return the two, or else drop the latter."""
        last = differences.last[self.members]
        largest = last.argmax()
        last[largest] = np.inf
        donor, receiver = int(self.members[largest]), int(self.members[last.argmin()])
        if differences.next[receiver] < differences.last[donor]:
            allocation[donor] -= 1
            allocation[receiver] += 1
            return donor, receiver
        self.members = self.members[self.members != receiver]
        return None


@dataclass(frozen=True)
class Descent:
    allocation: Allocation
    cost: float  # the weighted sum
    steps: int  # comparisons: at most K + 2(N − 1), for K units and N costs
    moves: tuple[tuple[int, int], ...] = field(repr=False)  # (donor, receiver); each lowers the cost


def descend(
    costs: Sequence[Cost],
    start: ArrayLike,
    *,
    weights: ArrayLike = 1.0,
    minimum: ArrayLike = 0,
    maximum: ArrayLike = math.inf,
) -> Descent:
    """Share the units of `start` so that the weighted sum of convex costs is least, moving one at a time.

    A cost is asked only for the units next to those that it holds. One that is seen not to be convex raises
    `ValueError`.

    Args:
        costs: For each entry, a function of its units, or a table from 0 units up.
        start: The units that each entry holds at first.
        weights: Of the costs. Like the bounds, one number, or one for each entry.
        minimum: The fewest units that an entry may hold.
        maximum: The most.
    """
    problem = _Problem(costs, start, weights, minimum, maximum)
    candidates, steps, moves = Candidates(len(costs)), 0, []
    while not candidates.spent:
        steps += 1
        if move := candidates.compare(problem.allocation, problem.differences):
            moves.append(move)
            for entry in move:
                problem.evaluate(entry)
    total = math.fsum(problem.cost(entry, units) for entry, units in enumerate(problem.allocation.tolist()))
    return Descent(problem.allocation, total, steps, tuple(moves))


def is_optimal(
    costs: Sequence[Cost],
    allocation: ArrayLike,
    *,
    weights: ArrayLike = 1.0,
    minimum: ArrayLike = 0,
    maximum: ArrayLike = math.inf,
) -> bool:
    """Whether no entry would gain more from a unit than another would lose. For convex costs, that is the optimum.

    Args:
        costs: For each entry, a function of its units, or a table from 0 units up.
        allocation: The units that each entry holds.
        weights: Of the costs. Like the bounds, one number, or one for each entry.
        minimum: The fewest units that an entry may hold.
        maximum: The most.
    """
    differences = _Problem(costs, allocation, weights, minimum, maximum).differences
    return bool(differences.next.min() >= differences.last.max())


class _Problem:
    def __init__(
        self, costs: Sequence[Cost], start: ArrayLike, weights: ArrayLike, minimum: ArrayLike, maximum: ArrayLike
    ) -> None:
        if callable(costs) or not len(costs) or not all(callable(cost) or np.ndim(cost) == 1 for cost in costs):
            raise ValueError("costs must be a list, with a function or a table of costs for each entry")
        self._costs, count = costs, len(costs)
        if np.shape(start) != (count,):
            raise ValueError(f"an allocation is {count} numbers, one for each cost; got {start!r:.60}")
        units, self._weights = _per_entry("units", start, count), _per_entry("weights", weights, count)
        tabled = [math.inf if callable(cost) else len(cost) - 1 for cost in costs]
        self._low = np.ceil(_per_entry("minimum", minimum, count))
        self._high = np.floor(np.minimum(_per_entry("maximum", maximum, count), tabled))
        for entry, (held, low, high) in enumerate(zip(units.tolist(), self._low, self._high, strict=True)):
            if not (low <= held <= high and held.is_integer()):
                raise ValueError(f"entry {entry} must have a whole number from {low:g} to {high:g}, not {held:g}")
        self.allocation: Allocation = units.astype(np.int64)
        self._known: dict[tuple[int, int], float] = {}
        self.differences = Differences(np.empty(count), np.empty(count))
        for entry in range(count):
            self.evaluate(entry)

    def cost(self, entry: int, units: int) -> float:
        if (entry, units) not in self._known:
            cost = self._costs[entry]
            value = float(self._weights[entry]) * float(cost(units) if callable(cost) else cost[units])
            if not math.isfinite(value):
                raise ValueError(f"cost {entry} is {value} at {units} units; set minimum or maximum to rule that out")
            self._known[entry, units] = value
        return self._known[entry, units]

    def evaluate(self, entry: int) -> None:
        """Bring one entry's differences up to date."""
        units = int(self.allocation[entry])
        now, last, following = self.cost(entry, units), -math.inf, math.inf
        if units > self._low[entry]:
            less = self.cost(entry, units - 1)
            last = now - less - ROUNDING * (abs(now) + abs(less))
        if units < self._high[entry]:
            more = self.cost(entry, units + 1)
            following = more - now + ROUNDING * (abs(now) + abs(more))
        if following < last:
            raise ValueError(
                f"cost {entry} is not convex at {units} units: its differences fall from {last:g} to {following:g}"
            )
        self.differences.last[entry], self.differences.next[entry] = last, following


def _per_entry(name: str, value: ArrayLike, count: int) -> NDArray[np.float64]:
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iuf" or numbers.shape not in ((), (count,)) or not (numbers >= 0).all():
        raise ValueError(f"{name} must be numbers from 0, one for each of the {count} costs; got {value!r:.60}")
    return np.broadcast_to(numbers.astype(np.float64), count)
