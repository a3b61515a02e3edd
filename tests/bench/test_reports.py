import csv
import html
import io
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from bench.samples import SHOP, rank, write_hold
from markdown_it import MarkdownIt

import desalloc_gym as dg
from desalloc_gym.bench.reports.column import score_pdf
from desalloc_gym.bench.reports.documents import data, episodes, page, paper, scores
from desalloc_gym.bench.reports.naming import unit_of
from desalloc_gym.bench.reports.overview import family_tables, head_to_head, overview
from desalloc_gym.bench.reports.pictures import allocation_charts, learning_chart
from desalloc_gym.bench.scores import Score
from desalloc_gym.bench.timeline import POINTS, timeline
from desalloc_gym.model.figures import Objective
from desalloc_gym.references.oracle import best_allocation
from desalloc_gym.registry import FAMILIES, suite
from desalloc_gym.report import as_csv, as_html, as_latex, as_markdown
from support import needs_real_logs

ODD = '=1+1|<img src=x onerror="document.title=1">*a*_b_ $5% {#}&' + "long" * 15
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
QUIET = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"),
]
# A frame can be narrower than any window that Chromium will open.
INSPECT = """
function inspect(frame) {
  const page = frame.contentDocument, all = (query) => [...page.querySelectorAll(query)];
  const column = (n) => all(`#task-1 .sortable td:nth-child(${n})`).map((cell) => cell.textContent);
  const shown = () => all("#task-1 .choice:not([hidden]) .strips").map((strips) => strips.getAttribute("aria-label"));
  const found = {overflow: page.documentElement.scrollWidth - frame.clientWidth, images: page.images.length};
  found.loaded = frame.contentWindow.performance.getEntriesByType("resource").length;
  found.titles = all("h2").map((heading) => heading.textContent);
  found.narrowest = Math.min(...all("svg:not([hidden] *), .track").map((plot) => plot.getBoundingClientRect().width));
  found.curves = all("#task-1 .learning polyline:not(.dashed)").length;
  const score = all("#task-1 .sortable th button")[2], select = all("#task-1 select")[0];
  score.click(); found.rising = column(3);
  score.click(); found.falling = column(3); found.agents = column(2);
  select.value = "static"; select.dispatchEvent(new Event("change")); found.shown = shown();
  document.getElementById(frame.width).textContent = JSON.stringify(found);
}
"""


