"""Replaying a log while a controller moves units, once per interval, to where they would have done most."""

import math
from typing import Any

import numpy as np

from desalloc_gym.advice.question import Question
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.jit.decorators import allocating, routine
from desalloc_gym.model import Allocation, AllocationSpace
from desalloc_gym.search.separable import best_split
from desalloc_gym.sim.fast.multi_server import LOST, UNLIMITED, WAIT, ParallelReplay, replay
from desalloc_gym.util import limits

REACH = 6  # steps up or down that a station can take at one decision
SAMPLE = 500_000  # jobs that a controller replays for its estimates, over the whole log


class ControlledReplay(ParallelReplay):
    def __init__(self, jobs: StationJobs, question: Question, allocation: Allocation) -> None:
        super().__init__(jobs.bounds, jobs.arrival, jobs.duration)
        self.jobs, self.question, self.allocation, self.moves = jobs, question, allocation, 0
        self.sampled = 1.0  # the share of an interval's jobs that an estimate covers
        # A closed station yields no durations, and so could never be reopened.
        self._low = np.maximum(question.low, (allocation > 0) & (question.resource == "servers"))
        self._usable, self._orders = allocation, list[tuple[float, Allocation]]()  # when the units of each are due
        self._step = max(1, math.ceil(allocation.mean() / 32))

    def advance(self, until: float) -> None:
        """A unit that was added works once the start-up time has passed, if its station has kept it since."""
        self._orders = [(due, np.minimum(units, self.allocation)) for due, units in self._orders]
        self._orders.append((self.now + (self.question.startup or 0.0), self.allocation))
        self._usable = np.minimum(self._usable, self.allocation)
        while self._orders and self._orders[0][0] <= until:
            due, units = self._orders.pop(0)
            if due > self.now:
                self.run(*self.question.capacity(self._usable), due)
            self._usable = units
        self.run(*self.question.capacity(self._usable), until)

    def reallocate(self, first: Any, last: Any, *, foresight: bool = False) -> None:
        """Take the nearby allocation that is best for each station's jobs `first` to `last`."""
        jobs, step, question = self.jobs, self._step, self.question
        down = np.minimum((self.allocation - self._low) // step, REACH)
        up = np.minimum((limits.UNITS - self.allocation) // step, min(REACH, down.sum()))
        tried = (self.allocation - step * down)[:, None] + step * np.arange(2 * REACH + 1)
        servers, slots = question.capacity(tried, np.arange(len(tried))[:, None])
        seen = (self.start, math.inf if foresight else self.now)
        costs = _estimate(jobs.bounds, jobs.arrival, jobs.duration, *seen, first, last, servers, slots, down + up + 1)
        space = AllocationSpace(jobs.stations, (0,) * len(tried), tuple((down + up).tolist()), int(down.sum()))
        moved = step * np.abs(np.arange(2 * REACH + 1) - down[:, None])  # a move has two ends
        measure = costs[WAIT if question.by_wait else LOST] + question.move_cost * self.sampled * moved / 2
        steps = best_split(space, [row[: most + 1] for row, most in zip(measure, space.high, strict=True)], down) - down
        self.allocation = self.allocation + step * steps
        self.moves += step * int(np.abs(steps).sum()) // 2


def run_controller(
    jobs: StationJobs, question: Question, allocation: Allocation, interval: float, *, foresight: bool = False
) -> ControlledReplay:
    """Replay the whole log. The controller judges by the last interval or, with `foresight`, by the coming one."""
    controlled = ControlledReplay(jobs, question, allocation)
    moments = interval * np.arange(1, math.ceil(jobs.span / interval))
    cuts, share = np.ascontiguousarray(jobs.cuts(moments).T), min(1.0, SAMPLE / len(jobs))
    controlled.sampled = 1.0 if foresight else share
    for number, until in enumerate([*moments.tolist(), math.inf]):
        if foresight:
            controlled.reallocate(cuts[number], cuts[number + 1], foresight=True)
        elif number:
            latest = np.ceil(share * (cuts[number] - cuts[number - 1])).astype(np.int64)
            controlled.reallocate(cuts[number] - latest, cuts[number])
        controlled.advance(until)
    return controlled


@allocating
def _estimate(
    bounds: Any, arrival: Any, duration: Any, start: Any, now: float,
    first: Any, last: Any, servers: Any, slots: Any, widths: Any,
) -> Any:  # fmt: skip
    """(lost or wait, stations, capacities) for jobs `first` to `last`, as known at `now`; NaN without data."""
    costs = np.full((2, len(servers), servers.shape[1]), np.nan)
    for i in range(len(servers)):
        places = servers[i, widths[i] - 1] + slots[i, widths[i] - 1] % UNLIMITED
        warmup = min(first[i], 3 * places)  # earlier jobs, so that the station does not begin empty
        a, b = bounds[i] + first[i] - warmup, bounds[i] + last[i]
        known, cuts = np.empty(b - a), np.array([warmup, b - a])
        if _known_durations(duration[a:b], start[a:b], now, known, np.empty(b - a)):
            totals = replay(arrival[a:b], known, servers[i, : widths[i]], slots[i, : widths[i]], cuts)[0]
            for c in range(widths[i]):
                costs[LOST, i, c], costs[WAIT, i, c] = totals[c, LOST, 0], totals[c, WAIT, 0]
    return costs


@routine
def _known_durations(duration: Any, start: Any, now: float, known: Any, finished: Any) -> bool:
    """Fill `known`. A job that was lost or has not ended takes a finished job's duration. False if none finished."""
    count = turn = 0
    for job in range(len(duration)):
        known[job] = math.nan
        if now == math.inf or start[job] + duration[job] <= now:
            known[job] = finished[count] = duration[job]
            count += 1
    for job in range(len(duration) if count else 0):
        if math.isnan(known[job]):
            known[job] = finished[turn % count] + (0.0 if math.isnan(start[job]) else now - start[job])
            turn += 1
    return count > 0
