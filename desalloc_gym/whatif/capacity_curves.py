"""What each station's shortage of units would cost from its present state, for many capacities and futures.

Jobs go through the network as if none had to wait, which gives each station the jobs that it would be offered. It
serves those in order of arrival, so a job's wait follows from the times at which the servers come free (the recursion
of Kiefer and Wolfowitz). Time is counted in intervals from now.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.jit.decorators import allocating, inlined
from desalloc_gym.model import Layout
from desalloc_gym.model.features import MOVES, UNITS, WAITING, Supports, objectives
from desalloc_gym.sim.futures import CHOICES, Futures, outlasting
from desalloc_gym.sim.interface import random_bits, uniform
from desalloc_gym.util.tables import Floats, Integers, Row, Rows, int64, uint64

SUPPORTS = Supports(
    *(UNITS, MOVES, WAITING),
    "outside arrivals, several sources, onward routing, random routing, scrap, overflow",
    "classes that share a station, decimal times",
    objectives("offered entered losses lost late repeats exits spend", "offered time"),
    objectives("waiting_time serving_time blocked_time", "time"),
)
TAIL = 4  # intervals past the horizon, for which waiting still counts
MOST_VISITS = 200  # of one job
UNDER_WAY = -1e12  # a service under way counts as an arrival this long ago, times 1 + the time that it has left


class Network(NamedTuple):
    entries: Integers  # per stop; negative at a station that is not controlled
    overflow: Integers  # per stop
    servers: Integers  # these two are per entry, besides those that are allocated
    slots: Integers
    servers_per_unit: int
    slots_per_unit: int


class Terms(Row):
    """One stop's rules and prices. A job that is served at once costs nothing."""

    refused: float  # the share of its jobs that do not go on from it, but overflow if they can
    within: float
    lost: float
    abandoned: float  # in all
    late: float
    late_abandoned: float  # besides those two
    waiting: float  # for an interval
    holding: float  # of a slot, for an interval past the horizon, up to the price of a loss
    rent: float  # of a further server, for an interval; infinite if none can be had


class Visit(Row):
    arrival: float
    duration: float
    patience: float
    stop: int64


VISIT = Visit.dtype


def network_of(layout: Layout) -> Network:
    entries = np.full(len(layout.stations), -1)
    entries[layout.entry_station] = np.arange(len(layout.space))
    servers, slots = layout.capacities(0 * layout.start)
    per_unit = (layout.jobs_per_unit * (layout.resource == each) for each in ("servers", "slots"))
    overflow = np.array([stop.overflow for stop in layout.stops])
    held = servers[layout.entry_station], slots[layout.entry_queue]
    return Network(entries[layout.stop_station], overflow, *held, *per_unit)


@allocating
def capacity_curves(
    network: Network, terms: Rows[Terms], levels: Integers, futures: Futures, sizes: Integers
) -> tuple[Floats, Floats, int]:
    """The mean cost of the jobs that come in each interval, with `levels[entry, level]` units, which ascend.

    Successive futures form forecasts of these `sizes`, and the costs are by (forecast, interval, entry, level). It also
    gives each station's mean number of services that go on past half an interval, and the work done, in jobs.
    """
    horizon, count = futures.arrivals.counts.shape[:2]
    costs, lasting, work = np.zeros((len(sizes), horizon, *levels.shape)), np.zeros(len(levels)), 0
    ends, forecasts = np.zeros(futures.arrivals.counts.size + 1, np.int64), np.repeat(np.arange(len(sizes)), sizes)
    ends[1:] = futures.arrivals.counts.cumsum()
    drawn: Any
    visits: Any
    drawn, visits, left, cost = np.empty(64, VISIT), np.empty(64, VISIT), np.empty(64), np.empty(horizon)
    free = np.empty(network.servers.max() + levels.max() * network.servers_per_unit + 1)
    for future in range(count):
        offered = _offer(drawn, network, terms, futures, ends, future)
        if offered > len(drawn):
            drawn, visits, left = np.empty(2 * offered, VISIT), np.empty(2 * offered, VISIT), np.empty(2 * offered)
            _offer(drawn, network, terms, futures, ends, future)
        bins = offered // len(levels) + 1
        lasts = np.zeros(len(levels) * bins + 1, np.int64)
        _sort(drawn[:offered], visits, network.entries, lasts, bins / horizon, bins)
        work += 4 * offered + 8 * len(levels)
        for entry in range(len(levels)):
            own, serving = visits[lasts[entry * bins - 1] if entry else 0 : lasts[(entry + 1) * bins - 1]], 0
            while serving < len(own) and own[serving].arrival <= UNDER_WAY:
                lasting[entry] += (own[serving].duration > 0.5) / count
                serving += 1
            for level in range(levels.shape[1]):
                if level == 0 or levels[entry, level] > levels[entry, level - 1]:
                    work += len(own) + levels[entry, level] * network.servers_per_unit + 4
                    if not _serve(network, terms, futures, entry, levels[entry, level], own, serving, free, left, cost):
                        break
                for interval in range(horizon):
                    costs[forecasts[future], interval, entry, level] += cost[interval] / sizes[forecasts[future]]
    return costs, lasting, work


