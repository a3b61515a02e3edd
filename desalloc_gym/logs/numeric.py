"""Numbers with either decimal mark, and durations."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from desalloc_gym.logs.bulk_match import BulkMatch
from desalloc_gym.logs.table import Column, Reading, cast_in_chunks, quoted, split_header, to_mask
from desalloc_gym.util.times import SECOND, UNIT_NAMES, nanoseconds

OF_CALLS = "aht|asa$|acw|acd|speed|call|talk|handl|hold|wrap|answer"  # in names of columns
_SPACERS = " '’\xa0\u202f"
_CLOCK = rb"(?:(?P<d>\d{1,5})(?: days?,? |[.-]))?(?P<h>\d{1,9}):(?P<min>\d\d?):(?P<s>\d\d?)(?:[.,](?P<part>\d+))?"
_PAIR = rb"(?P<large>\d{0,9}):(?P<small>\d\d)(?:[.,](?P<part>\d+))?"
_SUFFIXED = rb"(?P<whole>\d{1,15})(?:(?:\.|,(?!\d{3}\D))(?P<part>\d+))? ?(?P<unit>[a-z\xc2\xb5\xce\xbc]+)\.?"
_AMOUNT = rb"(?:(?P<X>\d{1,9})(?:(?:\.|,(?(iso)|(?!\d{3}\D)))(?P<X_part>\d+))? ?(?:%b) ?)?"
_SIZES = {"w": 604_800, "d": 86_400, "h": 3600, "min": 60, "s": 1}
_WORDS = (b"w|weeks?", b"d|days?", b"h|hrs?|hours?", b"m|mins?|minutes?", b"s|secs?|seconds?")
_W, _D, _H, _M, _S = (_AMOUNT.replace(b"X", name.encode()) % word for name, word in zip(_SIZES, _WORDS, strict=True))
# 1h 30m, or PT1H30M. Before the T, an M would be a month, which has no fixed length.
_SPELLED = rb"(?P<iso>P)?(?=T?\d)" + _W + _D + rb"(?:(?(iso)T)" + _H + _M + _S + rb")?(?<=[a-z])(?<!T)"
_DURATIONS = [re.compile(pattern, re.IGNORECASE) for pattern in (_CLOCK, _PAIR, _SUFFIXED, _SPELLED)]


def _are_numbers(cells: pa.Array, decimal: str) -> np.ndarray:
    """Which cells are numbers if this is the decimal mark."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{',.'.replace(decimal, '')}{_SPACERS}]\d{{3}})+)"
    return to_mask(pc.match_substring_regex(cells, rf"^[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"))


def normalised_numbers(column: Column, reading: Reading, every_digit: bool = True) -> pa.Array:
    """A column's numbers as Python writes them, and null in its other cells. Floats may do, unless `every_digit`."""
    cells, decimal = column.cells, reading.options.decimal
    if decimal == "." or (decimal is None and reading.delimiter != ";"):
        try:
            numbers = cast_in_chunks(cells, pa.float64())
            return cells if every_digit else numbers
        except pa.ArrowInvalid:
            pass
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.utf8_normalize(cells, "NFKC")  # digits of full width
    fits = {mark: _are_numbers(cells, mark) for mark in decimal or ".,"}
    decimal = decimal or _decimal_mark(column, fits["."], fits[","], reading)
    cells = pc.if_else(fits[decimal], cells, None)
    grouping = ",.".replace(decimal, "") + _SPACERS
    if pc.any(pc.match_substring_regex(cells, f"[{grouping}]")).as_py():
        cells = pc.replace_substring_regex(cells, f"[{grouping}]", "")
    return pc.replace_substring(cells, ",", ".") if decimal == "," else cells


def _decimal_mark(column: Column, point: np.ndarray, comma: np.ndarray, reading: Reading) -> str:
    only_point, only_comma = (point & ~comma).sum(), (comma & ~point).sum()
    if only_point or only_comma:
        reading.decimal = "." if only_point >= only_comma else ","
        return reading.decimal
    either = point & to_mask(pc.match_substring_regex(column.cells, "[.,]"))  # such as 1,234
    if not either.any():
        return "."
    if reading.decimal:
        return reading.decimal
    # The separator suggests a mark, which is believed if the cells use it and not the other.
    suggested, other = ",." if reading.delimiter == ";" else ".,"
    if not (either & to_mask(pc.match_substring(column.cells, other))).any():
        return suggested
    raise reading.error(
        f"{column.describe_first(either)} could have a decimal mark or a thousands separator. "
        f"Give the decimal mark with {reading.spell('decimal')}."
    )


def floats(cells: pa.Array) -> np.ndarray:
    """NaN where a cell holds no finite number."""
    values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan)


