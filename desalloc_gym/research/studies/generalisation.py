"""`adaptive` against the published controllers on generated scenarios, where no oracle is needed."""

from collections.abc import Iterator

import numpy as np

from desalloc_gym.agents.factories import Named
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.bench.tuning import GRIDS
from desalloc_gym.envs.generators.families import FAMILIES, sample_task
from desalloc_gym.model import Scenario
from desalloc_gym.research.studies import Row
from desalloc_gym.util.errors import NotApplicable

RIVALS = (
    *(Named(name) for name in ("twa-exhaustive", "marking-global", "marking-local", "two-phase")),
    *(Named("twa-descent", {"moves": moves}) for moves in GRIDS["twa-descent"]["moves"]),
    *(Named("functional-form", {"step": step}) for step in GRIDS["functional-form"]["step"]),
)


def unseen(scenarios: int, seeds: int) -> Iterator[Row]:
    """Gains are over `static`, in the objective's units. The best rival is picked in hindsight, which favours it."""
    for number in range(scenarios):
        for family in FAMILIES:
            scenario = sample_task(family, number)
            static = _gain(Named("static"), scenario, seeds)
            gains = [_gain(rival, scenario, seeds) - static for rival in RIVALS]
            ours, best = _gain(Named("adaptive"), scenario, seeds) - static, int(np.argmax(gains))
            rival = RIVALS[best].name
            yield {"scenario": scenario.name, "adaptive": ours, "best rival": rival, "its gain": gains[best]}


def _gain(agent: Named, scenario: Scenario, seeds: int) -> float:
    try:
        objectives = [run_episode(agent, scenario, seed).objective for seed in range(seeds)]
    except NotApplicable:
        return -np.inf
    return scenario.layout.objective.sign * float(np.mean(objectives))
