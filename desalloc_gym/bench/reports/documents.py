"""The leaderboard as reports: one for the terminal, a page, tables for a paper, and its data."""

from dataclasses import asdict, replace

from desalloc_gym.bench.leaderboard import Leaderboard
from desalloc_gym.bench.ranking import TaskRanking
from desalloc_gym.bench.reports import pictures
from desalloc_gym.bench.reports.overview import KEY, brief_table, family_tables, head_to_head, overview, verdict
from desalloc_gym.bench.reports.tables import footnotes, standing_tables, tabled_tasks, task_table
from desalloc_gym.bench.runner.store import FORMAT
from desalloc_gym.report import Code, Part, Report, Section, Table, as_csv, as_html, as_json, as_latex, as_markdown

TITLE = "desalloc-gym leaderboard"
COLUMNS = ("task", "agent", "run", "seed", "objective", "moves", "decisions", "seconds", "informed", "split")


def files(leaderboard: Leaderboard) -> dict[str, str]:
    """The text of each report in the folder of results, by its name."""
    tables = paper(leaderboard)
    return {
        "index.html": as_html(page(leaderboard)),
        "leaderboard.json": as_json(data(leaderboard)),
        "episodes.csv": as_csv(episodes(leaderboard)),
        "leaderboard.md": as_markdown(tables),
        "leaderboard.tex": as_latex(tables),
    }


def summary(leaderboard: Leaderboard, *, full: bool = False) -> Report:
    """For the terminal: who leads and one table, or with `full` every table. One task's table is its own summary."""
    if leaderboard.suite and leaderboard.contests and not full:
        return Report(TITLE, [Section("", [*map(verdict, leaderboard.contests), brief_table(leaderboard)])])
    across = [table for _, table in standing_tables(leaderboard)]
    tables = [*map(task_table, tabled_tasks(leaderboard)), *family_tables(leaderboard), *across]
    return Report(TITLE, [Section("", [*tables, *footnotes(leaderboard)])])


def page(leaderboard: Leaderboard) -> Report:
    """Who leads, and then every table with its pictures."""
    lead: list[Part] = ["A score of 0 is keeping the starting allocation, and 1 is the task's reference."]
    if leaderboard.contests:
        lead = [pictures.contest_bars(leaderboard.contests), *map(verdict, leaderboard.contests)]
    method = " ".join(["Every agent meets the same random inputs.", *footnotes(leaderboard)])
    sections = [Section("", [pictures.styles(), *lead, method])]
    if tables := overview(leaderboard):
        sections.append(Section("Every agent", [KEY, *tables], anchor="overview"))
    for place, task in enumerate(tabled_tasks(leaderboard), 1):
        sections.append(Section(task.task, [task_table(task), pictures.task_pictures(task)], anchor=f"task-{place}"))
    if leaderboard.suite:
        across: list[Part | None] = []
        for standing, table in standing_tables(leaderboard):
            across += [replace(table, caption="") if across else table, pictures.standing_plot(standing)]
        sections.append(Section("Across tasks", [*across, pictures.comparison_grid(leaderboard.suite)], anchor="suite"))
    versions = ", ".join(f"{name} {version}" for name, version in leaderboard.versions.items())
    sections.append(Section("Made by", [_command(leaderboard), versions], tone="quiet"))
    return Report(TITLE, sections, interactive=True)


def paper(leaderboard: Leaderboard) -> Report:
    """Tables that fit a printed page."""
    command = _command(leaderboard)
    sections = [Section("", [" ".join(footnotes(leaderboard)), command and "Made by:", command])]
    if leaderboard.suite:
        sections.append(Section("At a glance", [KEY, *overview(leaderboard)]))
        sections.append(Section("", [head_to_head(leaderboard.suite)]))
    tasks = [task_table(task) for task in tabled_tasks(leaderboard)]
    return Report(TITLE, [*sections, Section("Task by task" if leaderboard.suite else "", tasks)])


def data(leaderboard: Leaderboard) -> dict[str, object]:
    return {
        "format": FORMAT,
        "command": leaderboard.command,
        "versions": leaderboard.versions,
        "left_out": leaderboard.left_out,
        "tasks": [_about(task) for task in leaderboard.tasks],
        "rows": [asdict(row) for task in leaderboard.tasks for row in task.rows],
        "suite": asdict(leaderboard.suite) if leaderboard.suite else None,
    }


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
    objective = task.scenario.layout.objective
    return {
        "task": task.task,
        "name": task.scenario.name,
        "scenario": task.scenario.fingerprint,
        "split": task.scenario.windows and task.scenario.windows.split,
        "objective": objective,
        "higher_is_better": objective.sign > 0,
        "reference": task.reference,
        "reference_exact": task.reference_exact,
    }
