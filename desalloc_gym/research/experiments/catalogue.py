"""What an experiment is, the table of them all, and findings.csv, which gathers their latest findings."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from desalloc_gym.report.plots import plain_log_ticks, styled_figure
from desalloc_gym.util.files import atomic_write

# name: "module:function" in this package. Modules are imported on use, so one experiment does not load the rest.
EXPERIMENTS: dict[str, str] = {
    "tracking": "hot_spot:tracking",
    "interval": "hot_spot:interval",
    "window": "symmetric_queues:window",
    "utilisation": "symmetric_queues:utilisation",
    "kanban-ranking": "kanban:ranking",
    "kanban-steady": "kanban:steady",
    "kanban-changing": "kanban:changing",
    "sizing-scale": "sizing_scale:scale",
    "sizing-accuracy": "sizing_accuracy:accuracy",
    "sizing-speed": "sizing_speed:quality_against_time",
    "sizing-scenarios": "sizing_scenarios:random_scenarios",
}

COLUMNS = ["experiment", "form", "claim", "paper", "ours"]

Row = dict[str, str]


@dataclass(frozen=True)
class Finding:
    """A claim of a paper, with the value that the paper gives for it and the one measured here."""

    claim: str
    paper: str
    ours: str


Progress = Callable[[int, int], None]  # told the steps done so far, and the steps in all
Experiment = Callable[[bool, Path, Progress], list[Finding]]  # (quick, folder for its figures, progress)


def experiment(name: str) -> Experiment:
    if name not in EXPERIMENTS:
        raise ValueError(f"there is no experiment {name!r}; choose from {', '.join(EXPERIMENTS)}")
    module, function = EXPERIMENTS[name].split(":")
    return getattr(import_module(f"{__package__}.{module}"), function)


@contextmanager
def saved_figure(path: Path, rows: int = 1, columns: int = 1, **options: Any) -> Iterator[Any]:
    """Give the axes of a new figure, as `Figure.subplots` does, and save the figure as `path` afterwards."""
    with styled_figure(max(6.4, 4.2 * columns), 3.4 * rows) as figure:
        yield figure.subplots(rows, columns, **options)
        for axes in figure.axes:
            axes.grid(alpha=0.25)
        plain_log_ticks(figure)
        with atomic_write(path) as draft:
            figure.savefig(draft, dpi=110)


def read_findings(path: Path) -> list[Row]:
    """Empty if there is no file. One with other columns is refused, since it would be replaced."""
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        reader = csv.DictReader(file)
        try:
            if reader.fieldnames == COLUMNS:
                return [{column: row[column] for column in COLUMNS} for row in reader]
        except csv.Error:
            pass
    raise ValueError(f"{path} is not this version's table of findings, and would be replaced; choose another --out")


def add_findings(path: Path, rows: list[Row]) -> None:
    """They replace the rows of the same experiment in the same form."""
    renewed = {(row["experiment"], row["form"]) for row in rows}
    kept = [row for row in read_findings(path) if (row["experiment"], row["form"]) not in renewed]
    with atomic_write(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, COLUMNS)
        writer.writeheader()
        writer.writerows([*kept, *rows])
