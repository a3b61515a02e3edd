"""Opening a file or a DataFrame, and taking from it the columns that matter."""

import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from desalloc_gym.logs import xes
from desalloc_gym.logs.columns import choose_columns, names_arrival
from desalloc_gym.logs.counts import choose_counts, read_counts
from desalloc_gym.logs.formats import recognised
from desalloc_gym.logs.jobs import read_jobs
from desalloc_gym.logs.log import Counts, Log, LogError, LogOptions
from desalloc_gym.logs.table import (
    NO_VALUE,
    SUMMARY,
    TEXT,
    Batch,
    Column,
    Reading,
    Table,
    as_text,
    clean_cells,
    decoding,
    quoted,
    row_numbers,
    to_mask,
)
from desalloc_gym.logs.text import BLOCK, read_text
from desalloc_gym.util.files import open_text

HEAD_CELLS = 20_000  # of each column, from which its role is told
INDEX = "__index_level_0__"  # what pandas calls an index with no name, in Parquet
# How the files of other formats begin, so that a message can name them.
_NOT_READ = {
    "an old or password-protected workbook": rb"\xd0\xcf\x11\xe0",
    "an OpenDocument spreadsheet": rb"PK\x03\x04.{26}mimetype",
    "a bzip2 archive": rb"BZh\d1AY",
    "an xz archive": rb"\xfd7zXZ",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "a tar archive": rb".{257}ustar[\0 ]",
    "an SQLite database": rb"SQLite format 3",
    "an Arrow or Feather file": rb"ARROW1|FEA1",
    "an Avro or ORC file": rb"Obj\x01|ORC[\0-\x1f]",
    "an HDF5 file": rb"\x89HDF",
    "an R data file": rb"RD[XA][23]\n|X\n\0\0\0",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a PDF document": rb"%PDF-",
    "a packet capture": rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x0a\x0d\x0d\x0a",
    "an HTML page": rb"(\xef\xbb\xbf)?\s*<(?i:!doctype html|html|table)",
    "XML other than XES": rb"(\xef\xbb\xbf)?\s*<(\?xml|!--|!DOCTYPE|\w+[^<>\n]*>\s*<)",
    "a web server's access log in the common or combined format": rb'\S+ \S+ \S+ \[\d\d/\w{3}/\d{4}:[^]\n]+\] "',
    "a syslog file": rb"(<\d+>)?[A-Z][a-z]{2} [ \d]\d \d\d:\d\d:\d\d \S+ \S+: |<\d+>1 ",
}


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # what overflows is reported as a bad row
def read(source: object, options: LogOptions, spell: Callable[[str], str]) -> Log | Counts:
    if isinstance(source, str | PathLike):
        source = Path(source)
    elif not isinstance(source, pd.DataFrame):
        raise LogError(f"A log is the path of a file or a pandas DataFrame, not {type(source).__name__}.")
    reading = Reading(str(source) if isinstance(source, Path) else "DataFrame", options, spell)
    columns = _read_columns(source, reading)
    return read_counts(columns, reading) if reading.of_counts else read_jobs(columns, reading)


def _read_columns(source: Path | pd.DataFrame, reading: Reading) -> dict[str, Column]:
    """Each role's column, without the empty rows. A file's format is told from its content, not its name."""
    if not isinstance(source, Path):
        return _select(_read_frame(source, reading), reading)
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(source.open("rb"))
            if not file.seekable():
                file = io.BytesIO(file.read())
            if _start(file).startswith(b"\x1f\x8b"):
                file = stack.enter_context(gzip.open(file))
            stack.enter_context(warnings.catch_warnings(action="ignore"))  # about styles, which are not used
            stack.callback(csv.field_size_limit, csv.field_size_limit(2 * BLOCK))
            return _select(_read_file(file, stack, reading), reading)
    except (gzip.BadGzipFile, EOFError, zlib.error, UnicodeError) as error:
        raise reading.error(f"the file is damaged or cut short ({error}). Save it again.") from None
    except OSError as error:
        raise reading.error(f"the file cannot be read ({error.strerror or error}). Check the path.") from None


def _start(file: IO[bytes]) -> bytes:
    start = file.read(1 << 14)
    file.seek(0)
    return start


def _read_file(file: IO[bytes], stack: ExitStack, reading: Reading) -> Table:
    if xes.recognises(start := _start(file)):
        return xes.read(file, reading)
    name = next((name for name, pattern in _NOT_READ.items() if re.match(pattern, start, re.DOTALL)), None)
    if name is None and start.startswith(b"PK\x03\x04"):
        with decoding("xlsx workbook", reading):
            name = None if "[Content_Types].xml" in zipfile.ZipFile(file).namelist() else "a zip archive"
        file.seek(0)
        if name is None:
            from desalloc_gym.logs.workbook import read_workbook  # slow to import, and most logs are text

            return read_workbook(file, reading)
    if name is not None:
        remedy = "Unpack it first" if name.endswith("archive") else "Save the jobs as CSV, Parquet or plain xlsx"
        raise reading.error(f"this is {name}, which is not read. {remedy}.")
    if start.startswith(b"PAR1"):
        return _read_parquet(file, reading)
    return read_text(stack.enter_context(open_text(file)), reading)


