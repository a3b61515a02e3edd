"""Sorting a record into the streams that a reconstructed path reads."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.jit.decorators import allocating, inlined
from desalloc_gym.model import Layout
from desalloc_gym.sim.kernel.state import (
    CYCLED,
    MOMENTS,
    RECORDED,
    SERVING,
    WAITING,
    Arrival,
    DistributionRow,
    Grant,
    Route,
    Service,
    SourceRow,
    Staffing,
    State,
    StationRow,
    StopRow,
)
from desalloc_gym.sim.patience import drawn_patience
from desalloc_gym.sim.record import Content, Record
from desalloc_gym.util.tables import Floats, Integers, Rows, uint32, uint64

DISTRIBUTION = DistributionRow.dtype


class RecordedStreams(NamedTuple):
    """All that a path needs from a record."""

    start: float
    distributions: Rows[DistributionRow]  # per stream
    data: Floats
    contents: Rows[Content]
    carried: Floats  # the durations of the services under way at the start
    allocation: Integers
    usable: Integers
    grants: Rows[Grant]
    missed: NDArray[np.bool_]  # for each of `contents`, or empty
    patience: Floats  # of the jobs waiting at the start that may abandon
    staffing: Rows[Staffing]


def recorded_streams(record: Record, state: State, *, whole: bool, observed: bool) -> RecordedStreams:
    """With `whole`, streams start over when they run dry, and an unfinished service gets an estimate of its duration.

    With `observed`, paths begin from the recorded contents. Otherwise they begin empty.
    """
    under_way = int((record.contents["activity"] == SERVING).sum())
    durations = estimated_durations(record) if whole else record.services["duration"].copy()
    pools = _pools(record.layout)
    tables: tuple[Any, Any, Any, int] = (
        state.sources[0],
        state.stops[0],
        state.stations[0],
        state.distributions.shape[1],
    )
    distributions, data = _sort(
        *tables, pools, record.arrivals, record.services, durations, record.routes, under_way, whole
    )
    patience = durations[:0]
    if record.layout.timed:
        patience, data = _with_patience(record, state.stops[0]["patience"], distributions, data)
    allocation, missed = record.allocation, record.missed
    start = (record.contents, durations[:under_way], allocation, record.usable, record.grants, missed, patience)
    empty = (record.contents[:0], durations[:0], allocation, allocation, record.grants[:0], missed[:0], patience[:0])
    return RecordedStreams._make([record.start, distributions, data, *(start if observed else empty), record.staffing])


def waiting_at_start(record: Record) -> int:
    """How many of the record's `waits` began before it."""
    stops = record.contents["stop"][record.contents["activity"] == WAITING]
    return int(np.array([stop.impatient for stop in record.layout.stops])[stops].sum())


def _with_patience(
    record: Record, streams: Integers, distributions: Rows[DistributionRow], data: Floats
) -> tuple[Floats, Floats]:
    """The patience of the jobs waiting at the start, and `data` with a stream of the later ones' for each stop."""
    patience, earlier = drawn_patience(record), waiting_at_start(record)
    stops = record.waits["stop"][earlier:]
    counts = np.bincount(stops, minlength=len(streams))[streams >= 0]
    distributions["first"][streams[streams >= 0]] = len(data) + counts.cumsum() - counts
    distributions["count"][streams[streams >= 0]] = counts
    return patience[:earlier], np.concatenate([data, patience[earlier:][np.argsort(stops, kind="stable")]])


def estimated_durations(record: Record) -> Floats:
    durations = record.services["duration"].copy()
    _estimate_unfinished(record.services, record.end, _pools(record.layout), durations)
    return durations


@functools.lru_cache(maxsize=16)
def _pools(layout: Layout) -> Integers:
    """For each stop, the range of stops known to share its distribution: its station's, or only itself."""
    station = layout.stop_station
    mixed = np.isin(station, [stop.station for stop in layout.stops if stop.own_law])
    own = np.arange(len(station))
    first, end = np.searchsorted(station, station), np.searchsorted(station, station, side="right")
    return np.column_stack([np.where(mixed, own, first), np.where(mixed, own + 1, end)])


