"""Making submissions of the episodes in folders of results."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from pydantic import ValidationError

from desalloc_gym.bench.evaluation import seeds_for, usual_seeds
from desalloc_gym.bench.runner.store import Entry, read_entries, read_episode
from desalloc_gym.bench.submission import (
    FORMAT,
    SUBMITTED_SUITES,
    Submission,
    SubmittedEpisode,
    SubmittedTask,
    explained,
    read_submission,
    shipped_folder,
    write_submission,
)
from desalloc_gym.bench.submitted import on_test
from desalloc_gym.registry import SUITES
from desalloc_gym.report import printable
from desalloc_gym.util.errors import suggest, whole_number
from desalloc_gym.util.files import Paths, each_of


def submit(
    results: Paths,
    agent: str,
    out: str | PathLike[str],
    *,
    name: str | None = None,
    tasks: Paths = (),
    training_steps: int | None = None,
    told: str = "",
    link: str = "",
) -> Submission:
    """Write one file with an agent's allocations and objectives, which anyone can verify and rank without the agent.

    Args:
        results: A folder that `leaderboard` wrote, or several. Of a task that ran more than once, the last run is used.
        agent: Its name in the leaderboard's tables.
        out: The file, which is JSON. It is compressed if its name ends in `.xz`.
        name: What others will see it called, if not `agent`.
        tasks: Only these ids or scenario files, of the tasks that it finished.
        training_steps: Of one training run, in place of the number that the agent states.
        told: What the agent knows beyond its observations, such as the model of the traffic.
        link: To its paper or its code.
    """
    entries, wanted = _entries(results, [agent]), [Path(task).name for task in each_of(tasks)]
    if unknown := [task for task in wanted if task not in {entry.task for entry in entries}]:
        raise ValueError(f"{agent} has no results on {unknown[0]}; {suggest(unknown[0], (e.task for e in entries))}")
    steps = None if training_steps is None else whole_number("training_steps", training_steps, 0)
    try:
        own = [_episodes(entry, steps) for entry in entries if entry.task in wanted or not wanted]
        name, told, link = map(printable, (name or agent, told, link))  # first, since an escape counts in the length
        submission = Submission(format=FORMAT, agent=name, told=told, link=link, tasks=own)
    except ValidationError as error:
        raise ValueError(f"the submission's {explained(error)}") from None
    write_submission(Path(out), submission)
    return submission


def ship(results: Paths, agents: Sequence[str] = (), tasks: Sequence[str] = ()) -> dict[Path, list[str]]:
    """Add to the package's own submissions, or replace them task by task. Gives the ids that went into each file."""
    order = [task for suite in SUBMITTED_SUITES for task in SUITES[suite]]
    new: dict[Path, dict[str, SubmittedTask]] = {}
    for entry in _entries(results, agents):
        if entry.shipped_agent and (entry.task in tasks or not tasks) and (folder := shipped_folder(entry.task)):
            _check_whole(entry)
            new.setdefault(folder / f"{entry.agent}.json.xz", {})[entry.task] = _episodes(entry)
    if not new:
        suites = ", ".join(SUBMITTED_SUITES)
        raise ValueError(f"--ship takes the package's own agents, with their own options, on the suites {suites}")
    for file, added in new.items():
        known = {each.task: each for each in read_submission(file).tasks} if file.exists() else {}
        kept = [each for task in order if (each := (known | added).get(task))]
        agent = file.name.removesuffix(".json.xz")
        write_submission(file, Submission(format=FORMAT, agent=agent, told="", link="", tasks=kept))
    return {file: list(added) for file, added in new.items()}


def _entries(results: Paths, agents: Sequence[str]) -> list[Entry]:
    """Those of these agents, or of all. A later folder's replace an earlier one's."""
    found: dict[tuple[str, str, str], Entry] = {}
    for folder in map(Path, each_of(results)):
        if not (folder / "episodes").is_dir():
            raise ValueError(f"{folder} holds no results; give the folder that was the --out of desalloc leaderboard")
        if not (entries := read_entries(folder)):
            raise ValueError(
                f"{folder} has nothing to submit: its run did not end, or was on a log's training or validation "
                "stretch, or is from a release that kept no allocations. Run the leaderboard again, with no --split"
            )
        found |= {(entry.agent, entry.task, entry.scenario): entry for entry in entries}
    names = dict.fromkeys(entry.agent for entry in found.values())
    for agent in agents:
        if agent not in names:
            raise ValueError(f"no agent {agent!r} finished a task there, or a log's test; {suggest(agent, names)}")
    return [entry for entry in found.values() if entry.agent in agents or not agents]


def _check_whole(entry: Entry) -> None:
    scenario = on_test(entry.task)
    if entry.scenario != scenario.portable_fingerprint:
        raise ValueError(f"{entry.agent} ran on another version of {entry.task}; run it again")
    if len(entry.seeds) < (wanted := len(seeds_for(scenario, [], usual_seeds(scenario)))):
        raise ValueError(
            f"{entry.agent} has {len(entry.seeds)} of the {wanted} seeds of {entry.task}; run it with no --seeds"
        )


def _episodes(entry: Entry, training_steps: int | None = None) -> SubmittedTask:
    episodes, figures = [], []
    for path in entry.files():
        if (stored := read_episode(path)) is None:
            raise ValueError(f"{path} is missing or damaged; repeat the leaderboard's command, which runs it again")
        figures.append(stored["episode"])
        kept = {name: stored["episode"][name] for name in ("run", "seed", "objective")}
        episodes.append(SubmittedEpisode(**kept, allocations=stored["allocations"]))
    seconds, decisions = (sum(each[name] for each in figures) for name in ("seconds", "decisions"))
    return SubmittedTask(
        task=entry.task,
        fingerprint=entry.scenario,
        versions=entry.versions,
        informed=any(each["informed"] for each in figures),
        training_steps=entry.training_steps if training_steps is None else training_steps,
        seconds_per_decision=float(f"{seconds / decisions:.3g}"),
        episodes=episodes,
    )
