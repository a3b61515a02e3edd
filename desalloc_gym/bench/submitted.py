"""Submissions as agents that have finished: verifying a file, and bringing files into a leaderboard."""

import logging
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from desalloc_gym.bench.allocations import from_text
from desalloc_gym.bench.episode import Episode
from desalloc_gym.bench.evaluation import in_a_row, on_split, reference_of, searched_by, seeds_for, usual_seeds
from desalloc_gym.bench.kinds import ceiling_agent
from desalloc_gym.bench.ranking import Finished
from desalloc_gym.bench.replay import Differs, replay
from desalloc_gym.bench.runner.agent_specs import AgentSpec
from desalloc_gym.bench.runner.episode_requests import Pairing, Result
from desalloc_gym.bench.scores import Interval, score
from desalloc_gym.bench.submission import (
    Submission,
    SubmittedEpisode,
    SubmittedTask,
    contributed_files,
    read_submission,
    shipped_folder,
)
from desalloc_gym.bench.suite import BEST_OF
from desalloc_gym.bench.timeline import timeline
from desalloc_gym.model import Scenario, Task, load_scenario
from desalloc_gym.model.reader.loading import task_name
from desalloc_gym.references.oracle import best_static
from desalloc_gym.registry import AGENTS, TASKS, load_plugins
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED
from desalloc_gym.util.tables import Floats

logger = logging.getLogger(__name__)

Agents = dict[str, dict[str, Finished]]  # by task, and then by name


class VerifiedTask(NamedTuple):
    task: str
    runs: int
    seeds: int
    usual_seeds: int  # which a leaderboard asks for by default
    objective: float  # the mean over episodes
    score: float | None  # where the baselines' submissions are shipped
    score_interval: Interval | None


@dataclass(frozen=True)
class Verification:
    """True if every episode agrees with its replay. Otherwise `difference` names the first that does not."""

    agent: str
    told: str
    link: str
    tasks: list[VerifiedTask]  # those before any difference
    difference: str = ""

    def __bool__(self) -> bool:
        return not self.difference


def verify(file: str | PathLike[str], tasks: Iterable[Task] = ()) -> Verification:
    """Replay a submission's allocations, and compare each episode's objective with the one that it states.

    A file that is damaged, too large or made on other tasks raises `ValueError`.

    Args:
        file: As `submit` wrote it. Reading it runs no code.
        tasks: The scenario files of those of its tasks that have no id.
    """
    submission = read_submission(path := Path(file))
    given = [on_test(task) for task in ([tasks] if isinstance(tasks, str | PathLike | Scenario) else tasks)]
    found: list[VerifiedTask] = []
    shipped = _Shipped()
    try:
        for own, scenario in zip(submission.tasks, scenarios_of(submission, path, given), strict=True):
            objectives = replay(own, scenario, own.episodes)
            scored = shipped.score(scenario, np.reshape(objectives, (own.runs, own.seeds)))
            usual = len(seeds_for(scenario, [], usual_seeds(scenario)))
            found.append(VerifiedTask(task_name(scenario), own.runs, own.seeds, usual, fmean(objectives), *scored))
    except Differs as error:
        return Verification(submission.agent, submission.told, submission.link, found, str(error))
    return Verification(submission.agent, submission.told, submission.link, found)


def on_test(task: Task) -> Scenario:
    scenario = load_scenario(task)
    return on_split(scenario, "test") if scenario.windows else scenario


def scenarios_of(submission: Submission, file: Path, given: Sequence[Scenario] = ()) -> list[Scenario]:
    """That of each of its tasks. A name in the file is only ever looked up among the ids, and never opened."""
    load_plugins()
    scenarios = []
    for own in submission.tasks:
        known = [*([on_test(own.task)] if own.task in TASKS else []), *given]
        named = [each for each in known if task_name(each) == own.task]
        same = [each for each in (named if own.task in TASKS else known) if own.is_on(each)]
        if not same and named:
            raise own.mismatch(named[0], file)
        if not same:
            raise ValueError(
                f"{file} has episodes on {own.task}, which is no id here; give its scenario file with --task, or "
                "upgrade desalloc-gym"
            )
        scenarios.append(min(same, key=lambda each: task_name(each) != own.task))
    return scenarios


def from_submissions(
    sources: Sequence[str | PathLike[str]],
    tasks: Mapping[str, Scenario],
    seeds: int | None,
    taken: Iterable[str] = (),
    progress: Callable[[str, int, int], None] = lambda what, done, total: None,
) -> Agents:
    """The agents in these files, after a replay. Those of the package itself, `"shipped"`, are trusted as its code is.

    The caller chooses the seeds, and a file must have them all. No file's agent gets a name that is `taken`.
    """
    shipped, agents = _Shipped(), Agents({task: {} for task in tasks})
    asked = [Path(source) for source in sources if source != "shipped"]
    for task, scenario in tasks.items():
        if sources and scenario.windows and scenario.windows.split != "test":
            raise ValueError(f"submissions are of the test stretch, so --submission cannot go with --split on {task}")
    if "shipped" in sources:
        agents = {task: shipped.agents(scenario, seeds) for task, scenario in tasks.items()}
        if not any(agents.values()):
            raise ValueError("no submissions are shipped for these tasks; name the agents with --agent, to run them")
        if others := [task for task in tasks if not agents[task]]:
            logger.warning("No submissions are shipped for %s", ", ".join(others))
    paths = {path.resolve(): path for path in (*(contributed_files() if "shipped" in sources else ()), *asked)}
    names, waiting = {*taken, *AGENTS, *BEST_OF}, []
    for file in paths.values():
        submission = read_submission(file)
        names.add(name := _name(submission.agent, names))
        own = {task: found for task, scenario in tasks.items() if (found := submission.on(scenario, file))}
        if file in asked and not own:
            listed = ", ".join(each.task for each in submission.tasks[:5])
            raise ValueError(f"{file} has none of the tasks that are ranked; it has {listed}")
        waiting += [
            (file, submission, name, task, found, _on_seeds(found, tasks[task], seeds, file))
            for task, found in own.items()
        ]
    for done, (file, submission, name, task, found, episodes) in enumerate(waiting):
        progress("Replaying submissions", done, len(waiting))
        try:
            objectives = replay(found, tasks[task], episodes)
        except Differs as error:
            raise ValueError(f"{file} does not verify, and cannot be ranked. {error}") from None
        episodes = [
            each.model_copy(update={"objective": value}) for each, value in zip(episodes, objectives, strict=True)
        ]
        declared = {"told": submission.told, "link": submission.link}
        agents[task][name] = _finished(name, tasks[task], found, episodes, declared)
        if ceiling_agent(tasks[task]) not in agents[task]:
            agents[task] |= shipped.ceiling(tasks[task], seeds)
    return agents


