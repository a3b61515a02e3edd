"""Logs of counts, such as interval reports and monitoring exports: telling them from logs of jobs, and reading them."""

import contextlib
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from desalloc_gym.logs.columns import BIN_ENDS, BIN_STARTS, PER_JOB, STATIONS, named_column, names_job
from desalloc_gym.logs.dates import holds_dates, holds_dates_or_clocks, holds_times_of_day
from desalloc_gym.logs.labels import read_stations
from desalloc_gym.logs.log import Counts, LogError
from desalloc_gym.logs.numeric import OF_CALLS, assume_seconds, read_durations, read_numbers
from desalloc_gym.logs.table import SUMMARY, TEXT, Column, Reading, quoted, split_header, to_mask, words_of
from desalloc_gym.logs.times import Times, check_one_day, local_clock, read_times
from desalloc_gym.util.times import SECOND, UNIT_NAMES, WEEKDAYS, nanoseconds, seconds

_MEAN = r"\b(avg|average|mean)\b"
# What a column of figures holds, by the words of its name. The first that fits counts.
_FIGURES = {
    "other": r"%|\b(pct|percent\w*|ratio|service level|sla?|occupancy|utili[sz]ation|max\w*|minimum|longest|median"
    r"|p\d\d+|within|forecast\w*|required|target|outbound|unique|errors?|bytes|tokens|size|cost|price|cpu|memory"
    r"|revenue|temp|temperature|unnamed|index|id|year|quarter|month|weekday)\b|^(week|day)$"
    r"|(aband|answer|loss|drop).* rate|time.* aband|(avg|average).* aband",
    "wait": rf"\basa\b|speed of answer|{_MEAN}.*\b(wait|waiting|delay|queue|answer|speed)\b",
    "duration": rf"\b(aht|alos)\b|{_MEAN}.*\b(handl|dur|servic|latenc|respons|stay|los\b|process)"
    rf"|\b(handl|dur|latenc|respons).*{_MEAN}",
    "work": r"\b(total|sum)\b.*\b(handl\w* time|duration)",
    "part": rf"{_MEAN}.*\b(talk|acd|hold|wrap|acw|after call)\b|^(att|acw)$",
    "abandoned": r"\b(aban\w*|abn|missed|lwbs)\b",
    "rejected": r"\b(rejected|blocked|dropped|lost|busy|refused|throttled)\b",
    "answered": r"\b(answered|handled|served|completed|accepted|acd calls)\b|^(answer|handle)$",
    "time": r"\b(time|duration|latency|wait|delay|took)\b",
    "agents": r"\b(agents?|staff|staffed|staffing|fte|operators|servers|replicas|pods|instances|workers)\b",
    "offered": r"\b(offer|offered|nco|arrivals|arrived|incoming|inbound|received|presented)\b",
    "count": r"count$|\b(counts?|volume|calls|requests?|reqs?|hits|contacts|chats|emails|tickets|jobs|visits|visitors"
    r"|customers|patients|passengers|orders|transactions|invocations|messages|events|sessions|trips|[rqt]p[sm])\b",
    "value": r"^(n|y|value|values|number|rate|throughput|demand|traffic)$",
    "total": r"^(grand )?(total|sum|all)$",
}
_FILLERS = rf"{_FIGURES['offered']}|{_FIGURES['count']}|\b(total|number|num|no|n|of|call|sum|actual|per \w+)\b"
_PLAIN_COUNTS = "offer|arriv|calls|requests|volume|contacts|jobs|hits|^(count|n|[rqt]p[sm])$"  # which no job has
_NUMBERED = "(?i)interval|period|bin|bucket|slot|half"
_MEANS = ("duration", "wait")
_CLOCK = r"\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?"


def _figure(name: str) -> str:
    text = " ".join(words_of(name[:200])) + " %" * ("%" in name)
    found = next((figure for figure, pattern in _FIGURES.items() if re.search(pattern, text)), "")
    has_unit = nanoseconds(split_header(name)[1]) and not re.search(r"[ _][A-Z]$| .$", name)  # which Ward D has not
    return "time" if not found and has_unit and not _per(name) else found


