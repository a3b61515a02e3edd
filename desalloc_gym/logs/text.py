"""Text files: delimited, and JSON Lines. Arrow reads each regular block, and Python the irregular ones."""

import contextlib
import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.json

from desalloc_gym.logs.columns import HEAD_ROWS, find_header, header_or_positions
from desalloc_gym.logs.formats import read_lines
from desalloc_gym.logs.table import TEXT, Batch, Reading, Table, as_text, batches_of

BLOCK = 1 << 22  # characters read at a time, and the longest line
MAX_KEYS = 1000


def read_text(stream: IO[str], reading: Reading) -> Table:
    first = next(_blocks(stream, reading), "")
    if "\0" in first.lstrip().partition("\n")[0]:
        raise reading.error("this is not a text file. Save the log as CSV, TSV, JSON Lines, Parquet or xlsx.")
    if first.lstrip().startswith("[") and first.lstrip()[1:].lstrip().startswith("{"):
        raise reading.error("this is a JSON array. Save it as JSON Lines, with one object on each line.")
    if re.match(r"\s*((#|//|```).*\n)?\{", first):  # a remark above the objects is then reported as a bad row
        return _read_json_lines(chain([first], _blocks(stream, reading)), reading)
    lines = chain.from_iterable(map(io.StringIO, chain([first], _blocks(stream, reading))))
    return read_lines(first[: 1 << 18], lines, reading) or _read_delimited(first, stream, reading)


def _blocks(stream: IO[str], reading: Reading) -> Iterator[str]:
    """Whole lines, each with its line end."""
    while block := stream.read(BLOCK):
        rest = stream.readline(BLOCK)
        if len(rest) == BLOCK:
            raise reading.error(f"a line has over {BLOCK:,} characters. A log has one job on each line.")
        yield (block + rest).removesuffix("\n") + "\n"


def _buffer(block: str) -> pa.BufferReader:
    """A copy that Arrow owns: its I/O thread aborts the process if it frees Python's memory during exit."""
    sink = pa.BufferOutputStream()
    sink.write(block.encode())
    return pa.BufferReader(sink.getvalue())


def _read_delimited(first: str, stream: IO[str], reading: Reading) -> Table:
    lines = io.StringIO(first)
    head = list(islice(lines, HEAD_ROWS))
    spans = [_quoted_lines(head[i : i + 10]) for i in range(len(head))]
    records = ["".join(head[i : i + span]) for i, span in enumerate(spans)]
    splits = {mark: [_split(line, mark) for line in records] for mark in ",;\t|"}
    found = {mark: find_header(rows, reading) for mark, rows in splits.items()}
    reading.delimiter = delimiter = max(found, key=lambda mark: found[mark][0])
    (_, width), index = found[delimiter]
    if not width:
        raise reading.error("the file is empty. A log has a header and one row for each job.")
    header, present = header_or_positions(splits[delimiter][index], reading)
    if present and "".join(head[:index]).strip():
        reading.note(f"The header is row {index + 1}, and what stands above it was not read.")
    above = index + spans[index] if present else 0  # lines
    blocks = chain(["".join(head[above:]) + lines.read()], _blocks(stream, reading))

    def batches() -> Iterator[Batch]:
        row = above + 1
        for block in blocks:
            count = block.count("\n")
            reading.check_size(row + count - above - 1)
            if (table := _regular(block, count, len(header), delimiter)) is not None:
                yield Batch(np.arange(row, row + count), table.column)
            else:
                rows = _IrregularRows(block, stream, len(header), reading)
                yield from batches_of(rows.numbered(row), len(header), reading)
                count = rows.count
            row += count

    return Table(header, batches())


def _quoted_lines(lines: list[str]) -> int:
    """How many of these lines the first row takes, where a quoted name has a line break."""
    closed = (count for count in range(1, len(lines) + 1) if "".join(lines[:count]).count('"') % 2 == 0)
    return next(closed, 1) if re.search(r'(^|[,;\t|]) *"[^"]*$', lines[0]) else 1


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _regular(block: str, lines: int, width: int, delimiter: str) -> pa.Table | None:
    """The block as a table, if every line is one full row."""
    names = [str(i) for i in range(width)]
    if block[block.rfind("\n", 0, -1) + 1 :].count('"') % 2:
        return None
    try:
        table = pyarrow.csv.read_csv(
            _buffer(block),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=8 * BLOCK + 8),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT)),
        )
    except pa.ArrowInvalid:
        return None
    return table if len(table) == lines else None


