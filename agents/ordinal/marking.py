"""The time-local controllers of Martinelli, Nicosia and Valigi (2000, Algorithm 4).

As in the paper, each path starts empty and stops when it needs a value that was not observed.
"""

import numpy as np

from desalloc_gym.agents.base import Controller
from desalloc_gym.agents.ordinal.exhaustive import ExhaustiveSearch, best_of
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.sim import Record
from desalloc_gym.whatif import Estimator


class MarkingGlobal(Controller):
    """Take the allocation that would have done best in the last interval."""

    def __init__(self, layout: EnvLayout) -> None:
        super().__init__(layout)
        self.search = ExhaustiveSearch(layout)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        return self.search.best(Estimator(record, "marking"), current)


class MarkingLocal(Controller):
    """Move one unit if that would have done better in the last interval."""

    def decide(self, current: Allocation, record: Record) -> Allocation:
        estimator = Estimator(record, "marking")
        candidates = np.vstack([current, self.layout.neighbours(current)])
        candidates = candidates[(candidates == current)[:, ~estimator.informed].all(axis=1)]
        return best_of(self.layout, candidates, estimator.values(candidates), current)
