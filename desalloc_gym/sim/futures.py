"""Sampled futures of a network from where a record ends, and rollouts of allocations in them."""

import math
from typing import NamedTuple

import numpy as np

from desalloc_gym.jit.by_reference import by_reference
from desalloc_gym.jit.decorators import allocating, entry, inlined
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.model.features import ANY_OBJECTIVE, MOVES, ROUTING, SOURCES, UNITS, WAITING, Supports
from desalloc_gym.sim.arrays import new_journal, new_state, widened, with_pool
from desalloc_gym.sim.driver import copy_at, journal_at
from desalloc_gym.sim.kernel import state as k
from desalloc_gym.sim.kernel.capacity import occupied
from desalloc_gym.sim.kernel.state import NONE, Journal, State
from desalloc_gym.sim.kernel.streams import exponential, gamma, random_bits, uniform
from desalloc_gym.sim.playback import restore
from desalloc_gym.sim.record import NO_STAFFING, Content, Record
from desalloc_gym.sim.recorded_streams import RecordedStreams
from desalloc_gym.sim.rollouts import NO_PHASES, Phases, Words, as_words, clone, play
from desalloc_gym.util.tables import Floats, Integers, Rows, rows, uint64

SUPPORTS = Supports(
    *(UNITS, SOURCES, ROUTING, MOVES, WAITING, ANY_OBJECTIVE),
    "classes that share a station, class queues, priorities, decimal times",
)
CHOICES = 256  # equally likely targets, that stand for the chances of a source or a stop


class Arrivals(NamedTuple):
    """Of several futures. A way is a link from a source to a stop."""

    counts: Integers  # by (interval, future, way)
    moments: Floats  # within their interval, from 0 to 1; in the order of the counts, and then ascending


class Past(NamedTuple):
    moments: Floats  # by interval, and then by way
    ends: Integers  # from 0, and then where the moments of each interval and way end
    shapes: Floats  # per way, of the gamma distribution of the gaps; 1 for Poisson arrivals


class Futures(NamedTuple):
    """What may happen from now on. Time is counted in intervals."""

    arrivals: Arrivals
    sources: Integers  # these two are per way
    stops: Integers
    pool: Integers  # per stop, its row of `durations`
    durations: Floats  # these two have rows of equally likely values, ascending
    patience: Floats  # by stop
    choices: Integers  # a row of targets for each source, and then for each stop
    serving: Integers  # the stops of the services under way
    ages: Floats
    waiting: Integers  # those of the jobs in queues, the longest there first
    waited: Floats
    due: Floats  # by (entry, unit), when it can be used; further units take `startup`
    startup: float
    seed: int


def jobs_present(record: Record, length: float) -> tuple[Integers, Floats, Integers, Floats]:
    """At the record's end, as `Futures` has them: the stops and ages of the jobs in service, and of those waiting."""
    serving, queued = record.services[np.isnan(record.services["duration"])], record.queued
    waiting = np.repeat(np.arange(len(queued)), queued)
    # A record times only the waits of jobs that may abandon. Others are taken to have come at the latest pace.
    behind = np.repeat(queued.cumsum(), queued) - np.arange(len(waiting)) - 0.5
    waited = behind / np.maximum(record.counts.stop_arrivals, 1)[waiting]
    if len(timed := record.waits[np.isnan(record.waits["wait"])]) == len(waiting):
        waiting, waited = timed["stop"].astype(np.int64), (record.end - timed["time"]) / length
    order = np.argsort(-waited, kind="stable")
    return serving["stop"].copy(), (record.end - serving["start"]) / length, waiting[order], waited[order]


@allocating
def drawn_arrivals(rates: Floats, repeats: Integers, past: Past, seed: int) -> Arrivals:
    """Futures with mean counts by (interval, future, way), and then those that repeat past intervals."""
    intervals, modelled, ways = rates.shape
    counts = np.zeros((intervals, modelled + repeats.shape[1], ways), np.int64)
    moments, count, drawn = np.empty(int(1.2 * rates.sum()) + 64), 0, 0
    due = np.empty((modelled, ways))  # the mean count that is to pass before the next arrival
    for cell in np.ndindex(due.shape):  # a gap that is under way is longer than most
        shape, drawn = float(past.shapes[cell[1]]), drawn + 2
        due[cell] = uniform(uint64(seed), drawn - 1) * (1 + 1 / shape) * _gap(uint64(seed), drawn, shape + 1)
    for interval, future in np.ndindex(counts.shape[:2]):
        for way in range(ways):
            first = count
            if future < modelled:
                rate, mass = rates[interval, future, way], due[future, way]
                while mass < rate:
                    if count == len(moments):
                        moments = np.concatenate((moments, moments))
                    moments[count], count, drawn = mass / rate, count + 1, drawn + 1
                    mass += _gap(uint64(seed), drawn, float(past.shapes[way]))
                due[future, way] = mass - rate
            else:
                row = repeats[interval, future - modelled] * ways + way
                while count + past.ends[row + 1] - past.ends[row] > len(moments):
                    moments = np.concatenate((moments, moments))
                for old in range(past.ends[row], past.ends[row + 1]):
                    moments[count], count = past.moments[old], count + 1
            counts[interval, future, way] = count - first
    return Arrivals(counts, moments[:count])


