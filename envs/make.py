"""Making the environment of any task, whether or not it has an id."""

from typing import Any

import gymnasium as gym

from desalloc_gym.model import Task, load_scenario, shipped_id
from desalloc_gym.registry import ANY_NETWORK, ANY_TASK, OPTIONS, task_file


def make_env(task: Task, **options: Any) -> gym.Env[Any, Any]:
    """The environment of an id, a scenario file or a loaded scenario, as `gymnasium.make` gives for an id."""
    name = task.removeprefix("desalloc_gym:") if isinstance(task, str) else ""
    if name in (ANY_TASK, ANY_NETWORK) or (name and task_file(name)):
        return gym.make(name, **options)
    return gym.make(ANY_TASK, scenario=task, **default_options(task) | options)


def default_options(task: Task) -> dict[str, Any]:
    """Those with which a task's id is registered. They also hold for its file, and under any horizon."""
    return dict(OPTIONS.get(shipped_id(load_scenario(task), OPTIONS), {}))
