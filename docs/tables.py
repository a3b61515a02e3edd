"""Writes the manual's tables of results from data: `python docs/tables.py [RESULTS ...]`.

Each RESULTS is a folder of `desalloc leaderboard`, whose figures replace those in scores.csv. A page asks for a table
with a line such as `<!-- table: scores real -->` above it.
"""

import csv
import re
import sys
from collections import Counter
from pathlib import Path

import desalloc_gym as dg
from desalloc_gym.agents.learned.loading import WEIGHTS
from desalloc_gym.registry import PUBLISHED, suite

DOCS = Path(__file__).parent
FIELDS = ("task", "agent", "version", "objective", "score", "reach", "rank")  # reach: the interval's wider side
TABLE = re.compile(r"^(<!-- table: (\w+)(.*) -->\n)\n?(?:\|.*\n)*", re.MULTILINE)
ACROSS = {
    "All 12 tasks": [*suite("headline"), *suite("challenge")],
    "Headline": suite("headline"),
    "Challenge": suite("challenge"),
}
REACTING = ("proportional", "seasonal", "square-root", "hpa", "kpa")
LEARNED = ("ppo", "ppo-whatif", "sac", "maskable-ppo", "dqn")
UNITS = {  # of each real task: the name, its size in the objective's own unit, and the decimals
    "RealInference-v0": ("Cost, $ an hour", 3600, 2),
    "RealWeb-v0": ("Cost, $ a day", 86_400, 2),
    "RealCalls-v0": ("Cost, $ a day", 86_400, 0),
    "RealBikes-v0": ("Profit, $ a day", 86_400, 0),
    "RealCluster-v0": ("Mean wait, hours", 1 / 3600, 1),
}


