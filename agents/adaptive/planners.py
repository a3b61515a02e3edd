"""From a belief about the traffic to an allocation. Each planner suits one kind of network."""

import math
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import exprel, gammaincc, gammaln

from desalloc_gym.agents.adaptive.change_points import Traffic
from desalloc_gym.analytic import reduced_load
from desalloc_gym.envs.allocation import AllocationEnv
from desalloc_gym.model import Allocation, AllocationSpace, Layout, Regime, Scenario, Span
from desalloc_gym.model.distributions import Exponential, Gamma
from desalloc_gym.model.features import ANY_OBJECTIVE, CLOSED, MOVES, NETWORKS, WAITING, Supports, objectives
from desalloc_gym.model.layout import UNLIMITED, altered
from desalloc_gym.model.schedule import Schedule
from desalloc_gym.search.hill_climbing import Gains, climb
from desalloc_gym.search.separable import best_split
from desalloc_gym.sim import Record
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.tables import Floats
from desalloc_gym.whatif import Estimator
from desalloc_gym.whatif.recursions import has_fast_line


class Outlook(NamedTuple):
    traffic: Traffic
    start: int  # the interval in which the regime began
    age: int  # intervals since
    hazard: float  # the chance that it changes in the next
    price: float  # what a move must gain, in the objective's units


class Planner:
    supports: ClassVar[Supports]

    def __init__(self, layout: Layout, rng: np.random.Generator) -> None:
        self.layout, self.rng = layout, rng

    def check(self, record: Record, traffic: Traffic) -> None:
        """Compare the model with what happened."""

    def plan(self, outlook: Outlook, current: Allocation) -> Allocation:
        raise NotImplementedError

    def _net_of_moves(self, gains: Gains, outlook: Outlook, current: Allocation) -> Gains:
        return lambda rows: gains(rows) - outlook.price * self.layout.space.moved(current, rows)


def planner_for(layout: Layout) -> type[Planner]:
    for planner in (LossPlanner, QueuePlanner):
        if planner.supports.covers(layout):
            return planner
    if lacking := ReplayPlanner.supports.lacking(layout):
        raise NotApplicable(f"it has no model of {lacking}")
    if len(layout.space) > ReplayPlanner.MOST_ENTRIES:
        raise NotApplicable(
            f"in a network where jobs wait and move on, it handles {ReplayPlanner.MOST_ENTRIES} entries"
        )
    return ReplayPlanner


