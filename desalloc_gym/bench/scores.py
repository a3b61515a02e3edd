"""The score: 0 for keeping the starting allocation, and 1 for the reference."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

RESAMPLES = 9_999


class Score(NamedTuple):
    value: float | None
    interval: tuple[float, float] | None  # 95%
    reason: str = ""  # why there is no value


def score(agent: Any, static: Any, reference: Any, sign: int, reference_name: str) -> Score:
    """`agent` has the objectives by (training run, seed), and the other two by seed.

    The interval is a percentile bootstrap. Seeds are resampled for all three together, and so are the training runs.
    """
    gains, room = np.asarray(agent) - static, np.asarray(reference) - static
    seeds = len(room)
    margin = stats.t.ppf(0.975, seeds - 1) * stats.sem(room) if np.ptp(room) > 0 else 0.0
    if sign * room.mean() <= margin:
        return Score(None, None, f"{reference_name} cannot be told apart from static")
    value = float(gains.mean() / room.mean()) + 0.0
    if seeds == 1:
        return Score(value, None)
    rng = np.random.default_rng(0)
    of_seeds = rng.multinomial(seeds, np.full(seeds, 1 / seeds), RESAMPLES)
    of_runs = rng.multinomial(len(gains), np.full(len(gains), 1 / len(gains)), RESAMPLES) / len(gains)
    with np.errstate(divide="ignore", invalid="ignore"):
        resampled = (of_runs @ gains * of_seeds).sum(axis=1) / (of_seeds * room).sum(axis=1)
    low, high = np.quantile(resampled[np.isfinite(resampled)], [0.025, 0.975]) + 0.0
    return Score(value, (min(float(low), value), max(float(high), value)))
