"""The input streams. Each draws from a distribution or reads a recording, and the dynamics cannot tell which.

Random numbers go by position: draw k of a stream is a function of its key and k alone. The generator is SplitMix64
(Steele, Lea and Flood 2014). With no state to carry from one draw to the next, draws can be made ahead, made again, and
made several at a time by vector instructions.
"""

import math
from collections.abc import Callable, Sequence

from desalloc_gym.jit.decorators import inlined, separate
from desalloc_gym.jit.intrinsics import bits_of, float_of, rarely, select
from desalloc_gym.model.distributions import DISTRIBUTIONS, ScaledDistribution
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
    NORMAL,
    RECORDED,
    SCALED,
    TRIANGULAR,
    UNIFORM,
    Branch,
    DistributionRow,
    State,
    Stream,
)
from desalloc_gym.util.tables import Floats, Rows, int64, uint32, uint64

MANY_FAILURES = 1000.0  # in one service, whose repairs are then drawn as one sum with the same mean and variance
SCALED_DISTRIBUTIONS = [c for c in DISTRIBUTIONS.values() if issubclass(c, ScaledDistribution) and "unit" in vars(c)]


def _chain(distributions: Sequence[type[ScaledDistribution]]) -> Callable[[int, float, float, float], float]:
    """A compiled function that calls the `unit` of the distribution at a given position."""
    first = inlined(distributions[0].unit)
    if len(distributions) == 1:
        return inlined(lambda position, u, v, form: first(u, v, form))
    rest = _chain(distributions[1:])
    return inlined(lambda position, u, v, form: rest(position - 1, u, v, form) if position else first(u, v, form))


scaled_unit = _chain(SCALED_DISTRIBUTIONS)


@inlined
def draw(s: State, number: int) -> float:
    """The stream's next value. Past the end of a recording it is NaN or, for a moment of arrival, infinite."""
    stream = s.streams[number]
    drawn = stream.drawn
    if rarely(drawn == stream.ready):
        _fill_block(s, number)
    stream.drawn = drawn + 1
    return float(s.blocks[uint32(number) * uint32(BLOCK) + uint32(drawn & (BLOCK - 1))])


@inlined
def _fill_block(s: State, number: int) -> None:
    stream, start = s.streams[number], uint32(number) * uint32(BLOCK)
    position = stream.drawn & (BLOCK - 1)
    fill(stream, s.distributions[number], s.blocks[start + position : start + BLOCK], s.odds, s.data)
    stream.ready += BLOCK - position


@inlined
def skip(stream: Stream, draws: int) -> None:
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
def is_dry(s: State, stop: int) -> bool:
    return bool(s.stations[s.stations[s.stops[stop].station].part].dry_at < math.inf)


@separate
def fill(stream: Stream, distribution: DistributionRow, out: Floats, odds: Rows[Branch], data: Floats) -> None:
    """Write the stream's next values into `out`, without using them up."""
    key, first, mean, kind = stream.key, stream.drawn, distribution.mean, distribution.kind
    if kind == EXPONENTIAL:
        for i in range(len(out)):  # in two passes, since the processor overlaps more turns of a short loop
            out[i] = uniform(key, first + i)
        for i in range(len(out)):
            out[i] = mean * _minus_log(out[i])
    elif kind == CHOICE:
        _choose(key, first, odds[distribution.first : distribution.first + distribution.count], out)
    elif kind in (RECORDED, CYCLED, MOMENTS):
        _read(kind, first, data[distribution.first : distribution.first + distribution.count], out)
    else:
        _fill_by_sampling(stream, distribution, out, data)
    if distribution.uptime > 0.0:
        _add_repairs(stream, distribution, out)


@separate
def _fill_by_sampling(stream: Stream, distribution: DistributionRow, out: Floats, data: Floats) -> None:
    for i in range(len(out)):
        out[i] = _sample(stream, distribution, random_bits(stream.key, stream.drawn + i), data)


@separate
def _add_repairs(stream: Stream, distribution: DistributionRow, out: Floats) -> None:
    for i in range(len(out)):
        out[i] += _repairs(distribution, random_bits(~stream.key, stream.drawn + i), out[i])


@inlined
def _choose(key: uint64, first: int, odds: Rows[Branch], out: Floats) -> None:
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
        out[i] = uniform(key, first + i)
    if len(odds) <= 24:  # a pass for each branch vectorises too. A draw that has found its own becomes its number + 1
        for branch in range(len(odds)):
            bound = min(odds[branch].bound, 1.0) if branch < len(odds) - 1 else 1.0
            for i in range(len(out)):
                out[i] = branch + 1.0 if out[i] < bound else out[i]
        for i in range(len(out)):
            out[i] = odds[uint32(int64(out[i]) - 1)].outcome
        return
    for i in range(len(out)):
        u = out[i]
        found, span = 0, len(odds)
        while span > 1:
            half = span >> 1
            found = select(odds[uint32(found + half - 1)].bound <= u, found + half, found)
            span -= half
        out[i] = odds[uint32(found)].outcome


@inlined
def _read(kind: int, position: int, recording: Floats, out: Floats) -> None:
    if position + len(out) <= len(recording):
        for i in range(len(out)):
            out[i] = recording[uint64(position + i)]
        return
    if kind == CYCLED and len(recording) > 0:
        position %= len(recording)
    for i in range(len(out)):
        if kind == CYCLED and position == len(recording):
            position = 0
        out[i] = recording[position] if position < len(recording) else math.inf if kind == MOMENTS else math.nan
        position += 1


