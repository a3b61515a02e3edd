"""Planning on a blend of forecasts, for stations whose servers work side by side.

A forecast gives every station a curve of cost against capacity. Afterwards the arrivals that did come give the true
curves, whichever allocation was in force. So every forecast is scored in every interval, and the blend learns its
weights from that.
"""

import itertools
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from desalloc_gym.agents.adaptive.history import History, Orders, orders_after
from desalloc_gym.agents.adaptive.predictors import Bursts, ForecastWeights, Rates, Seasons
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.model.features import MOVES, WAITING, Supports, objectives
from desalloc_gym.search.separable import best_split
from desalloc_gym.sim import Record
from desalloc_gym.util.tables import Floats, Integers, Rows, rows
from desalloc_gym.whatif.capacity_curves import Futures, Past, Present, Terms, capacity_curves

DAY = 86_400.0
MOST_PLACES = 20_000  # stations × intervals in a day
EACH = 2, 32  # the fewest and the most futures in a forecast
MODELLED = np.array([3, 3, 2])  # times as many in each of those with a model
LAGS = np.array([1, 2, 5, 17, 65, 10**9])  # the bounds of the ranges
SCATTER = 2.5  # the shape of a gamma distribution
TAIL = 4  # intervals past the horizon, for which waiting still counts

SUPPORTS = Supports(
    "allocated servers, queues, several servers, outside arrivals, several sources, overflow, decimal times",
    "classes that share a station",
    *(MOVES, WAITING),
    objectives("offered entered losses lost late repeats exits spend", "offered time"),
    objectives("waiting_time serving_time blocked_time", "time"),
)
MOST_CELLS = 200_000  # stations × the most servers that one may have
MOST_JOBS = 20_000  # in an interval, on average
THIN = 3  # jobs at a station in an interval. With more, overflows are better left to a model of the whole network
WORK = 100_000  # jobs that are served in the futures of one decision, if that leaves enough futures
REACH = np.array([1, 2, 3, 4, 6, 8, 11, 15, 20, 28, 40, 56, 80, 128, 256, 1024, 100_000])  # of the capacities tried
SPANS = np.array([6, 40, 1000])[:, None, None]  # of three more forecasts, which are averages of the true curves
PRIOR = 200.0  # see `ForecastWeights`
SCORED_EVERY = 5  # in a lead-in, where nothing is decided, the forecasts are scored once in this many intervals


