"""The Standard Workload Format of the Parallel Workloads Archive: 18 numbers for each job, with -1 for none."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from desalloc_gym.logs.table import Reading, Table, batches_of

FIELDS = (
    "job,submit (s),wait (s),run time (s),processors,cpu time,memory,requested processors,requested time,"
    "requested memory,status,user,group,executable,queue,partition,preceding job,think time"
)
RUN_TIME, STATUS = 3, 10
PARTS = ("2", "3", "4")  # statuses of the parts of a job that was swapped out; its summary has a line of its own


def recognises(start: str) -> bool:
    return bool(re.match(r"(?:[ \t]*(?:;.*)?\n)*+[ \t]*(?:-?[\d.]+[ \t]+){17}-?[\d.]+[ \t]*\n", start))


def read(lines: Iterable[str], reading: Reading) -> Table:
    reading.note("In an SWF log each job takes one unit, however many processors it had.")
    header = FIELDS.split(",")
    roles = {"arrival": "submit (s)", "duration": "run time (s)", "job": "job", "station": "", "rejected": ""}
    return Table(header, batches_of(_jobs(lines, reading), len(header), reading), roles)


def _jobs(lines: Iterable[str], reading: Reading) -> Iterator[tuple[int, list[str]]]:
    unrun = []
    for row, line in enumerate(lines, 1):
        cells = line.partition(";")[0].split()
        if len(cells) > STATUS and cells[RUN_TIME].startswith("-"):
            unrun.append(row)
        elif cells and "".join(cells[STATUS : STATUS + 1]) not in PARTS:
            yield row, cells
    reading.left_out(np.array(unrun), "no run time is known")