@inlined
def _sample(stream: Stream, distribution: DistributionRow, key: uint64, data: Floats) -> float:
    """One draw of a distribution that may need several random numbers, which come from a stream of its own."""
    u = uniform(key, 0)
    if distribution.kind == UNIFORM:
        return u
    if distribution.kind == GAMMA:
        return float(distribution.mean * gamma(key, distribution.form))
    if distribution.kind == EMPIRICAL:
        return float(data[distribution.first + int(u * distribution.count)])
    if distribution.kind == TRIANGULAR:
        return _triangular(u, data[distribution.first :])
    if distribution.kind == NORMAL:
        return _truncated_normal(key, data[distribution.first :])
    if distribution.kind == MODULATED:
        return modulated_gap(stream, key, distribution.count, data[distribution.first :], math.inf)
    return float(distribution.mean * scaled_unit(distribution.kind - SCALED, u, uniform(key, 1), distribution.form))


@inlined
def _triangular(u: float, numbers: Floats) -> float:
    low, mode, high = numbers[0], numbers[1], numbers[2]
    if u * (high - low) < mode - low:
        return float(low + math.sqrt(u * (high - low) * (mode - low)))
    return float(high - math.sqrt((1.0 - u) * (high - low) * (high - mode)))


@inlined
def _truncated_normal(key: uint64, numbers: Floats) -> float:
    centre, sd, low, high, k = numbers[0], numbers[1], numbers[2], numbers[3], 0
    while True:
        value = centre + sd * math.sqrt(2.0 * exponential(key, k)) * math.cos(2.0 * math.pi * uniform(key, k + 1))
        if low <= value <= high:
            return float(value)
        k += 2


@inlined
def modulated_gap(stream: Stream, key: uint64, phases: int, rates: Floats, until: float) -> float:
    """Take the stream to its phase at the next arrival, or `until` into the gap if that is sooner.

    `rates` has a cumulative row per phase, with arrivals on the diagonal, and then the stationary distribution.
    """
    gap, k = 0.0, 0
    while True:
        row = (phases if stream.phase == NONE else stream.phase) * phases
        total = rates[row + phases - 1]
        mark, outcome = uniform(key, k) * total, 0
        while outcome < phases - 1 and rates[row + outcome] <= mark:
            outcome += 1
        if stream.phase != NONE:
            gap += exponential(key, k + 1) / total
        if outcome == stream.phase or gap > until:
            return gap
        stream.phase = outcome
        k += 2


@inlined
def _repairs(distribution: DistributionRow, key: uint64, work: float) -> float:
    """The time that a server spends under repair while it does this much work."""
    down, k, failures = 0.0, 0, work / distribution.uptime
    if failures > MANY_FAILURES:
        return float(distribution.repair * failures * gamma(key, min(failures / 2.0, 1e12)))
    while True:
        work -= distribution.uptime * exponential(key, k)
        if work <= 0.0:
            return down
        down += distribution.repair * exponential(key, k + 1)
        k += 2


_GOLDEN = uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = (uint64(0xBF58476D1CE4E5B9), uint64(0x94D049BB133111EB))
_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD


@inlined
def random_bits(key: uint64, k: int) -> uint64:
    z = key + uint64(k + 1) * _GOLDEN
    z = (z ^ (z >> uint64(30))) * _MULTIPLIERS[0]
    z = (z ^ (z >> uint64(27))) * _MULTIPLIERS[1]
    return z ^ (z >> uint64(31))


@inlined
def uniform(key: uint64, k: int) -> float:
    """Strictly between 0 and 1."""
    return float(float_of(int64(random_bits(key, k) >> uint64(12)) | _ONE) - (1.0 - 2.0**-53))


@inlined
def exponential(key: uint64, k: int) -> float:
    """With mean 1."""
    return _minus_log(uniform(key, k))


@inlined
def _minus_log(u: float) -> float:
    """Unlike the C library's, this logarithm vectorises, and gives the same bits on every machine."""
    bits = bits_of(u)
    power = (bits - _ROOT_HALF) >> 52
    mantissa = float_of(bits - (power << 52))  # between √½ and √2
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    zz = z * z
    # ln m = 2 artanh s. Eight terms of the series leave a relative error under 4e-14.
    series = (
        (2 + z * (2 / 3))
        + zz * (2 / 5 + z * (2 / 7))
        + zz * zz * ((2 / 9 + z * (2 / 11)) + zz * (2 / 13 + z * (2 / 15)))
    )
    return float(power * -0.6931471805599453 - s * series)


@inlined
def gamma(key: uint64, shape: float) -> float:
    """With mean 1, by the rejection method of Marsaglia and Tsang (2000). It uses as much of the stream as it needs."""
    d = (shape + 1.0 if shape < 1.0 else shape) - 1 / 3
    k = 1
    while True:
        normal = math.sqrt(2.0 * exponential(key, k)) * math.cos(2.0 * math.pi * uniform(key, k + 1))
        root = 1.0 + normal / math.sqrt(9.0 * d)
        v = root * root * root
        if v > 0.0 and -exponential(key, k + 2) < normal * normal / 2.0 + d - d * v + d * math.log(v):
            return float(d * v / shape * (uniform(key, 0) ** (1.0 / shape) if shape < 1.0 else 1.0))
        k += 3
