"""The transfer suite's scores, with a row for each family and size."""

import math
from statistics import fmean

from desalloc_gym.bench.leaderboard import Leaderboard
from desalloc_gym.bench.reports.tables import Cell, Table, number
from desalloc_gym.registry import TRANSFER

AGENTS = 5  # in one table; more do not fit a page
CAPTION = (
    "The interquartile mean (IQM) of the episodes' scores, with the wider side of its 95% interval. static scores 0, "
    "and the oracle 1. n/a: the agent does not apply to every network of the row."
)


def family_tables(leaderboard: Leaderboard) -> list[Table]:
    """The best agents come first. There are none unless the whole suite was run."""
    standings = leaderboard.suite.families if leaderboard.suite else []
    tasks = [task for task in leaderboard.tasks if standings and task.task in TRANSFER]
    cells: dict[str, dict[str | None, Cell]] = {agent: {} for task in tasks for agent in task.finished}
    for standing in standings:
        for row in (row for row in standing.rows if row.agent in cells):
            cell, (low, high) = number(row.iqm, ".2f"), row.iqm_interval or (None, None)
            reach = "" if low is None or high is None else f" ± {max(row.iqm - low, high - row.iqm):.2f}"
            cells[row.agent][standing.suite] = cell._replace(text=cell.text + reach)
    agents = [agent for agent in cells if agent not in ("static", "oracle") and cells[agent]]
    agents.sort(key=lambda agent: -fmean(cell.value or 0.0 for cell in cells[agent].values()))

    count, tables = math.ceil(len(agents) / AGENTS), []
    for part in range(count):
        own = agents[part * AGENTS : (part + 1) * AGENTS]
        rows = [[Cell(str(s.suite)), *(cells[agent].get(s.suite, Cell("n/a")) for agent in own)] for s in standings]
        title = "Transfer tasks" + (f", {part + 1} of {count}" if count > 1 else "")
        notes = _notes(leaderboard) if part == count - 1 else []
        tables.append(Table(title, CAPTION, ["family, size", *own], rows, notes, name_column=0))
    if standings and not tables:
        tables.append(Table("Transfer tasks", CAPTION, ["family, size"], [], _notes(leaderboard), name_column=0))
    return tables


def _notes(leaderboard: Leaderboard) -> list[str]:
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
