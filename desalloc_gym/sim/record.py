"""The record of an interval: what sensors would have logged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.jit.decorators import entry, inlined
from desalloc_gym.jit.direct import Direct
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.model.fingerprint import ReadOnlyArrays, read_only
from desalloc_gym.sim.counts import Counts
from desalloc_gym.sim.kernel.state import (
    BLOCKED,
    NONE,
    SERIAL_BITS,
    SERVING,
    TIMER,
    WAITING,
    Arrival,
    Grant,
    Job,
    Journal,
    Route,
    RunRow,
    Service,
    Staffing,
    State,
    StationRow,
    StopRow,
    Tally,
    Wait,
)
from desalloc_gym.util.tables import Integers, Row, Rows, int32, rows


class Content(Row):
    activity: int32
    stop: int32
    target: int32
    source: int32
    since: float


NO_WAITS, NO_STAFFING, NONE_MISSED = read_only(rows(Wait)), read_only(rows(Staffing)), read_only(np.zeros(0, bool))


class Opening(NamedTuple):
    contents: Rows[Content]
    missed: NDArray[np.bool_] = NONE_MISSED


@dataclass(frozen=True, eq=False, repr=False)
class Record(ReadOnlyArrays):
    """One interval, from `start` to `end`. It holds no distribution, rate, probability, regime, seed or future.

    The tables are read-only structured arrays. A `stop` is a position in `layout.stops`, a class at a station, and
    `layout.stop_station[stop]` is its station. A `target` is a stop, or DEPART or SCRAP.
    """

    layout: Layout
    allocation: Allocation
    """The allocation in force."""
    start: float
    end: float
    contents: Rows[Content]
    """The jobs present at `start`, before the decision took effect: `activity` (WAITING, SERVING or BLOCKED), `stop`,
    `since` when, and the `target` of a blocked job. The next job of a saturated source is BLOCKED, with its `source`
    and no stop. Other jobs have a `source` if they belong to its population. Rows are in the order of each line."""
    arrivals: Rows[Arrival]
    """Jobs from outside, in order: `time`, `source` and the first `stop` tried."""
    services: Rows[Service]
    """Every service in order of start, from those under way at `start`: `stop`, `start` and `duration`, which is NaN
    if it was unfinished at `end`. At a station that schedules at random, this order is the scheduling choices."""
    routes: Rows[Route]
    """Routing choices in order, at the stops that have more than one target: `time`, `stop` and `target`."""
    usable: Allocation
    """The units that each entry could use from `start`. Fewer than allocated while some are starting up or occupied."""
    grants: Rows[Grant]
    """When more became usable: `time`, `entry` and `units`."""
    counts: Counts
    waits: Rows[Wait] = field(default_factory=lambda: NO_WAITS)
    """Every arrival at a stop whose jobs may abandon, from those waiting at `start`: `time`, `stop`, whether it
    `abandoned`, and its `wait`, which is NaN if it was still waiting at `end` and 0 if it was turned away."""
    missed: NDArray[np.bool_] = field(default_factory=lambda: NONE_MISSED)
    """Where there are deadlines or patience, whether each of `contents` had been late."""
    staffing: Rows[Staffing] = field(default_factory=lambda: NO_STAFFING)
    """The servers that change by themselves, at `start` and at each change: `time`, `station` and `servers`."""

    def __post_init__(self) -> None:
        self._protect()
        read_only(np.asarray(self.counts.tallies))

    @classmethod
    def promised(cls, make: Callable[[], object]) -> "Record":
        """A record with nothing in it yet. When a field is first read it calls `make`, which must `complete` it."""
        record = object.__new__(cls)
        record.__dict__["_make"] = make
        return record

    def complete(self, made: "Record") -> None:
        vars(self).update(vars(made))
        vars(self).pop("_make", None)

    if not TYPE_CHECKING:  # which would take every name for an attribute

        def __getattr__(self, name: str) -> Any:
            if name in self.__dataclass_fields__ and (make := vars(self).get("_make")):
                make()
            return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Record):
            return NotImplemented
        return self is other or self._value() == other._value()

    def __hash__(self) -> int:
        return hash(self._value())

    def __deepcopy__(self, memo: object) -> "Record":
        return self

    def __repr__(self) -> str:
        return f"<Record ({self.start:g}, {self.end:g}]: {len(self.arrivals)} arrivals, {len(self.services)} services>"

    @property
    def empty(self) -> bool:
        """Whether nothing has been observed, as after a reset."""
        return self.end == self.start and not len(self.arrivals)

    @property
    def events(self) -> int:
        """The number of arrivals from outside and of completions."""
        unsaturated = np.array([not source.saturated for source in self.layout.sources])
        return int(unsaturated[self.arrivals["source"]].sum() + np.isfinite(self.services["duration"]).sum())

    @property
    def queued(self) -> Allocation:
        """Per stop, the jobs waiting at `end`."""
        tallies = self.counts.tallies
        return np.asarray(self._at_start(WAITING) + tallies["arrivals"] - tallies["losses"] - tallies["started"])

    @property
    def busy(self) -> Allocation:
        """Per stop, the jobs on a server at `end`, in service or blocked."""
        tallies = self.counts.tallies
        return np.asarray(
            self._at_start(SERVING) + self._at_start(BLOCKED) + tallies["started"] - tallies["departures"]
        )

    @property
    def starting(self) -> Allocation:
        """Per entry, the units that are still on their way at `end`."""
        granted = np.bincount(self.grants["entry"], self.grants["units"], len(self.usable)).astype(np.int64)
        return self.allocation - self.usable - granted

    def _at_start(self, activity: int) -> Allocation:
        stops = self.contents["stop"][self.contents["activity"] == activity]
        return np.bincount(stops[stops >= 0], minlength=len(self.layout.stops))

    @classmethod
    def blank(cls, layout: Layout, allocation: Allocation, now: float = 0.0) -> "Record":
        contents, arrivals, services, routes, grants = map(rows, (Content, Arrival, Service, Route, Grant))
        counts = Counts(layout, 0.0, 0.0, rows(Tally, len(layout.stops)))
        return cls(
            layout, allocation.copy(), now, now, contents, arrivals, services, routes, allocation.copy(), grants, counts
        )

    def _value(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in fields(self) if field.name not in ("counts", "waits"))
        waits = (self.waits[name].tobytes() for name in self.waits.dtype.names)  # whose rows have unused bytes
        return (*(value.tobytes() if isinstance(value, np.ndarray) else value for value in values), *waits)


def cut_record(
    layout: Layout,
    state: State,
    journal: Journal,
    copy: int,
    opening: Opening,
    objective: float,
    staffing: Sequence[tuple[float, int, int]] | Rows[Staffing] = (),
) -> Record:
    """The record of the interval that one copy has just finished."""
    run, entries = state.run[copy], state.entries[copy]
    start, end, *used = _HEAD(run.item())
    arrivals, services, routes, grants, waits = [
        _frozen(table[copy, :rows]) if rows else none for table, rows, none in zip(journal, used, _NO_ROWS, strict=True)
    ]
    allocation, usable = _frozen(entries["units"]), _frozen(entries["usable"])
    if len(grants):
        usable = read_only(usable - np.bincount(grants["entry"], grants["units"], len(usable)).astype(np.int64))
    record, counts = object.__new__(Record), object.__new__(Counts)  # a frozen class takes longer to set each field
    vars(counts).update(
        layout=layout, time=end - start, objective=objective, tallies=_frozen(state.tallies[copy]), reason=""
    )
    vars(record).update(
        layout=layout, allocation=allocation, start=start, end=end, contents=opening.contents, arrivals=arrivals,
        services=services, routes=routes, usable=usable, grants=grants, counts=counts, waits=waits,
        missed=opening.missed, staffing=read_only(np.array(staffing, Staffing.dtype)) if len(staffing) else NO_STAFFING,
    )  # fmt: skip
    return record


_HEAD = itemgetter(
    *map(
        list(RunRow.__annotations__).index,
        ("opened", "now", "arrival_rows", "service_rows", "route_rows", "grant_rows", "wait_rows"),
    )
)
_NO_ROWS = [read_only(rows(kind)) for kind in (Arrival, Service, Route, Grant, Wait)]


def _frozen(table: Any) -> Any:
    """A read-only copy. As bytes, because NumPy copies records field by field."""
    return np.frombuffer(table.tobytes(), table.dtype)


def open_record(layout: Layout, state: State, journal: Journal, copy: int) -> Opening:
    """Clear one copy's journal but for the services and the waits under way, and return its contents."""
    jobs = state.jobs[copy]
    contents, numbers = np.empty(len(jobs), Content.dtype), np.empty(len(jobs), np.int64)
    tables = state.run, state.stations, state.stops, jobs, journal.services, journal.waits
    count = _OPEN.call(*tables, copy, contents, numbers)
    missed = read_only(jobs["missed"][numbers[:count]]) if layout.timed else NONE_MISSED
    return Opening(_frozen(contents[:count]), missed)


