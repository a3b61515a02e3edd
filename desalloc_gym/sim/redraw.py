"""Giving a running network another future.

The kernel draws a service time, a patience or a gap between arrivals whole, when it begins. The past has shown only
that it exceeds its age, so it is drawn again on that condition, from the distribution of the regime in which it began.
Everything else that was drawn ahead is simply forgotten.
"""

import math

import numpy as np

from desalloc_gym.jit.decorators import entry, inlined, routine
from desalloc_gym.jit.direct import Direct
from desalloc_gym.model.distributions import Lognormal, Pareto, Weibull
from desalloc_gym.sim.driver import copy_at, stream_key
from desalloc_gym.sim.inputs import Tables
from desalloc_gym.sim.kernel.dynamics import schedule_arrival
from desalloc_gym.sim.kernel.event_queue import due_time, later, set_timer
from desalloc_gym.sim.kernel.state import (
    EXPONENTIAL,
    MODULATED,
    NONE,
    SCALED,
    SERVING,
    WAITING,
    Branch,
    DistributionRow,
    Job,
    State,
    Stream,
)
from desalloc_gym.sim.kernel.streams import (
    SCALED_DISTRIBUTIONS,
    exponential,
    fill,
    modulated_gap,
    random_bits,
    scaled_unit,
    skip,
    uniform,
)
from desalloc_gym.sim.kernel.waiting import await_limit
from desalloc_gym.util.copies import copied, twin
from desalloc_gym.util.tables import Floats, Integers, Row, Rows, int64, rows, uint64

# These have long tails, and a `unit` that falls as u rises and is greatest at v = 0. So only small u need be tried.
FALLING = tuple(SCALED + SCALED_DISTRIBUTIONS.index(kind) for kind in (Lognormal, Weibull, Pareto))
TRIES = 2**24  # an age that fewer than one in this many draws reach is as rare, and then keeps the draw that it has


class Origin(Row):
    """Of a job's service time or patience. It holds while the job in that place has the first three fields."""

    activity: int64
    since: float
    length: float
    phase: int64  # the number of the schedule's phase in which it was drawn


class Gap(Row):
    """Of a source's gap under way. It holds until the stream is drawn from again."""

    drawn: int64
    length: float  # as drawn, before any change of regime stretched it
    phase: int64
    chain: int64  # with modulated arrivals, where `data` has their rates; otherwise NONE
    known_at: int64  # a position in their stream, and the chain's state before that draw
    state: int64


class Origins:
    """The regime from which each draw under way came, in a batch of one copy. Only a fork needs to know."""

    def __init__(self, state: State, phase: int, tables: Tables) -> None:
        self._phase, self._tables = phase, {phase: tables}
        self._jobs, self._gaps = rows(Origin), rows(Gap, state.sources.shape[1], chain=NONE)
        self._probe, self._value = rows(Stream, 1), np.zeros(1)  # working space

    def change(self, state: State, phase: int, tables: Tables) -> None:
        """Call just before the regime changes to this one."""
        oldest = self._update(state, forking=False)
        while (first := next(iter(self._tables))) < oldest:
            del self._tables[first]
        self._phase, self._tables[phase] = phase, tables

    def redraw(self, original: State, fork: State, seed: int) -> "Origins":
        """Give `fork`, a copy of `original`, the future of this 64-bit seed. Returns its origins."""
        self._update(original, forking=True)
        new = twin(self, _tables=self._tables.copy())
        new._jobs, new._gaps, new._probe, new._value = map(copied, (self._jobs, self._gaps, self._probe, self._value))
        _RESEED.call(fork, new._gaps, new._probe, key := uint64(seed))
        # Not by place in the pool, which depends on whether a fast path ran.
        in_order, phase = fork.jobs["order"][0].argsort(), self._phase
        while phase != NONE:
            working = new._probe, new._value
            phase = _REDRAW.call(fork, new._jobs, new._gaps, in_order, key, phase, *self._tables[phase], *working)
        return new

    def _update(self, state: State, forking: bool) -> int:
        if more := state.jobs.shape[1] - len(self._jobs):
            self._jobs = np.concatenate([self._jobs, rows(Origin, more)]) if len(self._jobs) else rows(Origin, more)
        return int(_NOTE.call(state, self._jobs, self._gaps, self._phase, forking, self._probe, self._value))


@entry
def _note(
    batch: State, jobs: Rows[Origin], gaps: Rows[Gap], phase: int, forking: bool, probes: Rows[Stream], value: Floats
) -> int:
    """Whatever was drawn since the last call came from this phase. Returns the oldest with a draw under way."""
    s, probe, oldest = copy_at(batch, 0), probes[0], phase
    for number in range(len(jobs)):
        job, origin = s.jobs[number], jobs[number]
        length = _drawn_length(s, job)
        if length < math.inf:
            if (origin.activity, origin.since, origin.length) != (job.activity, job.since, length):
                origin.activity, origin.since, origin.length, origin.phase = job.activity, job.since, length, phase
            oldest = min(oldest, origin.phase)
    for number in range(len(gaps)):
        if s.sources[number].arrivals < 0:
            continue
        gap, stream = gaps[number], s.streams[s.sources[number].arrivals]
        distribution = s.distributions[s.sources[number].arrivals]
        chain = distribution.first if distribution.kind == MODULATED else NONE
        if chain != gap.chain:
            gap.chain, gap.known_at, gap.state = chain, gap.drawn, NONE
        if chain != NONE and forking:  # the stream's own state is that after the draws made ahead
            probe.phase = gap.state
            for position in range(gap.known_at, stream.drawn - 1):
                modulated_gap(probe, random_bits(stream.key, position), distribution.count, s.data[chain:], math.inf)
            gap.known_at, gap.state = stream.drawn - 1, probe.phase
        if chain != NONE or due_time(s, number) == math.inf:
            gap.length, gap.phase = math.inf, phase
        elif gap.drawn != stream.drawn:
            probe.key, probe.drawn = stream.key, stream.drawn - 1
            fill(probe, distribution, value, s.odds, s.data)
            gap.length, gap.phase = value[0], phase
        gap.drawn, oldest = stream.drawn, min(oldest, gap.phase)
    return oldest


