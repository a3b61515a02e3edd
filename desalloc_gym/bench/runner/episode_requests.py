"""An agent made ready for a task, and its episodes as requests that any process can run."""

import contextlib
import hashlib
import logging
import traceback
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from desalloc_gym.agents.factories import Factory, factories
from desalloc_gym.bench.allocations import Recorder, as_text
from desalloc_gym.bench.curves import Curve, curve_of
from desalloc_gym.bench.episode import Episode, EpisodeFailed, run_episode
from desalloc_gym.bench.evaluation import searched_by, seeds_for
from desalloc_gym.bench.runner.agent_specs import AgentSpec, BadAgent
from desalloc_gym.bench.runner.isolation import isolated, seed_globals
from desalloc_gym.bench.runner.versions import surroundings, versions
from desalloc_gym.bench.timeline import timeline
from desalloc_gym.model import Scenario
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.model.reader.loading import task_name
from desalloc_gym.references import store
from desalloc_gym.references.oracle import best_static, key, known
from desalloc_gym.references.store import Best
from desalloc_gym.registry import TASKS, add_tasks
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED, agent_seed
from desalloc_gym.util.tables import Integers

REHEARSED_STEPS = 3


@dataclass(frozen=True, eq=False)
class Pairing:
    """One agent on one task."""

    scenario: Scenario
    spec: AgentSpec
    seeds: list[int]
    runs: list[dict[str, Any]]  # the settings of each training run
    curves: list[Curve]  # of the runs that were trained on this scenario
    versions: dict[str, str]
    best: list[tuple[Scenario, Best]]  # what a baseline's searches found
    surroundings: str = ""  # a hash of what a user's agent may depend on outside its files
    tasks: dict[str, Path] = field(default_factory=TASKS.copy)  # the ids that the caller knows, which an agent may use

    @cached_property
    def identity(self) -> dict[str, Any]:
        """All that its results depend on."""
        spec = self.spec
        agent: dict[str, Any] = {
            "target": spec.target,
            "attribute": spec.attribute,
            "folder": spec.folder,
            "files": spec.hashes,
        }
        agent |= {"pickle": hashlib.sha256(spec.pickled).hexdigest()} if spec.pickled else {}
        agent |= {"surroundings": self.surroundings} if self.surroundings else {}
        agent |= {"task": task_name(self.scenario)} if spec.form != "name" else {}  # by which it may choose a model
        agent_settings = {"runs": self.runs, "told": [best.allocation.tolist() for _, best in self.best]}
        return {"versions": self.versions, "scenario": self.scenario.fingerprint, "agent": agent | agent_settings}

    @cached_property
    def key(self) -> str:
        return fingerprint(self.identity)

    @property
    def training_steps(self) -> int | None:
        """Of one run."""
        steps = [run["training_steps"] for run in self.runs if "training_steps" in run]
        return round(sum(steps) / len(steps)) if steps else None

    def requests(self) -> list["EpisodeRequest"]:
        return [EpisodeRequest(self, run, seed) for run in range(len(self.runs)) for seed in self.seeds]


class EpisodeRequest(NamedTuple):
    pairing: Pairing
    run: int
    seed: int


@dataclass(frozen=True)
class Result:
    episode: Episode
    timeline: list[list[float]] = field(default_factory=list)  # of the first run's first seed only
    files: dict[str, str | None] = field(default_factory=dict)  # the hash of each file that the agent read
    allocations: list[str] = field(default_factory=list)  # by entry, as a submission has them


class Failure(NamedTuple):
    status: Literal["failed", "not applicable"]
    reason: str


class OtherVersions(ValueError):
    """A worker would not give the results that this process would."""


def prepare(spec: AgentSpec, scenario: Scenario, seeds: int) -> Pairing | Failure:
    """Do a baseline's searches and try the agent out, which compiles what it needs and shows which files it reads."""
    read: dict[str, str | None] = {}
    try:
        best = [(case, best_static(case)) for case in searched_by(spec.target if spec.form == "name" else "", scenario)]
        with isolated():
            runs = _rehearse(spec, scenario, read)
        spec = spec.carrying([*read, *(str(Path(path).absolute()) for run in runs for path in run.files)])
        settings = [_settings(run) for run in runs]
        chosen = seeds_for(scenario, runs, seeds)
        curves = [curve for run in runs if (curve := curve_of(run, scenario, chosen))]
    except BadAgent:
        raise
    except (Exception, SystemExit) as error:
        if spec.options and type(error) is ValueError:  # which is how a named agent refuses its options
            raise BadAgent(f"--agent {spec.label}: {error}") from None
        return failure(error, spec)
    own = spec.form != "name"
    return Pairing(
        scenario, spec, chosen, settings, curves, versions(own), best, surroundings(spec.files) if own else ""
    )


