"""Finding the header, and which column plays which role."""

import re
from collections.abc import Callable, Mapping, Sequence

import pyarrow as pa

from desalloc_gym.logs.dates import holds_dates, holds_times_of_day
from desalloc_gym.logs.table import Column, Reading, quoted, split_header
from desalloc_gym.util.times import nanoseconds

HEAD_ROWS = 100  # the header is sought among this many rows

_EVENTS = {
    "arrival": "arrival arrivals arrive arrived enqueue enqueued queued submit submitted created received checkin",
    "start": "start started begin began servicestart servicebegin startservice startofservice",
    "end": "end ended finish finished departure depart departed completion complete completed stop exit checkout "
    "serviceend endservice endofservice",
}


def _names(words: str, *endings: str) -> set[str]:
    return {word + ending for word in words.split() for ending in ("", *endings)}


def _moments(role: str) -> set[str]:
    names = _names(_EVENTS[role], "time", "at", "timestamp", "ts", "datetime", "utc", "timeutc", "epoch")
    return names | {prefix + word for word in _EVENTS[role].split() for prefix in ("time", "timeof", "t")}


INCLUDES_WAITING = _names("latency response sojourn elapsed turnaround", "time") | {"timetaken"}
YES = "1 1.0 true t yes y x ✓ wahr vrai ja oui"
NO = "0 0.0 false f no n - falsch faux nein non"
_SERVED = "accepted served admitted answered success successful succeeded ok completed complete handled connected done"
SERVED_FLAGS = {verb + word for word in _names(_SERVED, "flag", "yn") for verb in ("", "is", "was", "call", "got")}
STATUSES = _names("status outcome result disposition statuscode httpstatus scstatus responsecode callstatus")
_IDS = ("id", "no", "nr", "number", "key", "uuid")
_JOBS = _names("job case trace part order lot serial piece workpiece ticket request", *_IDS) - {
    "part",
    "order",
    "request",
}
_JOBS |= {"caseconceptname", "callid", "taskid", "visitid", "id"}
_OWNERS = _names("customer patient client user vehicle entity item product unit batch part order session", *_IDS)
_STEPS = _names("machine workstation workcentre workcenter activity step operation", "id", "name")
_SIZES = _names("alloccpus ncpus reqcpus cpus numcpus gpus numgpus cores processors")
_WAITS = _names("wait waiting", "time", "duration") | {"queuetime", "queueduration", "timeinqueue"}
_ANSWERS = _names("answer answered pickup pickedup connect connected", "time", "at", "timestamp", "ts")

_USUAL = {
    "arrival": _moments("arrival") | _names("time timestamp ts datetime requesttime eventtime epoch unixtime", "utc"),
    "start": _moments("start"),
    "end": _moments("end"),
    "duration": _names("duration dur stay holding processing handle handling", "time")
    | _names("servicetime serviceduration runtime executiontime lengthofstay callduration jobduration"),
    "rejected": _names("rejected reject lost dropped blocked refused denied isrejected islost isdropped wasrejected"),
    "station": _names("station queue", "id", "name", "no", "number"),
}
# Names that often mean something else count only where no usual name is found.
_FALLBACK = {
    "arrival": _names("t when timeofday"),
    "duration": INCLUDES_WAITING | {"service"},
    "rejected": SERVED_FLAGS | STATUSES | _names("abandoned isabandoned missed"),
    "station": _names("service pool server resource node site location endpoint class skill department", "id", "name"),
}
_DATES = {role: {word + "date" for word in words.split()} for role, words in _EVENTS.items()}
_ANY_DATE = {"date", "day"}
# The roles of a log of counts that its header's whole names give. Those of its figures go by their words.
BIN_STARTS = _names(
    "interval period bucket bin window slot timeslot halfhour hour minute hourofday", "start", "starting"
)
BIN_STARTS |= _USUAL["arrival"] | _USUAL["start"] | _FALLBACK["arrival"] | {"from", "timeinterval", "intervalstarttime"}
BIN_ENDS = _USUAL["end"] | {
    word + end for word in ("interval", "period", "hour", "window") for end in ("end", "ending")
}
PER_JOB = _USUAL["duration"] | _FALLBACK["duration"]
STATIONS = _USUAL["station"], _FALLBACK["station"]
_ROLES = (*_USUAL, "date", "job", "wait")


def names_answer(name: str) -> bool:
    return split_header(name)[0] in _ANSWERS


def names_arrival(name: str) -> bool:
    return split_header(name)[0] in _USUAL["arrival"]


def names_job(name: str) -> bool:
    return split_header(name)[0] in _JOBS


