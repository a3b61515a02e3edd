"""What a caller gives the reader, and what it gets back: a table of jobs or of counts."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.util import limits
from desalloc_gym.util.tables import Floats
from desalloc_gym.util.times import seconds_into_week


class LogError(ValueError):
    """A log cannot be read. The message names the file, the column or row, and the remedy."""


@dataclass(frozen=True)
class LogOptions:
    """What the reader cannot work out alone. A column is a name, a position from "1", or "" for none.

    Attributes:
        arrival: The column of when each job came, or of when each bin of time began.
        station: The column of stations.
        duration: The column of how long each job was served.
        start: The column of when its service began.
        end: The column of when its service ended.
        rejected: The column of whether it was turned away.
        date: The column of dates, where the other columns hold times of day.
        rejected_values: What marks a rejected job, separated by commas.
        day_first: Whether 01/02/2024 is the first of February.
        decimal: The decimal mark, "." or ",".
        time_zone: Of times that carry none, such as "Europe/Zurich".
        time_unit: Of times that are plain numbers.
        duration_unit: Of durations that are plain numbers.
        duration_scale: Multiplies every duration, such as the seconds for each token.
        sheet: The sheet of a workbook.
        skip_bad_rows: Whether to leave out bad rows and list them in the notes, rather than stop.
        job: The column of job ids. Rows with one id are that job's visits.
        count: Where a row is a bin of time, its column of counts, or one for each station, with commas.
        bin: The width of such a bin. By default the shortest usual gap between rows.
        wait: The column of how long each job waited, to be served or until it gave up.
        rate_unit: The time per which the counts are given; or "bin", or "total" for a running total.
    """

    arrival: str | None = None
    station: str | None = None
    duration: str | None = None
    start: str | None = None
    end: str | None = None
    rejected: str | None = None
    date: str | None = None
    rejected_values: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    time_zone: str | None = None
    time_unit: str | None = None
    duration_unit: str | None = None
    duration_scale: float | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    job: str | None = None
    count: str | None = None
    bin: float | str | None = None
    wait: str | None = None
    rate_unit: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class _Rows:
    """What every log has. Its unit of time is the second, or its own where it holds bare numbers and names no unit."""

    station: NDArray[np.int32]  # index into `stations`
    stations: tuple[str, ...]  # sorted by name, with q2 before q10
    columns: dict[str, str]  # role -> the column that was used
    notes: tuple[str, ...]  # what was read or skipped
    origin: datetime | None  # time 0 on the local clock, in a dated log. Plain numbers keep their zero
    clock_changes: tuple[tuple[float, float], ...] = ()  # a time, and how far the clock is then ahead of the origin's
    assumptions: tuple[str, ...] = ()  # clauses that an answer should state, since they move it
    warnings: tuple[str, ...] = ()  # empty, as a reading that may be wrong is refused

    def __len__(self) -> int:
        return len(self.station)

    def wall_clock(self, times: Floats) -> Floats:
        """Seconds on the local clock, with its summer time, since the Monday of the origin's week began.

        Args:
            times: Times as the log counts them.
        """
        moments, ahead = np.array([(-np.inf, 0.0), *self.clock_changes]).T
        monday = 0.0 if self.origin is None else seconds_into_week(self.origin)
        return np.asarray(times + monday + ahead[np.searchsorted(moments, times, "right") - 1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Log(_Rows):
    """The jobs of a log, in order of arrival and then of row."""

    arrival: Floats
    duration: Floats  # NaN where none is known: for a job that was not served or has not ended
    rejected: NDArray[np.bool_]  # never served: turned away, or gave up
    start: Floats | None  # of service; NaN for a job that has none
    job: NDArray[np.int64] | None = None  # in an event log, a number for the job of each row
    gave_up: Floats | None = None  # the wait after which a job abandoned; NaN for others, 0 if not known
    censored: Floats | None = None  # the service so far of a job that is under way at `end`; NaN for others
    end: float = np.nan  # the last moment that the file records
    resolution: float = 0.0  # the step to which its times are rounded
    duration_resolution: float = 0.0
    ends_only: bool = False  # whether arrivals are ends less durations, so that it holds the jobs that ended in it
    includes_wait: bool = False  # whether a duration is the whole stay

    def without(self, rows: NDArray[np.bool_]) -> "Log":
        """A station that is left with no job goes too. Time 0 stays where it was."""
        arrays: dict[str, Any] = {
            name: value[~rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        kept, station = np.unique(arrays["station"], return_inverse=True)
        changes: dict[str, Any] = {
            "station": station.astype(np.int32),
            "stations": tuple(self.stations[i] for i in kept),
        }
        return replace(self, **arrays | changes)


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts(_Rows):
    """A row for each bin of time and station, in order of time. A blank cell, as for a closed station, has no row."""

    start: Floats  # of the bin
    width: float
    count: Floats  # the jobs that were offered in it, which need not be whole where the file has rates
    duration: Floats | None = None  # the mean, or NaN
    wait: Floats | None = None  # the mean, or NaN
    abandoned: Floats | None = None  # how many of the count gave up
    rejected: Floats | None = None  # how many were turned away
    agents: Floats | None = None  # the units on duty, or NaN

    @property
    def total(self) -> float:
        return float(self.count.sum())

    def jobs(self) -> Log:
        """The jobs, with no durations, at uniformly random moments of their bins that are the same at every call."""
        if self.total > limits.LOG_ROWS:
            raise LogError(f"the counts add up to {self.total:,.0f}, and must be 1 to {limits.LOG_ROWS:,}.")
        whole = np.diff(np.ceil(self.count.cumsum() - 1e-6), prepend=0).astype(np.int64)  # fractions are carried on
        rows = np.repeat(np.arange(len(self)), whole)
        arrival = spread(self.start[rows], self.width)
        order = np.argsort(arrival, kind="stable")
        return Log(
            arrival=arrival[order],
            station=self.station[rows[order]],
            stations=self.stations,
            duration=np.full(len(rows), np.nan),
            rejected=np.zeros(len(rows), bool),
            start=None,
            columns={role: name for role, name in self.columns.items() if role in ("arrival", "count", "station")},
            notes=self.notes,
            origin=self.origin,
            clock_changes=self.clock_changes,
            assumptions=self.assumptions,
            end=self.start[-1] + self.width,
        )


def spread(starts: Floats, width: float) -> Floats:
    """A moment inside each job's bin, uniform and always the same. `starts` are in order of time.

    A job's place comes from a hash of its row number (SplitMix64), so no later row can move it.
    """
    bits = np.arange(1, len(starts) + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray(starts + width * (((bits >> np.uint64(44)) + 0.5) / 2**20))