@inlined
def _gap(key: uint64, number: int, shape: float) -> float:
    """Near 1, the shape makes too little difference to pay for the slower draw."""
    return exponential(key, number) if 0.85 < shape < 1.15 else gamma(random_bits(key, number), shape)


@inlined
def outlasting(values: Floats, age: float, key: uint64, number: int) -> float:
    """One of the ascending `values` that exceed `age` or, as likely as each of them, one that exceeds them all."""
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if values[middle] > age else (middle + 1, high)
    place = low + int(uniform(key, 2 * number) * (len(values) + 1 - low))
    return values[place] if place < len(values) else max(age, values[-1]) * (1 + exponential(key, 2 * number + 1))


class Rollouts:
    """Runs the event loop from the present state, under a first allocation and then a feedback rule.

    By that rule an entry with no vacant unit borrows one from the entry with most, if that has at least its `gap` more.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self._state, self._journal = layout, new_state(layout, 2), new_journal(1)
        self._bounds = np.array([layout.space.low, layout.space.high])

    def begin(self, record: Record, futures: Futures, length: float, unfinished: float = 0.0) -> None:
        """At the record's end, with intervals of this length. A job that is left at the horizon costs `unfinished`."""
        layout, now, state = self.layout, record.end, self._state
        stops = np.arange(len(layout.stops))
        blocked = np.repeat(stops, record.busy - np.bincount(futures.serving, minlength=len(stops)))
        sizes = len(futures.serving), len(futures.waiting), len(blocked)
        contents = rows(
            Content,
            sum(sizes),
            activity=np.repeat([k.SERVING, k.WAITING, k.BLOCKED], sizes),
            stop=np.concatenate([futures.serving, futures.waiting, blocked]),
            since=np.maximum(now - length * np.concatenate([futures.ages, futures.waited, 0 * blocked]), 0.0),
            source=NONE,
        )
        contents["target"][len(contents) - len(blocked) :] = [_blocker(record, stop) for stop in blocked.tolist()]
        missed = contents["since"] + state.stops[0]["within"][contents["stop"]] <= now
        missed &= contents["activity"] == k.WAITING
        units = np.array(record.allocation)
        usable, unit = units - record.starting, np.arange(futures.due.shape[1])
        coming = np.nonzero((usable[:, None] <= unit) & (unit < units[:, None]))
        grants = rows(k.Grant, len(coming[0]), time=now + length * futures.due[coming], entry=coming[0], units=1)
        grants = grants[np.argsort(grants["time"], kind="stable")]

        distributions, data = self._streams(futures, length)
        state = with_pool(state, len(contents) + len(layout.sources) + 8)
        orders = widened(state.orders, len(grants) + (1 + len(futures.arrivals.counts)) * len(units))
        self._state = state._replace(orders=orders, data=data)
        self._words, self._futures, self._length, self._unfinished = as_words(self._state), futures, length, unfinished
        self._ends = np.append(0, futures.arrivals.counts.cumsum())
        start = now, distributions, data, contents, np.zeros(sizes[0]), units, usable, grants, missed
        self._start = RecordedStreams._make([*start, np.zeros(sizes[1]), NO_STAFFING])

    def costs(self, allocations: Allocation, gaps: Integers, futures: Integers) -> Floats:
        """By (allocation, future), the objective as a cost. Each allocation has a row of `gaps` for its rule."""
        costs, held = np.zeros((len(allocations), len(futures))), np.empty(allocations.shape[1], np.int64)
        given = self._start, self._futures, self._ends, self._length, self._bounds, allocations, gaps, futures
        while not _roll_out(self._state, self._words, self._journal, NO_PHASES, *given, self._unfinished, held, costs):
            self._state = with_pool(self._state, 2 * self._state.jobs.shape[1])
            self._words = as_words(self._state)
        return costs

    def by_rule(self, allocation: Allocation, gaps: Integers) -> Allocation:
        """What the rule would do now."""
        self.costs(
            allocation[None][:0], gaps[None][:0], np.zeros(1, np.int64)
        )  # which puts the first copy at the start
        _lend_now(self._state, held := allocation.copy(), gaps, self._bounds)
        return held

    def _streams(self, futures: Futures, length: float) -> tuple[Rows[k.DistributionRow], Floats]:
        """Each stream's distribution, and the numbers that these refer to, with room for one future's arrivals."""
        sources, stops = self._state.sources[0], self._state.stops[0]
        table, first = rows(k.DistributionRow, self._state.streams.shape[1] + 1), 0  # NONE is the last row
        data = futures.durations * length, futures.patience * length, futures.choices
        streams = stops["durations"], stops["patience"], np.append(sources["routing"], stops["routing"])
        for own, values, row in zip(streams, data, (futures.pool, *map(np.arange, map(len, data[1:]))), strict=True):
            table["kind"][own], table["count"][own] = k.EMPIRICAL, values.shape[1]
            table["first"][own], first = first + row * values.shape[1], first + values.size
        room = np.zeros(2 * futures.arrivals.counts.sum(axis=(0, 2)).max())
        return table[:-1], np.concatenate([*(values.ravel() for values in data), room])


