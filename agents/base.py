"""What the controllers share."""

import math
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np

from desalloc_gym.envs.interface import EnvLayout, layout
from desalloc_gym.model import Allocation
from desalloc_gym.sim import Record


class Controller:
    """An agent that decides from the layout and the record of each interval, and so can also run on a real system.

    A subclass defines `decide`, and `reset` if it keeps any state.

    Args:
        layout: What a real controller would know: the stations, the bounds, the prices and the form of action.
    """

    name: ClassVar[str]
    needs_record: ClassVar[bool] = True
    randomised: ClassVar[bool] = False  # whether its seed matters
    lead_in_needed: float = math.inf  # the last intervals of a lead-in that it reads; scoring skips the rest

    def __init__(self, layout: EnvLayout) -> None:
        self.layout = layout

    @classmethod
    def for_env(cls, env: gym.Env[Any, Any], **options: Any) -> Self:
        """An agent for this environment, ready to act. `options` go to the constructor."""
        agent = cls(layout(env), **options)
        agent.reset()
        return agent

    def reset(self, seed: int | None = None) -> None:
        """Forget everything, for a new episode.

        Args:
            seed: Of the agent's own random numbers, `self.rng`.
        """
        self.rng = np.random.default_rng(None if seed is None else [seed, 1])  # apart from the environment's generator

    def act(self, obs: Any, info: dict[str, Any]) -> Any:
        """The action that gives the allocation decided on, in the environment's form.

        Args:
            obs: Not used: a controller reads the record.
            info: From the last `reset` or `step`.
        """
        if not isinstance(info, dict) or np.ndim(current := info["allocation"]) > 1:
            raise ValueError("a controller runs one environment; for a vector one, register it and use make_agent")
        if len(current) != len(self.layout.space):  # it is padded, with a number for each station
            current = current[self.layout.entry_queue]
        return self.layout.to_action(self.choose(current, info), current)

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        """The next allocation: what `decide` says, unless there is nothing to learn from yet.

        Args:
            current: The allocation in force.
            info: From the last `reset` or `step`. Override this method to decide from more of it than the record.
        """
        if "record" not in info:
            raise ValueError(f'{type(self).__name__} needs info["record"]; make the environment with record=True')
        idle = info["record"].empty or info.get("lead_in", 0) > self.lead_in_needed
        return current if idle else self.decide(current, info["record"])

    def decide(self, current: Allocation, record: Record) -> Allocation:
        """The allocation for the next interval.

        Args:
            current: The allocation in force.
            record: What happened in the last interval.
        """
        raise NotImplementedError
