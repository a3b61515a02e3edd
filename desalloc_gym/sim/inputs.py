"""Stating a regime as the laws of the kernel's streams."""

import math
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.model import Regime, Scenario, Trace
from desalloc_gym.model.laws import Empirical, Exponential, Gamma, Law, Modulated, ScaledLaw
from desalloc_gym.model.regime import Odds
from desalloc_gym.sim.kernel import state as k
from desalloc_gym.sim.kernel.state import State
from desalloc_gym.sim.kernel.streams import SCALED_LAWS

Row = tuple[int, float, float, int, int]  # the first fields of a LAW


class Tables(NamedTuple):
    laws: Any  # LAW, per stream
    odds: Any  # ODDS


class Inputs:
    """The laws of a scenario's streams in each regime, and the `data` that they refer to."""

    def __init__(self, scenario: Scenario, state: State) -> None:
        self._layout = scenario.layout
        self._streams = state.streams.shape[1]
        self._sources = state.sources[0][["arrivals", "routing", "durations"]].tolist()
        self._stops = state.stops[0][["durations", "routing"]].tolist()
        self._scheduling = state.stations[0][["scheduling", "first_stop", "end_stop"]].tolist()
        self._offsets: dict[Law | Trace, int] = {}
        pieces, size = [np.zeros(0)], 0
        for regime in scenario.regimes:
            for law in (*regime.arrivals, *regime.service):
                if isinstance(law, Empirical | Modulated | Trace) and law not in self._offsets:
                    self._offsets[law] = size
                    pieces.append(_numbers(law))
                    size += len(pieces[-1])
        self.data = np.concatenate(pieces)
        self._listed: dict[Regime, Tables | None] = {}
        self._regimes = scenario.regimes

    def tables(self, regime: Regime) -> Tables:
        if not any(regime is listed for listed in self._regimes):  # drawn afresh, and never met again
            return self._state(regime)
        tables = self._listed[regime] = self._listed.get(regime) or self._state(regime)
        return tables

    def _state(self, regime: Regime) -> Tables:
        layout = self._layout
        laws: list[tuple[Any, ...]] = [(k.UNIFORM, 0.0, 0.0, 0, 0, 0.0, 0.0)] * self._streams
        odds: list[tuple[float, float]] = []

        def put(stream: int, row: Row, uptime: float = 0.0, repair: float = 0.0) -> None:
            if stream != k.NONE:
                laws[stream] = (*row, uptime, repair)

        def put_choice(stream: int, chances: Odds, targets: tuple[int, ...]) -> None:
            if stream != k.NONE:
                put(stream, (k.CHOICE, 0.0, 0.0, len(odds), len(targets)))
                last = max(i for i, chance in enumerate(chances) if chance > 0)
                bound = 0.0
                for i, target in enumerate(targets):
                    bound += chances[i]
                    odds.append((bound if i < last else math.inf, target))

        for (arrivals, routing, durations), source, law, chances in zip(
            self._sources, layout.sources, regime.arrivals, regime.entry, strict=True
        ):
            put_choice(routing, chances, source.targets)
            if isinstance(law, Trace):
                first, jobs = self._offsets[law], len(law.times)
                put(arrivals, (k.MOMENTS, 0.0, 0.0, first, jobs))
                put(durations, (k.RECORDED, 0.0, 0.0, first + jobs, jobs))
                if law.stops is not None:
                    put(routing, (k.RECORDED, 0.0, 0.0, first + 2 * jobs, jobs))
            elif law is not None:
                put(arrivals, self._row(law))
        for (durations, routing), stop, service, chances in zip(
            self._stops, layout.stops, regime.service, regime.routes, strict=True
        ):
            put_choice(routing, chances, stop.targets)
            if service is not None:
                failures = regime.breakdowns[stop.station]
                put(durations, self._row(service), *((failures.uptime, failures.repair) if failures else ()))
        for stream, first, end in self._scheduling:
            if stream != k.NONE:
                put(stream, (k.UNIFORM, 0.0, 0.0, len(odds), end - first))
                odds += [(regime.shares[stop], stop) for stop in range(first, end)]
        return Tables(np.array(laws, k.LAW), np.array(odds, k.ODDS))

    def _row(self, law: Law) -> Row:
        if isinstance(law, Empirical):
            return k.EMPIRICAL, law.mean, 0.0, self._offsets[law], len(law.values)
        if isinstance(law, Modulated):
            return k.MODULATED, law.mean, 0.0, self._offsets[law], len(law.rates)
        assert isinstance(law, ScaledLaw)
        if isinstance(law, Exponential) or math.isinf(law.mean):
            return k.EXPONENTIAL, law.mean, 0.0, 0, 0
        kind = k.GAMMA if isinstance(law, Gamma) else k.SCALED + SCALED_LAWS.index(type(law))
        return kind, law.mean, law.form, 0, 0


def _numbers(law: Empirical | Modulated | Trace) -> Any:
    if isinstance(law, Empirical):
        return np.array(law.values, dtype=float)
    if isinstance(law, Modulated):
        return np.vstack([law.jumps + np.diag(law.rates), law.stationary]).cumsum(axis=1).ravel()
    return np.concatenate([law.times, law.durations, [] if law.stops is None else law.stops])