def _per(name: str) -> float:
    """The seconds per which a column's name says that it counts, as in `requests/s` or `rpm`, or 0."""
    if match := re.search(r"(?i)(?:/|(?<![a-z])per)[ _]?(\d*) ?([a-z]+)", name):
        return int(match[1][:6] or 1) * nanoseconds(match[2]) / SECOND
    return next(({"s": 1, "m": 60}[word[2]] for word in words_of(name) if re.fullmatch("[rqt]p[sm]", word)), 0)


def _station_in(name: str) -> str:
    """What is left of a column's name without the words for its figure: `Sales` of `Sales AHT (s)`."""
    text = re.sub(r"[(\[].*[)\]]|_|/\w+$", " ", name[:200])
    text = re.sub(rf"(?i){_FILLERS}|{_MEAN}|\b(aht|asa|aban\w*|answered|handled?|time|duration|agents)\b", " ", text)
    return " ".join(text.split()).strip(" -:.#")


def choose_counts(header: Sequence[str], head: Callable[[int], Column], reading: Reading) -> dict[str, int] | None:
    """The position of each role's column, or None for a log of jobs. `head` gives a column's first cells.

    A figure's role ends in its station where stations stand in columns, as in `count:Sales`, and otherwise in a colon.
    """
    options, spell = reading.options, reading.spell
    of_jobs = [role for role in ("start", "end", "rejected", "job") if getattr(options, role)]
    if options.count and of_jobs:
        raise reading.error(f"a row of counts is not a job, so {spell(of_jobs[0])} cannot go with {spell('count')}.")
    if options.count == "" or of_jobs or len(header) > 1000:
        return None
    stated = bool(options.count or options.bin or options.rate_unit)
    keys, figures = [split_header(name)[0] for name in header], [_figure(name) for name in header]
    given = {
        role: named_column(header, role, name, reading)
        for role in ("arrival", "date", "station", "duration", "wait")
        if (name := getattr(options, role))
    }
    per_job = [i for i, key in enumerate(keys) if key in PER_JOB or i == given.get("duration")]
    per_job = [i for i in per_job if figures[i] not in _MEANS and (keys[i] != "service" or _holds_numbers(head(i)))]
    if not stated and per_job and not {"offered", "count", "value"} & set(figures):
        return None
    chosen = _choose_times(keys, head, given)
    free = [i for i in range(len(header)) if i not in {*chosen.values(), *given.values()}]
    numeric = [i for i in free if _holds_numbers(head(i))]
    counts = _named_counts(header, reading) or _guessed_counts(header, figures, numeric)
    if not counts or chosen.keys().isdisjoint(("arrival", "end")):
        if stated:
            role, what = ("arrival", "times") if counts else ("count", "counts")
            raise reading.error(
                f"no column of {what} was found. Name it with {spell(role)}. The columns are {quoted(header)}."
            )
        return None
    labels = [i for i in free if i not in numeric + counts and not figures[i] and _holds_labels(head(i))]
    named = (i for names in STATIONS for i in free if keys[i] in names and i not in counts + per_job)
    if options.station != "" and (station := given.get("station", next(named, None))) is not None:
        chosen["station"] = station

    is_named = figures[counts[0]] in ("offered", "count", "answered")
    if not options.count:
        bins = _find_bins({role: head(i) for role, i in chosen.items()}, [head(i) for i in labels], reading)
        has_means = is_named and ("duration" in figures or "part" in figures)
        has_ends = {"arrival", "end"} <= chosen.keys() and not figures[counts[0]]
        like_jobs = has_ends or any(names_job(header[i]) for i in free)
        only_counts = is_named and not per_job  # with no durations, the rows could not be read as jobs
        evident = {"regular": not like_jobs or has_means or only_counts, "sparse": only_counts, "few": has_means}
        evident |= dict.fromkeys(("repeated", "unreadable"), only_counts and has_means and not {"end"} & {*keys})
        if not (stated or evident.get(bins or "")):
            return None
        plainly = re.search(_PLAIN_COUNTS, keys[counts[0]])
        if per_job and not (stated or has_means or plainly):
            raise reading.error(
                f"the times are evenly spaced, so a row could be a job, or a bin with its count in "
                f"{quoted([header[counts[0]]])}. Name that column with {spell('count')}, or set it to '' for jobs."
            )
        rivals = counts if len(counts) > 1 and "station" in chosen else []
        if is_named and len(counts) > 1 and not all(_station_in(header[i]) for i in counts):
            rivals = counts
        elif is_named and (not plainly or _station_in(header[counts[0]])):  # perhaps one station among others
            unnamed = [i for i in numeric if not figures[i] and len(head(i).sample().unique()) > 2 and i not in per_job]
            rivals = counts + unnamed if unnamed else rivals
        if rivals:
            names = quoted(header[i] for i in rivals)
            raise reading.error(f"the counts could be in any of {names}. Name one or several with {spell('count')}.")
        if "station" not in chosen and options.station is None and len(counts) == 1:
            chosen |= {f"label {n}": i for n, i in enumerate(labels)}
    elif len(counts) > 1:
        chosen.pop("station", None)
    others = {i: figures[i] for i in free if i not in counts and i != chosen.get("station")}
    others |= {i: "duration" for i in per_job[:1] if "duration" not in figures and "part" not in figures}
    others |= {
        i: "duration" for i in others if figures[i] == "work" and {"duration", "part"}.isdisjoint(others.values())
    }
    for role in _MEANS:
        if getattr(options, role) is not None:
            dropped = (role, "part") if role == "duration" else (role,)
            others = {i: figure for i, figure in others.items() if figure not in dropped}
            others |= {given[role]: role} if role in given else {}
    chosen |= _choose_figures(header, counts, others, reading)
    if unread := [header[i] for i in numeric if i not in chosen.values()]:
        reading.note(f"These columns were not used: {quoted(unread)}.")
    return chosen


