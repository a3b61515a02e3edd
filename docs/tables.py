"""Writes the manual's tables of results from data: `python docs/tables.py [RESULTS ...]`.

The figures of the suites core, sequential, real and transfer come from the shipped submissions. Those of the other
suites are in scores.csv, where the figures of each RESULTS, a folder of `desalloc leaderboard`, replace them.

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
from desalloc_gym.agents.learned.loading import WEIGHTS
from desalloc_gym.bench.kinds import kind_of
from desalloc_gym.bench.leaders import contests
from desalloc_gym.bench.ranking import Row, rank_task
from desalloc_gym.bench.reports.naming import unit_of
from desalloc_gym.bench.submission import SHIPPED, SUBMITTED_SUITES
from desalloc_gym.bench.submitted import from_submissions, on_test
from desalloc_gym.bench.suite import BEST_OF, family_standings, standing_on
from desalloc_gym.registry import FAMILIES, PUBLISHED, RULES, suite

DOCS = Path(__file__).parent
FIELDS = ("task", "agent", "version", "objective", "score", "reach", "rank")  # reach: the interval's wider side
TABLE = re.compile(r"^(<!-- table: (\w+)(.*) -->\n)\n?(?:\|.*\n)*", re.MULTILINE)
ACROSS = {
    "All 12 tasks": [*suite("headline"), *suite("challenge")],
    "Headline": suite("headline"),
    "Challenge": suite("challenge"),
}
LEARNED = ("ppo", "ppo-whatif", "sac", "maskable-ppo", "dqn")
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
    """By task and then by agent. Where two suites share a task, a submission's figure replaces that in scores.csv."""
    if name in SUBMITTED_SUITES:
        return {each.task: _column(list(map(asdict, each.rows))) for each in rankings(name)}
    known, newer = stored(), figures("core")
    tasks = list(ACROSS) if name == "across" else suite(name)
    return {task: _joined(known[task], newer.get(task, {})) for task in tasks}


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


def _joined(old, new):
    """A task keeps its ranks only if all its agents ran together, since a rank rests on paired episodes."""
    if not new or old.keys() <= new.keys():
        return new or old
    return {agent: row if row["rank"] == "informed" else row | {"rank": ""} for agent, row in (old | new).items()}


