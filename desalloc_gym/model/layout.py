"""The structure of a network: all that an agent is told in advance. It holds no distribution, rate or probability."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from desalloc_gym.model.figures import Objective
from desalloc_gym.model.fingerprint import Fingerprinted, read_only
from desalloc_gym.model.space import Allocation, AllocationSpace
from desalloc_gym.util.tables import Row, Rows, rows

# Where a job can go, besides a stop.
DEPART = -1
SCRAP = -2
LOST = -3
UNLIMITED = 2**30  # slots or servers

Resource = Literal["slots", "servers", "population"]


@dataclass(frozen=True)
class Station:
    name: str
    servers: int = 1  # at the start
    blocks: bool = False  # whether a job that finds it full waits on its upstream server
    schedule: Literal["arrival", "priority", "random"] = "arrival"
    cost: float = 0.0  # per unit of time, of a slot where those are allocated and otherwise of a server
    weight: float = 1.0  # in an objective that adds up the stations' own fractions
    restaffed: bool = False  # whether its servers change by themselves


@dataclass(frozen=True)
class Queue:
    """The slots of a station, or those that one class has to itself there."""

    name: str
    station: int
    slots: int = 0  # at the start


@dataclass(frozen=True)
class Stop:
    """One class's visit to one station. Each has its own streams of durations and of routing choices."""

    station: int
    queue: int
    job_class: int = -1  # a position in `Layout.classes`; -1 for jobs without a class
    targets: tuple[int, ...] = (DEPART,)  # the stops it can lead to after service, or DEPART or SCRAP
    overflow: int = LOST  # the stop that a job tries next if this one is full
    reward: float = 0.0  # paid on entering
    exit_reward: float = 0.0  # paid on departing from the network here
    priority: int = 0  # the lowest is served first
    own_law: bool = False  # whether its durations differ in distribution from the rest of the station's
    impatient: bool = False  # whether its jobs may abandon the queue
    own_patience: bool = False  # as `own_law`
    within: float = math.inf  # the wait past which a job is late
    lost_price: float = 0.0
    late_price: float = 0.0
    waiting_price: float = 0.0  # these two are per job and unit of time: in the queue, and anywhere in the station
    present_price: float = 0.0
    visit: int = 0  # where its class's path comes to the station more than once, which time this is, from 1

    @property
    def queued_price(self) -> float:
        return self.waiting_price + self.present_price


@dataclass(frozen=True)
class Source:
    name: str
    targets: tuple[int, ...]  # the stops where its jobs can enter
    saturated: bool = False
    population: int | None = None  # of a saturated one: how many of its jobs are in the network, at the start
    cost: float = 0.0  # per job of that population and unit of time


@dataclass(frozen=True)
class JobClass:
    name: str
    visit: Literal["all", "first-free", "routed"] = "all"
    path: tuple[int, ...] = ()  # stops in turn; empty for a routed class


class Weights(Row):
    """What the objective's numerator gains from one of each tally, at one stop."""

    offered: float
    entered: float
    losses: float
    abandoned: float  # besides the weight that they have as losses
    late: float
    repeats: float
    extra_servers: float
    exits: float
    waiting_time: float
    serving_time: float
    blocked_time: float


