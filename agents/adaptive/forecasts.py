"""The forecasts that are blended, each as a set of futures.

Three have a model: Poisson arrivals at the forecast rates, at rates that scatter round those, and at the rates of a
filter for bursts. Seven have none, and repeat past intervals: the last, four ranges of earlier ones, and those at this
hour of earlier days and weeks.
"""

import itertools
from typing import Any

import numpy as np

from desalloc_gym.agents.adaptive.bursts import Bursts
from desalloc_gym.agents.adaptive.history import History
from desalloc_gym.agents.adaptive.rates import Rates
from desalloc_gym.agents.adaptive.seasons import Seasons
from desalloc_gym.whatif.capacity_curves import Futures

DAY = 86_400.0
MOST_PLACES = 20_000  # stations × intervals in a day
EACH = 2, 32  # the fewest and the most futures in a forecast
MODELLED = np.array([3, 3, 2])  # times as many in each of those with a model
LAGS = np.array([1, 2, 5, 17, 65, 10**9])  # the bounds of the ranges
SCATTER = 2.5  # the shape of a gamma distribution
TAIL = 4  # intervals past the horizon, for which waiting still counts


class Forecasts:
    def __init__(self, history: History, weights: Any, without: str | None) -> None:
        """`weights` says how much each of the intervals ahead matters."""
        self._history, self._weights, self._rng = history, weights, np.random.default_rng(0)
        stations, self._modelled = len(history.layout.space), MODELLED if without != "formula" else MODELLED[:0]
        self.first_trust = [2.0] * len(self._modelled) + [0.3] + [0.5] * 6
        self._rates, self._bursts, self._scale = Rates(stations, weights), Bursts(stations), 0.0
        self.day = 0  # in intervals
        self._seasons = Seasons() if history.layout.calendar is None and without != "seasons" else None
        if without != "seasons" and 2 <= DAY / history.length <= min(3000, MOST_PLACES / stations):
            self._set_day(round(DAY / history.length), np.zeros((0, stations)))

    def observe(self, counts: Any) -> None:
        """A day is taken to be 86,400 long, as in seconds, unless the traffic repeats much sooner than that."""
        self._coming = self._rates.forecast(counts)
        self._scale = self._scale or max(counts.max() / 100, 1.0)  # the filter's levels go up to 1,000
        self._bursts.observe(counts, self._scale)
        if self._seasons:
            self._seasons.observe(None, counts)
            period = self._seasons.period() if self._history.intervals % 24 == 0 else 0
            if period and (not self.day or period < self.day / 4):
                self._set_day(period, self._history.counts)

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
            lags.append(period * (1 + np.arange(each) % cycles) if cycles else lags[-1])
        lag = np.concatenate(lags)[:, None]
        repeats = np.concatenate([np.full((len(rates), horizon), -1), known - lag + np.arange(horizon) % lag])
        sizes = each * np.append(self._modelled, np.ones(len(lags), np.int64))
        return self._of(np.repeat(np.arange(len(sizes)), sizes), repeats, rates)

    def outcome(self) -> Futures:
        """The arrivals that came over the last horizon, twice, with other durations."""
        came = np.tile(self._history.intervals + np.arange(-len(self._weights), 0), (2, 1))
        return self._of(np.zeros(2, np.int64), came, np.zeros((0, 0, 0)))

    def _of(self, forecast: Any, repeats: Any, rates: Any) -> Futures:
        until = float(len(self._weights) + TAIL)
        return Futures(forecast, repeats, rates, self._weights, until, int(self._rng.integers(2**62)))

    def _set_day(self, day: int, earlier: Any) -> None:
        self.day = day
        self._rates.set_day(day, earlier)
