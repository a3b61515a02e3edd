"""A shortcut for a G/G/c/K+G station whose servers follow a timetable, and which serves known jobs in order of arrival.

As in the event loop, a server that goes off duty first finishes its job, and a job whose service can begin just as its
patience or its deadline ends is neither gone nor late.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.jit.decorators import allocating
from desalloc_gym.sim.fast.multi_server import LOST, UNLIMITED, WAIT, heap_push, heap_replace
from desalloc_gym.sim.kernel.event_queue import decimal_sum
from desalloc_gym.util.tables import Floats, Integers

MISSED = 2  # a row of a result, after LOST and WAIT: the jobs that were lost or late


class Callers(NamedTuple):
    arrival: Floats
    duration: Floats
    patience: Floats
    group: Integers  # under which each is counted


@allocating
def replay_staffed(jobs: Callers, groups: int, moments: Floats, servers: Integers, slots: int, within: float) -> Any:
    """By (LOST, WAIT or MISSED; group). `servers[i]` are on duty from `moments[i]`, and the first from the start."""
    totals, ends = np.zeros((3, groups)), np.empty(min(len(jobs.arrival), int(servers.max())) + 1)
    leaving = np.empty(len(jobs.arrival) + 1 if slots < UNLIMITED else 0)  # a heap of when those present leave
    free, shift, busy, present = -math.inf, 0, 0, 0  # no server is to be had before `free`
    for job in range(len(jobs.arrival)):
        arrival, group = jobs.arrival[job], jobs.group[job]
        free = max(free, arrival)
        while free < math.inf:
            while shift + 1 < len(moments) and moments[shift + 1] <= free:
                shift += 1
            while busy > 0 and ends[0] <= free:
                busy -= 1
                heap_replace(ends, busy, ends[busy])
            if busy < servers[shift]:
                break
            free = min(ends[0] if busy else math.inf, moments[shift + 1] if shift + 1 < len(moments) else math.inf)
        gives_up = decimal_sum(arrival, jobs.patience[job]) if jobs.patience[job] < math.inf else math.inf
        served = free <= gives_up and free < math.inf
        end = decimal_sum(free, jobs.duration[job]) if served else gives_up
        if slots < UNLIMITED:
            while present > 0 and leaving[0] <= arrival:
                present -= 1
                heap_replace(leaving, present, leaving[present])
            # A job whose server has gone off duty takes up a slot.
            if present < slots + servers[max(np.searchsorted(moments, arrival, "right") - 1, 0)]:
                heap_push(leaving, present, end)
                present += 1
            else:
                served = False
        if served:
            heap_push(ends, busy, end)
            busy += 1
            totals[WAIT, group] += free - arrival
        totals[LOST, group] += not served
        totals[MISSED, group] += not served or free - arrival > within + 1e-9
    return totals
