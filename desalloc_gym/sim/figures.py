"""What `simulate` reports: the counts, and the percentiles and intervals that need more than counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from desalloc_gym.model.figures import AT_STATION
from desalloc_gym.model.tallies import Scope, Tallies, ratio
from desalloc_gym.sim.counts import Counts
from desalloc_gym.util.tables import Floats, Integers

PERCENTS = (50, 90, 95, 99)  # in a report
NETWORK_FIGURES = ("throughput", "loss", "wait", "service-level", "wip", "utilisation")
COUNTS = ("arrivals", "losses", "overflows", "abandoned", "late", "departures")
OF_STOPS = {"service_level": "service-level", "wait": "wait", "contents": "wip", "utilisation": "utilisation"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Figures(Counts):
    """The counts of a run or, with replications, of all the runs together."""

    units: Floats  # by entry, on average over the time; a fractional place counts whole
    gather: Callable[[], Floats] | None = None  # runs it again for the histograms, which would slow the first run
    runs: tuple["Figures", ...] = ()  # the replications

    @property
    def utilisation(self) -> Floats:
        """The share of its servers' time, overtime included, that each station spent serving."""
        return self.totals.figure("utilisation", "station")

    @cached_property
    def totals(self) -> Tallies:
        return replace(super().totals, held=self.units * self.time)

    def wait_percentiles(self, percents: ArrayLike = PERCENTS) -> Floats:
        """By (station, percent), of the time in the queue of the jobs that began service."""
        stops = np.split(self._histograms[:-1], np.flatnonzero(np.diff(self.layout.stop_station)) + 1)
        return np.array([_percentiles(own.sum(axis=0), percents) for own in stops])

    @property
    def lead_time(self) -> float:
        """The mean time from entering the network to leaving it served."""
        count, total = self._histograms[-1].sum(axis=0)
        return float(total / max(count, 1))

    def lead_time_percentiles(self, percents: ArrayLike = PERCENTS) -> Floats:
        return _percentiles(self._histograms[-1], percents)

    def report(self, percentiles: bool = True) -> dict[str, Any]:
        """Every figure by name, for the `network`, its `stations` and its `classes`. Of replications, the means."""
        if self.runs:
            return _combined([run.report(percentiles) for run in self.runs], lambda values: float(np.mean(values)))
        layout, percentiles = self.layout, percentiles and self.gather is not None
        network: dict[str, Any] = {key: getattr(self, key) for key in ("offered", "lost", "departed")}
        network |= {name.replace("-", "_"): float(self.totals.figure(name)[0]) for name in NETWORK_FIGURES}
        if percentiles:
            network |= {"lead_time": self.lead_time, "lead_time_percentiles": self._named([-1])}
        classes = np.array([stop.job_class for stop in layout.stops])
        bounds = np.searchsorted(layout.stop_station, np.arange(len(layout.stations) + 1))
        stations: dict[str, Any] = {}
        for number, station in enumerate(layout.stations):
            stops = np.arange(bounds[number], bounds[number + 1])
            stations[station.name] = row = self._of_stops(stops, percentiles)
            if layout.classes:
                visiting = {
                    layout.classes[own].name: stops[classes[stops] == own] for own in classes[stops] if own >= 0
                }
                row["classes"] = {name: self._of_stops(own, percentiles) for name, own in visiting.items()}
        by_class = {
            own.name: self._of_stops(np.flatnonzero(classes == number), percentiles, "class")
            for number, own in enumerate(layout.classes)
        }
        return {"objective": self.objective, "network": network, "stations": stations, "classes": by_class}

    def intervals(self, percentiles: bool = True) -> dict[str, Any]:
        """As `report`, with the ends of a 95% interval for each mean, by Student's t over the replications."""
        from scipy.special import stdtrit

        if len(self.runs) < 2:
            raise ValueError("intervals need replications; give simulate replications=10, say")
        width = stdtrit(len(self.runs) - 1, 0.975) / np.sqrt(len(self.runs)) * np.array([-1, 1])
        reports = [run.report(percentiles) for run in self.runs]
        return _combined(reports, lambda values: (np.mean(values) + width * np.std(values, ddof=1)).tolist())

    @cached_property
    def _histograms(self) -> Floats:
        """By (stop or, last, the lead time; bin; count or sum)."""
        if self.gather is None:
            raise ValueError("percentiles and lead times are kept only for a held allocation, and up to 2,000 stops")
        return self.gather()

    def _named(self, rows: Integers | list[int]) -> dict[str, float]:
        values = _percentiles(self._histograms[rows].sum(axis=0), PERCENTS)
        return dict(zip(map(str, PERCENTS), values.tolist(), strict=True))

    def _of_stops(self, stops: Integers, percentiles: bool, scope: Scope = "station") -> dict[str, Any]:
        """A station's figures count its visits, and a class's count its jobs."""
        counts, terms = self._by_stop[scope]
        row: dict[str, Any] = {name: int(column[stops].sum()) for name, column in counts.items()}
        shared = np.searchsorted(self.layout.stop_station, np.unique(self.layout.stop_station[stops]))
        for key, (above, below) in terms.items():
            under = self.time if below is None else below[shared if key == "utilisation" else stops].sum()
            row[key] = float(ratio(above[stops].sum(), under, key == "service_level"))
        return row | ({"wait_percentiles": self._named(stops)} if percentiles else {})

    @cached_property
    def _by_stop(self) -> dict[Scope, tuple[dict[str, Floats], dict[str, tuple[Floats, Floats | None]]]]:
        """For each scope, the counts and the terms of the figures."""
        totals, of_jobs = self.totals, {visits: jobs for jobs, visits in AT_STATION.items()}
        counts: dict[Scope, dict[str, Floats]] = {
            "station": {name: totals.column(name) for name in COUNTS},
            "class": {name: totals.column(of_jobs.get(name, name)) for name in ("offered", *COUNTS)},
        }
        return {
            scope: (own, {key: totals.terms(figure, scope) for key, figure in OF_STOPS.items()})
            for scope, own in counts.items()
        }


def _percentiles(histogram: Floats, percents: ArrayLike) -> Floats:
    """The mean of the bin in which each falls; 0 with no data."""
    shares = np.asarray(percents, dtype=float) / 100
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"percents must be from 0 to 100, not {percents!r:.60}")
    counts, sums = histogram[histogram[:, 0] > 0].T
    if not len(counts):
        return np.zeros(shares.shape)
    return (sums / counts)[np.searchsorted(counts.cumsum(), shares * counts.sum())]


def _combined(reports: Sequence[Any], combine: Callable[[Sequence[float]], Any]) -> Any:
    if not isinstance(reports[0], dict):
        return combine(reports)
    return {key: _combined([report[key] for report in reports], combine) for key in reports[0]}