@dataclass(frozen=True, eq=False)
class Layout(Fingerprinted):
    """Stations, links, paths, bounds, costs, rewards and the objective. Stops are ordered by station."""

    stations: tuple[Station, ...]
    queues: tuple[Queue, ...]
    stops: tuple[Stop, ...]
    sources: tuple[Source, ...]
    classes: tuple[JobClass, ...]
    resource: Resource
    space: AllocationSpace
    entries: tuple[int, ...]  # for each entry of an allocation, the queue, station or source that holds its units
    objective: Objective
    shrink: Literal["overflow", "wait"] = "overflow"
    move_cost: float = 0.0  # per move, in what the objective counts: jobs or money
    startup: float = 0.0  # the time before an added unit can be used
    decimal_times: bool = False  # whether times are decimals, so that a sum of them can tie with another
    jobs_per_unit: int = 1  # the servers or slots that a unit of an allocation stands for
    calendar: float | None = None  # the seconds from the start of Monday to time 0

    @property
    def names(self) -> tuple[str, ...]:
        """The names of an allocation's entries."""
        return self.space.names

    @property
    def budget(self) -> int | None:
        return self.space.budget

    @property
    def start(self) -> Allocation:
        """The allocation with which an episode begins."""
        return self._units[list(self.entries)]

    @property
    def pays(self) -> bool:
        """Whether any class has a reward."""
        return any(stop.reward or stop.exit_reward for stop in self.stops)

    def neighbours(self, allocation: ArrayLike) -> Allocation:
        return self.space.neighbours(allocation)

    def capacities(self, allocation: Allocation) -> tuple[Allocation, Allocation]:
        """The servers of each station and the slots of each queue."""
        servers = np.array([station.servers for station in self.stations], dtype=np.int64)
        slots = np.array([queue.slots for queue in self.queues], dtype=np.int64)
        if self.resource != "population":
            held = slots if self.resource == "slots" else servers
            held[list(self.entries)] = np.asarray(allocation) * self.jobs_per_unit
        return servers, slots

    def spend(self, allocations: ArrayLike) -> NDArray[np.float64]:
        """What holding each allocation costs per unit of time, with the units that are not controlled."""
        return np.asarray(allocations) @ self.costs + self.fixed_cost

    @cached_property
    def weights(self) -> Rows[Weights]:
        """The objective's row of the table, written out for each stop."""
        table = rows(Weights, len(self.stops))
        for tally, weight in self.objective.above.items():
            column = np.array([getattr(stop, weight) if isinstance(weight, str) else weight for stop in self.stops])
            if tally == "lost":
                table["losses"] += column * [stop.overflow < 0 for stop in self.stops]
                table["abandoned"] += column * [stop.overflow >= 0 and stop.impatient for stop in self.stops]
            elif tally != "spend":
                table[tally] += column
            elif self.resource != "slots":
                table["extra_servers"] = (
                    column * np.array([s.cost * s.restaffed for s in self.stations])[self.stop_station]
                )
        return read_only(table)

    @cached_property
    def timed(self) -> bool:
        """Whether any job can be late or abandon."""
        return any(stop.impatient or stop.within < math.inf for stop in self.stops)

    @cached_property
    def restaffed(self) -> tuple[int, ...]:
        """The stations whose servers change by themselves."""
        return tuple(number for number, station in enumerate(self.stations) if station.restaffed)

    @cached_property
    def refusing(self) -> tuple[int, ...]:
        """The stops that may turn a job away."""
        tried = {target for source in self.sources if not source.saturated for target in source.targets}
        tried |= {stop.overflow for stop in self.stops if self.queues[stop.queue].slots < UNLIMITED}
        for stop in self.stops:
            onward = ((t, self.stops[t].station) for t in stop.targets if t >= 0)
            tried |= {t for t, station in onward if station != stop.station and not self.stations[station].blocks}
        return tuple(t for t in sorted(tried) if t >= 0 and not self.never_full(t))

    def never_full(self, stop: int) -> bool:
        """Whether this stop has unlimited slots or servers."""
        at = self.stops[stop]
        return UNLIMITED in (self.queues[at.queue].slots, self.stations[at.station].servers)

    @cached_property
    def drops_jobs(self) -> bool:
        """Whether a job that was let in may leave otherwise than by departing served."""
        onward = {target for stop in self.stops for target in stop.targets}
        losing = any(stop in onward and not self.stations[self.stops[stop].station].blocks for stop in self.refusing)
        return losing or SCRAP in onward or any(stop.impatient for stop in self.stops)

    def reached(self, sources: Iterable[Source]) -> NDArray[np.bool_]:
        """For each stop, whether a job of these sources can come there."""
        reached, trail = np.zeros(len(self.stops), bool), [target for source in sources for target in source.targets]
        while trail:
            if (stop := trail.pop()) >= 0 and not reached[stop]:
                reached[stop] = True
                trail += [*self.stops[stop].targets, self.stops[stop].overflow]
        return reached

    @cached_property
    def station_weights(self) -> NDArray[np.float64]:
        return read_only(np.array([station.weight for station in self.stations], dtype=np.float64))

    @cached_property
    def stop_station(self) -> NDArray[np.int64]:
        return read_only(np.array([stop.station for stop in self.stops], dtype=np.int64))

    @cached_property
    def stop_queue(self) -> NDArray[np.int64]:
        return read_only(np.array([stop.queue for stop in self.stops], dtype=np.int64))

    @cached_property
    def entry_station(self) -> NDArray[np.int64]:
        return read_only(self._holders[list(self.entries)])

    @cached_property
    def entry_queue(self) -> NDArray[np.int64]:
        """Each entry's queue or, where slots are not allocated, the first queue of its station."""
        if self.resource == "slots":
            return read_only(np.array(self.entries, dtype=np.int64))
        firsts = np.searchsorted(self.stop_station, self.entry_station)
        return read_only(np.array([self.stops[stop].queue for stop in firsts]))

    @cached_property
    def costs(self) -> NDArray[np.float64]:
        """The cost of each entry's units, per unit and unit of time."""
        if self.resource == "population":
            return read_only(np.array([self.sources[source].cost for source in self.entries]))
        return read_only(np.array([station.cost for station in self.stations])[self.entry_station])

    @cached_property
    def fixed_cost(self) -> float:
        """The cost per unit of time of the units and the populations that are not controlled."""
        populations = np.array([source.cost * (source.population or 0) for source in self.sources])
        if self.resource == "population":
            servers = sum(station.cost * station.servers for station in self.stations)
            return float(servers + np.delete(populations, list(self.entries)).sum())
        costs = np.array([station.cost for station in self.stations])[self._holders] * self._units
        return float(np.delete(costs, list(self.entries)).sum() + populations.sum())

    @cached_property
    def links(self) -> tuple[tuple[int, int], ...]:
        """The pairs of stations between which a job can move or overflow, as (from, to)."""
        pairs = {
            (stop.station, self.stops[target].station)
            for stop in self.stops
            for target in (*stop.targets, stop.overflow)
            if target >= 0
        }
        return tuple(sorted(pairs))

    @cached_property
    def parts(self) -> NDArray[np.int64]:
        """For each station, the number of its part. Stations in different parts cannot affect each other."""
        leader = list(range(len(self.stations)))

        def find(station: int) -> int:
            while leader[station] != station:
                leader[station] = leader[leader[station]]
                station = leader[station]
            return station

        # A saturated source waits for one station, and so holds back the others that it feeds.
        held_back = [
            (self.stops[source.targets[0]].station, self.stops[target].station)
            for source in self.sources
            if source.saturated
            for target in source.targets
        ]
        for a, b in (*self.links, *held_back):
            first, second = sorted((find(a), find(b)))
            leader[second] = first
        leaders = [find(station) for station in range(len(leader))]
        return read_only(np.unique(leaders, return_inverse=True)[1].astype(np.int64))

    @cached_property
    def separable(self) -> bool:
        """Whether the objective is a sum of terms that each depend on one entry."""
        return len(set(self.parts[self.entry_station].tolist())) == len(self.entries)

    @cached_property
    def downstream_first(self) -> tuple[int, ...]:
        """The stations, each before those that feed it. A loop is cut where it first closes, in file order."""
        feeds: list[list[int]] = [[] for _ in self.stations]
        for origin, target in self.links:
            feeds[origin].append(target)
        order, seen = [], set()
        for root in range(len(feeds)):
            trail = [] if root in seen else [(root, iter(feeds[root]))]
            seen.add(root)
            while trail:
                onward = next((target for target in trail[-1][1] if target not in seen), None)
                if onward is None:
                    order.append(trail.pop()[0])
                else:
                    seen.add(onward)
                    trail.append((onward, iter(feeds[onward])))
        return tuple(order)

    @cached_property
    def can_deadlock(self) -> bool:
        """Whether some loop of stations blocks."""
        rank = np.argsort(self.downstream_first)
        return any(station.blocks for station in self.stations) and any(rank[a] < rank[b] for a, b in self.links)

    @cached_property
    def _units(self) -> Allocation:
        if self.resource == "population":
            return read_only(np.array([source.population or 0 for source in self.sources], dtype=np.int64))
        if self.resource == "slots":
            return read_only(np.array([queue.slots for queue in self.queues], dtype=np.int64))
        return read_only(np.array([station.servers for station in self.stations], dtype=np.int64))

    @cached_property
    def _holders(self) -> NDArray[np.int64]:
        """The station of each element of `_units`. That of a source is the first that it feeds."""
        if self.resource == "population":
            return read_only(self.stop_station[[source.targets[0] for source in self.sources]])
        if self.resource == "slots":
            return read_only(np.array([queue.station for queue in self.queues], dtype=np.int64))
        return read_only(np.arange(len(self.stations)))


def altered(layout: Layout, **changes: Any) -> Layout:
    """As `dataclasses.replace`, which cannot take an environment's layout. The result is a plain one."""
    return Layout(**{field.name: getattr(layout, field.name) for field in fields(Layout)} | changes)


def with_start(layout: Layout, allocation: Allocation) -> Layout:
    if layout.resource == "population":
        held = dict(zip(layout.entries, map(int, allocation), strict=True))
        sources = (replace(each, population=held.get(i, each.population)) for i, each in enumerate(layout.sources))
        return altered(layout, sources=tuple(sources))
    return with_capacities(layout, *altered(layout, jobs_per_unit=1).capacities(allocation))


def with_capacities(layout: Layout, servers: Allocation, slots: Allocation) -> Layout:
    stations = tuple(replace(station, servers=int(n)) for station, n in zip(layout.stations, servers, strict=True))
    queues = tuple(replace(queue, slots=int(n)) for queue, n in zip(layout.queues, slots, strict=True))
    return altered(layout, stations=stations, queues=queues)
