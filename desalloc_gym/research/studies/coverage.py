"""How often the intervals on a log's windows cover the truth, on made-up gains whose truth is known."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import signal, stats

from desalloc_gym.bench.scores import Floats, margin, percentiles, score, told_apart, variance_of_mean
from desalloc_gym.bench.suite import Gains, Seeds, resampled_iqm
from desalloc_gym.research.studies import Row

WINDOWS = (8, 14, 20, 40)
CORRELATIONS = (0.0, 0.6)  # of neighbouring windows
TRIALS = 4_000
SCORE, NOISE, TASKS = 0.7, 0.15, 5
FIGURES = ("mean", "score", "skewed score", "3 runs", "IQM")


def coverage(windows: Sequence[int] = WINDOWS, figures: Sequence[str] = FIGURES, trials: int = TRIALS) -> Iterator[Row]:
    """The width is on independent windows, over that of Student's interval. The IQM has a tenth of the trials."""
    for figure, count in itertools.product(figures, windows):
        row: Row = {"figure": figure, "windows": count}
        trial, repeats = (_across_tasks, trials // 10) if figure == "IQM" else (_on_one_task, trials)
        rng, widths = np.random.default_rng(count), []
        for correlation in CORRELATIONS:
            low, high, students = np.transpose([trial(figure, count, correlation, rng) for _ in range(repeats)])
            row[f"covers at {correlation:g}"] = float(np.mean((low <= SCORE) & (high >= SCORE)))
            widths.append(float(np.nanmean(high - low) / np.nanmean(students)))
        yield row | {"width": widths[0]}


def power(windows: Sequence[int] = WINDOWS, trials: int = TRIALS) -> Iterator[Row]:
    """How often two agents are told apart, by their true difference in standard deviations of one window's."""
    for count, correlation in itertools.product(windows, CORRELATIONS):
        rng, zeros = np.random.default_rng(count), np.zeros((1, count))
        noise = _correlated(rng, correlation, trials, 1, count)
        row: Row = {"windows": count, "correlation": correlation}
        for gap in (0.0, 0.5, 1.0, 2.0):
            row[f"gap {gap:g}"] = float(np.mean([told_apart(each + gap, zeros, in_a_row=True) for each in noise]))
            row[f"Student, {gap:g}"] = float(np.mean(stats.ttest_1samp(noise + gap, 0, axis=-1).pvalue < 0.05))
        yield row


def _correlated(rng: np.random.Generator, correlation: float, *shape: int) -> Floats:
    """Along the last axis, a stationary autoregression of standard normal values."""
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - correlation**2)
    return np.asarray(signal.lfilter([1], [1, -correlation], shocks))


def _gains(figure: str, count: int, correlation: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The agent's by (run, window), and the reference's by window. Their means are `SCORE` and 1."""
    traffic, luck = _correlated(rng, correlation, 2, count)
    if figure == "mean":
        return SCORE + NOISE * luck[None], np.ones(count)
    if figure == "skewed score":  # a few busy windows hold much of the gain, and of its noise
        room = np.exp(0.7 * traffic - 0.7**2 / 2)
        return (SCORE + NOISE * luck[None]) * room, room
    runs = rng.normal(0, NOISE / 3, (3, 1)) if figure == "3 runs" else np.zeros((1, 1))
    return SCORE + 0.1 * traffic + NOISE * luck + runs, 1 + 0.3 * traffic


def _on_one_task(figure: str, count: int, correlation: float, rng: np.random.Generator) -> tuple[float, ...]:
    """The interval, and the width of Student's on the residuals, with the runs added as in Welch's."""
    own, room = _gains(figure, count, correlation, rng)
    found = score(own, np.zeros(count), room, 1, "hindsight", headroom=True, in_a_row=True)
    if found.value is None or found.interval is None:
        return np.nan, np.nan, np.nan
    residuals = own - found.value * room
    students = margin([variance_of_mean(residuals.mean(axis=axis)) for axis in (0, 1)]) / room.mean()
    return *found.interval, 2 * students


def _across_tasks(figure: str, count: int, correlation: float, rng: np.random.Generator) -> tuple[float, ...]:
    """The interval of the interquartile mean over `TASKS` logs, and its width if the windows were independent seeds."""
    tasks = [
        Gains(str(task), Seeds(count, (task, task + 1)), *_gains(figure, count, correlation, rng))
        for task in range(TASKS)
    ]
    found = resampled_iqm(tasks, "agent")
    plain = percentiles(found.values[1:], found.values[0], [series for _, series in found.by_seed])
    return *(found.interval or ()), plain[1] - plain[0]
