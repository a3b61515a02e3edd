"""A system that draws fresh traffic like a log's, to train on: its cycle or its regimes, its bursts and its routing."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from desalloc_gym.evaluator.replay import replay_of
from desalloc_gym.evaluator.resampling import DAY, STEP, WEEK, pattern
from desalloc_gym.evaluator.simulation import Simulation
from desalloc_gym.fitting.durations import LEAST_SAMPLE, distribution_of
from desalloc_gym.fitting.fit import Fitted
from desalloc_gym.fitting.jobs import by_station
from desalloc_gym.fitting.system import Tables
from desalloc_gym.model import Allocation, Scenario, Trace, parse_scenario
from desalloc_gym.report import percent
from desalloc_gym.util.tables import Floats, Integers

BINS = 240  # of time; a regime begins at the edge of one
MOST_RATES = 20_000  # in a file
SIGNIFICANT = 4.0  # standard errors, past which a difference is taken to be real
WORK = 400_000  # events, for one estimate
CLOSE = 0.07  # the logarithm of a ratio, within which a station is left as it is


class _Traffic(NamedTuple):
    """Each distribution is the table that a scenario file would hold."""

    moments: list[float]  # at which each regime begins; the first is 0
    arrivals: list[tuple[Tables, ...]]  # by regime and station
    service: list[tuple[Tables | None, ...]]  # None where the distribution of the regime before still holds
    shifts: Tables


def drawing(fitted: Fitted, tables: Tables, allocations: list[Allocation]) -> tuple[Tables, list[str]]:
    """The tables with fitted traffic, and sentences that set its figures beside the replay's at these allocations."""
    trace, names, interval = fitted.system.trace, fitted.system.names, tables["control"]["interval"]["time"]
    replay = None if trace.counts is not None else parse_scenario(tables)
    tables = tables | {"control": tables["control"] | {"horizon": {"time": -(-fitted.span // interval) * interval}}}
    visits, work = fitted.work
    bursts, means = np.zeros(len(names)), work / visits
    if trace.firsts is not None:
        tables = _routed(tables, trace, names)
    else:
        traffic, lengths = (
            _cycle(fitted) or _regimes(trace, len(names)),
            np.maximum(5 * means, 10 * fitted.span / visits),
        )
        if replay is not None:
            floors = np.array([3 / visits, 0.001 * means + 3 * means / visits + 1e-300])  # what a few jobs would change
            wanted = _measure(replay, allocations)

            def errors(bursts: Floats) -> Floats:
                found = _measure(parse_scenario(_parallel(tables, traffic, bursts, lengths)), allocations)
                ratios = np.ma.array(
                    np.log((found + floors) / (wanted + floors)), mask=np.maximum(found, wanted) <= floors
                )
                return np.asarray(((ratios.max(axis=(0, 1)) + ratios.min(axis=(0, 1))) / 2).filled(0.0))

            least = errors(bursts)
            adjusted = (np.abs(least) > CLOSE) & (visits >= LEAST_SAMPLE)
            low, high = np.where(least > 0, -1.0, 0.0), np.where(least > 0, 0.0, 2.0)
            for _ in range(7 * bool(adjusted.any())):
                off = errors(tried := (low + high) / 2 * adjusted)
                bursts, least = np.where(np.abs(off) < np.abs(least), [tried, off], [bursts, least])
                low, high = np.where(off < 0, tried, low), np.where(off < 0, high, tried)
        tables = _parallel(tables, traffic, bursts, lengths)
    if replay is None:
        return tables, []
    ours, theirs = (
        _measure(each, allocations) @ visits / len(trace.times) for each in (parse_scenario(tables), replay)
    )
    length = fitted.findings.clock.length
    return tables, [
        f"At the {where}, this fit has a loss of {percent(own[0])} (replay {percent(true[0])}) and a mean wait of "
        f"{length(own[1])} (replay {length(true[1])})."
        for where, own, true in zip(("start", "advice"), ours, theirs, strict=False)
    ]


def _measure(scenario: Scenario, allocations: list[Allocation]) -> Floats:
    """By (allocation, loss or mean wait, station)."""
    estimate = (replay_of(scenario) if scenario.traces else Simulation(scenario)).estimate(allocations, WORK)
    return np.stack([estimate.mean(figure, "station") for figure in ("loss", "wait")], axis=1)


def _routed(tables: Tables, trace: Trace, names: tuple[str, ...]) -> Tables:
    assert trace.firsts is not None and trace.stops is not None and trace.durations is not None
    onward, stations, values = np.roll(trace.stops, -1), {}, max(5, min(2000, 300_000 // len(names)))
    onward[trace.firsts[1:] - 1] = len(names)

    def shares(stops: Integers) -> dict[str, float]:
        """To millionths, with the same sum."""
        marks = np.rint(np.append(0, np.bincount(stops, minlength=len(names)).cumsum()) * 1e6 / len(stops))
        return {name: share for name, share in zip(names, (np.diff(marks) / 1e6).tolist(), strict=False) if share}

    for name, rows in zip(names, by_station(trace.stops, len(names)), strict=True):
        stations[name] = tables["stations"][name] | {"service": distribution_of(trace.durations[rows], values)}
        stations[name] |= {"next": following} if (following := shares(onward[rows])) else {}
    arrivals = "saturated" if trace.saturated else distribution_of(np.diff(trace.times), values)
    ((name, source),) = tables["sources"].items()
    source = {key: value for key, value in source.items() if key != "log"}
    source |= {"arrivals": arrivals, "next": shares(trace.stops[trace.firsts[:-1]])}
    return tables | {"stations": stations, "sources": {name if "population" in source else "jobs": source}}


def _parallel(tables: Tables, traffic: _Traffic, bursts: Floats, lengths: Floats) -> Tables:
    names = list(tables["stations"])
    regimes = [
        {
            "sources": {
                name: {"arrivals": _bursty(gaps, burst, length)}
                for name, gaps, burst, length in zip(names, arrivals, bursts.tolist(), lengths.tolist(), strict=True)
            },
            "stations": {name: {"service": law} for name, law in zip(names, service, strict=True) if law},
        }
        for arrivals, service in zip(traffic.arrivals, traffic.service, strict=True)
    ]
    changes = [
        {"at": {"time": at}} | {key: own for key, own in regime.items() if own}
        for at, regime in zip(traffic.moments[1:], regimes[1:], strict=True)
    ]
    return (tables | traffic.shifts | ({"changes": changes} if changes else {})) | {
        "sources": {name: source | {"next": name} for name, source in regimes[0]["sources"].items()},
        "stations": {name: station | regimes[0]["stations"][name] for name, station in tables["stations"].items()},
    }


def _cycle(fitted: Fitted) -> _Traffic | None:
    """A rate for each part of the day or the week, if those matter at the stations with most of the jobs."""
    trace, first, (visits, work), span = fitted.system.trace, fitted.system.calendar, fitted.work, fitted.span
    assert trace.stops is not None and trace.durations is not None
    if trace.counts is None and not (fitted.system.origin and span < 1e4 * DAY):
        return None
    weekly = span > 12.5 * DAY and len(visits) * WEEK / STEP <= 2 * MOST_RATES
    step = STEP * next((n for n in (1, 2, 4) if len(visits) * (WEEK if weekly else DAY) / STEP / n <= MOST_RATES), 8)
    step, groups = min(step * np.ceil(trace.width / step).clip(1), DAY), by_station(trace.stops, len(visits))
    counts = np.ones(len(trace.times)) if trace.counts is None else trace.counts
    patterns = [pattern(trace.times[own] + first, counts[own], first, first + span, step, weekly) for own in groups]
    if trace.counts is None and visits @ [each.cyclic for each in patterns] <= visits.sum() / 2:
        return None
    rates = np.array([each.usual.ravel() / each.step for each in patterns]).T
    service = tuple(
        {"law": "exponential", "mean": mean}
        if trace.width
        else distribution_of(trace.durations[own], _values(len(groups)))
        for own, mean in zip(groups, (work / visits).tolist(), strict=True)
    )
    return _Traffic(
        (patterns[0].step * np.arange(len(rates))).tolist(),
        [tuple({"law": "exponential", "rate": rate} for rate in row) for row in rates.tolist()],
        [service, *[(None,) * len(groups)] * (len(rates) - 1)],
        {"shifts": {"repeat": {"time": WEEK if weekly else DAY}, "start": first % (WEEK if weekly else DAY)}},
    )


def _regimes(trace: Trace, stations: int) -> _Traffic:
    assert trace.stops is not None and trace.durations is not None
    edges = np.linspace(0, trace.times[-1], min(BINS, len(trace.times) // 20 + 1) + 1)
    jobs = [trace.take(rows) for rows in by_station(trace.stops, stations)]
    cuts = np.array([np.searchsorted(own.times, [-np.inf, *edges[1:-1], np.inf], "right") for own in jobs])
    bounds = _partition([own.times for own in jobs], [np.asarray(own.durations) for own in jobs], cuts)
    rates = np.diff(cuts[:, bounds]) / np.diff(edges[bounds])
    arrivals, service, values = [], [], _values(rates.size)
    for own, own_cuts, own_rates in zip(jobs, cuts[:, bounds], rates.tolist(), strict=True):
        times, durations = (np.split(np.asarray(each), own_cuts[1:-1]) for each in (own.times, own.durations))
        arrivals.append([_gaps(part, rate, values) for part, rate in zip(times, own_rates, strict=True)])
        service.append(_services(durations, values))
    return _Traffic(edges[bounds[:-1]].tolist(), [*zip(*arrivals, strict=True)], [*zip(*service, strict=True)], {})


def _values(distributions: int) -> int:
    """The values of an empirical distribution, which keep the file under its limit."""
    return max(5, min(200, 300_000 // distributions))


def _partition(times: list[Floats], durations: list[Floats], cuts: Integers) -> list[int]:
    """The bins at which regimes begin, and the end, by optimal partitioning under a Schwarz penalty.

    Counts are taken as Poisson and work as gamma, each discounted by how much more it varies while nothing changes.
    """
    work = np.array([np.append(0, each.cumsum())[own] for each, own in zip(durations, cuts, strict=True)])
    counts, bins = np.diff(cuts), cuts.shape[1] - 1
    if bins < 4:
        return [0, bins]
    from_bins = (np.diff(counts) ** 2).mean(axis=1) / (2 * counts.mean(axis=1))
    burstiness = np.maximum(np.minimum(from_bins, [*map(_gap_scv, times)]), 1.0)
    mean = np.maximum(work[:, -1] / cuts[:, -1], 1e-300)
    excess = np.diff(work) / mean[:, None] - counts
    spread = np.array([each.var() for each in durations]) / np.maximum(mean**2, 1e-300)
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


def _gap_scv(times: Floats) -> float:
    """The squared coefficient of variation of the gaps, from neighbouring ones, so that changes of rate do not count.

    For gamma gaps of shape k, the contrast of two has a mean square of 1 / (2k + 1). Batches multiply the result.
    """
    gaps = np.diff(np.unique(times))
    if len(gaps) < 2:
        return np.inf
    contrast = float((((gaps[1:] - gaps[:-1]) / (gaps[1:] + gaps[:-1])) ** 2).mean())
    return 2 * contrast / max(1 - contrast, 1e-9) * len(times) / (len(gaps) + 1)


def _gaps(times: Floats, rate: float, values: int) -> Tables:
    """The distribution of one regime's gaps between arrivals. Poisson, unless enough of them show otherwise."""
    if len(times) > LEAST_SAMPLE and times[-1] > times[0]:
        gaps = np.diff(times)
        if (distribution := distribution_of(gaps / (gaps.mean() * rate), values))["law"] != "exponential":
            return distribution
    return {"law": "exponential", "rate": rate}


def _services(durations: list[Floats], values: int) -> list[Tables | None]:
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


def _bursty(gaps: Tables, burst: float, length: float) -> Tables:
    """At the same rate. Below 0 arrivals get more regular, up to 1 more of them come in bursts, and up to 2 the bursts
    get longer and rarer."""
    rate = gaps["rate"] if "rate" in gaps else 1 / float(np.mean(gaps.get("values") or gaps["value"]))
    if not (burst and rate):
        return gaps
    if burst < 0:
        return {"law": "gamma", "rate": rate, "shape": 30**-burst}
    beyond = max(burst - 1, 0.0)
    calm, length, height = 4 * 5**beyond, length * 10**beyond, min(burst, 1.0)
    rates = [rate * (1 - height), rate * (1 + calm * height)]
    return {"law": "mmpp", "rates": rates, "switching": [[0.0, 1 / (calm * length)], [1 / length, 0.0]]}
