"""The score, which is 0 for keeping the starting allocation and 1 for the reference, and the test for a tie.

An agent's objectives are an array by (training run, seed). One that was run once stands for every seed.
"""

from collections.abc import Iterable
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


def score(
    agent: Any,
    static: Any,
    reference: Any,
    sign: int,
    reference_name: str,
    headroom: bool = False,
    in_a_row: bool = False,
) -> Score:
    """`static` and `reference` have the objectives by seed. With `headroom`, their difference needs no proof.

    The interval is a bootstrap. Seeds are resampled for all three together, and so are the training runs. Seeds that
    are windows `in_a_row` are resampled in blocks.
    """
    gains = np.asarray(agent) - static
    room = np.broadcast_to(np.asarray(reference) - static, gains.shape[1])
    runs, seeds = gains.shape
    if sign * room.mean() < -_margin([room]) and (seeds > 1 or not headroom):
        return Score(None, None, f"{reference_name} is worse than static")
    if sign * room.mean() <= (0.0 if headroom else _margin([room])):
        return Score(None, None, f"{reference_name} cannot be told apart from static")
    value = float(gains.mean(axis=0).mean() / room.mean()) + 0.0
    if not any(np.ptp(objectives, axis=-1).any() for objectives in (agent, static, reference)):  # no seed matters
        return Score(value, None)
    residuals = gains - value * room
    block = block_length(residuals.mean(axis=0)) if in_a_row else 1
    of_seeds, of_runs = shares(seeds, RESAMPLES, 0, block=block), shares(runs, RESAMPLES, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        resampled = (of_runs @ gains * of_seeds).sum(axis=1) / (of_seeds * room).sum(axis=1)
    samples = [in_blocks(residuals.mean(axis=0), block), residuals.mean(axis=1)]
    return Score(value, percentiles(resampled, value, samples))


def block_length(series: Floats) -> int:
    """1 unless neighbours are positively correlated. Then Carlstein's (1986) rule, but with 4 blocks or more."""
    count, centred = len(series), series - series.mean()
    if count < 8 or not centred.any():
        return 1
    rho = float(np.clip(centred[1:] @ centred[:-1] / (centred @ centred) + 1 / count, 0, 0.9))  # less its bias
    return int(np.clip(np.rint((2 * rho / (1 - rho**2)) ** (2 / 3) * count ** (1 / 3)), 1, count // 4))


def in_blocks(series: Floats, block: int) -> Floats:
    """A stand-in for a correlated series in a t test. It has one value for each block that fits, the series' mean, and
    the variance of the means of all blocks, taken round a circle."""
    if block == 1:
        return series
    means = np.mean([np.roll(series, -shift) for shift in range(block)], axis=0)
    blocks = len(series) // block
    steps = np.arange(blocks) - (blocks - 1) / 2
    return np.asarray(series.mean() + steps / steps.std() * means.std() * np.sqrt(blocks * block / len(series)))


def shares(count: int, resamples: int, *stream: int, block: int = 1) -> Floats:
    """By (resample, item), each item's share of `count` draws with replacement. One stream gives the same draws.

    With `block`, each draw takes that many neighbours, round a circle.
    """
    draws = round(count / block)
    firsts = np.random.default_rng(stream).multinomial(draws, np.full(count, 1 / count), resamples)
    return np.asarray(sum(np.roll(firsts, shift, axis=1) for shift in range(block)) / (draws * block))


def percentiles(resampled: Floats, value: float, samples: Iterable[Floats]) -> Interval:
    """A 95% interval. Plain percentiles are too narrow on few seeds or runs, so they are widened as Welch's would be.

    `samples` has, for each set of seeds or of runs that was resampled, what each member adds to the value.
    """
    varied = [sample for sample in samples if np.ptp(sample) > 0]
    plain = stats.norm.ppf(0.975) * np.sqrt(sum(sample.var() / len(sample) for sample in varied))
    widening = _margin(varied) / plain if plain > 0 else 1.0
    low, high = value + widening * (np.quantile(resampled[np.isfinite(resampled)], [0.025, 0.975]) - value)
    return min(float(low), value), max(float(high), value)


def told_apart(first: Floats, second: Floats, deterministic: bool = False, in_a_row: bool = False) -> bool:
    """A paired t test over seeds at 5%, with the spread between each agent's training runs added as in Welch's test."""
    differences = first.mean(axis=0) - second.mean(axis=0)
    if len(differences) == 1 and not deterministic:
        return False
    differences = in_blocks(differences, block_length(differences) if in_a_row else 1)
    rounding = 1e-12 * abs(first.mean())
    return bool(abs(differences.mean()) > rounding + _margin([differences, first.mean(axis=1), second.mean(axis=1)]))


def _margin(samples: Iterable[Floats]) -> float:
    """Half of Welch's 95% interval for a sum of the means of independent samples."""
    varied = [sample for sample in samples if np.ptp(sample) > 0]
    variances = np.array([sample.var(ddof=1) / len(sample) for sample in varied])
    if not variances.sum() > 0:
        return 0.0
    freedom = 1 / ((variances / variances.sum()) ** 2 / [len(sample) - 1 for sample in varied]).sum()
    return float(stats.t.ppf(0.975, freedom) * np.sqrt(variances.sum()))


def ranks(apart: Any) -> list[int]:
    """For agents sorted best first, and a matrix of who is told apart: each shares the rank of the best of the group
    above it, unless it is told apart from that one and so begins a new group."""
    found: list[int] = []
    for place in range(len(apart)):
        found.append(found[-1] if found and not apart[found[-1] - 1][place] else place + 1)
    return found