class _IrregularRows:
    """The rows of a block. A quoted cell may run on past its end, into `stream`.

    Some writers never quote. A quote that does not close is part of the text if the line is a whole row without it,
    and so is the next.
    """

    def __init__(self, block: str, stream: IO[str], width: int, reading: Reading) -> None:
        self._lines, self._stream, self._width, self._reading = list(io.StringIO(block)), stream, width, reading
        self._delimiter, self.count = str(reading.delimiter), 0  # the lines that have been read

    def numbered(self, first: int) -> Iterator[tuple[int, list[str]]]:
        rows = csv.reader(self._feed(), delimiter=self._delimiter, skipinitialspace=True, strict=True)
        while self.count < len(self._lines):
            row, line = first + self.count, self._lines[self.count]
            if '"' in line and self._is_stray(line):
                self.count += 1
                yield row, line.split(self._delimiter)
                continue
            short = self._delimiter == "\t" and line.count("\t") + 1 < self._width
            if short and len(cells := re.split("\t| {2,}", line)) == self._width:
                self.count += 1
                yield row, cells  # an editor turned a tab into spaces
                continue
            try:
                yield row, next(rows)
            except csv.Error:
                raise self._reading.error(
                    f"row {row} has a quote that does not close at the end of its cell. Correct it."
                ) from None

    def _line(self, number: int) -> str:
        if number == len(self._lines) and (line := self._stream.readline(BLOCK)):
            self._lines.append(line)
        return self._lines[number] if number < len(self._lines) else ""

    def _feed(self) -> Iterator[str]:
        while line := self._line(self.count):
            self.count += 1
            yield line

    def _is_stray(self, line: str) -> bool:
        cells = line.split(self._delimiter)
        if len(cells) != self._width:
            return False
        with contextlib.suppress(csv.Error):
            next(csv.reader([line], delimiter=self._delimiter, skipinitialspace=True, strict=True))
            return False
        following = (self._line(self.count + 1) or line).split(self._delimiter)
        alike = any(a[:1].isdigit() and b[:1].isdigit() for a, b in zip(cells, following, strict=False))
        return len(following) >= self._width and alike


def _read_json_lines(blocks: Iterable[str], reading: Reading) -> Table:
    """Every block is read before any is used, since a key such as `rejected` may first appear on the last line."""
    parts: list[tuple[np.ndarray, dict[str, pa.Array]]] = []
    row = 1
    for block in blocks:
        count = block.count("\n")
        reading.check_size(row + count - 1)
        parts.append((np.arange(row, row + count), _flat_json(block, count) or _any_json(block, row, reading)))
        row += count
    header = list(dict.fromkeys(key for _, columns in parts for key in columns))

    def batch(rows: np.ndarray, columns: dict[str, pa.Array]) -> Batch:
        return Batch(rows, lambda i: columns.get(header[i], pa.nulls(len(rows))).cast(TEXT))

    return Table(header, (batch(*part) for part in parts))


def _flat_json(block: str, lines: int) -> dict[str, pa.Array] | None:
    """The block's columns, if every line is one flat object with no key that the first line lacks."""
    if "[" in block or not block.count("{") == block.count("}\n") == lines:
        return None
    types = {str: pa.string(), bool: pa.bool_()}  # given, because Arrow's own guess drops a time's zone
    try:
        sample = json.loads(block[: block.index("\n")])
        exact = {key: pa.int64() for key, value in sample.items() if isinstance(value, int) and value > 2**53}
        schema = pa.schema({key: types.get(type(value), pa.float64()) for key, value in sample.items()} | exact)
        table = pyarrow.json.read_json(
            _buffer(block),
            pyarrow.json.ReadOptions(use_threads=False, block_size=8 * BLOCK + 8),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="error"),
        )
        table.validate(full=True)
    except (ValueError, AttributeError):
        return None
    return dict(zip(table.column_names, table.columns, strict=True)) if len(table) == lines else None


def _any_json(block: str, first: int, reading: Reading) -> dict[str, pa.Array]:
    decode = json.JSONDecoder(parse_float=str, parse_int=str).decode  # as text, numbers keep every digit
    records, bad = [], []
    for row, line in enumerate(block.split("\n")[:-1], first):
        try:
            records.append(dict(_flatten(decode(line))) if line.strip() else {})
        except (ValueError, AttributeError, RecursionError):
            records.append({})
            bad.append(row)
    if bad:
        reading.bad_rows(np.array(bad), f"row {bad[0]} is not a JSON object", "Put one whole object on each line")
    keys = dict.fromkeys(chain.from_iterable(records))
    if len(keys) > MAX_KEYS:
        raise reading.error(f"the objects have over {MAX_KEYS:,} different keys. Give every job the same keys.")
    return {as_text(key): pa.array([as_text(record.get(key)) for record in records], TEXT) for key in keys}


def _flatten(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
