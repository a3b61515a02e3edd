"""Marking over all the data so far: each path goes on from where the last interval left it (Martinelli et al. 2000).

When a path needs a value that has not been observed yet, the kernel finishes that event without it, so the path cannot
go on from there. Each path is therefore saved every few events, measured where it stops, and put back to its last save.
"""

import math

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.jit.by_reference import by_reference
from desalloc_gym.jit.decorators import entry, inlined
from desalloc_gym.model import Allocation, AllocationSpace, Layout
from desalloc_gym.model.features import ANY_OBJECTIVE, CLOSED, NETWORKS, WAITING, Supports
from desalloc_gym.sim import Record
from desalloc_gym.sim.interface import (
    OUT_OF_SPACE,
    PAUSED,
    Journal,
    State,
    copy_at,
    journal_at,
    jump,
    read_missing_arrivals,
    replay_state,
    restore,
    run_events,
    unread_missing_arrivals,
    with_pool,
)
from desalloc_gym.sim.recorded_streams import RecordedStreams, recorded_streams
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.tables import Floats, Integers
from desalloc_gym.whatif.records import Part, under_way
from desalloc_gym.whatif.replay import NO_JOURNAL, Outcomes, measure

Bytes = tuple[NDArray[np.uint8], ...]  # a batch's tables, each by (copy, byte)
BACKLOG = 20_000
SUPPORTS = Supports(NETWORKS, WAITING, CLOSED, ANY_OBJECTIVE)


def part_space(space: AllocationSpace, entries: Integers) -> AllocationSpace:
    """The ways to supply some of the entries. A last entry stands for all the others, and takes what is left."""
    low, high = space.low[entries].tolist(), space.high[entries].tolist()
    rest = (0, 0) if space.budget is None else (int(space.low.sum()) - sum(low), int(space.high.sum()) - sum(high))
    return AllocationSpace((*(space.names[i] for i in entries), ""), (*low, rest[0]), (*high, rest[1]), space.budget)


def path_count(layout: Layout) -> float:
    """How many paths `ResumedPaths` would keep; infinite past the limit of an exhaustive search."""
    entry_part = layout.parts[layout.entry_station]
    return sum(part_space(layout.space, np.flatnonzero(entry_part == p)).size for p in range(layout.parts.max() + 1))


class ResumedPaths:
    """A path for each part of the network and each way to supply it, from empty at the start of the first record.

    Of each stream, at most `backlog` values from earlier intervals are kept. A path that is further behind passes over
    the rest; where those are arrivals, its clock jumps, and the time passed over does not count.
    """

    def __init__(self, layout: Layout, backlog: int = BACKLOG) -> None:
        if not isinstance(backlog, int | np.integer) or backlog < 2:
            raise ValueError(f"backlog must be a whole number from 2, not {backlog!r}")
        if lacking := SUPPORTS.lacking(layout):
            raise NotApplicable(f"paths cannot be resumed with {lacking}")
        self.layout = layout
        self.parts = [PartPaths(layout, number, int(backlog)) for number in range(layout.parts.max() + 1)]
        self.end: float | None = None

    def extend(self, record: Record) -> None:
        """Take in the next interval, whichever allocation was in force."""
        if self.end not in (None, record.start):
            raise ValueError(f"the paths have reached time {self.end:g}, and cannot go on from {record.start:g}")
        # Saturated sources never run dry, so a slower allocation may be followed past the end of the interval.
        until = math.inf if all(source.saturated for source in self.layout.sources) else record.end
        for part in self.parts:
            part.extend(record, until)
        self.end = record.end

    def terms(self) -> list[Floats]:
        """For each part, its term of the objective under each of its `allocations`; NaN without data."""
        if not self.layout.objective.per_job:
            return [part.ratios for part in self.parts]
        offered = sum(part.offered for part in self.parts) or 1
        return [part.ratios * (part.offered / offered) for part in self.parts]


