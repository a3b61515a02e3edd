"""Forecasts of the jobs to come by each way in, and the weights that combine them."""

from collections import deque

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls
from scipy.special import softmax

from desalloc_gym.jit.decorators import allocating
from desalloc_gym.util.tables import Floats

FADING = 0.999  # of the evidence, with each interval

SPANS = np.array([1, 3, 10, 40, np.inf])[:, None]  # of the moving averages, in intervals
LEVEL_SPANS = np.array([1.0, 4, 48])[:, None]  # over which the traffic is compared with its profile
CYCLES = 30, 8  # days and weeks that a profile remembers
# Of the regime, the bursts, the averages, the profiles, and those at the level of each way and of all.
PRIOR = np.array([1, 0.3, 1, *[0.3] * 8, *[2, 0.5, 0.3] * 2])

LEVELS = np.geomspace(0.01, 1000, 72)  # jobs in an interval
HAZARDS = np.array([0.001, 0.006, 0.02, 0.06, 0.15])

LATTICE = 1.2207440846 ** -np.arange(1.0, 4)[:, None, None]  # steps that fill a cube evenly

LONGEST_PERIOD = 400  # intervals


class ForecastWeights:
    """Weights for several forecasts, by online non-negative least squares."""

    def __init__(self, forecasts: int) -> None:
        self._gram, self._moment, self._count = np.zeros((forecasts, forecasts)), np.zeros(forecasts), 1e-9

    def learn(self, forecasts: Floats, outcome: Floats, scale: Floats | float) -> None:
        """`forecasts` is by (forecast, …). Each error is measured against its `scale`."""
        rows = (forecasts / scale).reshape(len(forecasts), -1)
        self._gram = FADING * self._gram + rows @ rows.T
        self._moment, self._count = FADING * self._moment + rows @ (outcome / scale).ravel(), FADING * self._count + 1

    def weights(self, prior: Floats, strength: float) -> Floats:
        """The `prior` counts for about `strength` intervals of evidence, divided by the number of forecasts."""
        ridge = strength * self._gram.trace() / len(prior) ** 2 / self._count or 1.0
        root = lapack.dpotrf(self._gram + ridge * np.eye(len(prior)))[0]
        target = lapack.dtrtrs(root, self._moment + ridge * prior / prior.sum(), trans=1)[0]
        return np.asarray(nnls(root, target, maxiter=1000)[0])


class Profile:
    """Each way's mean count at each place in a cycle."""

    def __init__(self, period: int, ways: int, cycles: int) -> None:
        self.period, self._cycles = period, cycles
        self._means, self._seen = np.zeros((period, ways)), np.zeros(period)

    def add(self, interval: int, counts: Floats) -> None:
        place = interval % self.period
        self._seen[place] = min(self._seen[place] + 1, self._cycles)
        self._means[place] += (counts - self._means[place]) / self._seen[place]

    def move_clock(self, intervals: int) -> None:
        self._means, self._seen = np.roll(self._means, -intervals, axis=0), np.roll(self._seen, -intervals)

    def at(self, first: int, reach: int, otherwise: Floats) -> Floats:
        """By (interval from `first`, way), the mean within `reach` of each, or `otherwise` at a place not yet seen."""
        return _smoothed(self._means, self._seen, first, reach, otherwise.copy())


@allocating
def _smoothed(means: Floats, seen: Floats, first: int, reach: int, out: Floats) -> Floats:
    for ahead in range(len(out)):
        total = 0.0
        for near in range(-reach, reach + 1 if seen[(first + ahead) % len(seen)] else -reach):
            place = (first + ahead + near) % len(seen)
            total += seen[place]
            for way in range(out.shape[1] if seen[place] else 0):
                out[ahead, way] += (means[place, way] - out[ahead, way]) * seen[place] / total
    return out


