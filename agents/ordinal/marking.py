"""The controllers of Martinelli, Nicosia and Valigi (2000).

As in the paper, each path starts empty and stops when it needs a value that was not observed.
"""

import math
from dataclasses import replace

import numpy as np

from desalloc_gym.agents.base import Controller
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.search.comparison import Differences
from desalloc_gym.search.exhaustive import ExhaustiveSearch, best_by_parts, best_of
from desalloc_gym.sim import Record
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NotApplicable, whole_number
from desalloc_gym.whatif import Estimator
from desalloc_gym.whatif.resumed import BACKLOG, ResumedPaths, path_count


class MarkingBasic(Controller):
    """Take the allocation that would have done best since the start (Algorithm 3). It is for steady traffic."""

    def __init__(self, layout: EnvLayout, backlog: int = BACKLOG) -> None:
        if path_count(layout) > limits.RESUMED_PATHS:
            raise NotApplicable(f"it keeps a path for every allocation, and the limit is {limits.RESUMED_PATHS:,}")
        super().__init__(layout)
        self.backlog = whole_number("backlog", backlog, least=2)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self.paths = ResumedPaths(self.layout, self.backlog)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        if self.paths.end not in (None, record.start):  # a new episode, or an interval was missed
            self.paths = ResumedPaths(self.layout, self.backlog)
        self.paths.extend(record)
        parts = zip(self.paths.parts, self.paths.terms(), strict=True)
        return best_by_parts(self.layout, [(part.entries, part.allocations, terms) for part, terms in parts], current)


class MarkingGlobal(Controller):
    """Take the allocation that would have done best in the last interval (Algorithm 4)."""

    watches = 0

    def __init__(self, layout: EnvLayout) -> None:
        super().__init__(layout)
        self.search = ExhaustiveSearch(layout)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        return self.search.best(Estimator(record, "marking"), current)


class MarkingLocal(Controller):
    """Move one unit if that would have done better in the last interval (Algorithm 4).

    Where more than `neighbours` moves could be possible, it tries only those between the most promising entries.
    """

    watches = 0

    def __init__(self, layout: EnvLayout, neighbours: int = 400) -> None:
        super().__init__(layout)
        self.neighbours = whole_number("neighbours", neighbours, least=4)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        estimator, entries = Estimator(record, "marking"), len(current)
        few = (2 * entries if self.layout.budget is None else entries * (entries - 1)) <= self.neighbours
        candidates = np.vstack(
            [current, self.layout.neighbours(current) if few else self._promising(estimator, current)]
        )
        candidates = candidates[(candidates == current)[:, ~estimator.informed].all(axis=1)]
        return best_of(self.layout, candidates, estimator.values(candidates), current)

    def _promising(self, estimator: Estimator, current: Allocation) -> Allocation:
        """Moves from the entries that lose least by giving up a unit to those that gain most by taking one."""
        differences, count = Differences.estimated(estimator, current), math.isqrt(self.neighbours)
        low, high = current.copy(), current.copy()
        donors, receivers = np.argsort(-differences.last)[:count], np.argsort(differences.next)[:count]
        low[donors] -= np.isfinite(differences.last[donors])
        high[receivers] += np.isfinite(differences.next[receivers])
        return replace(self.layout.space, minimum=tuple(low), maximum=tuple(high)).neighbours(current)
