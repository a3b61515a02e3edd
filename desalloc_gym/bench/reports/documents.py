"""The leaderboard as reports: one for the terminal, a page, tables for a paper, and its data."""

from collections.abc import Callable
from dataclasses import asdict, replace

from desalloc_gym.bench.leaderboard import Leaderboard
from desalloc_gym.bench.leaders import Contest, role
from desalloc_gym.bench.ranking import TaskRanking, submission_notes
from desalloc_gym.bench.reports import pictures, verdict
from desalloc_gym.bench.reports.column import score_pdf
from desalloc_gym.bench.reports.naming import mark_notes, unit_of
from desalloc_gym.bench.reports.overview import (
    KEY,
    brief_table,
    family_tables,
    head_to_head,
    leaders_table,
    overview,
    score_tables,
)
from desalloc_gym.bench.reports.tables import finished_rows, footnotes, standing_tables, tabled_tasks, task_table
from desalloc_gym.bench.runner.store import FORMAT, REPORTS
from desalloc_gym.report import Code, Part, Report, Section, Table, as_csv, as_html, as_json, as_latex, as_markdown

TITLE = "desalloc-gym leaderboard"
COLUMNS = ("task", "agent", "run", "seed", "objective", "moves", "decisions", "seconds", "informed", "split")


def files(leaderboard: Leaderboard) -> dict[str, str | bytes]:
    """The contents of each report in the folder of results, by its name."""
    tables = paper(leaderboard)
    return {
        "index.html": as_html(page(leaderboard)),
        "leaderboard.json": as_json(data(leaderboard)),
        "episodes.csv": as_csv(episodes(leaderboard)),
        "leaderboard.md": as_markdown(tables),
        "leaderboard.tex": as_latex(tables),
        "scores.csv": as_csv(scores(leaderboard)),
        "scores.pdf": score_pdf(leaderboard.contests),
    }


def summary(leaderboard: Leaderboard, *, full: bool = False) -> Report:
    """For the terminal: who leads, and then two short tables, or with `full` or one task every table.

    Whoever brings in the shipped submissions has come for their scores, and gets those too.
    """
    lead = _first_screen(leaderboard.contests, verdict.bars)
    if leaderboard.suite and lead and not full:
        brief = [leaders_table(leaderboard), brief_table(leaderboard)]
        brief += score_tables(leaderboard) if leaderboard.with_shipped else []
        return Report(TITLE, [*lead, Section("", [*brief, *submission_notes(leaderboard.tasks)])])
    across = [table for _, table in standing_tables(leaderboard)]
    tables = [*map(task_table, tabled_tasks(leaderboard)), *family_tables(leaderboard), *across]
    return Report(TITLE, [*lead, Section("", [*tables, *footnotes(leaderboard)])])


def page(leaderboard: Leaderboard) -> Report:
    """Who leads, and then every table with its pictures."""
    sections = _first_screen(leaderboard.contests, pictures.contest_bars)
    scale = ["A score of 0 is keeping the starting allocation, and 1 is the task's reference."] * (not sections)
    method = " ".join([*scale, "Every agent meets the same random inputs.", *footnotes(leaderboard)])
    sections.append(Section("", [pictures.styles(), method], tone="quiet"))
    if tables := overview(leaderboard):
        sections.append(Section("Every agent", [leaders_table(leaderboard), *tables, KEY], anchor="overview"))
    for place, task in enumerate(tabled_tasks(leaderboard), 1):
        sections.append(Section(task.task, [task_table(task), pictures.task_pictures(task)], anchor=f"task-{place}"))
    if leaderboard.suite:
        across: list[Part | None] = []
        for standing, table in standing_tables(leaderboard):
            across += [
                replace(table, caption="") if across else table,
                pictures.standing_plot(standing, leaderboard.tasks),
            ]
        across += [pictures.comparison_grid(leaderboard.suite, leaderboard.tasks), *mark_notes(leaderboard.tasks)]
        sections.append(Section("Across tasks", across, anchor="suite"))
    versions = ", ".join(f"{name} {version}" for name, version in leaderboard.versions.items())
    sections.append(Section("Made by", [_command(leaderboard), versions], tone="quiet"))
    return Report(TITLE, sections, interactive=True)


def _first_screen(contests: list[Contest], picture: Callable[[Contest], Part | None]) -> list[Section]:
    """With several suites, who leads on each comes before any picture."""
    notes = mark_notes(task for contest in contests for task in contest.tasks)
    if len(contests) == 1:
        return [Section("", [*verdict.sentences(contests[0]), *notes, picture(contests[0])], tone="lead")]
    leads, details = [], []
    for contest in contests:
        lead, rest = verdict.sentences(contest)
        leads.append(lead)
        details.append(Section("", [f"On {verdict.title(contest)}:", picture(contest), rest], tone="lead"))
    return [Section("", [*leads, *notes]), *details] if contests else []


def paper(leaderboard: Leaderboard) -> Report:
    """Tables that fit a printed page."""
    command = _command(leaderboard)
    leads = [verdict.sentences(contest)[0] for contest in leaderboard.contests]
    sections = [Section("", [*leads, " ".join(footnotes(leaderboard)), command and "Made by:", command])]
    if leaderboard.suite:
        sections.append(Section("At a glance", [KEY, *overview(leaderboard)]))
        sections.append(Section("", [head_to_head(leaderboard)]))
    tasks = [task_table(task) for task in tabled_tasks(leaderboard)]
    return Report(TITLE, [*sections, Section("Task by task" if leaderboard.suite else "", tasks)])


def data(leaderboard: Leaderboard) -> dict[str, object]:
    return {
        "format": FORMAT,
        "command": leaderboard.command,
        "versions": leaderboard.versions,
        "files": REPORTS,
        "left_out": leaderboard.left_out,
        "tasks": [_about(task) for task in leaderboard.tasks],
        "rows": [asdict(row) for task in leaderboard.tasks for row in task.rows],
        "suite": asdict(leaderboard.suite) if leaderboard.suite else None,
    }


def scores(leaderboard: Leaderboard) -> Table:
    """A row for each agent that finished a task, with the objective in the unit of the tables."""
    rows = []
    for task in leaderboard.tasks:
        unit = unit_of(task)
        for _, row in finished_rows(task):
            low, high = row.score_interval or (None, None)
            figures = [row.rank, row.score, low, high, unit.cell(row.objective), unit.heading]
            rows.append([task.task, row.agent, role(row), *figures, " ".join(mark_notes([replace(task, rows=[row])]))])
    return Table(["task", "agent", "kind", "rank", "score", "low", "high", "objective", "unit", "note"], rows)


def episodes(leaderboard: Leaderboard) -> Table:
    """A row for each episode."""
    rows = [
        [task.task, agent, *(getattr(result.episode, column) for column in COLUMNS[2:])]
        for task in leaderboard.tasks
        for agent, found in sorted((task.finished | task.informed).items())
        for result in found.results
    ]
    return Table(COLUMNS, rows)


def _command(leaderboard: Leaderboard) -> Code | None:
    return Code(leaderboard.command) if leaderboard.command else None


def _about(task: TaskRanking) -> dict[str, object]:
    objective, unit = task.scenario.layout.objective, unit_of(task)
    return {
        "task": task.task,
        "name": task.scenario.name,
        "scenario": task.scenario.fingerprint,
        "split": task.scenario.windows and task.scenario.windows.split,
        "objective": objective,
        "unit": unit.name,
        "unit_scale": unit.scale,
        "higher_is_better": objective.sign > 0,
        "reference": task.reference,
        "reference_exact": task.reference_exact,
    }
