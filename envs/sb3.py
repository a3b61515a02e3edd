"""Environments for Stable-Baselines3, which is imported only when one is made."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from desalloc_gym.model import Task

if TYPE_CHECKING:
    from desalloc_gym.envs.sb3_vector import Sb3VectorEnv


class MissingExtra(ImportError, ValueError):
    """An optional dependency is not installed. As a `ValueError`, the commands report it as a user's mistake."""


def require_rl() -> None:
    if not all(find_spec(name) for name in ("torch", "stable_baselines3", "sb3_contrib")):
        raise MissingExtra(
            "this needs Stable-Baselines3 and sb3-contrib; run: pip install stable-baselines3 sb3-contrib"
        )


def make_sb3_env(task: Task, n_envs: int = 1, *, seed: int | None = None, **options: Any) -> "Sb3VectorEnv":
    """An SB3 `VecEnv` over the native vector environment, whose options it takes. Copy i starts with `seed` + i."""
    require_rl()
    from desalloc_gym.envs.sb3_vector import Sb3VectorEnv

    env = Sb3VectorEnv(task, n_envs, **options)
    if seed is not None:
        env.seed(seed)
    return env