def _holds_numbers(column: Column) -> bool:
    """Whether most of its first cells are numbers. So they may be, if all are blank."""
    some = column.sample()
    numbers = to_mask(pc.match_substring_regex(some, r"^[-+]?[\d.,'’ \x{a0}\x{202f}]+([eE][-+]?\d+)?$"))
    return bool(column.name and 2 * numbers.sum() >= (~Column("", some, column.rows).blank).sum())


def _holds_labels(column: Column) -> bool:
    names = {name.casefold()[:3] for name in column.sample().to_pylist()}
    varies = column.is_text and len(column.cells.drop_null().unique()) > 1
    return varies and not holds_dates_or_clocks(column.sample()) and not names <= {day[:3] for day in WEEKDAYS}


def _choose_times(keys: Sequence[str], head: Callable[[int], Column], given: dict[str, int]) -> dict[str, int]:
    """The columns that place a row in time: its start, its end or both, and what gives the date of a time of day."""
    samples = {i: _without_ends(head(i).sample()) for i in range(len(keys))}
    days = [i for i, some in samples.items() if holds_dates(some, evident=keys[i] not in ("date", "day"))]
    moments = [i for i, some in samples.items() if holds_dates(some, evident=True, clocks=True)]
    moments = [i for i in moments if i not in days and not re.search(OF_CALLS, keys[i]) and keys[i] not in PER_JOB]
    ends = [i for i in moments if keys[i] in BIN_ENDS] or [i for i, key in enumerate(keys) if key in BIN_ENDS]
    starts = [i for i in moments if keys[i] in BIN_STARTS]
    starts += [i for i, key in enumerate(keys) if key in BIN_STARTS and i not in days + moments]
    starts += [] if ends else moments + days + [i for i, key in enumerate(keys) if key in ("date", "day", "week")]
    starts = [given["arrival"]] if "arrival" in given else starts
    ends = [i for i in ends if i not in starts[:1]]
    if not (chosen := {role: found[0] for role, found in (("arrival", starts), ("end", ends)) if found}):
        return chosen
    clock = next(iter(chosen.values()))
    numbered = re.match("hour|interval|period|time$|slot", keys[clock]) and _hours(head(clock)) is not None
    if "date" in given or numbered or holds_times_of_day(samples[clock]):
        if "date" not in given and {"year", "month", "day"} <= set(keys):
            return chosen | {part: keys.index(part) for part in ("year", "month", "day")}
        weekdays = [i for i, key in enumerate(keys) if key in ("day", "weekday", "dayofweek", "date")]
        if found := [given["date"]] if "date" in given else [i for i in days + weekdays if i != clock]:
            chosen["date"] = found[0]
    return chosen


