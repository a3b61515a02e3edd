"""Fitting regimes, rates and distributions to a log's jobs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import xlogy

from desalloc_gym.advice.station_jobs import StationJobs

BINS = 240  # of time; a regime begins at the edge of one
VALUES = 200  # of an empirical distribution
LEAST_SAMPLE = 100  # values, to tell a distribution from the exponential
SIGNIFICANT = 4.0  # standard errors, past which a difference is taken to be real


@dataclass(frozen=True)
class Fit:
    """Each distribution is the table that a scenario file would hold."""

    moments: list[float]  # at which each regime begins; the first is 0
    arrivals: list[tuple[dict[str, Any], ...]]  # [regime][station]
    service: list[tuple[dict[str, Any] | None, ...]]  # None where the distribution of the regime before still holds


def fit(jobs: StationJobs) -> Fit:
    edges = np.linspace(0, jobs.span, min(BINS, len(jobs) // 20 + 1) + 1)
    cuts = jobs.cuts(edges[1:-1])
    bounds = _regimes(jobs, cuts)
    rates = np.diff(cuts[:, bounds]) / np.diff(edges[bounds])
    values = max(5, min(VALUES, 300_000 // rates.size))  # which keeps the file under its limit
    arrivals, service = [], []
    for rows, own_cuts, own_rates in zip(jobs.rows, cuts[:, bounds], rates, strict=True):
        times, durations = (np.split(array[rows], own_cuts[1:-1]) for array in (jobs.arrival, jobs.duration))
        arrivals.append([_fit_gaps(own, rate, values) for own, rate in zip(times, own_rates.tolist(), strict=True)])
        service.append(_fit_services(durations, values))
    return Fit(edges[bounds[:-1]].tolist(), list(zip(*arrivals, strict=True)), list(zip(*service, strict=True)))


def _regimes(jobs: StationJobs, cuts: Any) -> list[int]:
    """The bins at which regimes begin, and the end, by optimal partitioning under a Schwarz penalty.

    Counts are taken as Poisson and work as gamma, each discounted by how much more it varies while nothing changes.
    """
    work = np.array(
        [np.append(0, jobs.duration[rows].cumsum())[own] for rows, own in zip(jobs.rows, cuts, strict=True)]
    )
    counts, bins = np.diff(cuts), cuts.shape[1] - 1
    if bins < 4:
        return [0, bins]
    from_bins = (np.diff(counts) ** 2).mean(axis=1) / (2 * counts.mean(axis=1))
    burstiness = np.maximum(np.minimum(from_bins, [_gap_scv(jobs.arrival[rows]) for rows in jobs.rows]), 1.0)
    mean = np.maximum(work[:, -1] / cuts[:, -1], 1e-300)
    excess = np.diff(work) / mean[:, None] - counts
    spread = np.array([jobs.duration[rows].var() for rows in jobs.rows]) / np.maximum(mean**2, 1e-300)
    spread = np.maximum(np.maximum(spread, (np.diff(excess) ** 2).mean(axis=1) / (2 * counts.mean(axis=1))), 0.01)

    penalty = len(cuts) + 2 * np.sqrt(len(cuts) * np.log(bins)) + 2 * np.log(bins)  # chance seldom gains more
    best, previous = np.zeros(bins + 1), np.zeros(bins + 1, np.int64)
    for end in range(1, bins + 1):
        count = cuts[:, [end]] - cuts[:, :end]
        relative = np.maximum((work[:, [end]] - work[:, :end]) / mean[:, None] / np.maximum(count, 1), 1e-3)
        likelihood = (1 / burstiness) @ xlogy(count, count / (end - np.arange(end))) - (1 / spread) @ xlogy(
            count, relative
        )
        previous[end] = np.argmax(best[:end] + likelihood)
        best[end] = best[previous[end]] + likelihood[previous[end]] - penalty
    bounds = [bins]
    while bounds[0]:
        bounds.insert(0, int(previous[bounds[0]]))
    return bounds


def _gap_scv(times: Any) -> float:
    """The squared coefficient of variation of the gaps, from neighbouring ones, so that changes of rate do not count.

    For gamma gaps of shape k, the contrast of two has a mean square of 1 / (2k + 1). Batches multiply the result.
    """
    gaps = np.diff(np.unique(times))
    if len(gaps) < 2:
        return np.inf
    contrast = float((((gaps[1:] - gaps[:-1]) / (gaps[1:] + gaps[:-1])) ** 2).mean())
    return 2 * contrast / max(1 - contrast, 1e-9) * len(times) / (len(gaps) + 1)


def _fit_gaps(times: Any, rate: float, values: int) -> dict[str, Any]:
    """The distribution of one regime's gaps between arrivals. Poisson, unless enough of them show otherwise."""
    if len(times) > LEAST_SAMPLE and times[-1] > times[0]:
        gaps = np.diff(times)
        if (distribution := distribution_of(gaps / (gaps.mean() * rate), values))["law"] != "exponential":
            return distribution
    return {"law": "exponential", "rate": rate}


def _fit_services(durations: list[Any], values: int) -> list[dict[str, Any] | None]:
    """Regimes share a distribution until one's mean clearly differs from theirs."""
    groups, spread = {0: [durations[0]]}, np.concatenate(durations).std()
    for regime, own in enumerate(durations[1:], start=1):
        group = groups[max(groups)]
        count = sum(map(len, group))
        if min(len(own), count) >= 20:
            gap = abs(own.mean() - sum(part.sum() for part in group) / count)
            if gap > max(SIGNIFICANT * spread * np.sqrt(1 / len(own) + 1 / count), 0.02 * own.mean()):
                group = groups[regime] = []
        group.append(own)
    return [distribution_of(np.concatenate(groups[r]), values) if r in groups else None for r in range(len(durations))]


def distribution_of(sample: Any, values: int) -> dict[str, Any]:
    ordered, mean = np.sort(sample), float(sample.mean())
    if ordered[-1] - ordered[0] <= 1e-9 * mean or mean < 1e-12:
        return {"law": "deterministic", "value": max(mean, 1e-12)}
    distance = np.abs(-np.expm1(-ordered / mean) - (np.arange(len(ordered)) + 0.5) / len(ordered)).max()
    if len(ordered) >= LEAST_SAMPLE and distance < max(0.01, 1.3 / np.sqrt(len(ordered))):  # Lilliefors's test, near 1%
        return {"law": "exponential", "mean": mean}
    # The means of equally likely slices keep the mean, and with it the weight of the tail.
    marks = np.linspace(0, len(ordered), min(values, len(ordered)) + 1)
    sums = np.interp(marks, np.arange(len(ordered) + 1), np.append(0, ordered.cumsum()))
    return {"law": "empirical", "values": (np.maximum(np.diff(sums), 0) / np.diff(marks)).tolist()}
