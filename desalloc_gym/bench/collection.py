"""An agent's episodes as a Minari data set, for offline learning."""

import shutil
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from desalloc_gym.agents.factories import Factory
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.envs.make import make_env
from desalloc_gym.model import Task, load_scenario
from desalloc_gym.util.errors import require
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
    seeds: Iterable[int],
    *,
    label: str,
    env_options: dict[str, Any],
    done: Callable[[], None] = lambda: None,
) -> Any:
    """Write one episode for each seed. The data set has the environment's own spaces, under no wrapper of the agent."""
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
    about = {"algorithm_name": label, "description": f"{label} on {load_scenario(task).name}"}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is set to None")  # an author, a link, and such
            return minari.create_dataset_from_buffers(
                dataset, episodes, env, requirements=[f"desalloc-gym>={VERSION}"], **about
            )
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def _episode(factory: Factory, task: Task, number: int, seed: int, options: dict[str, Any]) -> Any:
    from minari.data_collector import EpisodeBuffer

    steps: list[tuple[Any, ...]] = []
    run_episode(factory, load_scenario(task), seed, env_options=options, wrappers=[lambda env: Recorder(env, steps)])
    actions, observations, rewards, terminations, truncations, infos = map(list, zip(*steps, strict=True))
    columns = {key: np.array([info[key] for info in infos]) for key in infos[0]}
    shown, taken = np.array(observations), np.array(actions[1:])
    return EpisodeBuffer(number, seed, None, shown, taken, rewards[1:], terminations[1:], truncations[1:], columns)
