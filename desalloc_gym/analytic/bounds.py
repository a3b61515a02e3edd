"""Upper bounds on profit, which spare an enumeration most of its chains."""

from collections.abc import Iterable

import numpy as np

from desalloc_gym.model import Allocation, Layout, Regime
from desalloc_gym.model.features import ANY_OBJECTIVE, NETWORKS, Supports
from desalloc_gym.util.tables import Floats

SUPPORTS = Supports(NETWORKS, ANY_OBJECTIVE)


def profit_bounds(layout: Layout, regimes: Iterable[tuple[Regime, float]], rows: Allocation) -> Floats:
    """For each allocation, given the share of the time that each regime takes; infinite where none is known."""
    if not SUPPORTS.covers(layout):
        return np.full(len(rows), np.inf)
    return np.asarray(sum(share * _rewards(layout, regime, rows) for regime, share in regimes) - layout.spend(rows))


def _rewards(layout: Layout, regime: Regime, rows: Allocation) -> Floats:
    """No class pays more often than it arrives, nor at a stop more often than all its servers could finish a job."""
    arriving = np.zeros(len(layout.classes) + 1)  # the last is for jobs without a class
    for source, distribution, odds in zip(layout.sources, regime.arrivals, regime.entry, strict=True):
        for target, chance in zip(source.targets, odds, strict=True):
            arriving[layout.stops[target].job_class] += chance and (
                np.inf if distribution is None else chance / distribution.mean
            )
    entry_of = {station: entry for entry, station in enumerate(layout.entries)} if layout.resource == "servers" else {}

    def most(stop: int) -> Floats:
        station, distribution = layout.stops[stop].station, regime.service[stop]
        servers = rows[:, entry_of[station]] if station in entry_of else layout.stations[station].servers
        return np.full(len(rows), servers / distribution.mean if distribution and distribution.mean else np.inf)

    bound = np.zeros(len(rows))
    for number, job_class in enumerate(layout.classes):
        pay = {i: max(s.reward, s.exit_reward) for i, s in enumerate(layout.stops) if s.job_class == number}
        pay = {stop: reward for stop, reward in pay.items() if reward > 0}
        if pay:
            rate = np.full(len(rows), arriving[number])
            for stop in job_class.path if job_class.visit == "all" else ():
                rate = np.minimum(rate, most(stop))
            by_stop = sum(reward * np.minimum(rate, most(stop)) for stop, reward in pay.items())
            bound += np.minimum(rate * max(pay.values()), by_stop)
    return bound
