"""One training run's weights, and the runs that come with the package."""

import functools
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym

from desalloc_gym.agents.learned import storage
from desalloc_gym.agents.learned.generalist.controller import GeneralistAgent
from desalloc_gym.agents.learned.generalist.network import shapes
from desalloc_gym.envs.interface import layout
from desalloc_gym.model import Scenario
from desalloc_gym.model.fingerprint import fingerprint

WEIGHTS = Path(__file__).with_name("weights")  # seed-N.npz


@dataclass(frozen=True, eq=False, repr=False)
class GeneralistPolicy(storage.Trained):
    """The factory of its agents."""

    def __call__(self, env: gym.Env[Any, Any]) -> GeneralistAgent:
        return GeneralistAgent(layout(env), self.arrays, self.about["settings"]["estimates"])

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that decides its actions."""
        return fingerprint([self.about["settings"]["estimates"], self.arrays])

    @property
    def whole(self) -> bool:
        """Whether it has the arrays that its settings call for, and no others."""
        settings = self.about.get("settings", {})
        layers = shapes(settings.get("width", 0), settings.get("rounds", 0))
        wanted: dict[str, tuple[int, ...]] = {f"{name}.weight": shape for name, shape in layers.items()}
        wanted |= {f"{name}.bias": shape[1:] for name, shape in layers.items()}
        return "estimates" in settings and wanted == {name: array.shape for name, array in self.arrays.items()}


class Generalist:
    """One learned policy for every network. `run` picks one training seed."""

    def __init__(self, run: int | None = None) -> None:
        self.run = run

    @classmethod
    def runs(cls, scenario: Scenario | None, run: int | None = None) -> list[GeneralistPolicy]:
        """One factory for each training seed."""
        return storage.chosen(_shipped(), run)


@functools.cache
def _shipped() -> list[GeneralistPolicy]:
    return [GeneralistPolicy(*storage.read(file)) for file in sorted(WEIGHTS.glob("seed-*.npz"))]
