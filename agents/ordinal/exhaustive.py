"""Taking the best of all allocations on one interval's estimates."""

import math

import numpy as np

from desalloc_gym import limits
from desalloc_gym.agents.base import NotApplicable
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.whatif import Estimator, best_split


class ExhaustiveSearch:
    """Where the objective is a sum over entries this is a small dynamic programme. Otherwise it tries every one."""

    def __init__(self, layout: Layout) -> None:
        if not layout.separable and math.isinf(layout.space.size):
            raise NotApplicable(f"there are more allocations than the limit of {limits.EXHAUSTIVE_ALLOCATIONS:,}")
        self.layout = layout
        self.candidates = None if layout.separable else layout.space.all()

    def best(self, estimator: Estimator, current: Allocation) -> Allocation:
        if self.candidates is not None:
            return best_of(self.layout, self.candidates, estimator.values(self.candidates), current)
        space, sign = self.layout.space, self.layout.objective.sign
        return best_split(space, [-sign * curve for curve in estimator.curves(space.low, space.high)], current)


def best_of(layout: Layout, candidates: Allocation, values: np.ma.MaskedArray, current: Allocation) -> Allocation:
    """The candidate with the best value. Ties go to the nearest to `current`, which is kept if nothing is known."""
    if np.ma.getmaskarray(values).all():
        return current
    tied = candidates[np.ma.filled(values == values[layout.objective.argbest(values)], False)]
    return np.asarray(tied[layout.space.moved(current, tied).argmin()])
