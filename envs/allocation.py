"""The environment behind every id."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from desalloc_gym.envs.actions import move_masks
from desalloc_gym.envs.episodes import Episodes, unseeded
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.envs.rendering.renderer import METADATA, NO_MODE, Renderer
from desalloc_gym.model import Regime, Scenario, ScenarioError, Task, load_scenario


def configured(scenario: Task | None, interval: Any, horizon: Any, objective: str | None) -> Scenario:
    if scenario is None:
        raise ScenarioError('Allocation-v0 needs a scenario, as in gym.make("Allocation-v0", scenario="shop.toml")')
    return load_scenario(scenario).with_options(interval=interval, horizon=horizon, objective=objective)


class AllocationEnv(gym.Env[NDArray[np.float32], Any]):
    """Once per interval, spread slots or servers over the stations of a queueing network.

    ## Actions

    - `actions="allocation"`: units for each entry. A feasible vector is applied as it is. Otherwise each entry gets its
      minimum, and the rest of the budget is shared in proportion.
    - `actions="move"`: stay, or move one unit. See `action_masks`.
    - `actions="shares"`: a weight in [-1, 1] for each entry.

    ## Observations

    Six figures in [0, 1] for each station over the last interval, which `layout(env).observations` names. With
    `observe="what-if"`, also each entry's estimated gain from one unit more and loss from one less.

    ## Reward

    What the objective counts, over a fixed scale: jobs lost (negated), departures, profit or, where the horizon is in
    departures, the time taken (negated).

    ## Episode end

    By truncation, at the horizon or when an interval can never end. `info["reason"]` then says why.

    ## Options

    `interval` and `horizon` are numbers in the scenario's unit, or such as `{"events": 166}`. `objective` replaces the
    scenario's. `record=False` leaves out `info["record"]`, which is faster.

    ## Rendering

    `render_mode` is `"rgb_array"`, `"human"` for a window that follows every step, or `"ansi"` for a table of text.
    """

    metadata: ClassVar[dict[str, Any]] = {**METADATA}  # type: ignore[misc]

    def __init__(
        self,
        scenario: Task | None = None,
        *,
        interval: Any = None,
        horizon: Any = None,
        objective: str | None = None,
        actions: str = "allocation",
        observe: str = "traffic",
        record: bool = True,
        render_mode: str | None = None,
    ) -> None:
        self.scenario = configured(scenario, interval, horizon, objective)
        self.render_mode = render_mode
        self._episodes = Episodes(self.scenario, 1, actions, observe, record)
        self._renderer = None if render_mode is None else Renderer(self._episodes, render_mode)
        self.action_space = self._episodes.action_space
        self.observation_space = self._episodes.observation_space
        self._action_shape = self.action_space.shape or ()
        self._record, self._running = record, False
        if actions == "move":
            self.action_masks = self._action_masks

    @property
    def layout(self) -> EnvLayout:
        return EnvLayout(self.scenario.layout, self._episodes.form, self._episodes.observe, lambda: self.allocation)

    @property
    def allocation(self) -> NDArray[np.int64]:
        """The allocation in force."""
        return np.array(self._episodes.desk.allocations[0])

    @property
    def episode_objective(self) -> float:
        return float(self._episodes.desk.episodes["episode_objective"][0])

    @property
    def reached_horizon(self) -> bool:
        horizon = self.scenario.horizon
        return self._episodes.batch.clock(0, horizon.unit) >= horizon.amount

    def coming_regime(self, later: float = 0.0) -> Regime:
        """What the oracle is told, and no controller may use: the regime of the next interval, or `later` in time."""
        return self._episodes.coming_regime(0, later)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        seed = int(seed) if isinstance(seed, np.integer) else seed
        super().reset(seed=seed)
        self._episodes.reset(0, unseeded(self.np_random) if seed is None else seed)
        self._running = True
        if self._renderer:
            self._renderer.camera.restart(0)
            self._renderer.show(self.metadata["render_fps"])
        return self._episodes.desk.observations[0].copy(), self._info(0.0, 0.0, 0.0)

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gym.error.ResetNeeded("there is no episode under way; call reset()")
        episodes = self._episodes
        episodes.read_actions(action, self._action_shape)
        self._running = False  # an interrupted step cannot be taken up again
        episodes.step()
        reward, objective, episode_objective, time, *_, truncated = episodes.desk.episodes.item()
        self._running = not truncated
        if self._renderer:
            self._renderer.camera.follow()
            self._renderer.show(self.metadata["render_fps"])
        return (
            episodes.desk.observations[0].copy(),
            reward,
            False,
            truncated,
            self._info(objective, episode_objective, time),
        )

    def render(self) -> Any:
        if not self._renderer:
            return gym.logger.warn(NO_MODE)
        frames = self._renderer.render()
        return frames and frames[0]

    def close(self) -> None:
        if self._renderer:
            self._renderer.close()

    def _action_masks(self) -> NDArray[np.bool_]:
        """Which moves stay within the bounds. Any other move stays put."""
        return np.asarray(move_masks(self.scenario.layout.space, self._episodes.desk.allocations)[0])

    def _info(self, objective: float, episode_objective: float, time: float) -> dict[str, Any]:
        episodes, desk = self._episodes, self._episodes.desk
        counts = desk.counts[:, 0].copy()
        info = {
            "allocation": desk.allocations[0].copy(),
            "objective": objective,
            "episode_objective": episode_objective,
            "time": time,
            "arrivals": counts[0],
            "losses": counts[1],
            "departures": counts[2],
            "wait": desk.waits[0].copy(),
            "reason": episodes.reasons[0],
        }
        if self._record:
            info["record"] = episodes.records[0]
        if episodes.form == "move":
            info["action_mask"] = self._action_masks()
        return info