class PartPaths:
    """The paths of one part. They share one copy of each stream, and each has its own position in it."""

    def __init__(self, whole: Layout, number: int, backlog: int) -> None:
        self._part, self._backlog = Part(whole, number), backlog
        self.entries = self._part.entries
        self.allocations: Allocation = np.ascontiguousarray(part_space(whole.space, self.entries).all()[:, :-1])
        paths = len(self.allocations)
        self.ratios = np.full(paths, np.nan)  # the objective's numerator, per job offered or per unit of time
        self.offered = 0  # in the records
        self._state = replay_state(self._part.layout, paths + 1)  # a path is saved in the last copy
        self._streams = [np.zeros(0) for _ in range(self._state.distributions.shape[1])]
        self._origins = np.zeros(0)  # for each path, its start plus the time that it passed over
        self._active = False
        self._tried, self._opened = np.zeros((2, len(self.entries)), bool)

    @property
    def held(self) -> int:
        """The length of the longest stream that is kept."""
        return max(map(len, self._streams))

    def extend(self, whole: Record, until: float) -> None:
        record, paths = self._part.cut(whole), len(self.allocations)
        recorded = recorded_streams(record, self._state, whole=False, observed=False)
        if not len(self._origins):
            self._origins = np.full(paths, record.start)
            nothing = recorded.distributions.copy()
            nothing["count"] = 0
            _begin(self._state, recorded._replace(distributions=nothing), self.allocations)
        passed = self._forget()
        self._append(record, recorded)

        out, first = Outcomes.blank(paths, 1), 0
        parts = self._part.layout.parts
        while first < paths:
            raw = tuple(np.asarray(table).reshape(paths + 1, -1).view(np.uint8) for table in self._state[:-1])
            stride = min(max(64, sum(table.shape[1] for table in raw) // 64), self._backlog // 2)
            first = _resume(self._state, raw, NO_JOURNAL, first, stride, passed, until, self._origins, parts, out)
            if first < paths:
                self._state = with_pool(self._state, 2 * self._state.jobs.shape[1])
        self._value(record, Outcomes._make(column[:, 0] for column in out))

    def _forget(self) -> float:
        """Drop what every path has read, and what is past the backlog. Returns the last arrival dropped unread."""
        streams, positions = self._streams, self._state.streams[:-1]
        read = np.maximum(positions["drawn"].min(axis=0) - 1, 0)  # an arrival is drawn before it happens
        cuts = np.maximum(read, np.array([len(stream) for stream in streams]) - self._backlog)
        sources = [(s["arrivals"], s["routing"]) for s in self._state.sources[0] if s["arrivals"] >= 0]
        passed = max((streams[i][cuts[i] - 1] for i, _ in sources if cuts[i] > read[i]), default=-math.inf)
        for times, choices in sources:  # all sources jump to the same moment, and each job keeps its first stop
            cuts[times] = max(read[times], np.searchsorted(streams[times], passed, side="right"))
            if choices >= 0:
                cuts[choices] = cuts[times]
        self._streams = [stream[cut:] for stream, cut in zip(streams, cuts, strict=True)]
        positions["drawn"] = positions["ready"] = np.maximum(positions["drawn"] - cuts, 0)
        return float(passed)

    def _append(self, record: Record, recorded: RecordedStreams) -> None:
        carried = under_way(record)
        for stop in np.unique(carried["stop"]):  # these were unfinished in the last record, which left gaps for them
            stream = self._streams[self._state.stops[0, stop]["durations"]]
            gaps, durations = np.flatnonzero(np.isnan(stream)), carried["duration"][carried["stop"] == stop]
            stream[gaps] = durations[len(durations) - len(gaps) :]
        distributions = recorded.distributions.copy()
        self._streams = [
            np.concatenate([stream, recorded.data[first : first + count]])
            for stream, first, count in zip(self._streams, distributions["first"], distributions["count"], strict=True)
        ]
        distributions["count"] = [len(stream) for stream in self._streams]
        distributions["first"] = distributions["count"].cumsum() - distributions["count"]
        self._state.distributions.view(np.uint8)[:] = distributions.view(np.uint8)
        self._state = self._state._replace(data=np.concatenate(self._streams))

    def _value(self, record: Record, out: Outcomes) -> None:
        layout, counts = record.layout, record.counts
        self.offered += counts.offered
        self._active |= bool(counts.tallies["arrivals"].any() or counts.tallies["departures"].any())
        self._tried |= counts.arrivals[layout.entry_station] > 0
        self._opened |= (record.allocation > 0) | (layout.resource != "servers")
        # A path that deadlocks stays idle.
        elapsed = np.where(out.dry, out.elapsed, np.maximum(out.elapsed, record.end - self._origins))
        covered = out.offered if layout.objective.per_job else elapsed
        reopens = self.allocations[:, self._tried & ~self._opened].any(axis=1)
        known = (covered > 0) & ~reopens & self._active
        self.ratios = np.divide(out.amounts, covered, out=np.full(len(known), np.nan), where=known)


@entry
def _begin(batch: State, recorded: RecordedStreams, allocations: Allocation) -> None:
    for path in range(len(allocations)):
        s = copy_at(batch, path)
        restore(s, by_reference(recorded), allocations[path])
        unread_missing_arrivals(s)


@entry
def _resume(
    batch: State, raw: Bytes, journal: Journal, first: int, stride: int, passed: float, until: float,
    origins: Floats, parts: Integers, out: Outcomes,
) -> int:  # fmt: skip
    """Returns the first path that needs a larger pool, or the number of paths."""
    saved = len(origins)
    for path in range(first, saved):
        s = copy_at(batch, path)
        origins[path] += jump(s, passed)
        read_missing_arrivals(s)
        s.run.goal_time, status = until, PAUSED
        while status == PAUSED:
            _copy(raw, path, saved)
            s.run.pause_events = s.run.events + stride
            status = run_events(s, journal_at(journal, 0))
        measure(s, parts, origins[path], False, out, path)
        _copy(raw, saved, path)
        unread_missing_arrivals(s)
        if status == OUT_OF_SPACE:
            return path
    return saved


@inlined
def _copy(raw: Bytes, origin: int, target: int) -> None:
    for table in raw:
        source, destination = table[origin], table[target]
        for byte in range(len(source)):
            destination[byte] = source[byte]
