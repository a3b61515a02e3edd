"""The square-root staffing rule."""

import numpy as np

from desalloc_gym.agents.rules.base import Damping, Rule, Smoothed, checked, per, total
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.sim import Record
from desalloc_gym.util.tables import Floats


class SquareRoot(Rule):
    """The offered load, plus `beta` times its root, plus `queue` times the jobs now waiting.

    The load is the rate of arrivals, smoothed over `memory` intervals, times the mean service time, which is smoothed
    over `service_memory`.
    """

    name = "square-root"

    def __init__(
        self,
        layout: EnvLayout,
        memory: float = 4,
        service_memory: float = 16,
        beta: float = 1.0,
        queue: float = 0.25,
        deadband: float = 0.0,
        step: float = 1.0,
        warmup: float = 0,
    ) -> None:
        super().__init__(layout)
        self.memory, self.service_memory = checked("memory", memory, 1), checked("service_memory", service_memory, 1)
        self.beta, self.queue = checked("beta", beta, -10), checked("queue", queue)
        self.damping = Damping(deadband, step, warmup).check()

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._arrivals, self._length = Smoothed(self.memory), Smoothed(self.memory)
        self._work, self._served = Smoothed(self.service_memory), Smoothed(self.service_memory)

    def forecast(self, arrivals: Floats, length: float) -> Floats:
        """Each entry's coming rate of jobs, given those of the last interval and its length."""
        return per(self._arrivals(arrivals), self._length(length))

    def decide(self, current: Allocation, record: Record) -> Allocation:
        layout, tallies = self.layout, record.counts.tallies
        rate = self.forecast(self.by_entry(tallies["arrivals"]), record.end - record.start)
        work = self._work(self.by_entry(tallies["serving_time"]))
        served = self._served(self.by_entry(tallies["departures"]))
        little = 0.1 / self.service_memory  # a station that has served next to no one is taken to be like the others
        load = rate * (work + per(little * total(work), all_served := total(served))) / (served + little)
        jobs = np.maximum(load + self.beta * np.sqrt(load), 0)
        if self.queue:
            jobs += self.queue * self.by_entry(record.queued)
        wanted = jobs / layout.jobs_per_unit
        if layout.budget is not None and layout.resource == "servers":
            wanted = np.maximum(wanted - layout.space.low, 0)
        return np.where(all_served, self.follow(wanted, current, self.damping, self._arrivals.count), current)
