"""The traffic of a network while nothing changes: its distributions and probabilities."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from desalloc_gym.model.distributions import Distribution
from desalloc_gym.model.fingerprint import Fingerprinted, ReadOnlyArrays, fields_of
from desalloc_gym.model.layout import Layout
from desalloc_gym.model.validation import PositiveTime, TomlTable
from desalloc_gym.util.tables import Floats, Integers

Odds = tuple[float, ...]  # one probability per target of a source or a stop


def total(chances: Iterable[float]) -> float:
    """Added from left to right. `sum` rounds otherwise from Python 3.12 on, and a fingerprint holds every bit."""
    return reduce(operator.add, chances, 0.0)


class Breakdowns(TomlTable):
    """A server fails while it works, is repaired, and goes on with the same job. Both times are exponential."""

    uptime: PositiveTime  # mean working time between failures
    repair: PositiveTime  # mean time to repair


@dataclass(frozen=True, eq=False)
class Trace(ReadOnlyArrays):
    """The jobs of a log, in order of arrival.

    `durations` and `stops` have a row for each job's first visit or, with `firsts`, for every visit. Job j's visits are
    then the rows from `firsts[j]` to `firsts[j + 1]`, and it departs after the last.
    """

    times: Floats
    durations: Floats | None  # None in a log of counts, whose jobs draw theirs from the stations
    stops: Integers | None  # None where the source's `next` routes them
    training: tuple[float, float] | None = None  # the only stretch from which anything may be estimated
    firsts: Integers | None = None
    saturated: bool = False  # whether the jobs are always ready, and start over when they run out. Times are then 0
    counts: Floats | None = None  # where a row is a bin of time with this many jobs, and its duration is their mean
    width: float = 0.0  # of such a bin

    def __post_init__(self) -> None:
        self._protect()

    @classmethod
    def of_visits(cls, job: ArrayLike, stop: ArrayLike, duration: ArrayLike, arrival: ArrayLike) -> "Trace":
        """The jobs of an event log.

        Args:
            job: For each visit, a number for its job. A job's visits are in the order of its route.
            stop: Where each visit is.
            duration: How long its service takes.
            arrival: When it came. Only that of a job's first visit counts, and jobs that tie keep their order.
        """
        order = np.argsort(np.asarray(job), kind="stable")
        jobs = np.asarray(job)[order]
        firsts = np.flatnonzero(np.concatenate([[True], jobs[1:] != jobs[:-1], [True]]))
        rows = order[firsts[:-1]]
        times = np.asarray(arrival, np.float64)[rows]
        by_job = cls(times, np.asarray(duration, np.float64)[order], np.asarray(stop, np.int64)[order], firsts=firsts)
        return by_job.take(np.lexsort((rows, times)))

    @property
    def mean(self) -> float:
        """The mean gap between arrivals; infinite if jobs do not come by themselves."""
        if self.saturated or not len(self.times):
            return math.inf
        if self.counts is not None:
            return float((self.times[-1] + self.width) / self.counts.sum())
        if self.training is None:
            return float(self.times[-1] or 1.0) / len(self.times)
        return (self.training[1] - self.training[0]) / len(self.times[self.rows(*self.training)])

    def rows(self, start: float, end: float = math.inf) -> slice:
        """Those of the jobs in (start, end], or from the first if `start` is 0."""
        first, last = np.searchsorted(self.times, (start, end), "right").tolist()
        return slice(first if start else 0, last)

    def visits(self, jobs: slice | Integers) -> slice | Integers:
        """The rows of `durations` and `stops` that belong to these jobs, job by job."""
        if self.firsts is None:
            return jobs
        lengths = np.diff(self.firsts)[jobs]
        return np.arange(lengths.sum()) + np.repeat(self.firsts[:-1][jobs] - (lengths.cumsum() - lengths), lengths)

    def job_durations(self) -> Floats:
        """The durations of each job's visits, added up."""
        assert self.durations is not None
        return self.durations if self.firsts is None else np.add.reduceat(self.durations, self.firsts[:-1])

    def take(self, jobs: slice | Integers, times: Floats | None = None) -> "Trace":
        """These jobs, which may repeat, at their own times or at `times`."""
        rows = self.visits(jobs)
        return Trace(
            self.times[jobs] if times is None else times,
            None if self.durations is None else self.durations[rows],
            None if self.stops is None else self.stops[rows],
            firsts=None if self.firsts is None else np.append(0, np.diff(self.firsts)[jobs].cumsum()),
            saturated=self.saturated,
            counts=None if self.counts is None else self.counts[jobs],
            width=self.width,
        )

    def cut(self, start: float, end: float) -> "Trace":
        """The jobs in (start, end], on a clock that begins at `start`."""
        jobs = self.rows(start, end)
        return self.take(jobs, np.round(self.times[jobs] - start, 9))

    @cached_property
    def description(self) -> dict[str, Any]:
        """For fingerprints, which would otherwise hash a long log again for each scenario that holds it."""
        return fields_of(self)


@dataclass(frozen=True, eq=False)
class Regime(Fingerprinted):
    arrivals: tuple[Distribution | Trace | None, ...]  # per source; None if it is saturated and replays no log
    entry: tuple[Odds, ...]  # per source
    service: tuple[Distribution | None, ...]  # per stop; None where every job brings its duration from a log
    routes: tuple[Odds, ...]  # per stop
    shares: tuple[float, ...]  # per stop, its weight under random scheduling
    breakdowns: tuple[Breakdowns | None, ...]  # per station
    patience: tuple[Distribution | None, ...] = ()  # per stop, where any has one
    servers: tuple[int, ...] = ()  # per station, where the staffing of any changes

    def outside_rates(self, layout: Layout) -> Floats:
        """Per stop, the rate of jobs from the sources that are not saturated."""
        rates = np.zeros(len(layout.stops))
        for source, gaps, odds in zip(layout.sources, self.arrivals, self.entry, strict=True):
            rates[list(source.targets)] += np.array(odds) / (gaps.mean if gaps else np.inf)
        return rates

    @property
    def service_means(self) -> Floats:
        """Per stop; 0 where every job brings its duration."""
        return np.array([service.mean if service else 0.0 for service in self.service])

    def holding_means(self, layout: Layout) -> Floats:
        """The same, with the time spent on repairs."""
        failures = [self.breakdowns[stop.station] for stop in layout.stops]
        return self.service_means * [1 + failure.repair / failure.uptime if failure else 1 for failure in failures]
