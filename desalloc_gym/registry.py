"""The names of the tasks, suites and agents, and where to find each. Users and plug-ins may add their own."""

import contextlib
import logging
import os
import pkgutil
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym

from desalloc_gym.util.errors import suggest
from desalloc_gym.util.package import FOLDERS

logger = logging.getLogger(__name__)

ANY_TASK = "Allocation-v0"  # the id that takes a scenario as an option
ANY_NETWORK = "AllocationFamily-v0"  # the id that draws a network at each reset

FAMILIES = ("buffer", "line", "loss", "overflow", "service")
_SETTLED = (("line", 0, "test"), ("line", 2, "large"))  # no allocation gains on their even split, so they have no score
TRANSFER = {  # each is the scenario that `sample_task` gives for these arguments
    f"Transfer{family.title()}{size}{seed}-v0": (family, seed, split)
    for split, size in (("test", ""), ("large", "Large"))
    for family in FAMILIES
    for seed in [seed for seed in range(4) if (family, seed, split) not in _SETTLED][:3]
}

# fmt: off
SUITES = {  # a shipped task is the file envs/scenarios/SUITE/ID.toml, under the last suite that has it
    "core": ["BufferAllocHidden-v0", "KanbanLineHidden-v0", "LossNetworkHidden-v0", "OverflowNetworkHidden-v0"],
    "headline": ["BufferAlloc-v0", "KanbanLine-v0", "LossNetwork-v0", "OverflowNetwork-v0"],
    "papers": [
        "BufferAllocSymmetric-v0", "KanbanLineSteady-v0",
        "LossCanonical-v0", "LossCrissCross-v0", "LossRing-v0", "LossTandem-v0",
        "OverflowCanonical-v0", "OverflowCrissCross-v0", "OverflowRing-v0", "OverflowTandem-v0",
    ],
    "challenge": [
        "BufferAllocBursty-v0", "BufferAllocCostly-v0", "BufferAllocHidden-v0", "BufferAllocLarge-v0",
        "KanbanLineHidden-v0", "KanbanLineLong-v0", "LossNetworkDaily-v0", "OverflowNetworkCity-v0",
    ],
    "sequential": ["ServerPool-v0", "BufferAllocReactive-v0", "KanbanLineReactive-v0", "ServiceChain-v0"],
    "real": [
        "RealWeb-v0", "RealCalls-v0", "RealBikes-v0", "RealCluster-v0",
        "RealAirport-v0", "RealApi-v0", "RealBank-v0", "RealEmergency-v0",
        "RealMentions-v0", "RealModels-v0", "RealOrders-v0", "RealTaxis-v0",
    ],
    "transfer": list(TRANSFER),
}
# fmt: on
_FOLDERS = SUITES | {"real": [*SUITES["real"], "RealInference-v0"]}  # in no suite, as one hour cannot rank agents
PUBLIC_LOGS = {task: task.removeprefix("Real").partition("-")[0].lower() for task in _FOLDERS["real"]}  # by task
_REACTIVE = [*SUITES["sequential"], *PUBLIC_LOGS]
OPTIONS = {task: {"observe": "state"} for task in _REACTIVE}  # of the environment, besides the scenario
REFERENCES = dict.fromkeys(_REACTIVE, "hindsight") | {"ServerPool-v0": "optimal"}  # elsewhere the oracle
SHIPPED_SUITES = tuple(SUITES)
SHIPPED_TASKS = {task: FOLDERS["envs"] / f"scenarios/{s}/{task}.toml" for s in _FOLDERS for task in _FOLDERS[s]}

