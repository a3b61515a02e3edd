"""A shortcut for a G/G/c/K station that serves known jobs in order of arrival: only the ends of services need a heap.

As in the event loop, completions go before arrivals at one instant, and a station that shrinks drops no job.
"""

import math
from typing import Any

import numpy as np

from desalloc_gym.jit.decorators import allocating, routine
from desalloc_gym.sim.kernel.event_queue import decimal_sum
from desalloc_gym.util.tables import Floats, Integers, Row, int64

UNLIMITED = 2**40  # servers or slots
LOST, WAIT = 0, 1  # the rows of a result: jobs never served, and the total wait of the others


class _Queue(Row):
    arrived: int64
    busy: int64
    head: int64
    tail: int64
    most_waiting: int64
    most_busy: int64


_QUEUE = _Queue.dtype


@allocating
def replay(
    arrival: Floats, duration: Floats, servers: Integers, slots: Integers, cuts: Integers
) -> tuple[Any, Any, int, int]:
    """Replay one station with each pair of `servers` and `slots`. `cuts` divides the jobs into parts.

    Returns (pairs, LOST or WAIT, parts) and, for the last pair, the starts and the most jobs in service and waiting.
    """
    start, ends, waiting = np.empty(len(arrival)), np.empty(len(arrival)), np.empty(len(arrival), np.int32)
    totals, queues = np.zeros((len(servers), 2, len(cuts) - 1)), np.zeros(len(servers), _QUEUE)
    for pair in range(len(servers)):
        _serve(queues[pair], arrival, duration, start, ends, waiting, servers[pair], slots[pair], 0.0, math.inf)
        _add_totals(arrival, start, cuts, totals[pair])
    return totals, start, queues[-1].most_busy, queues[-1].most_waiting


class ParallelReplay:
    """Parallel stations whose capacities change as the replay goes on. `bounds` divides the jobs among them."""

    def __init__(self, bounds: Integers, arrival: Floats, duration: Floats) -> None:
        self.now, self.start = 0.0, np.full(len(arrival), np.nan)  # each job's start of service, once it has one
        self._bounds, self._arrival, self._duration = bounds, arrival, duration
        self._state = np.zeros(len(bounds) - 1, _QUEUE), np.empty(len(arrival)), np.empty(len(arrival), np.int32)

    def run(self, servers: Integers, slots: Integers, until: float) -> None:
        _run(self._bounds, self._arrival, self._duration, self.start, self._state, servers, slots, self.now, until)
        self.now = until

    def totals(self, cuts: Integers) -> Any:
        """(LOST or WAIT, parts) over all stations. Row i of `cuts` divides station i's jobs into the parts."""
        return _totals(self._arrival, self.start, self._bounds[:-1, None] + cuts)


@allocating
def _run(
    bounds: Integers, arrival: Floats, duration: Floats, start: Floats, state: Any,
    servers: Integers, slots: Integers, now: float, until: float,
) -> None:  # fmt: skip
    queues, ends, waiting = state
    for i in range(len(queues)):
        a, b, q = bounds[i], bounds[i + 1], queues[i]
        _serve(q, arrival[a:b], duration[a:b], start[a:b], ends[a:b], waiting[a:b], servers[i], slots[i], now, until)


@allocating
def _totals(arrival: Floats, start: Floats, cuts: Integers) -> Any:
    totals = np.zeros((2, cuts.shape[1] - 1))
    for station in range(len(cuts)):
        _add_totals(arrival, start, cuts[station], totals)
    return totals


@routine
def _add_totals(arrival: Floats, start: Floats, cuts: Integers, totals: Floats) -> None:
    for part in range(len(cuts) - 1):
        lost = wait = 0.0
        for job in range(cuts[part], cuts[part + 1]):
            waited = start[job] - arrival[job]
            lost += math.isnan(waited)
            wait += 0.0 if math.isnan(waited) else waited
        totals[LOST, part] += lost
        totals[WAIT, part] += wait


@routine
def _serve(
    queue: _Queue, arrival: Floats, duration: Floats, start: Floats, ends: Floats, waiting: Any,
    servers: int, slots: int, now: float, until: float,
) -> None:  # fmt: skip
    """Run from `now` to `until`. `ends[:busy]` is the heap, and `waiting[head:tail]` are the jobs in the slots."""
    job, busy, head, tail = queue.arrived, queue.busy, queue.head, queue.tail
    most_waiting, most_busy = queue.most_waiting, queue.most_busy
    while head < tail and busy < servers:
        start[waiting[head]] = now
        heap_push(ends, busy, decimal_sum(now, duration[waiting[head]]))
        head, busy = head + 1, busy + 1
    while True:
        arrives = job < len(arrival) and arrival[job] <= until
        now = arrival[job] if arrives else until
        while busy > 0 and ends[0] <= now:
            if head < tail and busy <= servers:
                start[waiting[head]] = ends[0]
                heap_replace(ends, busy, decimal_sum(ends[0], duration[waiting[head]]))
                head += 1
            else:
                busy -= 1
                heap_replace(ends, busy, ends[busy])
        if not arrives:
            break
        start[job] = math.nan
        if busy < servers:
            start[job] = now
            heap_push(ends, busy, decimal_sum(now, duration[job]))
            busy += 1
            most_busy = max(most_busy, busy)
        elif busy + tail - head < servers + slots:
            waiting[tail] = job
            tail += 1
            most_waiting = max(most_waiting, tail - head)
        job += 1
    queue.arrived, queue.busy, queue.head, queue.tail = job, busy, head, tail
    queue.most_waiting, queue.most_busy = most_waiting, most_busy


@routine
def heap_replace(ends: Floats, size: int, end: float) -> None:
    """Put `end` in place of the earliest."""
    place, child = 0, 1
    while child < size:
        child += child + 1 < size and ends[child + 1] < ends[child]
        if ends[child] >= end:
            break
        ends[place], place, child = ends[child], child, 2 * child + 1
    ends[place] = end


@routine
def heap_push(ends: Floats, place: int, end: float) -> None:
    while place > 0 and ends[(place - 1) >> 1] > end:
        ends[place], place = ends[(place - 1) >> 1], (place - 1) >> 1
    ends[place] = end
