"""Online predictors of the jobs to come in the next intervals, and the weights that combine them."""

from collections import deque

import numpy as np
from scipy.optimize import nnls
from scipy.special import softmax

from desalloc_gym.util.tables import Floats, Integers

FADING = 0.999  # of the evidence, with each interval

SPANS = np.array([1.3, 3, 10, 40, np.inf])[:, None]  # of the moving averages, in intervals
LEVEL_SPANS = np.array([1.5, 6, 48])[:, None]  # over which the traffic is compared with its profile
CYCLES = 30, 8  # days and weeks that a profile remembers

LEVELS = np.geomspace(0.01, 1000, 72)  # jobs in an interval
HAZARDS = np.array([0.001, 0.006, 0.02, 0.06, 0.15])

LONGEST_PERIOD = 400  # intervals
MEMORY = 1200  # intervals


class ForecastWeights:
    """Weights for several forecasts, by online non-negative least squares."""

    def __init__(self, first: list[float], prior: float) -> None:
        """The `first` weights count for about `prior` intervals of evidence, divided by the number of forecasts."""
        self._prior = prior
        self.weights = self._first = np.asarray(first, float) / np.sum(first)
        self._gram, self._moment, self._count = np.zeros((len(first), len(first))), np.zeros(len(first)), 0.0

    def learn(self, forecasts: Floats, outcome: Floats | Integers, scale: Floats | float) -> None:
        """`forecasts` is by (forecast, …). Each error is measured against its `scale`."""
        rows, target = (forecasts / scale).reshape(len(forecasts), -1), (outcome / scale).ravel()
        self._gram = FADING * self._gram + rows @ rows.T
        self._moment, self._count = FADING * self._moment + rows @ target, FADING * self._count + 1
        if ridge := self._prior * np.trace(self._gram) / len(rows) ** 2 / self._count:
            root = np.linalg.cholesky(self._gram + ridge * np.eye(len(rows)))
            self.weights = nnls(root.T, np.linalg.solve(root, self._moment + ridge * self._first), maxiter=1000)[0]

    def blend(self, forecasts: Floats) -> Floats:
        return (self.weights @ forecasts.reshape(len(forecasts), -1)).reshape(forecasts.shape[1:])


class Profile:
    """Each station's mean count at each place in a cycle."""

    def __init__(self, period: int, stations: int, cycles: int) -> None:
        self.period, self._cycles = period, cycles
        self._means, self._seen = np.zeros((period, stations)), np.zeros(period)

    def add(self, interval: int, counts: Integers) -> None:
        place = interval % self.period
        self._seen[place] = min(self._seen[place] + 1, self._cycles)
        self._means[place] += (counts - self._means[place]) / self._seen[place]

    def move_clock(self, intervals: int) -> None:
        self._means, self._seen = np.roll(self._means, -intervals, axis=0), np.roll(self._seen, -intervals)

    def at(self, intervals: Integers, reach: int, otherwise: Floats) -> Floats:
        """By (interval, station), the mean within `reach` of each."""
        places = (intervals[:, None] + np.arange(-reach, reach + 1)) % self.period
        weights = self._seen[places] * self._seen[places[:, [reach]]]
        total = weights.sum(axis=1, keepdims=True)
        return np.where(total > 0, (weights[:, None] @ self._means[places])[:, 0] / np.maximum(total, 1), otherwise)


class Rates:
    """Forecasts each station's arrivals, from the last intervals and from the same hour of earlier days and weeks."""

    def __init__(self, stations: int, weights: Floats) -> None:
        """`weights` says how much each of the intervals ahead matters."""
        self._weights, self._intervals = weights[:, None], 0
        self._averages = np.zeros((len(SPANS), stations))
        self._seen, self._expected = np.zeros((2, len(LEVEL_SPANS), stations))
        self._usual = np.zeros(stations)  # what the profiles said of the coming interval
        self._profiles: list[Profile] = []
        self._pending: deque[Floats] = deque(maxlen=len(weights))
        self._counts: deque[Integers] = deque(maxlen=len(weights))
        self.combiner = ForecastWeights([1, 1, 1, 1, 1, *[0.3] * 10], prior=3.0)

    def set_day(self, day: int, earlier: Integers) -> None:
        """Begin the profiles anew for a day of this many intervals, from the latest counts."""
        self._profiles = [Profile(day * days, earlier.shape[1], n) for days, n in zip((1, 7), CYCLES, strict=True)]
        for interval, counts in enumerate(earlier, self._intervals - len(earlier)):
            for profile in self._profiles:
                profile.add(interval, counts)

    def move_clock(self, intervals: int) -> None:
        for profile in self._profiles:
            profile.move_clock(intervals)

    def forecast(self, counts: Integers) -> Floats:
        """Take in an interval's counts, and give the mean counts by (interval ahead, station)."""
        self._counts.append(counts)
        if len(self._pending) == len(self._weights):
            scale = np.sqrt((self._pending[0].mean(axis=0) + 0.5) / self._weights)
            self.combiner.learn(self._pending[0], np.array(self._counts), scale)
        for profile in self._profiles:
            profile.add(self._intervals, counts)
        self._seen += (counts - self._seen) / LEVEL_SPANS
        self._expected += ((self._usual if self._intervals else counts) - self._expected) / LEVEL_SPANS
        self._intervals += 1
        self._averages += (counts - self._averages) / np.minimum(SPANS, self._intervals)
        self._pending.append(forecasts := self._forecasts())
        # A station that has had no job yet may be like the others.
        return self.combiner.blend(forecasts) + min(self._averages[-1].mean(), 0.5 / self._intervals)

    def _forecasts(self) -> Floats:
        ahead = self._intervals + np.arange(len(self._weights))
        forecasts = np.empty((len(self.combiner.weights), len(ahead), self._averages.shape[1]))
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


