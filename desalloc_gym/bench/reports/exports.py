"""The leaderboard as JSON, CSV, Markdown and LaTeX. In each, a user's name stays plain text."""

import csv
import io
import json
import re
import textwrap
from dataclasses import asdict, replace
from typing import Any

from desalloc_gym.bench.leaderboard import Leaderboard
from desalloc_gym.bench.ranking import TaskRanking
from desalloc_gym.bench.reports.overview import KEY, head_to_head, overview
from desalloc_gym.bench.reports.tables import Table, footnotes, listed, task_table
from desalloc_gym.bench.runner.store import FORMAT
from desalloc_gym.util.files import no_formula

COLUMNS = ("task", "agent", "run", "seed", "objective", "moves", "decisions", "seconds", "informed")
LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after a row's end these would be read as its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def as_json(leaderboard: Leaderboard) -> str:
    document = {
        "format": FORMAT,
        "command": leaderboard.command,
        "versions": leaderboard.versions,
        "left_out": leaderboard.left_out,
        "tasks": [_about(task) for task in leaderboard.tasks],
        "rows": [asdict(row) for task in leaderboard.tasks for row in task.rows],
        "suite": asdict(leaderboard.suite) if leaderboard.suite else None,
    }
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def as_csv(leaderboard: Leaderboard) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    for task in leaderboard.tasks:
        for agent, found in sorted((task.finished | task.informed).items()):
            names = {"task": no_formula(task.task), "agent": no_formula(agent)}
            writer.writerows(names | asdict(result.episode) for result in found.results)
    return text.getvalue()


def as_markdown(leaderboard: Leaderboard) -> str:
    blocks = [_markdown(" ".join(footnotes(leaderboard)))]
    if leaderboard.command:
        blocks += ["Made by:", textwrap.indent(leaderboard.command, "    ", lambda line: True)]
    if leaderboard.suite:
        tables = [*overview(leaderboard), head_to_head(leaderboard.suite)]
        blocks += ["## At a glance", KEY, *map(_markdown_table, tables)]
        blocks += ["## Task by task"] if listed(leaderboard) else []
    return "\n\n".join([*blocks, *(_markdown_table(task_table(task)) for task in listed(leaderboard))]) + "\n"


def as_latex(leaderboard: Leaderboard) -> str:
    comments = [r"Needs \usepackage{booktabs,graphicx}.", *map(_latex, footnotes(leaderboard))]
    tables = [replace(table, caption=f"{table.caption} {KEY}") for table in overview(leaderboard)]
    tables += [*([head_to_head(leaderboard.suite)] if leaderboard.suite else []), *map(task_table, listed(leaderboard))]
    header = "\n".join(f"% {comment}" for comment in comments)
    return "\n\n".join([header, *map(_latex_table, tables)]) + "\n"


def _about(task: TaskRanking) -> dict[str, Any]:
    objective = task.scenario.layout.objective
    return {
        "task": task.task,
        "name": task.scenario.name,
        "scenario": task.scenario.fingerprint,
        "objective": objective,
        "higher_is_better": objective.sign > 0,
        "reference": task.reference,
        "reference_exact": task.reference_exact,
    }


def _markdown(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]<>|&~$#]|^[-+]", r"\\\g<0>", " ".join(text.split()))
    return re.sub(r"^(\d+)([.)] )", r"\1\\\2", text)  # or it would begin a list


def _markdown_table(table: Table) -> str:
    rule = ["---" if column == table.name_column else "---:" for column in range(len(table.headings))]
    body = [[_markdown(c.text) if i == table.name_column else c.text for i, c in enumerate(row)] for row in table.rows]
    grid = "\n".join(f"| {' | '.join(row)} |" for row in (map(_markdown, table.headings), rule, *body))
    notes = "\n".join(f"- {_markdown(note)}" for note in table.notes)
    return "\n\n".join(filter(None, (f"### {_markdown(table.title)}", _markdown(table.caption), grid, notes)))


def _latex(text: str) -> str:
    return "".join(LATEX.get(sign, sign) for sign in " ".join(text.split()) if sign.isprintable()).replace("--", "-{}-")


def _latex_heading(heading: str) -> str:
    lines = _latex(heading).replace("/", "/ ").split()
    return "".join(lines) if len(lines) < 2 else r"\shortstack[r]{" + r"\\".join(lines) + "}"


def _latex_figure(text: str) -> str:
    return text.replace("-", "$-$").replace("±", r"$\pm$")


def _latex_table(table: Table) -> str:
    """One that is wider than the text is scaled down to fit."""
    columns = "".join("l" if column == table.name_column else "r" for column in range(len(table.headings)))
    body = [
        [(_latex if column == table.name_column else _latex_figure)(cell.text) for column, cell in enumerate(row)]
        for row in table.rows
    ]
    head, *rows = ("    " + " & ".join(row) + r" \\" for row in ([*map(_latex_heading, table.headings)], *body))
    lines = [
        r"\begin{table}[htbp]",
        r"  \centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"  \caption{{{_latex(table.title)}}}\smallskip",
        r"  \resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"  \begin{{tabular}}{{{columns}}}",
        *(r"    \toprule", head, r"    \midrule", *rows, r"    \bottomrule"),
        r"  \end{tabular}}\par\smallskip\raggedright",
        *(rf"  {_latex(note)}\par" for note in (table.caption, *table.notes)),
        r"\end{table}",
    ]
    return "\n".join(lines)
