"""index.html: the whole leaderboard on one page that needs no other file."""

from pathlib import Path
from typing import Any

import jinja2

from desalloc_gym.bench.leaderboard import Leaderboard
from desalloc_gym.bench.ranking import TaskRanking
from desalloc_gym.bench.reports.overview import KEY, overview
from desalloc_gym.bench.reports.plots import Dot, allocation_charts, learning_chart, score_plot
from desalloc_gym.bench.reports.summary import METHOD, answer, picture
from desalloc_gym.bench.reports.tables import footnotes, listed, standing_tables, task_table
from desalloc_gym.bench.suite import SuiteRanking


def as_html(leaderboard: Leaderboard) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    kinds = leaderboard.contests
    return templates.get_template("page.html").render(
        leaderboard=leaderboard,
        suite=_suite(leaderboard, leaderboard.suite) if leaderboard.suite else None,
        tasks=[_task(task) for task in listed(leaderboard)],
        footnotes=footnotes(leaderboard),
        overview=overview(leaderboard),
        key=KEY,
        answer=answer(kinds),
        picture=picture(kinds) if kinds else None,
        method=METHOD,
    )


def _suite(leaderboard: Leaderboard, suite: SuiteRanking) -> dict[str, Any]:
    return {
        "standings": [
            (table, score_plot([Dot(r.agent, r.iqm, r.iqm_interval) for r in standing.rows]))
            for standing, table in standing_tables(leaderboard)
        ],
        "agents": suite.agents_by_wins(),
        "beats": {(comparison.agent, comparison.other): comparison for comparison in suite.beats},
    }


def _task(task: TaskRanking) -> dict[str, Any]:
    charts = allocation_charts(task)
    reference = charts.pop(task.reference, None)
    return {
        "ranking": task,
        "table": task_table(task),
        "scores": score_plot(
            [Dot(r.agent, r.score, r.score_interval) for r in task.rows if r.rank and r.score is not None]
        ),
        "learning": learning_chart(task),
        "allocations": charts,
        "reference": reference,
    }
