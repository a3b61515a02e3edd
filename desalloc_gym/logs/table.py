"""The table of cells that every format becomes, and one reading of it: its options, notes and bad rows."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from datetime import timedelta
from functools import cached_property
from itertools import islice
from numbers import Real
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from desalloc_gym.logs.log import LogError, LogOptions
from desalloc_gym.util import limits
from desalloc_gym.util.times import UNIT_NAMES, nanoseconds, seconds

TEXT = pa.large_string()
SUMMARY = r"(?i)^(grand |sub ?)?(totals?|sum|summary|average|overall)\b"  # how a row that sums up others begins
NO_VALUE = "=(a formula with no stored value)"
_PLACEHOLDER = r"(?i)^(-+|–|—|n/?a|#n/a|#div/0!|nan|nat|null|none|nil|\\N|closed|unknown)$"


class Batch(NamedTuple):
    rows: np.ndarray  # row numbers
    column: Callable[[int], pa.Array]  # by position; a function, so that unused columns are never converted


class Table(NamedTuple):
    header: list[str]
    batches: Iterable[Batch]
    roles: Mapping[str, str] = {}  # the columns that a named format has for them, or "" for none


@dataclass(frozen=True)
class Column:
    name: str
    cells: pa.Array  # trimmed text, numbers, timestamps or durations; null where empty
    rows: np.ndarray  # the number by which the user finds each cell's row

    @property
    def filled(self) -> np.ndarray:
        return self.cells.is_valid().to_numpy(zero_copy_only=False)

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_large_string(self.cells.type))

    @property
    def blank(self) -> np.ndarray:
        """Which cells are empty, or hold what programs write for nothing, such as NULL."""
        return ~self.filled | (self.is_text and to_mask(pc.match_substring_regex(self.cells, _PLACEHOLDER)))

    @cached_property
    def labels(self) -> tuple[list[str], np.ndarray]:
        """The distinct cells as text, with '' for an empty one, and each row's index among them."""
        encoded = self.cells.cast(TEXT).fill_null("").dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def sample(self) -> pa.Array:
        """The first cells that hold something, as text."""
        cells = self.cells.drop_null()[:200]
        return pa.array(map(as_text, cells.to_pylist()), TEXT) if pa.types.is_duration(cells.type) else cells.cast(TEXT)

    def take(self, positions: np.ndarray) -> "Column":
        return Column(self.name, self.cells.take(positions), self.rows[positions])

    def describe_first(self, where: np.ndarray) -> str:
        """The first of the marked cells, for a message."""
        index = int(where.argmax())
        text = self.cells.slice(index, 1).cast(pa.large_string())[0].as_py()
        cell = "an empty cell" if text is None else quoted([text])
        return f"row {self.rows[index]}, column {quoted([self.name])}: {cell}"


@dataclass
class Reading:
    """One reading of one log."""

    name: str
    options: LogOptions
    spell: Callable[[str], str]
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    skipped: list[np.ndarray] = field(default_factory=list)  # row numbers
    delimiter: str | None = None
    decimal: str | None = None  # this and the next: what one column has shown holds for the others
    day_first: bool | None = None
    of_counts: bool = False  # whether a row is a bin of time, and not a job
    of_program: bool = False  # whether the format says what its columns mean
    marks_unfinished: bool = False  # whether the format leaves an end blank only for a job that is under way
    lists_visits: bool = False  # whether the format says that rows with one id are a job's visits
    zero: int | None = None  # the second, counted from 1970, from which this log's nanoseconds count

    def __post_init__(self) -> None:
        for option in fields(self.options):
            value = getattr(self.options, option.name)
            if value is not None and (wanted := _unmet_requirement(option.name, value)):
                raise self.error(f"{self.spell(option.name)} must be {wanted}, not {value!r}.")

    def trial(self) -> "Reading":
        """A reading to try on some of the rows. It passes over bad ones, and leaves no trace in this one."""
        return Reading(self.name, replace(self.options, skip_bad_rows=True), self.spell, delimiter=self.delimiter)

    def error(self, message: str) -> LogError:
        return LogError(f"{self.name}: {message}")

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def check_size(self, rows: int) -> None:
        if rows > limits.LOG_ROWS:
            raise self.error(
                f"the log has more than {limits.LOG_ROWS:,} rows, which is the limit. Use a shorter period."
            )

    def left_out(self, rows: np.ndarray, reason: str) -> None:
        if len(rows):
            self.note(f"Left out {row_numbers(rows)}: {reason}.")

    def skip(self, rows: np.ndarray, reason: str) -> None:
        """Leave out rows that are already among the columns."""
        self.left_out(rows, reason)
        self.skipped += [rows] if len(rows) else []

    def bad_rows(self, rows: np.ndarray, fault: str, remedy: str = "Correct it", slips: bool | None = None) -> None:
        """Stop at these rows, or skip them if the user asked for that. `fault` describes the first.

        Skipping is suggested only for `slips`. Many bad rows, or like ones, mean that the reading is wrong.
        """
        if not self.options.skip_bad_rows:
            others = f" (likewise {row_numbers(rows[1:])})" if len(rows) > 1 else ""
            skip = f", or leave such rows out with {self.spell('skip_bad_rows')}"
            raise self.error(f"{fault}{others}. {remedy}{skip if (len(rows) < 3 if slips is None else slips) else ''}.")
        self.skipped.append(rows)
        self.note(f"Skipped {row_numbers(rows)} on request ({fault}).")

    def bad_cells(self, column: Column, where: np.ndarray, fault: str, remedy: str = "Correct it") -> None:
        if where.any() and (where := where & self.kept(column.rows)).any():
            few = where.sum() <= max(min(2, len(where) / 3), len(where) / 20)
            cells = column.cells.filter(where)[:1000].cast(pa.large_string()).to_pylist()
            commonest = max(Counter(re.sub(r"\d", "0", cell or "") for cell in cells).values())
            slips = bool(few and commonest <= max(1, len(cells) / 2))
            self.bad_rows(column.rows[where], f"{column.describe_first(where)} {fault}", remedy, slips)

    def kept(self, rows: np.ndarray) -> np.ndarray:
        return ~np.isin(rows, np.concatenate(self.skipped)) if self.skipped else np.ones(len(rows), bool)


