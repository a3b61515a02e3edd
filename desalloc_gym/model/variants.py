"""A scenario with something changed: more demand, quicker work, a station's jobs sent elsewhere, or prices."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from desalloc_gym.model.distributions import Distribution
from desalloc_gym.model.layout import UNLIMITED, Layout, Stop, altered
from desalloc_gym.model.regime import Odds, Regime, Trace
from desalloc_gym.model.scenario import Scenario
from desalloc_gym.model.schedule import Between, Draw, Shifts
from desalloc_gym.model.space import AllocationSpace
from desalloc_gym.util import limits
from desalloc_gym.util.errors import Names
from desalloc_gym.util.tables import Floats, Integers

Factors = float | Mapping[str, float]  # one for all, or by the name of a station or a class

FACTORS = 0.01, 100.0  # the least and the most
SHORTEST_WINDOW = 8  # gaps, over which a log's rate is taken to be constant
CLOSED = 4  # times the next longest gap of its window, from which a gap is a closing


def with_demand(scenario: Scenario, demand: Factors) -> Scenario:
    """With the arrivals multiplied. A name may also be that of a source."""
    layout = scenario.layout
    if any(source.saturated for source in layout.sources):
        raise ValueError("demand does not apply where work is always ready; speed changes what such a system can do")
    factors = _by_stop(layout, demand, "demand", entering=True)

    def changed(regime: Regime) -> Regime:
        arrivals, entry = list[Distribution | Trace | None](), []
        for source, gaps, odds in zip(layout.sources, regime.arrivals, regime.entry, strict=True):
            weights = factors[list(source.targets)] * odds
            entry.append(tuple((weights / weights.sum()).tolist()))
            if isinstance(gaps, Trace):
                own = (
                    gaps.stops[slice(None) if gaps.firsts is None else gaps.firsts[:-1]]
                    if gaps.stops is not None
                    else None
                )
                arrivals.append(
                    _grown(gaps, np.full(len(gaps.times), weights.sum()) if own is None else factors[own], own)
                )
            else:
                arrivals.append(gaps and gaps.scaled(1 / weights.sum()))
        return replace(regime, arrivals=tuple(arrivals), entry=tuple(entry))

    return _with_regimes(scenario, changed, "arrivals", 1 / factors)


def with_speed(scenario: Scenario, speed: Factors) -> Scenario:
    """With the durations divided. One number for all leaves the delays alone, which no server works on."""
    layout = scenario.layout
    factors = _by_stop(layout, speed, "speed")
    if not isinstance(speed, Mapping):
        factors[[layout.stations[stop.station].servers == UNLIMITED for stop in layout.stops]] = 1.0

    def quicker(trace: Trace, targets: Sequence[int]) -> Trace:
        if trace.durations is None:
            return trace
        if trace.stops is None and np.ptp(factors[list(targets)]):
            raise ValueError("the log does not say where each job is served, so speed must be one number")
        return replace(trace, durations=trace.durations / factors[targets[0] if trace.stops is None else trace.stops])

    def changed(regime: Regime) -> Regime:
        sources = zip(layout.sources, regime.arrivals, strict=True)
        arrivals = (quicker(gaps, source.targets) if isinstance(gaps, Trace) else gaps for source, gaps in sources)
        service = (
            each and each.scaled(1 / factor) for each, factor in zip(regime.service, factors.tolist(), strict=True)
        )
        return replace(regime, arrivals=tuple(arrivals), service=tuple(service))

    return _with_regimes(scenario, changed, "service", 1 / factors)


def with_terms(scenario: Scenario, **terms: float) -> Scenario:
    """With these fields of every stop, such as a deadline or a price."""
    stops = tuple(replace(stop, **terms) for stop in scenario.layout.stops)  # type: ignore[arg-type]
    return replace(scenario, layout=altered(scenario.layout, stops=stops))


def with_unit_costs(scenario: Scenario, costs: Sequence[float]) -> Scenario:
    """With these costs of each entry's units."""
    layout = scenario.layout
    kind, holders = (
        ("sources", layout.entries) if layout.resource == "population" else ("stations", layout.entry_station)
    )
    changed = list(getattr(layout, kind))
    for holder, cost in zip(holders, costs, strict=True):
        changed[holder] = replace(changed[holder], cost=float(cost))
    return replace(scenario, layout=altered(layout, **{kind: tuple(changed)}))


