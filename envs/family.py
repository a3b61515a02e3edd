"""The environment that draws a new network for every episode."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Never, Self

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from desalloc_gym.envs.actions import CONTINUOUS, RelativeBox
from desalloc_gym.envs.allocation import AllocationEnv, detached
from desalloc_gym.envs.episodes import Episodes, check_reset_options, unseeded
from desalloc_gym.envs.generators.families import FAMILIES, GROWTH, MOST_STATIONS, MOST_UNITS, check_family, sample_task
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.envs.observations import observation_space, queue_columns
from desalloc_gym.envs.rendering.renderer import METADATA, NO_MODE
from desalloc_gym.envs.wrappers.per_station import graph_of, graph_space, shown
from desalloc_gym.model import Scenario, load_scenario
from desalloc_gym.util import limits
from desalloc_gym.util.errors import refuse_unknown, whole_number

PADDED = ("allocation", "arrivals", "losses", "departures", "wait", "abandoned", "late")  # of `info`


class FamilyEnv(gym.Env[dict[str, Any], Any]):
    """`AllocationEnv` on a network that each reset draws anew, with spaces that are padded to `size` stations.

    `reset(seed=s)` runs seed s of `sample_task(families[s % len(families)], s, split)`.
    `reset(options={"scenario": task})` runs that task instead, if it fits.

    ## Observations

    The `Dict` of `PerStation`: a row of `stations` for each, their `links`, a `mask` that is 0 for padding, and which
    are `controlled`.

    ## Actions

    One number for each row, of which only those of the controlled rows are read. A controller's action, which has just
    those, is taken too.

    ## Info

    That of `AllocationEnv`, where each array has a number for each row.

    ## Options

    - `family`: one of `"buffer"`, `"line"`, `"loss"`, `"overflow"` and `"service"`, or a list. By default all five.
    - `split`: `"train"`, `"test"` or `"large"`.
    - `size`: the rows. By default, and at least, the most stations that the split can have: 10, or 100 in `"large"`.
    - `actions`: `"relative"`, `"shares"` or `"allocation"`.
    - `observe`, `record`, `render_mode`: as in `AllocationEnv`. It observes `"state"` by default.
    """

    metadata: ClassVar[dict[str, Any]] = {**METADATA}  # type: ignore[misc]

    def __init__(
        self,
        family: str | Sequence[str] = tuple(FAMILIES),
        *,
        split: str = "train",
        size: int | None = None,
        actions: str = "relative",
        observe: str = "state",
        record: bool = True,
        render_mode: str | None = None,
        **unknown: Never,
    ) -> None:
        if unknown:
            refuse_unknown("the environment", unknown, [*inspect.signature(FamilyEnv).parameters][:-1])
        self.families, self.split = tuple(family) if isinstance(family, list | tuple) else (family,), split
        for name in self.families or ("",):
            check_family(name, split)
        least = MOST_STATIONS * (GROWTH[1] if split == "large" else 1)
        self.size = least if size is None else whole_number("size", size, least=least)
        if self.size > limits.GRAPH_ROWS:
            raise ValueError(f"size is limited to {limits.GRAPH_ROWS:,} rows, since the links are a matrix")
        if actions not in (*CONTINUOUS, "allocation"):
            raise ValueError(f'actions must be "relative", "shares" or "allocation", not {actions!r}')
        self.render_mode = render_mode
        self._make = partial(AllocationEnv, actions=actions, observe=observe, record=record, render_mode=render_mode)
        self._use(self._make(self.drawn(0)))
        layout, box = self.scenario.layout, RelativeBox if actions == "relative" else spaces.Box
        self._features = queue_columns(layout, observe).shape[1]
        self.observation_space = graph_space(observation_space(layout, observe), (self.size, self._features))
        self.action_space = (
            box(-1.0, 1.0, (self.size,), np.float32)
            if actions in CONTINUOUS
            else spaces.MultiDiscrete(np.full(self.size, MOST_UNITS * self.size + 1))
        )

    @property
    def scenario(self) -> Scenario:
        """That of the episode under way."""
        return self._env.scenario

    @property
    def layout(self) -> EnvLayout:
        return self._env.layout

    @property
    def task(self) -> str:
        return self._env.task

    def fork(self, seed: int) -> Self:
        """A copy in the same state, whose future is drawn from `seed`, as in `AllocationEnv`."""
        return detached(self, _env=self._env.fork(seed))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        options = options or {}
        check_reset_options(options)
        env = self._make(self.fitting(load_scenario(options["scenario"]))) if "scenario" in options else None
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        seed = unseeded(self.np_random) if seed is None else int(seed)
        self._env.close()
        self._use(env or self._make(self.drawn(seed)))
        obs, info = self._env.reset(seed=seed)
        return shown(obs, self._graph), self._padded(info)

    def step(self, action: Any) -> Any:
        layout, array = self.scenario.layout, np.asarray(action, object if action is None else None)
        if array.shape == (self.size,):
            array = array[layout.entry_queue]
        elif array.shape != (len(layout.space),):
            raise ValueError(f"expected shape {(self.size,)}, an action in {self.action_space}; got {action!r:.200}")
        if isinstance(self.action_space, spaces.MultiDiscrete) and array.dtype.kind in "iuf":
            array = np.minimum(array, layout.space.maximum)
        obs, reward, terminated, truncated, info = self._env.step(array)
        return shown(obs, self._graph), reward, terminated, truncated, self._padded(info)

    def render(self) -> Any:
        return self._env.render() if self.render_mode else gym.logger.warn(NO_MODE)

    def close(self) -> None:
        self._env.close()

    def drawn(self, seed: int) -> Scenario:
        """The network of this seed's episode."""
        return sample_task(self.families[seed % len(self.families)], seed, self.split)

    def fitting(self, scenario: Scenario) -> Scenario:
        """The same scenario, or a `ValueError` that says why it does not fit the spaces."""
        layout = scenario.layout
        if len(layout.stations) > self.size:
            raise ValueError(
                f"{scenario.name} does not fit this environment; make one with size={len(layout.stations)}"
            )
        if (
            len(layout.queues) > len(layout.stations)
            or queue_columns(layout, self.layout.observe).shape[1] != self._features
        ):
            raise ValueError(f"{scenario.name} does not fit this environment, since it has class queues or a calendar")
        return scenario

    def _places(self) -> list[tuple[Episodes, int]]:
        return self._env._places()

    def _use(self, env: AllocationEnv) -> None:
        self._env, width = env, (env.observation_space.shape or (0,))[0]
        self._graph = graph_of(env.scenario.layout, env.layout.observe, width, self.size)

    def _padded(self, info: dict[str, Any]) -> dict[str, Any]:
        layout, table = self.scenario.layout, np.zeros((len(PADDED), self.size))
        for row, key in zip(table, PADDED, strict=True):
            row[layout.entry_queue if key == "allocation" else slice(len(layout.stations))] = info.get(key, 0)
            info[key] = row if key == "wait" else row.astype(np.int64)
        info["station_rewards"] = np.bincount(layout.entry_queue, info["station_rewards"], self.size)
        return info