def _unmet_requirement(option: str, value: object) -> str | None:
    """What an option has to be, if it is not."""
    if option in ("day_first", "skip_bad_rows"):
        return None if isinstance(value, bool) else "true or false"
    if option == "bin" and isinstance(value, str):
        with suppress(ValueError):
            value = seconds(value)
    if option in ("duration_scale", "bin"):
        return (
            None
            if isinstance(value, Real) and 0 < float(value) < math.inf
            else "a positive number" + ', or a time such as "30min"' * (option == "bin")
        )
    if not isinstance(value, str):
        return "text"
    if option == "decimal" and value not in (".", ","):
        return "'.' or ','"
    if option == "rate_unit":
        return None if value in ("bin", "total") or nanoseconds(value) else f"one of {UNIT_NAMES}, bin, total"
    if option.endswith("_unit") and not nanoseconds(value):
        return f"one of {UNIT_NAMES}"
    if option == "time_zone":
        try:
            ZoneInfo(value)
        except (KeyError, ValueError, OSError):
            return "the name of a time zone, such as 'Europe/Zurich' or 'UTC'"
    return None


def quoted(values: Iterable[object], most: int = 20) -> str:
    """Values quoted for a message, with long ones and long lists cut."""
    texts = [str(value) for value in values]
    shown = ", ".join(repr(text if len(text) <= 50 else text[:47] + "...") for text in texts[:most])
    return shown + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def row_numbers(rows: np.ndarray) -> str:
    """Row numbers for a message."""
    shown = ", ".join(map(str, rows[:10]))
    return f"row{'s' * (len(rows) > 1)} {shown}" + (f" and {len(rows) - 10:,} more" if len(rows) > 10 else "")


def split_header(header: str) -> tuple[str, str]:
    """The bare name and the unit: `Service Time (ms)` and `serviceTimeMs` both give `servicetime` and `ms`."""
    header = header[:200]
    if bracket := re.fullmatch(r"(.+?)[(\[](.*)[)\]]\W*", header):
        return "".join(words_of(bracket[1])), bracket[2].strip()
    words = words_of(header)
    if len(words) > 1 and nanoseconds(words[-1]):
        return "".join(words[:-2] if words[-2] == "in" else words[:-1]), words[-1]
    if joined := re.fullmatch(r"(duration|latency|.*time|timestamp)(.+)", "".join(words)):  # DURATIONMS
        name, unit = joined.groups()
        if nanoseconds(unit):
            return name, unit
    return "".join(words), ""


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())


@contextmanager
def decoding(kind: str, reading: Reading) -> Iterator[None]:
    """The libraries of binary formats raise almost any exception on a damaged file."""
    try:
        yield
    except Exception as error:
        raise reading.error(f"this is not a readable {kind} ({quoted([error])}). Save it again, or as CSV.") from None


def as_text(value: object) -> str:
    if value is None or value is pd.NaT or value is pd.NA or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, timedelta):
        minutes, rest = divmod(abs(value).total_seconds(), 60)  # as on a clock, since it may also be a time
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:09.6f}"
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return (
        (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).encode(errors="replace").decode()
    )


def clean_cells(cells: pa.Array) -> pa.Array:
    """Numbers, timestamps and durations as they are, all else as trimmed text, and null for an empty cell."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if getattr(cells.type, "extension_name", "") == "pandas.period":  # whose numbers count the periods
        cells = pa.array(
            pd.PeriodIndex.from_ordinals(cells.storage.fill_null(pd.NaT.value), freq=cells.type.freq).start_time
        )
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_floating(cells.type):
        cells = cells.cast(pa.float64())
        return pc.if_else(pc.is_nan(cells), None, cells)
    if pa.types.is_integer(cells.type) or pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
        return cells
    try:
        cells = cells.cast(TEXT)
    except pa.ArrowException:
        cells = pa.array(map(as_text, cells.to_pylist()), TEXT)
    cells = pc.utf8_trim(cells, ' \t\r\n"\xa0\u202f\u200b\ufeff\x1a\0')
    empty = pc.equal(cells, "")
    return pc.if_else(empty, None, cells) if pc.any(empty).as_py() else cells


def cast_in_chunks(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    """A cast that fails early. Arrow's own goes on to write a message for every cell that does not fit."""
    return pa.concat_arrays([cells.slice(first, 20_000).cast(kind) for first in range(0, len(cells) or 1, 20_000)])


def to_mask(flags: pa.Array) -> np.ndarray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def batches_of(records: Iterable[tuple[int, Sequence[str]]], width: int, reading: Reading) -> Iterator[Batch]:
    """Numbered rows of text as batches. A short row ends in empty cells; a long one has lost its alignment."""
    records = iter(records)
    while some := list(islice(records, 20_000)):
        if long := [row for row, cells in some if len(cells) > width and "".join(cells[width:]).strip()]:
            fault = f"row {long[0]} has more cells than the header's {width}"
            reading.bad_rows(np.array(long), fault, "Put quotes around values that hold the separator")

        def column(i: int, some: list[tuple[int, Sequence[str]]] = some) -> pa.Array:
            return pa.array([cells[i] if i < len(cells) else "" for _, cells in some], TEXT)

        yield Batch(np.array([row for row, _ in some]), column)