def redirected(scenario: Scenario, closed: str, heir: str) -> tuple[Scenario, Integers]:
    """Without the station `closed`, whose jobs keep their own work and go to `heir`, as do its servers and slots.

    Also gives the entry into which each old one goes.
    """
    layout, names = scenario.layout, Names("station", (station.name for station in scenario.layout.stations))
    a, b = names.find(closed, "redirect"), names.find(heir, "redirect")
    if a == b or (a in layout.entry_station) != (b in layout.entry_station) or layout.resource == "population":
        raise ValueError(f"redirect needs two stations of which both are sized or neither is, not {closed} and {heir}")
    if len(layout.queues) > len(layout.stations) or (isinstance(scenario.schedule, Shifts) and scenario.schedule.draws):
        raise ValueError("redirect does not go with classes that have their own slots, or with drawn regimes")
    station = np.arange(len(layout.stations)) - (np.arange(len(layout.stations)) > a)
    station[a] = station[b]
    twins = {n: _twin(scenario, n, b) for n, stop in enumerate(layout.stops) if stop.station == a}
    kept = [n for n in range(len(layout.stops)) if twins.get(n) is None]
    kept.sort(key=lambda n: (station[layout.stops[n].station], n in twins))
    moved = {old: new for new, old in enumerate(kept)}
    moved |= {old: moved[twin] for old, twin in twins.items() if twin is not None}

    def to(targets: Sequence[int]) -> tuple[int, ...]:
        return tuple(dict.fromkeys(moved.get(target, target) for target in targets))

    def odds(targets: Sequence[int], chances: Odds) -> Odds:
        merged: dict[int, float] = defaultdict(float)
        for target, chance in zip(targets, chances, strict=True):
            merged[moved.get(target, target)] += chance
        return tuple(merged.values())

    def stop(number: int, own: Stop) -> Stop:
        at, visit = int(station[own.station]), own.visit + len(layout.stops) * (number in twins)  # for its own streams
        return replace(own, station=at, queue=at, targets=to(own.targets), overflow=to([own.overflow])[0], visit=visit)

    def pooled(units: Sequence[int]) -> list[int]:
        return np.minimum(np.bincount(station, units), UNLIMITED).astype(np.int64).tolist()

    def changed(regime: Regime) -> Regime:
        lookup = np.array([moved[number] for number in range(len(layout.stops))])
        logs = (
            replace(g, stops=lookup[g.stops]) if isinstance(g, Trace) and g.stops is not None else g
            for g in regime.arrivals
        )
        by_stop = {name: getattr(regime, name) for name in ("service", "shares", "patience")}
        return replace(
            regime,
            arrivals=tuple(logs),
            entry=tuple(map(odds, (source.targets for source in layout.sources), regime.entry)),
            routes=tuple(odds(layout.stops[n].targets, regime.routes[n]) for n in kept),
            breakdowns=regime.breakdowns[:a] + regime.breakdowns[a + 1 :],
            servers=regime.servers and tuple(pooled(regime.servers)),
            **{name: own and tuple(own[n] for n in kept) for name, own in by_stop.items()},
        )

    entries, entry = np.unique(station[layout.entry_station], return_inverse=True)
    servers, slots = pooled([each.servers for each in layout.stations]), pooled([each.slots for each in layout.queues])
    others, space = [n for n in range(len(layout.stations)) if n != a], layout.space
    stations = [replace(layout.stations[n], servers=count) for n, count in zip(others, servers, strict=True)]
    stations[station[b]] = replace(stations[station[b]], restaffed=bool({a, b} & set(layout.restaffed)))
    least = [low for low, at in zip(space.minimum, layout.entry_station, strict=True) if at != a]
    most = np.minimum(np.bincount(entry, space.maximum), space.budget or limits.UNITS).astype(np.int64).tolist()
    layout_after = altered(
        layout,
        stations=tuple(stations),
        queues=tuple(replace(layout.queues[n], station=at, slots=slots[at]) for at, n in enumerate(others)),
        stops=tuple(stop(n, layout.stops[n]) for n in kept),
        sources=tuple(replace(source, targets=to(source.targets)) for source in layout.sources),
        classes=tuple(replace(each, path=to(each.path)) for each in layout.classes),
        space=AllocationSpace(tuple(stations[n].name for n in entries), tuple(least), tuple(most), space.budget),
        entries=tuple(entries.tolist()),
    )
    return replace(_with_regimes(scenario, changed), layout=layout_after), entry


def _twin(scenario: Scenario, number: int, station: int) -> int | None:
    """The stop at `station` whose jobs are just like this one's, where they have no class."""
    own = scenario.layout.stops[number]
    for other, stop in enumerate(scenario.layout.stops):
        alike = all(
            (r.service[number], r.routes[number]) == (r.service[other], r.routes[other]) for r in scenario.regimes
        )
        same = replace(own, station=station, queue=stop.queue, own_law=stop.own_law, own_patience=stop.own_patience)
        if alike and same == stop and own.job_class < 0:
            return other
    return None


