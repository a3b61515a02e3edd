"""One reading of a log: its options, and what it has to tell the user."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from numbers import Real
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from desalloc_gym.logs.log import LogError, LogOptions
from desalloc_gym.util import limits
from desalloc_gym.util.times import UNIT_NAMES, nanoseconds


def quoted(values: Iterable[object], most: int = 20) -> str:
    """Values quoted for a message, with long ones and long lists cut."""
    texts = [str(value) for value in values]
    shown = ", ".join(repr(text if len(text) <= 50 else text[:47] + "...") for text in texts[:most])
    return shown + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def row_numbers(rows: np.ndarray) -> str:
    """Row numbers for a message."""
    shown = ", ".join(map(str, rows[:10]))
    return f"row{'s' * (len(rows) > 1)} {shown}" + (f" and {len(rows) - 10:,} more" if len(rows) > 10 else "")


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

    def describe_first(self, where: np.ndarray) -> str:
        """The first of the marked cells, for a message."""
        index = int(where.argmax())
        text = self.cells.slice(index, 1).cast(pa.large_string())[0].as_py()
        cell = "an empty cell" if text is None else quoted([text])
        return f"row {self.rows[index]}, column {quoted([self.name])}: {cell}"


@dataclass
class ReadContext:
    name: str
    options: LogOptions
    spell: Callable[[str], str]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: list[np.ndarray] = field(default_factory=list)  # row numbers
    delimiter: str | None = None
    decimal: str | None = None  # this and the next: what one column has shown holds for the others
    day_first: bool | None = None
    assumed_seconds: bool = False  # for durations with no unit
    lists_visits: bool = False  # whether the format says that rows with one id are a job's visits
    zero: int | None = None  # the second, counted from 1970, from which this log's nanoseconds count

    def __post_init__(self) -> None:
        for option in fields(self.options):
            value = getattr(self.options, option.name)
            if value is not None and (wanted := _unmet_requirement(option.name, value)):
                raise self.error(f"{self.spell(option.name)} must be {wanted}, not {value!r}.")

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
    if option in ("duration_scale", "bin"):
        return None if isinstance(value, Real) and 0 < float(value) < math.inf else "a positive number"
    if not isinstance(value, str):
        return "text"
    if option == "decimal" and value not in (".", ","):
        return "'.' or ','"
    if option.endswith("_unit") and not nanoseconds(value):
        return f"one of {UNIT_NAMES}"
    if option == "time_zone":
        try:
            ZoneInfo(value)
        except (KeyError, ValueError, OSError):
            return "the name of a time zone, such as 'Europe/Zurich' or 'UTC'"
    return None
