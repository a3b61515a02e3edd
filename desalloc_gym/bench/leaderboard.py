"""Running every agent on every task, from the stored episodes onward."""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from desalloc_gym.agents.tuned import best_settings
from desalloc_gym.bench.evaluation import is_shipped, on_split, reference_of, searched_by, seeds_for, usual_seeds
from desalloc_gym.bench.leaders import Contest, contests
from desalloc_gym.bench.ranking import Finished, TaskRanking, rank_task
from desalloc_gym.bench.runner.agent_specs import AgentSpec, BadAgent, parse_agent
from desalloc_gym.bench.runner.cluster import connected, on_cluster
from desalloc_gym.bench.runner.episode_requests import (
    EpisodeRequest,
    Failure,
    Pairing,
    Result,
    compile_for,
    perform,
    prepare,
)
from desalloc_gym.bench.runner.store import Store
from desalloc_gym.bench.runner.versions import source_hash, versions
from desalloc_gym.bench.runner.workers import Outcomes, Worker, on_cores
from desalloc_gym.bench.submitted import Agents, from_submissions
from desalloc_gym.bench.suite import SuiteRanking, rank_suite
from desalloc_gym.bench.tuning import has_options, tune
from desalloc_gym.model import Scenario
from desalloc_gym.registry import AGENTS, SHIPPED_AGENTS, SHIPPED_TASKS, SUITES, load_plugins
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.package import PACKAGE

logger = logging.getLogger(__name__)

COSTLY = ("marking-basic", "bayesian")  # left out by default
# And these on the core suite, so that it takes about two minutes on two cores.
COSTLY_ON_CORE = ("generalist", "ppo-whatif", "stochastic-approximation", "surrogate")
ON_REQUEST = ("optimal", "hindsight")  # run only by name, or as a task's reference

ByRequest = dict[EpisodeRequest, Result | Failure]
Progress = Callable[[str, int, int], None]  # what is under way, how much of it is done, and its size


@dataclass(frozen=True)
class Leaderboard:
    tasks: list[TaskRanking]
    suite: SuiteRanking | None
    seeds: int | None  # None for each task's usual number
    versions: dict[str, str]
    ran: int  # episodes
    reused: int
    command: str = ""
    left_out: list[str] = field(default_factory=list)
    with_shipped: bool = False  # whether the shipped submissions were asked for

    @property
    def splits(self) -> list[str]:
        """The stretches on which its logs were scored."""
        return sorted({str(task.scenario.windows.split) for task in self.tasks if task.scenario.windows})

    @cached_property
    def contests(self) -> list[Contest]:
        return contests(self.tasks)


def choose_agents(asked: Sequence[str], tasks: Iterable[str] = ()) -> tuple[list[AgentSpec], list[str]]:
    """The agents to run on these tasks, and those that the default leaves out."""
    load_plugins()
    costly: tuple[str, ...] = (*COSTLY, *COSTLY_ON_CORE) if set(tasks) == set(SUITES["core"]) else COSTLY
    if not SHIPPED_TASKS.keys() >= set(tasks):
        costly += ("qmdp",)  # whose programme can take minutes to solve
    left_out = [] if asked else [name for name in AGENTS if name in costly]
    everyone = [name for name in AGENTS if name not in ON_REQUEST]
    names = [name for text in asked or ["all"] for name in (everyone if text == "all" else [text])]
    specs = [parse_agent(name) for name in dict.fromkeys(names) if name not in left_out]
    for label, count in Counter(spec.label for spec in specs).items():
        if count > 1:
            raise BadAgent(f"two agents are named {label!r}; for several training runs, give one pattern with a *")
    return specs, left_out