def find_header(rows: Sequence[Sequence[str]], reading: Reading) -> tuple[tuple[int, int], int]:
    """How much the best of these rows looks like a header, and its index."""
    named = {split_header(name)[0] for role in (*_USUAL, "count") if (name := getattr(reading.options, role))}
    named = {name for name in named if not name.isdecimal()}
    counted = _names("count calls callsoffered offered volume requests value aht")
    groups = [named, _ANY_DATE, counted, BIN_STARTS - _USUAL["arrival"] - _USUAL["start"] - _FALLBACK["arrival"]]
    groups += [_USUAL[r] | _FALLBACK.get(r, set()) | _DATES.get(r, set()) for r in _USUAL]

    def likeness(row: Sequence[str]) -> tuple[int, int]:
        cells = [cell for cell in row if cell.strip()]
        keys = {split_header(cell)[0] for cell in cells}
        return sum(not keys.isdisjoint(group) for group in groups), len(cells)

    scores = [likeness(row) for row in rows] or [(0, 0)]
    return max(scores), scores.index(max(scores))


def header_or_positions(row: Sequence[str], reading: Reading) -> tuple[list[str], bool]:
    """The names of the columns, and whether this row holds them. If it is a job's row, they are "1", "2" and so on."""
    cells = [cell.strip() for cell in row if cell.strip()]
    numbers = sum(bool(re.fullmatch(r"[-+]?\d[-+\d.,:/ TZ]*", cell)) for cell in cells)
    counting = cells in ([str(i + first) for i in range(len(cells))] for first in (0, 1))
    named = any(
        getattr(reading.options, role) in cells
        for role in _USUAL
        if not (getattr(reading.options, role) or "0").isdecimal()
    )
    dated = any(re.match(r"\d{4}-\d\d-\d\d[ T]\d\d:", cell) for cell in cells)
    known = numbers > 1 and not dated and (cells[0].casefold() in _ANY_DATE or find_header([row], reading)[0][0] > 1)
    if numbers < 2 or counting or named or known:
        return list(row), True
    reading.note("The log has no header, so its columns go by their positions.")
    return [str(position + 1) for position in range(len(row))], False


class _Choice:
    """Options come first, then what a named format says, and then guesses from names and from the first cells."""

    def __init__(self, header: Sequence[str], head: Callable[[int], Column], reading: Reading) -> None:
        self.header, self.head, self.reading = header, head, reading
        named = map(split_header, header)
        self.keys = ["queuetime" if key == "queue" and nanoseconds(unit) else key for key, unit in named]
        self.given = {r: name for r in _ROLES if (name := getattr(reading.options, r)) is not None}
        self.chosen = {role: named_column(header, role, name, reading) for role, name in self.given.items() if name}

    def sample(self, column: int) -> pa.Array:
        return self.head(column).sample()

    def seek_visits(self) -> None:
        """An event log shows itself by an id that comes again at other steps, as in the exports of Disco."""
        ids, steps = self.free(_JOBS - {"id"}) + self.free(_names("part order", *_IDS)), self.free(_STEPS)
        if ids and steps and self.given.keys().isdisjoint(("job", "station")) and not self.free(_USUAL["station"]):
            step = next((i for i in steps if self.keys[i] == "activity"), steps[0])
            visits = pa.table([self.head(ids[0]).cells, self.head(step).cells], ["id", "step"]).drop_null()
            repeats = len(visits) - len(visits["id"].unique())
            elsewhere = len(visits.group_by(["id", "step"]).aggregate([])) - len(visits["id"].unique())
            if 2 * elsewhere > repeats > 0 or (self.keys[ids[0]], self.keys[step]) == ("caseid", "activity"):
                self.chosen |= {"job": ids[0], "station": step}
                self.reading.lists_visits = True
                self.reading.note(f"This is an event log: rows with one {self.header[ids[0]]!r} are one job's visits.")

    def free(self, names: set[str]) -> list[int]:
        return [i for i, key in enumerate(self.keys) if key in names and i not in self.chosen.values()]

    def seek(self, role: str, *tiers: set[str]) -> None:
        """Take a column of the first tier of names that has one."""
        for names in tiers:
            if role not in self.chosen and role not in self.given:
                self.take(role, [i for i in self.free(names) if self._may_be(role, i)], f"the {role} column", role)

    def take(self, role: str, found: list[int], what: str, option: str) -> None:
        if len(found) > 1:
            names = quoted(self.header[i] for i in found)
            raise self.reading.error(f"{what} could be any of {names}. Name one with {self.reading.spell(option)}.")
        if found:
            self.chosen[role] = found[0]

    def seek_dates(self, role: str) -> None:
        """The dates that go with a column of times of day. A date column that is named after it goes first."""
        column, named = self.chosen[role], self.chosen.get("date")
        if not holds_times_of_day(self.sample(column)) and not (named is not None and role == "arrival"):
            return
        paired = re.sub("time$|at$", "", self.keys[column]) + "date"
        own = _DATES["start" if self.keys[column] in _USUAL["start"] else role]
        earlier = [self.chosen[f"{other} date"] for other in _DATES if f"{other} date" in self.chosen][:1]
        tiers = [{paired} & own] if named is not None else [own, {"date"}, _ANY_DATE]
        guesses = ([i for i in self.free(names) if holds_dates(self.sample(i))] for names in tiers)
        found = [named] if named is not None and not earlier else next(filter(None, guesses), earlier)
        if not found:
            found = [i for i in self.free(set(self.keys)) if holds_dates(self.sample(i), evident=True)]
        self.take(f"{role} date", found, "the dates", "date")

    def _may_be(self, role: str, column: int) -> bool:
        """A name such as `answered` or `completed` may stand over moments, over yes and no, or over neither."""
        if self.keys[column] not in SERVED_FLAGS | _ANSWERS:
            return True
        cells = self.sample(column).to_pylist()
        flags = 2 * sum(cell.casefold() in f"{YES} {NO}".split() for cell in cells) > len(cells)
        if self.keys[column] in _ANSWERS and role == "start":
            return holds_dates(self.sample(column), evident=True, clocks=True)
        return flags == (role == "rejected")


