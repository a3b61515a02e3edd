"""A log with a count for each bin of time, as parallel stations."""

from dataclasses import replace

import numpy as np

from desalloc_gym.fitting import window
from desalloc_gym.fitting.jobs import PERIOD, PERIODS, by_station
from desalloc_gym.fitting.system import UNKNOWN, Findings, Given, System
from desalloc_gym.logs import Counts
from desalloc_gym.model import Trace
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.util.tables import Floats

MOST_JOBS = 300_000  # that are drawn one by one. More stay counts, so that the time does not grow with them


def from_counts(log: Counts, given: Given, findings: Findings) -> System:
    """The stations of an interval report or a monitoring export."""
    rng, width = np.random.default_rng(0), findings.clock.length(log.width)
    log = window.without_strays(log, log.start, findings)
    used = np.bincount(log.station, log.count, len(log.stations)) > 0
    if not used.any():
        raise ValueError("every count is 0")
    log = window.rows_of(log, used[log.station])
    names = tuple(name for name, kept in zip(log.stations, used, strict=True) if kept)
    log = replace(log, stations=names, station=(used.cumsum() - 1)[log.station])
    rows, times, origin, calendar = window.placed(log, log.start, findings)
    log = window.rows_of(log, rows)
    groups, means = by_station(log.station, len(names)), _mean_durations(log, given)

    findings.add(
        f"jobs come at random within each bin of {width}",
        log.width > (3600.0 if log.origin else 100 * float(means.mean())),
    )
    if log.total > MOST_JOBS or _are_rates([log.count[own] for own in groups]):
        findings.notes.append("Durations are taken as exponential, and each bin is judged by Erlang's formulas.")
        trace = Trace(times, means, log.station.astype(np.int64), counts=log.count, width=log.width)
    else:
        shapes = np.array([_shape(log.count[own], means[own]) for own in groups])
        trace = _jobs(log, times, means, shapes, rng)
        kind = "exponential" if (shapes == 1).all() else "varying as much as their means show"
        findings.notes.append(f"Durations are taken as {kind}.")

    def totals(column: Floats | None) -> Floats:
        weights = np.zeros(len(log)) if column is None else np.nan_to_num(column)
        return np.bincount(log.station, weights, len(names)).astype(float)

    waited, abandoned = totals(None if log.wait is None else log.wait * log.count), totals(log.abandoned)
    patience = {
        name: {"law": "exponential", "mean": float(wait / gone)}
        for name, wait, gone in zip(names, waited, abandoned, strict=True)
        if wait and gone
    }
    if abandoned.any() and not patience:
        findings.assumptions.append("nobody gives up, since the log does not say how long jobs waited")
    lost = totals(log.rejected).sum() + abandoned.sum() * bool(patience)
    logged = {name: total / log.total for name, total in (("loss", lost), ("wait", waited.sum())) if total}
    servers, staffing = np.full(len(names), UNKNOWN), None
    if log.agents is not None:
        staffing = np.array([_by_period(times[own] + calendar, log.agents[own], log.width) for own in groups]).T
        servers = np.ceil(staffing.max(axis=0)).astype(np.int64)
    slots = np.where(waited + abandoned > 0, UNLIMITED, UNKNOWN)
    jobs = round(log.total)
    return System(
        names,
        trace,
        servers,
        slots,
        origin,
        calendar,
        jobs,
        logged,
        staffing,
        patience,
        varies=staffing is not None,
        precision=0.1,
    )


def _mean_durations(log: Counts, given: Given) -> Floats:
    if given.mean_duration is not None:
        return np.full(len(log), given.mean_duration)
    if log.duration is None or not (known := (log.duration > 0) & (log.count > 0)).any():
        raise ValueError(
            f"its rows are counts, with no column of mean durations; give {given.spell('mean_duration')}, such as 3min"
        )
    work, jobs = (
        np.bincount(log.station[known], weights[known], len(log.stations))
        for weights in (log.duration * log.count, log.count)
    )
    usual = np.where(jobs > 0, work / np.maximum(jobs, 1e-300), work.sum() / jobs.sum())
    return np.where(known, log.duration, usual[log.station])


def _are_rates(counts: list[Floats]) -> bool:
    """Whether they vary less than chance would make them, as those of a forecast or an average do."""
    bends = np.concatenate([np.diff(own, 2) ** 2 / (6 * own[1:-1] + 1e-9) for own in counts])
    bends = bends[np.concatenate([own[1:-1] for own in counts]) >= 5]
    return len(bends) >= 20 and bool(np.median(bends) < 0.1)  # by chance it is 0.45


def _shape(counts: Floats, means: Floats) -> float:
    """Of a gamma distribution of durations. The means of neighbouring bins differ by less if it is more regular."""
    counts, means = counts[counts >= 1], means[counts >= 1]
    if len(counts) < 50:
        return 1.0
    spread = float((np.diff(means) ** 2).sum() / (1 / counts[1:] + 1 / counts[:-1]).sum() / means.mean() ** 2)
    return 1 / spread if 0.02 < spread < 0.8 else 1.0


def _jobs(log: Counts, times: Floats, means: Floats, shapes: Floats, rng: np.random.Generator) -> Trace:
    """Jobs at random moments of their bins."""
    whole = np.zeros(len(log), np.int64)
    for rows in by_station(log.station, len(log.stations)):
        whole[rows] = np.diff(np.ceil(log.count[rows].cumsum() - 1e-6), prepend=0)  # fractions are carried on
    bins = np.repeat(np.arange(len(log)), whole)
    arrival, drawn = times[bins] + log.width * rng.random(len(bins)), rng.gamma(shapes[log.station[bins]])
    # Where each bin has a mean of its own, its jobs have exactly that. Otherwise only all of them do.
    together = bins if len(np.unique(means)) > 2 * len(log.stations) else log.station[bins]
    drawn *= (np.bincount(together, means[bins]) / np.maximum(np.bincount(together, drawn), 1e-300))[together]
    order = np.argsort(arrival, kind="stable")
    return Trace(arrival[order], drawn[order], log.station[bins[order]].astype(np.int64))


def _by_period(wall: Floats, agents: Floats, width: float) -> Floats:
    """The mean on duty in each half hour of the week."""
    moments = (wall[:, None] + np.arange(0, width, PERIOD))[~np.isnan(agents)]
    periods, weights = (moments // PERIOD % PERIODS).astype(np.int64), agents[~np.isnan(agents), None] + 0 * moments
    seen = np.bincount(periods.ravel(), minlength=PERIODS)
    return np.bincount(periods.ravel(), weights.ravel(), PERIODS) / np.maximum(seen, 1)