def _by_stop(layout: Layout, given: Factors, option: str, *, entering: bool = False) -> Floats:
    """With `entering`, a name stands for the jobs that come from outside."""
    stops: dict[str, list[int]] = defaultdict(list)
    first = {target for source in layout.sources for target in source.targets}
    for number, stop in enumerate(layout.stops):
        if number in first or not entering:
            stops[layout.stations[stop.station].name].append(number)
            if stop.job_class >= 0:
                stops[layout.classes[stop.job_class].name].append(number)
    known = {source.name: list(source.targets) for source in layout.sources if entering} | stops
    factors, names = np.ones(len(layout.stops)), Names("entrance" if entering else "station or class", known)
    for name, factor in given.items() if isinstance(given, Mapping) else [(None, given)]:
        if isinstance(factor, bool) or not isinstance(factor, Real) or not FACTORS[0] <= float(factor) <= FACTORS[1]:
            raise ValueError(f"{option} is a factor from {FACTORS[0]:g} to {FACTORS[1]:g}, such as 1.2; got {factor!r}")
        factors[slice(None) if name is None else known[names.names[names.find(str(name), option)]]] *= float(factor)
    return factors


def _with_regimes(
    scenario: Scenario, changed: Callable[[Regime], Regime], drawn: str = "", stretch: Floats | None = None
) -> Scenario:
    """`stretch` has each stop's factor on the mean of the field `drawn`, which a schedule may draw afresh."""
    schedule = replace(scenario.schedule, regimes=tuple(map(changed, scenario.regimes)))
    if isinstance(schedule, Shifts) and schedule.draws and stretch is not None:
        if np.ptp(stretch):
            raise ValueError(f"the regimes of {scenario.name} are drawn at random, so give one factor for all stations")

        def scaled(draw: Draw) -> Draw:
            if draw.field != drawn or not isinstance(draw.law, Between):
                return draw
            low, high = np.multiply(draw.law.uniform, stretch[0] ** (1 if draw.scale == "mean" else -1)).tolist()
            return replace(draw, law=Between(uniform=(low, high)))

        schedule = replace(schedule, draws=tuple(map(scaled, schedule.draws)))
    return replace(scenario, schedule=schedule)


def _grown(trace: Trace, factors: Floats, entrances: Integers | None) -> Trace:
    """Each entrance's jobs are thinned at random, or joined by copies of their neighbours at moments of their own."""
    if trace.counts is not None:
        return replace(trace, counts=trace.counts * factors)
    if (total := factors.sum()) > limits.LOG_ROWS:
        raise ValueError(f"that demand makes {total:,.0f} jobs of the log, and the limit is {limits.LOG_ROWS:,}")
    rng, entrances = np.random.default_rng(0), np.zeros(len(factors), np.int64) if entrances is None else entrances
    kept = np.flatnonzero(rng.random(len(factors)) < factors)
    jobs, times = [kept], [trace.times[kept]]
    for own in (np.flatnonzero(entrances == entrance) for entrance in np.unique(entrances[factors > 1])):
        rows, moments = _further(trace.times[own], factors[own[0]] - 1, rng)
        jobs.append(own[rows])
        times.append(moments)
    order = np.argsort(moments := np.concatenate(times), kind="stable")
    return trace.take(np.concatenate(jobs)[order], moments[order])


def _further(times: Floats, share: float, rng: np.random.Generator) -> tuple[Integers, Floats]:
    """So many more arrivals, spread evenly at random over each window of gaps, but for a closing in it.

    Windows are the longest whose halves differ only by chance, so a cycle and bursts grow in their places, and the
    log's luck does not.
    """
    gaps, size = np.diff(times, append=times[-1]), SHORTEST_WINDOW
    while (windows := len(gaps) // (2 * size)) >= 8:
        halves = np.sort(gaps[: windows * 2 * size].reshape(windows, 2, size))
        halves[..., -1] = np.minimum(halves[..., -1], CLOSED * halves[..., -2])
        change = np.diff(np.log(halves.sum(axis=-1) + 1e-12))
        if np.mean(change**2) * size / 2 > 1.2 + 3 * np.sqrt(2 / windows):
            break
        size *= 2
    bounds = np.linspace(0, len(gaps), max(len(gaps) // size, 1) + 1).astype(np.int64)
    window = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    second = gaps[np.lexsort((gaps, window))[np.maximum(bounds[1:] - 2, 0)]]
    open_time = np.append(0.0, np.where(gaps > CLOSED * second[window], 0.0, gaps).cumsum())
    own = window[((np.arange(round(share * len(gaps))) + rng.random()) / share).astype(np.int64).clip(0, len(gaps) - 1)]
    first, end = bounds[own], bounds[own + 1]
    places = rng.uniform(open_time[first], open_time[end])
    before = np.clip(np.searchsorted(open_time, places, "right") - 1, first, end - 1)
    return rng.integers(first, end), np.round(times[before] + places - open_time[before], 9)
