"""A quick approximation for networks in which no job waits.

Each station is an Erlang loss system, offered what the others pass on to it (Kelly's reduced load). Overflow comes in
bursts, so it carries a peakedness, the variance over the mean of the servers it would fill, and Hayward's rule divides
a station's load and servers by that.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from desalloc_gym.jit.decorators import allocating, inlined
from desalloc_gym.model import DEPART, Allocation, Layout, Regime
from desalloc_gym.model.features import CLASSES, COUNTING_OBJECTIVES, DISTRIBUTIONS, MOVES, Supports
from desalloc_gym.util.tables import Floats, Integers

SUPPORTS = Supports(
    "allocated servers, several servers, outside arrivals, several sources, logs, decimal times",
    "onward routing, random routing, scrap, overflow",
    *(CLASSES, MOVES, DISTRIBUTIONS, COUNTING_OBJECTIVES),
)


class _Network(NamedTuple):
    order: Integers  # the stations, from upstream down
    first_stops: Integers  # per station, and one past the last
    overflow: Integers  # per stop
    first_links: Integers  # per stop, and one past the last
    targets: Integers  # per link
    chances: Floats
    rates: Floats  # per stop, from outside
    means: Floats  # per stop, of service
    peakedness: float  # of the jobs from outside; 1 for Poisson arrivals
    neglected: float
    worth: Floats  # per stop, the gain from each job that enters
    penalty: Floats  # per stop, for each job turned away
    weights: Floats  # per station, for an objective that adds up their own fractions; otherwise empty


class ReducedLoad:
    """`rates` from outside and `means` of service are per stop. `chances` lists every stop's routing, end to end.

    A station is not solved again while its jobs have changed by no more than the share `neglected` of all. A change of
    one entry then costs about the same in a network of any size.
    """

    def __init__(
        self, layout: Layout, rates: Any, means: Any, chances: Any, peakedness: float = 1.0, neglected: float = 0.0
    ) -> None:
        stops, objective = layout.stops, layout.objective
        self.layout = layout
        counts = [len(stop.targets) for stop in stops]
        targets = np.concatenate([stop.targets for stop in stops])
        overflow = np.array([stop.overflow for stop in stops])
        departing = np.bincount(np.repeat(np.arange(len(stops)), counts), chances * (targets == DEPART))
        weights, self._base = layout.weights, (np.sum(rates) or 1.0) if objective.per_job else 1.0
        self._network = _Network(
            np.array(layout.downstream_first[::-1]),
            np.searchsorted(layout.stop_station, np.arange(len(layout.stations) + 1)),
            overflow,
            np.cumsum([0, *counts]),
            targets,
            np.array(chances, np.float64),
            np.array(rates, np.float64),
            np.array(means, np.float64),
            peakedness=float(peakedness),
            neglected=neglected,
            worth=objective.sign * (weights["entered"] + weights["exits"] * departing) / self._base,
            penalty=-objective.sign * weights["losses"] / self._base,
            weights=layout.station_weights.copy() if objective.per_station else np.zeros(0),
        )
        self._servers = np.array([station.servers for station in layout.stations])

    @classmethod
    def of_regime(cls, layout: Layout, regime: Regime) -> Self:
        return cls(layout, regime.outside_rates(layout), regime.holding_means(layout), np.concatenate(regime.routes))

    def gains(self, allocations: Allocation) -> Any:
        """The objective of each row, signed so that more is better."""
        layout, servers = self.layout, self._with(allocations)
        rent = layout.objective.sign * layout.objective.spend / self._base
        return _solve(self._network, servers)[0] + rent * (allocations @ layout.costs) + rent * layout.fixed_cost

    def loads(self, allocation: Allocation) -> Floats:
        """What each entry's station is offered under this allocation, in erlangs."""
        return np.asarray(_solve(self._network, self._with(allocation[None]))[1][self.layout.entry_station])

    def _with(self, allocations: Allocation) -> Integers:
        servers = np.tile(self._servers, (len(allocations), 1))
        servers[:, self.layout.entry_station] = allocations
        return servers

    def ample(self) -> Allocation:
        """Servers for the load that each station would have if none were full, or as near as the space allows."""
        space = self.layout.space
        loads = _solve(self._network, np.full((1, len(self._servers)), 10**9))[1][self.layout.entry_station]
        wanted = (loads + np.sqrt(loads)) / self.layout.jobs_per_unit
        return space.nearest(wanted if space.budget is None else wanted * space.budget / (wanted.sum() or 1.0))


