"""Whatever a user gives as an agent, as one `Factory` for each training run."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from desalloc_gym.agents.learned.adapter import sb3_agent
from desalloc_gym.agents.tuned import best_settings
from desalloc_gym.envs.view import task_of
from desalloc_gym.model import Scenario
from desalloc_gym.registry import find_agent
from desalloc_gym.util.errors import refuse_unknown

Env = gym.Env[Any, Any]

FACTORY = "a factory takes an environment, and gives an object with reset(seed) and act(obs, info)"


class Agent(Protocol):
    def reset(self, seed: int | None = None) -> None: ...

    def act(self, obs: Any, info: dict[str, Any]) -> Any: ...


@dataclass(frozen=True)
class Factory:
    """How to make an agent, and what to know about it. A user's callable states these as its attributes."""

    make: Callable[[Env], Agent]
    env_options: dict[str, Any] = field(default_factory=dict)
    wrappers: Sequence[Callable[[Env], Env]] = ()
    randomised: bool = False  # whether its seed matters
    files: Sequence[str | Path] = ()  # those that it reads unseen, as in native code
    fingerprint: str | None = None  # of its weights
    training_steps: int | None = None
    curve: Iterable[tuple[float, float]] = ()  # training steps, and the mean objective over `curve_seeds`
    curve_seeds: Iterable[int] = ()
    curve_scenario: str | None = None  # the fingerprint of the scenario on which it was trained
    options: dict[str, Any] = field(default_factory=dict)  # of an agent given by name, with its defaults

    def __call__(self, env: Env) -> Agent:
        agent = self.make(env)
        if not (hasattr(agent, "reset") and hasattr(agent, "act")):
            raise ValueError(f"{FACTORY}; this one gave {agent!r:.60}")
        return agent


@dataclass(frozen=True)
class Named:
    """A registered agent with its options."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)

    def __call__(self, env: Env) -> Agent:
        return make_agent(self.name, env, **self.options)


def make_agent(name: str, env: Env, **options: Any) -> Agent:
    """The named agent, for this environment. Raises `NotApplicable` if its method does not suit the task.

    Args:
        name: A shipped or registered agent.
        env: A single environment, or a vector one, in which each copy gets an agent of its own.
        **options: The agent's own. They replace those that were tuned for a shipped task.
    """
    if not hasattr(env, "unwrapped"):
        raise ValueError(f"make_agent takes a name and then an environment, such as make_env gives, not {env!r:.60}")
    factory, copies = _named(name, task_of(env), options)[0], getattr(env, "num_envs", None)
    return factory(env) if copies is None else PerCopy([factory(env) for _ in range(copies)])


def factories(agent: Any, scenario: Scenario | None, options: dict[str, Any] | None = None) -> list[Factory]:
    """One factory for each training run that `agent` stands for on this scenario.

    Args:
        agent: A name, an SB3 model, a factory of agents, or a list of these.
        scenario: Chooses shipped weights and tuned options, where it is known.
        options: Of an agent that is given by name.
    """
    if type(agent) is Named:  # a subclass is a factory of its own
        return _named(agent.name, scenario, agent.options | (options or {}))
    if isinstance(agent, list | tuple) and agent:
        return [factory for run in agent for factory in factories(run, scenario, options)]
    if isinstance(agent, str):
        return _named(agent, scenario, options or {})
    if options:
        raise ValueError("agent_options apply only to an agent that is given by name")
    return [agent if isinstance(agent, Factory) else _read(agent)]


def named_options(name: str, given: Any) -> dict[str, Any]:
    """A copy of the argument `agent_options` or `env_options`."""
    if not isinstance(given, Mapping | None):
        raise ValueError(f"{name} must be a dict of options by name, not {given!r:.60}")
    return dict(given or {})


def _named(name: str, scenario: Scenario | None, options: dict[str, Any]) -> list[Factory]:
    """A registered class that stands for several training runs has a method `runs(scenario, **options)`."""
    found = find_agent(name)
    parameters = inspect.signature(found).parameters.values() if callable(found) else ()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        refuse_unknown(name, options, list(defaults))
    options = best_settings(name, scenario) | options
    if inspect.ismethod(getattr(found, "runs", None)):
        runs = factories(found.runs(scenario, **options), scenario)
    else:
        runs = [_read(found, options)] if callable(found) else factories(found, scenario)
    if not getattr(found, "needs_record", True):
        runs = [replace(run, env_options={"record": False} | run.env_options) for run in runs]
    plain = {option: value for option, value in defaults.items() if isinstance(value, str | int | float)}
    return [replace(run, options=plain | options) for run in runs]


def _read(given: Any, options: dict[str, Any] | None = None) -> Factory:
    """The one place that reads the attributes of a user's class, function or model."""
    names = "actions observe record env_options wrappers fingerprint training_steps curve curve_seeds curve_scenario"
    make = given
    if isinstance(given, type):
        if hasattr(given, "for_env"):  # a Controller, whose other attributes are its own affair
            make, names = given.for_env, ""
    elif hasattr(given, "predict"):
        make = given = sb3_agent(given)
    else:
        _check(given, options or {})
    stated: dict[str, Any] = {}
    for name in ("randomised", "files", *names.split()):
        with contextlib.suppress(AttributeError, LookupError):  # a policy's file may lack its curve
            if (value := getattr(given, name)) is not None and not (callable(value) or isinstance(value, property)):
                stated[name] = [value] if name == "files" and isinstance(value, str | Path) else value
    forms = {name: stated.pop(name) for name in ("actions", "observe", "record") if name in stated}
    env_options = named_options("env_options", stated.pop("env_options", None)) | forms
    return Factory(functools.partial(make, **options) if options else make, env_options, **stated)


def _check(given: Any, options: dict[str, Any]) -> None:
    if hasattr(given, "act") and not callable(given):
        raise ValueError("each episode needs a new agent; give a function that makes one, as lambda env: MyAgent(env)")
    if not callable(given):
        raise ValueError(f"an agent is a name, an SB3 model, a factory of agents or a list of these; got {given!r:.60}")
    try:
        with contextlib.suppress(ValueError):  # it has no signature to check
            inspect.signature(given).bind("an environment", **options)
    except TypeError:
        raise ValueError(FACTORY) from None


class PerCopy:
    """Takes a batch of observations with its `info`, in Gymnasium's form or SB3's, and gives a batch of actions.

    A copy's agent starts afresh when its episode does. Given one copy's observation, the first agent answers.
    """

    def __init__(self, agents: Sequence[Agent]) -> None:
        self.agents, self._times = agents, np.zeros(len(agents))

    def __getattr__(self, name: str) -> Any:
        if name == "agents":  # while it is being unpickled
            raise AttributeError(name)
        return getattr(self.agents[0], name)

    def reset(self, seed: int | None = None) -> None:
        self._times[:] = 0
        for copy, agent in enumerate(self.agents):
            agent.reset(None if seed is None else seed + copy)

    def act(self, obs: Any, info: Any) -> Any:
        if np.ndim(obs) < 2:
            return self.agents[0].act(obs, info)
        actions = []
        for copy, agent in enumerate(self.agents):
            batched = isinstance(info, Mapping)
            own = {k: v[copy] for k, v in info.items() if isinstance(v, np.ndarray)} if batched else info[copy]
            if own["time"] < self._times[copy]:
                agent.reset()
            self._times[copy] = own["time"]
            actions.append(agent.act(obs[copy], own))
        return np.array(actions)
