"""Closed forms for isolated stations: M/M/c/K, and Erlang's loss formula for any distribution of service."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.analytic import waiting
from desalloc_gym.jit.decorators import allocating
from desalloc_gym.model import DEPART, Allocation, Layout, Regime
from desalloc_gym.model.distributions import Deterministic, Exponential
from desalloc_gym.model.features import ANY_OBJECTIVE, COUNTING_OBJECTIVES, NETWORKS, WAITING, Supports
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.model.tallies import Table, Totals, added_by, ratio
from desalloc_gym.util.errors import NoExactAnswer
from desalloc_gym.util.tables import Floats, Integers, rows

# A station that such a feature touches may still have no formula: see `IsolatedStations`.
SUPPORTS = Supports(NETWORKS, WAITING, "staffing changes", ANY_OBJECTIVE)
LOSSES_ALONE = Supports(NETWORKS, "several jobs per unit, staffing changes", COUNTING_OBJECTIVES)


@allocating
def loss_probability(load: Floats, servers: Allocation, slots: Allocation) -> Floats:
    """Of M/M/c/K, element by element. It works on reciprocals, which can only overflow where the answer is 0."""
    chance = np.zeros(len(load))
    for i in range(len(load)):
        if servers[i] == 0:
            chance[i] = 1.0
        elif load[i] > 0:
            # Each slot maps the reciprocal x to 1 + x * ratio.
            ratio = servers[i] / load[i]
            growth = math.expm1(slots[i] * math.log(ratio))
            series = slots[i] if ratio == 1 else growth / (ratio - 1)
            chance[i] = 1 / ((1 + waiting.idle_odds(load[i], servers[i])) * (1 + growth) + series)
    return chance


class IsolatedStations:
    """The stations that exchange no job with any other and see Poisson arrivals, in each of several regimes.

    Unless `whole`, only the tallies that the layout's objective weighs are worked out.
    """

    def __init__(self, layout: Layout, regimes: Sequence[Regime], whole: bool = False) -> None:
        self.layout, self._waits = layout, whole or not LOSSES_ALONE.covers(layout)
        count = len(layout.stations)
        self.isolated = (np.bincount(layout.parts)[layout.parts] == 1) & SUPPORTS.covers(layout, *regimes)
        self._memoryless = np.ones(count, bool)  # one queue and one exponential service, so slots have a formula too
        self._queue = np.full(count, -1)  # the one in use
        # By regime and stop. The last is the share of the jobs served that depart, and are not scrap.
        self._rate, self._mean, self._departs = np.zeros((3, len(regimes), len(layout.stops)))
        self._limits = np.zeros((3, len(regimes), count))  # the last three fields of `Queues`
        self._limits[1:] = math.inf
        for number, regime in enumerate(regimes):
            self._read(number, regime)
        self._offered = added_by(layout.stop_station, self._rate, count)
        self._load = added_by(layout.stop_station, self._rate * self._mean, count)

    def solved(self, slots: Allocation) -> NDArray[np.bool_]:
        """Which stations have a formula, given the slots of each queue."""
        held = np.bincount([queue.station for queue in self.layout.queues], slots, len(self.isolated))
        queued = self._memoryless & ((held >= UNLIMITED) | np.isinf(self._limits[1]).all(axis=0))
        return self.isolated & (queued | (held == 0))

    def rates(self, regimes: Integers, servers: Allocation, slots: Allocation, solved: NDArray[np.bool_]) -> Table:
        """By (case, stop), the tallies per unit of time at the `solved` stations.

        Each case has a regime's number, and a row of the stations' servers and of the queues' slots.
        """
        at, offered = self.layout.stop_station, self._offered[regimes] * solved
        queues = waiting.Queues(
            offered.ravel(),
            (self._load[regimes] * solved).ravel(),
            servers.ravel(),
            slots[:, self._queue].ravel(),
            *(limit[regimes].ravel() for limit in self._limits),
        )
        if self._waits:
            shares = waiting.queue_shares(queues)
        else:
            shares = np.zeros((waiting.SHARES, offered.size))
            shares[waiting.LOST] = loss_probability(queues.load, queues.servers, queues.slots)
        if np.isnan(shares).any():
            raise NoExactAnswer("the queue is too long to be summed; use simulate instead")
        rate, mean, departs = (self._rate * solved[at])[regimes], self._mean[regimes], self._departs[regimes]
        shares = np.where(rate > 0, shares.reshape(-1, *offered.shape)[:, :, at], 0.0)
        lost, abandoned, wait, late, late_abandoned, stranded, served_wait = shares * rate
        served = rate - lost - stranded
        return rows(
            Totals, rate.shape, offered=rate, arrivals=rate, losses=lost, abandoned=abandoned, stranded=stranded,
            late=late, late_abandoned=late_abandoned, repeats=late_abandoned, departures=served, exits=served * departs,
            waiting_time=wait, serving_time=served * mean, loss_shares=ratio(lost + stranded, offered[:, at]),
            lead_time=np.where(departs > 0, served_wait + served * mean, 0.0) * departs,
        )  # fmt: skip

    def _read(self, number: int, regime: Regime) -> None:
        layout, rates, first = self.layout, self._rate[number], dict[int, object]()
        for source, distribution, odds in zip(layout.sources, regime.arrivals, regime.entry, strict=True):
            if isinstance(distribution, Exponential):
                rates[list(source.targets)] += np.array(odds) / distribution.mean
            else:
                self.isolated[layout.stop_station[np.array(source.targets)[np.array(odds) > 0]]] = False
        for position in np.flatnonzero(rates).tolist():
            stop, service = layout.stops[position], regime.service[position]
            onward = {target: odds for target, odds in zip(stop.targets, regime.routes[position], strict=True) if odds}
            if service is None or regime.breakdowns[stop.station] or max(onward) >= 0:
                self.isolated[stop.station] = False
                continue
            self._mean[number, position], self._departs[number, position] = service.mean, onward.get(DEPART, 0.0)
            patience = regime.patience[position] if regime.patience else None
            hazard = 1 / patience.mean if isinstance(patience, Exponential) else 0.0
            limits = hazard, patience.mean if isinstance(patience, Deterministic) else math.inf, stop.within
            in_turn = stop.station not in first or layout.stations[stop.station].schedule == "arrival"
            self._memoryless[stop.station] &= (
                first.setdefault(stop.station, (stop.queue, service.mean, limits)) == (stop.queue, service.mean, limits)
                and isinstance(service, Exponential)
                and isinstance(patience, Exponential | Deterministic | None)
                and (in_turn or not self._waits)
                and self._queue[stop.station] in (-1, stop.queue)
            )
            self._limits[:, number, stop.station], self._queue[stop.station] = limits, stop.queue
