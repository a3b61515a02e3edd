"""Planning on a blend of forecasts, for stations whose servers work side by side.

A forecast gives every station a curve of cost against capacity. Afterwards the arrivals that did come give the true
curves, whichever allocation was in force. So every forecast is judged in every interval, and the blend learns which to
trust.
"""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.agents.adaptive import forecasts
from desalloc_gym.agents.adaptive.history import History
from desalloc_gym.agents.adaptive.orders import Orders, orders_after
from desalloc_gym.agents.adaptive.prices import station_terms
from desalloc_gym.agents.adaptive.trust import Trust
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.model.features import MOVES, WAITING, Supports, objectives
from desalloc_gym.search.separable import best_split
from desalloc_gym.sim import Record
from desalloc_gym.whatif.capacity_curves import Past, Present, capacity_curves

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
PRIOR = 200.0  # see `Trust`
REHEARSALS = 5  # in a lead-in, where nothing is decided, the forecasts are judged once in this many intervals


class Made(NamedTuple):
    """A set of forecasts that awaits its outcome."""

    terms: Any
    levels: Allocation
    present: Present
    curves: Any  # (forecasts, stations, levels)


class Blend:
    def __init__(self, layout: Layout, length: float, without: str | None = None) -> None:
        self.layout, self.history, self._without = layout, History(layout, length), without
        space, lead = layout.space, layout.startup / length
        # A unit is held for longer than the next interval where it takes time to start, or costs something to move.
        ahead = min(math.ceil(3 * lead), 60) * (without != "anticipation") + 2 * bool(layout.move_cost)
        self._weights = (1 - 1 / (ahead + 2)) ** np.maximum(np.arange(1 + ahead) - math.ceil(lead), 0)
        self.forecasts = forecasts.Forecasts(self.history, self._weights, without)
        # With a start-up time, one horizon is much like the last, so the last blend is a forecast with less noise.
        self.trust = Trust([*self.forecasts.first_trust, 1, 1, 2, *[min(20 * lead, 10)] * bool(lead)], PRIOR)
        self._last: Any = None
        self._rent = -layout.objective.sign * layout.objective.spend * layout.costs * length * self._weights.sum()
        self._restart = self._rent * lead / self._weights.sum()  # what a unit that is given up costs to start again
        self._units = np.arange(space.high.max() + 1)
        reach = REACH[: np.searchsorted(REACH, (space.high - space.low).max()) + 1]
        self._steps = np.concatenate([-reach[::-1], [0], reach])
        self._averages, self._judged = np.zeros((len(SPANS), len(space), len(self._units))), 0
        self._made: deque[Made | None] = deque(maxlen=len(self._weights))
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
            self._made.clear()
            return False
        self.forecasts.observe(history.add(record))
        self._tallies = 0.995 * self._tallies + [record.counts.stop_arrivals, record.counts.stop_losses]
        if len(self._made) == len(self._weights) and (made := self._made[0]) and (past := history.past()):
            self._judge(made, past)
        self._made.append(None)
        return True

    def plan(self, record: Record, current: Allocation, in_lead_in: bool = False) -> Allocation:
        layout, space, history = self.layout, self.layout.space, self.history
        if (past := history.past()) is None or (in_lead_in and history.intervals % REHEARSALS):
            return current
        terms, present = station_terms(history, *self._tallies), history.present(record, self._orders)
        levels = np.clip(current[:, None] + self._steps, space.low[:, None], space.high[:, None])
        futures = self.forecasts.futures(int(self._each))
        curves, lasting, work = capacity_curves(terms, layout.jobs_per_unit, levels, present, past, futures)
        self._each = float(np.clip(self._each * WORK / work, *forecasts.EACH))
        tried = np.arange(len(space))[:, None], levels
        last = [[curves.mean(axis=0) if self._last is None else self._last[tried]]] if layout.startup else []
        curves = np.concatenate([curves, self._averages[:, *tried], *last])
        self._made[-1] = Made(terms, levels, present, curves)

        blend = self.trust.blend(curves)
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

    def _judge(self, made: Made, past: Past) -> None:
        """Only the slopes of a curve decide, and most of all those near the worth of a unit."""
        terms, levels, present, curves = made
        true = capacity_curves(terms, self.layout.jobs_per_unit, levels, present, past, self.forecasts.outcome())[0][0]
        self._judged += 1
        self._averages += (self._filled_in(levels, true) - self._averages) / np.minimum(SPANS, self._judged)
        if self._worth and self._without != "trust":
            widths = np.maximum(np.diff(levels), 1)
            slopes = np.diff(curves) / widths
            self.trust.learn(slopes, np.diff(true) / widths, np.sqrt(np.abs(slopes.mean(axis=0)) + self._worth))

    def _filled_in(self, levels: Allocation, curves: Any) -> Any:
        """By (station, units), from curves that are known only at these levels."""
        apart = len(self._units) * np.arange(len(levels))[:, None]
        units = np.clip(self._units, levels[:, :1], levels[:, -1:])
        return np.interp(units + apart, (levels + apart).ravel(), curves.ravel())
