"""A task as a constrained one: spend least, and meet a target."""

import contextlib
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorWrapper

from desalloc_gym.envs.episodes import Episodes
from desalloc_gym.envs.interface import layout as layout_of
from desalloc_gym.envs.mixed import Place, grouped
from desalloc_gym.envs.wrappers.base import EitherWrapper
from desalloc_gym.model import Layout
from desalloc_gym.model.goal import Target
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.model.tallies import Tallies, ratio
from desalloc_gym.sim.counts import totals_of
from desalloc_gym.util.tables import Floats


class Constrained(EitherWrapper):
    """The reward is minus the cost of the units held, and `info["cost"]` is the step's excess over a target.

    The excess is in what the figure counts, such as the jobs by which a service level falls short. It is negative in
    a step that does better, so an episode meets the target if its costs add up to 0 or less. Where units have no
    price, each costs 1 per unit of time. For `utilisation` the excess is the worst station's.

    A wrapper that repeats actions goes outside this one, and has to add up the costs.

    Args:
        env: A single environment, or a native vector one. In any other vector environment, wrap each copy.
        target: A figure, `>=` or `<=`, and a number, such as `"service-level>=90%"` or `"wait<=20s"`.
    """

    env: Any

    def __init__(self, env: Any, target: str) -> None:
        self.target = Target.parse(target)
        self._check(layout_of(env))
        if not hasattr(env.unwrapped, "_places"):
            raise ValueError(
                f"Constrained cannot see into {env.unwrapped!r:.60}; wrap each simulated environment by itself, as "
                "make_vec's wrappers= does"
            )

    def _check(self, layout: Layout) -> None:
        if self.target.figure == "lead-time" and layout.drops_jobs:
            raise ValueError(
                "jobs here can leave unserved, so a step cannot tell whose time counts as lead time; set the target on "
                "wait or wip"
            )

    def _measure(self, places: list[Place], info: dict[str, Any]) -> dict[str, Floats]:
        """What replaces or joins the last step's `info`, with a row for each copy."""
        width = np.shape(info["station_rewards"])[-1]
        costs, rewards = np.zeros(len(places)), np.zeros((len(places), width))
        for episodes, copies, rows in grouped(places):
            layout, steps = episodes.scenario.layout, episodes.buffers.episodes
            self._check(layout)
            tallies, scored = _tallies(episodes), steps["steps"] > steps["lead_in"]
            columns = np.arange(width) if width == len(layout.space) else layout.entry_queue  # a family's are padded
            costs[copies] = np.where(scored, _excess(tallies, self.target), 0.0)[rows]
            rewards[copies[:, None], columns] = np.where(scored[:, None], _rewards(episodes, tallies), 0.0)[rows]
        return {"cost": costs, "station_rewards": rewards}


class SingleConstrained(Constrained, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env[Any, Any], target: str) -> None:
        gym.Wrapper.__init__(self, env)
        Constrained.__init__(self, env, target)
        gym.utils.RecordConstructorArgs.__init__(self, target=str(target))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        obs, info = self.env.reset(seed=seed, options=options)
        return obs, info | {"cost": 0.0}

    def step(self, action: Any) -> Any:
        before = self._steps()
        obs, _, terminated, truncated, info = self.env.step(action)
        if self._steps() > before + 1:
            raise ValueError(
                "a wrapper inside Constrained took several steps as one, and only the last would count; put "
                "Constrained inside it, or give a longer interval"
            )
        [cost], [rewards] = self._measure(self.env.unwrapped._places(), info).values()
        info = info | {"cost": float(cost), "station_rewards": rewards}
        return obs, float(rewards.sum()), terminated, truncated, info

    def _steps(self) -> int:
        [(episodes, row)] = self.env.unwrapped._places()
        return int(episodes.buffers.episodes["steps"][row])


class VectorConstrained(Constrained, VectorWrapper):
    def __init__(self, env: Any, target: str) -> None:
        VectorWrapper.__init__(self, env)
        Constrained.__init__(self, env, target)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        with self._measuring():
            return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Any:
        with self._measuring():
            observations, _, terminated, truncated, info = self.env.step(actions)
        rewards = info["station_rewards"].sum(axis=1)
        if "final_info" in info:
            rewards = np.where(info["_final_info"], info["final_info"]["station_rewards"].sum(axis=1), rewards)
        return observations, rewards, terminated, truncated, info

    @contextlib.contextmanager
    def _measuring(self) -> Iterator[None]:
        """The environment has to do it, since a copy that is reset in the same step has lost its tallies by the end."""
        native = self.env.unwrapped
        native._measure = native._measure or self._measure
        try:
            yield
        finally:
            native._measure = None


def _tallies(episodes: Episodes) -> Tallies:
    """Of each copy's last interval."""
    layout, state = episodes.scenario.layout, episodes.batch.state
    table, time = totals_of(state.tallies), state.run["now"] - state.run["opened"]
    # By Little's law, where every job departs in the end.
    table["lead_time"] = table["waiting_time"] + table["serving_time"] + table["blocked_time"]
    return Tallies(layout, table, time, episodes.buffers.allocations * time[:, None])


def _excess(tallies: Tallies, target: Target) -> Floats:
    """Where the target holds for each station, that of the worst."""
    layout, table = tallies.layout, tallies.table
    if target.figure == "loss-sum":
        arrivals = tallies.grouped(table["arrivals"], "station")[:, layout.stop_station]
        table["loss_shares"] = ratio(table["losses"], arrivals) * tallies.time[:, None]
    above, below = tallies.fraction(target.figure, target.scope)
    excess = target.sign * (target.value * below - above)
    if target.scope == "station" and any(limited := [station.servers < UNLIMITED for station in layout.stations]):
        excess = excess[:, limited]
    return np.asarray(excess.max(axis=1))


def _rewards(episodes: Episodes, tallies: Tallies) -> Floats:
    """By (copy, entry). An episode that was cut short keeps its penalty, so that a standstill saves nothing."""
    layout, steps = tallies.layout, episodes.buffers.episodes
    prices = layout.costs if layout.costs.any() else np.ones(len(layout.space))
    own = tallies.held * prices
    joint = tallies.column("spend").sum(axis=1) - own.sum(axis=1) if layout.costs.any() else np.zeros(len(own))
    if steps["truncated"].any():
        dearest = (layout.space.high @ prices + layout.fixed_cost) * episodes.scales.duration
        joint -= np.where(steps["truncated"] & (episodes.progress() < 1), steps["reward"] * dearest, 0.0)
    return np.asarray(0.0 - own - joint[:, None] / len(prices))