def _select(table: Table, reading: Reading) -> dict[str, Column]:
    table = table._replace(header=[" ".join(name.replace("\ufeff", "").split()) for name in table.header])
    table = recognised(table, reading)
    header, batches = table.header, iter(table.batches)
    first = list(islice(batches, 1))

    @cache
    def head(i: int) -> Column:
        if not first:
            return Column(header[i], pa.array([], TEXT), np.zeros(0, int))
        return Column(header[i], clean_cells(first[0].column(i)[:HEAD_CELLS]), first[0].rows[:HEAD_CELLS])

    chosen = None if table.roles else choose_counts(header, head, reading)
    reading.of_counts, reading.of_program = chosen is not None, bool(table.roles)
    chosen = chosen or choose_columns(header, table.roles, head, reading)
    parts: dict[int, list[pa.Array]] = {i: [] for i in chosen.values()}
    numbers, repeats, count = [], [], 0
    for batch in chain(first, batches):
        cells = {i: clean_cells(batch.column(i)) for i in parts}
        empty = np.ones(len(batch.rows), bool)
        for column in chain(cells.values(), (clean_cells(batch.column(i)) for i in range(len(header)))):
            empty &= to_mask(column.is_null())
            if not empty.any():
                break
        repeat = np.ones(len(batch.rows), bool)  # files joined end to end repeat their header
        for i, column in cells.items():
            repeat &= to_mask(pc.equal(column, header[i])) if column.type == TEXT else False
        keep = ~(empty | repeat)
        reading.check_size(count := count + int(keep.sum()))
        numbers.append(batch.rows[keep])
        repeats.append(batch.rows[repeat])
        for i, column in cells.items():
            parts[i].append(column if keep.all() else column.filter(keep))
    if count and not reading.of_counts:
        _skip_totals(batch, chosen.get("arrival", chosen.get("end", 0)), reading)
    if not count:
        raise reading.error("the log has a header and no jobs. It needs one row for each job.")
    if len(repeated := np.concatenate(repeats)):
        reading.note(f"The header is repeated in {row_numbers(repeated)}.")
    rows = np.concatenate(numbers)
    columns = {i: Column(header[i], pa.concat_arrays(parts.pop(i)), rows) for i in list(parts)}
    for column in columns.values():
        if column.is_text and (unknown := to_mask(pc.equal(column.cells, NO_VALUE))).any():
            raise reading.error(
                f"row {rows[unknown.argmax()]}, column {quoted([column.name])} is a formula with no stored value. "
                "Open the workbook in a spreadsheet program, and save it."
            )
    pa.default_memory_pool().release_unused()
    return {role: columns[i] for role, i in chosen.items()}


def _skip_totals(last: Batch, time: int, reading: Reading) -> None:
    """A spreadsheet may end in a row that begins with a word such as `Total`, and has no time."""
    first, times = (clean_cells(last.column(i)[-3:]).cast(TEXT) for i in (0, time))
    totals = to_mask(pc.match_substring_regex(first, SUMMARY)) & ~to_mask(pc.match_substring_regex(times, r"\d"))
    reading.skip(last.rows[-3:][totals], "it sums up other rows")


def _read_frame(frame: pd.DataFrame, reading: Reading) -> Table:
    reading.check_size(len(frame))
    if any(frame.index.names):
        frame = frame.reset_index([name for name in frame.index.names if name and name not in frame.columns])
    elif isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and not any(
        names_arrival(str(name)) for name in frame.columns
    ):
        frame = frame.reset_index(names="time")

    def column(i: int) -> pa.Array:
        series = frame.iloc[:, i]
        if series.dtype != object:  # of objects, Arrow would give every time the zone of the first
            try:
                return pa.array(series)
            except (pa.ArrowException, TypeError):
                pass
        return pa.array(map(as_text, series), TEXT)

    return Table([as_text(name) for name in frame.columns], [Batch(np.arange(1, len(frame) + 1), column)])


def _read_parquet(file: IO[bytes], reading: Reading) -> Table:
    pa.array(pd.PeriodIndex([], freq="D").array)  # which teaches Arrow the type of periods
    with decoding("Parquet file", reading):
        parquet = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
        header = parquet.schema_arrow.names
    if INDEX in header and not any(map(names_arrival, header)):
        kind = parquet.schema_arrow.field(header.index(INDEX)).type
        header[header.index(INDEX)] = INDEX if pa.types.is_integer(kind) else "time"
    reading.check_size(parquet.metadata.num_rows)

    def batches() -> Iterator[Batch]:
        row = 1
        with decoding("Parquet file", reading):
            for batch in parquet.iter_batches(use_threads=False):
                batch.validate(full=True)
                yield Batch(np.arange(row, row + len(batch)), batch.column)
                row += len(batch)

    return Table(header, batches())
