"""Gymnasium environments for resource allocation in queueing networks.

Importing the package registers the ids. Everything else is imported on first use, so that this stays quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from desalloc_gym.registration import make_env, register

if TYPE_CHECKING:
    from desalloc_gym.agents.sizing.offline import optimize
    from desalloc_gym.analytic import NoExactAnswer, exact
    from desalloc_gym.bench.evaluation import evaluate
    from desalloc_gym.bench.registry import NotApplicable, make_agent
    from desalloc_gym.envs.interface import layout
    from desalloc_gym.model import Scenario, ScenarioError, load_scenario, parse_scenario
    from desalloc_gym.sim import Record, simulate
    from desalloc_gym.whatif import what_if

__version__ = "0.1.0"

_HOMES = {
    "NoExactAnswer": "analytic",
    "NotApplicable": "bench.registry",
    "Record": "sim",
    "Scenario": "model",
    "ScenarioError": "model",
    "evaluate": "bench.evaluation",
    "exact": "analytic",
    "layout": "envs.interface",
    "load_scenario": "model",
    "make_agent": "bench.registry",
    "optimize": "agents.sizing.offline",
    "parse_scenario": "model",
    "simulate": "sim",
    "what_if": "whatif",
}

__all__ = [
    "NoExactAnswer",
    "NotApplicable",
    "Record",
    "Scenario",
    "ScenarioError",
    "evaluate",
    "exact",
    "layout",
    "load_scenario",
    "make_agent",
    "make_env",
    "optimize",
    "parse_scenario",
    "simulate",
    "what_if",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


register()
