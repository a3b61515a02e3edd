"""A faster replay for one shape: single servers side by side, over the whole interval, judged by their losses.

Each station follows the recursion of `sim.kernel.parallel`, for several capacities at a time. Their chains of
dependence are separate, so the processor overlaps them.
"""

import math
from typing import Any

import numpy as np

from desalloc_gym.sim.kernel.compiler import allocating, inlined
from desalloc_gym.sim.kernel.machine import select
from desalloc_gym.sim.kernel.state import SERVING
from desalloc_gym.whatif.tape import Tape

TOGETHER = 8


@allocating
def count_losses(stops: Any, tape: Tape, arrivals: Any, slots: Any) -> Any:
    """The jobs that each station loses, for each row of `slots`."""
    stations = len(stops)
    ends, waiting, free_at = (
        np.zeros(stations + 1, np.int64),
        np.zeros(stations, np.int64),
        np.full(stations, -math.inf),
    )
    for arrival in arrivals:
        ends[arrival.stop + 1] += 1
    for station in range(stations):
        ends[station + 1] += ends[station]
    times = np.empty(len(arrivals))
    for arrival in arrivals:
        times[ends[arrival.stop]] = arrival.time
        ends[arrival.stop] += 1
    serving = 0
    for content in tape.contents:
        if content.activity == SERVING:
            free_at[content.stop] = content.since + tape.carried[serving]
            serving += 1
        else:
            waiting[content.stop] += 1

    losses = np.zeros((len(slots), stations))
    capacities, admitted, last = np.empty(TOGETHER, np.uint64), np.empty(TOGETHER, np.uint64), np.empty(TOGETHER)
    for station in range(stations):
        here = times[ends[station - 1] if station else 0 : ends[station]]
        law, present = tape.laws[stops[station].durations], waiting[station] + 1
        # Job 0 is the one in service. If there is none, it left long ago.
        durations, position = np.empty(present + len(here) + 1), 0
        for job in range(1, len(durations) if len(here) else 0):
            durations[job] = tape.data[law.first + position]
            position = position + 1 if position + 1 < law.count else 0
        enough = present + len(here) if len(here) else 0  # a capacity that is known to lose nothing
        for first in range(0, len(slots), TOGETHER):
            rows, largest, smallest = min(TOGETHER, len(slots) - first), present, enough
            for lane in range(TOGETHER):
                capacity = min(slots[first + min(lane, rows - 1), station] + 1, enough)
                capacities[lane], largest, smallest = capacity, max(largest, capacity), min(smallest, capacity)
            if smallest == enough:
                continue
            ring = 2
            while ring <= largest:
                ring *= 2
            leaves = np.full((ring, TOGETHER), -math.inf)
            for lane in range(TOGETHER):
                admitted[lane], last[lane] = present, free_at[station]
                for job in range(present):
                    last[lane] += durations[job] if job else 0.0
                    leaves[job, lane] = last[lane]
            _recurse(here, durations, capacities, leaves.reshape(-1), admitted, last)
            for lane in range(rows):
                losses[first + lane, station] = lost = len(here) + present - np.int64(admitted[lane])
                enough = min(enough, np.int64(capacities[lane])) if lost == 0 else enough
    return losses


@inlined
def _recurse(times: Any, durations: Any, capacities: Any, leaves: Any, admitted: Any, last: Any) -> None:
    """`leaves` holds each lane's latest departures in a ring. A lost job writes there too, and is overwritten."""
    width = np.uint64(TOGETHER)
    wrap = np.uint64(len(leaves) // TOGETHER - 1)
    for i in range(len(times)):
        time = times[i]
        for lane in range(TOGETHER):
            n, column = admitted[lane], np.uint64(lane)
            fits = leaves[((n - capacities[lane]) & wrap) * width + column] <= time
            leaves[(n & wrap) * width + column] = leave = max(time, last[lane]) + durations[n]
            last[lane] = select(fits, leave, last[lane])
            admitted[lane] = n + np.uint64(fits)