SHIPPED_AGENTS = {  # under desalloc_gym.agents
    "adaptive": "adaptive.controller:Adaptive",
    "bayesian": "sizing:BayesianAgent",
    "best-static": "baselines:BestStatic",
    "dqn": "learned.loading:Dqn",
    "functional-form": "sizing:FunctionalFormAgent",
    "generalist": "learned.generalist.policy:Generalist",
    "hindsight": "baselines:Hindsight",
    "hpa": "rules.hpa:Hpa",
    "kpa": "rules.kpa:Kpa",
    "marking-basic": "ordinal:MarkingBasic",
    "marking-global": "ordinal:MarkingGlobal",
    "marking-local": "ordinal:MarkingLocal",
    "maskable-ppo": "learned.loading:MaskablePpo",
    "optimal": "baselines:Optimal",
    "oracle": "baselines:Oracle",
    "ordinal-descent": "ordinal:OrdinalDescent",
    "perfect-forecast": "perfect_forecast:PerfectForecast",
    "ppo": "learned.loading:Ppo",
    "ppo-whatif": "learned.loading:PpoWhatIf",
    "proportional": "rules.proportional:Proportional",
    "qmdp": "qmdp:Qmdp",
    "random": "baselines:Random",
    "sac": "learned.loading:Sac",
    "seasonal": "rules.seasonal:Seasonal",
    "square-root": "rules.square_root:SquareRoot",
    "static": "baselines:Static",
    "stochastic-approximation": "sizing:StochasticApproximationAgent",
    "surrogate": "sizing:SurrogateAgent",
    "task-rule": "rules.task_rules:TaskRule",
    "timetable": "rules.timetable:Timetable",
    "twa-descent": "ordinal:TwaDescent",
    "twa-exhaustive": "ordinal:TwaExhaustive",
    "two-phase": "sizing:TwoPhaseAgent",
}
RULES = ("hpa", "kpa", "proportional", "seasonal", "square-root", "task-rule", "timetable")
CEILINGS = {"model": "qmdp", "log": "perfect-forecast"}  # the informed controllers, by where the traffic comes from
PUBLISHED = tuple(name for name, place in SHIPPED_AGENTS.items() if place.startswith(("ordinal:", "sizing:")))

TASKS: dict[str, Path] = {}  # the shipped ones, and then those that were registered
AGENTS: dict[str, Any] = {name: f"desalloc_gym.agents.{place}" for name, place in SHIPPED_AGENTS.items()}

_plugins_loaded = _importing_again = False


def register_agent(name: str, factory: Any) -> None:
    """Give an agent a name, for `make_agent`, `evaluate`, `Live` and `--agent`.

    Args:
        name: One that is not taken. The same registration may be repeated, as when a notebook's cell is run again.
        factory: What `evaluate` takes other than a name, or the text `"module:name"`, to be imported on first use.
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name) or name == "all":
        raise ValueError(f"an agent's name is letters, digits, - and _, and is not 'all'; got {name!r:.60}")
    runs = factory if isinstance(factory, list | tuple) and factory else [factory]
    importable = isinstance(factory, str) and re.fullmatch(r"[\w.]+:[\w.]+", factory)
    if not (importable or all(callable(run) or hasattr(run, "predict") for run in runs)):
        raise ValueError(f"{name} needs a factory of agents, or its place as 'module:name'; got {factory!r:.60}")
    again = name not in SHIPPED_AGENTS and (_importing_again or _place(AGENTS.get(name)) == _place(factory))
    if name in AGENTS and not again:
        raise ValueError(f"there is already an agent {name!r}, which is {_place(AGENTS[name])}; choose another name")
    AGENTS[name] = factory


def register_task(id: str, path: str | os.PathLike[str], suite: str | None = None) -> None:
    """Give a scenario file an id, for `gymnasium.make` and whatever else takes a task.

    Args:
        id: One that is not taken, such as `"Shop-v0"`.
        path: Of the scenario file.
        suite: A suite of your own for it to join. The shipped ones are closed, so that their scores stay comparable,
            and `--suite all` keeps to them.
    """
    if not isinstance(id, str) or not re.fullmatch(r"(\w[\w-]*/)?\w[\w-]*", id):
        raise ValueError(f"a task's id is letters, digits, - and _, such as Shop-v0; got {id!r:.60}")
    if _importing_again and id in TASKS:
        return
    if suite in (*SHIPPED_SUITES, "all", "other") or not (suite is None or (isinstance(suite, str) and suite)):
        raise ValueError(f"{id} cannot join the suite {suite!r:.60}; name a suite of your own, or none")
    if not isinstance(path, str | os.PathLike) or not (file := Path(path).expanduser().resolve()).is_file():
        raise ValueError(f"{id} needs the path of a scenario file, and there is no file {path!s:.200}")
    if id in gym.registry and TASKS.get(id) != file:
        raise ValueError(f"there is already an environment {id!r}; choose another id")
    add_tasks({id: file})
    if suite is not None and id not in SUITES.setdefault(suite, []):
        SUITES[suite].append(id)


def add_tasks(files: dict[str, Path]) -> None:
    """Register these ids with Gymnasium too. Those that are known already stay as they are."""
    for task in (*files, ANY_TASK):
        if task not in gym.registry:
            gym.register(
                task,
                entry_point="desalloc_gym.envs.allocation:AllocationEnv",
                vector_entry_point="desalloc_gym.envs.vector:AllocationVectorEnv",
                kwargs={"scenario": task, **OPTIONS.get(task, {})} if task in files else {},
            )
    TASKS.update(files | TASKS)


def task_file(task: str) -> Path | None:
    """None if this is no task's id."""
    if task not in TASKS and not os.path.lexists(task):
        load_plugins()
    return TASKS.get(task)


