"""Further traffic like a log's, so that an answer is not fitted to the log's own luck.

Arrivals are a usual day or week, times a factor for each day, times what is left. Where what is left looks like
chance it is drawn afresh. Otherwise the log's own bursts are kept, and moved to other hours (a residual bootstrap).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from desalloc_gym.model import Trace
from desalloc_gym.util.statistics import standard_error
from desalloc_gym.util.tables import Floats, Integers

DAY, WEEK = 86_400.0, 604_800.0
STEP = 1800.0  # for which the usual rate is constant
HOLIDAY = 20  # expected jobs, from which a day with none is taken for missing
NEIGHBOURS = 50  # jobs among which durations are exchanged
MOST_JOBS = 400_000
BLOCKS = 20
LONGEST = 10_000 * DAY  # of a log that may have a usual day


class Pattern(NamedTuple):
    """The usual arrivals, and the log against them. Days count from the Monday before the log, and so do times."""

    usual: Floats  # by (weekday, step), or with one row for all days
    variance: float  # of a fresh day's factor, with the error of the estimate
    counts: Floats  # by (day, step), as is the next
    expected: Floats  # 0 where the log has no data
    cyclic: bool  # whether the hour or the day clearly matters

    @property
    def step(self) -> float:
        return DAY / self.usual.shape[1]


def pattern(times: Floats, jobs: Floats | None, first: float, last: float, step: float, weekly: bool) -> Pattern:
    """Fit a level for each weekday times a smooth shape of the day, from which a weekday departs only on evidence.

    Args:
        times: When jobs came, from a Monday's midnight.
        jobs: How many came at each time, if not one.
        first: When the log begins.
        last: When it ends.
        step: The time for which the rate is constant, which divides a day.
        weekly: Whether weekdays differ.
    """
    days, steps = int(last // DAY) + 1, round(DAY / step)
    counts = np.bincount((times // step).astype(np.int64), jobs, days * steps).reshape(days, steps).astype(float)
    seen = np.diff(np.clip(np.arange(days * steps + 1.0), first / step, last / step)).reshape(days, steps)
    kinds = np.eye(7)[np.arange(days) % 7].T if weekly else np.ones((1, days))
    for _ in range(2):  # the second time without holidays
        totals, exposure, level = kinds @ counts, kinds @ seen, np.ones(len(kinds))
        for _ in range(5):
            shape = _ratio(totals.sum(axis=0), level @ exposure)
            level = _ratio(totals.sum(axis=1), exposure @ shape)
        seen *= (counts.any(axis=1) | (kinds.T @ level * (seen @ shape) < HOLIDAY))[:, None]

    due, daily = kinds.T @ level * (seen @ shape), counts.sum(axis=1)
    spare = 1 - _ratio(due, kinds.T @ kinds @ due)  # of each day's variance, what the fit has not absorbed
    variance = max(float(_ratio(((daily - due) ** 2 - due * spare).sum(), (due**2 * spare).sum())), 0.0)
    within_days = counts - seen * np.outer(_ratio(daily, seen @ shape), shape)
    means = counts - within_days
    freedom = (means > 0).sum() - (daily > 0).sum() - (shape > 0).sum()
    dispersion = max(float(_ratio(within_days**2, means).sum() / freedom), 1.0) if freedom > 10 else 1.0

    errors = variance / np.maximum(kinds @ (daily > 0), 1) + 1 / np.maximum(totals.sum(axis=1), 1)
    if weekly and level[:5].min() > 0.6 * level[:5].mean():  # working days differ less than their means (James, Stein)
        kept = max(1 - 2 * errors[:5].mean() / (level[:5].var() / level[:5].mean() ** 2 * 5 + 1e-300), 0.0)
        level[:5] = level[:5].mean() + kept * (level[:5] - level[:5].mean())
    usual = np.outer(level, _smoothed(totals.sum(axis=0), level @ exposure, dispersion))
    if weekly:
        due_each = usual * exposure * _ratio(totals.sum(axis=1), (usual * exposure).sum(axis=1))[:, None]
        odd = _ratio(((totals - due_each) ** 2 - dispersion * due_each).sum(axis=1), (due_each**2).sum(axis=1))
        chance = _ratio(2 * dispersion * np.sqrt(2 * (due_each**2).sum(axis=1)), (due_each**2).sum(axis=1))
        prior = dispersion / np.where(odd > chance, odd, 1e-9)[:, None]
        usual *= (prior + totals) / (prior + due_each)
        # A weekday that closes early, or that the log does not cover.
        later, earlier = (np.cumsum(totals[:, ::way], axis=1)[:, ::way] == 0 for way in (-1, 1))
        for empty in (later, earlier):
            usual *= ~(empty & ((due_each * empty).sum(axis=1) > 5)[:, None])
    expected = seen * (kinds.T @ usual)
    scale = _ratio(counts.sum(), expected.sum())
    flat = seen * _ratio(counts.sum(), seen.sum())
    explained = _ratio((kinds @ (expected * scale - flat)) ** 2, kinds @ flat).sum()
    cyclic = last - first > 1.9 * DAY and explained > 1.5 * dispersion * (
        steps + len(kinds) * (1 + variance * due.max())
    )
    error = float(np.average(errors, weights=totals.sum(axis=1))) if weekly else 0.0
    return Pattern(usual * scale, variance + error, counts, expected * scale, bool(cyclic))


def block_edges(span: float, calendar: float | None, blocks: int | None, jobs: float) -> Floats:
    """So many blocks of one length or, by default, whole days or weeks where the log has enough of them."""
    if blocks is None and calendar is not None and span > 4.5 * DAY and jobs > span / DAY:
        unit = WEEK if span > 7.5 * WEEK else DAY
        length = unit * math.ceil(span / unit / 56)
        return np.append(length * np.arange(max(round(span / length), 1)), span)
    return np.linspace(0, span, (blocks or BLOCKS) + 1)


def terms_of(blocks: int) -> int:
    """The degrees of freedom of an error from so many blocks, whose neighbours may be correlated."""
    return min(math.isqrt(4 * blocks), blocks - 1)


def load_error(trace: Trace, calendar: float | None) -> float:
    """The standard error of the work that the log brings in a unit of time, as a share of it."""
    assert trace.durations is not None
    work = trace.job_durations()
    span, jobs = float(trace.times[-1]) + trace.width, np.ones(1) if trace.counts is None else trace.counts
    if trace.saturated:  # each station's own mean has an error
        return float(trace.durations.std() / (trace.durations.mean() or 1.0) / math.sqrt(len(work)))
    total = float((work * jobs).sum())
    if not (span and total):
        return 0.0
    gaps = np.diff(trace.times[:100_000])
    irregular = 1.0 if trace.width or not gaps.any() else min(float(gaps.var() / gaps.mean() ** 2), 1.0)
    chance = 2 / jobs.sum() if trace.width else float(irregular + work.var() / work.mean() ** 2) / len(work)
    if irregular < 0.1:
        return math.sqrt(chance)
    if calendar is not None and 1.9 * DAY < span < LONGEST:
        usual = pattern(trace.times + calendar, trace.counts, calendar, calendar + span, STEP, span > 12.5 * DAY)
        if usual.cyclic:
            return math.sqrt(chance + usual.variance / max(usual.counts.any(axis=1).sum(), 1))
    length = trace.width * math.ceil(span / trace.width / BLOCKS) if trace.width else span / BLOCKS
    count = int(span / length + 1e-6)
    blocks = (
        np.bincount((trace.times / length + 1e-6).astype(np.int64), work * jobs, count)[:count] * span / length / total
    )
    return max(math.sqrt(chance), float(standard_error(blocks, count - 1)) if count > 1 else 0.0)


def load_met(trace: Trace, works: NDArray[np.bool_]) -> float:
    """The servers that an arrival finds busy on average, if none is short. Only the stops that `works` marks count."""
    assert trace.durations is not None
    if trace.counts is not None:
        bins = np.rint(trace.times / trace.width).astype(np.int64)
        return (
            float(np.average(np.bincount(bins, trace.counts * trace.durations)[bins], weights=trace.counts))
            / trace.width
        )
    trace = trace.take(slice(MOST_JOBS))
    durations, stays = np.asarray(trace.durations), trace.job_durations()
    present = np.arange(len(stays)) - np.searchsorted(np.sort(trace.times + stays), trace.times, "right")
    return float(
        present.mean() * (1 if trace.stops is None else _ratio(durations @ works[trace.stops], durations.sum()))
    )


def resampled(trace: Trace, calendar: float | None, cycle: float, jobs: int) -> Trace:
    """About so many further jobs, from the same place in the week as the log.

    Args:
        trace: The log's jobs.
        calendar: The time from a Monday's midnight to its time 0, if it is dated.
        cycle: The length of a timetable that is to be judged on them, or 0.
        jobs: How many to draw. A timetable gets at least two weeks or seven days.
    """
    rng, logged = np.random.default_rng(0), len(trace.times)
    if trace.saturated:
        return trace.take(_borrowed(np.arange(logged), np.arange(max(jobs, logged)) % logged, rng))
    span, offset = (
        round(float(trace.times[-1]) * logged / (logged - 1), 6),
        calendar or 0.0,
    )  # with a gap after the last
    weekly, dated = (
        cycle == WEEK or span > 12.5 * DAY,
        bool(cycle) or (calendar is not None and 1.9 * DAY < span < LONGEST),
    )
    length = span * max(round(jobs / logged), 1)
    if dated:
        least = min(14 * DAY if weekly else 7 * DAY, span * MOST_JOBS / logged) if cycle else span
        length = (unit := WEEK if weekly else DAY) * np.ceil(max(span * jobs / logged, least) / unit)
    entries = np.zeros(logged, np.int64) if trace.stops is None else trace.stops
    entries = entries if trace.firsts is None else entries[trace.firsts[:-1]]
    order, drawn = np.argsort(entries, kind="stable"), []
    for rows in np.split(order, np.flatnonzero(np.diff(entries[order])) + 1):
        times = trace.times[rows]
        usual = pattern(times + offset, None, offset, offset + span, STEP, weekly) if dated else None
        if usual is not None and (usual.cyclic or cycle):
            fresh = _cyclic(times + offset, usual, offset, length, rng) - offset
            drawn.append((fresh, rows[_borrowed((times + offset) % DAY, (fresh + offset) % DAY, rng)]))
        else:
            rate = len(rows) / span
            fresh = _continued(times * rate, len(rows), length * rate, rng, turned=False) / rate
            drawn.append((fresh, rows[_borrowed(times, fresh % span, rng)]))
    times, rows = map(np.concatenate, zip(*drawn, strict=True))
    order = np.argsort(times, kind="stable")
    return trace.take(rows[order], np.round(times[order], 9))


def resampled_days(trace: Trace, calendar: float, cycle: float) -> Trace:
    """Further days of a log of counts. Each is its weekday's usual one, times what one of the log's was to its own."""
    assert trace.counts is not None and trace.stops is not None and trace.durations is not None
    span, width = float(trace.times[-1]) + trace.width, trace.width
    if DAY % width or calendar % width or span > 8 * cycle or span < 2 * DAY:
        return trace
    step, drawn = max(width, STEP) if max(width, STEP) % width == 0 else width, []
    days = 7 * int(np.clip(MOST_JOBS / 4 / len(trace.times) * span / WEEK, 2, 12))
    for stop in np.unique(trace.stops).tolist():
        own, rng = trace.stops == stop, np.random.default_rng(0)
        times, counts = trace.times[own] + calendar, trace.counts[own]
        usual = pattern(times, counts, calendar, calendar + span, step, cycle == WEEK or span > 12.5 * DAY)
        expected, typical = (
            np.repeat(each, round(step / width), axis=1) * width / step for each in (usual.expected, usual.usual)
        )
        bins = np.rint(times / width).astype(np.int64)
        logged, work = (np.bincount(bins, each, expected.size) for each in (counts, counts * trace.durations[own]))
        logged, work = logged.reshape(expected.shape), work.reshape(expected.shape)
        lenders = np.flatnonzero(expected.sum(axis=1) > 0.5 * np.median(expected.sum(axis=1)[expected.any(axis=1)]))
        lent = np.column_stack([np.resize(rng.permutation(lenders), days // 7 + 1) for _ in range(7)]).ravel()
        ratios = np.where(expected > 0, _ratio(logged, expected), 1.0)[lent]
        fresh = (typical[np.arange(len(lent)) % len(typical)] * ratios).ravel()
        means = np.where(logged > 0, _ratio(work, logged), work.sum() / logged.sum())[lent].ravel()
        begins = np.arange(len(fresh)) * width - calendar
        kept = (fresh > 0) & (begins >= 0) & (begins < days * DAY)
        drawn.append((begins[kept], means[kept], np.full(kept.sum(), stop), fresh[kept]))
    times, means, stops, counts = map(np.concatenate, zip(*drawn, strict=True))
    order = np.argsort(times, kind="stable")
    return replace(trace, times=times[order], durations=means[order], stops=stops[order], counts=counts[order])


def _cyclic(times: Floats, usual: Pattern, first: float, length: float, rng: np.random.Generator) -> Floats:
    """Arrivals from `first` on, by a change of time: on the clock of expected jobs, they come at a rate of 1."""
    # Each day's own factor, as far as its count shows more than chance.
    daily = (1 + usual.variance * usual.counts.sum(axis=1)) / (1 + usual.variance * usual.expected.sum(axis=1))
    logged = np.append(0, (usual.expected * daily[:, None]).cumsum())
    edges = np.clip(np.arange(len(logged)) * usual.step, first, np.inf)
    kinds, rounds = len(usual.usual), round(length / DAY / len(usual.usual))
    normal = ndtri((np.arange(rounds) + 0.5) / rounds)  # evenly spread, so that few days vary as much as many
    factors = np.exp(_ratio(normal, normal.std()) * np.sqrt(np.log1p(usual.variance)))
    factors = np.column_stack([rng.permutation(factors / factors.mean()) for _ in range(kinds)]).ravel()
    days = np.arange(int((first + length) // DAY) + 1)
    expected = np.append(0, (usual.usual[days % kinds] * factors[days % len(factors), None]).cumsum())
    moments = np.arange(len(expected)) * usual.step
    low, high = np.interp([first, first + length], moments, expected)
    fresh = _continued(np.interp(times, edges, logged), logged[-1], high - low, rng, turned=True)
    return np.clip(np.interp(low + fresh, expected, moments), first, None)


def _continued(times: Floats, span: float, length: float, rng: np.random.Generator, turned: bool) -> Floats:
    """Points at a rate of 1 over `length`: a Poisson process if `times` pass for one, and otherwise copies of them."""
    for size in (3, 10, 40, 160):
        counts = np.bincount((times // size).astype(np.int64), minlength=int(span // size))[: int(span // size)]
        if len(counts) >= 12 and not -4 < (counts.var(ddof=1) / size - 1) * np.sqrt(len(counts) / 2) < 2.5:
            shifts = rng.uniform(0, span * turned, int(np.ceil(length / span)))
            copies = np.concatenate([np.sort((times + shift) % span) + n * span for n, shift in enumerate(shifts)])
            return copies[copies < length]
    return np.sort(rng.uniform(0, length, round(length)))


def _borrowed(logged: Floats | Integers, fresh: Floats | Integers, rng: np.random.Generator) -> Integers:
    """For each fresh job, one of the log's at about the same time, so that all lend equally often."""
    places = np.argsort(np.argsort(fresh, kind="stable")) * len(logged) / max(len(fresh), 1)
    ranks = np.argsort(np.argsort(places + rng.normal(0, NEIGHBOURS, len(fresh))))
    return np.argsort(logged, kind="stable")[((ranks + 0.5) * len(logged) / max(len(fresh), 1)).astype(np.int64)]


