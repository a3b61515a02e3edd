"""Exact long-run figures, from Erlang's formulas and from Markov chains, and the best split of units."""

from collections.abc import Iterator, Sequence
from functools import reduce
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import spsolve
from scipy.special import betainc, gammainc

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


class Station(NamedTuple):
    """The steady state of a station, for each job offered to it."""

    loss: float  # turned away, or gave up
    missed: float  # lost, or late
    wait: float  # in mean service times


def erlang(load: float, servers: int, slots: float = inf, patience: float = inf, within: float = inf) -> Station:
    """The M/M/c/K+M station, of which Erlang's models B, C and A are cases. Times are in mean service times."""
    if load == 0:
        return Station(0.0, 0.0, 0.0)
    if servers == 0 and patience < inf and slots == inf:
        return Station(1.0, 1.0, patience)
    if slots == inf and patience == inf:
        if load >= servers:
            return Station(0.0, 1.0, inf)
        blocked = erlang(load, servers, 0).loss
        delayed = blocked / (1 - load / servers * (1 - blocked))
        return Station(0.0, delayed * np.exp(-(servers - load) * within), delayed / (servers - load))
    if servers == 0 and patience == inf:
        return Station(1.0, 1.0, slots / load)
    if slots == inf:  # far past the point at which callers hang up faster than they come
        slots = max(load - servers, 0) * patience + 10 * (load * patience) ** 0.5 + 30

    present = np.arange(servers + int(slots) + 1)
    waiting = np.maximum(present - servers, 0)
    logs = np.append(0, np.cumsum(np.log(load / (present - waiting + waiting / patience)[1:])))
    chance = np.exp(logs - logs.max())
    chance /= chance.sum()

    in_time = _in_time(np.arange(1, int(slots) + 1), servers, patience, within)
    wait = chance @ waiting / load
    return Station(chance[-1] + wait / patience, 1 - chance[:servers].sum() - chance[servers:-1] @ in_time, wait)


def _in_time(place: Any, servers: int, patience: float, within: float) -> Any:
    """The chance that a job which joins a queue at this place, counted from 1, is served in time."""
    if patience == inf:
        return gammainc(place, servers * within)
    served = servers / (servers + place / patience)
    return served * betainc(place, servers * patience + 1, -np.expm1(-within / patience))


class Stop(NamedTuple):
    """A station of a chain. Its service is exponential at a `cv` of 1, and otherwise has two Coxian phases."""

    rate: float  # of arrivals from outside; inf where work is always ready
    mean: float
    cv: float = 1.0
    servers: int = 1
    slots: float = 0
    patience: float = inf
    within: float = inf  # only with exponential service
    onward: float = 0.0  # the chance that a job goes on to the next station


TALLIES = OFFERED, LOST, MISSED, EXITS, WAITING, PRESENT = range(6)
LONGEST_QUEUE = 120  # where an unlimited one is cut off
State = tuple[tuple[int, int, int], ...]  # for each station: the jobs present, in their second phase, and blocked


def long_run(stops: Sequence[Stop], when_full: str, factors: Sequence[float], length: float) -> Floats:
    """Each station's `TALLIES` in a unit of time, while the rates of arrival go through a cycle for ever.

    Args:
        stops: The stations, in order.
        when_full: Whether a job that goes on to a full station will `block` or `lose` its place, or whether one from
            outside will `overflow` to the next.
        factors: The factor on the rates in each part of the cycle.
        length: The length of each part.
    """
    stop, *others = stops
    if not others and len(factors) == 1 and (stop.cv == 1 or stop.slots == 0):
        load = stop.rate * stop.mean
        loss, missed, wait = erlang(load, stop.servers, stop.slots, stop.patience / stop.mean, stop.within / stop.mean)
        return np.array([[*stop.rate * np.array([1, loss, missed, 1 - loss]), load * wait, load * (wait + 1 - loss)]])

    cut = [stop._replace(slots=min(stop.slots, LONGEST_QUEUE)) for stop in stops]
    generators, rewards = _chain(cut, when_full)
    shares = _time_shares([generators[0] + factor * generators[1] for factor in factors], length)
    parts = [
        np.tensordot(share, rewards[0] + factor * rewards[1], 1) for share, factor in zip(shares, factors, strict=True)
    ]
    tallies = np.mean(parts, axis=0)
    if stop.slots == stop.patience == inf:  # nothing is lost: the queue is either far from the cut, or out of hand
        tallies[0, [WAITING, PRESENT]] += inf if tallies[0, LOST] > 1e-4 * stop.rate else 0
        tallies[0, LOST] = 0
    return tallies