@inlined
def _offer(
    visits: Rows[Visit], network: Network, terms: Rows[Terms], futures: Futures, ends: Integers, future: int
) -> int:
    """The visits of the jobs in service, in queues and to come. Returns their number, and writes those that fit."""
    key, (horizon, futures_count, ways) = random_bits(uint64(futures.seed), future), futures.arrivals.counts.shape
    count, serving = 0, len(futures.serving)
    for job in range(serving):
        stop, age, own = futures.serving[job], futures.ages[job], random_bits(key, job)
        rest = outlasting(futures.durations[futures.pool[stop]], age, ~own, 0) - age
        count = _note(visits, count, network, stop, UNDER_WAY * (1 + rest), rest, 0.0)
        count = _walk(visits, count, network, terms, futures, _next(futures, stop, uniform(~own, 2)), rest, own)
    for job in range(len(futures.waiting)):
        stop, waited, own = futures.waiting[job], futures.waited[job], random_bits(key, serving + job)
        duration = _duration(futures, stop, uniform(~own, 3))
        count = _note(
            visits, count, network, stop, -waited, duration, outlasting(futures.patience[stop], waited, ~own, 0)
        )
        count = _walk(visits, count, network, terms, futures, _next(futures, stop, uniform(~own, 2)), duration, own)
    for interval in range(horizon):
        for way in range(ways):
            cell = (interval * futures_count + future) * ways + way
            for job in range(ends[cell], ends[cell + 1]):
                time, own = interval + futures.arrivals.moments[job], random_bits(~key, job)
                count = _walk(visits, count, network, terms, futures, futures.stops[way], time, own)
    return count


@inlined
def _walk(
    visits: Rows[Visit], count: int, network: Network, terms: Rows[Terms], futures: Futures, stop: int, time: float,
    key: uint64,
) -> int:  # fmt: skip
    for draw in range(0, 4 * MOST_VISITS, 4):
        if stop < 0 or time >= len(futures.arrivals.counts):
            break
        duration = _duration(futures, stop, uniform(key, draw))
        patience = futures.patience[stop, int(uniform(key, draw + 1) * futures.patience.shape[1])]
        count = _note(visits, count, network, stop, time, duration, patience)
        if uniform(key, draw + 2) < terms[stop].refused:
            stop = network.overflow[stop]
        else:
            stop, time = _next(futures, stop, uniform(key, draw + 3)), time + duration
    return count


@inlined
def _duration(futures: Futures, stop: int, u: float) -> float:
    return float(futures.durations[futures.pool[stop], int(u * futures.durations.shape[1])])


@inlined
def _next(futures: Futures, stop: int, u: float) -> int:
    return int(futures.choices[len(futures.choices) - len(futures.pool) + stop, int(u * CHOICES)])


@inlined
def _note(
    visits: Rows[Visit], count: int, network: Network, stop: int, arrival: float, duration: float, patience: float
) -> int:
    if count < len(visits):
        visit = visits[count]
        visit.arrival, visit.duration, visit.patience, visit.stop = arrival, duration, patience, stop
    return int(count + (network.entries[stop] >= 0))


