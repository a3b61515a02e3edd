"""An agent's episodes as a Minari data set, for offline learning."""

import logging
import math
import shutil
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from desalloc_gym.agents.factories import Factory
from desalloc_gym.bench.episode import EpisodeFailed, run_episode
from desalloc_gym.bench.evaluation import announce_search, in_a_row, is_shipped, reference_of
from desalloc_gym.bench.scores import score
from desalloc_gym.envs.make import make_env
from desalloc_gym.model import Scenario, Task, load_scenario
from desalloc_gym.util.errors import NotApplicable, require
from desalloc_gym.util.package import VERSION
from desalloc_gym.wrappers import ArrayInfo


class Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """Appends what an environment is given and what it gives to `steps`.

    The first is the reset or, where the agent watches a lead-in, the end of that, which is what a plain reset shows.
    """

    def __init__(self, env: gym.Env[Any, Any], steps: list[tuple[Any, ...]]) -> None:
        super().__init__(env)
        self._steps, self._in_lead_in = steps, False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        obs, info = self.env.reset(seed=seed, options=options)
        self._in_lead_in = bool(info.get("lead_in"))
        self._steps.append((None, obs.copy(), None, None, None, ArrayInfo.numeric(info)))
        return obs, info

    def step(self, action: Any) -> Any:
        obs, *outcome, info = self.env.step(action)
        space: Any = self.action_space
        if self._in_lead_in:
            self._steps.clear()
        self._in_lead_in = bool(info.get("lead_in"))
        taken = np.clip(action, space.low, space.high) if isinstance(space, gym.spaces.Box) else action
        self._steps.append((np.array(taken, space.dtype), obs.copy(), *outcome, ArrayInfo.numeric(info)))
        return obs, *outcome, info


def collect(
    factory: Factory,
    task: Task,
    dataset: str,
    seeds: Sequence[int],
    *,
    label: str,
    env_options: dict[str, Any],
    scored: bool = True,
    done: Callable[[], None] = lambda: None,
) -> Any:
    """Write one episode for each seed. The data set has the environment's own spaces, under no wrapper of the agent.

    If it is `scored`, the baselines then run on the same seeds. `done` is called after each seed of either round.
    """
    require("minari", ["minari", "h5py"], "collecting a data set needs Minari")
    import minari
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage import get_dataset_path

    try:
        parse_dataset_id(dataset)
    except Exception:  # which kind depends on the fault, and on Minari's release
        raise ValueError(f"--name {dataset!r} is no id for Minari; give one such as shop/adaptive-v0") from None
    if (folder := Path(get_dataset_path(dataset))).exists():
        raise ValueError(f"there is already a data set in {folder}; give another --name, or delete it")
    options, episodes = factory.env_options | env_options, []
    for number, seed in enumerate(seeds):
        episodes.append(_episode(factory, task, number, seed, options))
        done()
    env: Any = ArrayInfo(make_env(task, **options | {"record": False}))
    env.unwrapped.spec.max_episode_steps = None  # or a TimeLimit would cut it short when recovered with another split
    about: dict[str, Any] = {"algorithm_name": label, "description": f"{label} on {load_scenario(task).name}"}
    if scored:
        try:
            about |= _reference_scores(load_scenario(task), seeds, done)
        except (NotApplicable, EpisodeFailed) as error:
            logging.getLogger(__name__).warning(f"The data set has no reference scores: {error}.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is set to None")  # an author, a link, and such
            return minari.create_dataset_from_buffers(
                dataset, episodes, env, requirements=[f"desalloc-gym>={VERSION}"], **about
            )
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def _reference_scores(scenario: Scenario, seeds: Sequence[int], done: Callable[[], None]) -> dict[str, float]:
    """The mean returns that Minari is to take for 0 and 1: those of `static` and of the task's reference."""
    name, outcomes = reference_of(scenario), []
    announce_search(name, scenario, "give --no-reference")
    for seed in seeds:
        outcomes.append([_outcome(agent, scenario, seed) for agent in ("static", name)])
        done()
    (zero, one), (low, high) = np.transpose(outcomes)
    found = score(one[None], zero, one, scenario.layout.objective.sign, name, is_shipped(scenario), in_a_row(scenario))
    if found.value is None or high.mean() <= low.mean():
        raise NotApplicable(f"{found.reason or f'{name} gains nothing on static'} on these seeds; try more episodes")
    return {"ref_min_score": low.mean(), "ref_max_score": high.mean(), "num_episodes_average_score": len(seeds)}


def _outcome(agent: str, scenario: Scenario, seed: int) -> tuple[float, float]:
    """The episode's objective, and its return."""
    rewards: list[float] = []
    episode = run_episode(agent, scenario, seed, watch=lambda info: rewards.append(info["station_rewards"].sum()))
    return episode.objective, math.fsum(rewards)


def _episode(factory: Factory, task: Task, number: int, seed: int, options: dict[str, Any]) -> Any:
    from minari.data_collector import EpisodeBuffer

    steps: list[tuple[Any, ...]] = []
    run_episode(factory, load_scenario(task), seed, env_options=options, wrappers=[lambda env: Recorder(env, steps)])
    actions, observations, rewards, terminations, truncations, infos = map(list, zip(*steps, strict=True))
    columns = {key: np.array([info[key] for info in infos]) for key in infos[0]}
    shown, taken = np.array(observations), np.array(actions[1:])
    return EpisodeBuffer(number, seed, None, shown, taken, rewards[1:], terminations[1:], truncations[1:], columns)
