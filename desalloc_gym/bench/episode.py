"""Running one agent for one episode."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from desalloc_gym.agents.base import Controller
from desalloc_gym.agents.factories import factories
from desalloc_gym.envs.make import make_env
from desalloc_gym.envs.view import View
from desalloc_gym.model import Scenario
from desalloc_gym.util.seeds import agent_seed


@dataclass(frozen=True)
class Episode:
    seed: int
    run: int  # which of the agent's training runs
    objective: float
    moves: int
    decisions: int
    seconds: float  # spent deciding
    informed: bool = False  # whether the agent read what no real controller could
    split: str | None = None  # the stretch of a log with windows


class EpisodeFailed(ValueError):
    """The episode did not reach its horizon, so its objective cannot be compared with others."""


def run_episode(
    agent: Any,
    scenario: Scenario,
    seed: int,
    *,
    run: int = 0,
    env_options: dict[str, Any] | None = None,
    wrappers: Sequence[Callable[[Any], Any]] = (),
    watch: Callable[[dict[str, Any]], None] | None = None,
) -> Episode:
    """`agent` is what `evaluate` takes, and its first run is used. The figures come from the unwrapped environment.

    `wrappers` go inside the agent's own, and `watch` is called with the `info` of every step. Without it, the
    part of a lead-in that a controller has no use for is run in one go, which changes no figure.
    """
    factory = factories(agent, scenario)[0]
    env = make_env(scenario, **{"lead_in": True} | factory.env_options | (env_options or {}))  # for the agent to watch
    inner: Any = env.unwrapped
    if inner.scenario != scenario:
        raise ValueError("an agent's env_options must not change the task; give such options to evaluate itself")
    for wrapper in wrappers:
        env = wrapper(env)
    view = View(env, seed)
    outer: Any = view
    for wrapper in factory.wrappers:
        outer = wrapper(outer)
    agent = factory(outer)
    decisions = 0  # each step of a lead-in counts as one, even if it is skipped
    if isinstance(agent, Controller) and watch is None and not factory.wrappers:
        inner.shorten_lead_in(agent.lead_in_needed)
        decisions = int(max(scenario.window(seed).lead_in - agent.lead_in_needed, 0))
    view.running = True
    obs, info = outer.reset(seed=agent_seed(seed))
    view.running = False
    agent.reset(seed=agent_seed(seed))
    held, seconds, ended = [inner.allocation], 0.0, False
    while not ended:
        began = time.perf_counter()
        action = agent.act(obs, info)
        seconds += time.perf_counter() - began
        view.running = True
        obs, _, terminated, truncated, info = outer.step(action)
        view.running = False
        if (allocation := inner.allocation).tobytes() != held[-1].tobytes():
            held.append(allocation)
        decisions += 1
        ended = terminated or truncated
        if watch is not None:
            watch(info)
    outer.close()
    env.close()
    if not inner.reached_horizon:
        raise EpisodeFailed(f"with seed {seed} the episode ended early: {info.get('reason') or 'a wrapper ended it'}")
    changes = np.array(held)
    moves = int(scenario.layout.space.moved(changes[:-1], changes[1:]).sum())
    split = (scenario.windows.split or "train") if scenario.windows else None
    return Episode(seed, run, inner.episode_objective, moves, decisions, seconds, view.informed, split)
