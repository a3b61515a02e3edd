"""What a scored agent holds in place of its environment. It guards against accidents, and is no sandbox."""

import copy
from typing import Any

import gymnasium as gym

from desalloc_gym.model import Scenario

# What a real controller knows too. Of the last, `Constrained` reads only what sensors would count.
KNOWN = ("task", "layout", "allocation", "action_masks", "episode_objective", "reached_horizon", "_places")


class Interfered(RuntimeError):
    """An agent reset or stepped the environment on which it is scored."""


class View(gym.Env[Any, Any]):
    """It has the task's name, the spaces, the layout and the masks. Reading anything else works, and sets `informed`.

    It plays the episode of `seed`, whatever seed it is given, and only while `running` is set.
    """

    def __init__(self, env: gym.Env[Any, Any], seed: int) -> None:
        self._env, self._seed = env, seed
        self.action_space, self.observation_space = env.action_space, env.observation_space
        self.metadata, self.render_mode, self.spec = env.metadata, env.render_mode, env.spec
        self.informed = self.running = self._begun = False

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        value = getattr(self._env.unwrapped, name)
        self.informed |= name not in KNOWN
        return value

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A copy knows the future."""
        self.informed = True
        return copy.copy, (self._env,)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self._check(self.running and not self._begun, "reset")
        self._begun = True
        super().reset(seed=seed)
        return self._env.reset(seed=self._seed)

    def step(self, action: Any) -> Any:
        self._check(self.running, "stepped")
        return self._env.step(action)

    def render(self) -> Any:
        return self._env.render()

    def _check(self, allowed: bool, done: str) -> None:
        if not allowed:
            raise Interfered(f"the agent {done} the environment on which it is scored; make one of its own to plan in")


def task_of(env: Any) -> Scenario | None:
    """For looking up an agent's shipped settings and weights, which does not make it informed."""
    inner = env.unwrapped
    return getattr(inner._env.unwrapped if isinstance(inner, View) else inner, "scenario", None)
