"""What each station's shortage of servers would cost from its present state, for many capacities and futures.

Each station serves in order of arrival, so a job's wait follows from the times at which the servers come free (the
recursion of Kiefer and Wolfowitz). Time is counted in intervals from now.
"""

import math
from typing import NamedTuple

import numpy as np

from desalloc_gym.jit.decorators import allocating, inlined
from desalloc_gym.sim.interface import exponential, random_bits, uniform
from desalloc_gym.util.tables import Floats, Integers, Row, Rows, int64, uint64

TRIES = 24  # to draw a duration that outlasts a job's age, after which its rest is taken to be as long again
BORROWED = 3.0  # durations of other stations, that are mixed in with a station's own


class Terms(Row):
    """One station's rules and prices. A job that is served at once costs nothing."""

    slots: int64
    within: float
    lost: float
    abandoned: float  # in all
    late: float
    late_abandoned: float  # besides those two
    waiting: float  # for an interval


class Present(NamedTuple):
    """The state of the stations."""

    ages: Floats  # of the services under way
    waited: Floats  # by the jobs in the queue, longest first
    due: Floats  # when each unit that is held can be used, soonest first
    bounds: Integers  # (3, stations + 1): where each station's part of those three begins and ends
    startup: float  # the same for a unit that is added now


class Past(NamedTuple):
    """What futures are drawn from."""

    moments: Floats  # of arrivals within their interval, by interval and then by station
    moment_ends: Integers  # from 0, and then for each interval and station
    durations: Floats  # (stations, kept), a ring of the latest
    served: Integers  # how many have been put in each ring
    patience: Floats  # (stations, quantiles), ascending


class Futures(NamedTuple):
    """A future repeats the arrivals of past intervals, or has Poisson arrivals."""

    forecast: Integers  # per future, the one that it belongs to
    repeats: Integers  # by (future, interval); negative for Poisson arrivals
    rates: Floats  # by (future, interval, station)
    weights: Floats  # per interval, of the costs of the jobs that come in it
    until: float  # waiting is counted up to here
    seed: int


@allocating
def capacity_curves(
    terms: Rows[Terms], jobs_per_unit: int, levels: Integers, present: Present, past: Past, futures: Futures
) -> tuple[Floats, Floats, int]:
    """By (forecast, station, level), the mean cost with `levels[station, level]` units, which ascend.

    Also gives each station's mean number of services that go on past half an interval, and the work done, in jobs.
    """
    shares = np.zeros(futures.forecast[-1] + 1)
    for forecast in futures.forecast:
        shares[forecast] += 1.0
    costs, lasting, work = np.zeros((len(shares), *levels.shape)), np.zeros(len(terms)), 0
    jobs, ends = np.empty((64, 3)), np.empty(len(present.ages))  # a job's arrival, duration and patience
    free, left = np.empty(levels.max() * jobs_per_unit + 1), np.empty(64)
    for station in range(len(terms)):
        ages = present.ages[present.bounds[0, station] : present.bounds[0, station + 1]]
        due = present.due[present.bounds[2, station] : present.bounds[2, station + 1]]
        for future in range(len(futures.forecast)):
            key = random_bits(random_bits(uint64(futures.seed), station), future)
            count = _draw_jobs(jobs, key, station, present, past, futures, future)
            if count > len(jobs):
                jobs, left = np.empty((2 * count, 3)), np.empty(2 * count)
                _draw_jobs(jobs, key, station, present, past, futures, future)
            lasting[station] += _draw_ends(ends, random_bits(key, 1), station, ages, past) / len(futures.forecast)
            curve, cost = costs[futures.forecast[future], station], math.inf
            for level in range(levels.shape[1]):
                if level == 0 or levels[station, level] > levels[station, level - 1]:
                    servers = levels[station, level] * jobs_per_unit
                    for server in range(servers):
                        unit = server // jobs_per_unit
                        ready = due[unit] if unit < len(due) else present.startup
                        _push(free, server, max(ready, ends[server]) if server < len(ages) else ready)
                    cost = _serve(terms[station], jobs[:count], free[:servers], left, futures)
                    work += count + servers + 4
                if cost == 0.0:
                    break
                curve[level] += cost / shares[futures.forecast[future]]
            work += 2 * (count + len(ages)) + 8
    return costs, lasting, work


