"""The options with which the rules and the published controllers did best in training, by shipped task or family."""

import functools
import tomllib
from importlib import resources
from typing import Any

from desalloc_gym.model import Scenario, sampled_as, shipped_id
from desalloc_gym.registry import FAMILIES


def best_settings(name: str, scenario: Scenario | None) -> dict[str, Any]:
    """Empty where the agent's defaults did best, and on any other system. Like weights, they hold under any horizon."""
    if scenario and (sampled := sampled_as(scenario)):
        return dict(_settings().get(sampled[0], {}).get(name, {}))
    tuned = [task for task, agents in _settings().items() if name in agents and task not in FAMILIES]
    task = scenario and shipped_id(scenario, tuned)
    return dict(_settings()[task][name]) if task else {}


@functools.cache
def _settings() -> dict[str, Any]:
    return tomllib.loads(resources.files("desalloc_gym.agents").joinpath("settings.toml").read_text())
