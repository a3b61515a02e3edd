"""The references of the sequential and real suites. Both are told what no real controller could know."""

from typing import Any

import numpy as np

from desalloc_gym.agents.baselines import Informed
from desalloc_gym.envs.allocation import AllocationEnv
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation
from desalloc_gym.references.dynamic_programme import optimal_policy
from desalloc_gym.references.hindsight import check_searchable, hindsight_plan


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

    def __init__(self, layout: EnvLayout, env: AllocationEnv) -> None:
        check_searchable(env.scenario)
        super().__init__(layout, env)

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        scenario = self.env.scenario
        if info.get("lead_in"):
            return current
        plan = hindsight_plan(scenario, seed := self.env.true_state().seed)
        return np.array(plan[round((info["time"] - scenario.window(seed).scored_from) / scenario.interval.amount)])