def _named_counts(header: Sequence[str], reading: Reading) -> list[int]:
    text = reading.options.count or ""
    names = [text] if text and text in header else filter(None, map(str.strip, text.split(",")))
    return list(dict.fromkeys(named_column(header, "count", name, reading) for name in names))


def _guessed_counts(header: Sequence[str], figures: Sequence[str], numeric: list[int]) -> list[int]:
    """The columns of the likeliest kind of name. Several are the stations', beside which a total is none."""
    for figure in ("offered", "count", "answered", "value", "", "total"):
        if found := [i for i in numeric if figures[i] == figure]:
            parts = [i for i in found if not re.match(SUMMARY, header[i])]
            return parts if len(parts) > 1 else found
    return []


def _choose_figures(
    header: Sequence[str], counts: list[int], others: dict[int, str], reading: Reading
) -> dict[str, int]:
    chosen = {}
    for count in counts:
        station = (_station_in(header[count]) if _figure(header[count]) else "") or header[count]
        station = station if len(counts) > 1 else ""
        chosen[f"count:{header[count] if f'count:{station}' in chosen else station}"] = count
        for figure in (*_MEANS, "part", "abandoned", "rejected", "answered", "agents"):
            found = [i for i in others if others[i] == figure]
            own = [i for i in found if _station_in(header[i]).casefold() == _station_in(header[count]).casefold()]
            if figure == "part":  # talk, hold and wrap-up add up to the time for which an agent is taken
                parts = [] if f"duration:{station}" in chosen else own if station else found
                chosen |= {f"duration{'+' * n}:{station}": i for n, i in enumerate(parts)}
            elif found := own or ([] if station and (figure not in _MEANS or len(found) > 1) else found):
                if len(found) > 1 and figure == "duration":
                    names = quoted(header[i] for i in found)
                    raise reading.error(
                        f"the mean duration could be any of {names}. Name one with {reading.spell(figure)}."
                    )
                chosen[f"{figure}:{station}"] = found[0]
    return chosen


def _find_bins(columns: dict[str, Column], labels: list[Column], reading: Reading) -> str | None:
    """Whether the first rows are bins: "regular" if most follow one another, "sparse" if they only keep to a grid.

    Jobs are neither: their times are uneven, which gives None, or rounded and "repeated". The times may also be too
    "few" to tell, or "unreadable".
    """
    for day_first in dict.fromkeys((reading.options.day_first, True)):
        trial = replace(reading.trial(), of_counts=True)
        trial.options = replace(trial.options, day_first=day_first, time_zone=trial.options.time_zone and "UTC")
        with contextlib.suppress(LogError):
            times, ends = _read_bin_times(columns, trial)
            start = times.since(times.values[times.valid][:1].sum())[times.valid]
            if len(np.unique(start)) < 3 and 2 * times.valid.sum() >= len(times.valid):
                return "few"
            station = np.zeros(len(start), np.int64)
            for column in [columns.get("station"), *labels[:3]]:  # until each series has one row at a time
                if column is not None:
                    codes = column.labels[1]
                    station = station * len(codes) + codes[times.valid]
                if not len(gaps := _gaps(start, station)) or (gaps == 0).mean() <= 0.05:
                    break
            if (gaps > 0).sum() < 2 or (gaps == 0).mean() > 0.05:
                return "repeated" if (gaps == 0).sum() > 0.3 * len(gaps) else None
            width = _width(start, station)
            if ends is not None and np.nanmean(np.abs(ends.since(times.values) / width - 1) < 0.1) < 0.9:
                return None
            if (np.abs(gaps / width - 1) < 0.1).mean() > 0.6:
                return "regular"
            return "sparse" if width >= 1 and (gaps % width == 0).mean() > 0.95 else None
    return "unreadable"


def _gaps(start: np.ndarray, station: np.ndarray) -> np.ndarray:
    order = np.lexsort((start, station))
    return np.diff(start[order])[np.diff(station[order]) == 0]


def _width(start: np.ndarray, station: np.ndarray) -> float:
    """The shortest usual gap between a station's rows, or between any where those are far apart. 0 if there is none."""
    for gaps in (_gaps(start, station), np.diff(np.unique(start))):
        if not len(gaps := gaps[gaps > 0]):
            width = 0.0
            continue
        near = gaps[gaps < 1.25 * np.quantile(gaps, 0.05, method="lower")]  # a scraper's clock jitters
        width = float(np.quantile(near, 0.5, method="lower"))
        if 2 * len(near) > len(gaps) > 10:
            break
    return float(round(width)) if width > 5 and abs(width - round(width)) < width / 100 else width


