"""Excel workbooks. Only the cells that hold something are visited, however far apart they lie."""

import io
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import dropwhile, islice
from typing import IO, Any

import openpyxl
from openpyxl.utils import range_boundaries
from openpyxl.utils.datetime import to_excel
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from desalloc_gym.logs.columns import HEAD_ROWS, find_header, header_or_positions
from desalloc_gym.logs.table import NO_VALUE, Reading, Table, as_text, batches_of, decoding, quoted

WIDEST = 1000  # columns in which a header is sought


def read_workbook(file: IO[bytes], reading: Reading) -> Table:
    with decoding("xlsx workbook", reading):
        book = openpyxl.load_workbook(io.BytesIO(file.read()), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
    names = list(sheets)
    if (wanted := reading.options.sheet) is not None:
        names = [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
        if not names:
            raise reading.error(
                f"{quoted([wanted])}, given as {reading.spell('sheet')}, is not among the sheets {quoted(sheets)}."
            )
    heads = {name: list(islice(_rows(sheets[name], WIDEST, {}, reading), HEAD_ROWS)) for name in names}
    found = {name: find_header([cells for _, cells in heads[name]], reading) for name in names}
    filled = [name for name in names if found[name][0][1]]
    likely = [name for name in filled if found[name][0][0] >= 2] or filled  # a log has at least two roles
    if not likely:
        raise reading.error("the sheet is empty. A log has a header and one row for each job.")
    if len(likely) > 1:
        raise reading.error(f"the log could be on any of {quoted(likely)}. Name one with {reading.spell('sheet')}.")
    name = likely[0]
    top, cells = heads[name][found[name][1]]
    header, present = header_or_positions(cells, reading)
    if present and (top > 1 or len(filled) > 1):
        reading.note(f"The header is row {top} of sheet {name!r}. Rows above it and other sheets were not read.")
    # A remark beside the table shifts no cell, unlike a stray separator in text.
    rows = _rows(sheets[name], len(header), _merged(sheets[name], reading), reading)
    return Table(header, batches_of(dropwhile(lambda row: present and row[0] <= top, rows), len(header), reading))


class _Parser(WorkSheetParser):
    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell: dict[str, Any] = super().parse_cell(element)
        value = cell["value"]
        if value is None and element.get("t") != "str" and element.find(FORMULA_TAG) is not None:
            cell["value"] = NO_VALUE
        elif isinstance(value, datetime) and value.year <= self.epoch.year + 1:  # h:mm, past 24 hours
            cell["value"] = timedelta(milliseconds=round(to_excel(value, self.epoch) * 86_400_000))
        return cell


def _rows(
    sheet: Any, width: int, merged: dict[tuple[int, int], int], reading: Reading
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, by number. A merged cell's value goes to each of its rows."""
    book, held = sheet.parent, dict[int, tuple[int, str]]()  # by column, the last row of a merged cell and its value
    with decoding("xlsx workbook", reading), sheet._get_source() as source:
        formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
        for row, cells in _Parser(source, sheet._shared_strings, True, book.epoch, **formats).parse():
            texts = {c["column"]: as_text(c["value"]) for c in cells if c["value"] is not None and c["column"] <= width}
            if texts:
                held |= {column: (merged[row, column], texts[column]) for column in texts if (row, column) in merged}
                texts = {column: text for column, (last, text) in held.items() if row <= last} | texts
                yield row, [texts.get(column, "") for column in range(1, max(texts) + 1)]


def _merged(sheet: Any, reading: Reading) -> dict[tuple[int, int], int]:
    """The last row of each merged cell, by its first row and column. The file lists them after all the rows."""
    merged, rest = {}, b""
    with decoding("xlsx workbook", reading), sheet._get_source() as source:
        while chunk := source.read(1 << 20):
            for cells in re.findall(rb"mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)[\"']", rest + chunk):
                column, first, _, last = range_boundaries(cells.decode())
                merged[first, column] = last
            rest = chunk[-100:]
    return merged
