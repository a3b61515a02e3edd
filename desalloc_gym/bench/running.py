"""A leaderboard from start to end: the tasks and agents by name, the run, and its reports in a folder."""

import json
import shlex
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from desalloc_gym import registry
from desalloc_gym.bench.leaderboard import Leaderboard, choose_agents, run_leaderboard
from desalloc_gym.bench.reports import documents
from desalloc_gym.bench.runner.store import Store
from desalloc_gym.bench.submission import read_submission
from desalloc_gym.bench.submitted import scenarios_of
from desalloc_gym.model import Scenario, load_scenario
from desalloc_gym.model.reader.loading import task_name
from desalloc_gym.util.errors import whole_number
from desalloc_gym.util.files import Paths, each_of


def leaderboard(
    *,
    tasks: Paths = (),
    suites: Paths = (),
    agents: Paths = (),
    submissions: Paths = (),
    seeds: int | None = None,
    split: str | None = None,
    jobs: int = 1,
    out: str | PathLike[str] = "results",
) -> dict[str, Any]:
    """Do what `desalloc leaderboard` does, and give the content of its `leaderboard.json`.

    Args:
        tasks: Ids or scenario files. With no tasks and no suites, those of the submitted files, or else `core`.
        suites: Names of suites.
        agents: To run, each as `--agent` takes it. With no agents and no submissions, the registered ones.
        submissions: Files that `submit` wrote, or `"shipped"` for those of the package's agents.
        seeds: How many evaluation seeds. By default 20, but 4 in the transfer suite, and one for each window of a log.
        split: The stretch of a log to score, if not `"test"`.
        jobs: Processes. With more than one, a script needs `if __name__ == "__main__":`.
        out: The folder of results.
    """
    names = map(each_of, (suites, tasks, agents, submissions))
    seeds = None if seeds is None else whole_number("seeds", seeds)
    _, reports = run_and_publish(
        *names, folder=Path(out), seeds=seeds, split=split, processes=whole_number("jobs", jobs)
    )
    return dict(json.loads(reports["leaderboard.json"]))


def run_and_publish(
    suites: list[str],
    tasks: list[str],
    agents: list[str],
    submissions: list[str],
    *,
    folder: Path,
    seeds: int | None,
    split: str | None,
    tuned: bool = False,
    **where: Any,
) -> tuple[Leaderboard, dict[str, str | bytes]]:
    """Gives the leaderboard and the reports that were written. `where` has the other options of `run_leaderboard`."""
    scenarios = _scenarios(suites, tasks, [Path(file) for file in submissions if file != "shipped"])
    specs, left_out = choose_agents(agents, scenarios) if agents or not submissions else ([], [])
    store = Store(folder)
    found = run_leaderboard(
        scenarios, specs, store, submissions=submissions, seeds=seeds, split=split, tuned=tuned, **where
    )
    given = {"--suite": suites, "--task": tasks, "--agent": agents, "--submission": submissions}
    given |= {"--seeds": [str(seeds)] if seeds else [], "--split": [split] if split else []}
    words = [word for option, values in given.items() for value in values for word in (option, value)]
    command = shlex.join(["desalloc", "leaderboard", *words, *["--tune"] * tuned])
    found = replace(found, command=command, left_out=left_out, with_shipped="shipped" in submissions)
    store.publish(reports := documents.files(found))
    return found, reports


def _scenarios(suites: list[str], tasks: list[str], files: list[Path]) -> dict[str, Scenario]:
    if files and not (suites or tasks):
        return {task_name(each): each for file in files for each in scenarios_of(read_submission(file), file)}
    names = [name for suite in suites or ([] if tasks else ["core"]) for name in registry.suite(suite)]
    return {name: load_scenario(name) for name in (*names, *tasks)}