@inlined
def _draw_jobs(
    jobs: Floats, key: uint64, station: int, present: Present, past: Past, futures: Futures, future: int
) -> int:
    """Those waiting, and then those to come. Returns their number, and writes them only if there is room."""
    stations, count = len(past.served), 0
    for wait in present.waited[present.bounds[1, station] : present.bounds[1, station + 1]]:
        jobs[min(count, len(jobs) - 1), 0], count = -wait, count + 1
    for interval in range(len(futures.weights)):
        row = futures.repeats[future, interval] * stations + station
        if row >= 0:
            for moment in past.moments[past.moment_ends[row] : past.moment_ends[row + 1]]:
                jobs[min(count, len(jobs) - 1), 0], count = interval + moment, count + 1
        else:
            rate, gaps, drawn = futures.rates[future, interval, station], random_bits(key, 4 + interval), 1
            mass = exponential(gaps, 0)
            while mass < rate:
                jobs[min(count, len(jobs) - 1), 0], count = interval + mass / rate, count + 1
                mass, drawn = mass + exponential(gaps, drawn), drawn + 1
    patience, durations, waits = past.patience[station], random_bits(key, 2), random_bits(key, 3)
    for job in range(count if count <= len(jobs) else 0):
        first = 0
        while first < len(patience) - 1 and patience[first] <= -jobs[job, 0]:
            first += 1
        jobs[job, 1] = _duration(past, station, uniform(durations, job))
        jobs[job, 2] = max(patience[first + int(uniform(waits, job) * (len(patience) - first))], -jobs[job, 0])
    return count


@inlined
def _duration(past: Past, station: int, u: float) -> float:
    """One of the station's own, more likely a recent one, or sometimes another station's."""
    kept = past.durations.shape[1]
    own = min(past.served[station], kept)
    u *= own + BORROWED * (past.served[station] < kept)
    if u < own:
        u /= own
    else:
        u = (u - own) / BORROWED * len(past.served)
        station, u = int(u), u % 1.0
        while past.served[station] == 0:
            station = (station + 1) % len(past.served)
        own = min(past.served[station], kept)
    return float(past.durations[station, (past.served[station] - 1 - int(u * (1.0 + u) / 2.0 * own)) % kept])


@inlined
def _draw_ends(ends: Floats, key: uint64, station: int, ages: Floats, past: Past) -> int:
    """When the services under way end, latest first, since those that end soonest retire if servers are cut."""
    lasting = 0
    for job in range(len(ages)):
        rest = 0.0
        for attempt in range(TRIES):
            rest = _duration(past, station, uniform(key, job * (TRIES + 1) + attempt)) - ages[job]
            if rest > 0.0:
                break
        if rest <= 0.0:
            rest = ages[job] * exponential(key, job * (TRIES + 1) + TRIES)
        lasting, place = lasting + (rest > 0.5), job
        while place > 0 and ends[place - 1] < rest:
            ends[place], place = ends[place - 1], place - 1
        ends[place] = rest
    return lasting


@inlined
def _serve(terms: Terms, jobs: Floats, free: Floats, left: Floats, futures: Futures) -> float:
    """`free` is a heap of the times at which the servers are. `left` is for the times at which jobs leave the queue."""
    cost, queued = 0.0, 0
    for job in range(len(jobs)):
        arrival, start = jobs[job, 0], free[0] if len(free) else math.inf
        if start <= arrival:
            _replace_first(free, arrival + jobs[job, 1])
            continue
        weight = futures.weights[min(int(max(arrival, 0.0)), len(futures.weights) - 1)]
        if arrival > 0.0 and (terms.slots == 0 or (queued >= terms.slots and left[queued - terms.slots] > arrival)):
            cost += weight * terms.lost
            continue
        leaves = left[queued] = min(start, arrival + jobs[job, 2])
        late, queued = leaves - arrival > terms.within, queued + 1
        price = terms.waiting * (min(leaves, futures.until) - max(arrival, 0.0))
        price += terms.late * (late and -arrival <= terms.within)
        if leaves < start:
            price += terms.abandoned + terms.late_abandoned * late
        elif start < futures.until:
            _replace_first(free, start + jobs[job, 1])
        cost += weight * price
    return cost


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