def read():
    """The rows of scores.csv, by task and then by agent."""
    figures = {}
    with (DOCS / "scores.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            figures.setdefault(row["task"], {})[row["agent"]] = row
    return figures


def write(figures):
    with (DOCS / "scores.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(row for rows in figures.values() for row in rows.values())


def take_in(figures, report):
    """A task keeps its ranks only if all its agents ran together, since a rank rests on paired episodes."""
    if any(task.get("split") not in (None, "test") for task in report["tasks"]):
        raise SystemExit("the manual's figures are of the test stretch; run the leaderboard without --split")
    columns = {task["task"]: [] for task in report["tasks"]}
    for row in report["rows"]:
        columns[row["task"]] += [row] if row["rank"] and row["score_interval"] else []
    for standing in (report["suite"] or {}).get("standings", []):
        for name in (name for name, tasks in ACROSS.items() if set(tasks) == set(standing["tasks"])):
            columns[name] = [
                row | {"score": row["iqm"], "score_interval": row["iqm_interval"]} for row in standing["rows"]
            ]
    for task, rows in columns.items():
        sharing, known = Counter(row["rank"] for row in rows), figures.setdefault(task, {})
        together = known.keys() <= {row["agent"] for row in rows}
        for row in rows:
            score, (low, high) = row["score"], row["score_interval"]
            objective = f"{row['objective']:.7g}" if "objective" in row else ""
            rank = f"{row['rank']}{'=' * (sharing[row['rank']] > 1)}"
            values = (
                report["versions"]["desalloc-gym"],
                objective,
                f"{score:.5f}",
                f"{max(score - low, high - score):.5f}",
            )
            known[row["agent"]] = dict(zip(FIELDS, (task, row["agent"], *values, rank), strict=True))
        for row in [] if together else known.values():
            row["rank"] = ""


def scores(figures, name, first=None, last=None):
    """A row for each agent, and a column for each task of a suite, or for those from `first` to `last`."""
    tasks = list(ACROSS) if name == "across" else suite(name)[first and int(first) - 1 : last and int(last)]
    decimals, fixed = 2 if name == "real" else 3, {"static", "hindsight", "optimal"}
    fixed |= set() if name in ("sequential", "across") else {"oracle"}
    fixed |= {"best-static"} if name == "papers" else set()

    def cell(row):
        rank = f" ({row['rank']})" if row["rank"] else ""
        return f"{float(row['score']):z.{decimals}f} ± {float(row['reach']):.{decimals}f}{rank}"

    def mean(agent):
        own = [float(figures[task][agent]["score"]) for task in tasks if agent in figures[task]]
        return sum(own) / len(own)

    yield ["Agent", *(task if name == "across" else f"`{task}`" for task in tasks)]
    for agent in sorted(sorted({agent for task in tasks for agent in figures[task]} - fixed), key=mean, reverse=True):
        yield [f"`{agent}`", *(cell(figures[task][agent]) if agent in figures[task] else "" for task in tasks)]


def _best(rows, agents):
    return max((rows[agent] for agent in agents if agent in rows), key=lambda row: float(row["score"]))


def savings(figures):
    """The real suite in the units of its objectives."""

    def cell(task, agents):
        (_, size, decimals), rows = UNITS[task], figures[task]
        best, room = (
            _best(rows, agents),
            abs(float(rows["hindsight"]["objective"]) - float(rows["static"]["objective"])),
        )
        return f"{float(best['score']) * room * size:z,.{decimals}f}" + f" `{best['agent']}`" * (len(agents) > 1)

    yield ["", *(f"`{task}`" for task in UNITS)]
    yield ["Unit", *(name for name, _, _ in UNITS.values())]
    fixed = ((float(figures[task]["static"]["objective"]) * size, places) for task, (_, size, places) in UNITS.items())
    yield ["The fixed allocation has", *(f"{value:,.{places}f}" for value, places in fixed)]
    for title, agents in (
        ("Learning (`ppo`)", ["ppo"]),
        ("Our controller (`adaptive`)", ["adaptive"]),
        ("The best published controller", PUBLISHED),
        ("The better autoscaler", ["hpa", "kpa"]),
        ("The best other rule", ["proportional", "seasonal", "square-root", "timetable"]),
        ("`hindsight`", ["hindsight"]),
    ):
        yield [f"{title} saves", *(cell(task, agents) for task in UNITS)]


def rules(figures):
    yield ["Task", "`ppo`", "Best rule that reacts", "`timetable`", "Best published", "`adaptive`"]
    for task in (*suite("sequential"), *suite("headline"), *suite("challenge")):
        best = [_best(figures[task], agents) for agents in (["ppo"], REACTING, ["timetable"], PUBLISHED, ["adaptive"])]
        yield [f"`{task}`", *(f"{float(row['score']):z.2f}" + f" `{row['agent']}`" * (row is best[1]) for row in best)]


def steps(figures):
    """From the shipped policies' own files."""

    def cell(folder):
        (count,) = {policy.about["settings"]["steps"] for policy in dg.load_policy(folder)}
        return f"{count:,}"

    yield ["Task", *(f"`{agent}`" for agent in LEARNED)]
    for task in (task for name in ("headline", "challenge", "sequential", "real") for task in suite(name)):
        folders = (Path(str(WEIGHTS)) / task / agent for agent in LEARNED)
        yield [f"`{task}`", *(cell(folder) if folder.is_dir() else "" for folder in folders)]


def rewritten(text, figures):
    """A page, with each table that it asks for made afresh."""

    def table(found):
        make = {"scores": scores, "savings": savings, "rules": rules, "steps": steps}[found[2]]
        head, *rows = make(figures, *found[3].split())
        lines = ["|" + "".join(f" {cell} |" if cell else " |" for cell in row) for row in (head, *rows)]
        return "\n".join([found[1], lines[0], "|---|" + "---:|" * (len(head) - 1), *lines[1:], ""])

    return TABLE.sub(table, text)


if __name__ == "__main__":
    known = read()
    for folder in sys.argv[1:]:
        take_in(known, dg.load_results(folder).report)
    write(known)
    for page in DOCS.glob("*.md"):
        page.write_text(rewritten(page.read_text("utf-8"), known), "utf-8")