def choose_columns(
    header: Sequence[str], roles: Mapping[str, str], head: Callable[[int], Column], reading: Reading
) -> dict[str, int]:
    """The position of each role's column. `head` gives a column's first cells.

    The dates that go with `arrival` have the role `arrival date`. Columns that may hold job ids are `job 0` and so on.
    """
    choice, spell = _Choice(header, head, reading), reading.spell
    chosen, given = choice.chosen, choice.given
    for role, name in roles.items():
        overruled = role == "duration" and given.get("end") and "arrival" in roles
        if role not in given and not name:
            given[role] = ""
        elif role not in given and not overruled and name in header and header.index(name) not in chosen.values():
            chosen[role] = header.index(name)
    stated = set(chosen)
    if not roles:
        choice.seek_visits()
    for role, names in _USUAL.items():
        if {"duration": "end", "end": "duration"}.get(role) not in stated:
            choice.seek(role, names)
    for role, names in _DATES.items():
        if role == "arrival" or not given.get("date"):
            choice.seek(role, names)
    if given.get("job"):
        choice.seek("station", _STEPS)
    for role, names in _FALLBACK.items():
        if role != "duration" or "end" not in chosen:
            choice.seek(role, *([names - STATUSES, STATUSES] if role == "rejected" else [names]))
    if "arrival" not in chosen and "start" in chosen and "start" not in stated:  # beside an answer, a call's start
        chosen["arrival"] = chosen.pop("start")
        choice.seek("start", _ANSWERS)
        chosen.setdefault("start", chosen["arrival"])
    choice.seek("start", _ANSWERS)
    if not roles and "arrival" in chosen and "start" not in chosen:
        choice.seek("wait", _WAITS)
    if "start" in chosen and chosen.setdefault("arrival", chosen["start"]) == chosen["start"]:
        reading.note("The log has start times and no arrival times, so each job is taken to arrive when it starts.")
    if "arrival" not in chosen and "end" in stated:
        choice.seek("duration", _USUAL["duration"], _FALLBACK["duration"])
    if not {"end", "duration"} <= chosen.keys():
        choice.seek("arrival", {"date"})

    known = f"The columns are {quoted(filter(None, header))}."
    if "arrival" not in chosen and not {"end", "duration"} <= chosen.keys():
        raise reading.error(f"no column of arrival times was found. Name it with {spell('arrival')}. {known}")
    if chosen.keys().isdisjoint(("duration", "end")) and reading.options.duration != "":
        raise reading.error(
            f"durations are missing. Name their column with {spell('duration')} (and, if it counts something other "
            f"than time, the seconds for each with {spell('duration_scale')}), or a column of end times with "
            f"{spell('end')}. If each row counts jobs, name that column with {spell('count')}. {known}"
        )
    for role in _DATES:
        if role in chosen and given.get("date") != "":
            choice.seek_dates(role)
    ids = [chosen["job"]] if "job" in chosen else [] if "job" in given else choice.free(_JOBS) + choice.free(_OWNERS)
    if sizes := choice.free(_SIZES):
        chosen["size"] = sizes[0]
    chosen |= {f"job {number}": column for number, column in enumerate(ids[:4])}
    return {role: column for role, column in chosen.items() if role not in ("date", "job")}


def named_column(header: Sequence[str], role: str, name: str, reading: Reading) -> int:
    """The named column: as written, else in any case and spacing, else without its unit, else by position."""
    for form in (str.strip, lambda text: "".join(filter(str.isalnum, text.casefold()))):
        if found := [i for i, column in enumerate(header) if form(name) and form(column) == form(name)]:
            break
    else:
        found = [i for i, column in enumerate(header) if column and (split_header(column)[0], "") == split_header(name)]
    if not found and name.isdecimal() and 1 <= int(name[:9]) <= len(header):
        found = [int(name) - 1]
    if len(found) == 1:
        return found[0]
    fault = "fits several columns. Give each its own name" if found else "is not a column"
    raise reading.error(
        f"{quoted([name])}, given as {reading.spell(role)}, {fault}. The columns are {quoted(filter(None, header))}."
    )
