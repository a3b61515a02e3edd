"""Durations and patience: the absurd, the unfinished, the rounded and the unseen, and a sample as a distribution."""

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.fitting.system import Findings, Tables
from desalloc_gym.fitting.window import moment
from desalloc_gym.logs import Log
from desalloc_gym.report import counted, listed
from desalloc_gym.sim.patience import beyond
from desalloc_gym.util.tables import Floats, Integers

LEAST_SAMPLE = 100  # values, to tell a distribution from the exponential
TAIL = 30  # values, from which the weight of a tail is judged


def absurd(durations: Floats, span: float) -> NDArray[np.bool_]:
    """The few durations that stand apart from the tail of the others, however heavy that is.

    In a Pareto tail, k times the logarithmic gap under the k-th largest value is exponential (Hill).
    """
    known = durations[durations > 0]
    few = min(max(3, len(known) // 100), len(known) // 10)
    if len(known) < 2 * TAIL:
        return np.zeros(len(durations), bool)
    top = np.sort(np.partition(known, -few - TAIL - 1)[-few - TAIL - 1 :])[::-1]
    gaps = -np.diff(np.log(top))
    spacings = gaps * np.arange(1, len(gaps) + 1)
    usual = np.convolve(spacings[1:], np.ones(TAIL) / TAIL, "valid")
    apart = ((spacings[:few] > 6 * usual) | (top[:few] > span)) & (gaps[:few] > np.log(5))
    apart &= (np.arange(few) < TAIL) | (top[:few] > span)  # more than a few are a kind of job, if they fit in the log
    return durations >= (top[np.flatnonzero(apart)[-1]] if apart.any() else np.inf)


def name_absurd(log: Log, rows: Integers, findings: Findings) -> None:
    """Say which rows were not believed."""
    if len(rows):
        named = [f"{findings.clock.length(log.duration[row])} from {moment(log, log.arrival[row])}" for row in rows[:4]]
        findings.assumptions.append(
            f"{counted(len(rows), 'durations')} far beyond all others {'is' if len(rows) == 1 else 'are'} in error, "
            f"and of the usual length ({listed([*named, *[''] * (len(rows) - 4)], 4)})"
        )


def completed(durations: Floats, so_far: Floats | None, lenders: Floats, rng: np.random.Generator) -> Floats:
    """A duration for every job.

    Args:
        durations: One station's, with NaN where none is known.
        so_far: The service that each unfinished job has had. The rest is drawn from the Kaplan–Meier estimate.
        lenders: The durations to draw from, if the station has none.
        rng: The source of the draws.
    """
    durations, known = durations.copy(), ~np.isnan(durations)
    if so_far is not None and (under_way := so_far > 0).any() and known.any():
        seen, rows = np.where(known, durations, so_far), known | under_way
        drawn = beyond(seen[rows], np.full(rows.sum(), -1.0), known[rows], rng.exponential(size=rows.sum()))
        durations[under_way] = drawn[under_way[rows]]
    unknown = np.isnan(durations)
    if unknown.any():  # evenly spaced quantiles in random order have the mean of all
        pool = np.sort(durations[~unknown] if known.any() else lenders[~np.isnan(lenders)])
        durations[unknown] = pool[((rng.permutation(unknown.sum()) + 0.5) * len(pool) / unknown.sum()).astype(np.int64)]
    return durations


def unrounded(durations: Floats, step: float, rng: np.random.Generator) -> Floats:
    """Differences of rounded times have the right mean, and too much spread. Where that matters, draw them afresh.

    They come from the gamma distribution that would have that spread once it was rounded.
    """
    mean = float(durations.mean())
    if not 0 < mean < 2 * step or len(durations) < LEAST_SAMPLE:
        return durations
    shapes = np.array([1, 1.5, 0.7, 2, 3, 0.5, 5, 10, 0.3, 30])
    samples = rng.gamma(shapes[:, None], mean / step / shapes[:, None], (len(shapes), 20_000))
    spreads = samples.var(axis=1) + (samples % 1 * (1 - samples % 1)).mean(axis=1)
    errors = np.abs(spreads * step**2 / max(durations.var(), 1e-300) - 1)
    drawn = rng.gamma(shapes[np.argmax(errors <= errors.min() + 0.03)], size=len(durations))
    return drawn * mean / drawn.mean()


def patience(waits: Floats, gave_up: NDArray[np.bool_], step: float, rng: np.random.Generator) -> Tables:
    """The Kaplan–Meier estimate, or an exponential distribution where the waits are too few or too coarse for it."""
    if gave_up.sum() < 30 or np.median(waits[gave_up]) < 3 * step:
        return {"law": "exponential", "mean": float(waits.sum() / gave_up.sum())}
    gave_up, waits = gave_up[waits > 0], waits[waits > 0]
    copies = -(-20_000 // len(waits))
    hazards = np.log(1 / (1 - (rng.permutation(copies * len(waits)) + 0.5) / (copies * len(waits))))
    drawn = beyond(np.tile(waits, copies), np.full(len(hazards), -1.0), np.tile(gave_up, copies), hazards)
    return distribution_of(np.where(np.tile(gave_up, copies), np.tile(waits, copies), drawn), 500)


def distribution_of(sample: Floats, values: int) -> Tables:
    """Constant or exponential where that fits, and otherwise up to so many equally likely values."""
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