def run_leaderboard(
    tasks: dict[str, Scenario],
    specs: Sequence[AgentSpec],
    store: Store,
    *,
    submissions: Sequence[str | PathLike[str]] = (),
    seeds: int | None = None,
    split: str | None = None,
    processes: int = 1,
    scheduler: str | None = None,
    tls: Path | None = None,
    guarded: bool = False,
    tuned: bool = False,
    progress: Progress = lambda what, done, total: None,
) -> Leaderboard:
    """`static` and each task's reference are run whether or not they are among `specs`, unless they are shipped.

    If `guarded`, users' agents are kept out of this process even where `processes` is 1. If `tuned`, the options of
    the rules and the published controllers are first chosen on each task's training seeds. `split` holds for
    the tasks that have windows.
    """
    if split is not None and not any(scenario.windows for scenario in tasks.values()):
        raise ValueError("--split chooses a stretch of a log with [windows], and none of these tasks has them")
    tasks = {task: on_split(scenario, split) if scenario.windows else scenario for task, scenario in tasks.items()}
    for task, scenario in tasks.items():
        seeds_for(scenario, [], usual_seeds(scenario) if seeds is None else seeds)
        if tuned and scenario.traces and not scenario.windows:
            raise ValueError(f"--tune needs training episodes, and {task} replays one log whole; give it [windows]")
    submitted = from_submissions(submissions, tasks, seeds, [spec.label for spec in specs], progress)
    with contextlib.nullcontext() if scheduler is None else connected(scheduler, tls) as client:
        with _compiling_ahead(list(tasks.values())[1:] if processes > 1 else [], specs):
            pairings = _prepare(tasks, specs, submitted, seeds, guarded, tuned, progress)
        ready = [pairing for pairing in pairings.values() if isinstance(pairing, Pairing)]
        wanted = dict.fromkeys([*(request for pairing in ready for request in pairing.requests()), *_for_curves(ready)])
        outcomes, reused = _run(list(wanted), store, processes, guarded, client, progress)
    rankings = []
    for task, scenario in tasks.items():
        ran = {agent: _gather(pairing, outcomes) for (own, agent), pairing in pairings.items() if own == task}
        if not scenario.windows or scenario.windows.split == "test":
            for agent, found in ran.items():
                store.enter(task, agent, found.pairing if isinstance(found, Finished) else None)
        rankings.append(rank_task(task, scenario, submitted[task] | ran))
    return Leaderboard(rankings, rank_suite(rankings), seeds, versions(), ran=len(outcomes) - reused, reused=reused)


@contextlib.contextmanager
def _compiling_ahead(later: list[Scenario], specs: Sequence[AgentSpec]) -> Iterator[None]:
    """While the first task is prepared, a second core compiles for the others. It takes no log, and does no search."""
    shipped = [spec for spec in specs if spec.form == "name" and spec.target in SHIPPED_AGENTS.keys() - ON_REQUEST]
    pairs = [
        (spec, task) for task in later if not task.traces for spec in shipped if not searched_by(spec.target, task)
    ]
    helper = Worker()
    try:
        if pairs:
            helper.begin(compile_for, pairs[::-1])
        yield
    finally:
        helper.stop()


def _prepare(
    tasks: dict[str, Scenario],
    specs: Sequence[AgentSpec],
    submitted: Agents,
    seeds: int | None,
    guarded: bool,
    tuned: bool,
    progress: Progress,
) -> dict[tuple[str, str], Pairing | Failure]:
    versions()  # the source is hashed before more of it is imported
    pairs, asked = _pairs(tasks, specs), {spec.label for spec in specs}
    pairings: dict[tuple[str, str], Pairing | Failure] = {}
    with_curves, child = set(), Worker()  # on those tasks the baselines run on the learning curves' seeds too
    try:
        for done, ((task, agent), spec) in enumerate(pairs.items()):
            if isinstance(spec, Failure):
                pairings[task, agent] = spec
                continue
            if agent in submitted[task] and agent not in asked and task not in with_curves:
                continue
            count = seeds or usual_seeds(tasks[task])
            if tuned and spec.form == "name" and has_options(spec.target, tasks[task]):
                progress(f"Tuning {agent} on {task}", done, len(pairs))
                spec = _tuned(spec, task, tasks[task])
            progress("Compiling, searching and trying the agents", done, len(pairs))
            if guarded and spec.form != "name":
                child.begin(prepare, spec, tasks[task], count)
                pairings[task, agent] = child.outcome("in its first steps")
            else:
                pairings[task, agent] = prepare(spec, tasks[task], count)
            if isinstance(pairing := pairings[task, agent], Pairing) and pairing.curves:
                with_curves.add(task)
    finally:
        child.stop()
    return pairings


