"""The native vector environment under Stable-Baselines3's conventions."""

import time
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from desalloc_gym.envs.episodes import check_reset_options
from desalloc_gym.util.tables import Booleans


class Sb3VectorEnv(VecEnv):
    """Behaves as a `DummyVecEnv` of monitored single environments.

    A copy whose episode ends is reset in the same step. Its `info` then has `terminal_observation`,
    `TimeLimit.truncated` and `episode`, and `reset_infos` has the new episode's first `info`.
    """

    def __init__(self, native: Any, wrappers: Sequence[Callable[[Any], Any]] = ()) -> None:
        """`native` is a vector environment of ours that resets no copy by itself."""
        self.native = self._wrapped = native
        for wrapper in wrappers:
            if gym.Wrapper in getattr(wrapper, "__mro__", ()):
                raise ValueError(f"{wrapper.__name__} wraps one environment; give one of gymnasium.wrappers.vector")
            self._wrapped = wrapper(self._wrapped)
        super().__init__(native.num_envs, self._wrapped.single_observation_space, self._wrapped.single_action_space)
        self.metadata["render_fps"] = self.native.metadata["render_fps"]
        self.allocations = np.zeros((self.num_envs, 1), np.int64)  # those in force, from the first reset on
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, np.int64)
        self._step_limits = np.full(self.num_envs, np.inf)
        self._start_time = time.time()
        self.full_infos = True  # if not, a step's `info` has only what SB3 itself reads, which is quicker

    def seed(self, seed: int | Sequence[int] | None = None) -> Sequence[int | None]:
        """Seed the next `reset`: copy i with `seed` + i, or each copy with its own number from a list.

        With None, the seed comes from NumPy's global generator, and lies far above the evaluation seeds.
        """
        seed = int(np.random.randint(2**32 - 1, dtype=np.int64)) + 2**62 if seed is None else seed  # noqa: NPY002
        if isinstance(seed, Integral | int):
            self._seeds = [int(seed) + copy for copy in range(self.num_envs)]
        else:
            self._seeds = list(seed)
        return self._seeds

    def cut_short(self, lengths: Sequence[float]) -> None:
        """Truncate each copy's present episode at this many steps. Such an episode has no `episode` statistics."""
        self._step_limits[:] = lengths

    def reset(self) -> Any:
        """Begin an episode in every copy, with what `seed` and `set_options` have asked for since the last reset."""
        for options in self._options:
            check_reset_options(options)
        scenarios = [options.get("scenario") for options in self._options]
        observations = self._reset(np.ones(self.num_envs, bool), self._seeds, scenario=scenarios)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, columns = self._wrapped.step(self._actions)
        self.allocations = columns["allocation"].copy()
        self._returns += self.native._episodes.buffers.episodes["reward"]  # a monitor lies inside the wrappers
        self._lengths += 1
        ended = terminated | truncated
        dones = ended | (self._lengths >= self._step_limits)
        infos = _rows((columns if self.full_infos else {}) | {"TimeLimit.truncated": dones & ~terminated})
        for copy in np.flatnonzero(dones).tolist():
            infos[copy]["terminal_observation"] = _one(observations, copy)
            if ended[copy]:
                total, length = float(self._returns[copy]), int(self._lengths[copy])
                infos[copy]["episode"] = {"r": total, "l": length, "t": time.time() - self._start_time}
        if dones.any():
            observations = self._reset(dones)
        return observations, rewards.astype(np.float32), dones, infos

    def get_images(self) -> Sequence[Any]:
        return list(self.native.render()) if self.render_mode == "rgb_array" else [None] * self.num_envs

    def render(self, mode: str | None = None) -> Any:
        """The copies' frames as one picture, as SB3 tiles them, or their texts one after another."""
        if self.render_mode in ("ansi", "human") and mode in (None, self.render_mode):
            texts = self.native.render()
            return texts and "\n".join(texts)
        return super().render(mode)

    def close(self) -> None:
        self.native.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """What each copy would have as a single environment."""
        if attr_name in ("action_space", "observation_space"):
            return [getattr(self._wrapped, f"single_{attr_name}") for _ in self._get_indices(indices)]
        holder = self._holder_of(attr_name)
        found = holder.get_attr(attr_name) if holder is self.native else [getattr(holder, attr_name)] * self.num_envs
        return [found[copy] for copy in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(set(self._get_indices(indices))) < self.num_envs:
            raise ValueError(f"the copies share their attributes, so {attr_name} can only be set for all of them")
        setattr(self._holder_of(attr_name), attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """The copies have `action_masks`, `render`, and Gymnasium's methods for reaching an attribute."""
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0], indices)
        if method_name == "has_wrapper_attr":
            return [self.has_attr(args[0]) for _ in self._get_indices(indices)]
        found = self.native.call(method_name)
        return [found[copy] for copy in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]  # it keeps a monitor's statistics

    def _holder_of(self, name: str) -> Any:
        """The outermost wrapper with an attribute of its own under this name, or else the native environment."""
        holder = self._wrapped
        while holder is not self.native and name not in vars(holder):
            holder = holder.env
        return holder

    def _reset(self, mask: Booleans, seeds: Sequence[int | None] | None = None, **options: Any) -> Any:
        observations, columns = self._wrapped.reset(seed=seeds, options={"reset_mask": mask, **options})
        self.allocations = np.where(mask[:, None], columns["allocation"], self.allocations)
        self._returns[mask], self._lengths[mask], self._step_limits[mask] = 0.0, 0, np.inf
        infos = _rows(columns)
        for copy in np.flatnonzero(mask).tolist():
            self.reset_infos[copy] = infos[copy]
        return observations


def _one(observations: Any, copy: int) -> Any:
    if isinstance(observations, dict):
        return {key: rows[copy] for key, rows in observations.items()}
    return observations[copy]


def _rows(columns: dict[str, Any]) -> list[dict[str, Any]]:
    """One `info` for each copy, from Gymnasium's one array or table for each key, and its mask under `_key`."""
    keys = [key for key in columns if key[0] != "_"]
    values = [_cells(columns[key]) for key in keys]
    infos = [dict(zip(keys, row, strict=True)) for row in zip(*values, strict=True)]
    for key in keys:
        if (mask := columns.get(f"_{key}")) is not None and not mask.all():
            for copy in np.flatnonzero(~mask).tolist():
                del infos[copy][key]
    return infos


def _cells(column: Any) -> Any:
    if isinstance(column, dict):
        return _rows(column)
    return column.tolist() if column.ndim == 1 else column