@pytest.fixture(scope="module")
def leaderboard(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    (folder / "shop.toml").write_text(SHOP)
    scenario = dg.load_scenario(folder / "shop.toml")
    learner = write_hold(folder / f"{ODD}.py", "[6, 2]\n\n    training_steps, curve = 900, [(90, 0.3), (900, 0.1)]")
    worse = write_hold(folder / "worse.py", "[0, 8]")
    failing = write_hold(folder / "failing.py", "{}['<img src=x>']")
    tasks = {ODD: replace(scenario, name=ODD), "short": scenario.with_options(horizon=500)}
    return rank(tasks, [learner, worse, failing, "random"], folder / "out", seeds=4)


def names(rows):
    return [row.agent + " (informed)" * (row.agent == "oracle") for row in rows]


def test_the_csv_holds_the_episodes_behind_each_row_and_no_formula(leaderboard):
    rows = list(csv.DictReader(io.StringIO(as_csv(episodes(leaderboard)))))
    assert {row["task"] for row in rows} == {f"'{ODD}", "short"}
    for ranked in leaderboard.tasks[1].rows[:-1]:
        own = [float(row["objective"]) for row in rows if (row["task"], row["agent"]) == ("short", ranked.agent)]
        assert sum(own) / 4 == pytest.approx(ranked.objective)


@pytest.mark.parametrize(
    ("name", "written"), [("@a", "'@a"), ("-1", "'-1"), ("\t+1", "'\t'+1"), ("a;=1", "a;'=1"), ("a-b=c", "a-b=c")]
)
def test_no_name_starts_a_formula(leaderboard, name, written):
    renamed = replace(leaderboard, tasks=[replace(leaderboard.tasks[0], task=name)])
    assert next(csv.DictReader(io.StringIO(as_csv(episodes(renamed)))))["task"] == written


def test_the_markdown_renders_as_tables_with_names_as_text(leaderboard):
    rendered = MarkdownIt().enable("table").render(as_markdown(paper(leaderboard)))
    assert rendered.count("<table>") == 5
    assert not re.search("<img|<em|<a ", rendered)
    cells = [html.unescape(cell) for cell in re.findall(r"<td[^>]*>(.*?)</td>", rendered.split("Task by task")[1])]
    ranked = leaderboard.tasks[0].rows[:-1]
    assert cells[1:40:8] == names(ranked)
    assert [float(cell) for cell in cells[2:40:8]] == pytest.approx([row.score for row in ranked], abs=5e-4)


def test_the_latex_escapes_names_and_every_row_fits_its_columns(leaderboard):
    text = as_latex(paper(leaderboard))
    assert r"\textless{}img" in text
    assert r"\_b\_ \$5\% \{\#\}\&" in text
    found = re.findall(r"\\begin{tabular}{(\w+)}(.*?)\\end{tabular}", text, re.S)
    assert len(found) == 5
    for columns, body in found:
        assert {len(re.split(r"(?<!\\)&", line)) for line in body.splitlines() if line.endswith(r"\\")} == {
            len(columns)
        }


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not on PATH")
def test_the_latex_compiles_and_stays_within_the_margins(leaderboard, tmp_path):
    rows = [row for row in leaderboard.tasks[0].rows if row.rank]  # TeX cannot break the path in the other's note
    tasks = [
        replace(leaderboard.tasks[0], task=name, rows=rows, scenario=leaderboard.tasks[1].scenario)
        for name in ("a_b", "c")
    ]
    standings = [replace(standing, tasks=["a_b", "c"]) for standing in leaderboard.suite.standings]
    tables = as_latex(paper(replace(leaderboard, tasks=tasks, suite=replace(leaderboard.suite, standings=standings))))
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{preamble}\n{tables}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120).returncode == 0
    assert "Overfull" not in (tmp_path / "paper.log").read_text("latin-1")


def test_the_overview_has_each_score_with_its_interval_rank_and_objective(leaderboard):
    table, means = overview(leaderboard)
    assert table.headings == ["agent", ODD, "loss (% of jobs)", "short", "loss (% of jobs)"]
    assert means.headings == ["agent", "all 2 tasks"]
    cells = {row[0].text.removesuffix(" (informed)"): [cell.text for cell in row[3:]] for row in table.rows}
    *ranked, failed = leaderboard.tasks[1].rows
    assert cells[failed.agent] == ["failed", ""]
    for row in ranked:
        assert float(cells[row.agent][1]) == pytest.approx(100 * row.objective, rel=1e-3)
        score, reach, rank = map(float, re.fullmatch(r"(\S+) ± (\S+) \((\d+)=?\)", cells[row.agent][0]).groups())
        widest = max(abs(end - row.score) for end in row.score_interval)
        assert (score, reach, rank) == pytest.approx((row.score, widest, row.rank), abs=5e-4)


def test_the_sheet_of_scores_has_each_objective_in_its_unit_and_no_formula(leaderboard):
    rows = list(csv.DictReader(io.StringIO(as_csv(scores(leaderboard)))))
    ranked = [row for task in leaderboard.tasks for row in task.rows if row.rank]
    assert [float(row["score"]) for row in rows] == [row.score for row in ranked]
    assert [float(row["objective"]) for row in rows] == pytest.approx([100 * row.objective for row in ranked])
    assert [rows[0][key] for key in ("task", "kind", "unit")] == [f"'{ODD}", "informed", "loss (% of jobs)"]


