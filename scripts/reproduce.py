"""`desalloc reproduce`."""

import csv
import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Table

from desalloc_gym.agents.experiments import EXPERIMENTS, experiment
from desalloc_gym.scripts import console
from desalloc_gym.scripts.console import AsJson, err, print_json, run

COLUMNS = ("experiment", "claim", "paper", "ours")


def command(
    experiments: Annotated[
        list[str] | None, typer.Argument(help=f"By default all: {', '.join(EXPERIMENTS)}.", show_default=False)
    ] = None,
    full: Annotated[bool, typer.Option("--full/--quick", help="Use all the seeds, starts and scenarios.")] = False,
    out: Annotated[Path, typer.Option(help="The folder for the figures and findings.csv.")] = Path("results/papers"),
    as_json: AsJson = False,
) -> None:
    """Rerun the papers' experiments, draw their figures, and set each claim beside what is measured here.

    Example: desalloc reproduce tracking kanban-steady --out figures
    """
    chosen = {name: experiment(name) for name in experiments or EXPERIMENTS}
    if out.is_file():
        raise ValueError(f"--out must be a folder, and {out} is a file")
    out.mkdir(parents=True, exist_ok=True)
    rows: list[dict[str, str]] = []
    seconds = {}
    for name, function in chosen.items():
        began = time.process_time()
        findings = _with_progress(name, function, not full, out)
        seconds[name] = round(time.process_time() - began, 1)
        err.print(f"{name}: done in {seconds[name]} s of CPU time")
        rows += [{"experiment": name, **asdict(finding)} for finding in findings]
        with (out / "findings.csv").open("w", newline="", encoding="utf-8") as file:  # each time, in case of Ctrl-C
            writer = csv.DictWriter(file, COLUMNS)
            writer.writeheader()
            writer.writerows(rows)
    if as_json:
        print_json({"format": 1, "full": full, "out": str(out), "seconds": seconds, "findings": rows})
        return
    table = Table(*COLUMNS, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*row.values())
    console.out.print(table, f"\nThe figures and findings.csv are in {out}")


def _with_progress(name: str, function: Any, quick: bool, out: Path) -> Any:
    with console.progress() as bar:
        task = bar.add_task(name, total=None)
        return function(quick, out, lambda done, total: bar.update(task, completed=done, total=total))


if __name__ == "__main__":
    run(command)
