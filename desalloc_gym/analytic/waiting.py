"""One M/M/c/K queue that serves in order of arrival, with a deadline and with patience.

It covers Erlang C, Erlang A, and the fixed patience of Baccelli and Hébuterne. The loss, and so on, are shares of the
jobs offered, and the wait is the mean over all of them.
"""

import math
from typing import NamedTuple

import numpy as np

from desalloc_gym.jit.decorators import allocating, inlined
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.util.tables import Floats, Integers

LONGEST = 10_000_000  # states that are summed


class Queues(NamedTuple):
    """Arrays with one element for each queue."""

    rate: Floats
    load: Floats
    servers: Integers
    slots: Integers
    hazard: Floats  # of exponential patience, or 0
    patience: Floats  # where it is fixed, or infinite
    within: Floats


Shares = tuple[float, float, float, float, float, float, float]
# The stranded are never served, in an unstable queue. The last is the part of the wait that falls to those served.
LOST, ABANDONED, WAIT, LATE, LATE_ABANDONED, STRANDED, SERVED_WAIT, SHARES = range(8)


@allocating
def queue_shares(queues: Queues) -> Floats:
    """By (LOST to SERVED_WAIT, queue). An unstable queue has an infinite wait, and one too long to sum has NaN."""
    shares = np.zeros((SHARES, len(queues.rate)))
    for i in range(len(queues.rate)):
        rate, servers, within = queues.rate[i], queues.servers[i], queues.within[i]
        if queues.load[i] > 0:
            idle = idle_odds(queues.load[i], servers)
            capacity = servers * rate / queues.load[i]
            if queues.slots[i] and queues.patience[i] < math.inf:
                found = _fixed_patience(rate, capacity, idle, queues.patience[i], within)
            elif queues.slots[i] == UNLIMITED and not queues.hazard[i]:
                found = _erlang_c(rate, capacity, idle, within)
            else:
                found = _erlang_a(rate, capacity, idle, queues.slots[i], queues.hazard[i], within)
            for row in range(SHARES):
                shares[row, i] = found[row]
    return shares


@inlined
def idle_odds(load: float, servers: int) -> float:
    """The chance that a server is free, over that of all being busy with nobody waiting, by Erlang's recursion.

    It forgets where it began within ten standard deviations, so the work grows only as the root of the load.
    """
    odds = 0.0
    for busy in range(max(int(min(load, servers) - 10 * math.sqrt(load)) - 40, 0), servers):
        odds = (odds + 1.0) * (busy + 1) / load
        if odds > 1e200:
            return 1e200
    return odds


@inlined
def _erlang_c(rate: float, capacity: float, idle: float, within: float) -> Shares:
    if rate >= capacity:
        return 0.0, 0.0, math.inf, 1.0 * (within < math.inf), 0.0, 1.0 - capacity / rate, math.inf
    waits = 1.0 / (1.0 + idle * (1.0 - rate / capacity))
    wait = waits / (capacity - rate)
    return 0.0, 0.0, wait, waits * math.exp((rate - capacity) * within), 0.0, 0.0, wait


@inlined
def _erlang_a(rate: float, capacity: float, idle: float, slots: int, hazard: float, within: float) -> Shares:
    """Behind j others, a job waits for j + 1 exponential stages. How many pass by its deadline is negative binomial."""
    if capacity == 0.0 and hazard == 0.0:
        return 1.0, 0.0, slots / rate, 0.0, 0.0, 0.0, 0.0
    timed = within < math.inf
    reach = -math.expm1(-hazard * within) / hazard if hazard else within
    # The logarithms of the chance of j stages: for any job, and for one that will be served.
    any_job, served_job = -capacity * within, -(capacity + hazard) * within
    chance, total, waiting, late, late_served, still_any, still_served, full = 1.0, idle, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    stages = served_wait = 0.0
    for ahead in range(LONGEST):
        total, waiting = total + chance, waiting + ahead * chance
        if ahead == slots:
            full = chance
            break
        if chance < 1e-18 * (total - idle) and rate < capacity + ahead * hazard:
            break
        leaving = capacity + (ahead + 1) * hazard
        stages += 1 / leaving
        served_wait += chance * stages * capacity / leaving
        if timed:
            still_any, still_served = still_any + math.exp(any_job), still_served + math.exp(served_job)
            late += chance * still_any * math.exp(-hazard * within)
            late_served += chance * still_served * capacity / leaving
            any_job += math.log((capacity + ahead * hazard) * reach / (ahead + 1))
            served_job += math.log(leaving * reach / (ahead + 1))
        chance *= rate / leaving
        if chance > 1e200:
            chance, total, idle, waiting = chance / 1e200, total / 1e200, idle / 1e200, waiting / 1e200
            late, late_served, served_wait = late / 1e200, late_served / 1e200, served_wait / 1e200
        if ahead == LONGEST - 1:
            total = math.nan
    wait, late, late_gone = waiting / total / rate, late / total, (late - late_served) / total
    return full / total + hazard * wait, hazard * wait, wait, late, late_gone, 0.0, served_wait / total


@inlined
def _fixed_patience(rate: float, capacity: float, idle: float, patience: float, within: float) -> Shares:
    """The wait that a job would have has a density in proportion to exp(rate × min(x, patience) − capacity × x)."""
    if capacity == 0.0:
        return 1.0, 1.0, patience, 1.0 * (within < patience), 1.0 * (within < patience), 0.0, 0.0
    drift = rate - capacity if abs(rate - capacity) * patience > 1e-5 else 1e-5 / patience
    scale = max(drift * patience, 0.0)  # keeps the exponentials finite
    first, last = math.exp(-scale), math.exp(drift * patience - scale)
    served, gone = (last - first) / drift, last / capacity
    total = idle * first / capacity + served + gone
    served_wait = (patience * last - served) / drift / total
    wait = served_wait + patience * gone / total
    if within >= patience:
        return gone / total, gone / total, wait, 0.0, 0.0, 0.0, served_wait
    late = ((last - math.exp(drift * within - scale)) / drift + gone) / total
    return gone / total, gone / total, wait, late, gone / total, 0.0, served_wait
