"""Controllers on Time Warping estimates, whose paths restart with each interval."""

from desalloc_gym.agents.base import Controller
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.search.comparison import Candidates, Differences
from desalloc_gym.search.exhaustive import ExhaustiveSearch
from desalloc_gym.sim import Record
from desalloc_gym.util.errors import whole_number
from desalloc_gym.whatif import Estimator

LARGE = 32  # with more entries, a move re-estimates only its donor and its receiver, as if the costs were separable


class TwaDescent(Controller):
    """Move a unit from the least to the most sensitive station (Panayiotou and Cassandras).

    The paper does not say when to wait for new data. Here that is after `moves` moves, or when no candidate is left.
    Without a budget, a move adds or removes a unit.
    """

    watches = 0

    def __init__(self, layout: EnvLayout, moves: int = 1) -> None:
        super().__init__(layout)
        self.moves = whole_number("moves", moves)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        estimator, allocation = Estimator(record), current.copy()
        differences, move = Differences.estimated(estimator, allocation), None
        for _ in range(self.moves):
            if move:
                stale = list(move) if len(allocation) > LARGE else slice(None)
                differences.last[stale], differences.next[stale] = Differences.estimated(estimator, allocation, stale)
            candidates = Candidates(len(allocation))
            while not (move := candidates.step(self.layout, allocation, differences)) and not candidates.spent:
                pass
            if not move:
                break
        return allocation


class TwaExhaustive(Controller):
    """Take the allocation that would have done best in the last interval."""

    watches = 0

    def __init__(self, layout: EnvLayout) -> None:
        super().__init__(layout)
        self.search = ExhaustiveSearch(layout)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        return self.search.best(Estimator(record), current)
