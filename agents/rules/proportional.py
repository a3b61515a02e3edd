"""Give units to the stations that get the jobs."""

import numpy as np

from desalloc_gym.agents.rules.base import Damping, Rule, Smoothed, checked, per, total
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.sim import Record


class Proportional(Rule):
    """Units in proportion to the arrivals, smoothed over `memory` intervals and raised to `power`.

    Without a budget, there are `scale` times the starting units in all when the traffic is at its mean so far.
    """

    name = "proportional"

    def __init__(
        self,
        layout: EnvLayout,
        memory: float = 4,
        power: float = 1.25,
        scale: float = 1.0,
        deadband: float = 0.0,
        step: float = 1.0,
        warmup: float = 0,
    ) -> None:
        super().__init__(layout)
        self.memory, self.power = checked("memory", memory, 1), checked("power", power)
        self.scale, self.damping = checked("scale", scale), Damping(deadband, step, warmup).check()
        self._units = max(int(layout.start.sum()), 1)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._arrivals = Smoothed(self.memory)
        self._usual, self._busy = np.zeros(1), np.zeros(1)  # the mean sum of weights, over the intervals that had any

    def decide(self, current: Allocation, record: Record) -> Allocation:
        weights = self._arrivals(self.by_entry(record.counts.tallies["arrivals"])) ** self.power
        busy = (weight := total(weights)) > 0
        self._busy = self._busy + busy
        self._usual = self._usual + per(weight - self._usual, self._busy * busy)
        wanted = per(self.scale * self._units * weights, self._usual)
        return np.where(busy, self.follow(wanted, current, self.damping, self._arrivals.count), current)
