"""The methods that size a loss network, as agents. Each interval is one evaluation, of the allocation in force."""

from typing import Any

import numpy as np

from desalloc_gym.agents.base import Controller
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.search.sizing.methods import Estimate, SizingMethod, search_class
from desalloc_gym.sim import Record


class SizingController(Controller):
    """A subclass's `name` is that of its method."""

    randomised = True
    lead_in_needed = 0  # a trial that is not carried out would mislead it

    def __init__(self, layout: EnvLayout) -> None:
        self._configure(layout)

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self.search = self._new_search(self.rng)

    def decide(self, current: Allocation, record: Record) -> Allocation:
        counts = record.counts
        if not counts.time or not counts.stop_arrivals.any():
            return current
        value = self.layout.objective.sign * counts.objective
        arrivals, losses = counts.stop_arrivals.astype(float), counts.stop_losses.astype(float)
        late = record.grants["units"] * (record.end - record.grants["time"]) / counts.time
        usable = record.usable.astype(float) + np.bincount(record.grants["entry"], late, len(current))
        self.search.tell(current.astype(float), Estimate(value, counts.time, arrivals, losses, usable=usable))
        return self.layout.space.nearest(self.search.ask())

    def _configure(self, layout: EnvLayout, **options: Any) -> None:
        self.options = options
        super().__init__(layout)
        self.search = self._new_search(np.random.default_rng(0))  # refuses now if the task does not suit the method

    def _new_search(self, rng: np.random.Generator) -> SizingMethod:
        start = self.layout.start.astype(float)
        return search_class(self.name)(self.layout, start, rng, online=True, **self.options)


class FunctionalFormAgent(SizingController):
    """Refit the loss fractions and step toward the best capacities under that fit (Patch et al., Algorithm 1).

    It goes the share `step` of the way. `safeguards=False` gives the algorithm as printed.
    """

    name = "functional-form"
    lead_in_needed = 24

    def __init__(self, layout: EnvLayout, *, safeguards: bool = True, step: float = 0.5) -> None:
        self._configure(layout, safeguards=safeguards, step=step)


class StochasticApproximationAgent(SizingController):
    """Probe each station in turn, then search along the gradient (Patch et al., Appendix B)."""

    name = "stochastic-approximation"
    randomised = False


class SurrogateAgent(SizingController):
    """Try nearby allocations that radial basis functions, fitted to recent intervals, rate highly."""

    name = "surrogate"


class BayesianAgent(SizingController):
    """Try the nearby allocation with the greatest expected improvement under a Gaussian process."""

    name = "bayesian"


class TwoPhaseAgent(SizingController):
    """Follow the functional form, then refine its answer until the traffic changes.

    `refine` is "surrogate", "bayesian" or "stochastic-approximation".
    """

    name = "two-phase"

    def __init__(self, layout: EnvLayout, *, refine: str = "surrogate") -> None:
        self._configure(layout, refine=refine)