def _without_ends(cells: pa.Array) -> pa.Array:
    """Ranges such as 08:00-08:30 as their starts. After a date, an end that hardly varies is an offset from UTC."""
    cells = pc.replace_substring_regex(cells, rf"({_CLOCK})(?: +[-–] +| ?– ?| to ){_CLOCK}$", r"\1")
    ends = pc.extract_regex(cells, rf"[ T]{_CLOCK}-(?P<end>{_CLOCK})$").field("end")
    lead = "^" if len(ends.unique()) < 6 else ""
    return pc.replace_substring_regex(cells, rf"{lead}({_CLOCK})-{_CLOCK}$", r"\1")


def _hours(column: Column) -> np.ndarray | None:
    """The minutes of the day, in a column that numbers the hours or writes times like 830."""
    texts = pc.replace_substring_regex(column.cells.cast(TEXT), r"\.0$", "")
    whole = to_mask(pc.match_substring_regex(texts, r"^\d{1,4}$"))
    if 2 * whole.sum() <= len(whole):
        return None
    numbers = pc.if_else(whole, texts, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    if np.nanmax(numbers) <= 24 and re.search("hour|time", column.name.lower()):
        return (
            numbers - (np.nanmax(numbers) == 24 and np.nanmin(numbers) == 1 and "end" not in column.name.lower())
        ) * 60
    return numbers // 100 * 60 + numbers % 100 if np.nanmax(numbers % 100) < 60 <= np.nanmax(numbers) <= 2400 else None


def _read_bin_times(columns: dict[str, Column], reading: Reading) -> tuple[Times, Times | None]:
    """The times of the rows, which are ends if they have no starts, and their ends if they have both."""
    column, date = columns.get("arrival") or columns["end"], columns.get("date")
    if "year" in columns:
        parts = [pc.replace_substring_regex(columns[p].cells.cast(TEXT), r"\.0$", "") for p in ("year", "month", "day")]
        date = replace(columns["day"], cells=pc.binary_join_element_wise(*parts, pa.scalar("-", TEXT)))
    if column.is_text:
        column = replace(column, cells=_without_ends(column.cells))
    if (date or split_header(column.name)[0].startswith("hour")) and (minutes := _hours(column)) is not None:
        clocks = [None if np.isnan(minute) else f"{minute // 60:.0f}:{minute % 60:02.0f}" for minute in minutes]
        column = replace(column, cells=pa.array(clocks, TEXT))
    elif nanoseconds(column.name) and not reading.options.time_unit and not holds_dates_or_clocks(column.sample()):
        numbers = read_numbers(column, reading)
        if np.nanmax(numbers, initial=0) < 1e7:
            column = replace(column, name=f"{column.name} ({column.name})")  # they are numbered, as `minute` 0, 1, 2
    if date is not None and date.is_text:
        names = pa.array([day[:3] for day in WEEKDAYS], TEXT)
        weekday = pc.index_in(pc.utf8_lower(pc.utf8_slice_codeunits(date.cells, 0, 3)), names)
        if 2 * weekday.null_count < len(weekday) and not holds_dates(date.sample(), evident=True):
            times = read_times(column, None, reading)
            days = weekday.fill_null(0).to_numpy().astype(np.int64) * 86_400 * SECOND
            return replace(times, values=times.values + days, valid=times.valid & to_mask(weekday.is_valid())), None
    times = read_times(column, date, reading)
    return times, read_times(columns["end"], date, reading, after=times) if {
        "arrival",
        "end",
    } <= columns.keys() else None


def read_counts(columns: dict[str, Column], reading: Reading) -> Counts:
    """Read each row's bin and figures, and give one row for each bin and station."""
    columns = _clocks_as_rows(_without_summaries(columns, reading))
    times, ends = _read_bin_times(columns, reading)
    reading.bad_cells(times.column, ~times.valid, "is not a time", "Write it like 2024-03-31 14:05:00 or as a number")
    names = [role.partition(":")[2] for role in columns if role.startswith("count:")]
    figures = [_read_figures(columns, name, times, reading) for name in names]
    rows, positions = times.column.rows, np.tile(np.arange(len(times.valid)), len(names))
    values = {
        figure: np.concatenate([each.get(figure, np.full(len(rows), np.nan)) for each in figures])
        for figure in dict.fromkeys(figure for each in figures for figure in each)
    }
    label = columns.get("station")
    if len(names) > 1:
        label = Column(
            "the header", pa.array(names, TEXT).take(np.repeat(range(len(names)), len(rows))), rows[positions]
        )
    elif label is None and 2 * len(np.unique(times.values)) <= len(rows) + 1 and len(rows) > 2:
        label = _only_label([column for role, column in columns.items() if role.startswith("label ")], reading)
    open_ = np.flatnonzero(~np.isnan(values["count"]) & reading.kept(rows)[positions])
    if not values["count"][open_].sum() > 0:
        raise reading.error("the counts add up to 0, so the log has no jobs.")
    open_ = open_[np.argsort(times.values[positions[open_]], kind="stable")]
    stations, station, kept = read_stations(label and label.take(open_), rows[positions[open_]], reading)
    index, values = positions[open_[kept]], {figure: each[open_[kept]] for figure, each in values.items()}

    if "date" not in columns and len(names) == 1:
        in_file = np.argsort(index, kind="stable")
        check_one_day(times, np.isin(np.arange(len(rows)), index), station[in_file], reading)
    start = times.since(np.zeros(1) if times.plain else times.values[index[:1]])[index]
    width = _bin_width(start, station, None if ends is None else ends.since(times.values)[index], reading)
    if times.kind == "bare numbers" and _width(start, station) == 1 and re.match(_NUMBERED, times.column.name):
        if not reading.options.bin:
            raise reading.error(
                f"column {times.column.name!r} numbers the bins. Give their width with {reading.spell('bin')}."
            )
        start = start * width
    if "arrival" not in columns:
        reading.note(f"The times in column {times.column.name!r} are the ends of their bins.")
        times = replace(times, values=times.values - (width if times.plain else round(width * SECOND)))
        start = start - width * times.plain
    figured: dict[str, Any] = _per_bin(values, columns[f"count:{names[0]}"], station, width, reading)
    origin, clock_changes = local_clock(times, index, start[-1] + width, reading)
    used = {"arrival": f"{times.date.name} + {times.column.name}" if times.date else times.column.name}
    for role, column in columns.items():
        if (figure := role.partition(":")[0].rstrip("+")) != role:
            used[figure] = (
                f"{used[figure]}, {column.name}" if used.get(figure, column.name) != column.name else column.name
            )
    counts = Counts(
        start=start,
        width=width,
        station=station,
        stations=stations,
        columns=used | ({"station": label.name} if label else {}),
        notes=(),
        origin=origin,
        clock_changes=clock_changes,
        **figured,
    )
    counts = _merged(counts, reading)
    return replace(counts, notes=tuple(reading.notes), assumptions=tuple(dict.fromkeys(reading.assumptions)))


def _only_label(labels: list[Column], reading: Reading) -> Column | None:
    """The column that tells rows of one time apart, where no name says that it holds stations."""
    if len(labels) > 1:
        raise reading.error(
            f"the stations could be in any of {quoted(column.name for column in labels)}. "
            f"Name one with {reading.spell('station')}, or set it to '' to add up the rows of each time."
        )
    if labels and {*map(_figure, labels[0].sample().to_pylist())} & {
        "duration",
        "wait",
        "part",
        "answered",
        "abandoned",
    }:
        raise reading.error(f"column {labels[0].name!r} names figures. Give each figure a column of its own.")
    return labels[0] if labels else None


def _without_summaries(columns: dict[str, Column], reading: Reading) -> dict[str, Column]:
    """A report adds rows such as `Total` to its bins."""
    rows = next(iter(columns.values())).rows
    summary = np.zeros(len(rows), bool)
    for role, column in columns.items():
        if ":" not in role and column.is_text:
            summary |= to_mask(pc.match_substring_regex(column.cells, SUMMARY + ":?$" * ("station" in role)))
    if summary.all():
        return columns
    reading.left_out(rows[summary], "it sums up other rows")
    return {role: column.take(np.flatnonzero(~summary)) for role, column in columns.items()}


def _clocks_as_rows(columns: dict[str, Column]) -> dict[str, Column]:
    """A table with a row for each day and a column for each time of day, as one with a row for each of its cells."""
    counts = [column for role, column in columns.items() if role.startswith("count:")]
    clocks = _without_ends(pa.array([column.name for column in counts], TEXT))
    if len(counts) < 2 or "arrival" not in columns or not holds_times_of_day(clocks):
        return columns
    day, clock = np.divmod(np.arange(len(counts) * len(counts[0].rows)), len(counts))
    date = columns["arrival"].take(day)
    cells = pa.concat_arrays([column.cells.cast(TEXT) for column in counts]).take(clock * len(counts[0].rows) + day)
    arrival, count = (
        Column("the header", clocks.take(clock), date.rows),
        Column(f"{counts[0].name} to {counts[-1].name}", cells, date.rows),
    )
    return {"date": date, "arrival": arrival, "count:": count}


def _read_figures(columns: dict[str, Column], station: str, times: Times, reading: Reading) -> dict[str, np.ndarray]:
    """One station's figures, or those of all where stations stand in rows. NaN is a blank cell."""
    values: dict[str, np.ndarray] = {}
    for role, column in columns.items():
        figure, colon, name = role.partition(":")
        if not colon or name != station:
            continue
        if (figure := figure.rstrip("+")) in _MEANS:
            numbers, guessed = read_durations(column, times.column, times.kind != "bare numbers", reading)
            numbers = numbers * float(reading.options.duration_scale or 1)
            if guessed and (numbers > 0).any():
                typical = float(np.median(numbers[numbers > 0])) * (role == f"duration:{station}")
                brief = 0 < typical < 20 and re.search(OF_CALLS, column.name.casefold())
                assume_seconds(column, typical, "a call that short is likelier in minutes" if brief else None, reading)
        else:
            numbers = read_numbers(_without_thousands(column, reading), reading)
        what = "a duration" if figure in _MEANS else "a number"
        reading.bad_cells(column, ~(numbers >= 0) & ~column.blank, f"is not {what} of zero or more")
        values[figure] = values[figure] + np.nan_to_num(numbers) if figure in values else numbers
    if "duration" in values:
        values["duration"] = np.where(values["duration"] > 0, values["duration"], np.nan)
    lost = sum(np.nan_to_num(values[figure]) for figure in ("abandoned", "rejected") if figure in values)
    if _figure(name := columns[f"count:{station}"].name) == "answered":
        values["count"] = values["count"] + lost
        if values.keys().isdisjoint(("abandoned", "rejected")):
            reading.assumptions.append(f"no more jobs were offered than the log counts as served in {name!r}")
    if (answered := values.pop("answered", None)) is not None and "abandoned" not in values:
        values["abandoned"] = np.maximum(values["count"] - answered - lost, 0)
    if "duration" in values and re.match("(?i)total|sum", columns[f"duration:{station}"].name):
        served = values["count"] - lost if answered is None else answered
        values["duration"] = np.where(served > 0, values["duration"] / served, np.nan)
    return values | {figure: np.nan_to_num(values[figure]) for figure in ("abandoned", "rejected") if figure in values}


def _without_thousands(column: Column, reading: Reading) -> Column:
    """Calls come whole, so among numbers such as 987, the mark in 1,234 or 1.234 is not a decimal one."""
    if not column.is_text or reading.options.decimal or reading.options.rate_unit or _per(column.name):
        return column
    marked = to_mask(pc.match_substring_regex(column.cells, r"^[1-9]\d{0,2}([.,]\d{3})+$"))
    plain = to_mask(pc.match_substring_regex(column.cells, r"^\d{1,3}$"))
    if not marked.any() or not (marked | plain | column.blank).all():
        return column
    hundreds = to_mask(pc.match_substring_regex(column.cells, r"^\d{3}$")).any()
    below_ten = to_mask(pc.match_substring_regex(column.cells, r"^\d[.,]")).any()
    usual = {";": ".", ",": ","}.get(reading.delimiter or "", "no mark")
    if (hundreds and below_ten) or (
        _figure(column.name) in ("offered", "count") and usual in str(column.cells[int(marked.argmax())])
    ):
        return replace(column, cells=pc.replace_substring_regex(column.cells, "[.,]", ""))
    return column


def _bin_width(start: np.ndarray, station: np.ndarray, lengths: np.ndarray | None, reading: Reading) -> float:
    if reading.options.bin:
        return float(seconds(reading.options.bin))
    width = _width(start, station)
    if not width and lengths is not None and (lengths > 0).any():
        width = float(np.median(lengths[lengths > 0]))
    if not width:
        raise reading.error(f"every row has the same time. Give the width of a bin with {reading.spell('bin')}.")
    reading.note(f"Each row counts the jobs of a bin that is {width:g} long. If not, set {reading.spell('bin')}.")
    return width


def _per_bin(
    values: dict[str, np.ndarray], column: Column, station: np.ndarray, width: float, reading: Reading
) -> dict[str, np.ndarray]:
    """The figures, with rates and running totals turned into the jobs of each bin."""
    unit, count, option = reading.options.rate_unit, values["count"], reading.spell("rate_unit")
    per = nanoseconds(unit) / SECOND if unit else _per(column.name)
    order = np.argsort(station, kind="stable")
    same = np.diff(station[order]) == 0
    steps = np.diff(count[order])[same]
    if not unit and not per:
        key = split_header(column.name)[0]
        grows = len(steps) >= 12 and (steps >= 0).mean() > 0.98 and (steps > 0).mean() > 0.5
        if grows and re.search("total$|cumul", key):
            unit = "total"
        elif grows and not reading.options.count:
            raise reading.error(
                f"column {quoted([column.name])} only grows, so it may be a running total. Set {option} to total if it "
                "is, or to bin if each row counts its own jobs."
            )
        elif "rate" in words_of(column.name) or (
            (count % 1).any() and _figure(column.name) not in ("offered", "count")
        ):
            raise reading.error(
                f"column {quoted([column.name])} seems to hold rates and not whole numbers of jobs. Give the time that "
                f"they are per with {option} ({UNIT_NAMES}), or set it to bin if they are the jobs of each row."
            )
    for figure in values.keys() & {"count", "abandoned", "rejected"}:
        if unit == "total":  # a row's jobs are those up to the next reading. A counter that falls has begun again
            readings, rises = values[figure][order], np.full(len(order), np.nan)
            rises[order[:-1][same]] = np.where(np.diff(readings) < 0, readings[1:], np.diff(readings))[same]
            values[figure] = rises
        elif per:
            values[figure] = values[figure] * width / per
    if per or unit == "total":
        reading.note(f"Column {column.name!r} is read as {f'jobs per {per:g} s' if per else 'a running total'}.")
    return values


def _merged(counts: Counts, reading: Reading) -> Counts:
    """Rows of one bin and station add up. A few are averaged, if they are copies or in the hour that comes twice."""
    arrays: dict[str, Any] = {name: each for name, each in vars(counts).items() if isinstance(each, np.ndarray)}
    arrays = {name: each[~np.isnan(counts.count)] for name, each in arrays.items()}
    start, station, count = arrays["start"], arrays["station"], arrays["count"]
    key = np.unique(start, return_inverse=True)[1] * len(counts.stations) + station
    _, first, group, size = np.unique(key, return_index=True, return_inverse=True, return_counts=True)
    if len(first) == len(key):
        return replace(counts, **arrays)
    share = np.ones(len(first))
    if (size > 1).mean() < 0.05:
        copies = np.bincount(group, count != count[first][group]) == 0
        at_night = counts.wall_clock(start[first]) % 86_400 < 4 * 3600
        share = np.where(copies | (at_night & (size == 2) & (counts.origin is not None)), 1 / size, 1)
    reading.note(f"Rows with the same time and station are {'added up' if (share == 1).all() else 'taken as one bin'}.")
    order = np.argsort(first)
    for name in arrays.keys() - {"start", "station"}:
        weight = count * ~np.isnan(arrays[name]) if name in _MEANS else 1
        summed = np.bincount(group, np.nan_to_num(arrays[name]) * weight)
        arrays[name] = (summed / np.bincount(group, weight) if name in _MEANS else summed * share)[order]
    arrays["start"], arrays["station"] = start[first[order]], station[first[order]]
    return replace(counts, **arrays)
