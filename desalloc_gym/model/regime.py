"""The traffic of a network while nothing changes: its distributions and probabilities."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.model.distributions import Distribution
from desalloc_gym.model.fingerprint import Fingerprinted, fields_of
from desalloc_gym.model.layout import Layout
from desalloc_gym.model.read_only import ReadOnlyArrays
from desalloc_gym.model.validation import PositiveTime, Table

Odds = tuple[float, ...]  # one probability per target of a source or a stop


def total(chances: Iterable[float]) -> float:
    """Added from left to right. `sum` rounds otherwise from Python 3.12 on, and a fingerprint holds every bit."""
    return reduce(operator.add, chances, 0.0)


class Breakdowns(Table):
    """A server fails while it works, is repaired, and goes on with the same job. Both times are exponential."""

    uptime: PositiveTime  # mean working time between failures
    repair: PositiveTime  # mean time to repair


@dataclass(frozen=True, eq=False)
class Trace(ReadOnlyArrays):
    """The jobs of a log, in order of arrival."""

    times: NDArray[np.float64]
    durations: NDArray[np.float64] | None  # None in a log of counts, whose jobs draw theirs from the stations
    stops: NDArray[np.int64] | None  # None where the source's `next` routes them
    training: tuple[float, float] | None = None  # the only stretch from which anything may be estimated

    def __post_init__(self) -> None:
        self._protect()

    @property
    def mean(self) -> float:
        """The mean gap between arrivals."""
        if self.training is None:
            return float(self.times[-1] or 1.0) / len(self.times) if len(self.times) else math.inf
        return (self.training[1] - self.training[0]) / len(self.times[self.rows(*self.training)])

    def rows(self, start: float, end: float = math.inf) -> slice:
        """Those of the jobs in (start, end], or from the first if `start` is 0."""
        first, last = np.searchsorted(self.times, (start, end), "right").tolist()
        return slice(first if start else 0, last)

    def cut(self, start: float, end: float) -> "Trace":
        """Those jobs, on a clock that begins at `start`."""
        rows = self.rows(start, end)
        durations, stops = (None if column is None else column[rows] for column in (self.durations, self.stops))
        return Trace(np.round(self.times[rows] - start, 9), durations, stops)  # type: ignore[arg-type]

    @cached_property
    def description(self) -> dict[str, Any]:
        """For fingerprints, which would otherwise hash a long log again for each scenario that holds it."""
        return fields_of(self)


@dataclass(frozen=True, eq=False)
class Regime(Fingerprinted):
    arrivals: tuple[Distribution | Trace | None, ...]  # per source; None if it is saturated
    entry: tuple[Odds, ...]  # per source
    service: tuple[Distribution | None, ...]  # per stop; None where every job brings its duration from a log
    routes: tuple[Odds, ...]  # per stop
    shares: tuple[float, ...]  # per stop, its weight under random scheduling
    breakdowns: tuple[Breakdowns | None, ...]  # per station
    patience: tuple[Distribution | None, ...] = ()  # per stop, where any has one
    servers: tuple[int, ...] = ()  # per station, where the staffing of any changes

    def outside_rates(self, layout: Layout) -> NDArray[np.float64]:
        """Per stop, the rate of jobs from the sources that are not saturated."""
        rates = np.zeros(len(layout.stops))
        for source, gaps, odds in zip(layout.sources, self.arrivals, self.entry, strict=True):
            rates[list(source.targets)] += np.array(odds) / (gaps.mean if gaps else np.inf)
        return rates

    @property
    def service_means(self) -> NDArray[np.float64]:
        """Per stop; 0 where every job brings its duration."""
        return np.array([service.mean if service else 0.0 for service in self.service])

    def holding_means(self, layout: Layout) -> NDArray[np.float64]:
        """The same, with the time spent on repairs."""
        failures = [self.breakdowns[stop.station] for stop in layout.stops]
        return self.service_means * [1 + failure.repair / failure.uptime if failure else 1 for failure in failures]
