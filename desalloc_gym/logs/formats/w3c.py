"""The W3C extended log format of web servers, such as IIS and CloudFront. A line is written when its request ends."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from desalloc_gym.logs.table import Reading, Table, batches_of


def recognises(start: str) -> bool:
    return bool(re.match(r"\s*(#.*\n)*#Fields:", start))


def read(lines: Iterable[str], reading: Reading) -> Table:
    records = _records(lines)
    sample = list(islice(records, 1000))
    header = list(sample[0][1]) if sample else []
    rows = ((row, [record.get(name, "") for name in header]) for row, record in chain(sample, records))
    # The standard counts seconds, with decimals. IIS writes whole milliseconds.
    unit = "s" if any("." in record.get("time-taken", "") for _, record in sample) else "ms"
    if not reading.options.duration_unit:
        reading.note(
            f"In a W3C log, 'time-taken' is read in {unit}. If that is wrong, set {reading.spell('duration_unit')}."
        )
    named = [f"{name} ({unit})" if name == "time-taken" else name for name in header]
    roles = {"end": "time", "duration": f"time-taken ({unit})", "rejected": "sc-status"}
    return Table(named, batches_of(rows, len(header), reading), roles)


def _records(lines: Iterable[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """A server that restarts may list other fields. Times are in UTC."""
    fields: list[str] = []
    for row, line in enumerate(lines, 1):
        if line.startswith("#Fields:"):
            fields = line.split()[1:]
        elif line.strip() and not line.startswith("#"):
            cells = re.findall(r'"[^"]*"|\S+', line) if '"' in line else line.split()
            record = {name: "" if cell == "-" else cell for name, cell in zip(fields, cells, strict=False)}
            yield row, record | ({"time": record["time"] + "Z"} if record.get("time") else {})
