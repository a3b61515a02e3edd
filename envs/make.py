"""Making the environment of any task, whether or not it has an id."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from desalloc_gym.model import Task, load_scenario, shipped_id
from desalloc_gym.registry import ANY_NETWORK, ANY_TASK, OPTIONS, task_file
from desalloc_gym.util.errors import require

if TYPE_CHECKING:
    from desalloc_gym.envs.multi_agent import AllocationParallelEnv
    from desalloc_gym.envs.sb3 import Sb3VectorEnv


def make_env(task: Task, **options: Any) -> gym.Env[Any, Any]:
    """The environment of any task, as `gymnasium.make` gives for an id.

    Args:
        task: An id, the path of a scenario file or a loaded scenario.
        **options: Those of the environment, and of `gymnasium.make`.
    """
    name, defaults = _registered(task)
    return gym.make(name, **defaults | options)


def make_sb3_env(
    task: Task,
    n_envs: int = 1,
    *,
    seed: int | None = None,
    wrappers: Sequence[Callable[[Any], Any]] = (),
    **options: Any,
) -> "Sb3VectorEnv":
    """A `VecEnv` of Stable-Baselines3 over the native vector environment.

    Args:
        task: An id, the path of a scenario file or a loaded scenario.
        n_envs: The number of copies.
        seed: That of the first copy's first episode. Each next copy adds 1.
        wrappers: Vector wrappers, such as `Memory` or those of `gymnasium.wrappers.vector`, the innermost first.
        **options: Those of `gymnasium.make_vec`.
    """
    require_rl()
    from desalloc_gym.envs.sb3 import Sb3VectorEnv  # which imports PyTorch

    if "autoreset_mode" in options:
        raise ValueError("an SB3 environment always resets in the same step; leave out autoreset_mode")
    name, defaults = _registered(task)
    native = gym.make_vec(name, n_envs, "vector_entry_point", autoreset_mode="Disabled", **defaults | options)
    env = Sb3VectorEnv(native, wrappers)
    if seed is not None:
        env.seed(seed)
    return env


def parallel_env(task: Task, **options: Any) -> "AllocationParallelEnv":
    """A parallel environment of PettingZoo, with an agent for each entry. It needs the extra `pettingzoo`.

    Args:
        task: An id, the path of a scenario file or a loaded scenario.
        **options: Those of the environment, with `record=False` by default. `actions` may be any form but `"move"`.
    """
    require("pettingzoo", ["pettingzoo"], "a parallel environment needs PettingZoo")
    from desalloc_gym.envs.multi_agent import AllocationParallelEnv

    return AllocationParallelEnv(make_env(task, **{"record": False} | options))


def require_rl() -> None:
    require("rl", ["torch", "stable_baselines3", "sb3_contrib"], "this needs Stable-Baselines3 and sb3-contrib")


def _registered(task: Task) -> tuple[str, dict[str, Any]]:
    """The id and the options that give a task. A shipped task's options also hold for its file, under any horizon."""
    name = task.removeprefix("desalloc_gym:") if isinstance(task, str) else ""
    if name in (ANY_TASK, ANY_NETWORK) or (name and task_file(name)):
        return name, {}
    return ANY_TASK, {"scenario": task, **OPTIONS.get(shipped_id(load_scenario(task), OPTIONS), {})}
