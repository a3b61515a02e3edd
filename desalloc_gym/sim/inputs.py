"""Stating a regime as the distributions of the kernel's streams."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.model import DEPART, Regime, Scenario, Trace
from desalloc_gym.model.distributions import (
    Distribution,
    Empirical,
    Exponential,
    Gamma,
    Modulated,
    Normal,
    ScaledDistribution,
    Triangular,
)
from desalloc_gym.model.quantiles import Quantiles
from desalloc_gym.model.regime import Odds
from desalloc_gym.sim.kernel import state as k
from desalloc_gym.sim.kernel.state import State
from desalloc_gym.sim.kernel.streams import SCALED_DISTRIBUTIONS
from desalloc_gym.util.tables import Floats, Integers, Rows

Listed = Empirical | Modulated | Normal | Trace | Triangular  # whose numbers go into `data`
Parameters = tuple[int, float, float, int, int]  # the first fields of a DistributionRow


class Tables(NamedTuple):
    distributions: Rows[k.DistributionRow]  # per stream
    odds: Rows[k.Branch]


def bringing_durations(scenario: Scenario) -> tuple[int, ...]:
    """The sources whose jobs come with a duration, as those of a log do.

    A log of counts has none. Where one distribution serves throughout, its jobs draw theirs on arrival all the same,
    so that each job has the same duration under every agent.
    """
    if any(trace.width for trace in scenario.traces):
        raise ValueError(f"{scenario.name} has rates that only formulas judge; use optimize, or the fitted scenario")
    regime = scenario.regimes[0]
    alike = len(scenario.regimes) == 1 and not scenario.schedule.seeded and not any(regime.breakdowns)
    alike = alike and all(service == regime.service[0] for service in regime.service)
    logs = ((number, each) for number, each in enumerate(regime.arrivals) if isinstance(each, Trace))
    return tuple(number for number, trace in logs if alike or trace.durations is not None)


def bringing_routes(scenario: Scenario) -> tuple[int, ...]:
    """The sources whose jobs come with all their visits, as those of an event log do."""
    arrivals = enumerate(scenario.regimes[0].arrivals)
    return tuple(number for number, each in arrivals if isinstance(each, Trace) and each.firsts is not None)


class Inputs:
    """The distributions of a scenario's streams in each regime, and the `data` that they refer to."""

    def __init__(self, scenario: Scenario, state: State) -> None:
        self._layout = scenario.layout
        self._streams = state.streams.shape[1]
        self._sources = state.sources[0][["arrivals", "routing", "durations", "routes"]].tolist()
        self._stops = state.stops[0][["durations", "routing"]].tolist()
        self._patience = state.stops[0]["patience"].tolist()
        self._scheduling = state.stations[0][["scheduling", "first_stop", "end_stop"]].tolist()
        listed = tuple(
            dict.fromkeys(
                each
                for regime in scenario.regimes
                for each in (*regime.arrivals, *regime.service, *regime.patience)
                if isinstance(each, Listed) and not isinstance(each, Quantiles)
            )
        )
        self._offsets, self.data = (_shared_data if scenario.traces else _data)(listed)
        self._regimes = scenario.regimes
        self._listed: dict[int, Tables | None] = {}  # by the id of a regime, since hashing one is slow
        self._quantile_rows = max(sum(len(table.values) for table in _quantiles(regime)) for regime in self._regimes)

    def tables(self, regime: Regime) -> Tables:
        self._listed = self._listed or dict.fromkeys(map(id, self._regimes))
        if id(regime) not in self._listed:  # drawn afresh, and never met again
            return self._state(regime)
        tables = self._listed[id(regime)] = self._listed[id(regime)] or self._state(regime)
        return tables

    def positions(self, moment: float) -> Integers:
        """For each stream, the values that come before an episode that begins at this moment of its logs."""
        positions = np.zeros(self._streams + 1, np.int64)  # NONE is the last
        for streams, trace in zip(self._sources, self._regimes[0].arrivals, strict=True):
            if isinstance(trace, Trace):
                positions[list(streams)] = trace.rows(moment).start
        return positions

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_listed": {}}

    def _state(self, regime: Regime) -> Tables:
        layout = self._layout
        distributions: list[tuple[Any, ...]] = [(k.UNIFORM, 0.0, 0.0, 0, 0, 0.0, 0.0)] * self._streams
        odds: list[tuple[float, float]] = []
        tabulated: dict[Distribution, Parameters] = {}  # a table of quantiles is a choice among its values
        for table in _quantiles(regime):
            tabulated[table] = k.CHOICE, table.mean, 0.0, len(odds), len(table.values)
            odds += zip((*table.cumulative[:-1], math.inf), table.values, strict=True)
        odds += [(0.0, 0.0)] * (self._quantile_rows - len(odds))  # every regime's odds fill the same array

        def row(distribution: Distribution) -> Parameters:
            return tabulated[distribution] if isinstance(distribution, Quantiles) else self._row(distribution)

        def put(stream: int, row: Parameters, uptime: float = 0.0, repair: float = 0.0) -> None:
            if stream != k.NONE:
                distributions[stream] = (*row, uptime, repair)

        def put_choice(stream: int, chances: Odds, targets: tuple[int, ...]) -> None:
            if stream != k.NONE:
                put(stream, (k.CHOICE, 0.0, 0.0, len(odds), len(targets)))
                last = max(i for i, chance in enumerate(chances) if chance > 0)
                bound = 0.0
                for i, target in enumerate(targets):
                    bound += chances[i]
                    odds.append((bound if i < last else math.inf, target))

        for (arrivals, routing, durations, routes), source, distribution, chances in zip(
            self._sources, layout.sources, regime.arrivals, regime.entry, strict=True
        ):
            put_choice(routing, chances, source.targets)
            if isinstance(distribution, Trace):
                first, jobs = self._offsets[distribution], len(distribution.times)
                put(arrivals, (k.MOMENTS, 0.0, 0.0, first, jobs))
                kind = k.CYCLED if distribution.saturated else k.RECORDED
                if distribution.durations is not None:
                    first += jobs
                    put(durations, (kind, 0.0, 0.0, first, jobs))
                elif service := regime.service[source.targets[0]]:
                    put(durations, row(service))
                if distribution.stops is not None:
                    put(routing, (kind, 0.0, 0.0, first + jobs, jobs))
                put(routes, (kind, 0.0, 0.0, first + 2 * jobs, jobs))
            elif distribution is not None:
                put(arrivals, row(distribution))
        for (durations, routing), stop, service, chances in zip(
            self._stops, layout.stops, regime.service, regime.routes, strict=True
        ):
            put_choice(routing, chances, stop.targets)
            if service is not None:
                failures = regime.breakdowns[stop.station]
                put(durations, row(service), *((failures.uptime, failures.repair) if failures else ()))
        for stream, patience in zip(self._patience, regime.patience, strict=False):
            put(stream, row(patience) if patience else (k.EXPONENTIAL, math.inf, 0.0, 0, 0))
        for stream, first, end in self._scheduling:
            if stream != k.NONE:
                put(stream, (k.UNIFORM, 0.0, 0.0, len(odds), end - first))
                odds += [(regime.shares[stop], stop) for stop in range(first, end)]
        return Tables._make([np.array(distributions, k.DistributionRow.dtype), np.array(odds, k.Branch.dtype)])

    def _row(self, distribution: Distribution) -> Parameters:
        if isinstance(distribution, Empirical):
            return k.EMPIRICAL, distribution.mean, 0.0, self._offsets[distribution], len(distribution.values)
        if isinstance(distribution, Modulated):
            return k.MODULATED, distribution.mean, 0.0, self._offsets[distribution], len(distribution.rates)
        if isinstance(distribution, Normal | Triangular):
            kind = k.NORMAL if isinstance(distribution, Normal) else k.TRIANGULAR
            return kind, distribution.mean, 0.0, self._offsets[distribution], 0
        assert isinstance(distribution, ScaledDistribution)
        if isinstance(distribution, Exponential) or math.isinf(distribution.mean):
            return k.EXPONENTIAL, distribution.mean, 0.0, 0, 0
        kind = k.GAMMA if isinstance(distribution, Gamma) else k.SCALED + SCALED_DISTRIBUTIONS.index(type(distribution))
        return kind, distribution.mean, distribution.form, 0, 0


