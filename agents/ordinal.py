"""The published controllers that compare what-if estimates, and move toward the better allocation.

Those of Panayiotou and Cassandras use Time Warping, whose paths restart with each interval. Those of Martinelli,
Nicosia and Valigi (2000) use marking: as in their paper, each path starts empty and stops when it needs a value that
was not observed. The ordinal descent is that of Cassandras, Dai and Panayiotou (1998, section IV).
"""

import math
from dataclasses import replace

import numpy as np

from desalloc_gym.agents.base import Controller
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.search.descent import Candidates, Differences
from desalloc_gym.search.exhaustive import ExhaustiveSearch, best_by_parts, best_of
from desalloc_gym.sim import Record
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NotApplicable, whole_number
from desalloc_gym.whatif import Estimator
from desalloc_gym.whatif.records import joined
from desalloc_gym.whatif.resumed import BACKLOG, ResumedPaths, path_count

LARGE = 32  # with more entries, a move re-estimates only its donor and its receiver, as if the costs were separable


class TwaDescent(Controller):
    """Move a unit from the least to the most sensitive station (Panayiotou and Cassandras).

    The paper does not say when to wait for new data. Here that is after `moves` moves, or when no candidate is left.
    Without a budget, a move adds or removes a unit.
    """

    lead_in_needed = 0

    def __init__(self, layout: EnvLayout, moves: int = 1) -> None:
        super().__init__(layout)
        self.moves = whole_number("moves", moves)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        estimator, allocation = Estimator(record), current.copy()
        differences, move = Differences.estimated(estimator, allocation), None
        for _ in range(self.moves):
            if move:
                stale = np.array(move) if len(allocation) > LARGE else slice(None)
                differences.last[stale], differences.next[stale] = Differences.estimated(estimator, allocation, stale)
            candidates = Candidates(len(allocation))
            while not (move := candidates.step(self.layout, allocation, differences)) and not candidates.spent:
                pass
            if not move:
                break
        return allocation


class TwaExhaustive(Controller):
    """Take the allocation that would have done best in the last interval."""

    lead_in_needed = 0

    def __init__(self, layout: EnvLayout) -> None:
        super().__init__(layout)
        self.search = ExhaustiveSearch(layout)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        return self.search.best(Estimator(record), current)


class MarkingBasic(Controller):
    """Take the allocation that would have done best since the start (Algorithm 3). It is for steady traffic.

    A path that falls more than `backlog` values behind in a stream skips the oldest.
    """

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

    lead_in_needed = 0

    def __init__(self, layout: EnvLayout) -> None:
        super().__init__(layout)
        self.search = ExhaustiveSearch(layout)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        return self.search.best(Estimator(record, "marking"), current)


class MarkingLocal(Controller):
    """Move one unit if that would have done better in the last interval (Algorithm 4).

    Where more than `neighbours` moves could be possible, it tries only those between the most promising entries.
    """

    lead_in_needed = 0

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
        return best_of(self.layout, candidates, estimator.estimates(candidates), current)

    def _promising(self, estimator: Estimator, current: Allocation) -> Allocation:
        """Moves from the entries that lose least by giving up a unit to those that gain most by taking one."""
        differences, count = Differences.estimated(estimator, current), math.isqrt(self.neighbours)
        low, high = current.copy(), current.copy()
        donors, receivers = np.argsort(-differences.last)[:count], np.argsort(differences.next)[:count]
        low[donors] -= np.isfinite(differences.last[donors])
        high[receivers] += np.isfinite(differences.next[receivers])
        return replace(self.layout.space, minimum=tuple(low), maximum=tuple(high)).neighbours(current)


class OrdinalDescent(Controller):
    """Make one comparison per window. The k-th window has k × `step` events, up to `longest`, in whole intervals.

    `longest` bounds the memory. A small one lets the agent follow changes, at the price of never settling.
    """

    lead_in_needed = 0

    def __init__(self, layout: EnvLayout, step: int = 3_000, longest: int = 2_000_000) -> None:
        super().__init__(layout)
        self.step, self.longest = whole_number("step", step), whole_number("longest", longest)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self.iterations = 0
        self._candidates = Candidates(len(self.layout.space))
        self._window: list[Record] = []
        self._events = 0

    def decide(self, current: Allocation, record: Record) -> Allocation:
        if self._window and (self._window[-1].end != record.start or (self._window[-1].allocation != current).any()):
            self._window, self._events = [], 0  # someone else has set the allocation, or an interval was missed
        self._window.append(record)
        self._events += record.events
        if self._events < min((self.iterations + 1) * self.step, self.longest):
            return current

        estimator, allocation = Estimator(joined(self._window)), current.copy()
        self._window, self._events, self.iterations = [], 0, self.iterations + 1
        if self._candidates.spent:
            self._candidates = Candidates(len(allocation))
        self._candidates.step(self.layout, allocation, Differences.estimated(estimator, allocation))
        return allocation
