"""What Slurm's `sacct` prints, parsable or in columns. The rows of a job's steps repeat the job."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow.compute as pc

from desalloc_gym.logs.table import TEXT, Batch, Reading, Table, batches_of, clean_cells, to_mask


def in_columns(start: str) -> bool:
    return bool(re.match(r".*\bJobID.*\n-[- ]*\n", start))


def read_columns(lines: Iterable[str], reading: Reading) -> Table:
    """The dashes under the header show where each column lies."""
    numbered = enumerate(lines, 1)
    (_, names), (_, dashes) = next(numbered), next(numbered)
    spans = [slice(*match.span()) for match in re.finditer("-+", dashes)]
    rows = ((row, [line[span] for span in spans]) for row, line in numbered)
    return Table([names[span].strip() for span in spans], batches_of(rows, len(spans), reading))


def adapted(table: Table, reading: Reading) -> Table:
    header = table.header
    job = next((name for name in ("JobID", "JobIDRaw") if name in header), None)
    if job is None or not {"Submit", "Elapsed", "ElapsedRaw", "Partition"} & set(header):
        return table

    def matches(batch: Batch, name: str, pattern: str) -> np.ndarray:
        if name not in header:
            return np.zeros(len(batch.rows), bool)
        return to_mask(pc.match_substring_regex(clean_cells(batch.column(header.index(name))).cast(TEXT), pattern))

    def jobs() -> Iterator[Batch]:
        unfinished = []
        for batch in table.batches:
            step = matches(batch, job, r"\.")
            unknown = matches(batch, "Start", "^(Unknown|None)$") | matches(batch, "End", "^(Unknown|None)$")
            unfinished.append(batch.rows[(unknown := unknown | matches(batch, "State", "^(PENDING|RUNNING)")) & ~step])
            yield batch.filtered(~step & ~unknown)
        reading.left_out(np.concatenate([np.zeros(0, int), *unfinished]), "the job had not run, or not ended")

    # Elapsed leaves out the time for which a job was suspended. A requeued job has its id twice, and did come twice.
    duration = "Elapsed" if "Elapsed" in header else "ElapsedRaw"
    return Table(header, jobs(), {"station": "Partition", "duration": duration, "job": ""})
