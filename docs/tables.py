"""Writes the manual's tables of results from data: `python docs/tables.py [RESULTS ...]`.

The figures of the suites core, sequential, real and transfer come from the shipped submissions. Those of the other
suites are in scores.csv, where each RESULTS, a folder of `desalloc leaderboard`, replaces the tasks that it ran.

A page asks for a table with a line such as `<!-- table: scores core -->` above it. The first word is a function in
`TABLES`, and the others are its arguments.
"""

import csv
import functools
import re
import sys
from collections import Counter
from dataclasses import asdict
from pathlib import Path

import desalloc_gym as dg
from desalloc_gym.bench.kinds import kind_of
from desalloc_gym.bench.ranking import Row, rank_task
from desalloc_gym.bench.reports.naming import unit_of
from desalloc_gym.bench.submission import SHIPPED, SUBMITTED_SUITES
from desalloc_gym.bench.submitted import from_submissions, on_test
from desalloc_gym.bench.suite import BEST_OF, family_standings, standing_on
from desalloc_gym.registry import FAMILIES, PUBLISHED, RULES, suite

DOCS = Path(__file__).parent
FIELDS = ("task", "agent", "objective", "score", "reach", "rank")  # reach: the interval's wider side
TABLE = re.compile(r"^(<!-- table: (\w+)(.*) -->\n)(?:\n?(?:\|.*\n)+)?", re.MULTILINE)
FIXED = ("static", "hindsight", "optimal")  # which score 0 or 1 by definition
KINDS = {
    "rule": "Best rule",
    "learned": "Best learned",
    "ours": "`adaptive`",
    "published": "Best published",
    "informed": "Informed ceiling",
}


@functools.cache
def rankings(name):
    """Of each task of a suite for which the baselines' submissions are shipped."""
    if not any((SHIPPED / name).glob("*.json.xz")):
        return []
    tasks = {task: on_test(task) for task in suite(name)}
    agents = from_submissions(["shipped"], tasks, None)
    found = [rank_task(task, scenario, agents[task]) for task, scenario in tasks.items() if agents[task]]
    return [ranking for ranking in found if ranking.rows[0].score is not None]


