"""The Knative Pod Autoscaler, with its default settings. An interval is its tick of 2 s."""

from collections import deque
from typing import Any

import numpy as np

from desalloc_gym.agents.rules.base import Rule, checked, one_of
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.sim import Record
from desalloc_gym.util.errors import whole_number

MOST_GROWTH = 1000  # in one tick, as a multiple of the ready units
ROUNDING = 1e-9


class Kpa(Rule):
    """⌈mean concurrency / `target`⌉ over `window` intervals, and never under half the ready units.

    It panics when the last tenth of the window wants `panic` times the ready units. It then follows the larger wish,
    and does not shrink until a whole window after that last held. With more than one unit it starts in a panic, since
    it has no history yet.
    """

    name = "kpa"

    def __init__(
        self, layout: EnvLayout, target: float = 0.7, window: int = 30, panic: float = 2.0, spare: str = "keep"
    ) -> None:
        super().__init__(layout)
        self.target, self.window = checked("target", target, 1e-3), whole_number("window", window)
        self.panic, self.spare = checked("panic", panic, 1), one_of("spare", spare, "keep", "share")

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._recent: deque[Any] = deque(maxlen=self.window)
        self._calm_for = np.full(len(self.layout.space), np.inf)  # intervals since the threshold was last passed
        self._peak = np.zeros(len(self.layout.space))  # the highest wish of this panic

    def decide(self, current: Allocation, record: Record) -> Allocation:
        wishes = self.wishes(current - record.starting, self.mean_jobs(record, "waiting", "serving", "blocked"))
        woken = self.by_entry(record.counts.tallies["arrivals"]) > 0  # any job starts a service that has scaled to zero
        return self.within_budget(np.maximum(wishes, woken), current, self.spare)

    def wishes(self, ready: Any, concurrency: Any) -> Any:
        """`concurrency` is the last interval's mean number of jobs, over those that a unit holds."""
        if not self._recent:
            self._calm_for, self._peak = np.where(ready > 1, 0.0, np.inf), ready.astype(float)
        self._recent.append(concurrency)
        recent, ready = np.array(self._recent), np.maximum(ready, 1)
        stable, urgent = (
            np.minimum(np.ceil(recent[-length:].mean(axis=0) / self.target - ROUNDING), MOST_GROWTH * ready)
            for length in (self.window, max(round(self.window / 10), 1))
        )
        self._calm_for = np.where(urgent >= self.panic * ready, 0, self._calm_for + 1)
        stable = np.maximum(stable, ready // 2)
        self._peak = np.where(self._calm_for <= self.window, np.maximum(self._peak, np.maximum(stable, urgent)), 0)
        return np.maximum(stable, self._peak)
