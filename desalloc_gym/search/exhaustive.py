"""Taking the best of all allocations on their estimates."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from desalloc_gym.model import Allocation, AllocationSpace, Layout
from desalloc_gym.search.separable import best_split
from desalloc_gym.sim import Record
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.tables import Floats
from desalloc_gym.whatif import Estimator


class ExhaustiveSearch:
    """Where the objective is a sum over entries this is a small dynamic programme. Otherwise it tries every one."""

    def __init__(self, layout: Layout) -> None:
        if not layout.separable and math.isinf(layout.space.size):
            raise NotApplicable(f"there are more allocations than the limit of {limits.EXHAUSTIVE_ALLOCATIONS:,}")
        self.layout = layout
        bounded_by_jobs = layout.budget is None and not any(source.saturated for source in layout.sources)
        self.candidates = None if layout.separable or bounded_by_jobs else layout.space.all()

    def best(self, estimator: Estimator, current: Allocation) -> Allocation:
        space, sign = self.layout.space, self.layout.objective.sign
        if self.layout.separable:
            return best_split(space, [-sign * curve for curve in estimator.curves(space.low, space.high)], current)
        candidates = self._worth_trying(estimator.record, current) if self.candidates is None else self.candidates
        return best_of(self.layout, candidates, estimator.estimates(candidates), current)

    def _worth_trying(self, record: Record, current: Allocation) -> Allocation:
        """Units beyond one for each job of the interval would stay idle, so they could only add to the cost."""
        space, jobs = self.layout.space, len(record.contents) + len(record.arrivals)
        enough = np.maximum(np.maximum(current, record.allocation), jobs + record.allocation - record.usable)
        return replace(space, maximum=tuple(np.minimum(space.high, enough).tolist())).all()


def best_of(layout: Layout, candidates: Allocation, values: Floats, current: Allocation) -> Allocation:
    """The candidate with the best value. Ties go to the nearest to `current`, which is kept if all values are NaN."""
    gains = layout.objective.sign * values
    known = gains[np.isfinite(gains)]
    if not len(known):
        return current
    tied = candidates[gains == known.max()]
    return np.asarray(tied[layout.space.moved(current, tied).argmin()])


def best_by_parts(layout: Layout, parts: Sequence[tuple[Any, Allocation, Any]], current: Allocation) -> Allocation:
    """Each part gives its entries, every way to supply them, and its term of the objective for each; NaN without data.

    The best way is found for each number of units that a part may hold, and then the best split among the parts.
    """
    choices, costs = [], []
    for entries, ways, terms in parts:
        totals, distances = ways.sum(axis=1), np.abs(ways - current[entries]).sum(axis=1)
        cost = -layout.objective.sign * terms
        if np.isnan(cost[distances.argmin()]):  # nothing to compare with, so the part stays as it is
            cost = np.where(distances == 0, 0.0, np.nan)
        order = np.lexsort((distances, cost, totals))  # NaN comes last
        best = order[np.unique(totals[order], return_index=True)[1]]
        choices.append(ways[best])
        costs.append(cost[best])
    low, high = (tuple(int(ways[end].sum()) for ways in choices) for end in (0, -1))
    held = [current[entries].sum() for entries, _, _ in parts]
    split = best_split(AllocationSpace(("",) * len(parts), low, high, layout.budget), costs, held)
    allocation = current.copy()
    for (entries, _, _), ways, row in zip(parts, choices, split - low, strict=True):
        allocation[entries] = ways[row]
    return allocation