class QueuePlanner(Planner):
    """Parallel queues, by the M/M/c/K formula averaged over the uncertainty of each load.

    Variable traffic needs more slots for the same loss. So slots are divided by a `stretch`, the one with which the
    formula would have given the losses seen so far.
    """

    supports = Supports(
        "allocated slots, queues, several servers, outside arrivals, several sources, blocking, decimal times",
        "classes that share a station, priorities, random scheduling",
        *(MOVES, objectives("losses lost exits", "offered time arrivals")),
    )
    STRETCHES = 2.0 ** np.arange(-2, 5.5, 0.5)
    NODES, WEIGHTS = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6  # Gauss–Hermite
    REACH = 300  # the most slots that an entry gains or gives in one decision

    def __init__(self, layout: Layout, rng: np.random.Generator) -> None:
        super().__init__(layout, rng)
        self._servers = np.array([station.servers for station in layout.stations])[layout.entry_station]
        stakes = layout.objective.sign * (layout.weights["exits"] - layout.weights["losses"])  # the cost of a loss
        stakes = np.bincount(layout.stop_station, stakes) / np.bincount(layout.stop_station)
        self._stakes = (stakes * layout.station_weights if layout.objective.per_station else stakes)[
            layout.entry_station
        ]
        self._lost, self._predicted = 100.0, 100.0 * self.STRETCHES  # as if the plain formula had already held
        self._usual: list[tuple[Floats, Floats]] = []  # rates and loads of past intervals

    def check(self, record: Record, traffic: Traffic) -> None:
        rates, loads, _ = self._loads(traffic)
        counts, stations = record.counts, self.layout.entry_station
        self._lost += counts.losses[stations].sum()
        self._predicted += counts.arrivals[stations] @ self._loss(loads, record.usable[:, None] / self.STRETCHES)
        self._usual = [*self._usual[-399:], (rates, loads)]

    def plan(self, outlook: Outlook, current: Allocation) -> Allocation:
        space = self.layout.space
        low, high = np.maximum(space.low, current - self.REACH), np.minimum(space.high, current + self.REACH)
        units = low[:, None] + np.arange((high - low).max() + 1)
        slots = units / np.interp(self._lost, self._predicted, self.STRETCHES)
        rates, loads, variance = self._loads(outlook.traffic)
        costs = np.zeros(units.shape)
        for node, weight in zip(self.NODES, self.WEIGHTS, strict=True):
            factor = np.exp(node * np.sqrt(variance) - variance / 2)
            costs += (1 - outlook.hazard) * weight * self._cost(rates * factor, loads * factor, slots, rates.sum())
        # Should the regime change, any station may be like any of the past's.
        past_rates, past_loads = (
            np.ravel(column) for column in zip(*self._usual[:: len(self._usual) // 20 + 1], strict=True)
        )
        ranked = np.argsort(past_loads)
        for quantile, weight in ((0.3, 0.6), (0.72, 0.24), (0.92, 0.16)):
            like = np.full(len(rates), ranked[int(quantile * len(ranked))])
            costs += outlook.hazard * weight * self._cost(past_rates[like], past_loads[like], slots, rates.sum())
        costs += outlook.price * np.abs(units - current[:, None]) / (1 if space.budget is None else 2)
        near = AllocationSpace(space.names, tuple(low.tolist()), tuple(high.tolist()), space.budget)
        return best_split(near, [row[: width + 1] for row, width in zip(costs, near.high - low, strict=True)], current)

    def _loads(self, traffic: Traffic) -> tuple[Floats, Floats, Floats]:
        """Each entry's rate of jobs, its load, and the variance of its logarithm."""
        work = traffic.inflow * traffic.means
        rates, loads, spread = (
            np.bincount(self.layout.stop_station, values)[self.layout.entry_station].astype(float)
            for values in (traffic.inflow, work, work**2 * traffic.variance)
        )
        loads = np.maximum(loads, 1e-9)
        return rates, loads, spread / loads**2

    def _cost(self, rates: Floats, loads: Floats, slots: Floats, total_rate: float) -> Floats:
        if self.layout.objective.per_station:
            return self._stakes[:, None] * self._loss(loads, slots)
        per = max(total_rate, 1e-300) if self.layout.objective.per_job else 1.0
        return (self._stakes * rates)[:, None] / per * self._loss(loads, slots)

    def _loss(self, loads: Floats, slots: Floats) -> Floats:
        erlang = np.ones(len(loads))
        for server in range(1, self._servers.max() + 1):
            erlang = np.where(server <= self._servers, loads * erlang / (server + loads * erlang), erlang)
        slack = np.log(np.maximum(self._servers, 1e-9) / loads)[:, None]
        growth = np.minimum(slack * slots, 300)
        # Erlang's loss B becomes 1 / (ρ⁻ˢ / B + 1 + ρ⁻¹ + … + ρ⁻⁽ˢ⁻¹⁾) with s slots.
        return 1 / (np.exp(growth) / np.maximum(erlang, 1e-100)[:, None] + slots * exprel(growth) / exprel(slack))


class LossPlanner(Planner):
    """Networks in which no job waits, by the reduced-load approximation.

    Arrivals from outside get the peakedness with which Hayward's rule would have given the losses seen so far, at the
    stations that have no other arrivals.
    """

    supports = reduced_load.SUPPORTS
    PEAKEDNESS = 2.0 ** np.arange(0, 5.5, 0.5)

    def __init__(self, layout: Layout, rng: np.random.Generator) -> None:
        super().__init__(layout, rng)
        self._lost, self._predicted = 10.0, 10.0 * self.PEAKEDNESS  # as if Poisson arrivals had already been seen

    def check(self, record: Record, traffic: Traffic) -> None:
        counts, stations = record.counts, self.layout.stop_station
        servers = self.layout.capacities(record.usable)[0]
        loads = np.bincount(stations, counts.stop_arrivals * traffic.means) / (counts.time or math.inf)
        plain = (np.bincount(stations, counts.tallies["offered"]) == counts.arrivals) & (loads * servers > 0)
        plain[self.layout.entry_station[record.usable != record.allocation]] = False
        load, size = (column[plain, None] / self.PEAKEDNESS for column in (loads, servers))
        erlang = np.exp(size * np.log(load) - load - gammaln(size + 1)) / np.maximum(gammaincc(size + 1, load), 1e-300)
        self._lost += counts.losses[plain].sum()
        self._predicted += counts.arrivals[plain] @ np.maximum(erlang, 1 - size / load)

    def plan(self, outlook: Outlook, current: Allocation) -> Allocation:
        traffic, space = outlook.traffic, self.layout.space
        peakedness = float(np.interp(self._lost, self._predicted, self.PEAKEDNESS))
        chances = np.concatenate(traffic.routes)
        model = reduced_load.ReducedLoad(self.layout, traffic.inflow, traffic.means, chances, peakedness)
        # A station's servers are worth little while the next on its path has none, so a climb alone could stay shut.
        starts = [current, model.ample()] if outlook.age <= 2 or space.budget is None else [current]
        rounds = max(2, min(30, 400 // len(space)) * (2 if outlook.age <= 2 else 1) // 2)
        return climb(space, self._net_of_moves(model.gains, outlook, current), starts, rounds)


class ReplayPlanner(Planner):
    """Any network: simulate the believed traffic once, and climb on what-if estimates from that record.

    It plans again after a change, and whenever the evidence has grown by half.
    """

    supports = Supports(NETWORKS, WAITING, CLOSED, "staffing changes", ANY_OBJECTIVE)
    MOST_ENTRIES = 200

    def __init__(self, layout: Layout, rng: np.random.Generator) -> None:
        super().__init__(layout, rng)
        free = AllocationSpace(layout.names, (0,) * len(layout.space), tuple((layout.space.high + 1).tolist()))
        self._model = altered(layout, space=free, shrink="overflow", startup=0.0, move_cost=0.0)
        self._events = min(10_000 * len(layout.stations), 200_000) if has_fast_line(layout) else 30_000
        self._planned = (-1, 0)  # the start and the age
        self._queued = layout.resource == "servers" and (layout.timed or UNLIMITED in [q.slots for q in layout.queues])
        self._patience = np.zeros((2, len(layout.stops)))  # jobs that abandoned, and the time that all waited
        self._servers = [station.servers for station in layout.stations]
        self._staffed = np.zeros((len(layout.stations), 2))  # the sum of its servers over intervals, and their number

    def check(self, record: Record, traffic: Traffic) -> None:
        """Patience is taken to be exponential, and staffing to be at least its mean, since a gap in it will end."""
        self._patience = 0.98 * self._patience + [record.counts.tallies[name] for name in ("abandoned", "waiting_time")]
        for station, servers in dict(record.staffing[["station", "servers"]].tolist()).items():
            self._staffed[station] += servers, 1
            servers = max(servers, math.ceil(self._staffed[station, 0] / self._staffed[station, 1]))
            if self._servers[station] != servers:
                self._servers[station], self._planned = servers, (-1, 0)

    def plan(self, outlook: Outlook, current: Allocation) -> Allocation:
        start, age = self._planned
        if abs(outlook.start - start) <= age // 4 and outlook.age < 1.5 * age:
            return current
        self._planned = outlook.start, outlook.age
        estimator, sign = Estimator(self._simulate(outlook.traffic, current)), self.layout.objective.sign

        def gains(rows: Allocation) -> Floats:
            return np.ma.filled(sign * estimator.values(rows), -1e300)

        starts, traffic = [current], outlook.traffic
        if self._queued:  # where every job is late, one more server shows no gain
            chances = np.concatenate(traffic.routes)
            starts.append(reduced_load.ReducedLoad(self.layout, traffic.inflow, traffic.means, chances).ample())
        return climb(self.layout.space, self._net_of_moves(gains, outlook, current), starts, rounds=6)

    def _simulate(self, traffic: Traffic, current: Allocation) -> Record:
        layout, span = self._model, Span("events", self._events)
        shapes = 1 / np.clip(traffic.variability, 1e-3, 20)
        hazards = self._patience[0] / np.maximum(self._patience[1], 1e-300)
        regime = Regime(
            arrivals=tuple(
                None if source.saturated else Exponential.model_construct(rate=rate)
                for source, rate in zip(layout.sources, traffic.rates.tolist(), strict=True)
            ),
            entry=tuple(tuple(odds.tolist()) for odds in traffic.entry),
            service=tuple(
                Gamma.model_construct(mean=mean, shape=shape)
                for mean, shape in zip(traffic.means.tolist(), shapes.tolist(), strict=True)
            ),
            routes=tuple(tuple(odds.tolist()) for odds in traffic.routes),
            shares=(1.0,) * len(layout.stops),
            breakdowns=(None,) * len(layout.stations),
            patience=tuple(Exponential.model_construct(rate=rate) for rate in hazards.tolist() if layout.timed),
            servers=tuple(self._servers) if layout.restaffed else (),
        )
        env = AllocationEnv(Scenario("believed", layout, Schedule((regime,)), span, span))
        env.reset(seed=int(self.rng.integers(10**9)))
        record: Record = env.step(np.maximum(current, 1))[4]["record"]  # every station open, so each yields durations
        return record
