"""The leaderboard at a glance: tables with a column for each task or set of tasks, and the terminal's two."""

import itertools
import math
from collections.abc import Sequence
from statistics import fmean
from string import ascii_lowercase
from typing import NamedTuple

from desalloc_gym.bench.leaderboard import Leaderboard
from desalloc_gym.bench.leaders import CONTROLLERS, OWN, contender, controllers, role
from desalloc_gym.bench.ranking import Row, TaskRanking
from desalloc_gym.bench.reports.naming import labels, mark_notes, marks, unit_of
from desalloc_gym.bench.reports.tables import finished_rows, left_out, overall_rows, tabled_tasks
from desalloc_gym.bench.scores import Interval
from desalloc_gym.bench.suite import Standing, by_suite
from desalloc_gym.registry import TRANSFER
from desalloc_gym.report import Cell, Table, counted

COLUMNS = 3  # tasks, or sets of them, in one table; more do not fit a page
KEY = (
    "A cell has the figure, the wider side of its 95% interval, and the rank. The objective stands to the right of "
    "its score. n/a: the agent does not apply."
)
AGENTS = 5  # in one table of the transfer suite; more do not fit a page
FAMILY_CAPTION = (
    "The interquartile mean (IQM) of the episodes' scores, with the wider side of its 95% interval. static scores 0, "
    "and the oracle 1. n/a: the agent does not apply to every network of the row."
)
SHOWN = 6  # of the shipped controllers, in the terminal


class Column(NamedTuple):
    """Its cells are by agent."""

    heading: str
    cells: dict[str, Cell]
    note: str = ""
    objectives: "Column | None" = None  # which stand beside its scores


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


def score_tables(leaderboard: Leaderboard) -> list[Table]:
    """For each suite, every agent's score on every task, as the manual has them. A terminal splits what is too wide."""
    found = []
    for suite, tasks in by_suite(leaderboard.tasks).items():
        if suite == "transfer":
            found += family_tables(leaderboard)
            continue
        columns = [_task_column(task)._replace(objectives=None) for task in tasks]
        headings, notes = ["agent", *(task.task for task in tasks)], [column.note for column in columns if column.note]
        caption = "A cell has the score, the wider side of its 95% interval, and the rank."
        rows = _rows(columns, labels(tasks))
        found.append(Table(headings, rows, title=_title(suite, "scores"), caption=caption, notes=notes))
    return found


def head_to_head(leaderboard: Leaderboard) -> Table | None:
    """Its columns are numbered, since twenty names would not fit."""
    if not (suite := leaderboard.suite):
        return None
    agents, beats = suite.agents_by_wins(), {(pair.agent, pair.other): pair.probability for pair in suite.beats}
    names = labels(leaderboard.tasks)
    rows = [
        [Cell(str(place)), Cell(names[agent]), *(Cell.of(beats.get((agent, other)), ".2f") for other in agents)]
        for place, agent in enumerate(agents, 1)
    ]
    caption = "The probability that the row's agent has a better episode than the column's, on the tasks that both ran."
    headings, notes = ["", "agent", *(row[0].text for row in rows)], mark_notes(leaderboard.tasks)
    return Table(headings, rows, title="Head to head", caption=caption, notes=notes, text_columns=[1])


def _scores(suite: str | None, tasks: list[TaskRanking]) -> list[Table]:
    caption = "static scores 0, and the task's reference 1."
    if any(task.reference == "hindsight" for task in tasks):
        caption += " Where that is hindsight, no real controller can reach it."
    return _tables(_title(suite, "scores"), caption, [*map(_task_column, tasks)], tasks)


def _task_column(task: TaskRanking) -> Column:
    unit, rows = unit_of(task), finished_rows(task)
    cells = {row.agent: Cell("failed") for row in task.rows if row.status == "failed"}
    cells |= {row.agent: _cell(row.score, row.score_interval, place) for place, row in rows}
    objectives = Column(unit.heading, {row.agent: unit.cell(row.objective) for _, row in rows})
    return Column(task.task, cells, _task_note(task), objectives)


def _task_note(task: TaskRanking) -> str:
    best = task.rows[0]
    return f"{task.task} has ranks but no scores: {best.reason}." if best.rank and best.score is None else ""


def _means(suite: str | None, tasks: list[TaskRanking], standings: list[Standing]) -> list[Table]:
    names, columns = [task.task for task in tasks], []
    letters = ("".join(word) for size in (1, 2) for word in itertools.product(ascii_lowercase, repeat=size))
    for standing in standings:
        left = [name for name in names if name not in standing.tasks]
        cells = {row.agent: _cell(row.iqm, row.iqm_interval, place) for place, row in overall_rows(standing)}
        if left:
            heading = f"{len(standing.tasks)} tasks ({next(letters)})"
            which = f"all but {', '.join(left)}" if len(left) < len(standing.tasks) else ", ".join(standing.tasks)
            columns.append(Column(heading, cells, f"{heading}: {which}."))
        else:
            columns.append(Column(f"all {len(names)} tasks", cells))
    caption = (
        "The interquartile mean (IQM) of the episodes' scores, for the agents that ran on all of a column's tasks."
    )
    return _tables(_title(suite, "IQM"), caption, columns, tasks)


def _title(suite: str | None, figure: str) -> str:
    return f"{'All tasks' if suite is None else suite.capitalize() + ' tasks'}: {figure}"


def _cell(value: float | None, interval: Interval | None, place: Cell) -> Cell:
    rank = f"({place.text or 'informed'})"
    if value is None:
        return Cell(rank)
    reach = "" if interval is None else f" ± {max(value - interval[0], interval[1] - value):z.3f}"
    return Cell(f"{value:z.3f}{reach} {rank}", value)


