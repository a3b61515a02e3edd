"""`desalloc leaderboard`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from desalloc_gym import registry
from desalloc_gym.bench.reports import documents
from desalloc_gym.bench.runner.agent_specs import FORMS
from desalloc_gym.bench.running import run_and_publish
from desalloc_gym.scripts.console import AsJson, err, progress, run, show
from desalloc_gym.util.threads import thread_count


def command(
    task: Annotated[list[str] | None, typer.Option(help="An environment id or a scenario file. Repeatable.")] = None,
    agent: Annotated[
        list[str] | None, typer.Option(help=f"all, {FORMS} (which can run code when loaded). Repeatable.")
    ] = None,
    suite: Annotated[
        list[str] | None,
        typer.Option(help=f"{', '.join(registry.SUITES)} or all; core if there is no --task. Repeatable."),
    ] = None,
    submission: Annotated[
        list[str] | None,
        typer.Option(help="A file from desalloc submit, or shipped for the package's agents. Repeatable."),
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(help="How many evaluation seeds; by default 20, 4 on transfer, and one for each window of a log."),
    ] = None,
    split: Annotated[
        str | None, typer.Option(help="The stretch of a log to score: test, or while you develop validation or train.")
    ] = None,
    tune: Annotated[
        bool, typer.Option("--tune", help="First tune the rules and published controllers on training seeds.")
    ] = False,
    jobs: Annotated[int | None, typer.Option(help="How many processes; by default one for each core.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler to run on.")] = None,
    tls: Annotated[Path | None, typer.Option(help="The PEM file with that cluster's key and certificate.")] = None,
    folder: Annotated[Path, typer.Option("--out", help="The folder of results.")] = Path("results"),
    as_json: AsJson = False,
    full: Annotated[bool, typer.Option("--full", help="Print every table, and not only the summary.")] = False,
) -> None:
    """Rank agents on the same seeds. Each episode is stored at once, so repeating a command resumes it.

    static and the reference always run. With no --agent and no --submission, so does every agent but the costliest.
    The exit status is 0 even if an agent fails.

    Example: desalloc leaderboard --task BufferAlloc-v0 --agent twa-descent --agent my_agent.py:make_agent
    """
    for option, value in (("--seeds", seeds), ("--jobs", jobs)):
        if value is not None and value < 1:
            raise ValueError(f"{option} must be 1 or more, not {value}")
    if jobs is not None and scheduler is not None:
        raise ValueError("--jobs is for local cores and --scheduler for a cluster; give one of them")
    if tls is not None and scheduler is None:
        raise ValueError("--tls is the key of a cluster; give its address as --scheduler")
    with progress() as bar:
        line = bar.add_task("Starting")
        leaderboard, reports = run_and_publish(
            suite or [],
            task or [],
            agent or [],
            submission or [],
            folder=folder,
            seeds=seeds,
            split=split,
            tuned=tune,
            processes=thread_count(jobs),
            scheduler=scheduler,
            tls=tls,
            guarded=jobs != 1 or not _may_debug(),
            progress=lambda what, done, total: bar.update(line, description=what, completed=done, total=total),
        )
    if as_json:
        sys.stdout.write(str(reports["leaderboard.json"]))
    else:
        show(documents.summary(leaderboard, full=full))
    counts = f"Ran {leaderboard.ran:,} episodes and reused {leaderboard.reused:,}."
    err.print(f"{counts} Wrote {', '.join(reports)} in {folder}")


def _may_debug() -> bool:
    return sys.gettrace() is not None or bool(sys.stdin and sys.stdin.isatty())


if __name__ == "__main__":
    run(command)