def _ratio(seen: Floats, expected: Floats, prior: float = 0.3) -> Floats:
    return (seen + prior) / (expected + prior)


class Bursts:
    """A hidden Markov filter, for thin traffic in which a burst shows only over several intervals.

    Each stream's rate keeps its level, or by chance jumps to one that it has had before. The filter runs once for each
    of several such chances, and weighs them by how well they have predicted the counts.
    """

    def __init__(self, streams: int) -> None:
        self._beliefs = np.full((len(HAZARDS), streams, len(LEVELS)), 1 / len(LEVELS))
        self._visits, self._scores = self._beliefs[0].copy(), np.zeros(len(HAZARDS))

    def observe(self, counts: Integers, length: float) -> None:
        """`length` is the interval's, over the usual one."""
        logs = counts[:, None] * np.log(LEVELS) - LEVELS * length
        hazards = HAZARDS[:, None, None]
        joint = ((1 - hazards) * self._beliefs + hazards * self._usual()) * np.exp(
            logs - logs.max(axis=1, keepdims=True)
        )
        evidence = joint.sum(axis=2, keepdims=True)
        self._beliefs, self._scores = joint / evidence, 0.998 * self._scores + np.log(evidence).sum(axis=(1, 2))
        self._visits += self._beliefs[-2]  # which has forgotten enough to show a short burst

    def rates(self, futures: int, intervals: int, rng: np.random.Generator) -> Floats:
        """Mean counts by (future, interval, stream). The first levels are stratified, so a few futures cover them."""
        models, streams = rng.choice(len(HAZARDS), futures, p=softmax(self._scores)), len(self._visits)
        spread = (
            rng.permuted(np.tile(np.arange(futures), (streams, 1)), axis=1).T + rng.random((futures, streams))
        ) / futures
        first = (self._beliefs[models].cumsum(axis=2) < spread[..., None]).sum(axis=2)
        later = (self._usual().cumsum(axis=1) < rng.random((futures, streams, 1))).sum(axis=2)
        jumped = np.arange(intervals)[:, None] >= rng.exponential(
            1 / HAZARDS[models, None, None], (futures, 1, streams)
        )
        return LEVELS[np.minimum(np.where(jumped, later[:, None], first[:, None]), len(LEVELS) - 1)]

    def _usual(self) -> Floats:
        """For each stream, the chance of each level after a jump. It borrows a little from the other streams."""
        visits = self._visits + 20 * self._visits.sum(axis=0) / self._visits.sum()
        return visits / visits.sum(axis=1, keepdims=True)


class Seasons:
    """Finds the period with which the traffic repeats, and recalls what came next."""

    def __init__(self) -> None:
        self._evidence: deque[Floats] = deque(maxlen=MEMORY)
        self._profiles: Floats | None = None  # the latest first
        self._distances, self._pairs = np.zeros((2, LONGEST_PERIOD))  # by lag, from 1

    def observe(self, arrivals: Integers, evidence: Floats | None = None) -> None:
        """Take in an interval. Its `evidence` is needed only for `recall`."""
        profile = np.sqrt(arrivals)[None]  # the root gives every Poisson count the same noise
        earlier = profile[:0] if self._profiles is None else self._profiles
        self._distances[: len(earlier)] += np.square(earlier - profile).sum(axis=1)
        self._pairs[: len(earlier)] += 1
        self._profiles = np.concatenate([profile, earlier[: LONGEST_PERIOD - 1]])
        if evidence is not None:
            self._evidence.append(evidence)

    def period(self) -> int:
        """The shortest lag at which intervals look alike again, after looking different; 0 if there is none."""
        tested = self._pairs >= np.maximum(np.arange(LONGEST_PERIOD) / 4, 8)
        distances = self._distances[tested] / self._pairs[tested]
        dips = np.flatnonzero(distances < 0.4 * np.maximum.accumulate(distances))
        if not len(dips):
            return 0
        first = dips[dips < 1.4 * dips[0]]
        lag = first[distances[first].argmin()]
        return int(lag) + 1 if lag + 1 < len(distances) else 0

    def recall(self, period: int, ahead: int) -> Floats:
        """The evidence of the intervals that lie whole periods before the one `ahead` of the last."""
        latest = len(self._evidence) - 1
        earlier = range((latest + ahead) % period, latest + min(ahead, 1), period)
        return np.sum([self._evidence[i] for i in earlier], axis=0)
