"""Figures by replay of a log. Its blocks are the batches, so the errors say how far another such log could differ."""

import math
from functools import cached_property

import numpy as np

from desalloc_gym.evaluator.estimate import Estimate, Periods
from desalloc_gym.evaluator.simulation import Simulation
from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.tallies import Tallies
from desalloc_gym.sim.plans import Stretches
from desalloc_gym.sim.rollouts import Phases
from desalloc_gym.util.tables import Floats

BLOCKS = 20
SEEDS = 4  # where the scenario draws something besides the log


class Replay(Simulation):
    """With `as_played`, the figures are those of the episode itself, and not of the world that the log came from."""

    means, noisy = "replay", False

    def __init__(
        self, scenario: Scenario, periods: Periods | None = None, *, lead_times: bool = False, as_played: bool = False
    ) -> None:
        super().__init__(scenario, periods, lead_times=lead_times)
        self.as_played, self.seeds = as_played, range(1 if scenario.deterministic else SEEDS)
        rough = self.layout.objective.per_station and scenario.interval.unit != scenario.horizon.unit
        self.exact = scenario.deterministic and not rough
        self.additive &= scenario.horizon.unit == "time"

    @cached_property
    def shortest(self) -> float:  # type: ignore[override]
        rows = sum(len(trace.times if trace.stops is None else trace.stops) for trace in self.scenario.traces)
        return len(self.seeds) * max(2.0 * rows, 5_000)  # a restart costs about that many events

    @cached_property
    def load(self) -> Floats:
        if any(source.saturated for source in self.layout.sources):
            return np.zeros(len(self.layout.stations))
        return self.estimate([self.layout.space.high])[0].mean("wip", "station")

    def plan(self, work: float, seed: int) -> tuple[Stretches, Phases]:
        horizon = self.scenario.horizon
        edges = np.linspace(0, horizon.amount, 2 if self.as_played else BLOCKS + 1)
        until = horizon.amount if self.scenario.schedule.unit == horizon.unit else 20 * self._horizon
        return self.stretches(edges, horizon.unit), self.phases(seed, 0.0, until)

    def _estimate(self, allocation: Allocation, work: float, seed: int) -> Estimate:
        self.spent += self.shortest
        tallies = Tallies.stack([self.run(allocation, each, *self._plan(0.0, each)) for each in self.seeds]).mean(-3)
        if self.as_played:
            tallies.table["stranded"] = 0.0
        return Estimate(tallies, 0 if self.as_played else math.isqrt(3 * BLOCKS))
