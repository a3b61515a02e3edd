"""A log's jobs, grouped by station."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from desalloc_gym.logs import Log
from desalloc_gym.model.reader.traces import borrowed_durations
from desalloc_gym.sim.patience import beyond
from desalloc_gym.util import limits
from desalloc_gym.util.times import seconds_into_week


def check_stations_count(log: Log) -> None:
    if len(log.stations) > limits.STATIONS:
        raise ValueError(
            f"column {log.columns['station']!r} names {len(log.stations):,} stations, and the limit is "
            f"{limits.STATIONS:,}; check that it is the column of stations"
        )


@dataclass(frozen=True, eq=False)
class StationJobs:
    """Station i's jobs are rows `bounds[i]` to `bounds[i + 1]`, in order of arrival. Time counts from about 0."""

    stations: tuple[str, ...]
    bounds: Any
    arrival: Any
    duration: Any
    rejected: Any
    start: Any  # None if the log has no start times
    borrowed: int  # durations taken from other jobs
    span: float  # the time of the last arrival
    origin: datetime | None  # the moment of time 0, in a dated log
    offset: float  # the seconds from the start of a Monday to time 0
    gave_up: Any  # None if no job abandoned. Otherwise the wait after which each did: NaN if it did not, 0 if unknown

    @classmethod
    def of(cls, log: Log) -> "StationJobs":
        if "count" in log.columns:
            raise ValueError("a log of counts has no durations to replay; describe its stations in a scenario file")
        check_stations_count(log)
        first, last = log.arrival[0], log.arrival[-1]
        zero = 0.0 if 0 <= first <= last / 100 else first  # a shift rounds, which can part simultaneous events
        order = np.argsort(log.station.astype(np.int16), kind="stable")
        return cls(
            stations=log.stations,
            bounds=np.concatenate([[0], np.bincount(log.station).cumsum()]),
            arrival=log.arrival[order] - zero,
            duration=borrowed_durations(log)[order],
            rejected=log.rejected[order],
            start=None if log.start is None else log.start[order] - zero,
            borrowed=int(np.isnan(log.duration).sum()),
            span=float(last - zero),
            origin=log.origin and log.origin + timedelta(seconds=float(zero)),
            offset=float(zero) if log.origin is None else seconds_into_week(log.origin, float(zero)),
            gave_up=None if log.gave_up is None else log.gave_up[order],
        )

    def __len__(self) -> int:
        return len(self.arrival)

    @property
    def rows(self) -> list[slice]:
        """Each station's rows."""
        return [slice(*pair) for pair in zip(self.bounds[:-1].tolist(), self.bounds[1:].tolist(), strict=True)]

    @property
    def dated(self) -> bool:
        """Whether time is known to be in seconds."""
        return self.origin is not None

    def waits(self) -> Any:
        """Of the jobs that were served, as logged; None if the log does not show any."""
        waits = None if self.start is None else (self.start - self.arrival)[~self.rejected]
        return waits if waits is not None and waits.any() else None

    def at_work(self, rows: slice) -> tuple[Any, Any]:
        """The logged starts of one station's services, and how many were under way after each."""
        served = ~self.rejected[rows]
        starts = self.start[rows][served]
        ends, starts = np.sort(starts + self.duration[rows][served]), np.sort(starts)
        return starts, np.maximum(np.arange(1, len(starts) + 1) - np.searchsorted(ends, starts + 1e-6), 1)

    @cached_property
    def patience(self) -> Any:
        """How long each job would wait. Only one that abandoned showed that, so another's is drawn, given the wait that
        it endured, from its station's Kaplan–Meier estimate. It is infinite where the log cannot tell."""
        patience = np.full(len(self), np.inf)
        if self.gave_up is None or self.waits() is None:
            return patience
        gone, hazards = self.gave_up > 0, np.random.default_rng(0).exponential(size=len(self))
        endured = np.where(self.rejected, np.nan_to_num(self.gave_up), self.start - self.arrival)
        for rows in self.rows:
            patience[rows] = beyond(endured[rows], np.full(rows.stop - rows.start, -1.0), gone[rows], hazards[rows])
        return np.where(gone, endured, patience)

    def patience_summary(self) -> dict[str, float] | None:
        known = self.patience[np.isfinite(self.patience)]
        return {"median": float(np.median(known)), "mean": float(known.mean())} if len(known) else None

    def cuts(self, moments: Any) -> Any:
        """(stations, moments + 2): 0, how many of the station's jobs had come by each moment, and all of them."""
        moments = np.concatenate([[-np.inf], moments, [np.inf]])
        return np.array([np.searchsorted(self.arrival[rows], moments, side="right") for rows in self.rows])

    def equal_parts(self, parts: int) -> Any:
        """The `cuts` of consecutive stretches of time that hold about equally many jobs."""
        sample = self.arrival[:: len(self) // 200_000 + 1]
        return self.cuts(np.unique(np.quantile(sample, np.arange(1, parts) / parts, method="lower")))
