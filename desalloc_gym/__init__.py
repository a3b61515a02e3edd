"""Gymnasium environments for resource allocation in queueing networks.

Importing the package registers the ids. Everything else is imported on first use, so that this stays quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from desalloc_gym import registry as registry
from desalloc_gym.util.package import LINKED, PACKAGE, VERSION

__version__ = VERSION
if not LINKED:
    __path__.append(str(PACKAGE.parent))

_PUBLIC = {  # by module
    "advice.adviser": ["advise"],
    "advice.example": ["example_log"],
    "agents.base": ["Controller"],
    "agents.factories": ["make_agent"],
    "agents.learned.adapter": ["sb3_agent"],
    "agents.learned.loading": ["load_policy"],
    "analytic": ["NoExactAnswer", "exact"],
    "bench.evaluation": ["evaluate"],
    "bench.results": ["load_results"],
    "bench.running": ["leaderboard"],
    "bench.submitted": ["verify"],
    "bench.submitting": ["submit"],
    "bench.tuning": ["tune"],
    "envs.generators.families": ["sample_task"],
    "envs.generators.topologies": ["large_scenario", "random_scenario"],
    "envs.interface": ["layout"],
    "envs.make": ["make_env", "make_sb3_env", "parallel_env"],
    "live.session": ["Live"],
    "logs": ["LogError", "LogOptions", "read_log"],
    "model": ["Scenario", "ScenarioError", "load_scenario", "parse_scenario"],
    "registry": ["register_agent", "register_task"],
    "search.answer": ["Answer"],
    "search.descent": ["descend", "is_optimal"],
    "advice.optimize": ["optimize"],
    "references.oracle": ["best_allocation", "best_static"],
    "sim": ["Record", "simulate"],
    "util.errors": ["NoAnswer", "NotApplicable"],
    "whatif": ["Estimator", "what_if"],
    "whatif.automaton": ["Automaton", "TimeWarping", "marking", "observed_inputs", "sample_path"],
}
_MODULES = {name: module for module, names in _PUBLIC.items() for name in names}

if TYPE_CHECKING:  # the same names, for type checkers and editors
    from desalloc_gym.advice.adviser import advise as advise
    from desalloc_gym.advice.example import example_log as example_log
    from desalloc_gym.advice.optimize import optimize as optimize
    from desalloc_gym.agents.base import Controller as Controller
    from desalloc_gym.agents.factories import make_agent as make_agent
    from desalloc_gym.agents.learned.adapter import sb3_agent as sb3_agent
    from desalloc_gym.agents.learned.loading import load_policy as load_policy
    from desalloc_gym.analytic import NoExactAnswer as NoExactAnswer, exact as exact
    from desalloc_gym.bench.evaluation import evaluate as evaluate
    from desalloc_gym.bench.results import load_results as load_results
    from desalloc_gym.bench.running import leaderboard as leaderboard
    from desalloc_gym.bench.submitted import verify as verify
    from desalloc_gym.bench.submitting import submit as submit
    from desalloc_gym.bench.tuning import tune as tune
    from desalloc_gym.envs.generators.families import sample_task as sample_task
    from desalloc_gym.envs.generators.topologies import (
        large_scenario as large_scenario,
        random_scenario as random_scenario,
    )
    from desalloc_gym.envs.interface import layout as layout
    from desalloc_gym.envs.make import make_env as make_env, make_sb3_env as make_sb3_env, parallel_env as parallel_env
    from desalloc_gym.live.session import Live as Live
    from desalloc_gym.logs import LogError as LogError, LogOptions as LogOptions, read_log as read_log
    from desalloc_gym.model import (
        Scenario as Scenario,
        ScenarioError as ScenarioError,
        load_scenario as load_scenario,
        parse_scenario as parse_scenario,
    )
    from desalloc_gym.references.oracle import best_allocation as best_allocation, best_static as best_static
    from desalloc_gym.registry import register_agent as register_agent, register_task as register_task
    from desalloc_gym.search.answer import Answer as Answer
    from desalloc_gym.search.descent import descend as descend, is_optimal as is_optimal
    from desalloc_gym.sim import Record as Record, simulate as simulate
    from desalloc_gym.util.errors import NoAnswer as NoAnswer, NotApplicable as NotApplicable
    from desalloc_gym.whatif import Estimator as Estimator, what_if as what_if
    from desalloc_gym.whatif.automaton import (
        Automaton as Automaton,
        TimeWarping as TimeWarping,
        marking as marking,
        observed_inputs as observed_inputs,
        sample_path as sample_path,
    )
else:
    __all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "wrappers":
        return importlib.import_module(f"{__name__}.wrappers")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})
