"""The score, which is 0 for keeping the starting allocation and 1 for the reference, and the test for a tie.

An agent's objectives are an array by (training run, seed). One that was run once stands for every seed.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, special

from desalloc_gym.model.fingerprint import read_only

RESAMPLES = 9_999
# An interval on windows also covers this often if neighbours have this correlation, from this many windows up.
CORRELATED_LEVEL, CORRELATION, ENOUGH_WINDOWS = 0.915, 0.6, 14

Floats = NDArray[np.float64]
Interval = tuple[float, float]


class Score(NamedTuple):
    value: float | None
    interval: Interval | None  # 95%
    reason: str = ""  # why there is no value


class Variance(NamedTuple):
    """An estimate of the variance of a sample's mean."""

    value: float
    freedom: int
    bias: float = 1.0  # the true variance over the estimate's mean, if neighbouring windows have `CORRELATION`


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

    The interval is a bootstrap, which resamples the training runs, and the seeds for all three together. On windows
    `in_a_row` it comes from the long-run variance of the residuals, by the delta method.
    """
    gains = np.asarray(agent) - static
    room = np.broadcast_to(np.asarray(reference) - static, gains.shape[1])
    runs, seeds = gains.shape
    doubt = margin([variance_of_mean(room, in_a_row)])
    if sign * room.mean() < -doubt and (seeds > 1 or not headroom):
        return Score(None, None, f"{reference_name} is worse than static")
    if sign * room.mean() <= (0.0 if headroom else doubt):
        return Score(None, None, f"{reference_name} cannot be told apart from static")
    value = float(gains.mean(axis=0).mean() / room.mean()) + 0.0
    if not any(np.ptp(objectives, axis=-1).any() for objectives in (agent, static, reference)):  # no seed matters
        return Score(value, None)
    residuals = gains - value * room
    by_seed, by_run = residuals.mean(axis=0), residuals.mean(axis=1)
    if in_a_row:
        reach = margin([variance_of_mean(by_seed, in_a_row), variance_of_mean(by_run)]) / abs(float(room.mean()))
        return Score(value, (value - reach, value + reach))
    of_seeds, of_runs = shares(seeds, RESAMPLES, 0), shares(runs, RESAMPLES, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        resampled = (of_runs @ gains * of_seeds).sum(axis=1) / (of_seeds * room).sum(axis=1)
    return Score(value, percentiles(resampled, value, [by_seed, by_run]))


def variance_of_mean(sample: Floats, in_a_row: bool = False) -> Variance:
    """On windows `in_a_row` it is the mean square of the few slowest cosines, which correlation inflates as it does
    the mean."""
    count = len(sample)
    if not np.ptp(sample) > 0:
        return Variance(0.0, count - 1)
    if not in_a_row:
        return Variance(float(sample.var(ddof=1)) / count, count - 1)
    cosines = fft.dct(sample, norm="ortho")[1 : _terms(count) + 1]
    return Variance(float(np.mean(cosines**2)) / count, len(cosines), _bias(max(count, ENOUGH_WINDOWS)))


def _terms(windows: int) -> int:
    """More cosines give a narrower interval, but the faster ones miss more of the correlation."""
    return max(3, round(0.4 * windows ** (2 / 3)))


@functools.cache
def _bias(windows: int) -> float:
    basis = fft.idct(np.eye(windows, _terms(windows) + 1), norm="ortho", axis=0)  # the constant, and then the cosines
    variances = (basis * linalg.matmul_toeplitz(CORRELATION ** np.arange(windows), basis)).sum(axis=0)
    return float(variances[0] / variances[1:].mean())


def margin(variances: Iterable[Variance]) -> float:
    """Half of Welch's 95% interval for a sum of independent means, or more if correlated windows call for that."""
    if not (varied := [variance for variance in variances if variance.value > 0]):
        return 0.0
    values, freedoms, biases = np.array(varied).T

    def welch(level: float, parts: Floats) -> float:
        freedom = 1 / ((parts / parts.sum()) ** 2 / freedoms).sum()
        return float(special.stdtrit(freedom, (1 + level) / 2) * np.sqrt(parts.sum()))

    return max(welch(0.95, values), welch(CORRELATED_LEVEL, values * biases))


@functools.lru_cache(maxsize=4)  # every agent on a task needs the same
def shares(count: int, resamples: int, *stream: int) -> Floats:
    """By (resample, item), each item's share of `count` draws with replacement. One stream gives the same draws."""
    return read_only(np.random.default_rng(stream).multinomial(count, np.full(count, 1 / count), resamples) / count)


def percentiles(resampled: Floats, value: float, samples: Sequence[Floats], rows: Sequence[Floats] = ()) -> Interval:
    """A 95% interval. Plain percentiles are too narrow on few seeds or runs, and on correlated windows, so they are
    widened by the ratio of `margin` to the normal interval.

    `samples` has, for each set of seeds or of runs that was resampled, what each member adds to the value. `rows` has
    the same for each row of windows.
    """
    plain = special.ndtri(0.975) * np.sqrt(sum(each.var() / len(each) for each in (*samples, *rows)))
    wanted = margin([*map(variance_of_mean, samples), *(variance_of_mean(row, in_a_row=True) for row in rows)])
    widening = wanted / plain if wanted > 0 else 1.0
    low, high = value + widening * (np.quantile(resampled[np.isfinite(resampled)], [0.025, 0.975]) - value)
    return min(float(low), value), max(float(high), value)


def told_apart(
    first: Floats, second: Floats, deterministic: bool = False, in_a_row: bool = False, room: Floats | None = None
) -> bool:
    """A paired t test over seeds at 5%, with the spread between each agent's training runs added as in Welch's test.

    Given the reference's gain on each seed, the `room`, it tests the difference of their scores, as an interval does.
    A few busy windows, on which every gain is large, then hide no lead.
    """
    differences = first.mean(axis=0) - second.mean(axis=0)
    if len(differences) == 1 and not deterministic:
        return False
    residuals = differences if room is None else differences - differences.mean() / room.mean() * room
    of_runs = (variance_of_mean(agent.mean(axis=1)) for agent in (first, second))
    rounding = 1e-12 * abs(first.mean())
    return bool(abs(differences.mean()) > rounding + margin([variance_of_mean(residuals, in_a_row), *of_runs]))


def ranks(count: int, apart: Callable[[int, int], bool]) -> list[int]:
    """For agents sorted best first, and a test of two by their places: each shares the rank of the best of the group
    above it, unless it is told apart from that one and so begins a new group."""
    found: list[int] = []
    for place in range(count):
        found.append(found[-1] if found and not apart(found[-1] - 1, place) else place + 1)
    return found