def in_seconds(values: np.ndarray, unit: int | np.ndarray) -> np.ndarray:
    # Dividing by 1000 gives the same float as reading the number in seconds. Multiplying by 0.001 does not.
    return values * np.maximum(unit / SECOND, 1) / np.maximum(SECOND / unit, 1)


def read_numbers(column: Column, reading: Reading) -> np.ndarray:
    """NaN where a cell holds none."""
    return floats(normalised_numbers(column, reading, every_digit=False) if column.is_text else column.cells)


def read_durations(column: Column, times: Column, timed: bool, reading: Reading) -> tuple[np.ndarray, bool]:
    """Durations on the clock of `times`, which counts seconds if `timed`. NaN where a cell holds none.

    The flag says that they are bare numbers which were taken for seconds, for the caller to judge.
    """
    options, spell = reading.options, reading.spell
    written = split_header(column.name)[1]
    unit = nanoseconds(options.duration_unit or written)
    if pa.types.is_duration(column.cells.type):
        values = in_seconds(floats(column.cells.cast(pa.int64())), nanoseconds(column.cells.type.unit))
        bare = np.zeros(len(values), bool)
    elif pa.types.is_timestamp(column.cells.type):
        raise reading.error(
            f"column {quoted([column.name])} holds moments, not durations. Name it with {spell('end')}."
        )
    else:
        values = read_numbers(column, reading)
        bare = ~np.isnan(values)
        if column.is_text and (column.filled & ~bare).any():
            values = np.where(bare, values, _spelled_durations(column, unit, written, reading))

    guessed = False
    if bare.any() and unit:
        values = np.where(bare, in_seconds(values, unit), values)
    elif bare.any() and options.duration_scale is None:
        times_written = split_header(times.name)[1]
        if (written and written != times_written) or nanoseconds(options.time_unit or times_written) > SECOND:
            raise reading.error(
                f"the unit of column {quoted([column.name])} is unknown. Give it with {spell('duration_unit')} "
                f"({UNIT_NAMES}), or give the seconds in one unit with {spell('duration_scale')}."
            )
        guessed = timed
    if not timed and unit not in (0, SECOND):
        raise reading.error(
            f"the durations have a unit, and the times in column {quoted([times.name])} have none. "
            f"Give it with {spell('time_unit')} ({UNIT_NAMES})."
        )
    if not timed and (unit or (~bare & ~np.isnan(values)).any()):
        reading.note(f"Column {times.name!r} is taken to be in seconds. If not, set {spell('time_unit')}.")
        reading.assumptions.append(f"column {times.name!r} is in seconds")
    return values, guessed


def assume_seconds(column: Column, typical: float, against: str | None, reading: Reading) -> None:
    """Say that a column with no unit is read in seconds, or refuse where its name or `against` speaks for another."""
    key, option = split_header(column.name)[0], reading.spell("duration_unit")
    if re.search("latency|response|elapsed|taken", key) and typical >= 10:
        against = "a column of that name often counts milliseconds"
    elif re.search("stay|^(a|avg|mean)?los$", key) and typical < 600:
        against = "a stay is often given in minutes, hours or days"
    if against:
        raise reading.error(
            f"column {quoted([column.name])} has no unit, and its typical value of {typical:,.6g} may not be seconds: "
            f"{against}. Give the unit with {option} ({UNIT_NAMES})."
        )
    reading.note(f"Column {column.name!r} is taken to be in seconds. If not, set {option}.")
    reading.assumptions.append(f"column {column.name!r} is in seconds")


def _spelled_durations(column: Column, unit: int, written: str, reading: Reading) -> np.ndarray:
    match = BulkMatch(column.cells, _DURATIONS)
    minutes, seconds, small = match.number("min"), match.number("s"), match.number("small")
    valid = match.matched & (small < 60)
    valid &= (np.maximum(minutes, seconds) < 60) | ~to_mask(pc.match_substring(column.cells, ":"))
    whole = sum(match.number(name) * size for name, size in _SIZES.items())
    part = match.number("part", decimals=9) + sum(
        match.number(f"{name}_part", decimals=9) * n for name, n in _SIZES.items()
    )
    whole += match.number("large") * 60 + small + match.number("whole")
    size = np.where(match.has("unit"), match.word("unit", nanoseconds), SECOND).astype(float)
    if (pair := match.has("large")).any():
        first = unit or {"hh:mm": nanoseconds("h"), "mm:ss": nanoseconds("min")}.get(written.lower(), 0)
        if not first and re.search(OF_CALLS, split_header(column.name)[0]):  # no call takes hours
            first = nanoseconds("min")
        if first not in (nanoseconds("h"), nanoseconds("min")):
            raise reading.error(
                f"{column.describe_first(pair)} could be hours and minutes, or minutes and seconds. "
                f"Set {reading.spell('duration_unit')} to h or to min."
            )
        size[pair] = first / 60
    size[~valid | (size == 0)] = np.nan
    return in_seconds((whole * 1e9 + part) / 1e9, size)
