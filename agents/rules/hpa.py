"""The Horizontal Pod Autoscaler of Kubernetes, with no `behavior` set. An interval is its period of 15 s."""

from collections import deque
from typing import Any

import numpy as np

from desalloc_gym.agents.rules.base import Rule, checked, one_of
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.sim import Record
from desalloc_gym.util.errors import whole_number

TOLERANCE = 0.1
ROUNDING = 1e-9


class Hpa(Rule):
    """The highest ⌈units × metric / `target`⌉ of the last `window` intervals, but at most twice the units, or 4.

    The `metric` of a unit is its "utilisation", or its "concurrency", which counts all the jobs at its station.
    """

    name = "hpa"

    def __init__(
        self, layout: EnvLayout, target: float = 0.7, window: int = 20, metric: str = "utilisation", spare: str = "keep"
    ) -> None:
        super().__init__(layout)
        self.target, self.window = checked("target", target, 1e-3), whole_number("window", window)
        self.metric = one_of("metric", metric, "utilisation", "concurrency")
        self.spare = one_of("spare", spare, "keep", "share")
        self.lead_in_needed = self.window

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._recent: deque[Any] = deque(maxlen=self.window)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        in_use = ("waiting",) if self.layout.resource == "slots" else ("serving", "blocked")
        usage = self.mean_jobs(record, *(in_use if self.metric == "utilisation" else ("waiting", "serving", "blocked")))
        return self.within_budget(self.wishes(current, current - record.starting, usage), current, self.spare)

    def wishes(self, units: Any, ready: Any, usage: Any) -> Any:
        """`usage` is the metric summed over the ready units."""
        needed = usage / self.target
        # Before it scales up, units that are not ready count as idle. If they would be enough, nothing changes.
        steady = (needed >= (1 - TOLERANCE - ROUNDING) * ready) & (needed <= (1 + TOLERANCE + ROUNDING) * units)
        wish = np.maximum(np.where(steady, units, np.ceil(needed - ROUNDING)), 1)
        self._recent.extend([wish] if self._recent else [units, wish])
        return np.minimum(np.max(self._recent, axis=0), np.maximum(2 * units, 4))
