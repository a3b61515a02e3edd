"""What the controllers share."""

import math
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np

from desalloc_gym.envs.interface import EnvLayout, layout
from desalloc_gym.model import Allocation
from desalloc_gym.sim import Record


class Controller:
    """An agent that decides from the layout and the record of each interval, and so can also run on a real system."""

    name: ClassVar[str]
    needs_record: ClassVar[bool] = True
    randomised: ClassVar[bool] = False  # whether its seed matters
    lead_in_needed: ClassVar[float] = math.inf  # the last intervals of a lead-in from which it can learn

    def __init__(self, layout: EnvLayout) -> None:
        self.layout = layout

    @classmethod
    def for_env(cls, env: gym.Env[Any, Any], **options: Any) -> Self:
        agent = cls(layout(env), **options)
        agent.reset()
        return agent

    def reset(self, seed: int | None = None) -> None:
        """Forget everything, for a new episode."""
        self.rng = np.random.default_rng(None if seed is None else [seed, 1])  # apart from the environment's generator

    def act(self, obs: Any, info: dict[str, Any]) -> Any:
        """The action that gives the allocation decided on, in the environment's form."""
        if not isinstance(info, dict) or np.ndim(current := info["allocation"]) > 1:
            raise ValueError("a controller runs one environment; for a vector one, register it and use make_agent")
        if len(current) != len(self.layout.space):  # it is padded, with a number for each station
            current = current[self.layout.entry_queue]
        return self.layout.to_action(self.choose(current, info), current)

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        if "record" not in info:
            raise ValueError(f'{type(self).__name__} needs info["record"]; make the environment with record=True')
        idle = info["record"].empty or info.get("lead_in", 0) > self.lead_in_needed
        return current if idle else self.decide(current, info["record"])

    def decide(self, current: Allocation, record: Record) -> Allocation:
        """The allocation for the next interval."""
        raise NotImplementedError