def _pairs(tasks: dict[str, Scenario], specs: Sequence[AgentSpec]) -> dict[tuple[str, str], AgentSpec | Failure]:
    """A pattern may lack files for some tasks. If it has none for any, it is a mistake."""
    pairs: dict[tuple[str, str], AgentSpec | Failure] = {}
    for task, scenario in tasks.items():
        for spec in (*specs, parse_agent("static"), parse_agent(reference_of(scenario))):
            try:
                pairs[task, spec.label] = spec.on(scenario)
            except NotApplicable as error:
                pairs[task, spec.label] = Failure("not applicable", str(error))
    for spec in specs:
        missing = [found for task in tasks if isinstance(found := pairs[task, spec.label], Failure)]
        if len(missing) == len(tasks):
            raise BadAgent(f"--agent {spec.label}: {missing[0].reason}; check the path")
    return pairs


def _tuned(spec: AgentSpec, task: str, scenario: Scenario) -> AgentSpec:
    """The options that the user gave stay, and so do those that are shipped for a task."""
    if is_shipped(scenario) and best_settings(spec.target, scenario):
        return spec
    try:
        options = tune(spec.target, scenario, fixed=spec.options)
    except NotApplicable:  # its row gives the reason
        return spec
    logger.info("Tuned on %s: %s:%s", task, spec.target, ",".join(f"{k}={v}" for k, v in options.items()))
    return replace(spec, options=options)


def _for_curves(pairings: list[Pairing]) -> list[EpisodeRequest]:
    """The baselines' episodes on the seeds of each task's learning curves. They come last, and no rank needs them."""
    requests = []
    for baseline in pairings:
        if baseline.spec.label in ("static", reference_of(baseline.scenario)):
            curves = [curve for other in pairings if other.scenario == baseline.scenario for curve in other.curves]
            seeds = {seed for curve in curves for seed in curve.seeds}
            requests += [EpisodeRequest(baseline, 0, seed) for seed in sorted(seeds)]
    return requests


def _run(
    requests: list[EpisodeRequest], store: Store, cores: int, guarded: bool, client: Any, progress: Progress
) -> tuple[ByRequest, int]:
    """The outcome of each request, and how many came from the store."""
    outcomes: ByRequest = {request: result for request in requests if (result := store.recall(request))}
    missing, reused = [request for request in requests if request not in outcomes], len(outcomes)
    logger.info("%s episodes to run, %s already stored", f"{len(missing):,}", f"{reused:,}")
    failed: set[Pairing] = set()
    wanted = (request for request in missing if request.pairing not in failed)  # lazy, so a failure skips the rest
    source: Outcomes
    if client is not None and missing:
        source = on_cluster(wanted, client)
    elif min(cores, len(missing)) > 1 or (guarded and any(request.pairing.spec.form != "name" for request in missing)):
        source = on_cores(wanted, cores)
    else:
        source = ((request, perform(request)) for request in wanted)
    with contextlib.closing(source):
        for request, outcome in source:
            if isinstance(outcome, Result):
                store.remember(request, outcome)
            else:
                failed.add(request.pairing)
            outcomes[request] = outcome
            progress("Running episodes", len(outcomes), len(requests))
    if missing and source_hash(PACKAGE) != versions()["source"]:
        for request in missing:
            store.forget(request)
        raise OSError(
            "desalloc-gym's own files changed during the run, so its episodes may mix two versions; repeat it"
        )
    return outcomes, reused


def _gather(pairing: Pairing | Failure, outcomes: ByRequest) -> Finished | Failure:
    """An agent is ranked on all its episodes or none. Its first failure by run and seed is the same in any mode."""
    if isinstance(pairing, Failure):
        return pairing
    results = []
    for request in pairing.requests():
        if isinstance(outcome := outcomes[request], Failure):
            return outcome
        results.append(outcome)
    first_run = [outcome for request, outcome in outcomes.items() if request.pairing is pairing and request.run == 0]
    by_seed = {found.episode.seed: found.episode.objective for found in first_run if isinstance(found, Result)}
    return Finished(pairing, results, by_seed)