@pytest.mark.parametrize(
    ("objective", "interval", "value", "heading", "text"),
    [
        ("cost", '"100s"', 0.5, "cost (per day)", "43,200"),
        ("cost", "100", 0.5, "cost (per time unit)", "0.5000"),
        ("throughput", '"100s"', 0.01, "throughput (jobs an hour)", "36.00"),
        ("wait", '"100s"', 90.0, "wait (min)", "1.500"),
        ("wait", "100", 90.0, "wait (time units)", "90.00"),
        ("service-level", "100", 0.875, "service-level (% of jobs)", "87.50"),
    ],
)
def test_an_objective_is_given_in_a_unit_that_a_person_reads(leaderboard, objective, interval, value, heading, text):
    task = leaderboard.tasks[1]
    layout = SimpleNamespace(objective=Objective(objective), calendar=None)
    scenario = SimpleNamespace(layout=layout, source=f'{{"time": {interval}}}', public_logs=())
    unit = unit_of(replace(task, scenario=scenario, rows=[replace(task.rows[0], objective=value)]))
    assert (unit.heading, unit.cell(value).text) == (heading, text)


@needs_real_logs
def test_the_money_of_a_real_task_is_in_dollars_a_day(leaderboard):
    unit = unit_of(replace(leaderboard.tasks[1], scenario=dg.load_scenario("RealCalls-v0").for_evaluation()))
    assert (unit.heading, unit.cell(0.01).value) == ("cost (dollars a day)", 864)


def test_the_score_plot_is_as_wide_as_a_column_and_embeds_its_font(leaderboard):
    pdf = score_pdf(leaderboard.contests)
    assert [float(width) / 72 for width in re.findall(rb"/MediaBox \[ 0 0 (\S+)", pdf)] == pytest.approx([3.3])
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert b"/MediaBox" in score_pdf([])


def test_the_head_to_head_table_reads_from_row_to_column(leaderboard):
    table = head_to_head(leaderboard)
    agents = [row[1].text for row in table.rows]
    assert table.rows[agents.index("oracle (informed)")][2 + agents.index("static")].text == "1.00"
    assert [row[2 + place].text for place, row in enumerate(table.rows)] == [""] * 5


def test_a_learning_curve_is_scored_against_the_baselines_on_its_own_seeds(shop, out, tmp_path):
    scenario = dg.load_scenario(shop)
    zero, one = (dg.evaluate(name, scenario, seeds=[5, 6]).objective for name in ("static", "oracle"))
    curve = [(10, zero), (100, (zero + one) / 2), (1000, one)]
    carried = f"curve, curve_seeds, curve_scenario = {curve}, range(5, 7), {scenario.fingerprint!r}"
    learner = write_hold(tmp_path / "mine.py", f"[6, 2]\n\n    {carried}")
    own, other = rank({"own": scenario, "other": scenario.with_options(horizon=500)}, [learner], out).tasks
    assert [score for _, score in own.curves(learner)[0]] == pytest.approx([0, 0.5, 1])
    assert [row.seeds for row in own.rows] == [3, 3, 3]
    chart = learning_chart(own)
    drawn = [float(point.split(",")[0]) for point in chart.lines[0].points.split()]
    assert list(zip(drawn, ["10", "100", "1k"], strict=True)) == chart.x.ticks
    assert drawn[1] == pytest.approx((drawn[0] + drawn[2]) / 2, abs=0.01)
    assert [line.label for line in chart.lines if line.dashed] == ["oracle (informed)", "static"]
    assert learning_chart(other) is None


def test_an_agent_whose_curve_cannot_be_read_is_still_ranked(shop, out, tmp_path, caplog):
    learner = write_hold(tmp_path / "mine.py", "[6, 2]\n\n    curve = [0.3, 0.1]")
    (task,) = rank(shop, [learner], out).tasks
    assert task.curves(learner) == [] and "is not drawn" in caplog.text


def test_many_tasks_are_dealt_over_tables_that_fit_a_page(leaderboard):
    many = replace(leaderboard, tasks=[replace(leaderboard.tasks[1], task=str(number)) for number in range(9)])
    assert ["".join(table.headings[1::2]) for table in overview(many)[:3]] == ["012", "345", "678"]


def test_the_oracles_timeline_changes_with_the_regime(leaderboard):
    first, second = (best_allocation(leaderboard.tasks[0].scenario, regime).allocation for regime in (0, 1))
    assert leaderboard.tasks[0].finished["oracle"].results[0].timeline == [[0, *first], [700, *second], [1000, *second]]


