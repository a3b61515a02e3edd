"""Each station's losses and waiting against its units, on replay of the log."""

from typing import Any

import numpy as np

from desalloc_gym.advice.question import Question
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.sim.fast.loss_station import losses_by_servers
from desalloc_gym.sim.fast.multi_server import LOST, UNLIMITED, WAIT, replay
from desalloc_gym.sim.fast.staffed import Callers, replay_staffed
from desalloc_gym.util import limits

PARTS = 5  # of the log, each of which is held out in turn
WORK = 200_000_000  # jobs × capacities, past which only some of the capacities are replayed


class Curve:
    """One station. Past `enough` units nothing changes, and the search needs none past `high`."""

    def __init__(self, jobs: StationJobs, rows: slice, cuts: Any, question: Question, station: int) -> None:
        self._arrival, self._duration, self._cuts = jobs.arrival[rows], jobs.duration[rows], cuts
        self._question, self._station = question, station
        self._patience: Any = jobs.patience[rows] if question.impatient else None
        self.jobs = np.diff(cuts)  # by part

        _, _, most_busy, most_waiting = replay(
            self._arrival, self._duration, *question.capacity([UNLIMITED // question.jobs_per_unit], station), cuts
        )
        self.enough = -(-(most_waiting if question.resource == "slots" else most_busy) // question.jobs_per_unit)
        self.low = int(question.low[station])
        free = question.budget is None or question.frontier
        spare = limits.UNITS if free else (question.budget or 0) + 1 - int(question.low.sum())  # one more is valued
        self.high = max(self.low, min(self.enough, self.low + spare, limits.UNITS))
        self.units = np.zeros(0, np.int64)  # those replayed so far, in order
        self._totals = np.zeros((0, 3, len(self.jobs)))  # (units; lost, wait or missed; parts)
        if question.resource == "servers" and question.fixed[station] == 0:
            self.units = np.arange(min(self.enough, limits.UNITS) + 1)
            lost = losses_by_servers(self._arrival, self._duration, self.units * question.jobs_per_unit, cuts)
            self._totals = np.stack([lost, np.zeros(lost.shape), lost], axis=1)

    def missing(self, units: Any) -> Any:
        return np.setdiff1d(np.clip(units, 0, self.enough), self.units)

    def replay(self, units: Any) -> bool:
        """Replay those of `units` that have not been. Returns whether there were any."""
        units = self.missing(units)
        if len(units):
            totals = self._replayed(*self._question.capacity(units, self._station))
            self.units, order = np.unique(np.concatenate([self.units, units]), return_index=True)
            self._totals = np.concatenate([self._totals, totals])[order]
        return len(units) > 0

    def _replayed(self, servers: Any, slots: Any) -> Any:
        if (within := self._question.within) is None:
            return replay(self._arrival, self._duration, servers, slots, self._cuts)[0][:, [LOST, WAIT, LOST]]
        jobs = Callers(self._arrival, self._duration, self._patience, np.repeat(np.arange(len(self.jobs)), self.jobs))
        pairs = zip(servers[:, None], slots.tolist(), strict=True)
        return np.array([replay_staffed(jobs, len(self.jobs), np.zeros(1), *pair, float(within)) for pair in pairs])

    def refine(self, units: int) -> bool:
        """Replay `units`, its neighbours, and halfway to the next that are known."""
        below, above = self.units[self.units < units - 1][-1:], self.units[self.units > units + 1][:1]
        near = np.concatenate([(below + units) // 2, [units - 1, units, units + 1], (above + units) // 2])
        return self.replay(np.clip(near, self.low, self.high))

    def at(self, units: int) -> Any:
        """(lost, wait or missed; parts) with this many units."""
        units = min(units, self.enough)
        place = np.searchsorted(self.units, units)
        if place == len(self.units) or self.units[place] != units:
            self.replay([units])
        return self._totals[place]

    def totals(self, parts: Any) -> Any:
        """(lost, wait or missed; units from `low` to `high`) over these parts; interpolated where not replayed."""
        known = self._totals[:, :, parts].sum(axis=2).T
        return np.array([np.interp(np.arange(self.low, self.high + 1), self.units, row) for row in known])


def replay_curves(jobs: StationJobs, question: Question) -> tuple[list[Curve], bool]:
    """The curves, and whether every capacity was replayed. If that is too much work, a spread of them is."""
    parts = zip(jobs.rows, jobs.equal_parts(PARTS), strict=True)
    curves = [Curve(jobs, rows, cuts, question, station) for station, (rows, cuts) in enumerate(parts)]
    wanted = [curve.missing(np.arange(curve.low, curve.high + 1)) for curve in curves]
    depth = max(1.0, np.log2(max(question.capacity([curve.high for curve in curves])[0].max(), 1)) / 3)  # of a heap
    complete = depth * sum(len(units) * curve.jobs.sum() for curve, units in zip(curves, wanted, strict=True)) <= WORK
    points = max(6, int(WORK / (6 * len(jobs) * depth)))
    for curve, units in zip(curves, wanted, strict=True):
        if not complete and len(units) > 2 * points:
            spread = np.concatenate([np.geomspace(1, len(units), points), np.linspace(1, len(units), points)])
            units = units[np.rint(spread).astype(np.int64) - 1]
        curve.replay(units)
    return curves, complete


def totals_at(curves: list[Curve], allocation: Any) -> Any:
    """(lost, wait or missed; parts), over all stations."""
    return sum(curve.at(units) for curve, units in zip(curves, allocation.tolist(), strict=True))


def loss_wait_and_service(jobs: float, lost: float, wait: float, missed: float) -> tuple[float, float, float]:
    """The fraction of jobs that were lost, the mean wait of the others, and the fraction neither lost nor late."""
    return float(lost / max(jobs, 1)), float(wait / max(jobs - lost, 1)), float(1 - missed / max(jobs, 1))
