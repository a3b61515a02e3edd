"""The score, which is 0 for keeping the starting allocation and 1 for the reference, and the test for a tie.

An agent's objectives are an array by (training run, seed). One that was run once stands for every seed.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

RESAMPLES = 9_999

Floats = NDArray[np.float64]
Interval = tuple[float, float]


class Score(NamedTuple):
    value: float | None
    interval: Interval | None  # 95%
    reason: str = ""  # why there is no value


def score(agent: Any, static: Any, reference: Any, sign: int, reference_name: str) -> Score:
    """`static` and `reference` have the objectives by seed.

    The interval is a bootstrap. Seeds are resampled for all three together, and so are the training runs.
    """
    gains = np.asarray(agent) - static
    room = np.broadcast_to(np.asarray(reference) - static, gains.shape[1])
    runs, seeds = gains.shape
    margin = stats.t.ppf(0.975, seeds - 1) * stats.sem(room) if np.ptp(room) > 0 else 0.0
    if sign * room.mean() <= margin:
        return Score(None, None, f"{reference_name} cannot be told apart from static")
    value = float(gains.mean(axis=0).mean() / room.mean()) + 0.0
    if not any(np.ptp(objectives, axis=-1).any() for objectives in (agent, static, reference)):  # no seed matters
        return Score(value, None)
    of_seeds, of_runs = shares(seeds, RESAMPLES, 0), shares(runs, RESAMPLES, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        resampled = (of_runs @ gains * of_seeds).sum(axis=1) / (of_seeds * room).sum(axis=1)
    return Score(value, percentiles(resampled, value, seeds))


def shares(count: int, resamples: int, *stream: int) -> Floats:
    """By (resample, item), each item's share of `count` draws with replacement. One stream gives the same draws."""
    return np.random.default_rng(stream).multinomial(count, np.full(count, 1 / count), resamples) / count


def percentiles(resampled: Floats, value: float, seeds: int) -> Interval:
    """A 95% interval. Plain percentiles are too narrow on few seeds, so they are widened as Student's t would be."""
    widening = np.sqrt(seeds / (seeds - 1)) * stats.t.ppf(0.975, seeds - 1) / stats.norm.ppf(0.975)
    low, high = value + widening * (np.quantile(resampled[np.isfinite(resampled)], [0.025, 0.975]) - value)
    return min(float(low), value), max(float(high), value)


def told_apart(first: Floats, second: Floats, deterministic: bool = False) -> bool:
    """A paired t test over seeds at 5%, with the spread between each agent's training runs added as in Welch's test."""
    differences = first.mean(axis=0) - second.mean(axis=0)
    if len(differences) == 1 and not deterministic:
        return False
    samples = [sample for sample in (differences, first.mean(axis=1), second.mean(axis=1)) if np.ptp(sample) > 0]
    variances = np.array([sample.var(ddof=1) / len(sample) for sample in samples])
    margin = 1e-12 * abs(first.mean())  # rounding
    if variances.sum() > 0:
        freedom = 1 / ((variances / variances.sum()) ** 2 / [len(sample) - 1 for sample in samples]).sum()
        margin += stats.t.ppf(0.975, freedom) * np.sqrt(variances.sum())
    return bool(abs(differences.mean()) > margin)


def ranks(apart: Any) -> list[int]:
    """For agents sorted best first, and a matrix of who is told apart: each shares the rank of the best of the group
    above it, unless it is told apart from that one and so begins a new group."""
    found: list[int] = []
    for place in range(len(apart)):
        found.append(found[-1] if found and not apart[found[-1] - 1][place] else place + 1)
    return found