@inlined
def _drawn_length(s: State, job: Job) -> float:
    """Its service time, or its patience while it waits; infinite if it has neither."""
    if job.activity == SERVING:
        return job.duration
    return job.patience if job.activity == WAITING and s.stops[job.stop].patience >= 0 else math.inf


@entry
def _reseed(batch: State, gaps: Rows[Gap], probes: Rows[Stream], seed: uint64) -> None:
    """Give every stream a new key. Modulated arrivals have no memory but their state, and begin a new gap in that."""
    s, probe = copy_at(batch, 0), probes[0]
    for number in range(len(gaps)):
        gap = gaps[number]
        if gap.chain != NONE:
            stream, rates = s.streams[s.sources[number].arrivals], s.data[gap.chain :]
            key, states = random_bits(stream.key, gap.known_at), s.distributions[s.sources[number].arrivals].count
            probe.phase = stream.phase = gap.state
            age = modulated_gap(probe, key, states, rates, math.inf) - (due_time(s, number) - s.run.now)
            modulated_gap(stream, key, states, rates, max(age, 0.0))
            gap.known_at, gap.state = stream.drawn, stream.phase
    for number in range(len(s.streams)):
        s.streams[number].key = stream_key(seed, s.streams[number])
        skip(s.streams[number], 0)
    for number in range(len(gaps)):
        if gaps[number].chain != NONE:
            schedule_arrival(s, number)


@entry
def _redraw(
    batch: State, jobs: Rows[Origin], gaps: Rows[Gap], in_order: Integers, seed: uint64, phase: int,
    distributions: Rows[DistributionRow], odds: Rows[Branch], probes: Rows[Stream], value: Floats,
) -> int:  # fmt: skip
    """Draw again what came from this phase. Returns the latest one before it with a draw under way, or NONE."""
    s, probe, earlier, count = copy_at(batch, 0), probes[0], NONE, len(gaps)
    now = s.run.now
    for number in range(len(gaps)):
        gap, stream, due = gaps[number], s.sources[number].arrivals, due_time(s, number)
        if stream < 0 or gap.length == math.inf:
            continue
        earlier = max(earlier, gap.phase) if gap.phase < phase else earlier
        if gap.phase == phase:
            stretch = s.distributions[stream].mean / distributions[stream].mean
            age, probe.key = gap.length - (due - now) / stretch, random_bits(~seed, number)
            length = _outlasting(s, distributions[stream], odds, age, gap.length, probe, value)
            if length != gap.length:
                gap.length = length
                set_timer(s, number, later(s, now, (length - age) * stretch))
    for number in in_order:
        job, origin = s.jobs[number], jobs[number]
        if _drawn_length(s, job) == math.inf:
            continue
        earlier, count = max(earlier, origin.phase) if origin.phase < phase else earlier, count + 1
        if origin.phase == phase:
            stop, probe.key = s.stops[job.stop], random_bits(~seed, count)
            distribution = distributions[int64(stop.durations) if job.activity == SERVING else int64(stop.patience)]
            origin.length = _outlasting(s, distribution, odds, now - job.since, origin.length, probe, value)
            if job.activity == SERVING:
                job.duration = origin.length
                set_timer(s, number, later(s, job.since, job.duration))
            else:
                job.patience = origin.length
                await_limit(s, number, later(s, job.since, stop.within) <= now)
    return earlier


@routine
def _outlasting(
    s: State, distribution: DistributionRow, odds: Rows[Branch], age: float, known: float, probe: Stream, value: Floats
) -> float:
    """A draw that exceeds `age`, as the `known` one does, by rejection. The random numbers are those of `probe.key`."""
    least = min(age + 1e-14 * (s.run.now + known), np.nextafter(known, 0.0))  # what ends just now would have ended
    kind, mean, form, plain = distribution.kind, distribution.mean, distribution.form, distribution.uptime == 0.0
    if plain and kind == EXPONENTIAL:
        return float(least + mean * exponential(probe.key, 0))
    falling, top = plain and kind in FALLING, 1.0
    while falling and mean * scaled_unit(kind - SCALED, top / 2, 0.0, form) <= least:
        top /= 2
    for attempt in range(TRIES):
        if falling:
            u, v = top * uniform(probe.key, 2 * attempt), uniform(probe.key, 2 * attempt + 1)
            value[0] = mean * scaled_unit(kind - SCALED, u, v, form)
        else:
            probe.drawn = attempt
            fill(probe, distribution, value, odds, s.data)
        if value[0] > least:
            return float(value[0])
    return known


_NOTE, _RESEED, _REDRAW = Direct(_note), Direct(_reseed), Direct(_redraw)
