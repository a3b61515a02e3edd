"""The one model of the traffic. It learns from the records, and gives possible futures."""

import itertools
import math
from typing import NamedTuple, TypeVar

import numpy as np

from desalloc_gym.agents.adaptive.forecasts import Bursts, Rates
from desalloc_gym.agents.adaptive.regimes import Regimes
from desalloc_gym.model import Layout
from desalloc_gym.sim import Record
from desalloc_gym.sim.futures import CHOICES, Arrivals, Futures, Past, drawn_arrivals, jobs_present
from desalloc_gym.util.tables import Floats, Integers

DAY = 86_400.0
MOST_PLACES = 20_000  # ways × intervals in a day
MOST_JOBS, MOST_COUNTS = 4_000_000, 2_000_000  # at either, the older half of the arrivals is forgotten
KEPT = 256  # durations, of each station
WAITS = np.append(0.0, 2.0 ** np.arange(-14, 8, 0.5))  # the edges of the bins of the hazard of abandoning
HAZARDS = -np.log1p(-(np.arange(64) + 0.5) / 64)  # cumulative, at the quantiles of patience
FORECASTS = 10
LAGS = 1, 2, 5, 17, 65, 10**9  # the bounds of the ranges of past intervals that are repeated
TAME = 1.3  # the dispersion up to which counts vary as Poisson ones do
SCATTER = 2.5  # the shape of a gamma distribution

Array = TypeVar("Array", Floats, Integers)


class Usual(NamedTuple):
    """Means over the intervals so far."""

    uneven: float  # the share whose length was not about the first one's
    events: float
    offered: float
    present: float  # jobs, at the end