def compile_for(pairs: list[tuple[AgentSpec, Scenario]]) -> None:
    """Fill the compile cache from a process of its own. It keeps quiet, since `prepare` meets the same faults."""
    logging.disable()
    with isolated():
        for spec, scenario in pairs:
            with contextlib.suppress(Exception):
                _rehearse(spec, scenario, {})


def perform(request: EpisodeRequest) -> Result | Failure:
    """Run one episode, with the agent built afresh and the global generators seeded."""
    pairing, run, seed = request
    _check_versions(pairing)
    read: dict[str, str | None] = {}
    steps: list[tuple[Integers, float]] = []
    try:
        with isolated():
            _warm_up(pairing)
            seed_globals(0)
            with pairing.spec.opened(read) as agent:
                factory = factories(agent, pairing.scenario)[run]
                seed_globals(agent_seed(seed))
                recorder = partial(Recorder, steps=steps)
                episode = run_episode(factory, pairing.scenario, seed, run=run, wrappers=[recorder])
    except (Exception, SystemExit) as error:
        return failure(error, pairing.spec, seed)
    allocations, ends = map(np.array, zip(*steps, strict=True))
    drawn = (run, seed) == (0, FIRST_EVALUATION_SEED)
    rows = timeline(pairing.scenario, allocations, ends - pairing.scenario.window(seed).scored_from) if drawn else []
    return Result(episode, rows, read, as_text(allocations))


_warmed_up: set[str] = set()


def _warm_up(pairing: Pairing) -> None:
    """Once in each process, import the agent's libraries, so that they can be seeded, and store what was searched."""
    if pairing.key not in _warmed_up:
        add_tasks(pairing.tasks)
        for case, best in pairing.best:
            if not known(case):
                store.remember(key(case.stretch), best)
        _rehearse(pairing.spec, pairing.scenario, {})
        _warmed_up.add(pairing.key)


class _Enough(Exception):
    """Ends a rehearsal."""


def _rehearse(spec: AgentSpec, scenario: Scenario, read: dict[str, str | None]) -> list[Factory]:
    """Take a few steps with each training run, on a seed that is not for evaluation."""

    def stop_soon(info: dict[str, Any]) -> None:
        if next(steps) == REHEARSED_STEPS:
            raise _Enough

    seed_globals(0)
    with spec.opened(read) as agent:
        runs = factories(agent, scenario)
        for factory in runs:
            steps = iter(range(1, REHEARSED_STEPS + 1))
            with contextlib.suppress(_Enough, EpisodeFailed):
                run_episode(factory, scenario, 0, watch=stop_soon)
    return runs


def _settings(factory: Factory) -> dict[str, Any]:
    """What is stored with an episode, to tell this training run from any other."""
    stated = {name: factory.env_options.get(name) for name in ("actions", "observe")}
    found = {name: str(value) for name, value in (stated | {"fingerprint": factory.fingerprint}).items() if value}
    return factory.options | found | ({"training_steps": int(factory.training_steps)} if factory.training_steps else {})


def _check_versions(pairing: Pairing) -> None:
    here = versions(pairing.spec.form != "name")
    for name, wanted in pairing.versions.items():
        if here.get(name, None if name in versions() else wanted) != wanted:
            raise OtherVersions(
                f"a worker has {name} {here[name]}, and this command has {wanted}; install the same desalloc-gym and "
                "libraries everywhere, start the workers again, and repeat the command"
            )


def failure(error: BaseException, spec: AgentSpec, seed: int | None = None) -> Failure:
    """One line, with the place in the user's own file if the error passed through it."""
    message = " ".join(str(error).split())[:500]
    if isinstance(error, NotApplicable):
        return Failure("not applicable", message)
    if isinstance(error, EpisodeFailed):
        return Failure("failed", message)
    own = {Path(spec.target).name, f"{spec.target.rpartition('.')[2]}.py"}
    places = [(Path(frame.filename).name, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    notes = [f"{name}, line {line}" for name, line in places if name in own][-1:]
    notes += [] if seed is None else [f"seed {seed}"]
    return Failure("failed", f"{type(error).__name__}: {message}" + (f" ({'; '.join(notes)})" if notes else ""))
