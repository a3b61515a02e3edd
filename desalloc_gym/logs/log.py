"""What a caller gives the reader, and what it gets back."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray


class LogError(ValueError):
    """A log cannot be read. The message names the file, the column or row, and the remedy."""


@dataclass(frozen=True)
class LogOptions:
    """What the reader cannot work out alone. A column is a name, a position from "1", or "" for none."""

    arrival: str | None = None
    station: str | None = None
    duration: str | None = None
    start: str | None = None
    end: str | None = None
    rejected: str | None = None
    date: str | None = None  # the column of dates, where the other columns hold times of day
    rejected_values: str | None = None  # what marks a rejected job, separated by commas
    day_first: bool | None = None
    decimal: str | None = None  # "." or ","
    time_zone: str | None = None  # of times that carry none, such as "Europe/Zurich"
    time_unit: str | None = None  # of times that are plain numbers
    duration_unit: str | None = None
    duration_scale: float | None = None  # multiplies every duration
    sheet: str | None = None
    skip_bad_rows: bool = False
    job: str | None = None  # the column of job ids. Rows with one id are that job's visits
    count: str | None = None  # the column of counts, where a row is a bin of time and not a job
    bin: float | None = None  # the width of such a bin
    wait: str | None = None  # the column of how long each job waited, to be served or until it gave up


@dataclass(frozen=True, eq=False)
class Log:
    """The jobs of a log, in order of arrival and then of row.

    Times and durations share one unit: seconds, or the log's own where it holds bare numbers and names no unit.
    """

    arrival: NDArray[np.float64]  # dated logs count from the first arrival; plain numbers keep their zero
    station: NDArray[np.int32]  # index into `stations`
    stations: tuple[str, ...]  # sorted by name, with q2 before q10
    duration: NDArray[np.float64]  # NaN for a rejected job that has none, and in a log of counts
    rejected: NDArray[np.bool_]
    start: NDArray[np.float64] | None  # of service, on the clock of `arrival`; NaN for a rejected job that has none
    columns: dict[str, str]  # role -> the column that was used
    notes: tuple[str, ...]  # what was assumed or skipped, for the user to read
    origin: datetime | None  # the moment of the first arrival, in a dated log
    warnings: tuple[str, ...] = ()  # readings that may well be wrong
    job: NDArray[np.int64] | None = None  # in an event log, a number for the job of each row
    gave_up: NDArray[np.float64] | None = None  # the wait after which a job abandoned; NaN for others, 0 if not known

    def __len__(self) -> int:
        return len(self.arrival)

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