def _quantiles(regime: Regime) -> list[Quantiles]:
    return list(
        dict.fromkeys(
            each for each in (*regime.arrivals, *regime.service, *regime.patience) if isinstance(each, Quantiles)
        )
    )


def _data(listed: tuple[Listed, ...]) -> tuple[dict[Distribution | Trace, int], Floats]:
    """Where each one's numbers begin, and all of them end to end."""
    pieces = [np.zeros(0), *map(_numbers, listed)]
    return dict(zip(listed, itertools.accumulate(map(len, pieces)), strict=False)), np.concatenate(pieces)


_shared_data = functools.lru_cache(maxsize=4)(_data)  # so that the environments of a process hold one copy of a log


def _numbers(distribution: Listed) -> Floats:
    if isinstance(distribution, Empirical):
        return np.array(distribution.values, dtype=float)
    if isinstance(distribution, Normal | Triangular):
        return np.array(list(distribution.model_dump().values()), dtype=float)
    if isinstance(distribution, Modulated):
        return (
            np.vstack([distribution.jumps + np.diag(distribution.rates), distribution.stationary])
            .cumsum(axis=1)
            .ravel()
        )
    if distribution.firsts is not None:
        return _numbers_of_routes(distribution)
    columns = (distribution.times, distribution.durations, distribution.stops)
    return np.concatenate([column for column in columns if column is not None])


def _numbers_of_routes(trace: Trace) -> Floats:
    """Four columns with a row for each job, and then a pair for each visit: the next stop, and the duration there.

    The columns are the arrival, the duration and the stop of the first visit, and how far past the start of the fourth
    column the job's pairs begin.
    """
    assert trace.firsts is not None and trace.stops is not None and trace.durations is not None
    firsts, jobs = trace.firsts[:-1], len(trace.times)
    numbers = np.zeros(4 * jobs + 2 * len(trace.stops))
    columns, pairs = numbers[: 4 * jobs].reshape(4, jobs), numbers[4 * jobs :].reshape(-1, 2)
    columns[:] = trace.times, trace.durations[firsts], trace.stops[firsts], jobs + 2 * firsts
    pairs[:-1, 0], pairs[:-1, 1] = trace.stops[1:], trace.durations[1:]
    pairs[trace.firsts[1:] - 1, 0] = DEPART
    return numbers