def suite(name: str) -> list[str]:
    """The ids in a suite, or in every shipped one for `"all"`."""
    if name not in (*SUITES, "all"):
        load_plugins()
    if name not in (*SUITES, "all"):
        raise ValueError(f"there is no suite {name!r}; choose from {', '.join(SUITES)} or all")
    return list(SHIPPED_TASKS if name == "all" else SUITES[name])


def find_agent(name: str) -> Any:
    """What was registered under this name, imported if need be."""
    if name not in AGENTS:
        load_plugins()
    if name not in AGENTS:
        raise ValueError(f"there is no agent {name!r}; {suggest(str(name), AGENTS)}")
    try:
        return pkgutil.resolve_name(AGENTS[name]) if isinstance(AGENTS[name], str) else AGENTS[name]
    except (ImportError, AttributeError) as error:
        raise ValueError(f"the agent {name!r} cannot be imported from {AGENTS[name]} ({error})") from error


def load_plugins() -> None:
    """Once, import each entry point of the group `desalloc_gym`, and call it if it is a function."""
    global _plugins_loaded
    if _plugins_loaded:
        return
    _plugins_loaded = True
    from importlib.metadata import entry_points

    for point in sorted(entry_points(group="desalloc_gym"), key=lambda point: point.name):
        try:
            with contextlib.redirect_stdout(sys.stderr):  # standard output may be a command's JSON
                if callable(loaded := point.load()):
                    loaded()
        except (Exception, SystemExit) as error:
            remedy = f"mend or uninstall {point.dist.name if point.dist else 'it'}"
            logger.error("The plug-in %s (%s) failed with %r; %s", point.name, point.value, error, remedy)


@contextlib.contextmanager
def importing_again() -> Iterator[None]:
    """Let modules that are imported afresh repeat their registrations. Their agents last until the block ends."""
    global _importing_again
    load_plugins()
    agents, _importing_again = AGENTS.copy(), True
    try:
        yield
    finally:
        _importing_again = False
        AGENTS.clear()
        AGENTS.update(agents)


def _place(factory: Any) -> str:
    """Where a class or function is defined, which stays the same when a notebook defines it again."""
    title = getattr(factory, "__qualname__", "<")  # that of a lambda or a closure has "<", and does not tell it apart
    if isinstance(factory, str):
        return factory
    return f"<{type(factory).__name__} at {id(factory):#x}>" if "<" in title else f"{factory.__module__}:{title}"


add_tasks(SHIPPED_TASKS)
if ANY_NETWORK not in gym.registry:
    gym.register(
        ANY_NETWORK,
        entry_point="desalloc_gym.envs.family:FamilyEnv",
        vector_entry_point="desalloc_gym.envs.family_vector:FamilyVectorEnv",
    )
