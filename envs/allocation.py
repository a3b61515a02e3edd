"""The environment behind every id."""

import inspect
from dataclasses import replace
from typing import Any, ClassVar, Never, Self, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import NDArray

from desalloc_gym.envs.episodes import TASK_OPTIONS, Episodes, as_json, check_reset_options, configured, unseeded
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.envs.rendering.renderer import METADATA, NO_MODE, Renderer
from desalloc_gym.model import Regime, Scenario, Task
from desalloc_gym.model.reader.loading import task_name
from desalloc_gym.sim.batch import TrueState
from desalloc_gym.util.copies import twin
from desalloc_gym.util.errors import refuse_unknown, whole_number

E = TypeVar("E", bound=gym.Env[Any, Any])


class AllocationEnv(gym.Env[NDArray[np.float32], Any]):
    """Once per interval, spread slots or servers over the stations of a queueing network whose traffic shifts.

    Every id is this class with a scenario file. An *entry* is a controlled station, or one class's own queue there.
    `layout(env)` describes the network, and its `to_action(allocation)` gives the action for an allocation.

    ## Actions

    - `actions="allocation"`, a `MultiDiscrete`: units for each entry. A feasible vector is applied as it is. Otherwise
      each entry gets its minimum, and the rest of the budget is shared in proportion.
    - `actions="move"`, a `Discrete`: stay, or move one unit; without a budget, add or remove one. `action_masks()`
      marks the moves that stay within the bounds, and any other stays put.
    - `actions="shares"`, a `Box`: a weight in [-1, 1] for each entry.
    - `actions="relative"`, a `Box`: for each entry an a in [-1, 1], which takes its n units to n + a√(n + 1), or to the
      feasible allocation nearest that. Zero stays. This form suits learning libraries at their defaults.

    A wrong shape, a NaN or a whole-number action out of range raises `ValueError` and changes nothing. A `Box`
    action out of range is clipped.

    ## Observations

    Six features in [0, 1] for each station over the last interval: its `units`, `arrivals` and `losses`, and how much
    was `serving`, `waiting` and `blocked`. With `observe="what-if"`, also each entry's estimated `gain` from one unit
    more and `loss` from one less, in [-1, 1]. `layout(env).observations` names them.

    `observe="state"`, the default of the sequential and real suites, adds the jobs now `queued` and `busy` on a server,
    the `age` in intervals of the oldest service, the units `starting` and the places `vacant`. These five and
    `arrivals` are then ln(1 + x) / 4, at most 4, so no scale comes from a hidden rate. With a calendar, the place in
    the day and the week follows.

    ## Reward

    What the objective counts, over a fixed scale, so that the sum ranks episodes as the objective does: jobs lost
    (negated), departures, profit or, for throughput with a horizon in departures, the time taken (negated).

    ## Starting state

    An empty network with the scenario's allocation. One seed gives every agent the same random draws.
    `reset(options={"scenario": task})` goes on with another scenario that fits the same spaces.

    Where a log has windows, the seed also picks the window, and `info["time"]` is the log's clock. A lead-in under the
    starting allocation comes first. On the training split `reset` runs it, and shows its last interval. Otherwise it is
    stepped through: actions are ignored, rewards are 0, and `info["lead_in"]` counts its steps still to come.

    ## Episode end

    By truncation: at the horizon, or when an interval can never end. `info["reason"]` then says why.

    ## Info

    `allocation` (the one in force), `objective` (of the interval), `episode_objective`, `time` and `reason`; each
    station's `arrivals`, `losses`, `departures` and `wait`, and with patience or deadlines its `abandoned` and `late`;
    `station_rewards`, each entry's share of the reward; `record`, which is what sensors would have logged; and for
    moves, `action_mask`.

    ## Options

    - `scenario`: for `Allocation-v0`, an id, the path of a scenario file or a loaded scenario.
    - `interval`, `horizon`: a number in the scenario's unit, or such as `{"events": 166}`.
    - `objective`: the name of one, such as `"loss-sum"`, in place of the scenario's.
    - `split`: with windows, `"train"` (the default), `"validation"` or `"test"`.
    - `lead_in`: with windows, `True` to step through it, `False` for none, or a time in place of the scenario's.
    - `actions`, `observe`: as above.
    - `record`: `False` leaves out `info["record"]`, which is faster.
    - `render_mode`: `"rgb_array"`, `"human"` for a window that follows every step, or `"ansi"` for a table of text.
    """

    metadata: ClassVar[dict[str, Any]] = {**METADATA}  # type: ignore[misc]

    _spec: EnvSpec | None = None

    def __init__(
        self,
        scenario: Task | None = None,
        *,
        interval: Any = None,
        horizon: Any = None,
        objective: str | None = None,
        split: str | None = None,
        lead_in: Any = None,
        actions: str = "allocation",
        observe: str = "traffic",
        record: bool = True,
        render_mode: str | None = None,
        **unknown: Never,
    ) -> None:
        if unknown:
            refuse_unknown("the environment", unknown, [*inspect.signature(AllocationEnv).parameters][:-1])
        self.render_mode = render_mode
        self._task_options = dict(zip(TASK_OPTIONS, (interval, horizon, objective, split, lead_in), strict=True))
        scenario = configured(scenario, self._task_options)
        self._episodes = Episodes(
            scenario, 1, actions, observe, record, lazy=render_mode is None, step_lead_in=lead_in is True
        )
        self._renderer = None if render_mode is None else Renderer(self._episodes, render_mode)
        self.action_space = self._episodes.action_space
        self.observation_space = self._episodes.observation_space
        self._action_shape = self.action_space.shape or ()
        self._running = False
        if actions == "move":
            self.action_masks = self._action_masks

    @property
    def scenario(self) -> Scenario:
        return self._episodes.scenario

    @property
    def task(self) -> str:
        """The id, such as `"ServerPool-v0"`, or the name of the scenario's file, such as `"shop.toml"`."""
        return task_name(self.scenario)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """Gymnasium sets it once the options are known, so the number of steps adds no `TimeLimit`.

        `gym.make(env.spec)` does add one. Give that `max_episode_steps=-1` if you also change the episode's length.
        """
        self._spec = spec and replace(spec, kwargs=as_json(spec.kwargs), max_episode_steps=self._episodes.most_steps())

    @property
    def layout(self) -> EnvLayout:
        return EnvLayout(self.scenario, self._episodes.form, self._episodes.observe, lambda: self.allocation)

    @property
    def allocation(self) -> NDArray[np.int64]:
        """The allocation in force."""
        return np.array(self._episodes.buffers.allocations[0])

    @property
    def episode_objective(self) -> float:
        return float(self._episodes.buffers.episodes["episode_objective"][0])

    @property
    def reached_horizon(self) -> bool:
        return bool(self._episodes.progress()[0] == 1)

    def coming_regime(self, later: float = 0.0) -> Regime:
        """What the oracle is told, and no controller may use: the regime of the next interval, or `later` in time."""
        return self._episodes.coming_regime(0, later)

    def true_state(self) -> TrueState:
        """What `optimal` and `hindsight` are told, and no controller may use."""
        return self._episodes.batch.true_state(0)

    def shorten_lead_in(self, steps: float) -> None:
        """Let `reset` run all but the last `steps` intervals of a lead-in, for an agent that has no use for them."""
        self._episodes.lead_in_steps = steps

    def fork(self, seed: int) -> Self:
        """A copy in the same state, whose future is drawn from `seed`. This environment goes on as if never forked.

        Services, patience and gaps between arrivals that are under way are drawn again, given how long they have
        lasted. The copy has the true regime and phase of arrivals, so an agent that forks is informed. It has no
        wrappers, and does not render. A task that replays a log raises `ValueError`.

        Args:
            seed: Any whole number from 0. None of them reveals the future of this environment.
        """
        if not self._running:
            raise gym.error.ResetNeeded("there is no episode under way to fork; call reset()")
        episodes = self._episodes.fork(whole_number("seed", seed, least=0))
        fork = detached(self, _episodes=episodes, _renderer=None)
        if episodes.form == "move":
            fork.action_masks = fork._action_masks
        return fork

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        options = options or {}
        check_reset_options(options)
        if "scenario" in options and (task := configured(options["scenario"], self._task_options)) is not self.scenario:
            self._episodes, self._running = self._episodes.like(task, 1), False
            if self._renderer:
                self._renderer.watch(self._episodes)
        seed = int(seed) if isinstance(seed, np.integer) else seed
        super().reset(seed=seed)
        self._running = False
        self._episodes.reset({0: unseeded(self.np_random) if seed is None else seed})
        self._running = True
        if self._renderer:
            self._renderer.camera.restart(0)
            self._renderer.show(self.metadata["render_fps"])
        buffers = self._episodes.buffers
        _, objective, episode_objective, time, *_ = buffers.episodes.item()
        return buffers.observations[0].copy(), self._episodes.info(0, objective, episode_objective, time)

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gym.error.ResetNeeded("there is no episode under way; call reset()")
        episodes = self._episodes
        episodes.actions.read(action, self._action_shape)
        self._running = False  # an interrupted step cannot be taken up again
        episodes.step()
        reward, objective, episode_objective, time, *_, truncated = episodes.buffers.episodes.item()
        self._running = not truncated
        if self._renderer:
            self._renderer.camera.follow()
            self._renderer.show(self.metadata["render_fps"])
        info = episodes.info(0, objective, episode_objective, time)
        return episodes.buffers.observations[0].copy(), reward, False, truncated, info

    def render(self) -> Any:
        """A frame in the mode `rgb_array`, and text in `ansi`. The window of `human` needs no call."""
        if not self._renderer:
            return gym.logger.warn(NO_MODE)
        frames = self._renderer.render()
        return frames and frames[0]

    def close(self) -> None:
        if self._renderer:
            self._renderer.close()

    def _places(self) -> list[tuple[Episodes, int]]:
        return self._episodes.places()

    def _action_masks(self) -> NDArray[np.bool_]:
        """Which moves stay within the bounds. Any other move stays put."""
        return np.asarray(self._episodes.action_masks()[0])


def detached(env: E, **changes: object) -> E:
    """A shallow copy that does not render, and whose random episodes and actions leave those of `env` alone."""
    actions = twin(env.action_space, _np_random=None)
    return twin(env, render_mode=None, _np_random=None, _np_random_seed=None, action_space=actions, **changes)