@functools.cache
def stored():
    """The rows of scores.csv, by task and then by agent."""
    found = {}
    with (DOCS / "scores.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            found.setdefault(row["task"], {})[row["agent"]] = row
    return found


def figures(name):
    """By task and then by agent."""
    if name in SUBMITTED_SUITES:
        return {each.task: _column(list(map(asdict, each.rows))) for each in rankings(name)}
    return {task: stored()[task] for task in suite(name)}


def _column(rows):
    """The figures of rows of a leaderboard that were ranked together."""
    sharing, found = Counter(row["rank"] for row in rows), {}
    for row in rows:
        score, interval = row.get("score", row.get("iqm")), row.get("score_interval", row.get("iqm_interval"))
        if interval:
            found[row["agent"]] = {
                "agent": row["agent"],
                "objective": f"{row['objective']:.7g}" if "objective" in row else "",
                "score": f"{score:.5f}",
                "reach": f"{max(score - interval[0], interval[1] - score):.5f}",
                "rank": f"{row['rank']}{'=' * (sharing[row['rank']] > 1)}" if row["rank"] else "informed",
            }
    return found


def take_in(report):
    """Put a leaderboard's figures in scores.csv."""
    if any(task.get("split") not in (None, "test") for task in report["tasks"]):
        raise SystemExit("the manual's figures are of the test stretch; run the leaderboard without --split")
    known = stored()
    for task in known.keys() & {row["task"] for row in report["rows"]}:
        rows = [row for row in report["rows"] if row["task"] == task and row["rank"]]
        known[task] = {agent: row | {"task": task} for agent, row in _column(rows).items()}
    with (DOCS / "scores.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(row for rows in known.values() for row in rows.values())


def _cell(row, decimals=2, ranked=True):
    if row is None:
        return ""
    rank = f" ({row['rank']})" if ranked else ""
    return f"{float(row['score']):z.{decimals}f} ± {float(row['reach']):.{decimals}f}{rank}"


def _kind(agent):
    return kind_of(Row("", agent, ""))


def _name(agent):
    """A contributed agent has the mark that it has in a leaderboard."""
    return f"`{agent}`" + " †" * (_kind(agent) == "yours")


def _best(rows, wanted):
    return max(
        (row for row in rows.values() if wanted(row["agent"])), key=lambda row: float(row["score"]), default=None
    )


def _best_of_kind(rows, kind):
    """A cell, which names the agent."""
    row = _best(rows, lambda agent: _kind(agent) == kind)
    return _cell(row, ranked=False) + f" `{row['agent']}`" * (kind != "ours") if row else ""


def _by_mean(columns, agents):
    def mean(agent):
        own = [float(rows[agent]["score"]) for rows in columns.values() if agent in rows]
        return sum(own) / len(own)

    return sorted(
        sorted({agent for rows in columns.values() for agent in rows if agents(agent)}), key=mean, reverse=True
    )


def scores(name):
    """A row for each agent, and a column for each task of a suite."""
    columns = figures(name)
    yield ["Agent", *(f"`{task}`" for task in columns)]
    for agent in _by_mean(columns, lambda agent: agent not in FIXED):
        yield [_name(agent), *(_cell(rows.get(agent), 3) for rows in columns.values())]


def kinds(*names):
    """For each task of these suites, the best agent of each kind, and the informed ceiling."""
    yield ["Task", *KINDS.values()]
    for task, rows in (pair for name in names for pair in figures(name).items()):
        yield [f"`{task}`", *(_best_of_kind(rows, kind) for kind in KINDS)]


def savings():
    """The objective of the fixed allocation on each real task, and what `adaptive` and `hindsight` gain on it."""
    yield ["Task", "Objective", "Fixed allocation", "`adaptive` gains", "`hindsight` gains"]
    for ranking, rows in zip(rankings("real"), figures("real").values(), strict=True):
        unit, sign = unit_of(ranking), ranking.scenario.layout.objective.sign
        fixed, *others = (float(rows[agent]["objective"]) for agent in ("static", "adaptive", ranking.reference))
        gains = (sign * (other - fixed) for other in others)
        yield [f"`{ranking.task}`", unit.heading, *(unit.cell(figure).text for figure in (fixed, *gains))]


def iqm(*names):
    """The interquartile mean over each of these suites, for the agents that ran on all its tasks."""
    columns = {}
    for name in filter(rankings, names):
        standing = standing_on(name, rankings(name), list(rankings(name)[0].finished))
        columns[name] = _column(list(map(asdict, standing.rows + standing.informed)))
    yield ["Agent", *(f"`{name}`" for name in columns)]
    for agent in _by_mean(columns, lambda agent: agent not in FIXED):
        yield [_name(agent), *(_cell(rows.get(agent)) for rows in columns.values())]


def transfer():
    """Interquartile means by size and by family, with the best rule and published controller of each family."""
    agents = list(dict.fromkeys(agent for ranking in rankings("transfer") for agent in ranking.finished))
    found = {
        each.suite: _column(list(map(asdict, each.rows))) for each in family_standings(rankings("transfer"), agents)
    }
    yield ["Networks", "`adaptive`", "`generalist`", "Best rule", "Best published"]
    for title in (f"{family}, {split}" for family in ("all", *FAMILIES) for split in ("test", "large")):
        if rows := found.get(title):
            bests = [rows.get(kind) or _best(rows, members.__contains__) for kind, members in BEST_OF.items()]
            cells = [_cell(row, ranked=False) for row in (rows.get("adaptive"), rows.get("generalist"), *bests)]
            names = ["", "", *(f" `{row['agent']}`" if row and row["agent"] not in BEST_OF else "" for row in bests)]
            yield [title.capitalize(), *map(str.__add__, cells, names)]


def older(*names):
    """`ppo` beside the rules, with `timetable` apart, since it has learned the episode by heart."""
    groups = (["ppo"], set(RULES) - {"timetable"}, ["timetable"], PUBLISHED, ["adaptive"])
    yield ["Task", "`ppo`", "Best rule that reacts", "`timetable`", "Best published", "`adaptive`"]
    for task, rows in (pair for name in names for pair in figures(name).items()):
        best = [_best(rows, agents.__contains__) for agents in groups]
        yield [f"`{task}`", *(f"{float(row['score']):z.2f}" if row else "" for row in best)]


TABLES = {make.__name__: make for make in (scores, kinds, savings, iqm, transfer, older)}


def table(asked):
    """Afresh, for a match of `TABLE`."""
    head, *rows = TABLES[asked[2]](*asked[3].split())
    lines = ["|" + "".join(f" {cell} |" if cell else " |" for cell in row) for row in (head, *rows)]
    return "\n".join([asked[1], lines[0], "|---|" + "---:|" * (len(head) - 1), *lines[1:], ""])


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        take_in(dg.load_results(folder).report)
    for page in DOCS.glob("*.md"):
        page.write_text(TABLE.sub(table, page.read_text("utf-8")), "utf-8")