class Rates:
    """Mean counts, as a learned mix of the models' forecasts, moving averages, and profiles of the day and the week."""

    def __init__(self, ways: int, weights: Floats, day: int, finds_day: bool) -> None:
        """`weights` says how much each interval ahead matters. With `finds_day`, a cycle may replace a longer `day`."""
        self._weights, self._intervals, self._finds_day, self._usual_day = weights[:, None], 0, finds_day, day
        self._averages, self._usual = np.zeros((len(SPANS), ways)), np.zeros(ways)  # the last is what the profiles said
        self._seen, self._expected = np.zeros((2, len(LEVEL_SPANS), ways))
        self._pending: deque[tuple[Floats, Floats]] = deque(maxlen=len(weights))  # the forecasts, and their mix
        self._counts = np.zeros((0, ways))  # the latest last
        self._distances, self._pairs = np.zeros((2, LONGEST_PERIOD))  # between intervals, by lag from 1
        self._combiner, self._lead = ForecastWeights(len(PRIOR)), 0.0  # of the mix over the regime, as a log-likelihood
        self.seasonal = 0.0  # the profiles' share of the forecast
        self._set_day(day)

    def move_clock(self, intervals: int) -> None:
        for profile in self._profiles:
            profile.move_clock(intervals)

    def forecast(self, counts: Floats, regime: Floats, bursts: Floats) -> Floats:
        """Take in an interval's counts and the two models' forecasts. Gives mean counts by (interval ahead, way)."""
        if self._finds_day:
            self._find_day(counts)
        self._counts = np.vstack([self._counts[1 - (LONGEST_PERIOD if self._finds_day else 100) :], counts])
        if len(self._pending) == len(self._weights):
            (earlier, mixed), came = self._pending[0], self._counts[-len(self._weights) :]
            scale = np.sqrt((earlier.mean(axis=0) + 0.5) / self._weights)
            errors = np.square((np.array([earlier[0], mixed]) - came) / scale).sum(axis=(1, 2)).tolist()
            self._combiner.learn(earlier, came, scale * (1 + errors[1] / came.size) ** 0.25)  # a spike counts for less
            lead = (errors[0] - errors[1]) / 2 / max(min(errors) / came.size, 1)
            self._lead = max(self._lead + min(max(lead, -10), 10), -2)  # so that no one interval decides for long
        for profile in self._profiles:
            profile.add(self._intervals, counts)
        self._seen += (counts - self._seen) / LEVEL_SPANS
        self._expected += ((self._usual if self._intervals else counts) - self._expected) / LEVEL_SPANS
        self._intervals += 1
        self._averages += (counts - self._averages) / np.minimum(SPANS, self._intervals)

        forecasts, self._usual = np.empty((len(PRIOR), len(self._weights), len(counts))), regime
        forecasts[:], forecasts[1], forecasts[2:7] = regime, bursts, self._averages[:, None]
        if profiled := 0 < self.day <= self._intervals:
            self._seasonal(forecasts[7:11], forecasts[11:])
        mix, trust = self._combiner.weights(PRIOR, 3.0), min(max(self._lead / 4 - 1, 0), 0.999)
        self._pending.append((forecasts, mixed := np.einsum("f,fiw->iw", mix, forecasts)))
        self.seasonal = profiled * trust * min(mix[7:].sum(), 1.0)
        return np.asarray(trust * mixed + (1 - trust) * regime)

    def _seasonal(self, shapes: Floats, levels: Floats) -> None:
        """Write four profiles, and then their mean at the level of the latest intervals: each way's, and of all."""
        (day, week), ahead = self._profiles, self._intervals
        near, far = round(self.day / 96), round(self.day / 12)
        shapes[0] = daily = day.at(ahead, near, shapes[0])
        shapes[1] = weekly = week.at(ahead, near, daily)
        around = day.at(ahead, far, daily)
        shapes[2] = daily * _ratio(weekly.sum(axis=1), daily.sum(axis=1))[:, None]
        shapes[3] = daily * _ratio(week.at(ahead, far, around).sum(axis=1), around.sum(axis=1))[:, None]
        usual = shapes[1:].mean(axis=0)
        self._usual, seen, expected = usual[0], self._seen * LEVEL_SPANS, self._expected * LEVEL_SPANS
        levels[:3] = usual * _ratio(seen, expected, 3.0)[:, None]
        levels[3:] = usual * _ratio(seen.sum(axis=1), expected.sum(axis=1), 3.0)[:, None, None]

    def _find_day(self, counts: Floats) -> None:
        """The shortest lag at which intervals look alike again, after looking different."""
        roots = np.sqrt(self._counts[::-1]) - np.sqrt(counts)  # which give every Poisson count the same noise
        self._distances[: len(roots)] += np.square(roots).sum(axis=1)
        self._pairs[: len(roots)] += 1
        tested = self._pairs >= np.maximum(np.arange(LONGEST_PERIOD) / 4, 8)
        distances = self._distances[tested] / self._pairs[tested]
        day = self._usual_day
        if len(dips := np.flatnonzero(distances < 0.4 * np.maximum.accumulate(distances))):
            first = dips[dips < 1.4 * dips[0]]
            period = int(first[distances[first].argmin()]) + 1
            day = period if period < min(len(distances), day / 4 or np.inf) else day
        if day != self.day:
            self._set_day(day)

    def _set_day(self, day: int) -> None:
        self.day, ways = day, len(self._usual)
        self._profiles = [Profile(day * days, ways, n) for days, n in zip((1, 7), CYCLES, strict=True) if day]
        for interval, counts in enumerate(self._counts, self._intervals - len(self._counts)):
            for profile in self._profiles:
                profile.add(interval, counts)