class Forecasts:
    """The forecasts that are blended, each as a set of futures.

    Three have a model: Poisson arrivals at the forecast rates, at rates that scatter round those, and at the rates of a
    filter for bursts. Seven have none, and repeat past intervals: the last, four ranges of earlier ones, and those at
    this hour of earlier days and weeks.
    """

    def __init__(self, history: History, weights: Floats, without: str | None) -> None:
        """`weights` says how much each of the intervals ahead matters."""
        self._history, self._weights, self._rng = history, weights, np.random.default_rng(0)
        stations, self._modelled = len(history.layout.space), MODELLED if without != "formula" else MODELLED[:0]
        self.first_weights = [2.0] * len(self._modelled) + [0.3] + [0.5] * 6
        self._rates, self._bursts, self._scale = Rates(stations, weights), Bursts(stations), 0.0
        self.day = 0  # in intervals
        self._jump = self._since_jump = 0  # the intervals by which the clocks last went forward, and those since
        self._seasons = Seasons() if history.layout.calendar is None and without != "seasons" else None
        if without != "seasons" and 2 <= DAY / history.length <= min(3000, MOST_PLACES / stations):
            self._set_day(round(DAY / history.length), np.zeros((0, stations), np.int64))

    def observe(self, counts: Integers) -> None:
        """A day is taken to be 86,400 long, as in seconds, unless the traffic repeats much sooner than that."""
        self._coming, self._since_jump = self._rates.forecast(counts), self._since_jump + 1
        self._scale = self._scale or max(counts.max() / 100, 1.0)  # the filter's levels go up to 1,000
        self._bursts.observe(counts, self._scale)
        if self._seasons:
            self._seasons.observe(counts)
            period = self._seasons.period() if self._history.intervals % 24 == 0 else 0
            if period and (not self.day or period < self.day / 4):
                self._set_day(period, self._history.counts)

    def move_clock(self, intervals: int) -> None:
        """The clocks go forward, and the traffic with them."""
        self._rates.move_clock(intervals)
        self._jump, self._since_jump = intervals, 0

    def futures(self, each: int) -> Futures:
        (horizon, stations), rng, known = self._coming.shape, self._rng, self._history.intervals
        rates = np.zeros((0, horizon, stations))
        if len(self._modelled):
            plain, scattered, bursty = (each * self._modelled).tolist()
            factors = np.concatenate(
                [np.ones((plain, stations)), rng.gamma(SCATTER, 1 / SCATTER, (scattered, stations))]
            )
            bursts = self._scale * self._bursts.rates(bursty, horizon, rng)
            rates = np.concatenate([self._coming * factors[:, None], bursts])
        spread = (np.arange(each) + rng.random()) / each
        ranges = [
            (low, high) if high > low else (1, known + 1) for low, high in itertools.pairwise(LAGS.clip(max=known + 1))
        ]
        lags = [low + (spread * (high - low)).astype(np.int64) for low, high in ranges]
        for period, most in ((self.day, 28), (7 * self.day, 8)):
            cycles = min(known // period, most) if period else 0
            back = period * (1 + np.arange(each) % max(cycles, 1))
            lags.append((back - self._jump * (back > self._since_jump)).clip(1, known) if cycles else lags[-1])
        lag = np.concatenate(lags)[:, None]
        repeats = np.concatenate([np.full((len(rates), horizon), -1), known - lag + np.arange(horizon) % lag])
        sizes = each * np.append(self._modelled, np.ones(len(lags), np.int64))
        return self._of(np.repeat(np.arange(len(sizes)), sizes), repeats, rates)

    def outcome(self) -> Futures:
        """The arrivals that came over the last horizon, twice, with other durations."""
        came = np.tile(self._history.intervals + np.arange(-len(self._weights), 0), (2, 1))
        return self._of(np.zeros(2, np.int64), came, np.zeros((0, 0, 0)))

    def _of(self, forecast: Integers, repeats: Integers, rates: Floats) -> Futures:
        until = float(len(self._weights) + TAIL)
        return Futures(forecast, repeats, rates, self._weights, until, int(self._rng.integers(2**62)))

    def _set_day(self, day: int, earlier: Integers) -> None:
        self.day = day
        self._rates.set_day(day, earlier)


class Pending(NamedTuple):
    """A set of forecasts that awaits its outcome."""

    terms: Rows[Terms]
    levels: Allocation
    present: Present
    curves: Floats  # (forecasts, stations, levels)


class Blend:
    def __init__(self, layout: Layout, length: float, without: str | None = None) -> None:
        self.layout, self.history, self._without = layout, History(layout, length), without
        space, lead = layout.space, layout.startup / length
        # A unit is held for longer than the next interval where it takes time to start, or costs something to move.
        ahead = min(math.ceil(3 * lead), 60) * (without != "anticipation") + 2 * bool(layout.move_cost)
        self._weights = (1 - 1 / (ahead + 2)) ** np.maximum(np.arange(1 + ahead) - math.ceil(lead), 0)
        self.forecasts = Forecasts(self.history, self._weights, without)
        # With a start-up time, one horizon is much like the last, so the last blend is a forecast with less noise.
        self.combiner = ForecastWeights(
            [*self.forecasts.first_weights, 1, 1, 2, *[min(20 * lead, 10)] * bool(lead)], PRIOR
        )
        self._last: Floats | None = None
        self._rent = -layout.objective.sign * layout.objective.spend * layout.costs * length * self._weights.sum()
        self._restart = self._rent * lead / self._weights.sum()  # what a unit that is given up costs to start again
        self._units = np.arange(space.high.max() + 1)
        reach = REACH[: np.searchsorted(REACH, (space.high - space.low).max()) + 1]
        self._steps = np.concatenate([-reach[::-1], [0], reach])
        self._averages, self._scored = np.zeros((len(SPANS), len(space), len(self._units))), 0
        self._pending: deque[Pending | None] = deque(maxlen=len(self._weights))
        self._orders: Orders = []
        self._tallies = np.zeros((2, len(layout.stops)))  # jobs that came to each stop, and that it turned away
        self._totals = np.zeros(3)  # intervals, those of another length, and jobs
        self._each = 4.0  # futures in a forecast
        self._worth = 0.0  # of a unit at the margin, as a rule

    @staticmethod
    def suits(layout: Layout) -> bool:
        cells = len(layout.space) * layout.space.high.max() * layout.jobs_per_unit
        return SUPPORTS.covers(layout) and bool(cells <= MOST_CELLS)

    def observe(self, record: Record) -> bool:
        """Take in an interval. Says whether the traffic and the intervals so far are of a kind that it can plan for."""
        history = self.history
        self._totals += 1, not 0.8 < (record.end - record.start) / history.length < 1.25, record.counts.offered
        intervals, uneven, jobs = self._totals
        self._orders = orders_after(record, self._orders)
        most = MOST_JOBS if self.layout.separable else THIN * len(self.layout.space)
        if uneven > 1 + intervals / 5 or jobs > most * intervals:
            self._pending.clear()
            return False
        self.forecasts.observe(history.add(record))
        self._tallies = 0.995 * self._tallies + [record.counts.stop_arrivals, record.counts.stop_losses]
        if len(self._pending) == len(self._weights) and (pending := self._pending[0]) and (past := history.past()):
            self._score(pending, past)
        self._pending.append(None)
        return True

    def plan(self, record: Record, current: Allocation, in_lead_in: bool = False) -> Allocation:
        layout, space, history = self.layout, self.layout.space, self.history
        if (past := history.past()) is None or (in_lead_in and history.intervals % SCORED_EVERY):
            return current
        terms, present = station_terms(history, *self._tallies), history.present(record, self._orders)
        levels = np.clip(current[:, None] + self._steps, space.low[:, None], space.high[:, None])
        futures = self.forecasts.futures(int(self._each))
        curves, lasting, work = capacity_curves(terms, layout.jobs_per_unit, levels, present, past, futures)
        self._each = float(np.clip(self._each * WORK / work, *EACH))
        tried = np.arange(len(space))[:, None], levels
        last = [[curves.mean(axis=0) if self._last is None else self._last[tried]]] if layout.startup else []
        curves = np.concatenate([curves, self._averages[:, *tried], *last])
        self._pending[-1] = Pending(terms, levels, present, curves)

        blend = self.combiner.blend(curves)
        self._last = self._filled_in(levels, blend) if layout.startup else None
        blend += 0.05 * curves.mean(axis=0)  # so that even unlikely needs place spare units
        here = len(self._steps) // 2
        worth = max(self._rent.mean() or (blend[:, here] - blend[:, here + 1]).mean(), 0.0)
        self._worth += (worth - self._worth) / min(history.intervals, 100)
        costs = self._filled_in(levels, blend) + self._rent[:, None] * self._units
        if self._without != "caution":
            costs += layout.move_cost / (1 if space.budget is None else 2) * np.abs(self._units - current[:, None])
            costs += self._restart[:, None] * np.maximum(current[:, None] - self._units, 0)
        if layout.shrink == "wait":  # a unit that stays occupied is of no use to another station
            costs += np.ptp(costs) * np.maximum(
                np.floor(lasting / layout.jobs_per_unit + 0.3)[:, None] - self._units, 0
            )
        bounds = zip(costs, space.low, space.high, strict=True)
        return best_split(space, [curve[low : high + 1] for curve, low, high in bounds], current)

    def _score(self, pending: Pending, past: Past) -> None:
        """Only the slopes of a curve decide, and most of all those near the worth of a unit."""
        terms, levels, present, curves = pending
        true = capacity_curves(terms, self.layout.jobs_per_unit, levels, present, past, self.forecasts.outcome())[0][0]
        self._scored += 1
        self._averages += (self._filled_in(levels, true) - self._averages) / np.minimum(SPANS, self._scored)
        if self._worth and self._without != "trust":
            widths = np.maximum(np.diff(levels), 1)
            slopes = np.diff(curves) / widths
            self.combiner.learn(slopes, np.diff(true) / widths, np.sqrt(np.abs(slopes.mean(axis=0)) + self._worth))

    def _filled_in(self, levels: Allocation, curves: Floats) -> Floats:
        """By (station, units), from curves that are known only at these levels."""
        apart = len(self._units) * np.arange(len(levels))[:, None]
        units = np.clip(self._units, levels[:, :1], levels[:, -1:])
        return np.interp(units + apart, (levels + apart).ravel(), curves.ravel())


def station_terms(history: History, came: Floats, refused: Floats) -> Rows[Terms]:
    """The means over a station's jobs, from recent counts by stop. A job that overflows is worth what it gets later."""
    layout = history.layout
    weights, sign = layout.weights, layout.objective.sign
    served, lost = sign * (weights["entered"] + weights["exits"]), sign * weights["losses"]
    overflow = np.array([stop.overflow for stop in layout.stops])
    onward, full = lost, (refused + 0.3) / (came + 1)
    for _ in range(4 * bool((overflow >= 0).any())):  # stations along its path
        onward = lost + np.where(overflow >= 0, (full * onward + (1 - full) * served)[overflow], 0.0)
    total = history.by_station(shares := came + 1e-9)

    def mean(per_stop: Floats) -> Floats:
        return history.by_station(shares * per_stop) / total

    stay = sign * mean(weights["serving_time"]) * history.mean_durations() * history.length
    return rows(
        Terms,
        len(total),
        slots=[layout.queues[queue].slots for queue in layout.entry_queue],
        within=mean(np.array([stop.within for stop in layout.stops])) / history.length,
        lost=mean(served - onward) + stay,
        abandoned=mean(served - lost - sign * weights["abandoned"]) + stay,
        late=-sign * mean(weights["late"]),
        late_abandoned=-sign * mean(weights["repeats"]),
        waiting=-sign * mean(weights["waiting_time"]) * history.length,
    )