def test_each_entry_is_drawn_in_a_row_of_its_own(leaderboard):
    strips = allocation_charts(leaderboard.tasks[0])["oracle"]
    first, second = (best_allocation(leaderboard.tasks[0].scenario, regime).allocation for regime in (0, 1))
    assert list(strips.points) == ["a", "b"]
    for points, before, after in zip(strips.points.values(), first, second, strict=True):
        across, down = zip(*(map(float, point.split(",")) for point in points.split()), strict=True)
        assert across == (0, 0, 70, 70, 100, 100)
        assert [round(strips.most * (1 - at / 100)) for at in down] == [0, before, before, after, after, 0]


def test_a_long_timeline_is_thinned_evenly(leaderboard):
    scenario = leaderboard.tasks[0].scenario
    units, steps = scenario.layout.start, np.arange(10_000)
    *rows, end = timeline(scenario, units + steps[:, None], steps + 1.0)
    assert POINTS / 2 <= len(rows) <= POINTS
    assert (rows, end[0]) == ([[step, *(units + step)] for step in range(0, 10_000, 10)], 10_000)


def test_the_page_refers_to_no_other_file(leaderboard):
    assert not re.search(r"""(src|href)=["'](?!#|data:)|url\(|@import""", as_html(page(leaderboard)))


@pytest.mark.skipif(BROWSER is None, reason="chromium is not on PATH")
def test_the_page_works_in_a_browser_at_desktop_and_phone_widths(leaderboard, tmp_path):
    source, widths = html.escape(as_html(page(leaderboard))), (1280, 360)
    frames = [
        f'<pre id="{w}"></pre><iframe width="{w}" onload="inspect(this)" srcdoc="{source}"></iframe>' for w in widths
    ]
    (tmp_path / "frames.html").write_text(f'<meta charset="utf-8"><script>{INSPECT}</script>{"".join(frames)}', "utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [BROWSER, *QUIET, *as_root, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    dom = subprocess.run([*command, (tmp_path / "frames.html").as_uri()], capture_output=True, timeout=180).stdout
    ranked = leaderboard.tasks[0].rows[:-1]
    for width in widths:
        found = json.loads(html.unescape(re.search(f'<pre id="{width}">(.*?)</pre>', dom.decode())[1]))
        assert found["overflow"] <= 0
        assert found["narrowest"] > 150
        assert (found["images"], found["loaded"], found["curves"]) == (0, 0, 1)
        assert found["titles"] == ["Every agent", ODD, "short", "Across tasks", "Made by"]
        assert found["rising"] == sorted(found["rising"], key=float) == found["falling"][::-1]
        assert found["agents"] == names(ranked)
        assert found["shown"] == ["The allocation of static"]


def test_the_transfer_suite_has_a_row_for_each_family_and_size_and_no_table_for_a_task(tmp_path, monkeypatch):
    short = {task: dg.load_scenario(task) for task in suite("transfer")}
    short = {task: own.with_options(horizon=2 * own.interval.amount) for task, own in short.items()}
    for module in ("ranking", "evaluation"):  # so short an episode has little headroom, and needs no `best_static`
        monkeypatch.setattr(f"desalloc_gym.bench.{module}.is_shipped", lambda scenario: True)
    monkeypatch.setattr("desalloc_gym.bench.ranking.score", lambda *arguments: Score(0.5, None))
    monkeypatch.setattr("desalloc_gym.agents.baselines.stays_unstable", lambda *arguments: False)
    board = rank(short, ["square-root", "hpa", "two-phase"], tmp_path, seeds=2)
    (table,), text = family_tables(board), as_markdown(paper(board))
    groups = [f"{family}, {split}" for split in ("test", "large") for family in FAMILIES]
    assert [row[0].text for row in table.rows] == [*groups, "all, test", "all, large"]
    assert (
        table.rows[0][table.headings.index("two-phase")].text == "n/a" and "two-phase: not applicable" in table.notes[0]
    )
    assert "### Transfer tasks" in text and "### TransferLine1" not in text and "Transfer tasks" in as_html(page(board))
    assert "best rule" in [row.agent for row in board.suite.families[-1].rows] and len(data(board)["tasks"]) == 30