@inlined
def _sort(drawn: Rows[Visit], visits: Rows[Visit], entries: Integers, lasts: Integers, pace: float, bins: int) -> None:
    """By entry and then by arrival, in so many bins of time for each entry. Leaves in `lasts` where each bin ends."""
    for visit in drawn:
        lasts[_bin(visit, entries, pace, bins) + 1] += 1
    for place in range(1, len(lasts)):
        lasts[place] += lasts[place - 1]
    for visit in drawn:
        own = _bin(visit, entries, pace, bins)
        visits[lasts[own]] = visit
        lasts[own] += 1
    for number in range(1, len(drawn)):
        entry, place, drawn[0] = entries[visits[number].stop], number, visits[number]
        while place and visits[place - 1].arrival > drawn[0].arrival and entries[visits[place - 1].stop] == entry:
            visits[place], place = visits[place - 1], place - 1
        visits[place] = drawn[0]


@inlined
def _bin(visit: Visit, entries: Integers, pace: float, bins: int) -> int:
    return int(entries[visit.stop] * bins + min(int(max(visit.arrival, 0.0) * pace), bins - 1))


@inlined
def _serve(
    network: Network, terms: Rows[Terms], futures: Futures, entry: int, units: int, visits: Rows[Visit], serving: int,
    free: Floats, left: Floats, cost: Floats,
) -> bool:  # fmt: skip
    """Writes the cost by interval, and says whether there was any. The first visits are the services under way.

    `free` is for a heap of the times at which the servers are, and `left` for those at which jobs leave the queue.
    """
    servers, until = network.servers[entry] + units * network.servers_per_unit, len(cost) + TAIL
    for server in range(servers):  # if servers are cut, those whose services end soonest retire
        ready = _due(futures, entry, server // network.servers_per_unit) if network.servers_per_unit else 0.0
        _push(free, server, max(ready, visits[server].duration) if server < serving else ready)
    cost[:], free, queued, opened, costly = 0.0, free[:servers], 0, 0 if network.slots_per_unit else units, False
    for number in range(serving, len(visits)):
        visit = visits[number]
        arrival, start = visit.arrival, free[0] if servers else math.inf
        if start <= arrival:
            _replace_first(free, arrival + visit.duration)
            continue
        while opened < units and _due(futures, entry, opened) <= arrival:
            opened += 1
        own, slots = terms[visit.stop], network.slots[entry] + opened * network.slots_per_unit
        if arrival > 0.0 and (slots == 0 or (queued >= slots and left[queued - slots] > arrival)):
            price = own.lost
        else:
            # The next decision can order a server for this job, which then pays rent until it has done.
            price, ordered = _price(own, visit, start, until), int(max(arrival, 0.0)) + 1 + futures.startup
            rescue = own.rent * (futures.startup + visit.duration)
            if ordered < start and (rescue := rescue + _price(own, visit, ordered, until)) < price:
                price, start = rescue, ordered
            elif start <= min(arrival + visit.patience, until):
                _replace_first(free, start + visit.duration)
            left[queued] = min(start, arrival + visit.patience)
            if own.holding and arrival > 0.0:
                price += min(own.holding * max(left[queued] - len(cost), 0.0), own.lost)
            queued += 1
        cost[min(int(max(arrival, 0.0)), len(cost) - 1)] += price
        costly |= price != 0.0
    return costly


@inlined
def _price(terms: Terms, visit: Visit, start: float, until: float) -> float:
    """Of a job that waits, if a server is free at `start`."""
    leaves = min(start, visit.arrival + visit.patience)
    late = leaves - visit.arrival > terms.within
    price = terms.waiting * (min(leaves, until) - max(visit.arrival, 0.0))
    price += terms.late * (late and -visit.arrival <= terms.within)
    return price + (leaves < start) * (terms.abandoned + terms.late_abandoned * late)


@inlined
def _due(futures: Futures, entry: int, unit: int) -> float:
    return float(futures.due[entry, unit] if unit < futures.due.shape[1] else futures.startup)


@inlined
def _push(heap: Floats, size: int, value: float) -> None:
    while size > 0 and heap[(size - 1) >> 1] > value:
        heap[size], size = heap[(size - 1) >> 1], (size - 1) >> 1
    heap[size] = value


@inlined
def _replace_first(heap: Floats, value: float) -> None:
    place, child, size = uint64(0), uint64(1), uint64(len(heap))
    while child < size:
        child += uint64(heap[min(child + uint64(1), size - uint64(1))] < heap[child])
        if heap[child] >= value:
            break
        heap[place], place, child = heap[child], child, child + child + uint64(1)
    heap[place] = value
