"""A task for PettingZoo, with an agent for each entry."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from desalloc_gym.envs.interface import layout
from desalloc_gym.envs.wrappers.per_station import station_columns
from desalloc_gym.util.tables import Singles

SHARED = ("objective", "episode_objective", "time", "reason", "lead_in", "record")  # of `info`


class AllocationParallelEnv(ParallelEnv):
    """Each agent sees its own station's features, asks for its own units, and is paid its share of the reward."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self.env, self.layout = env, layout(env)
        if not isinstance(whole := env.observation_space, spaces.Box):
            raise ValueError("a family's entries change at each reset; give one of its networks, from sample_task")
        if isinstance(joint := env.action_space, spaces.Discrete):
            raise ValueError('a move is not one agent\'s to make; give actions="allocation", "relative" or "shares"')
        self.metadata = {**env.metadata, "name": "desalloc_gym", "is_parallelizable": True}
        self.render_mode, self.state_space = env.render_mode, whole
        self.possible_agents = list(self.layout.names)
        self.agents: list[str] = []
        self._state: Singles | None = None
        self._columns = self._own_columns()
        self.observation_spaces = {
            agent: spaces.Box(np.append(whole.low, np.float32(0))[own], np.append(whole.high, np.float32(1))[own])
            for agent, own in zip(self.possible_agents, self._columns, strict=True)
        }
        self.action_spaces = {
            agent: spaces.Box(-1.0, 1.0, (1,)) if isinstance(joint, spaces.Box) else spaces.Discrete(most + 1)
            for agent, most in zip(self.possible_agents, self.layout.space.maximum, strict=True)
        }

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict[str, Any], ...]:
        obs, info = self.env.reset(seed=seed, options=options)
        self.layout, self.agents = layout(self.env), self.possible_agents.copy()  # the scenario may have changed
        self._columns = self._own_columns()
        return self._observations(obs), self._infos(info)

    def step(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        agents = self.agents
        if not agents:
            raise gym.error.ResetNeeded("there is no episode under way; call reset()")
        if not isinstance(actions, dict) or actions.keys() != set(agents):
            raise ValueError(f"give a dict with one action for each of {agents!r:.200}; got {actions!r:.200}")
        if several := [agent for agent in agents if np.size(actions[agent]) != 1]:
            raise ValueError(f"an agent's action is one number, and that of {several[0]} is not")
        obs, _, terminated, truncated, info = self.env.step([np.asarray(actions[agent]).item() for agent in agents])
        if terminated or truncated:
            self.agents = []
        rewards = dict(zip(agents, info["station_rewards"].tolist(), strict=True))
        ends = dict.fromkeys(agents, terminated), dict.fromkeys(agents, truncated)
        return self._observations(obs), rewards, *ends, self._infos(info)

    def state(self) -> Singles:
        """The whole network's observation, for a central critic."""
        if self._state is None:
            raise gym.error.ResetNeeded("there is no state yet; call reset()")
        return self._state.copy()

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def _own_columns(self) -> Any:
        return station_columns(self.layout, self.layout.observe, self.state_space.shape[0])[self.layout.entry_queue]

    def _observations(self, obs: Singles) -> dict[str, Singles]:
        self._state = obs
        return dict(zip(self.possible_agents, np.append(obs, np.float32(0))[self._columns], strict=True))

    def _infos(self, info: dict[str, Any]) -> dict[str, dict[str, Any]]:
        shared, units = {key: info[key] for key in SHARED if key in info}, info["allocation"].tolist()
        return {agent: shared | {"allocation": own} for agent, own in zip(self.possible_agents, units, strict=True)}
