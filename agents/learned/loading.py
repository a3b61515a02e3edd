"""Opening trained policies: those that `desalloc train` wrote, and those that come with the package."""

import functools
import re
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

from desalloc_gym.agents.learned import storage
from desalloc_gym.agents.learned.generalist.policy import GeneralistPolicy
from desalloc_gym.agents.learned.policy import ACTING_KEYS, Policy
from desalloc_gym.agents.learned.storage import chosen
from desalloc_gym.model import Scenario, shipped_id
from desalloc_gym.registry import SHIPPED_TASKS
from desalloc_gym.util.errors import NotApplicable, suggest

WEIGHTS = Path(__file__).with_name("weights")  # TASK/AGENT/seed-N.npz


def load_policy(path: str | PathLike[str]) -> list[Policy | GeneralistPolicy]:
    """A factory of agents for each training run in a folder that `desalloc train` wrote, or for one of its files.

    Args:
        path: The folder, or a file such as `seed-0.npz`. Opening it runs no code.
    """
    path = Path(path)
    runs = {int(m[1]): file for file in path.glob("seed-*.npz") if (m := re.fullmatch(r"seed-(\d+)\.npz", file.name))}
    files = [path] if path.is_file() else [runs[seed] for seed in sorted(runs)]
    if not files:
        raise ValueError(f"{path} holds no policy, such as seed-0.npz; give a folder written by desalloc train")
    return [_read(file) for file in files]


def _read(file: Path) -> Policy | GeneralistPolicy:
    about, arrays = storage.read(file)
    if about.get("agent") == "generalist" and (policy := GeneralistPolicy(about, arrays)).whole:
        return policy
    if "weight0" not in arrays or not about.keys() >= {*ACTING_KEYS, "shape"}:
        raise ValueError(f"{file} is not a policy; give the folder, or a file such as seed-0.npz")
    return Policy(about, arrays)


class Shipped:
    """`trained_on` names another task, whose policies are then run on this one. `run` picks one training seed."""

    name: ClassVar[str]  # of its folder of weights

    def __init__(self, trained_on: str | None = None, run: int | None = None) -> None:
        self.trained_on, self.run = trained_on, run

    @classmethod
    def tasks(cls) -> list[str]:
        """The ids for which it has weights."""
        return [task for task in SHIPPED_TASKS if (WEIGHTS / task / cls.name).is_dir()]

    @classmethod
    def runs(cls, scenario: Scenario, **options: Any) -> list[Policy]:
        """One factory for each training seed."""
        return cls(**options).policies(scenario)

    def policies(self, scenario: Scenario | None) -> list[Policy]:
        if scenario is None:
            raise NotApplicable("it needs a single environment of desalloc-gym")
        tasks = self.tasks()
        if self.trained_on is not None and self.trained_on not in tasks:
            raise NotApplicable(f"it has no weights for {self.trained_on!r}; {suggest(str(self.trained_on), tasks)}")
        task = self.trained_on or shipped_id(scenario, tasks)
        if not task:
            raise NotApplicable(f"it has no weights for this task; make some with desalloc train --agent {self.name}")
        policies = _shipped(WEIGHTS / task / self.name)
        policies[0].check(scenario.layout)
        return chosen(policies, self.run)


@functools.lru_cache(maxsize=8)
def _shipped(folder: Path) -> list[Policy]:
    return [policy for policy in load_policy(folder) if isinstance(policy, Policy)]


class Ppo(Shipped):
    """Proximal policy optimisation, on the traffic features."""

    name = "ppo"


class PpoWhatIf(Shipped):
    """PPO that also observes each entry's what-if estimates."""

    name = "ppo-whatif"


class MaskablePpo(Shipped):
    """PPO that moves one unit at a time, and is told which moves are legal."""

    name = "maskable-ppo"


class Dqn(Shipped):
    """Deep Q-learning over moves of one unit."""

    name = "dqn"


class Sac(Shipped):
    """Soft actor-critic, on the traffic features."""

    name = "sac"
