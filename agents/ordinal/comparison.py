"""The step that the descents share (Cassandras, Dai and Panayiotou 1998)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.model import Allocation, Layout
from desalloc_gym.whatif import Estimator


class Differences(NamedTuple):
    """With L(n) an entry's cost at n units, D(n) = L(n) − L(n − 1), which is negative and rises with n."""

    last: NDArray[np.float64]  # D(n); −∞ where the entry cannot give a unit
    next: NDArray[np.float64]  # D(n + 1); +∞ where it cannot take one

    @classmethod
    def estimated(cls, estimator: Estimator, allocation: Allocation) -> "Differences":
        """An entry with no data neither gives nor takes."""
        layout: Layout = estimator.layout
        less, more = estimator.differences(allocation)
        sign = layout.objective.sign
        return cls(
            np.where(np.isnan(less) | (allocation <= layout.space.low), -np.inf, sign * less),
            np.where(np.isnan(more) | (allocation >= layout.space.high), np.inf, -sign * more),
        )


def compare(allocation: Allocation, candidates: list[int], differences: Differences) -> bool:
    """Move one unit from the least to the most sensitive candidate, or else drop the latter. Says whether it moved."""
    donor = max(candidates, key=lambda entry: differences.last[entry])
    receiver = min((entry for entry in candidates if entry != donor), key=lambda entry: differences.last[entry])
    if differences.next[receiver] < differences.last[donor]:
        allocation[donor] -= 1
        allocation[receiver] += 1
        return True
    candidates.remove(receiver)
    return False
