"""index.html: the whole leaderboard on one page that needs no other file."""

from pathlib import Path
from typing import Any

import jinja2

from desalloc_gym.bench.ranking import Board, TaskBoard
from desalloc_gym.bench.reports.overview import KEY, overview
from desalloc_gym.bench.reports.plots import Dot, allocation_charts, learning_chart, score_plot
from desalloc_gym.bench.reports.tables import footnotes, standing_table, task_table
from desalloc_gym.bench.suite import Suite


def as_html(board: Board) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html").render(
        board=board,
        suite=_suite(board.suite) if board.suite else None,
        tasks=[_task(task) for task in board.tasks],
        footnotes=footnotes(board),
        overview=overview(board),
        key=KEY,
    )


def _suite(suite: Suite) -> dict[str, Any]:
    return {
        "standings": [
            (standing_table(standing), score_plot([Dot(r.agent, r.iqm, r.iqm_interval) for r in standing.rows]))
            for standing in suite.standings
        ],
        "agents": suite.duellists(),
        "beats": {(duel.agent, duel.other): duel for duel in suite.beats},
    }


def _task(task: TaskBoard) -> dict[str, Any]:
    charts = allocation_charts(task)
    reference = charts.pop(task.reference, None)
    return {
        "board": task,
        "table": task_table(task),
        "scores": score_plot([Dot(r.agent, r.score, r.score_interval) for r in task.rows if r.score is not None]),
        "learning": learning_chart(task),
        "allocations": charts,
        "reference": reference,
    }
