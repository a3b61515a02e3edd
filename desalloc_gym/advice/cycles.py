"""A station's arrivals by period of the day or the week, and how much one day differs from the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from desalloc_gym.advice.question import DAY
from desalloc_gym.advice.station_jobs import StationJobs

WEEK = 7 * DAY
CLOSED = 20  # expected jobs, from which a day with none is taken for a holiday


@dataclass(frozen=True)
class Cycle:
    """Variances are of factors with a mean of 1."""

    counts: Any  # expected, in each period
    doubt: Any  # the variance of each period's count beyond Poisson's, with the error of the estimate
    days: float  # that of a whole day's
    seen: Any  # how often the log covers each period

    def draw(self, cycles: int, every: float, rng: np.random.Generator) -> Any:
        """The arrival times of further cycles."""

        def factors(variance: Any, shape: tuple[int, ...]) -> Any:
            return rng.gamma(1 / np.maximum(variance, 1e-9), np.maximum(variance, 1e-9), shape)

        per_day, periods = round(DAY / every), len(self.counts)
        by_day = np.repeat(factors(self.days, (cycles, periods // per_day)), per_day, axis=1)
        counts = rng.poisson(self.counts * by_day * factors(self.doubt, (cycles, periods))).ravel()
        return np.sort(np.repeat(np.arange(len(counts)), counts) + rng.random(counts.sum())) * every


def fit_cycle(jobs: StationJobs, rows: slice, cycle: float, every: float, kept: Any = slice(None)) -> Cycle:
    """From the `kept` cycles. A period's count is pulled toward its day's total times the usual shape of a day, by as
    much as the differences between the days' shapes look like chance (empirical Bayes)."""
    counts, seen = (table[kept] for table in _by_period(jobs, jobs.arrival[rows], cycle, every))
    usual = _day_times_shape(counts, seen)
    seen = (
        seen * ((counts.sum(axis=2) > 0) | ((seen * usual).sum(axis=2) < CLOSED) | ~counts.any(axis=(0, 2)))[..., None]
    )
    usual, totals, times = _day_times_shape(counts, seen), counts.sum(axis=0), seen.sum(axis=0)
    expected, spare = seen * usual, np.where(times > 1.5, times / np.maximum(times - 1, 0.5), 0.0)
    daily, due = counts.sum(axis=2), expected.sum(axis=2)
    days = _excess(daily, due, spare.max(axis=1))
    means = seen * totals / np.maximum(times, 1e-9) * ((daily + 1) / (due + 1))[..., None]
    periods = _excess(counts, means, spare)

    noise = 1 + periods * usual
    odd = ((totals - times * usual) ** 2 - times * usual * noise).sum(axis=1) / ((times * usual) ** 2 + 1e-9).sum(
        axis=1
    )
    prior = 1 / np.clip(odd, 1e-4, 1e4)[:, None]
    shape = prior + totals / noise
    mean = usual * shape / (prior + times * usual / noise)
    near = np.convolve(np.pad(totals.ravel(), 1, "wrap"), np.ones(3), "valid").reshape(totals.shape)
    doubt = periods + 1 / shape + 1 / (totals.sum(axis=0) + 1)
    return Cycle((mean * (near > 0)).ravel(), np.minimum(doubt, 1.0).ravel(), days * (1 + 1 / len(seen)), times.ravel())


def has_daily_cycle(jobs: StationJobs) -> bool:
    """Whether the hour of the day clearly bears on the hourly counts, at the stations with most of the jobs."""
    if not 1.9 * DAY <= jobs.span <= 1e4 * DAY:
        return False
    cyclic = 0
    for rows in jobs.rows:
        counts, seen = (table[:, 0] for table in _by_period(jobs, jobs.arrival[rows], DAY, 3600.0))
        shape, flat = counts.sum(axis=0) / seen.sum(axis=0), counts.sum() / seen.sum()
        between = (seen.sum(axis=0) * (shape - flat) ** 2).sum() / 23
        cyclic += int(counts.sum()) * (between > 4 * ((counts - seen * shape) ** 2).sum() / (seen.sum() - 24))
    return 2 * cyclic > len(jobs)


def _by_period(jobs: StationJobs, arrival: Any, cycle: float, every: float) -> tuple[Any, Any]:
    """By (cycle, day, period), the jobs and whether the log covers the period."""
    first, periods = jobs.offset % cycle, round(cycle / every)
    shape = int((first + jobs.span) // cycle) + 1, round(cycle / DAY), round(DAY / every)
    counts = np.bincount(((arrival + first) // every).astype(np.int64), minlength=shape[0] * periods)
    places = np.arange(len(counts))
    seen = (places >= (first + jobs.arrival.min()) // every) & (places <= (first + jobs.span) // every)
    return counts.reshape(shape).astype(float), seen.reshape(shape).astype(float)


def _day_times_shape(counts: Any, seen: Any) -> Any:
    totals, times, days = counts.sum(axis=0), seen.sum(axis=0), np.ones(counts.shape[1])
    for _ in range(5):
        shape = totals.sum(axis=0) / np.maximum(days @ times, 1e-9)
        days = totals.sum(axis=1) / np.maximum(times @ shape, 1e-9)
    return np.outer(days, shape)


def _excess(counts: Any, means: Any, spare: Any) -> float:
    """The variance of a factor that would explain how much more than Poisson's these counts vary."""
    beyond = ((counts - means) ** 2 * spare - means * (spare > 0)).sum()
    return max(float(beyond / ((means**2 * (spare > 0)).sum() or 1.0)), 0.0)
