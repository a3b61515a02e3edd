"""The answer in brief: a few sentences, a picture of the kinds of agent, and one table that fits a screen."""

from statistics import fmean
from typing import Any

from desalloc_gym.bench.kinds import KINDS, Contest, KindScore, kind_of
from desalloc_gym.bench.leaderboard import Leaderboard
from desalloc_gym.bench.reports.plots import Axis
from desalloc_gym.bench.reports.tables import Cell, Table, number
from desalloc_gym.bench.suite import by_suite

WORDS = {
    "rule": "short rules",
    "published": "published controllers",
    "ours": "our controller",
    "learned": "learned policies",
    "yours": "your agents",
}
METHOD = (
    "Each kind is represented on each task by its best agent there, picked after the fact, which flatters a kind with "
    "many. The figure is the interquartile mean of the scores: 0 is never moving, and 1 is the task's reference."
)
SHOWN = 8  # of the shipped agents, in the terminal


def answer(contests: list[Contest]) -> list[str]:
    """A sentence or two for each suite."""
    return [_verdict(contest) for contest in contests]


def picture(contests: list[Contest]) -> dict[str, Any]:
    """Bars on one axis. They are cut off a quarter beyond 0 and 1."""
    values = [end for contest in contests for score in contest.kinds for end in score.interval or [score.iqm]]
    groups = [(_title(c), sorted(c.kinds, key=lambda score: KINDS.index(score.kind))) for c in contests]
    return {"axis": Axis(max(min(0.0, *values), -0.25), min(max(1.0, *values), 1.25)), "groups": groups}


def brief_table(leaderboard: Leaderboard) -> Table:
    """The mean score on each suite, of the user's agents and of the best others."""
    suites, rows = by_suite(leaderboard.tasks), []
    kinds = {row.agent: kind_of(row) for task in leaderboard.tasks for row in task.rows if row.rank is not None}
    scores = {(row.agent, row.task): row.score for task in leaderboard.tasks for row in task.rows if row.rank}
    scored = [[task.task for task in tasks if task.rows[0].score is not None] for tasks in suites.values()]
    for agent, kind in kinds.items():
        own = [[score for task in tasks if (score := scores.get((agent, task))) is not None] for tasks in scored]
        if kind and any(own):
            cells = [_mean(found, len(tasks)) for found, tasks in zip(own, scored, strict=True)]
            every = [score for found in own for score in found]
            rows.append((len(every), fmean(every), [Cell(agent), Cell(kind), *cells]))
    ordered = [row for *_, row in sorted(rows, key=lambda row: row[:2], reverse=True)]
    others = [row for row in ordered if row[1].text != "yours"]
    kept = [row for row in ordered if not any(row is other for other in others[SHOWN:])]
    notes = [f"{len(ordered) - len(kept)} more agents are in the report."] * (len(kept) < len(ordered))
    failed = {row.agent: row for task in leaderboard.tasks for row in task.rows if row.status == "failed"}
    notes += [f"{agent} failed on {row.task}: {row.reason}" for agent, row in failed.items()]
    caption = "Mean scores, for the agents that ran on most tasks first."
    return Table("Agents", caption, ["agent", "kind", *(suite or "all tasks" for suite in suites)], kept, notes, 0)


def _mean(scores: list[float], tasks: int) -> Cell:
    cell = number(fmean(scores), ".2f") if scores else Cell("n/a")
    return cell._replace(text=f"{cell.text} on {len(scores)}") if 0 < len(scores) < tasks else cell


def _title(contest: Contest) -> str:
    if len(contest.tasks) == 1:
        return contest.tasks[0]
    return f"the {contest.suite} suite" if contest.suite not in (None, "other") else f"these {len(contest.tasks)} tasks"


def _verdict(contest: Contest) -> str:
    first = [score for score in contest.kinds if score.rank == 1]
    leaders, rest = _listed(first), contest.kinds[len(first) :]
    if len(contest.kinds) == 1:
        return f"On {_title(contest)}, only one kind of agent has scores: {leaders}."
    if first[0].iqm <= 0:
        return f"On {_title(contest)}, no kind of agent gains on never moving."
    lead = f"the lead goes to {leaders}" if len(first) == 1 else f"{leaders} cannot be told apart"
    text = f"On {_title(contest)}, {lead}" + (f", ahead of {_listed(rest)}." if rest else ".")
    if contest.suite == "headline" and any("timetable" in score.agents for score in first):
        text += " The rule timetable has memorised when its traffic changes."
    return text


def _listed(scores: list[KindScore]) -> str:
    *others, last = (f"{WORDS[score.kind]} ({score.iqm:z.2f})" for score in scores)
    return f"{', '.join(others)} and {last}" if others else last
