"""Forecasting each station's arrivals, from the last intervals and from the same hour of earlier days and weeks."""

from collections import deque
from typing import Any

import numpy as np

from desalloc_gym.agents.adaptive.trust import Trust

SPANS = np.array([1.3, 3, 10, 40, np.inf])[:, None]  # of the moving averages, in intervals
LEVEL_SPANS = np.array([1.5, 6, 48])[:, None]  # over which the traffic is compared with its profile
CYCLES = 30, 8  # days and weeks that a profile remembers


class Profile:
    """Each station's mean count at each place in a cycle."""

    def __init__(self, period: int, stations: int, cycles: int) -> None:
        self.period, self._cycles = period, cycles
        self._means, self._seen = np.zeros((period, stations)), np.zeros(period)

    def add(self, interval: int, counts: Any) -> None:
        place = interval % self.period
        self._seen[place] = min(self._seen[place] + 1, self._cycles)
        self._means[place] += (counts - self._means[place]) / self._seen[place]

    def at(self, intervals: Any, reach: int, otherwise: Any) -> Any:
        """By (interval, station), the mean within `reach` of each."""
        places = (intervals[:, None] + np.arange(-reach, reach + 1)) % self.period
        weights = self._seen[places] * self._seen[places[:, [reach]]]
        total = weights.sum(axis=1, keepdims=True)
        return np.where(total > 0, (weights[:, None] @ self._means[places])[:, 0] / np.maximum(total, 1), otherwise)


class Rates:
    def __init__(self, stations: int, weights: Any) -> None:
        """`weights` says how much each of the intervals ahead matters."""
        self._weights, self._intervals = weights[:, None], 0
        self._averages = np.zeros((len(SPANS), stations))
        self._seen, self._expected = np.zeros((2, len(LEVEL_SPANS), stations))
        self._usual = np.zeros(stations)  # what the profiles said of the coming interval
        self._profiles: list[Profile] = []
        self._made: deque[Any] = deque(maxlen=len(weights))
        self._counts: deque[Any] = deque(maxlen=len(weights))
        self.trust = Trust([1, 1, 1, 1, 1, *[0.3] * 10], prior=3.0)

    def set_day(self, day: int, earlier: Any) -> None:
        """Begin the profiles anew for a day of this many intervals, from the latest counts."""
        self._profiles = [Profile(day * days, earlier.shape[1], n) for days, n in zip((1, 7), CYCLES, strict=True)]
        for interval, counts in enumerate(earlier, self._intervals - len(earlier)):
            for profile in self._profiles:
                profile.add(interval, counts)

    def forecast(self, counts: Any) -> Any:
        """Take in an interval's counts, and give the mean counts by (interval ahead, station)."""
        self._counts.append(counts)
        if len(self._made) == len(self._weights):
            scale = np.sqrt((self._made[0].mean(axis=0) + 0.5) / self._weights)
            self.trust.learn(self._made[0], np.array(self._counts), scale)
        for profile in self._profiles:
            profile.add(self._intervals, counts)
        self._seen += (counts - self._seen) / LEVEL_SPANS
        self._expected += ((self._usual if self._intervals else counts) - self._expected) / LEVEL_SPANS
        self._intervals += 1
        self._averages += (counts - self._averages) / np.minimum(SPANS, self._intervals)
        self._made.append(forecasts := self._forecasts())
        # A station that has had no job yet may be like the others.
        return self.trust.blend(forecasts) + min(self._averages[-1].mean(), 0.5 / self._intervals)

    def _forecasts(self) -> Any:
        ahead = self._intervals + np.arange(len(self._weights))
        forecasts = np.empty((len(self.trust.weights), len(ahead), self._averages.shape[1]))
        forecasts[: len(SPANS)] = self._averages[:, None]
        shapes, levels = forecasts[len(SPANS) : len(SPANS) + 4], forecasts[len(SPANS) + 4 :]
        shapes[:] = self._averages[-1]
        if self._profiles:
            day, week = self._profiles
            near, far = round(day.period / 96), round(day.period / 12)
            shapes[0] = daily = day.at(ahead, near, self._averages[-1])
            shapes[1] = weekly = week.at(ahead, near, daily)
            around = day.at(ahead, far, daily)
            shapes[2] = daily * _ratio(weekly.sum(axis=1), daily.sum(axis=1))[:, None]
            shapes[3] = daily * _ratio(week.at(ahead, far, around).sum(axis=1), around.sum(axis=1))[:, None]
        usual = shapes[1:].mean(axis=0)
        self._usual, seen, expected = usual[0], self._seen * LEVEL_SPANS, self._expected * LEVEL_SPANS
        levels[:3] = usual * _ratio(seen, expected, 3.0)[:, None]
        levels[3:] = usual * _ratio(seen.sum(axis=1), expected.sum(axis=1), 3.0)[:, None, None]
        return forecasts


def _ratio(seen: Any, expected: Any, prior: float = 0.3) -> Any:
    return (seen + prior) / (expected + prior)
