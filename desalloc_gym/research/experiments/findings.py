"""findings.csv, which gathers the latest findings of each experiment that was run into a folder."""

import csv
from pathlib import Path

from desalloc_gym.util.files import atomic_write

COLUMNS = ["experiment", "form", "claim", "paper", "ours"]

Row = dict[str, str]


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
