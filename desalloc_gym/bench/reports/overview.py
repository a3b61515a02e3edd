"""The leaderboard at a glance: who leads, and tables with a column for each task or set of tasks."""

import itertools
import math
from collections.abc import Sequence
from statistics import fmean
from string import ascii_lowercase

from desalloc_gym.bench.kinds import Contest, KindScore, kind_of
from desalloc_gym.bench.leaderboard import Leaderboard
from desalloc_gym.bench.ranking import TaskRanking
from desalloc_gym.bench.reports.tables import places
from desalloc_gym.bench.scores import Interval
from desalloc_gym.bench.suite import Standing, SuiteRanking, by_suite
from desalloc_gym.registry import TRANSFER
from desalloc_gym.report import Cell, Table, listed

COLUMNS = 4  # of figures; more do not fit a page
KEY = "A cell has the figure, the wider side of its 95% interval, and the rank. n/a: the agent does not apply."
AGENTS = 5  # in one table of the transfer suite; more do not fit a page
FAMILY_CAPTION = (
    "The interquartile mean (IQM) of the episodes' scores, with the wider side of its 95% interval. static scores 0, "
    "and the oracle 1. n/a: the agent does not apply to every network of the row."
)
WORDS = {
    "rule": "short rules",
    "published": "published controllers",
    "ours": "our controller",
    "learned": "learned policies",
    "yours": "your agents",
}
SHOWN = 8  # of the shipped agents, in the terminal

Column = dict[str, Cell]  # by agent


def overview(leaderboard: Leaderboard) -> list[Table]:
    """For each suite its scores and then its interquartile means. One task needs no overview."""
    if leaderboard.suite is None:
        return []
    suites, standings = by_suite(leaderboard.tasks), leaderboard.suite.standings
    found = []
    for suite, tasks in suites.items():
        if suite == "transfer":
            found += family_tables(leaderboard)
            continue
        found += _scores(suite, tasks)
        found += _means(suite, tasks, [standing for standing in standings if standing.suite == suite])
    if len(suites) > 1:
        found += _means(None, leaderboard.tasks, [standing for standing in standings if standing.suite is None])
    return found


def head_to_head(suite: SuiteRanking) -> Table:
    """Its columns are numbered, since twenty names would not fit."""
    agents, beats = suite.agents_by_wins(), {(pair.agent, pair.other): pair.probability for pair in suite.beats}
    rows = [
        [Cell(str(place)), Cell(agent), *(Cell.of(beats.get((agent, other)), ".2f") for other in agents)]
        for place, agent in enumerate(agents, 1)
    ]
    caption = "The probability that the row's agent has a better episode than the column's, on the tasks that both ran."
    return Table(
        ["", "agent", *(row[0].text for row in rows)], rows, title="Head to head", caption=caption, text_columns=[1]
    )


def _scores(suite: str | None, tasks: list[TaskRanking]) -> list[Table]:
    columns = {task.task: (_task_column(task), _task_note(task)) for task in tasks}
    caption = "static scores 0, and the task's reference 1."
    if any(task.reference == "hindsight" for task in tasks):
        caption += " Where that is hindsight, no real controller can reach it."
    return _tables(_title(suite, "scores"), caption, columns)


def _task_column(task: TaskRanking) -> Column:
    ranked = [row for row in task.rows if row.rank is not None]
    cells = {row.agent: Cell("failed") for row in task.rows if row.status == "failed"}
    cells |= dict.fromkeys(task.informed, Cell("informed"))
    for row, place in zip(ranked, places([row.rank or 0 for row in ranked]), strict=True):
        cells[row.agent] = _cell(row.score, row.score_interval, place)
    return cells


def _task_note(task: TaskRanking) -> str:
    best = task.rows[0]
    return f"{task.task} has ranks but no scores: {best.reason}." if best.rank and best.score is None else ""


def _means(suite: str | None, tasks: list[TaskRanking], standings: list[Standing]) -> list[Table]:
    names, columns = [task.task for task in tasks], {}
    letters = ("".join(word) for size in (1, 2) for word in itertools.product(ascii_lowercase, repeat=size))
    for standing in standings:
        rows, left = standing.rows, [name for name in names if name not in standing.tasks]
        shown = zip(rows, places([row.rank for row in rows]), strict=True)
        cells = {row.agent: _cell(row.iqm, row.iqm_interval, place) for row, place in shown}
        if left:
            heading = f"{len(standing.tasks)} tasks ({next(letters)})"
            which = f"all but {', '.join(left)}" if len(left) < len(standing.tasks) else ", ".join(standing.tasks)
            columns[heading] = cells, f"{heading}: {which}."
        else:
            columns[f"all {len(names)} tasks"] = cells, ""
    caption = (
        "The interquartile mean (IQM) of the episodes' scores, for the agents that ran on all of a column's tasks."
    )
    return _tables(_title(suite, "IQM"), caption, columns)


def _title(suite: str | None, figure: str) -> str:
    return f"{'All tasks' if suite is None else suite.capitalize() + ' tasks'}: {figure}"


def _cell(value: float | None, interval: Interval | None, place: Cell) -> Cell:
    if value is None:
        return Cell(f"({place.text})")
    reach = "" if interval is None else f" ± {max(value - interval[0], interval[1] - value):z.3f}"
    return Cell(f"{value:z.3f}{reach} ({place.text})", value)


