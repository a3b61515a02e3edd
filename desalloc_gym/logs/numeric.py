"""Numbers with either decimal mark, and durations."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from desalloc_gym.logs.cells import cast_in_chunks, mask
from desalloc_gym.logs.reading import Column, Reading, listed
from desalloc_gym.logs.shapes import Shapes
from desalloc_gym.logs.units import SECOND, UNIT_NAMES, nanoseconds, split_header

_SPACERS = " '’\xa0\u202f"
_CLOCK = rb"(?:(?P<d>\d{1,5})(?: days?,? |\.))?(?P<h>\d{1,9}):(?P<min>\d\d?):(?P<s>\d\d?)(?:[.,](?P<part>\d+))?"
_PAIR = rb"(?P<large>\d{1,9}):(?P<small>\d\d)(?:[.,](?P<part>\d+))?"
_SUFFIXED = rb"(?P<whole>\d{1,15})(?:(?:\.|,(?!\d{3}\D))(?P<part>\d+))? ?(?P<unit>[a-z\xc2\xb5\xce\xbc]+)\.?"
_SPELLED = (  # 1h 30m, PT1H30M
    rb"P?(?=T?\d)(?:(?P<d>\d{1,9}) ?d(?:ays?)? ?)?T?(?:(?P<h>\d{1,9}) ?h(?:rs?|ours?)? ?)?"
    rb"(?:(?P<min>\d{1,9}) ?m(?:ins?|inutes?)? ?)?(?:(?P<s>\d{1,9})(?:\.(?P<part>\d+))? ?s(?:ecs?|econds?)?)?(?<=[a-z])"
)
_DURATIONS = [re.compile(pattern, re.IGNORECASE) for pattern in (_CLOCK, _PAIR, _SUFFIXED, _SPELLED)]


def _fits(cells: pa.Array, decimal: str) -> np.ndarray:
    """Which cells are numbers if this is the decimal mark."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{',.'.replace(decimal, '')}{_SPACERS}]\d{{3}})+)"
    return mask(pc.match_substring_regex(cells, rf"^[+-]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"))


def plain_digits(column: Column, reading: Reading) -> pa.Array:
    """A column's numbers as Python writes them, and null in its other cells."""
    cells, decimal = column.cells, reading.options.decimal
    if decimal == "." or (decimal is None and reading.delimiter != ";"):
        try:
            cast_in_chunks(cells, pa.float64())
            return cells
        except pa.ArrowInvalid:
            pass
    fits = {mark: _fits(cells, mark) for mark in decimal or ".,"}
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
    either = point & mask(pc.match_substring_regex(column.cells, "[.,]"))  # such as 1,234
    if not either.any():
        return "."
    if reading.decimal:
        return reading.decimal
    # The separator suggests a mark, which is believed if the cells use it and not the other.
    suggested, other = ",." if reading.delimiter == ";" else ".,"
    if not (either & mask(pc.match_substring(column.cells, other))).any():
        return suggested
    raise reading.error(
        f"{column.cite(either)} could have a decimal mark or a thousands separator. "
        f"Give the decimal mark with {reading.spell('decimal')}."
    )


def floats(cells: pa.Array) -> np.ndarray:
    """NaN where a cell holds no finite number."""
    values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan)


def in_seconds(values: np.ndarray, unit: int | np.ndarray) -> np.ndarray:
    # Dividing by 1000 gives the same float as reading the number in seconds. Multiplying by 0.001 does not.
    return values * np.maximum(unit / SECOND, 1) / np.maximum(SECOND / unit, 1)


def read_durations(column: Column, times: Column, timed: bool, reading: Reading) -> np.ndarray:
    """Durations on the clock of `times`, which counts seconds if `timed`. NaN where a cell holds none."""
    options, spell = reading.options, reading.spell
    written = split_header(column.name)[1]
    unit = nanoseconds(options.duration_unit or written)
    if pa.types.is_duration(column.cells.type):
        values = in_seconds(floats(column.cells.cast(pa.int64())), nanoseconds(column.cells.type.unit))
        bare = np.zeros(len(values), bool)
    elif pa.types.is_timestamp(column.cells.type):
        raise reading.error(
            f"column {listed([column.name])} holds moments, not durations. Name it with {spell('end')}."
        )
    else:
        values = floats(plain_digits(column, reading) if column.is_text else column.cells)
        bare = ~np.isnan(values)
        if column.is_text and (column.filled & ~bare).any():
            values = np.where(bare, values, _spelled_durations(column, unit, written, reading))

    if bare.any() and unit:
        values = np.where(bare, in_seconds(values, unit), values)
    elif bare.any() and options.duration_scale is None:
        times_written = split_header(times.name)[1]
        if (written and written != times_written) or nanoseconds(options.time_unit or times_written) > SECOND:
            raise reading.error(
                f"the unit of column {listed([column.name])} is unknown. Give it with {spell('duration_unit')} "
                f"({UNIT_NAMES}), or give the seconds in one unit with {spell('duration_scale')}."
            )
        if timed:
            reading.note(f"Column {column.name!r} is taken to be in seconds. If not, set {spell('duration_unit')}.")
    if not timed and unit not in (0, SECOND):
        raise reading.error(
            f"the durations have a unit, and the times in column {listed([times.name])} have none. "
            f"Give it with {spell('time_unit')} ({UNIT_NAMES})."
        )
    if not timed and (unit or (~bare & ~np.isnan(values)).any()):
        reading.note(f"Column {times.name!r} is taken to be in seconds. If not, set {spell('time_unit')}.")
    return values


def _spelled_durations(column: Column, unit: int, written: str, reading: Reading) -> np.ndarray:
    shapes = Shapes(column.cells, _DURATIONS)
    minutes, seconds, small = shapes.number("min"), shapes.number("s"), shapes.number("small")
    valid = shapes.matched & (small < 60)
    valid &= (np.maximum(minutes, seconds) < 60) | ~mask(pc.match_substring(column.cells, ":"))
    whole = shapes.number("d") * 86400 + shapes.number("h") * 3600 + minutes * 60 + seconds
    whole += shapes.number("large") * 60 + small + shapes.number("whole")
    size = np.where(shapes.has("unit"), shapes.word("unit", nanoseconds), SECOND).astype(float)
    if (pair := shapes.has("large")).any():
        first = unit or {"hh:mm": nanoseconds("h"), "mm:ss": nanoseconds("min")}.get(written.lower(), 0)
        if first not in (nanoseconds("h"), nanoseconds("min")):
            raise reading.error(
                f"{column.cite(pair)} could be hours and minutes, or minutes and seconds. "
                f"Set {reading.spell('duration_unit')} to h or to min."
            )
        size[pair] = first / 60
    size[~valid | (size == 0)] = np.nan
    return in_seconds((whole * 1e9 + shapes.number("part", decimals=9)) / 1e9, size)