def _chain(stops: Sequence[Stop], when_full: str) -> tuple[list[Any], Floats]:
    """The generator, and the rates of the tallies by state and station. Each has a second part for arrivals."""
    states: list[State] = [tuple((int(stop.rate == inf), 0, 0) for stop in stops)]
    index, rewards = {states[0]: 0}, []
    moves: list[tuple[int, int, int, float]] = []
    for origin, state in enumerate(states):  # which grows
        reward = np.zeros((2, len(stops), len(TALLIES)))
        for at, (present, _, _) in enumerate(state):
            reward[0, at, WAITING:] = max(present - stops[at].servers, 0), present
        for arrival, rate, after, at, counts in _events(state, stops, when_full):
            if after not in index:
                index[after] = len(states)
                states.append(after)
            moves += [(arrival, origin, index[after], rate), (arrival, origin, origin, -rate)]
            for tally, count in counts.items():
                reward[arrival, at, tally] += rate * count
        rewards.append(reward)
    part, origins, targets, rates = map(np.array, zip(*moves, strict=True))
    shape = len(states), len(states)
    generators = [sparse.csr_array((rates * (part == which), (origins, targets)), shape) for which in (0, 1)]
    return generators, np.stack(rewards, axis=1)


def _events(
    state: State, stops: Sequence[Stop], when_full: str
) -> Iterator[tuple[int, float, State, int, dict[int, float]]]:
    """What can happen: 1 for an arrival, its rate, the next state, and what it adds to the tallies of a station."""

    def changed(state: State, at: int, present: int, second: int = 0, blocked: int = 0) -> State:
        jobs = state[at][0] + present * (stops[at].rate < inf), state[at][1] + second, state[at][2] + blocked
        after = (*state[:at], jobs, *state[at + 1 :])
        if present < 0 and at and state[at - 1][2]:  # the job that was blocked takes the place
            return changed(changed(after, at, 1), at - 1, -1, blocked=-1)
        return after

    room = [jobs[0] < stop.servers + stop.slots for jobs, stop in zip(state, stops, strict=True)] + [False]
    for at, (stop, (present, second, blocked)) in enumerate(zip(stops, state, strict=True)):
        waiting = max(present - stop.servers, 0)
        if 0 < stop.rate < inf:
            to = at + (when_full == "overflow" and not room[at])
            late = 0
            if present >= stop.servers and stop.within < inf:
                late = 1 - _in_time(waiting + 1, stop.servers, stop.patience / stop.mean, stop.within / stop.mean)
            if room[to]:
                yield 1, stop.rate, changed(state, to, 1), at, {OFFERED: 1, MISSED: late}
            else:
                yield 1, stop.rate, state, at, {OFFERED: 1, LOST: 1, MISSED: 1}
        if waiting and stop.patience < inf:
            missed = stop.within == inf  # or else `late` had counted it
            yield 0, waiting / stop.patience, changed(state, at, -1), at, {LOST: 1, MISSED: missed}

        goes_on, speed = (0, 1 / stop.mean) if stop.cv == 1 else (min(0.5 / stop.cv**2, 1), 2 / stop.mean)
        first = present - waiting - second - blocked
        if first and goes_on:
            yield 0, first * speed * goes_on, changed(state, at, 0, 1), at, {}
        for rate, phase in (first * speed * (1 - goes_on), 0), (second * speed * goes_on, -1):
            if rate and stop.onward < 1:
                yield 0, rate * (1 - stop.onward), changed(state, at, -1, phase), at, {EXITS: 1}
            if not (rate := rate * stop.onward):
                continue
            if room[at + 1]:
                yield 0, rate, changed(changed(state, at + 1, 1), at, -1, phase), at, {}
            elif when_full == "block":
                yield 0, rate, changed(state, at, 0, phase, 1), at, {}
            else:
                yield 0, rate, changed(state, at, -1, phase), at, {LOST: 1, MISSED: 1}


def _time_shares(generators: Sequence[Any], length: float) -> list[Floats]:
    """The share of each part of the cycle that is spent in each state."""

    def solved(matrix: Any, change: Floats) -> Floats:
        """The x that adds up to 1, with x @ matrix = change."""
        system = sparse.vstack([sparse.csr_array(matrix).T[1:], np.ones((1, len(change)))], "csc")
        return np.atleast_1d(spsolve(system, np.append(change[1:], 1)))

    nothing = np.zeros(generators[0].shape[0])
    if len(generators) == 1:
        return [solved(generators[0], nothing)]
    steps = [expm(generator.toarray() * length) for generator in generators]
    chances, shares = solved(reduce(np.matmul, steps) - np.eye(len(nothing)), nothing), []
    for generator, step in zip(generators, steps, strict=True):
        shares.append(solved(generator, (chances @ step - chances) / length))  # the forward equation, integrated
        chances = chances @ step
    return shares


def best_splits(costs: Floats) -> dict[int, tuple[float, Ints]]:
    """For each total, the least sum of `costs[entry][units]` and its split. Totals of infinite cost are left out."""
    least, splits = np.zeros(1), np.zeros((1, 0), np.int64)
    for curve in costs:
        sums = np.full((len(curve), len(least) + len(curve) - 1), inf)
        for units, cost in enumerate(curve):
            sums[units, units : units + len(least)] = least + cost
        chosen = sums.argmin(axis=0)
        before = np.clip(np.arange(len(chosen)) - chosen, 0, len(least) - 1)
        least, splits = sums.min(axis=0), np.column_stack([splits[before], chosen])
    return {int(total): (float(least[total]), splits[total]) for total in np.flatnonzero(least < inf)}