def _tables(title: str, caption: str, columns: dict[str, tuple[Column, str]]) -> list[Table]:
    """Each heading has its cells and a note. They are dealt evenly over as few tables as will hold them."""
    headings, count = list(columns), math.ceil(len(columns) / COLUMNS)
    tables = []
    for part in range(count):
        own = headings[math.ceil(part * len(headings) / count) : math.ceil((part + 1) * len(headings) / count)]
        cells, notes = zip(*(columns[heading] for heading in own), strict=True)
        name = title if count == 1 else f"{title}, {part + 1} of {count}"
        tables.append(
            Table(["agent", *own], _rows(cells), title=name, caption=caption, notes=list(filter(None, notes)))
        )
    return tables


def _rows(columns: Sequence[Column]) -> list[list[Cell]]:
    """By the mean of each agent's figures, so an agent that applies only to the easier tasks may come early."""

    def mean(row: list[Cell]) -> float:
        return fmean([cell.value for cell in row if cell.value is not None] or [-math.inf])

    agents = dict.fromkeys(agent for column in columns for agent in column)
    rows = [[Cell(agent), *(column.get(agent, Cell("n/a")) for column in columns)] for agent in agents]
    return sorted(rows, key=mean, reverse=True)


def family_tables(leaderboard: Leaderboard) -> list[Table]:
    """The best agents come first. There are none unless the whole suite was run."""
    standings = leaderboard.suite.families if leaderboard.suite else []
    tasks = [task for task in leaderboard.tasks if standings and task.task in TRANSFER]
    cells: dict[str, dict[str | None, Cell]] = {agent: {} for task in tasks for agent in task.finished}
    for standing in standings:
        for row in (row for row in standing.rows if row.agent in cells):
            cell, (low, high) = Cell.of(row.iqm, ".2f"), row.iqm_interval or (None, None)
            reach = "" if low is None or high is None else f" ± {max(row.iqm - low, high - row.iqm):.2f}"
            cells[row.agent][standing.suite] = cell._replace(text=cell.text + reach)
    agents = [agent for agent in cells if agent not in ("static", "oracle") and cells[agent]]
    agents.sort(key=lambda agent: -fmean(cell.value or 0.0 for cell in cells[agent].values()))

    count, tables = math.ceil(len(agents) / AGENTS), []
    for part in range(count):
        own = agents[part * AGENTS : (part + 1) * AGENTS]
        rows = [[Cell(str(s.suite)), *(cells[agent].get(s.suite, Cell("n/a")) for agent in own)] for s in standings]
        title = "Transfer tasks" + (f", {part + 1} of {count}" if count > 1 else "")
        notes = _family_notes(leaderboard) if part == count - 1 else []
        tables.append(Table(["family, size", *own], rows, title=title, caption=FAMILY_CAPTION, notes=notes))
    if standings and not tables:
        tables.append(Table(["family, size"], [], title="Transfer tasks", notes=_family_notes(leaderboard)))
    return tables


def _family_notes(leaderboard: Leaderboard) -> list[str]:
    """For each agent that lacks some scores, the first reason."""
    missing: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for task in (task for task in leaderboard.tasks if task.task in TRANSFER):
        for row in task.rows:
            if row.status != "ok":
                missing.setdefault((row.agent, row.status), []).append((task.task, row.reason))
            elif row.agent in task.informed:
                missing.setdefault((row.agent, "informed"), []).append(
                    (task.task, "it read the scenario or the regime")
                )
    return [
        f"{agent}: {status} on {len(found)} of {len(TRANSFER)} networks, such as {found[0][0]}: {found[0][1]}"
        for (agent, status), found in missing.items()
    ]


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
    caption += "".join(f" Logs are scored on their {split} stretch." for split in leaderboard.splits)
    headings = ["agent", "kind", *(suite or "all tasks" for suite in suites)]
    return Table(headings, kept, title="Agents", caption=caption, notes=notes, text_columns=[0, 1])


def _mean(scores: list[float], tasks: int) -> Cell:
    cell = Cell.of(fmean(scores), ".2f") if scores else Cell("n/a")
    return cell._replace(text=f"{cell.text} on {len(scores)}") if 0 < len(scores) < tasks else cell


def contest_title(contest: Contest) -> str:
    if len(contest.tasks) == 1:
        return contest.tasks[0]
    return f"the {contest.suite} suite" if contest.suite not in (None, "other") else f"these {len(contest.tasks)} tasks"


def verdict(contest: Contest) -> str:
    """Which kind of agent leads, in a sentence or two."""
    first = [score for score in contest.kinds if score.rank == 1]
    leaders, rest = _kinds(first), contest.kinds[len(first) :]
    if len(contest.kinds) == 1:
        return f"On {contest_title(contest)}, only one kind of agent has scores: {leaders}."
    if first[0].iqm <= 0:
        return f"On {contest_title(contest)}, no kind of agent gains on never moving."
    lead = f"the lead goes to {leaders}" if len(first) == 1 else f"{leaders} cannot be told apart"
    text = f"On {contest_title(contest)}, {lead}" + (f", ahead of {_kinds(rest)}." if rest else ".")
    if contest.suite == "headline" and any("timetable" in score.agents for score in first):
        text += " The rule timetable has memorised when its traffic changes."
    return text


def _kinds(scores: list[KindScore]) -> str:
    return listed(f"{WORDS[score.kind]} ({score.iqm:z.2f})" for score in scores)
