"""A log's jobs, grouped by station."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from desalloc_gym.logs import Log
from desalloc_gym.model.reader.traces import borrowed_durations
from desalloc_gym.util import limits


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
    dated: bool  # whether time is known to be in seconds

    @classmethod
    def of(cls, log: Log) -> "StationJobs":
        if "count" in log.columns:
            raise ValueError("a log of counts has no durations to replay; describe its stations in a scenario file")
        if len(log.stations) > limits.STATIONS:
            raise ValueError(
                f"column {log.columns['station']!r} names {len(log.stations):,} stations, and the limit is "
                f"{limits.STATIONS:,}; check that it is the column of stations"
            )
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
            dated=log.origin is not None,
        )

    def __len__(self) -> int:
        return len(self.arrival)

    @property
    def rows(self) -> list[slice]:
        """Each station's rows."""
        return [slice(*pair) for pair in zip(self.bounds[:-1].tolist(), self.bounds[1:].tolist(), strict=True)]

    def cuts(self, moments: Any) -> Any:
        """(stations, moments + 2): 0, how many of the station's jobs had come by each moment, and all of them."""
        moments = np.concatenate([[-np.inf], moments, [np.inf]])
        return np.array([np.searchsorted(self.arrival[rows], moments, side="right") for rows in self.rows])

    def equal_parts(self, parts: int) -> Any:
        """The `cuts` of consecutive stretches of time that hold about equally many jobs."""
        sample = self.arrival[:: len(self) // 200_000 + 1]
        return self.cuts(np.unique(np.quantile(sample, np.arange(1, parts) / parts, method="lower")))
