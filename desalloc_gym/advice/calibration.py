"""A fitted scenario's traffic: the log's cycle or its regimes, with the bursts that its waits and losses call for."""

from typing import Any

import numpy as np

from desalloc_gym.advice.check import TOLERANCE
from desalloc_gym.advice.cycles import DAY, WEEK, fit_cycle, has_daily_cycle
from desalloc_gym.advice.document import Clock, percent
from desalloc_gym.advice.fitting import Fit, distribution_of, fit
from desalloc_gym.advice.scenario_tables import Tables
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.model import Allocation, Scenario, parse_scenario
from desalloc_gym.sim import Simulator

JOBS = 200_000  # simulated for one estimate, in at most `RUNS` runs
RUNS = 20
CLOSE = 0.07  # the logarithm of a ratio, within which a station is left as it is
STEPS = 7  # of the bisection
MOST_RATES = 20_000  # in a file


def calibrated(
    system: Tables, jobs: StationJobs, replay: Scenario, start: Allocation, advised: Allocation
) -> tuple[Tables, list[str], bool]:
    """The tables, sentences that compare them with the replay, and whether they are within the tolerance."""
    traffic, shifts = _cyclic(jobs) if has_daily_cycle(jobs) else (fit(jobs), {})
    allocations = [start] if (start == advised).all() else [start, advised]
    runs = int(np.clip(JOBS // len(jobs), 1, RUNS))
    wanted = _measure(replay, allocations, 1 if replay.deterministic else runs)
    means = np.add.reduceat(jobs.duration, jobs.bounds[:-1]) / np.diff(jobs.bounds)
    # What a few jobs more or fewer would change is no evidence.
    floors = np.array([3 / np.diff(jobs.bounds), 0.001 * means + 3 * means / np.diff(jobs.bounds) + 1e-300])
    lengths = np.maximum(5 * means, 10 * jobs.span / np.diff(jobs.bounds))

    def attempt(bursts: Any) -> tuple[Tables, Any, Any]:
        tables = _tables(system, jobs.stations, traffic, bursts, lengths) | shifts
        found = _measure(parse_scenario(tables), allocations, runs)
        errors = np.log((found + floors) / (wanted + floors)).reshape(-1, len(start))
        telling = (np.maximum(found, wanted) > floors).reshape(errors.shape)
        extremes = np.ma.array(errors, mask=~telling)
        return tables, found, ((extremes.max(axis=0) + extremes.min(axis=0)) / 2).filled(0.0)

    best = np.zeros(len(start))
    tables, found, errors = attempt(best)
    if (open_ := (np.abs(errors) > CLOSE) & (np.diff(jobs.bounds) >= 100)).any():
        low, high, least = np.where(errors > 0, -1.0, 0.0), np.where(errors > 0, 0.0, 2.0), np.abs(errors)
        for _ in range(STEPS):
            errors = attempt(bursts := (low + high) / 2 * open_)[2]
            best, least = np.where(np.abs(errors) < least, bursts, best), np.minimum(least, np.abs(errors))
            low, high = np.where(errors < 0, bursts, low), np.where(errors < 0, high, bursts)
        tables, found, _ = attempt(best)

    shares, clock = np.diff(jobs.bounds) / len(jobs), Clock(jobs.dated)
    ours, theirs, lines = found @ shares, wanted @ shares, []
    for where, own, true in zip(("At the start", "At the advice"), ours, theirs, strict=False):
        pairs = [("loss", percent), ("mean wait", clock.length)]
        told = [
            f"a {name} of {show(a)} (replay {show(b)})"
            for (name, show), a, b in zip(pairs, own, true, strict=True)
            if a or b
        ]
        nothing = "no loss or wait, and nor has the replay, so that checks nothing"
        lines.append(f"{where}, this fit has {' and '.join(told) or nothing}.")
    return tables, lines, bool((np.abs(ours - theirs) <= TOLERANCE * theirs + floors @ shares).all())


def _measure(scenario: Scenario, allocations: list[Allocation], runs: int) -> Any:
    """By (allocation, loss or mean wait, station)."""
    simulator, figures = Simulator(scenario), []
    for allocation in allocations:
        sums = np.zeros((4, len(allocation)))
        for seed in range(runs):
            simulator.reset(seed, allocation)
            tallies = simulator.run(scenario.horizon).tallies
            sums += [tallies[name] for name in ("losses", "wait", "arrivals", "started")]
        figures.append(sums[:2] / np.maximum(sums[2:], 1))
    return np.array(figures)


def _cyclic(jobs: StationJobs) -> tuple[Fit, Tables]:
    options = [(cycle, every) for cycle in (WEEK, DAY) for every in (1800.0, 3600.0) if jobs.span >= 1.9 * cycle]
    options = [pair for pair in options if len(jobs.stations) * pair[0] / pair[1] <= MOST_RATES] or [(DAY, 7200.0)]
    (cycle, every), values = options[0], max(5, min(200, 300_000 // len(jobs.stations)))
    rates = np.array([fit_cycle(jobs, rows, cycle, every).counts / every for rows in jobs.rows]).T
    arrivals = [tuple({"law": "exponential", "rate": rate} for rate in row) for row in rates.tolist()]
    service: list[Any] = [tuple(distribution_of(jobs.duration[rows], values) for rows in jobs.rows)]
    traffic = Fit(
        (every * np.arange(len(rates))).tolist(), arrivals, service + [(None,) * len(jobs.stations)] * (len(rates) - 1)
    )
    return traffic, {"shifts": {"repeat": {"time": cycle}, "start": jobs.offset % cycle}}


def _tables(system: Tables, names: tuple[str, ...], traffic: Fit, bursts: Any, lengths: Any) -> Tables:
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
    return system | {
        "sources": {name: source | {"next": name} for name, source in regimes[0]["sources"].items()},
        "stations": {name: station | regimes[0]["stations"][name] for name, station in system["stations"].items()},
        "changes": [{"at": {"time": at}} | regime for at, regime in zip(traffic.moments[1:], regimes[1:], strict=True)],
    }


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
