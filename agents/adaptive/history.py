"""What has been seen at each station: arrivals, durations, patience, and the units that are starting up."""

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.model import Layout
from desalloc_gym.sim import Record
from desalloc_gym.util.tables import Floats, Integers
from desalloc_gym.whatif.capacity_curves import Past, Present

KEPT = 400, 4000  # the fewest and the most durations, for each station
KEPT_INTERVALS = 20  # between those, as many as come in this many intervals like the first
MOST_JOBS, MOST_COUNTS = 4_000_000, 2_000_000  # at either, the older half of the arrivals is forgotten
WAITS = np.append(0.0, 2.0 ** np.arange(-14, 8, 0.5))  # in intervals: the edges of the bins of the hazard of abandoning
HAZARDS = -np.log1p(-(np.arange(64) + 0.5) / 64)  # cumulative, at the quantiles of patience

Orders = list[tuple[float, int]]  # for each unit on its way, when it is due and its entry, soonest first


class History:
    """Of the stations under control. Times are in intervals of `length`, the first one's."""

    def __init__(self, layout: Layout, length: float) -> None:
        self.layout, self.length, self.intervals = layout, length, 0
        stations = len(layout.space)
        entry = np.full(len(layout.stations), stations)  # one more stands for all the others
        entry[layout.entry_station] = np.arange(stations)
        self._entry = entry[layout.stop_station]  # of each stop
        self._moments, self._ends = np.zeros(1024), np.zeros(1024, np.int64)
        self._durations, self._served = np.zeros((stations, KEPT[0])), np.zeros(stations, np.int64)
        self._abandoned, self._endured = np.zeros((2, stations + 1, len(WAITS) - 1))
        self._patience = np.full((stations, len(HAZARDS)), np.inf)
        self._queues = [np.zeros(0)] * stations  # when the jobs now waiting came, as far as is known
        self._rng = np.random.default_rng(0)

    def by_station(self, per_stop: Floats | Integers) -> Floats:
        return np.bincount(self._entry, per_stop, len(self._served) + 1)[:-1].astype(float)

    @property
    def counts(self) -> Integers:
        """By (interval, station)."""
        return np.diff(self._ends[: self.intervals * len(self._served) + 1]).reshape(self.intervals, -1)

    def add(self, record: Record) -> Integers:
        """Gives the interval's arrivals at each station. A record does not time overflows, so those are drawn."""
        stations, span = len(self._served), record.end - record.start
        overflows = record.counts.stop_arrivals - np.bincount(record.arrivals["stop"], minlength=len(self._entry))
        entries = np.append(self._entry[record.arrivals["stop"]], np.repeat(self._entry, np.maximum(overflows, 0)))
        moments = (record.arrivals["time"] - record.start) / span
        moments = np.append(moments, self._rng.random(len(entries) - len(moments)))
        counts = np.bincount(entries, minlength=stations + 1)[:-1]
        if not self.intervals:
            self._durations = np.zeros((stations, int(np.clip(KEPT_INTERVALS * counts.mean(), *KEPT))))
        self._append(moments := moments[np.lexsort((moments, entries))][: counts.sum()], counts)
        queued = self.by_station(record.queued).astype(np.int64)
        for station, end in enumerate(counts.cumsum().tolist() if queued.any() else ()):
            times = np.append(self._queues[station], record.start + span * moments[end - counts[station] : end])
            self._queues[station] = times[max(len(times) - queued[station], 0) :]
        self._queues = self._queues if queued.any() else [moments[:0]] * stations

        finished = record.services[np.isfinite(record.services["duration"])]
        entries = self._entry[finished["stop"]]
        served = np.bincount(entries, minlength=stations + 1)[:-1]
        order = np.argsort(entries, kind="stable")[: served.sum()]
        places = np.arange(len(order)) + (self._served + served - served.cumsum())[entries[order]]
        self._durations[entries[order], places % self._durations.shape[1]] = finished["duration"][order] / self.length
        self._served += served
        if len(waits := record.waits[record.waits["wait"] > 0]):
            self._learn_patience(waits)
        return counts

    def past(self) -> Past | None:
        """None until a service has ended."""
        past = Past(self._moments, self._ends, self._durations, self._served, self._patience)
        return past if self._served.any() else None

    def mean_durations(self) -> Floats:
        return self._durations.sum(axis=1) / np.clip(self._served, 1, self._durations.shape[1])

    def present(self, record: Record, orders: list[tuple[float, int]]) -> Present:
        """`orders` has, for each unit on its way, when it is due and its station."""
        serving = record.services[np.isnan(record.services["duration"])]
        entries, stations = self._entry[serving["stop"]], len(self._served)
        ages = (record.end - serving["start"][np.argsort(entries, kind="stable")]) / self.length
        held = record.allocation if self.layout.startup else np.zeros(stations, np.int64)
        due, places = np.zeros(held.sum()), held.cumsum()
        for time, station in reversed(orders):
            places[station] -= 1
            due[places[station]] = (time - record.end) / self.length
        bounds = np.zeros((3, stations + 1), np.int64)
        bounds[:, 1:] = np.bincount(entries, minlength=stations), [*map(len, self._queues)], held
        waited = (record.end - np.concatenate(self._queues)) / self.length
        return Present(ages, waited, due, bounds.cumsum(axis=1), self.layout.startup / self.length)

    def _append(self, moments: Floats, counts: Integers) -> None:
        row = self.intervals * len(counts)
        if self.intervals > 200 and (self._ends[row] > MOST_JOBS or row > MOST_COUNTS):
            cut = self.intervals // 2 * len(counts)
            self._moments, self._ends = self._moments[self._ends[cut] :], self._ends[cut:] - self._ends[cut]
            self.intervals, row = self.intervals - self.intervals // 2, row - cut
        first = self._ends[row]
        if first + len(moments) > len(self._moments):
            self._moments = np.resize(self._moments, 2 * (first + len(moments)))
        if row + len(counts) >= len(self._ends):
            self._ends = np.resize(self._ends, 2 * (row + len(counts)))
        self._moments[first : first + len(moments)] = moments
        self._ends[row + 1 : row + 1 + len(counts)] = first + counts.cumsum()
        self.intervals += 1

    def _learn_patience(self, waits: NDArray[np.void]) -> None:
        """A hazard that is constant in each bin. One in which few have waited is taken to be like the longer waits."""
        entries, waited = self._entry[waits["stop"]], waits["wait"] / self.length
        bins = np.minimum(np.searchsorted(WAITS, waited[waits["abandoned"]]), len(WAITS) - 1) - 1
        np.add.at(self._abandoned, (entries[waits["abandoned"]], bins), 1.0)
        np.add.at(self._endured, entries, np.clip(waited[:, None] - WAITS[:-1], 0.0, np.diff(WAITS)))
        for station in np.unique(entries[entries < len(self._served)]).tolist():
            abandoned, endured = self._abandoned[station], self._endured[station]
            if abandoned.any():
                usual = abandoned.sum() / endured.sum()
                hazards = (abandoned + usual * np.diff(WAITS)) / (endured + np.diff(WAITS))
                self._patience[station] = np.interp(HAZARDS, np.append(0.0, (hazards * np.diff(WAITS)).cumsum()), WAITS)


def orders_after(record: Record, before: Orders) -> Orders:
    """Units are delivered oldest first, and cancelled newest first."""
    orders, startup = [], record.layout.startup
    for entry, coming in enumerate(record.starting.tolist() if startup else ()):
        own = [time for time, to in before if to == entry and time > record.end][:coming]
        orders += [(time, entry) for time in own + [max(record.start + startup, record.end)] * (coming - len(own))]
    return sorted(orders)