def _tables(title: str, caption: str, columns: list[Column], tasks: list[TaskRanking]) -> list[Table]:
    """The columns are dealt evenly over as few tables as will hold them."""
    count, tables = math.ceil(len(columns) / COLUMNS), []
    for part in range(count):
        own = columns[math.ceil(part * len(columns) / count) : math.ceil((part + 1) * len(columns) / count)]
        headings = [each.heading for column in own for each in (column, column.objectives) if each]
        name = title if count == 1 else f"{title}, {part + 1} of {count}"
        notes = [*(column.note for column in own if column.note), *mark_notes(tasks)]
        tables.append(Table(["agent", *headings], _rows(own, labels(tasks)), title=name, caption=caption, notes=notes))
    return tables


def _rows(columns: Sequence[Column], names: dict[str, str]) -> list[list[Cell]]:
    """By the mean of each agent's figures, so an agent that applies only to the easier tasks may come early."""

    def mean(agent: str) -> float:
        values = [column.cells[agent].value for column in columns if agent in column.cells]
        return fmean([value for value in values if value is not None] or [-math.inf])

    rows = []
    for agent in sorted(dict.fromkeys(agent for column in columns for agent in column.cells), key=mean, reverse=True):
        rows.append(row := [Cell(names[agent])])
        for column in columns:
            row.append(column.cells.get(agent, Cell("n/a")))
            if column.objectives:
                row.append(column.objectives.cells.get(agent, Cell("")))
    return rows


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

    count, tables, names = math.ceil(len(agents) / AGENTS), [], labels(tasks)
    for part in range(count):
        own = agents[part * AGENTS : (part + 1) * AGENTS]
        rows = [[Cell(str(s.suite)), *(cells[agent].get(s.suite, Cell("n/a")) for agent in own)] for s in standings]
        title = "Transfer tasks" + (f", {part + 1} of {count}" if count > 1 else "")
        notes = _family_notes(leaderboard) if part == count - 1 else []
        headings = ["family, size", *(names[agent] for agent in own)]
        tables.append(Table(headings, rows, title=title, caption=FAMILY_CAPTION, notes=[*notes, *mark_notes(tasks)]))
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


def leaders_table(leaderboard: Leaderboard) -> Table:
    """Each task's best controller, and what its score comes to."""
    rows: list[list[Cell | str]] = []
    for task in tabled_tasks(leaderboard):
        if not (found := controllers(task)):
            continue
        best, unit = found[0], unit_of(task)
        tied = any(row.agent in best.tied_with for row in found)
        static = next((row.objective for row in task.rows if row.agent == "static"), None)
        name = best.agent + marks([best]) + " =" * tied
        rows.append(
            [task.task, name, Cell.of(best.score, ".2f"), unit.cell(best.objective), unit.cell(static), unit.heading]
        )
    headings = ["task", "controller", "score", "objective", "static", "unit"]
    caption = "The best controller's objective, and that of never moving. =: another ties with it."
    return Table(headings, rows, title="Each task's leader", caption=caption, text_columns=[0, 1, 5])


def brief_table(leaderboard: Leaderboard) -> Table:
    """The score on each suite of the user's agents, of the best other controllers and of the informed ceilings."""
    suites, names = by_suite(leaderboard.tasks), labels(leaderboard.tasks)
    scored: dict[str, dict[str, Row]] = {}  # by agent and task
    for task in leaderboard.tasks:
        for row in task.rows:
            if row.score is not None and (role(row) in CONTROLLERS or row.agent in task.informed):
                scored.setdefault(row.agent, {})[row.task] = row
    kinds = {agent: role(next(iter(rows.values()))) for agent, rows in scored.items()}
    cells = {agent: [_on(tasks, rows) for tasks in suites.values()] for agent, rows in scored.items()}
    means = {agent: fmean(cell.value for cell in own if cell.value is not None) for agent, own in cells.items()}
    order = sorted(scored, key=lambda agent: (kinds[agent] == "informed", -len(scored[agent]), -means[agent]))
    cut = [agent for agent in order if kinds[agent] not in (*OWN, "informed")][SHOWN:]
    failed = {row.agent: row for task in leaderboard.tasks for row in task.rows if row.status == "failed"}
    notes = [f"The report has {counted(len(cut), 'more agents')}."] * bool(cut) + left_out(leaderboard)
    notes += [f"{agent} failed on {row.task}: {row.reason}" for agent, row in failed.items()]
    caption = "The interquartile mean of the scores, for the agents that ran on most tasks first."
    caption += "".join(f" Logs are scored on their {split} stretch." for split in leaderboard.splits)
    headings = ["agent", "kind", *(suite or "all tasks" for suite in suites)]
    rows = [[Cell(names[agent]), Cell(kinds[agent]), *cells[agent]] for agent in order if agent not in cut]
    return Table(headings, rows, title="Agents", caption=caption, notes=notes, text_columns=[0, 1])


def _on(tasks: list[TaskRanking], rows: dict[str, Row]) -> Cell:
    """An agent's score on those of these tasks where it has one."""
    if not (own := [task for task in tasks if task.task in rows]):
        return Cell("n/a")
    cell = Cell.of(contender(own, [rows[task.task] for task in own]).score, ".2f")
    everywhere = len(own) == sum(task.rows[0].score is not None for task in tasks)
    return cell if everywhere else cell._replace(text=f"{cell.text} on {len(own)}")
