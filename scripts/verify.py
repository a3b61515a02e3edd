"""`desalloc verify`."""

from pathlib import Path
from typing import Annotated

import typer

from desalloc_gym.bench.submission import shipped_files
from desalloc_gym.bench.submitted import Verification, verify
from desalloc_gym.report import Cell, Table, counted, printable
from desalloc_gym.scripts.console import AsJson, err, print_json, run, show


def command(
    files: Annotated[
        list[str], typer.Argument(help="Submissions, or shipped for all the package's.", show_default=False)
    ],
    task: Annotated[
        list[str] | None, typer.Option(help="The scenario file of a submitted task that has no id. Repeatable.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Replay a submission's allocations. The status is 0 if every objective agrees, and 1 if one does not.

    Example: desalloc verify ours.json
    """
    if "shipped" in files and not shipped_files():
        raise ValueError("this installation has no shipped submissions; install desalloc-gym again")
    reports = []
    for file in (path for name in files for path in (shipped_files() if name == "shipped" else [Path(name)])):
        found = verify(file, task or [])
        reports.append({"file": str(file), **vars(found), "tasks": [each._asdict() for each in found.tasks]})
        if not found:
            err.print(printable(f"{file} does not verify. {found.difference}"))
            break
        if not as_json:
            episodes = sum(each.runs * each.seeds for each in found.tasks)
            show(_table(found), f"{file} verifies: a replay agrees on {counted(episodes, 'episodes')}.")
    verified = not any(report["difference"] for report in reports)
    if as_json:
        print_json({"verified": verified, "submissions": reports})
    if not verified:
        raise typer.Exit(1)


def _table(found: Verification) -> Table:
    rows = [
        [
            each.task,
            each.runs,
            each.seeds if each.seeds >= each.usual_seeds else f"only {each.seeds} of {each.usual_seeds}",
            Cell.of(each.objective, ".6g"),
            Cell.of(each.score, ".3f"),
            each.score_interval and "[{:z.3f}, {:z.3f}]".format(*each.score_interval),
        ]
        for each in found.tasks
    ]
    notes = [f"{what}: {text}" for what, text in (("It was told", found.told), ("Link", found.link)) if text]
    notes.append("A replay cannot show that the allocations were chosen without knowing the future.")
    return Table(["task", "runs", "seeds", "objective", "score", "95% interval"], rows, title=found.agent, notes=notes)


if __name__ == "__main__":
    run(command)