@entry
def _open(
    runs: Rows[RunRow], stations: Rows[Rows[StationRow]], stops: Rows[StopRow], jobs: Rows[Job],
    services: Rows[Service], waits: Rows[Wait], i: int, contents: Rows[Content], numbers: Integers,
) -> int:  # fmt: skip
    """Writes `contents` and the job of each row, and returns how many. A whole state would take longer to pass."""
    run, rows = runs[i], 0
    run.arrival_rows = run.service_rows = run.route_rows = run.grant_rows = run.wait_rows = 0
    for number in range(len(jobs)):
        numbers[rows] = number
        rows += (jobs[number].activity == SERVING) | (jobs[number].activity == WAITING)
    _sort_by_age(jobs, numbers[:rows])
    for position in range(rows):
        job, row = jobs[numbers[position]], contents[position]
        row.activity, row.stop, row.target, row.source, row.since = job.activity, job.stop, NONE, job.source, job.since
        if job.activity == SERVING:
            job.row = run.service_rows
            service = services[i, job.row]
            service.stop, service.start, service.duration = job.stop, job.since, np.nan
            run.service_rows += 1
        elif stops[i, job.stop].patience >= 0:
            job.row = run.wait_rows
            wait = waits[i, job.row]
            wait.time, wait.stop, wait.abandoned, wait.wait = job.since, job.stop, False, np.nan
            run.wait_rows += 1
    for station in range(stations.shape[1]):
        number = stations[i, station].first_blocked
        while number >= 0:
            job, row, numbers[rows] = jobs[number], contents[rows], number
            row.activity, row.stop, row.target = BLOCKED, job.stop, job.ahead
            row.source, row.since = job.source, job.since
            if job.activity == TIMER:
                row.stop, row.source, row.since = NONE, number, run.now
            rows += 1
            number = job.link
    return rows


@inlined
def _sort_by_age(jobs: Rows[Job], numbers: Integers) -> None:
    """Shell's sort, which takes less time to compile than NumPy's."""
    gap = len(numbers)
    while gap > 1:
        gap = gap // 3 + 1 if gap > 4 else 1
        for position in range(gap, len(numbers)):
            number, place = numbers[position], position
            while place >= gap and _is_older(jobs[number], jobs[numbers[place - gap]]):
                numbers[place] = numbers[place - gap]
                place -= gap
            numbers[place] = number


@inlined
def _is_older(job: Job, other: Job) -> bool:
    """Whether its activity began first. A fast path gives out serial numbers that are in order only within an instant."""
    serial = (1 << SERIAL_BITS) - 1
    return bool(job.since < other.since or (job.since == other.since and job.order & serial < other.order & serial))


_OPEN = Direct(_open)
