"""The set of feasible allocations."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from desalloc_gym.model.fingerprint import ReadOnlyArrays, read_only
from desalloc_gym.util import limits

Allocation = NDArray[np.int64]


@dataclass(frozen=True)
class AllocationSpace(ReadOnlyArrays):
    """Whole numbers of units between bounds, one per entry, that sum to the budget if there is one.

    An entry is a controlled station, or one class's own queue at such a station.
    """

    names: tuple[str, ...]
    minimum: tuple[int, ...]
    maximum: tuple[int, ...]
    budget: int | None = None

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, allocation: ArrayLike) -> bool:
        units = np.asarray(allocation)
        return (
            units.shape == (len(self),)
            and bool(((self.low <= units) & (units <= self.high) & (units % 1 == 0)).all())
            and self.budget in (None, units.sum())
        )

    @cached_property
    def low(self) -> Allocation:
        return read_only(np.array(self.minimum, dtype=np.int64))

    @cached_property
    def high(self) -> Allocation:
        """The most that each entry can hold once the others have their minimum."""
        maximum = np.array(self.maximum, dtype=np.int64)
        spare = np.inf if self.budget is None else self.budget - self.low.sum()
        return read_only(np.minimum(maximum, self.low + spare).astype(np.int64))

    @cached_property
    def size(self) -> float:
        """The number of allocations, or infinity where that is past the limit of an exhaustive search."""
        cap = limits.EXHAUSTIVE_ALLOCATIONS + 1
        widths = (self.high - self.low + 1).tolist()
        if self.budget is None:
            count = math.prod(widths)
        else:
            spare = self.budget - int(self.low.sum())
            spare = min(spare, sum(widths) - len(widths) - spare)  # counting vacancies gives the same number
            if spare > 1 and sum(width > 1 for width in widths) > 1500:
                return math.inf
            ways = np.zeros(spare + 1, dtype=np.int64)  # by units handed out so far
            ways[0] = 1
            for width in widths:
                ways = ways.cumsum()
                ways[width:] -= ways[:-width].copy()
                ways = np.minimum(ways, cap)
                if ways.max() == cap:  # the counts rise toward the middle, and `spare` is not past it
                    return math.inf
            count = int(ways[spare])
        return count if count < cap else math.inf

    def numbers(self, allocations: ArrayLike, *, fractional: bool = False) -> NDArray[np.float64]:
        """Check that the last axis holds one capacity per entry. The budget and the bounds are not checked."""
        try:
            units = np.asarray(allocations)
        except ValueError:
            units = np.array(None)
        if units.dtype.kind not in "iuf" or units.shape[-1:] != (len(self),):
            raise ValueError(f"an allocation is {len(self)} numbers, for {self._listing()}; got {allocations!r:.80}")
        if not ((units >= 0) & (units <= limits.UNITS)).all():
            raise ValueError(f"units must be from 0 to the limit of {limits.UNITS:,}; got {allocations!r:.80}")
        if not fractional and units.dtype.kind == "f" and (units % 1).any():
            raise ValueError(f"units must be whole numbers; got {allocations!r:.80}")
        return units.astype(np.float64)

    def one(self, allocation: ArrayLike, *, fractional: bool = False) -> NDArray[np.float64]:
        """As `numbers`, for a single allocation."""
        units = self.numbers(allocation, fractional=fractional)
        if units.ndim != 1:
            raise ValueError(f"expected one allocation, not an array of shape {units.shape}")
        return units

    def check(self, allocation: ArrayLike) -> Allocation:
        """The allocation as an array, or a `ValueError` that says why it is not feasible."""
        usual = type(allocation) is np.ndarray and allocation.dtype == np.int64 and allocation.shape == self.low.shape
        units = np.array(allocation) if usual else self.one(allocation).astype(np.int64)
        numbers = units.tolist()
        for name, held, least, most in zip(self.names, numbers, self.minimum, self.maximum, strict=True):
            if not least <= held <= most:
                raise ValueError(f"{name} must have from {least} to {most} units, not {held}")
        if self.budget not in (None, sum(numbers)):
            raise ValueError(f"the allocation sums to {sum(numbers)}, but the budget is {self.budget}")
        return units

    def all(self) -> Allocation:
        """Every allocation, one per row, in lexicographic order."""
        if math.isinf(self.size):
            raise ValueError(f"an exhaustive search is limited to {limits.EXHAUSTIVE_ALLOCATIONS:,} allocations")
        rows = np.zeros((1, 0), dtype=np.int64)
        for entry in range(len(self)):
            least, most = np.full(len(rows), self.low[entry]), np.full(len(rows), self.high[entry])
            if self.budget is not None:
                left = self.budget - rows.sum(axis=1)
                least = np.maximum(least, left - self.high[entry + 1 :].sum())
                most = np.minimum(most, left - self.low[entry + 1 :].sum())
            counts = most - least + 1
            column = np.arange(counts.sum()) + np.repeat(least - (counts.cumsum() - counts), counts)
            rows = np.column_stack([np.repeat(rows, counts, axis=0), column])
        return rows

    def neighbours(self, allocation: ArrayLike, step: int = 1) -> Allocation:
        """The allocations one move away: a unit changes entry or, without a budget, is added or removed."""
        units = np.asarray(allocation, dtype=np.int64)
        donors, receivers = np.flatnonzero(units - step >= self.low), np.flatnonzero(units + step <= self.high)
        if self.budget is None:
            rows = np.tile(units, (len(donors) + len(receivers), 1))
            rows[np.arange(len(donors)), donors] -= step
            rows[np.arange(len(donors), len(rows)), receivers] += step
            return rows
        i, j = np.nonzero(donors[:, None] != receivers)
        rows = np.tile(units, (len(i), 1))
        rows[np.arange(len(rows)), donors[i]] -= step
        rows[np.arange(len(rows)), receivers[j]] += step
        return rows

    def project(self, point: ArrayLike) -> NDArray[np.float64]:
        """The nearest real point within the bounds and on the budget."""
        point = np.asarray(point, dtype=np.float64)
        if self.budget is None:
            return np.clip(point, self.low, self.high)
        low, high = self.low.astype(np.float64), self.high.astype(np.float64)
        below, above = float((low - point).min()), float((high - point).max())
        for _ in range(60):
            shift = (below + above) / 2
            short = np.add.reduce(np.minimum(np.maximum(point + shift, low), high)) < self.budget  # quicker than clip
            below, above = (shift, above) if short else (below, shift)
        return np.clip(point + above, low, high)

    def nearest(self, point: ArrayLike) -> Allocation:
        """The allocation nearest to a real point."""
        whole = np.clip(np.rint(point), self.low, self.high)
        if whole.sum() == self.budget and (whole == point).all():
            return np.asarray(whole, np.int64)
        point = self.project(point)
        if self.budget is None:
            return np.rint(point).astype(np.int64)
        units = np.floor(point).astype(np.int64)
        by_remainder = np.argsort(np.where(units < self.high, units - point, 1), kind="stable")
        units[by_remainder[: self.budget - units.sum()]] += 1
        return units

    def sample(self, rng: np.random.Generator) -> Allocation:
        """A random allocation. All are equally likely, unless there are both a budget and maxima that bind."""
        if self.budget is None:
            return rng.integers(self.low, self.high, endpoint=True)
        shares = rng.dirichlet(np.ones(len(self)))
        return self.nearest(self.low + rng.multinomial(self.budget - int(self.low.sum()), shares))

    def moved(self, before: ArrayLike, after: ArrayLike) -> NDArray[np.int64]:
        """The number of moves between allocations, along the last axis."""
        changed = np.abs(np.asarray(after) - np.asarray(before)).sum(axis=-1)
        return changed if self.budget is None else changed // 2

    def _listing(self) -> str:
        return ", ".join(self.names) if len(self) <= 10 else f"{self.names[0]} to {self.names[-1]}"