def take_in(report):
    """Put a leaderboard's figures in scores.csv, if no submission has them."""
    if any(task.get("split") not in (None, "test") for task in report["tasks"]):
        raise SystemExit("the manual's figures are of the test stretch; run the leaderboard without --split")
    known, columns = stored(), {}
    for row in report["rows"]:
        if row["task"] in known and row["rank"]:
            columns.setdefault(row["task"], []).append(row)
    for standing in (report["suite"] or {}).get("standings", []):
        columns |= {name: standing["rows"] for name, tasks in ACROSS.items() if set(tasks) == set(standing["tasks"])}
    for task, rows in columns.items():
        origin = {"task": task, "version": report["versions"]["desalloc-gym"]}
        known[task] = _joined(known[task], {agent: row | origin for agent, row in _column(rows).items()})
    with (DOCS / "scores.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(row for rows in known.values() for row in rows.values())


def _cell(row, decimals=2, ranked=True):
    if row is None:
        return ""
    rank = f" ({row['rank']})" if ranked and row["rank"] else ""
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


def _best_of_kinds(rows, text):
    """A cell for each kind, which names its best agent."""
    bests = {kind: _best(rows, lambda agent, kind=kind: _kind(agent) == kind) for kind in KINDS}
    return [text(row) + f" `{row['agent']}`" * (kind != "ours") if row else "" for kind, row in bests.items()]


def _by_mean(columns, agents):
    def mean(agent):
        own = [float(rows[agent]["score"]) for rows in columns.values() if agent in rows]
        return sum(own) / len(own)

    return sorted(
        sorted({agent for rows in columns.values() for agent in rows if agents(agent)}), key=mean, reverse=True
    )


def scores(name, first=None, last=None):
    """A row for each agent, and a column for each task of a suite, or for those from `first` to `last`."""
    columns = dict(list(figures(name).items())[first and int(first) - 1 : last and int(last)])
    fixed = {"static", "hindsight", "optimal"} | (set() if name in ("sequential", "across") else {"oracle"})
    fixed |= {"best-static"} if name == "papers" else set()
    yield ["Agent", *(task if name == "across" else f"`{task}`" for task in columns)]
    for agent in _by_mean(columns, lambda agent: agent not in fixed):
        yield [_name(agent), *(_cell(rows.get(agent), 3) for rows in columns.values())]


def by_task(name, *wanted):
    """A row for each task of a suite, and a column for each of these agents, or for each agent of these kinds."""
    columns = figures(name)
    agents = _by_mean(columns, lambda agent: agent in wanted or _kind(agent) in wanted)
    yield ["Task", *map(_name, agents)]
    for task, rows in columns.items():
        yield [f"`{task}`", *(_cell(rows.get(agent)) for agent in agents)]


def kinds(*names):
    """For each task of these suites, the best agent of each kind, and the informed ceiling."""
    yield ["Task", *KINDS.values()]
    for task, rows in (pair for name in names for pair in figures(name).items()):
        yield [f"`{task}`", *_best_of_kinds(rows, functools.partial(_cell, ranked=False))]


def savings():
    """What the best agent of each kind saves on each real task, in the unit of its objective."""
    yield ["Task", "Unit", "Fixed allocation", *KINDS.values(), "`hindsight`"]
    for ranking, rows in zip(rankings("real"), figures("real").values(), strict=True):
        unit, fixed = unit_of(ranking), float(rows["static"]["objective"])

        def saving(row, unit=unit, fixed=fixed, sign=ranking.scenario.layout.objective.sign):
            return unit.cell(sign * (float(row["objective"]) - fixed)).text

        saved = [*_best_of_kinds(rows, saving), saving(rows[ranking.reference])]
        yield [f"`{ranking.task}`", unit.heading, unit.cell(fixed).text, *saved]


def iqm(*names):
    """The interquartile mean over each of these suites, for the agents that ran on all its tasks."""
    columns = {}
    for name in filter(rankings, names):
        standing = standing_on(name, rankings(name), list(rankings(name)[0].finished))
        columns[name] = _column(list(map(asdict, standing.rows + standing.informed)))
    yield ["Agent", *(f"`{name}`" for name in columns)]
    for agent in _by_mean(columns, lambda agent: agent not in ("static", "hindsight", "optimal")):
        yield [_name(agent), *(_cell(rows.get(agent)) for rows in columns.values())]


def iqm_of_kinds(*names):
    """The same for each kind, which on every task is represented by its best agent there."""
    columns = {}
    for name, contest in [(each, contest) for each in names for contest in contests(rankings(each))]:
        kinds = [each for each in contest.contenders if each.kind in KINDS]
        found = _column([{"agent": e.kind, "score": e.score, "score_interval": e.interval, "rank": 1} for e in kinds])
        leading = {each.kind for each in kinds if each in contest.leaders}
        columns[name] = {kind: row | {"rank": "leads" * (kind in leading)} for kind, row in found.items()}
    yield ["Kind", *(f"`{name}`" for name in columns)]
    for kind in _by_mean(columns, lambda kind: kind in KINDS):
        yield [KINDS[kind], *(_cell(rows.get(kind)) for rows in columns.values())]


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


def rules():
    """`ppo` beside the rules, with `timetable` apart, since it has learned the episode by heart."""
    groups = (["ppo"], set(RULES) - {"timetable"}, ["timetable"], PUBLISHED, ["adaptive"])
    yield ["Task", "`ppo`", "Best rule that reacts", "`timetable`", "Best published", "`adaptive`"]
    for task, rows in (figures("headline") | figures("challenge")).items():
        best = [_best(rows, agents.__contains__) for agents in groups]
        cells = (f"{float(row['score']):z.2f}" + f" `{row['agent']}`" * (row is best[1]) if row else "" for row in best)
        yield [f"`{task}`", *cells]


def steps():
    """From the shipped policies' own files."""

    def cell(folder):
        (count,) = {policy.about["settings"]["steps"] for policy in dg.load_policy(folder)}
        return f"{count:,}"

    yield ["Task", *(f"`{agent}`" for agent in LEARNED)]
    for task in suite("all"):
        folders = [Path(str(WEIGHTS)) / task / agent for agent in LEARNED]
        if any(map(Path.is_dir, folders)):
            yield [f"`{task}`", *(cell(folder) if folder.is_dir() else "" for folder in folders)]


TABLES = {make.__name__: make for make in (scores, by_task, kinds, savings, iqm, iqm_of_kinds, transfer, rules, steps)}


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