@allocating
def _solve(net: _Network, servers: Integers) -> tuple[Any, Any]:
    """The gain of each row of `servers`, and the stations' loads under the last. Each starts from the one before."""
    stops = len(net.rates)
    gains, loads = np.zeros(len(servers)), np.zeros(len(net.order))
    offered, excess = net.rates.copy(), net.rates * (net.peakedness - 1.0)  # the rate, times the peakedness less 1
    carried, spilt, spilt_excess = np.zeros(stops), np.zeros(stops), np.zeros(stops)  # as last passed on
    scale, owner = net.rates.sum(), np.repeat(np.arange(len(loads)), np.diff(net.first_stops))
    own_gains, stale, solved_with = np.zeros(len(loads)), np.zeros(len(loads)), np.full(len(loads), -1)
    for row in range(len(servers)):
        for _ in range(200):
            change = 0.0
            for station in net.order:
                if stale[station] <= net.neglected * scale and solved_with[station] == servers[row, station]:
                    continue
                stale[station], solved_with[station] = 0.0, servers[row, station]
                first, end = net.first_stops[station], net.first_stops[station + 1]
                load = variance = arrivals = gain = 0.0
                for stop in range(first, end):
                    load += offered[stop] * net.means[stop]
                    variance += (offered[stop] + excess[stop]) * net.means[stop]
                loads[station], peakedness = load, max(variance / load, 1.0) if load > 1e-12 else 1.0
                blocking, burstiness = _overflow(load / peakedness, servers[row, station] / peakedness)
                for stop in range(first, end):
                    rate = max(offered[stop], 0.0)
                    own = 1.0 + excess[stop] / rate if rate > 1e-12 else 1.0  # burstier jobs find it full more often
                    lost = rate * min(blocking * (1.0 + (1.0 - blocking) * (own / peakedness - 1.0)), 1.0)
                    gain += (rate - lost) * net.worth[stop] - lost * net.penalty[stop]
                    arrivals, more = arrivals + rate, rate - lost - carried[stop]
                    change += abs(more) + abs(lost - spilt[stop])
                    for link in range(net.first_links[stop], net.first_links[stop + 1]):
                        if net.targets[link] >= 0:
                            offered[net.targets[link]] += more * net.chances[link]
                            stale[owner[net.targets[link]]] += abs(more)
                    share = min(lost * net.means[stop] / (load * blocking), 1.0) if load * blocking > 1e-12 else 0.0
                    bursts = lost * share * (peakedness * burstiness - 1.0)
                    if net.overflow[stop] >= 0:
                        offered[net.overflow[stop]] += lost - spilt[stop]
                        excess[net.overflow[stop]] += bursts - spilt_excess[stop]
                        stale[owner[net.overflow[stop]]] += abs(lost - spilt[stop]) + abs(bursts - spilt_excess[stop])
                    carried[stop], spilt[stop], spilt_excess[stop] = rate - lost, lost, bursts
                if len(net.weights):
                    gain = net.weights[station] * gain / arrivals if arrivals > 0.0 else 0.0
                own_gains[station] = gain
            if change <= 1e-5 * scale:
                break
        gains[row] = own_gains.sum()
    return gains, loads


@inlined
def _overflow(load: float, servers: float) -> tuple[float, float]:
    """Erlang's loss probability, interpolated between whole servers, and Riordan's peakedness of what is lost."""
    if servers > 2.0 * load + 60.0:
        return 0.0, 1.0
    whole, inverse = int(servers), 1.0
    for count in range(1, whole + 1):
        inverse = min(1.0 + inverse * count / max(load, 1e-12), 1e100)
    blocking = 1.0 / inverse
    if servers > whole:
        blocking *= (load / (load + inverse * (whole + 1)) * inverse) ** (servers - whole)
    lost = load * blocking
    return blocking, max(1.0 - lost + load / max(servers + 1.0 - load + lost, 1e-9), 1.0)
