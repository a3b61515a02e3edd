"""The input streams. A stream draws from a law or reads what was recorded, and the dynamics cannot tell which."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from desalloc_gym.model.laws import LAWS, ScaledLaw
from desalloc_gym.sim.kernel.compiler import inlined, routine
from desalloc_gym.sim.kernel.generator import exponential, gamma, random_bits, uniform
from desalloc_gym.sim.kernel.state import (
    BLOCK,
    CHOICE,
    CYCLED,
    EMPIRICAL,
    EXPONENTIAL,
    GAMMA,
    MODULATED,
    MOMENTS,
    NONE,
    RECORDED,
    SCALED,
    UNIFORM,
    State,
)

SCALED_LAWS = [law for law in LAWS.values() if issubclass(law, ScaledLaw) and "unit" in vars(law)]


def _chain(laws: Sequence[type[ScaledLaw]]) -> Callable[[int, float, float, float], float]:
    """A compiled function that calls the `unit` of the law at a given position."""
    first = inlined(laws[0].unit)
    if len(laws) == 1:
        return inlined(lambda position, u, v, form: first(u, v, form))
    rest = _chain(laws[1:])
    return inlined(lambda position, u, v, form: rest(position - 1, u, v, form) if position else first(u, v, form))


_unit = _chain(SCALED_LAWS)


@inlined
def draw(s: State, number: int) -> float:
    """The stream's next value. Past the end of a recording it is NaN or, for a moment of arrival, infinite."""
    stream = s.streams[number]
    position = stream.drawn & (BLOCK - 1)
    start = np.uint32(number) * np.uint32(BLOCK)
    if stream.drawn == stream.ready:
        fill(stream, s.laws[number], s.blocks[start + position : start + BLOCK], s.odds, s.data)
        stream.ready += BLOCK - position
    stream.drawn += 1
    return float(s.blocks[start + np.uint32(position)])


@inlined
def skip(stream: Any, draws: int) -> None:
    """Pass over values that were taken straight from `fill`, and forget those made ahead."""
    stream.drawn += draws
    stream.ready = stream.drawn


@inlined
def run_dry(s: State, station: int) -> None:
    """A replay needs a value that was never observed. Nothing more happens in this station's part."""
    first = s.stations[s.stations[station].part]
    if first.dry_at == math.inf:
        first.dry_at = s.run.now
        s.run.dry_parts += 1


@inlined
def is_dry(s: State, stop: Any) -> bool:
    return bool(s.stations[s.stations[s.stops[stop].station].part].dry_at < math.inf)


@routine
def fill(stream: Any, law: Any, out: Any, odds: Any, data: Any) -> None:
    """Write the stream's next values into `out`, without using them up."""
    key, first, mean, kind = stream.key, stream.drawn, law.mean, law.kind
    if kind == EXPONENTIAL:
        for i in range(len(out)):
            out[i] = mean * exponential(key, first + i)
    elif kind == CHOICE:
        _choose(key, first, odds[law.first : law.first + law.count], out)
    elif kind in (RECORDED, CYCLED, MOMENTS):
        _read(kind, first, data[law.first : law.first + law.count], out)
    else:
        for i in range(len(out)):
            out[i] = _sample(stream, law, random_bits(key, first + i), data)
    if law.uptime > 0.0:
        for i in range(len(out)):
            out[i] += _repairs(law, random_bits(~key, first + i), out[i])


@inlined
def _choose(key: np.uint64, first: int, odds: Any, out: Any) -> None:
    if len(odds) <= 4:  # the common case, which vectorises
        last = len(odds) - 1
        a, b, c, d = odds[0], odds[min(1, last)], odds[min(2, last)], odds[last]
        bounds, outcomes = (a.bound, b.bound, c.bound), (a.outcome, b.outcome, c.outcome, d.outcome)
        for i in range(len(out)):
            u = uniform(key, first + i)
            later = outcomes[2] if u < bounds[2] else outcomes[3]
            earlier = outcomes[0] if u < bounds[0] else outcomes[1]
            out[i] = earlier if u < bounds[1] else later
        return
    for i in range(len(out)):
        u = uniform(key, first + i)
        found, span = 0, len(odds)
        while span > 1:
            half = span >> 1
            found += half * (odds[np.uint32(found + half - 1)].bound <= u)
            span -= half
        out[i] = odds[np.uint32(found)].outcome


@inlined
def _read(kind: int, position: int, recording: Any, out: Any) -> None:
    if kind == CYCLED and len(recording) > 0:
        position %= len(recording)
    for i in range(len(out)):
        if kind == CYCLED and position == len(recording):
            position = 0
        out[i] = recording[position] if position < len(recording) else math.inf if kind == MOMENTS else math.nan
        position += 1


@inlined
def _sample(stream: Any, law: Any, key: np.uint64, data: Any) -> float:
    """One draw of a law that may need several random numbers, which come from a stream of its own."""
    u = uniform(key, 0)
    if law.kind == UNIFORM:
        return u
    if law.kind == GAMMA:
        return float(law.mean * gamma(key, law.form))
    if law.kind == EMPIRICAL:
        return float(data[law.first + int(u * law.count)])
    if law.kind == MODULATED:
        return _modulated_gap(stream, key, law.count, data[law.first :])
    return float(law.mean * _unit(law.kind - SCALED, u, uniform(key, 1), law.form))


@inlined
def _modulated_gap(stream: Any, key: np.uint64, phases: int, rates: Any) -> float:
    """`rates` has a cumulative row per phase, with arrivals on the diagonal, and then the stationary law."""
    gap, k = 0.0, 0
    while True:
        row = (phases if stream.phase == NONE else stream.phase) * phases
        total = rates[row + phases - 1]
        mark, outcome = uniform(key, k) * total, 0
        while outcome < phases - 1 and rates[row + outcome] <= mark:
            outcome += 1
        if stream.phase != NONE:
            gap += exponential(key, k + 1) / total
        if outcome == stream.phase:
            return gap
        stream.phase = outcome
        k += 2


@inlined
def _repairs(law: Any, key: np.uint64, work: float) -> float:
    """The time that a server spends under repair while it does this much work."""
    down, k = 0.0, 0
    while True:
        work -= law.uptime * exponential(key, k)
        if work <= 0.0:
            return down
        down += law.repair * exponential(key, k + 1)
        k += 2
