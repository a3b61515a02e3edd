"""The native vector environment, which `gymnasium.make_vec` gives."""

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Never

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from desalloc_gym.envs.episodes import TASK_OPTIONS, Episodes, as_json, check_reset_options, configured, unseeded
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.envs.mixed import MixedEpisodes, Place
from desalloc_gym.envs.rendering.renderer import METADATA, NO_MODE, Renderer
from desalloc_gym.model import Scenario, Task
from desalloc_gym.model.reader.loading import task_name
from desalloc_gym.util import limits
from desalloc_gym.util.errors import refuse_unknown, suggest, whole_number
from desalloc_gym.util.tables import Booleans, Floats
from desalloc_gym.util.threads import thread_count

VECTOR_OPTIONS = ("num_envs", "vectorization_mode", "autoreset_mode", "threads")  # which no single environment takes
OWN_METHODS = ("action_masks", "render")  # those that give something for each copy


class AllocationVectorEnv(VectorEnv[Any, Any, Any]):
    """Copies of `AllocationEnv` that one compiled call steps.

    After `reset(seed=s)`, copy i goes through the same episodes as a single environment reset with s + i. Each key of
    `info` has an array over the copies.

    ## Options

    Those of `AllocationEnv`, with `record=False` by default, and:

    - `num_envs`: the number of copies.
    - `threads`: how many cores step them; by default the variable `DESALLOC_THREADS`, or else all.
    - `autoreset_mode`: when a copy whose episode has ended is reset: `"NextStep"`, `"SameStep"` or `"Disabled"`.
    - `max_episode_steps`: truncate each episode after this many intervals; -1 for no limit, as in `gymnasium.make`.
    - `disable_env_checker`: taken, as by Gymnasium's own vector environments. There is no checker to disable.
    """

    metadata: ClassVar[dict[str, Any]] = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    _renderer: Renderer | None = None  # also where making it failed, since Gymnasium may still close it
    _rngs: list[np.random.Generator | None]
    _running: bool
    _ended: Booleans
    _spec: EnvSpec | None = None
    _measure: Callable[[list[Place], dict[str, Any]], dict[str, Floats]] | None = None  # more `info`, for a wrapper

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Task | None = None,
        *,
        interval: Any = None,
        horizon: Any = None,
        objective: str | None = None,
        split: str | None = None,
        lead_in: Any = None,
        actions: str = "allocation",
        observe: str = "traffic",
        record: bool = False,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        threads: int | None = None,
        disable_env_checker: bool | None = None,
        **unknown: Never,
    ) -> None:
        if unknown:
            refuse_unknown("the environment", unknown, [*inspect.signature(AllocationVectorEnv).parameters][:-1])
        self._count_copies(num_envs, autoreset_mode, max_episode_steps)
        self._task_options = dict(zip(TASK_OPTIONS, (interval, horizon, objective, split, lead_in), strict=True))
        task = configured(scenario, self._task_options)
        episodes = Episodes(
            task, self.num_envs, actions, observe, record, thread_count(threads), step_lead_in=lead_in is True
        )
        self._episodes: Episodes | MixedEpisodes = episodes
        self.render_mode = render_mode
        self._renderer = None if render_mode is None else Renderer(episodes, render_mode)
        self._take_spaces(episodes)
        if actions == "move":
            self.action_masks = self._action_masks

    @property
    def scenario(self) -> Scenario:
        """That of the first copy."""
        return self._episodes.scenario_of(0)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, kwargs=as_json(spec.kwargs))

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """That of each copy."""
        return tuple(map(self._episodes.scenario_of, range(self.num_envs)))

    @property
    def np_random(self) -> np.random.Generator:
        return super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        """The copies' unseeded episodes then follow from this generator."""
        self._np_random, self._np_random_seed = rng, -1
        self._rngs = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=self.num_envs)]

    @property
    def layout(self) -> EnvLayout:
        return EnvLayout(self.scenario, self._episodes.form, self._episodes.observe)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode in every copy.

        Args:
            seed: That of the first copy, to which each next one adds 1, or a list with one for each.
            options: `reset_mask` resets only some copies. `scenario` is a task for all of them, or a list with one for
                each, where None changes nothing.
        """
        options = options or {}
        check_reset_options(options, ("reset_mask", "scenario"))
        if seed is None or isinstance(seed, int | np.integer):
            seed = [None if seed is None else seed + copy for copy in range(self.num_envs)]
        if not isinstance(seed, Collection) or not all(s is None or (isinstance(s, Integral) and s >= 0) for s in seed):
            raise ValueError(f"seed must be a whole number from 0, or a list with one for each copy; got {seed!r:.60}")
        mask = np.array(options.get("reset_mask", np.ones(self.num_envs, bool)))
        if len(seed) != self.num_envs or mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"a list of seeds needs {self.num_envs} numbers, and reset_mask as many booleans")
        if not (self._running or mask.all()):
            raise gym.error.ResetNeeded("reset every copy before resetting some")
        copies = np.flatnonzero(mask).tolist()
        tasks = self._one_for_each(options.get("scenario", [None] * self.num_envs))
        if wanted := {copy: task for copy in copies if (task := tasks[copy]) is not None}:
            self._switch(wanted)
        super().reset(seed=None if (first := seed[0]) is None else int(first))
        self._reset({copy: seed[copy] for copy in copies})
        if self._renderer:
            self._renderer.show(self.metadata["render_fps"])
        return self._observed(), self._info(mask)

    def step(self, actions: Any) -> tuple[Any, Floats, Booleans, Booleans, dict[str, Any]]:
        episodes, buffers = self._episodes, self._episodes.buffers
        resetting = self._ended.copy() if np.count_nonzero(self._ended) else None
        if not self._running or (resetting is not None and self.autoreset_mode is AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("a copy has no episode under way; call reset()")
        episodes.actions.read(actions, self.action_space.shape or (), resetting)
        self._running = False  # an interrupted step cannot be taken up again
        episodes.step(resetting)
        self._running = True
        if self._renderer:
            self._renderer.camera.follow()
        if resetting is not None:
            self._reset(dict.fromkeys(np.flatnonzero(resetting).tolist()))

        rewards, truncated = buffers.episodes["reward"].copy(), buffers.episodes["truncated"].copy()
        if self.max_episode_steps is not None:
            truncated |= buffers.episodes["steps"] >= self.max_episode_steps
        self._ended = truncated.copy()
        final = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            last = np.full(self.num_envs, None, object)
            final = {
                "final_obs": last,
                "_final_obs": truncated.copy(),
                "final_info": self._info(truncated),
                "_final_info": truncated.copy(),
            }
            for copy in (ended := np.flatnonzero(truncated).tolist()):
                last[copy] = self._observed(copy)
            self._reset(dict.fromkeys(ended))
        if self._renderer:
            self._renderer.show(self.metadata["render_fps"])
        return self._observed(), rewards, np.zeros(self.num_envs, bool), truncated, self._info() | final

    def render(self) -> Any:
        """A tuple with each copy's frame or text. The window of the mode `human` shows the first four copies."""
        return self._renderer.render() if self._renderer else gym.logger.warn(NO_MODE)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """What each copy would have under this name as a single environment. A method is not called."""
        if name in ("action_space", "observation_space"):
            return (getattr(self, f"single_{name}"),) * self.num_envs
        if name == "scenario":
            return self.scenarios
        if name == "task":
            return tuple(map(task_name, self.scenarios))
        if name == "layout":
            return tuple(EnvLayout(each, self._episodes.form, self._episodes.observe) for each in self.scenarios)
        if name == "allocation":
            return tuple(group.buffers.allocations[row].copy() for group, row in self._episodes.places())
        if name == "episode_objective":
            return tuple(self._episodes.buffers.episodes[name].tolist())
        if name == "reached_horizon":
            return tuple(bool(group.progress()[row] == 1) for group, row in self._episodes.places())
        if name == "spec" and self.spec:
            kwargs = {key: value for key, value in self.spec.kwargs.items() if key not in VECTOR_OPTIONS}
            return (replace(self.spec, kwargs=kwargs),) * self.num_envs
        found = getattr(self, name)
        if name in OWN_METHODS:
            return tuple(lambda copy=copy: self.call(name)[copy] for copy in range(self.num_envs))
        return (found,) * self.num_envs

    def call(self, name: str) -> tuple[Any, ...]:
        """Each copy's `action_masks()`, `render()` or attribute, as `call` of Gymnasium's `SyncVectorEnv` gives."""
        if name in OWN_METHODS:
            found = getattr(self, name)()
            return (None,) * self.num_envs if found is None else tuple(found)
        if callable((found := self.get_attr(name))[0]):
            raise AttributeError(f"the copies cannot {name} one by one; call it on the vector environment")
        return found

    def close_extras(self, **kwargs: Any) -> None:
        if self._renderer:
            self._renderer.close()

    def _count_copies(self, num_envs: int, autoreset_mode: AutoresetMode | str, max_episode_steps: int | None) -> None:
        self.num_envs = whole_number("num_envs", num_envs)
        self.max_episode_steps = (
            None if max_episode_steps in (None, -1) else whole_number("max_episode_steps", max_episode_steps)
        )
        if num_envs > limits.COPIES:
            raise ValueError(f"the limit is {limits.COPIES:,} copies, not {num_envs:,}")
        modes = [mode.value for mode in AutoresetMode]
        if not isinstance(autoreset_mode, AutoresetMode) and autoreset_mode not in modes:
            raise ValueError(f"there is no autoreset_mode {autoreset_mode!r}; {suggest(str(autoreset_mode), modes)}")
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}  # type: ignore[misc]
        self._running = False
        self._rngs = [None] * self.num_envs
        self._ended = np.zeros(self.num_envs, bool)

    def _take_spaces(self, single: Any) -> None:
        self.single_action_space = single.action_space
        self.single_observation_space = single.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def _observed(self, copies: int | slice = slice(None)) -> Any:
        return self._episodes.buffers.observations[copies].copy()

    def _one_for_each(self, tasks: Any) -> Sequence[Task | None]:
        if tasks is None:
            raise ValueError("the option scenario must be a task, or a list with a task or None for each copy")
        if not isinstance(tasks, list | tuple):
            return [tasks] * self.num_envs
        if len(tasks) != self.num_envs:
            raise ValueError(f"a list of scenarios needs one for each of the {self.num_envs} copies, not {len(tasks)}")
        return tasks

    def _places(self) -> list[Place]:
        return self._episodes.places()

    def _action_masks(self) -> Booleans:
        return self._episodes.action_masks()

    def _switch(self, tasks: dict[int, Task]) -> None:
        """Give these copies their new scenarios, or raise and change nothing."""
        given = {id(task): task for task in tasks.values()}
        scenarios = {key: configured(task, self._task_options) for key, task in given.items()}
        episodes = MixedEpisodes.switched(self._episodes, {copy: scenarios[id(task)] for copy, task in tasks.items()})
        if self._renderer and episodes is not self._episodes:
            if not isinstance(episodes, Episodes):
                raise ValueError("with a render_mode, all the copies must change to one scenario together")
            self._renderer.watch(episodes)
        self._episodes = episodes

    def _reset(self, seeds: dict[int, int | None]) -> None:
        """Begin an episode in each of these copies. One without a seed draws it from the copy's generator."""
        chosen = {}
        for copy, seed in seeds.items():
            rng = self._rngs[copy]
            if seed is not None or rng is None:
                rng = self._rngs[copy] = seeding.np_random(None if seed is None else int(seed))[0]
            chosen[copy] = unseeded(rng) if seed is None else int(seed)
            self._ended[copy] = False
            if self._renderer:
                self._renderer.camera.restart(copy)
        self._running = False  # a lead-in that is interrupted cannot be taken up again
        self._episodes.reset(chosen)
        self._running = True

    def _info(self, mask: Booleans | None = None) -> dict[str, Any]:
        """Each key's array over the copies, and under `_key` which copies have a value."""
        episodes = self._episodes.buffers.episodes
        objective, so_far, time = episodes["objective"], episodes["episode_objective"], episodes["time"]
        info = self._episodes.info(slice(None), objective.copy(), so_far.copy(), time.copy())
        if self._measure:
            info |= self._measure(self._places(), info)
        masks = np.empty((len(info), self.num_envs), bool)
        masks.fill(True)
        if mask is not None:
            masks &= mask
            for values in info.values():
                values[~mask] = None if values.dtype == object else 0
        info.update(zip(["_" + key for key in info], masks, strict=True))
        return info
