"""The agents against which the others are measured. The informed ones are told what no real controller could know."""

from collections.abc import Callable
from typing import Any, Self, cast

import gymnasium as gym
import numpy as np

from desalloc_gym.agents.base import Controller
from desalloc_gym.envs.allocation import AllocationEnv
from desalloc_gym.envs.interface import EnvLayout, layout
from desalloc_gym.model import Allocation, Layout, Regime, Scenario
from desalloc_gym.references.dynamic_programme import optimal_policy
from desalloc_gym.references.hindsight import check_searchable, hindsight_plan
from desalloc_gym.references.oracle import best_allocation, best_static, stays_unstable
from desalloc_gym.util.errors import NotApplicable


class Static(Controller):
    """Keep the starting allocation."""

    needs_record = False
    lead_in_needed = 0

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        return current


class Random(Controller):
    """Draw a new allocation for every interval."""

    needs_record = False
    randomised = True

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        return self.layout.space.sample(self.rng)


class Informed(Controller):
    """A baseline that is given the scenario, which no real controller has."""

    needs_record = False

    def __init__(self, layout: EnvLayout, env: AllocationEnv) -> None:
        super().__init__(layout)
        self.env = env

    @classmethod
    def for_env(cls, env: gym.Env[Any, Any], **options: Any) -> Self:
        if not hasattr(env.unwrapped, "coming_regime"):
            raise NotApplicable(
                f"{cls.name} is told the true traffic, which only a single simulated environment knows; "
                "on a live system or a vector environment, use a controller such as adaptive"
            )
        return cls(layout(env), cast(AllocationEnv, env.unwrapped))


class BestStatic(Informed):
    """Hold the one allocation that is best for the whole episode."""

    name = "best-static"
    lead_in_needed = 0

    def __init__(self, layout: EnvLayout, env: AllocationEnv) -> None:
        super().__init__(layout, env)
        self.best = layout.space.check(best_static(env.scenario).allocation)

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        return self.best


class Oracle(Informed):
    """Be told the coming interval's regime, and hold the fixed allocation that is best for it.

    Where units take time to start, it is told that far ahead, and holds the most that any of those regimes wants.
    """

    name = "oracle"

    def __init__(self, layout: EnvLayout, env: AllocationEnv) -> None:
        if env.scenario.traces:
            raise NotApplicable("a log has no regimes to be told")
        super().__init__(layout, env)
        self._known: dict[Regime, Allocation] = {}

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        return ahead_of_startup(self.layout, lambda later: self._best(self.env.coming_regime(later)))

    def _best(self, regime: Regime) -> Allocation:
        if regime not in self._known:
            if len(self._known) > 1000:  # regimes that are drawn afresh never come back
                self._known.clear()
            self._known[regime] = best_for(self.env.scenario, regime)
        return self._known[regime]


def best_for(scenario: Scenario, regime: Regime) -> Allocation:
    """The best allocation of a regime or, if it has no steady state, that of the whole episode."""
    best = best_allocation(scenario, regime).allocation
    best = best_static(scenario).allocation if stays_unstable(scenario, regime, best) else best
    return scenario.layout.space.check(best)


def ahead_of_startup(layout: Layout, wanted: Callable[[float], Allocation]) -> Allocation:
    """What to hold now, given what is `wanted` at each later time: the most, or under a budget that of half way."""
    rows = [wanted(later) for later in (np.linspace(0, layout.startup, 5) if layout.startup else [0.0])]
    return np.max(rows, axis=0) if layout.budget is None else rows[len(rows) // 2]


class Optimal(Informed):
    """The best policy of a controller that sees the whole state, with the regime, but not the future."""

    name = "optimal"

    def __init__(self, layout: EnvLayout, env: AllocationEnv) -> None:
        super().__init__(layout, env)
        self.policy = optimal_policy(env.scenario)

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        return self.policy(self.env.true_state())


class Hindsight(Informed):
    """Follow the best plan that a search finds with all the episode's random inputs known."""

    name = "hindsight"
    lead_in_needed = 0

    def __init__(self, layout: EnvLayout, env: AllocationEnv) -> None:
        check_searchable(env.scenario)
        super().__init__(layout, env)

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        scenario = self.env.scenario
        if info.get("lead_in"):
            return current
        plan = hindsight_plan(scenario, seed := self.env.true_state().seed)
        return np.array(plan[round((info["time"] - scenario.window(seed).scored_from) / scenario.interval.amount)])