def _smoothed(counts: Floats, exposure: Floats, dispersion: float) -> Floats:
    """Rates by Whittaker's smoother over the open hours, with the penalty that has the least Mallows's Cp."""
    raw, zero = _ratio(counts, exposure), counts == 0
    run = np.cumsum(~zero)
    lengths = np.bincount(run, zero)[run]
    inside = (run > 0) & (run < run[-1])
    is_open = (exposure > 0) & (~zero | (inside & (lengths * np.median(counts[~zero]) < 8)))
    if is_open.sum() < 5 or len(counts) > 300:
        return raw
    second = np.diff(np.eye(len(counts)), 2, axis=0)[np.convolve(is_open, np.ones(3), "valid") == 3][:, is_open]
    rates = raw[is_open]
    near = np.convolve(np.pad(rates, 2, "edge"), np.ones(5) / 5, "valid")
    weights = exposure[is_open] / (near + 0.05 * rates.mean()) / dispersion
    smoothers = [
        np.linalg.solve(np.diag(weights) + penalty * weights.mean() * second.T @ second, np.diag(weights))
        for penalty in 3.0 ** np.arange(-5, 9)
    ]
    best = min(smoothers, key=lambda smoother: weights @ (rates - smoother @ rates) ** 2 + 2 * np.trace(smoother))
    raw[is_open] = np.maximum(best @ rates, 0.2 * near)
    return raw


def _ratio(above: ArrayLike, below: ArrayLike) -> Floats:
    """0 where there is nothing below."""
    return np.divide(above, below, out=np.zeros(np.broadcast(above, below).shape), where=np.asarray(below) > 1e-12)