class _Shipped:
    """The package's own submissions, each read once."""

    def __init__(self) -> None:
        self._read: dict[Path, Submission] = {}

    def tasks(self, scenario: Scenario, only: Sequence[str] = ()) -> dict[str, tuple[SubmittedTask, Path]]:
        found, folder = {}, shipped_folder(task_name(scenario))
        for file in sorted(folder.glob("*.json.xz")) if folder else ():
            if (agent := file.name.removesuffix(".json.xz")) in only or not only:
                if file not in self._read:
                    self._read[file] = read_submission(file)
                if own := self._read[file].on(scenario, file):
                    found[agent] = own, file
        return found

    def agents(self, scenario: Scenario, seeds: int | None, only: Sequence[str] = ()) -> dict[str, Finished]:
        return {
            agent: _finished(agent, scenario, own, _on_seeds(own, scenario, seeds, file))
            for agent, (own, file) in self.tasks(scenario, only).items()
        }

    def ceiling(self, scenario: Scenario, seeds: int | None) -> dict[str, Finished]:
        """It comes with any submission, which is flagged if it beats it. It has only the usual seeds."""
        enough = len(seeds_for(scenario, [], seeds or 1)) <= usual_seeds(scenario)
        return self.agents(scenario, seeds, [ceiling_agent(scenario)]) if enough else {}

    def score(self, scenario: Scenario, objectives: Floats) -> tuple[float | None, Interval | None]:
        """Of objectives by (run, seed), if the baselines are shipped for those seeds."""
        names, count = ("static", reference_of(scenario)), objectives.shape[1]
        found = self.tasks(scenario, names)
        if not all(name in found and found[name][0].seeds >= count for name in names):
            return None, None
        zero, one = (np.array([each.objective for each in found[name][0].episodes[:count]]) for name in names)
        return score(objectives, zero, one, scenario.layout.objective.sign, names[1], True, in_a_row(scenario))[:2]


def _name(wanted: str, taken: set[str]) -> str:
    """Its own, unless that could be mistaken for another agent's. Letters of other alphabets can look like ours."""

    def bare(name: str) -> str:
        return re.sub(r"[\W_]", "", name.partition(":")[0].casefold())

    name = wanted if wanted.isascii() and bare(wanted) not in {"", *map(bare, taken)} else f"submitted {wanted}"
    return next(each for n in range(1, len(taken) + 2) if (each := f"{name} ({n})" if n > 1 else name) not in taken)


def _on_seeds(own: SubmittedTask, scenario: Scenario, seeds: int | None, file: Path) -> list[SubmittedEpisode]:
    count = seeds or usual_seeds(scenario)
    if not (scenario.deterministic and own.seeds > 1):  # an agent with randomness of its own runs on every seed
        count = len(seeds_for(scenario, [], count))
    if own.seeds < count:
        raise ValueError(
            f"{file} has {own.seeds} of the {count} seeds on which {own.task} is ranked; to rank every agent on "
            f"those, give --seeds {own.seeds}"
        )
    return [episode for episode in own.episodes if episode.seed < FIRST_EVALUATION_SEED + count]


def _finished(
    name: str,
    scenario: Scenario,
    own: SubmittedTask,
    episodes: list[SubmittedEpisode],
    declared: dict[str, str] | None = None,
) -> Finished:
    results: list[Result] = []
    split = scenario.windows.split if scenario.windows else None
    for each in episodes:
        plan = from_text(each.allocations)
        moves = int(scenario.layout.space.moved(np.vstack([scenario.layout.start, plan[:-1]]), plan).sum())
        decisions = len(plan) + scenario.window(each.seed).lead_in
        seconds = own.seconds_per_decision * decisions
        episode = Episode(each.seed, each.run, each.objective, moves, decisions, seconds, own.informed, split)
        results.append(Result(episode, [] if results else timeline(scenario, plan)))
    by_seed = {each.seed: each.objective for each in episodes if each.run == 0}
    runs = [{"training_steps": own.training_steps} if own.training_steps else {}] * own.runs
    best = [(case, best_static(case)) for case in searched_by(name, scenario) if name == reference_of(scenario)]
    pairing = Pairing(scenario, AgentSpec(name, "name", name), list(by_seed), runs, [], own.versions, best)
    return Finished(pairing, results, by_seed, "shipped" if declared is None else "submitted", declared or {})
