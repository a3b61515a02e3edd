"""The record of an interval: what sensors would have logged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.model import Allocation, Layout
from desalloc_gym.model.fingerprint import ReadOnlyArrays, read_only
from desalloc_gym.sim.counts import Counts
from desalloc_gym.sim.kernel.state import (
    BLOCKED,
    SERVING,
    WAITING,
    Arrival,
    Content,
    EntryRow,
    Grant,
    Journal,
    Route,
    RunRow,
    Service,
    Staffing,
    State,
    Tally,
    Wait,
)
from desalloc_gym.util.tables import Rows, rows

T = TypeVar("T")
NO_CONTENTS, NO_ARRIVALS, NO_SERVICES, NO_ROUTES, NO_GRANTS, NO_WAITS, NO_STAFFING = (
    read_only(rows(kind)) for kind in (Content, Arrival, Service, Route, Grant, Wait, Staffing)
)
NONE_MISSED = read_only(np.zeros(0, bool))
_ROWS = ("content_rows", "arrival_rows", "service_rows", "route_rows", "grant_rows", "wait_rows")
_HEAD = RunRow.dtype[["opened", "now", "owed", *_ROWS]]  # to read these at once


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
        counts, logs = Counts(layout, 0.0, 0.0, rows(Tally, len(layout.stops))), (NO_ARRIVALS, NO_SERVICES, NO_ROUTES)
        return cls(layout, allocation.copy(), now, now, NO_CONTENTS, *logs, allocation.copy(), NO_GRANTS, counts)

    def _value(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in fields(self) if field.name not in ("counts", "waits"))
        waits = (self.waits[name].tobytes() for name in self.waits.dtype.names)  # whose rows have unused bytes
        return (*(value.tobytes() if isinstance(value, np.ndarray) else value for value in values), *waits)


def cut_record(
    layout: Layout,
    state: State,
    journal: Journal,
    copy: int,
    objective: float,
    staffing: Sequence[tuple[float, int, int]] | Rows[Staffing] = (),
) -> Record:
    """The record of the interval that one copy has just finished.

    In a short step this is most of what a record costs. So it fills in the two frozen classes at a stroke, and copies
    no table that is empty.
    """
    start, end, owed, contents, arrivals, services, routes, grants, waits = np.asarray(state.run).view(_HEAD).item(copy)
    allocation, tallies = _frozen(state.entries["units"][copy]), _frozen(state.tallies[copy])
    counts = {"layout": layout, "time": end - start, "objective": objective, "tallies": tallies, "reason": ""}
    values = {
        "layout": layout,
        "allocation": allocation,
        "start": start,
        "end": end,
        "contents": _frozen(journal.contents[copy, :contents]) if contents else NO_CONTENTS,
        "arrivals": _frozen(journal.arrivals[copy, :arrivals]) if arrivals else NO_ARRIVALS,
        "services": _frozen(journal.services[copy, :services]) if services else NO_SERVICES,
        "routes": _frozen(journal.routes[copy, :routes]) if routes else NO_ROUTES,
        "usable": _usable(state.entries[copy, :], journal.grants[copy, :grants]) if owed or grants else allocation,
        "grants": _frozen(journal.grants[copy, :grants]) if grants else NO_GRANTS,
        "counts": _filled(Counts, counts),
        "waits": _frozen(journal.waits[copy, :waits]) if waits else NO_WAITS,
        "missed": _frozen(journal.present["missed"][copy, :contents]) if layout.timed else NONE_MISSED,
        "staffing": read_only(np.array(staffing, Staffing.dtype)) if len(staffing) else NO_STAFFING,
    }
    return _filled(Record, values)


def _usable(entries: Rows[EntryRow], grants: Rows[Grant]) -> Allocation:
    """At the start of the interval."""
    granted = np.bincount(grants["entry"], grants["units"], len(entries)).astype(np.int64)
    return read_only(np.asarray(entries["usable"] - granted))


def _frozen(table: Any) -> Any:
    """A read-only copy. As bytes, because NumPy copies records field by field."""
    return np.frombuffer(table.tobytes(), table.dtype)


def _filled(kind: type[T], values: dict[str, Any]) -> T:
    made = object.__new__(kind)
    object.__setattr__(made, "__dict__", values)
    return made
