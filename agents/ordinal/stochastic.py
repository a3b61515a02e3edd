"""The descent on estimated costs, with a window that grows (Cassandras, Dai and Panayiotou 1998, section IV)."""

from desalloc_gym.agents.base import Controller
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.search.comparison import Candidates, Differences
from desalloc_gym.sim import Record
from desalloc_gym.util.errors import whole_number
from desalloc_gym.whatif import Estimator
from desalloc_gym.whatif.records import joined


class OrdinalDescent(Controller):
    """Make one comparison per window. The k-th window has k × `step` events, up to `longest`, in whole intervals."""

    watches = 0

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