class Traffic:
    """A way is a link from a source to a stop. Times are in intervals, whose `length` is the first one's."""

    def __init__(self, layout: Layout, length: float, without: str | None = None) -> None:
        self.layout, self.length, self.without, self.lead = layout, length, without, layout.startup / length
        self.rents = -layout.objective.sign * layout.objective.spend * layout.costs * length  # of each entry's units
        # A unit is held for longer than the next interval where it takes time to start, or costs something to move.
        ahead = np.arange(1 + min(math.ceil(2 * self.lead), 60) + 2 * bool(layout.move_cost))
        discount = (1 - 1 / (len(ahead) + 1)) ** (2 if self.lead else 1)
        self.weights = discount ** (ahead - math.ceil(self.lead)).clip(0)  # how much each interval counts
        self.regimes = Regimes(layout, detects=without != "detection")
        self.sources, self.stops, ways = self.regimes.sources, self.regimes.stops, len(self.regimes.stops)
        self.rng, self.usual = np.random.default_rng(0), Usual(0, 0, 0, 0)  # the same evidence, the same plan
        self.rates = np.zeros((len(ahead), ways))  # the mean counts to come, by (interval, way)
        self.due = np.zeros((len(layout.space), 0))  # by (entry, unit held), when it can be used
        self._open = np.array([not source.saturated for source in layout.sources])[self.sources]
        seasons = without != "seasons"
        day = round(DAY / length) if seasons and 2 <= DAY / length <= min(3000, MOST_PLACES / ways) else 0
        self.forecasts, self._bursts = Rates(ways, self.weights, day, seasons and layout.calendar is None), Bursts(ways)
        self._jump = self._since_jump = 0  # the intervals by which the clocks last went forward, and those since
        self._known, self._moments, self._ends = 0, np.zeros(1024), np.zeros(1024, np.int64)
        self._gaps = np.tile([[20 / 12], [20.0]], ways)  # see `_remember`; as if 20 had been exponential
        self._served = np.zeros(self.regimes.pool.max() + 1, np.int64)
        self._durations = np.zeros((len(self._served), KEPT))
        self._abandoned, self._endured = np.zeros((2, len(layout.stops), len(WAITS) - 1))
        self._came, self._lost = np.zeros((2, len(layout.stops)))  # the jobs of each stop, lately

    @property
    def refused(self) -> Floats:
        """The share of its jobs that each stop has lately lost."""
        return self._lost / (self._came + 1)

    @property
    def overdispersion(self) -> float:
        """From near 0, where counts vary as Poisson ones do, to 1, where no model should be trusted far."""
        return min(max(self.regimes.dispersion - TAME, 0.03), 1.0)

    def base(self) -> float:
        """An interval's part of the objective's denominator."""
        return float(self.rates.mean(axis=0).sum() or 1.0) if self.layout.objective.per_job else self.length

    def move_price(self) -> float:
        """What a move must gain in the objective, to pay over the rest of the regime."""
        return self.layout.move_cost / self.regimes.persistence / self.base()

    def observe(self, record: Record) -> None:
        span, regimes, counts = (record.end - record.start) / self.length, self.regimes, record.counts
        regimes.observe(record)
        now = not 0.8 < span < 1.25, record.events, counts.offered, record.queued.sum() + record.busy.sum()
        self.usual = Usual(*(self.usual + np.subtract(now, self.usual) / regimes.intervals).tolist())
        self._came, self._lost = 0.995 * self._came + counts.stop_arrivals, 0.995 * self._lost + counts.stop_losses
        came, steady = self._remember(record) / span, regimes.rates * self.length
        if self._open.any():
            bursts = steady if self.without == "bursts" else self._bursts.forecast(came, len(self.weights))
            self.rates = self.forecasts.forecast(came, steady, bursts) * self._open

        finished = record.services[np.isfinite(record.services["duration"])]
        pools = regimes.pool[finished["stop"]]
        served, order = np.bincount(pools, minlength=len(self._served)), np.argsort(pools, kind="stable")
        self._served += served
        places = np.arange(len(order)) + (self._served - served.cumsum())[pools[order]]
        self._durations[pools[order], places % KEPT] = finished["duration"][order] / self.length
        if len(waits := record.waits[record.waits["wait"] > 0]):
            waited = waits["wait"] / self.length
            np.add.at(self._abandoned, (waits["stop"], np.searchsorted(WAITS[1:-1], waited)), waits["abandoned"])
            np.add.at(self._endured, waits["stop"], np.clip((waited[:, None] - WAITS[:-1]) / np.diff(WAITS), 0, 1))
        if self.lead:  # units are delivered oldest first, and cancelled newest first
            units = np.arange(record.allocation.max())
            due = np.hstack([self.due, np.full((len(self.due), len(units)), self.lead)])[:, : len(units)]
            due = np.maximum(due - span, 0.0) * (units >= (record.allocation - record.starting)[:, None])
            self.due = np.where(units < record.allocation[:, None], due, self.lead)

    def move_clock(self, intervals: int) -> None:
        """The clocks go forward, and the traffic with them."""
        self.forecasts.move_clock(intervals)
        self._jump, self._since_jump = intervals, 0

    def prior(self) -> Floats:
        """The weight of each forecast before it has been judged, and then those of three averages of past outcomes."""
        wild, thin = self.overdispersion, 1 / (1 + (self.usual.offered / len(self.stops) / 10) ** 3)
        bursty = max(thin, 0.3 * wild) * (1 - 0.7 * self.forecasts.seasonal)
        return np.array([4 * (1 - bursty), 2 * wild, 4 * bursty, 0.3 * wild, *[0.5 * wild] * 6, wild, wild, 2 * wild])

    def forecast(self, sizes: Integers, horizon: int) -> Arrivals:
        """Ten forecasts, with so many futures in each.

        Three have a model: the forecast rates, rates that scatter round those, and rates with bursts. Seven repeat
        past intervals: the last, four ranges of earlier ones, and those at this hour of earlier days and weeks.
        """
        (plain, scattered, bursty, *repeated), ways, known = sizes.tolist(), len(self.stops), self._known
        factors = np.ones((plain + scattered + bursty, ways))
        factors[plain : plain + scattered] = self.rng.gamma(SCATTER, 1 / SCATTER, (scattered, ways))
        rates = self.rates[np.arange(horizon).clip(max=len(self.rates) - 1), None] * factors
        if self.without != "bursts":
            rates[:, plain + scattered :] = self._bursts.draw(bursty, horizon, self.rng) * self._open
        ranges = [range(low, min(high, known + 1)) or range(1, known + 1) for low, high in itertools.pairwise(LAGS)]
        days, weeks = self._cycles(self.forecasts.day, 28), self._cycles(7 * self.forecasts.day, 8)
        choices = zip([*ranges, days or ranges[-1], weeks or days or ranges[-1]], repeated, strict=True)
        offset = self.rng.random()
        lags = np.array([own[int((i + offset) / n * len(own))] for own, n in choices for i in range(n)], np.int64)
        return self.arrivals(rates, known - lags + np.arange(horizon)[:, None] % lags)

    def arrivals(self, rates: Floats, repeats: Integers) -> Arrivals:
        """Futures at these `rates`, by (interval, future, way), and then some that repeat these past intervals."""
        return drawn_arrivals(rates, repeats, self._past(), int(self.rng.integers(2**62)))

    def outcome(self) -> Arrivals:
        """The arrivals that came over the last horizon, twice."""
        came = np.arange(self._known - len(self.rates), self._known).repeat(2).reshape(-1, 2)
        return drawn_arrivals(np.zeros((len(came), 0, len(self.stops))), came, self._past(), 0)

    def futures(self, record: Record, arrivals: Arrivals) -> Futures:
        """With these arrivals, from the jobs present at the record's end."""
        regimes, served = self.regimes, self._served[:, None]
        # Three exponential durations join the first that are seen. All move to the regime's mean as evidence grows.
        places = np.arange(KEPT) % np.where(served < KEPT, served + 3, KEPT)
        means = (np.bincount(regimes.pool, regimes.means) / np.bincount(regimes.pool) / self.length)[:, None]
        seen = np.take_along_axis(self._durations, places, 1)
        durations = np.sort(np.where(places < served, seen, means * self.rng.exponential(size=KEPT)))
        evidence = np.minimum(served * regimes.age / regimes.intervals / KEPT, 1)
        durations *= (means / (durations.mean(axis=1, keepdims=True) + 1e-300)) ** evidence
        shares = np.diff(np.rint(CHOICES * regimes.chances.cumsum()).astype(np.int64), prepend=0)
        choices, seed = np.repeat(regimes.targets, shares).reshape(-1, CHOICES), int(self.rng.integers(2**62))
        tables = self.sources, self.stops, regimes.pool, durations, self.patience(), choices
        return Futures(arrivals, *tables, *jobs_present(record, self.length), self.due, self.lead, seed)

    def patience(self) -> Floats:
        """By (stop, quantile). The hazard is constant in each bin, and where few have waited like that of all stops."""
        patience = np.full((len(self._endured), len(HAZARDS)), math.inf)
        guessed = 0.1 * np.minimum(np.diff(WAITS) * self.length / self.regimes.means.mean(), 1.0)
        overall = (self._abandoned.sum(axis=0) + guessed) / (self._endured.sum(axis=0) + 1)
        hazards = ((self._abandoned + overall) / (self._endured + 1)).cumsum(axis=1)
        for stop in [number for number, stop in enumerate(self.layout.stops) if stop.impatient]:
            patience[stop] = np.interp(HAZARDS, hazards[stop], WAITS[1:])
        return patience

    def _cycles(self, period: int, most: int) -> list[int]:
        """How long ago it was this hour, in each of the latest cycles."""
        lags = range(period, min(self._known, most * period) + 1, period) if period else range(0)
        return [min(max(lag - self._jump * (lag > self._since_jump), 1), self._known) for lag in lags]

    def _past(self) -> Past:
        return Past(self._moments, self._ends, np.clip(self._gaps[1] / (8 * self._gaps[0]) - 0.5, 0.1, 50))

    def _remember(self, record: Record) -> Integers:
        """Keep the interval's arrivals, and give their counts by way."""
        ways = self.regimes.links(record.arrivals["source"], record.arrivals["stop"])
        order = np.argsort(ways, kind="stable")
        order = order[self._open[ways[order]]]
        ways, moments = ways[order], (record.arrivals["time"][order] - record.start) / (record.end - record.start)
        counts = np.bincount(ways, minlength=len(self.stops))
        # Of two gamma gaps of shape k, the first one's share has the variance 1 / (8k + 4), whatever their rate.
        both = (ways[2:] == ways[:-2]) & (moments[2:] > moments[:-2])
        shares = (moments[1:-1] - moments[:-2])[both] / (moments[2:] - moments[:-2])[both]
        self._gaps += [np.bincount(ways[2:][both], each, len(counts)) for each in ((shares - 0.5) ** 2, None)]

        row, self._since_jump = self._known * len(counts), self._since_jump + 1
        if self._known > 200 and (self._ends[row] > MOST_JOBS or row > MOST_COUNTS):
            cut = self._known // 2 * len(counts)
            self._moments, self._ends = self._moments[self._ends[cut] :], self._ends[cut:] - self._ends[cut]
            self._known, row = self._known - self._known // 2, row - cut
        self._moments = _written(self._moments, self._ends[row], moments)
        self._ends, self._known = _written(self._ends, row + 1, self._ends[row] + counts.cumsum()), self._known + 1
        return counts


def _written(array: Array, first: int, values: Array) -> Array:
    array = array if first + len(values) <= len(array) else np.resize(array, 2 * (first + len(values)))
    array[first : first + len(values)] = values
    return array
