"""`desalloc leaderboard`."""

import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from desalloc_gym import registry
from desalloc_gym.bench.leaderboard import choose_agents, run_leaderboard
from desalloc_gym.bench.reports import documents
from desalloc_gym.bench.runner.agent_specs import FORMS
from desalloc_gym.bench.runner.store import Store
from desalloc_gym.model import load_scenario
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
    seeds: Annotated[int, typer.Option(help="How many evaluation seeds.")] = 20,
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

    Example: desalloc leaderboard --task BufferAlloc-v0 --agent twa-descent --agent my_agent.py:make_agent
    """
    for option, value in (("--seeds", seeds), ("--jobs", jobs)):
        if value is not None and value < 1:
            raise ValueError(f"{option} must be 1 or more, not {value}")
    if jobs is not None and scheduler is not None:
        raise ValueError("--jobs is for local cores and --scheduler for a cluster; give one of them")
    if tls is not None and scheduler is None:
        raise ValueError("--tls is the key of a cluster; give its address as --scheduler")
    suites = suite or ([] if task else ["core"])
    names = [*(name for each in suites for name in registry.suite(each)), *(task or [])]
    tasks = {name: load_scenario(name) for name in names}
    specs, left_out = choose_agents(agent or [], tasks)
    store = Store(folder)
    with progress() as bar:
        line = bar.add_task("Starting")
        leaderboard = run_leaderboard(
            tasks,
            specs,
            store,
            seeds=seeds,
            split=split,
            processes=thread_count(jobs),
            scheduler=scheduler,
            tls=tls,
            guarded=jobs != 1 or not _may_debug(),
            tuned=tune,
            progress=lambda what, done, total: bar.update(line, description=what, completed=done, total=total),
        )
    given = {"--suite": suite or [], "--task": task or [], "--agent": agent or [], "--seeds": [str(seeds)]}
    words = [word for option, values in given.items() for value in values for word in (option, value)]
    words += (["--split", split] if split else []) + ["--tune"] * tune
    leaderboard = replace(leaderboard, command=shlex.join(["desalloc", "leaderboard", *words]), left_out=left_out)
    reports = documents.files(leaderboard)
    store.publish(reports)
    if as_json:
        sys.stdout.write(reports["leaderboard.json"])
    else:
        show(documents.summary(leaderboard, full=full))
    counts = f"Ran {leaderboard.ran:,} episodes and reused {leaderboard.reused:,}."
    err.print(f"{counts} Wrote {', '.join(reports)} in {folder}")


def _may_debug() -> bool:
    return sys.gettrace() is not None or bool(sys.stdin and sys.stdin.isatty())


if __name__ == "__main__":
    run(command)