def _blocker(record: Record, stop: int) -> int:
    """The target for which a job that is blocked at this stop most likely waits."""
    layout = record.layout
    targets = [t for t in layout.stops[stop].targets if t >= 0 and layout.stations[layout.stops[t].station].blocks]
    chosen = record.routes["target"][record.routes["stop"] == stop].tolist()
    return next(
        (target for target in reversed(chosen) if target in targets), max(targets, key=record.queued.__getitem__)
    )


@entry
def _roll_out(
    batch: State, words: Words, journal: Journal, phases: Phases, start: RecordedStreams, futures: Futures,
    ends: Integers, length: float, bounds: Integers, allocations: Allocation, gaps: Integers, chosen: Integers,
    unfinished: float, held: Allocation, costs: Floats,
) -> bool:  # fmt: skip
    """False if the arrays need more room."""
    origin, s, notes = copy_at(batch, 0), copy_at(batch, 1), journal_at(journal, 0)
    for future in range(costs.shape[1]):
        _draw(origin, by_reference(start), by_reference(futures), ends, length, chosen[future])
        restore(origin, by_reference(start), start.allocation)
        for row in range(len(allocations)):
            clone(words, 0, 1)
            for number in range(len(held)):
                held[number] = allocations[row, number]
            total = 0.0
            for interval in range(len(futures.arrivals.counts)):
                total += play(s, notes, by_reference(phases), held, start.start + length * (interval + 1))
                if math.isnan(total):
                    return False
                _lend(s, held, gaps[row], bounds)
            for station in s.stations:
                total += unfinished * (station.waiting + station.busy)
            costs[row, future] = total
    return True


@inlined
def _draw(s: State, start: RecordedStreams, futures: Futures, ends: Integers, length: float, future: int) -> None:
    """Write one future into the start: the streams' keys, what is left of the jobs present, and the arrivals."""
    key, (intervals, count, ways) = random_bits(uint64(futures.seed), future), futures.arrivals.counts.shape
    for stream in range(len(s.streams)):
        s.streams[stream].key = random_bits(key, 2 + stream)
    for job in range(len(futures.serving)):
        durations = futures.durations[futures.pool[futures.serving[job]]]
        start.carried[job] = length * outlasting(durations, futures.ages[job], random_bits(key, 0), job)
    impatient = 0
    for job in range(len(futures.waiting)):
        if s.stops[futures.waiting[job]].patience >= 0:
            patience = outlasting(futures.patience[futures.waiting[job]], futures.waited[job], random_bits(key, 1), job)
            start.patience[impatient], impatient = length * patience, impatient + 1
    end = futures.durations.size + futures.patience.size + futures.choices.size
    data, half = start.data, (len(start.data) - end) // 2  # times are in the first half, and stops in the second
    for number in range(len(s.sources)):
        source, first = s.sources[number], end
        for interval in range(intervals):
            for way in range(ways):
                cell = (interval * count + future) * ways + way
                for job in range(ends[cell], ends[cell + 1] if futures.sources[way] == number else 0):
                    time, place, end = start.start + length * (interval + futures.arrivals.moments[job]), end, end + 1
                    while place > first and data[place - 1] > time:
                        data[place], data[place + half], place = data[place - 1], data[place + half - 1], place - 1
                    data[place], data[place + half] = time, futures.stops[way]
        for stream, kind, place in ((source.arrivals, k.MOMENTS, first), (source.routing, k.RECORDED, first + half)):
            if source.arrivals >= 0 and stream >= 0:
                row = start.distributions[stream]
                row.kind, row.first, row.count = kind, place, end - first


@entry
def _lend_now(batch: State, held: Allocation, gaps: Integers, bounds: Integers) -> None:
    _lend(copy_at(batch, 0), held, gaps, bounds)


@inlined
def _lend(s: State, held: Allocation, gaps: Integers, bounds: Integers) -> None:
    taker, giver, need, most = NONE, NONE, -k.NEVER, -k.NEVER
    for number in range(len(held)):
        own = s.entries[number]
        vacant = held[number] - occupied(s, own)
        if s.run.resource == k.SERVERS:
            vacant -= s.stations[own.station].waiting // s.run.jobs_per_unit
        if vacant > most and held[number] > bounds[0, number]:
            giver, most = number, vacant
        if vacant <= 0 and -vacant - gaps[number] > need and held[number] < bounds[1, number]:
            taker, need = number, -vacant - gaps[number]
    if taker >= 0 and giver >= 0 and taker != giver and most + need >= 0:
        held[taker], held[giver] = held[taker] + 1, held[giver] - 1