def _ratio(seen: Floats, expected: Floats, prior: float = 0.3) -> Floats:
    return (seen + prior) / (expected + prior)


class Bursts:
    """A hidden Markov filter, for thin traffic in which a burst shows only over several intervals.

    Each way's rate keeps its level, or by chance jumps to one that it has had before. The filter runs once for each
    of several such chances, and weighs them by how well they have predicted the counts.
    """

    def __init__(self, ways: int) -> None:
        self._beliefs = np.full((len(HAZARDS), ways, len(LEVELS)), 1 / len(LEVELS))
        self._visits, self._usual = self._beliefs[0].copy(), self._beliefs[0]  # the chance of each level after a jump
        self._scores, self._models, self._scale = np.zeros(len(HAZARDS)), np.full(len(HAZARDS), 1 / len(HAZARDS)), 0.0

    def forecast(self, counts: Floats, intervals: int) -> Floats:
        """Take in an interval's counts. Gives mean counts by (interval ahead, way)."""
        if not self._scale:  # a priori, levels far above the first counts are rare
            self._scale = max(counts.max() / 100, 1.0)
            self._visits /= 1 + (LEVELS * self._scale / (4 * counts.max() + 4)) ** 3
        logs = counts[:, None] / self._scale * np.log(LEVELS) - LEVELS
        hazards = HAZARDS[:, None, None]
        joint = ((1 - hazards) * self._beliefs + hazards * self._usual) * np.exp(logs - logs.max(axis=1, keepdims=True))
        evidence = joint.sum(axis=2, keepdims=True)
        self._beliefs, self._scores = joint / evidence, 0.998 * self._scores + np.log(evidence).sum(axis=(1, 2))
        self._visits += self._beliefs[-2]  # which has forgotten enough to show a short burst
        visits = self._visits + 20 * self._visits.sum(axis=0) / self._visits.sum()  # borrowed from other ways
        self._usual, self._models = visits / visits.sum(axis=1, keepdims=True), softmax(self._scores)
        stays = self._models * np.exp(-HAZARDS * np.arange(intervals)[:, None])
        later = np.outer(1 - stays.sum(axis=1), self._usual @ LEVELS)
        return np.asarray(self._scale * (stays @ (self._beliefs @ LEVELS) + later))

    def draw(self, futures: int, intervals: int, rng: np.random.Generator) -> Floats:
        """Mean counts by (interval, future, way). The draws lie on a lattice, so that a few futures cover them."""
        shape = futures, len(self._usual)
        spread = (rng.permuted(np.indices(shape)[0], axis=0) * LATTICE + rng.random((3, 1, shape[1]))) % 1
        first = _quantiles(np.tensordot(self._models, self._beliefs, 1), spread[0])
        lasts, later = -np.log1p(-spread[1]) / (self._models @ HAZARDS), _quantiles(self._usual, spread[2])
        return self._scale * np.where(np.arange(intervals)[:, None, None] < lasts, first, later)


def _quantiles(chances: Floats, shares: Floats) -> Floats:
    """Of each row's distribution over the levels, at the shares in its column."""
    row = np.arange(len(chances))
    return LEVELS[(np.searchsorted(chances.cumsum(), shares + row) - row * len(LEVELS)).clip(0, len(LEVELS) - 1)]
