"""`desalloc reproduce`."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from desalloc_gym.report import Table
from desalloc_gym.research.experiments.catalogue import (
    EXPERIMENTS,
    Experiment,
    Finding,
    Row,
    add_findings,
    experiment,
    read_findings,
)
from desalloc_gym.scripts.console import AsJson, err, print_json, progress, run, show
from desalloc_gym.util.files import check_folder

SHOWN = ("experiment", "claim", "paper", "ours")


def command(
    experiments: Annotated[
        list[str] | None, typer.Argument(help=f"By default all: {', '.join(EXPERIMENTS)}.", show_default=False)
    ] = None,
    full: Annotated[bool, typer.Option("--full/--quick", help="Use all the seeds, starts and scenarios.")] = False,
    folder: Annotated[Path, typer.Option("--out", help="For the figures and findings.csv.")] = Path("results/papers"),
    as_json: AsJson = False,
) -> None:
    """Rerun the papers' experiments, draw their figures, and set each claim beside what is measured here.

    Example: desalloc reproduce tracking kanban-steady --out figures
    """
    chosen = {name: experiment(name) for name in experiments or EXPERIMENTS}
    check_folder(folder)
    path, form = folder / "findings.csv", "full" if full else "quick"
    read_findings(path)  # to refuse it now, and not after the first experiment
    rows: list[Row] = []
    seconds = {}
    for name, function in chosen.items():
        began = time.process_time()
        findings = _with_progress(name, function, not full, folder)
        seconds[name] = round(time.process_time() - began, 1)
        err.print(f"{name}: done in {seconds[name]} s of CPU time" if findings else f"{name}: runs only with --full")
        rows += [{"experiment": name, "form": form, **asdict(finding)} for finding in findings]
        add_findings(path, rows)
    if as_json:
        print_json({"full": full, "folder": str(folder), "seconds": seconds, "findings": rows})
    elif rows:
        table = Table(SHOWN, [[row[column] for column in SHOWN] for row in rows], text_columns=range(len(SHOWN)))
        show(table, f"The figures and findings.csv are in {folder}")


def _with_progress(name: str, function: Experiment, quick: bool, folder: Path) -> list[Finding]:
    with progress() as bar:
        task = bar.add_task(name, total=None)
        return function(quick, folder, lambda done, total: bar.update(task, completed=done, total=total))


if __name__ == "__main__":
    run(command)