@allocating
def _estimate_unfinished(services: Rows[Service], end: float, pools: Integers, durations: Floats) -> None:
    """Give each the mean of the finished services that outlasted its age, or else just over its age."""
    bounds = np.zeros(len(pools) + 2, np.int64)
    for row in range(len(services)):
        if np.isnan(durations[row]):
            bounds[pools[services[row].stop, 0] + 2] += 1
    for pool in range(1, len(bounds)):
        bounds[pool] += bounds[pool - 1]
    rows = np.empty(bounds[-1], np.int64)  # the unfinished ones, by pool and from oldest to youngest
    ages, sums, counts = np.empty(len(rows)), np.zeros(len(rows) + 1), np.zeros(len(rows) + 1)
    for row in range(len(services)):
        if np.isnan(durations[row]):
            place = _claim(bounds, pools[services[row].stop, 0] + 1)
            rows[place], ages[place] = row, end - services[row].start

    for row in range(len(services)):
        pool, duration = pools[uint32(services[row].stop), 0], durations[row]
        oldest, span = bounds[pool], bounds[pool + 1] - bounds[pool]
        if span > 0 and not np.isnan(duration):  # credit it to the oldest that it outlasted
            while span > 1:
                half = span >> 1
                oldest += half * (ages[oldest + half - 1] >= duration)
                span -= half
            outlasted = ages[oldest] < duration
            sums[oldest] += duration * outlasted
            counts[oldest] += outlasted
    for pool in range(len(pools)):
        total = count = 0.0
        for place in range(bounds[pool], bounds[pool + 1]):
            total, count = total + sums[place], count + counts[place]
            duration = total / count if count else ages[place]
            while services[rows[place]].start + duration <= end * (1 + 1e-14):
                duration += 1e-12 * end + 1e-300
            durations[rows[place]] = duration


@allocating
def _sort(
    sources: Rows[SourceRow], stops: Rows[StopRow], stations: Rows[StationRow], streams: int, pools: Integers,
    arrivals: Rows[Arrival], services: Rows[Service], durations: Floats, routes: Rows[Route], under_way: int,
    whole: bool,
) -> tuple[Rows[DistributionRow], Floats]:  # fmt: skip
    """A counting sort by stream: the first pass measures each, and the second fills it."""
    distributions: Any = np.zeros(streams, DISTRIBUTION)
    ends = np.zeros(streams, np.int64)
    data = np.empty(2 * len(arrivals) + 2 * len(services) + len(routes))
    for filling in (False, True):
        for arrival in arrivals:
            source = sources[arrival.source]
            _put(ends, data, source.arrivals, arrival.time, filling)
            _put(ends, data, source.routing, arrival.stop, filling)
        for row in range(len(services)):
            stop = stops[services[row].stop]
            _put(ends, data, stop.durations, durations[row], filling)
            if row >= under_way:
                _put(ends, data, stations[stop.station].scheduling, services[row].stop, filling)
        for route in routes:
            _put(ends, data, stops[route.stop].routing, route.target, filling)
        if not filling:
            first = 0
            for stream in range(streams):
                distribution = distributions[stream]
                distribution.kind = CYCLED if whole else RECORDED
                distribution.first, distribution.count = first, ends[stream]
                ends[stream], first = first, first + distribution.count

    for source in sources:
        if source.arrivals >= 0:
            distributions[source.arrivals].kind = MOMENTS
    every = distributions.copy()
    for row in range(under_way):  # these are not drawn again
        distribution = distributions[stops[services[row].stop].durations]
        distribution.first, distribution.count = distribution.first + 1, distribution.count - 1
    for number in range(len(stops)):
        distribution = distributions[stops[number].durations]
        if whole and distribution.count == 0:  # the streams of a pool follow each other in `data`
            low, high = every[stops[pools[number, 0]].durations], every[stops[pools[number, 1] - 1].durations]
            distribution.first, distribution.count = low.first, high.first + high.count - low.first
    return distributions, data


@inlined
def _claim(ends: Integers, group: int) -> int:
    place = ends[group]
    ends[group] = place + 1
    return int(place)


@inlined
def _put(ends: Integers, data: Floats, stream: int, value: float, filling: bool) -> None:
    if stream >= 0:
        place = _claim(ends, stream)
        if filling:
            data[uint64(place)] = value
