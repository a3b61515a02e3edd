"""Textbook results for one station, and the best split of units among stations."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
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

    place = np.arange(1, int(slots) + 1)  # in the queue, of a job that joins it
    if patience == inf:
        in_time = gammainc(place, servers * within)
    else:
        served = servers / (servers + place / patience)
        in_time = served * betainc(place, servers * patience + 1, -np.expm1(-within / patience))
    wait = chance @ waiting / load
    return Station(chance[-1] + wait / patience, 1 - chance[:servers].sum() - chance[servers:-1] @ in_time, wait)


def best_splits(costs: Sequence[Sequence[float]]) -> dict[int, tuple[float, Ints]]:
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
