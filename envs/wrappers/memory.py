"""Averages of earlier observations."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorWrapper
from gymnasium.vector.utils import batch_space

from desalloc_gym.envs.wrappers.base import EitherWrapper
from desalloc_gym.util.tables import Booleans, Singles


class MovingAverages:
    """Each copy's latest observation, followed by its exponentially weighted averages over `spans` steps."""

    def __init__(self, width: int, spans: Sequence[float], copies: int = 1) -> None:
        self._spans = np.array([1.0, *spans], np.float32)
        self._averages = np.zeros((copies, len(self._spans), width), np.float32)
        self._steps = np.zeros((copies, 1), np.float32)

    def restart(self, observations: Singles, copies: Booleans | slice = slice(None)) -> None:
        """Begin an episode. Its first observation may show no traffic, so the next replaces it in every average."""
        self._averages[copies], self._steps[copies] = observations[copies, None], 0

    def add(self, observations: Singles, steps: float = 1.0) -> None:
        """Take in observations that each cover this many steps, or this part of one."""
        self._steps += steps
        spans = np.maximum(np.minimum(self._spans, self._steps) / steps, 1)[:, :, None]
        latest = observations[:, None]
        self._averages = np.where(spans == 1, latest, self._averages + (latest - self._averages) / spans)

    def values(self) -> Singles:
        return self._averages.reshape(len(self._averages), -1).copy()


class Memory(EitherWrapper):
    """Appends exponentially weighted averages of the episode's observations, one for each of `spans`.

    Args:
        env: A single or a vector environment, whose observation is a flat `Box`.
        spans: In steps. Each new observation has the weight 1 / span, and until then the average is the plain mean.
    """

    def __init__(self, env: Any, spans: Sequence[float] = (4, 16)) -> None:
        listed = list(spans) if isinstance(spans, Sequence | np.ndarray) else [spans]
        if not all(isinstance(span, Real) and 1 <= float(span) < np.inf for span in listed):
            raise ValueError(f"spans must be numbers of steps from 1, such as (4, 16), not {spans!r:.60}")
        space = env.single_observation_space if isinstance(self, VectorWrapper) else env.observation_space
        if not isinstance(space, spaces.Box) or len(space.shape) != 1:
            raise ValueError(f"Memory needs a flat Box, not {space!r:.60}; apply it before PerStation or any stacking")
        self.spans = tuple(map(float, listed))
        self._space = spaces.Box(np.tile(space.low, 1 + len(listed)), np.tile(space.high, 1 + len(listed)))
        self._memory = MovingAverages(space.shape[0], self.spans, getattr(env, "num_envs", 1))


class SingleMemory(Memory, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env[Any, Any], spans: Sequence[float] = (4, 16)) -> None:
        gym.Wrapper.__init__(self, env)
        Memory.__init__(self, env, spans)
        gym.utils.RecordConstructorArgs.__init__(self, spans=list(self.spans))
        self.observation_space = self._space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        obs, info = self.env.reset(seed=seed, options=options)
        self._memory.restart(np.asarray(obs, np.float32)[None])
        return self._memory.values()[0], info

    def step(self, action: Any) -> Any:
        obs, *rest = self.env.step(action)
        self._memory.add(np.asarray(obs, np.float32)[None])
        return self._memory.values()[0], *rest


class VectorMemory(Memory, VectorWrapper):
    def __init__(self, env: Any, spans: Sequence[float] = (4, 16)) -> None:
        VectorWrapper.__init__(self, env)
        Memory.__init__(self, env, spans)
        self.single_observation_space, self.observation_space = self._space, batch_space(self._space, env.num_envs)
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._ended = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        copies = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        observations, info = self.env.reset(seed=seed, options=options)
        self._memory.restart(observations, copies)
        self._ended[copies] = False
        return self._memory.values(), info

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        restarted, self._ended = self._ended, terminated | truncated
        latest = np.array(observations, np.float32)
        if self._mode is AutoresetMode.SAME_STEP:
            restarted = self._ended
            for copy in np.flatnonzero(restarted):
                latest[copy] = info["final_obs"][copy]
        self._memory.add(latest)
        if restarted.any():
            if self._mode is AutoresetMode.SAME_STEP:
                final = np.full(self.num_envs, None, object)
                for copy, values in zip(np.flatnonzero(restarted), self._memory.values()[restarted], strict=True):
                    final[copy] = values
                info = info | {"final_obs": final}
            self._memory.restart(observations, restarted)
        return self._memory.values(), rewards, terminated, truncated, info
