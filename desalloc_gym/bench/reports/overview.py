"""The leaderboard at a glance: a row for each agent, and a column for each task or set of tasks."""

import itertools
import math
from collections.abc import Sequence
from statistics import fmean
from string import ascii_lowercase

from desalloc_gym.bench.leaderboard import Leaderboard
from desalloc_gym.bench.ranking import TaskRanking
from desalloc_gym.bench.reports.families import family_tables
from desalloc_gym.bench.reports.tables import Cell, Table, number, places
from desalloc_gym.bench.scores import Interval
from desalloc_gym.bench.suite import Standing, SuiteRanking, by_suite

COLUMNS = 4  # of figures; more do not fit a page
KEY = "A cell has the figure, the wider side of its 95% interval, and the rank. n/a: the agent does not apply."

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
        [Cell(str(place)), Cell(agent), *(number(beats.get((agent, other)), ".2f") for other in agents)]
        for place, agent in enumerate(agents, 1)
    ]
    caption = "The probability that the row's agent has a better episode than the column's, on the tasks that both ran."
    return Table("Head to head", caption, ["", "agent", *(row[0].text for row in rows)], rows, [])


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
        tables.append(Table(name, caption, ["agent", *own], _rows(cells), list(filter(None, notes)), name_column=0))
    return tables


def _rows(columns: Sequence[Column]) -> list[list[Cell]]:
    """By the mean of each agent's figures, so an agent that applies only to the easier tasks may come early."""

    def mean(row: list[Cell]) -> float:
        return fmean([cell.value for cell in row if cell.value is not None] or [-math.inf])

    agents = dict.fromkeys(agent for column in columns for agent in column)
    rows = [[Cell(agent), *(column.get(agent, Cell("n/a")) for column in columns)] for agent in agents]
    return sorted(rows, key=mean, reverse=True)
