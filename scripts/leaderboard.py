"""`desalloc leaderboard`."""

import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import rich.table
import typer

from desalloc_gym import registry
from desalloc_gym.bench.leaderboard import Leaderboard, choose_agents, run_leaderboard
from desalloc_gym.bench.reports import exports
from desalloc_gym.bench.reports.families import family_tables
from desalloc_gym.bench.reports.page import as_html
from desalloc_gym.bench.reports.summary import answer, brief_table
from desalloc_gym.bench.reports.tables import footnotes, listed, standing_tables, task_table
from desalloc_gym.bench.runner.agent_specs import FORMS
from desalloc_gym.bench.runner.store import REPORTS, Store
from desalloc_gym.model import load_scenario
from desalloc_gym.scripts.console import AsJson, err, out, progress, run
from desalloc_gym.util.threads import thread_count

WIDE = 104  # columns; a narrower terminal gets tighter tables
WRITERS = (as_html, exports.as_json, exports.as_csv, exports.as_markdown, exports.as_latex)  # of the store's REPORTS


def command(
    task: Annotated[list[str] | None, typer.Option(help="An environment id or a scenario file. Repeatable.")] = None,
    agent: Annotated[
        list[str] | None, typer.Option(help=f"all, {FORMS} (which can run code when loaded). Repeatable.")
    ] = None,
    suite: Annotated[
        list[str] | None,
        typer.Option(help=f"{', '.join(registry.SUITES)} or all; headline if there is no --task. Repeatable."),
    ] = None,
    seeds: Annotated[int, typer.Option(help="How many evaluation seeds.")] = 20,
    tune: Annotated[
        bool, typer.Option("--tune", help="First tune the rules and published controllers on training seeds.")
    ] = False,
    jobs: Annotated[int | None, typer.Option(help="How many processes; by default one for each core.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler to run on.")] = None,
    folder: Annotated[Path, typer.Option("--out", help="The folder of results.")] = Path("results"),
    as_json: AsJson = False,
    full: Annotated[bool, typer.Option("--full", help="Print every table, and not only the summary.")] = False,
) -> None:
    """Rank agents on the same seeds. Each episode is stored at once, so repeating a command resumes it.

    Example: desalloc leaderboard --task BufferAlloc-v0 --agent twa-descent --agent my_agent.py:make_agent
    """
    for option, value in (("--seeds", seeds), ("--jobs", jobs)):
        if value is not None and value < 1:
            raise ValueError(f"{option} must be 1 or more, not {value}")
    if jobs is not None and scheduler is not None:
        raise ValueError("--jobs is for local cores and --scheduler for a cluster; give one of them")
    suites = suite or ([] if task else ["headline"])
    names = [*(name for each in suites for name in registry.suite(each)), *(task or [])]
    tasks = {name: load_scenario(name) for name in names}
    specs, left_out = choose_agents(agent or [])
    store = Store(folder)
    with progress() as bar:
        line = bar.add_task("Starting")
        leaderboard = run_leaderboard(
            tasks,
            specs,
            store,
            seeds=seeds,
            processes=thread_count(jobs),
            scheduler=scheduler,
            guarded=jobs != 1 or not _may_debug(),
            tuned=tune,
            progress=lambda what, done, total: bar.update(line, description=what, completed=done, total=total),
        )
    given = {"--suite": suite or [], "--task": task or [], "--agent": agent or [], "--seeds": [str(seeds)]}
    words = [word for option, values in given.items() for value in values for word in (option, value)]
    words += ["--tune"] * tune
    leaderboard = replace(leaderboard, command=shlex.join(["desalloc", "leaderboard", *words]), left_out=left_out)
    reports = {name: write(leaderboard) for name, write in zip(REPORTS, WRITERS, strict=True)}
    store.publish(reports)
    if as_json:
        sys.stdout.write(reports["leaderboard.json"])
    else:
        show(leaderboard, full=full)
    counts = f"Ran {leaderboard.ran:,} episodes and reused {leaderboard.reused:,}."
    err.print(f"{counts} Wrote {', '.join(reports)} in {folder}")


def _may_debug() -> bool:
    return sys.gettrace() is not None or bool(sys.stdin and sys.stdin.isatty())


def show(leaderboard: Leaderboard, *, full: bool = False) -> None:
    """One task's table is its own summary."""
    kinds = leaderboard.contests if leaderboard.suite and not full else []
    if kinds:
        out.print(*answer(kinds), "", sep="\n")
        tables = [brief_table(leaderboard)]
    else:
        across = [table for _, table in standing_tables(leaderboard)]
        tables = [*map(task_table, listed(leaderboard)), *family_tables(leaderboard), *across]
    for table in tables:
        grid = rich.table.Table(box=None, pad_edge=False, padding=(0, 1 if out.width >= WIDE else 0, 0, 1))
        for column, heading in enumerate(table.headings):
            named = column == table.name_column
            text = heading if out.width >= WIDE else heading.replace("/", "/\n").replace(" ", "\n")
            grid.add_column(text, justify="left" if named else "right", no_wrap=not named, overflow="fold")
        for row in table.rows:
            grid.add_row(*(cell.text for cell in row))
        out.print(table.title, style="bold")
        out.print(table.caption, grid, *table.notes, "", sep="\n")
    if not kinds:
        out.print(*footnotes(leaderboard), sep="\n")


if __name__ == "__main__":
    run(command)
