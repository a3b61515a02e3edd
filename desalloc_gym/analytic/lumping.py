"""A part of a network reduced to what its Markov chain must tell apart, and the size of that chain."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from desalloc_gym.model import Allocation, Layout, Regime, Trace
from desalloc_gym.model.distributions import Exponential, Modulated
from desalloc_gym.model.features import ANY_OBJECTIVE, NETWORKS, Supports
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NoExactAnswer

# Only the distributions of the part at hand have to be exponential, which `Lumped` checks.
SUPPORTS = Supports(NETWORKS, "patience, unlimited queues, several jobs per unit, staffing changes", ANY_OBJECTIVE)

Waiter = tuple[int, int]  # a blocked job: the station that it holds up (~source if saturated), and the door it wants


class Lumped:
    """The stops that jobs reach, in groups that are each named by their first stop.

    Jobs at stops of one *kind* have the same future. So have jobs that are about to try stops of one *door*.
    A *line* is the waiting jobs of a station that are served in order of arrival among themselves.
    Futures are the same if the objective cannot tell them apart or, with `whole`, if no figure can.
    """

    def __init__(
        self, layout: Layout, regime: Regime, part: int, servers: Allocation, slots: Allocation, whole: bool = False
    ) -> None:
        if lacking := SUPPORTS.lacking(layout, regime):
            raise NoExactAnswer(f"there is no formula or Markov chain for {lacking}; use simulate instead")
        self.layout, self.regime, self.servers = layout, regime, servers
        self.part, self.all_slots, self.whole = part, slots, whole
        self.entry = self._entries(part)
        self.stops = self._reached()
        self.served = [stop for stop in self.stops if servers[layout.stops[stop].station]]
        # The slots of a station with no server fill up for good, so in the long run it has none.
        self.slots = {layout.stops[stop].queue: 0 for stop in self.stops}
        self.slots |= {layout.stops[stop].queue: int(slots[layout.stops[stop].queue]) for stop in self.served}
        self.queues: dict[int, list[int]] = {}  # by station
        for queue in self.slots:
            self.queues.setdefault(layout.queues[queue].station, []).append(queue)
        self._check_distributions()
        self._check_waiting()

        fed = [{layout.stops[stop].station for stop in odds} for s, odds in self.entry.items() if self.saturated(s)]
        self._never_idle = {min(stations) for stations in fed if len(stations) == 1}
        # Lumping a long line of stations is slow, and cannot help it.
        _check_size(math.prod(1.0 + servers[s].item() for s in self.queues if s not in self._never_idle))
        self.kind, self.door = self._refine()
        self.kinds: dict[int, list[int]] = {station: [] for station in self.queues}
        for kind in sorted(set(self.kind.values())):
            self.kinds[layout.stops[kind].station].append(kind)
        self.waiters = self._waiters()
        phases = [gaps.rates for source in self.entry if isinstance(gaps := regime.arrivals[source], Modulated)]
        self.states = math.prod([*map(self._configurations, self.queues), *map(len, phases)])  # an estimate
        _check_size(self.states)

    def saturated(self, source: int) -> bool:
        return self.layout.sources[source].saturated

    def onward(self, stop: int) -> dict[int, float]:
        odds = zip(self.layout.stops[stop].targets, self.regime.routes[stop], strict=True)
        return {target: chance for target, chance in odds if chance}

    def by_door(self, odds: Mapping[int, float]) -> dict[int, float]:
        return _merged(odds, self.door)

    def service_rate(self, stop: int) -> float:
        distribution = self.regime.service[stop]
        assert distribution is not None
        return 1 / distribution.mean

    def hazard(self, stop: int) -> float:
        """The rate at which a waiting job abandons."""
        patience = self.regime.patience[stop] if self.regime.patience else None
        return 1 / patience.mean if patience else 0.0

    def lines(self, station: int) -> list[list[int]]:
        """The kinds in each line of a station, highest priority first."""
        lines = defaultdict(list)
        for kind in self.kinds[station]:
            lines[self._rank(kind)].append(kind)
        return [lines[rank] for rank in sorted(lines)]

    def _rank(self, stop: int) -> int:
        table = self.layout.stops[stop]
        return stop if self.layout.stations[table.station].schedule == "random" else table.priority

    def _entries(self, part: int) -> dict[int, dict[int, float]]:
        """By source, the chance that its next job goes to each stop of the part."""
        inside = (self.layout.parts[self.layout.stop_station] == part).tolist()
        entry = {}
        for source, (table, distribution) in enumerate(zip(self.layout.sources, self.regime.arrivals, strict=True)):
            odds = zip(table.targets, self.regime.entry[source], strict=True)
            here = {stop: chance for stop, chance in odds if chance and inside[stop]}
            if here and (distribution is None or math.isfinite(distribution.mean)):
                entry[source] = here
        return entry

    def _reached(self) -> list[int]:
        reached, pending = set(), [stop for odds in self.entry.values() for stop in odds]
        while pending:
            stop = pending.pop()
            if stop >= 0 and stop not in reached:
                reached.add(stop)
                table = self.layout.stops[stop]
                pending += [table.overflow, *(self.onward(stop) if self.servers[table.station] else ())]
        return sorted(reached)

    def _check_distributions(self) -> None:
        remedy = "use simulate instead"
        for source in self.entry:
            distribution, name = self.regime.arrivals[source], self.layout.sources[source].name
            if isinstance(distribution, Trace):
                raise NoExactAnswer(f"the source {name} replays a log, which has no steady state; {remedy}")
            if not isinstance(distribution, Exponential | Modulated | None):
                raise NoExactAnswer(f"arrivals from {name} are {distribution.name}, not exponential or mmpp; {remedy}")
        for stop in self.served:
            station, service = self.layout.stops[stop].station, self.regime.service[stop]
            name = self.layout.stations[station].name
            if self.regime.breakdowns[station]:
                raise NoExactAnswer(f"the servers of {name} break down; {remedy}")
            if not isinstance(service, Exponential):
                raise NoExactAnswer(f"service at {name} is {service and service.name}, not exponential; {remedy}")

    def _check_waiting(self) -> None:
        layout, blocked = self.layout, dict[int, float]()
        for number in self.stops:
            stop = layout.stops[number]
            price = stop.present_price if self.whole else layout.weights[number]["blocked_time"]
            patience, problem = self.regime.patience[number] if self.regime.patience else None, ""
            if not isinstance(patience, Exponential | None):
                problem = f"patience is {patience.name}, not exponential"
            elif blocked.setdefault(stop.station, price) != price:
                problem = "the classes have different prices for being present" * any(s.blocks for s in layout.stations)
            elif not self.servers[stop.station] and self.all_slots[stop.queue]:
                counted = self.whole or layout.weights[number]["waiting_time"]  # and blocking may stop them coming
                kept = patience or (counted and any(s.blocks for s in layout.stations))
                kept = kept or layout.queues[stop.queue].slots == UNLIMITED
                problem = "jobs wait and there is no server" if kept else ""
            if problem:
                raise NoExactAnswer(f"at {layout.stations[stop.station].name} {problem}; use simulate instead")

    def _refine(self) -> tuple[dict[int, int], dict[int, int]]:
        """Start with one group a station, and split groups until the members of each agree."""
        stops, weights = self.layout.stops, self.layout.weights
        at_door, inside = (
            weights[["entered", "losses"]].tolist(),
            weights[["exits", "waiting_time", "serving_time"]].tolist(),
        )
        for stop in filter(self.hazard, self.served):
            inside[stop] += (self.hazard(stop), *weights[["entered", "losses", "abandoned"]][stop].item())
        for stop in self.served if self.whole else ():
            own = stops[stop]
            inside[stop] += (own.exit_reward, own.queued_price, own.present_price, own.impatient and stop + 1)
        kind = _groups({stop: stops[stop].station for stop in self.served})
        door = _groups({stop: stop if self.whole else stops[stop].station for stop in self.stops})
        queueing = {station for station, queues in self.queues.items() if any(self.slots[q] for q in queues)}
        while True:
            # The order of service matters only where jobs wait and differ.
            counts = Counter(stops[stop].station for stop in set(kind.values()))
            mixed = {station for station in queueing if counts[station] > 1}
            futures = {
                stop: (
                    kind[stop],
                    self.service_rate(stop),
                    inside[stop],
                    frozenset(_merged(self.onward(stop), door).items()),
                    stops[stop].station in queueing and stops[stop].queue,
                    stops[stop].station in mixed and self._rank(stop),
                )
                for stop in self.served
            }
            finer = _groups(futures)
            entrances = {
                stop: (door[stop], door.get(stops[stop].overflow), at_door[stop], finer.get(stop))
                for stop in self.stops
            }
            if (finer, _groups(entrances)) == (kind, door):
                return kind, door
            kind, door = finer, _groups(entrances)

    def _waiters(self) -> dict[int, list[Waiter]]:
        """By station, the jobs that can be blocked in front of it."""
        stops, stations = self.layout.stops, self.layout.stations
        pairs = {(~s, door) for s, odds in self.entry.items() if self.saturated(s) for door in self.by_door(odds)}
        pairs |= {
            (stops[kind].station, door)
            for kind in set(self.kind.values())
            for door in self.by_door(self.onward(kind))
            if door >= 0 and stations[stops[door].station].blocks and stops[door].station != stops[kind].station
        }
        waiters: dict[int, list[Waiter]] = {station: [] for station in self.queues}
        for origin, door in sorted(pairs):
            waiters[stops[door].station].append((origin, door))
        return waiters

    def blocked_at_once(self, station: int) -> list[tuple[int, int]]:
        """For each origin of the station's waiters: how many sorts it has, and how many can wait together."""
        origins = [origin for origin, _ in self.waiters[station]]
        return [(origins.count(origin), 1 if origin < 0 else int(self.servers[origin])) for origin in set(origins)]

    def _configurations(self, station: int) -> float:
        """The states of one station. Their product overcounts a little, since an idle server holds no blocked job."""
        servers, kinds = int(self.servers[station]), len(self.kinds[station])
        blocked = _sequences(self.blocked_at_once(station))
        if not kinds:
            return blocked
        idle = 0 if station in self._never_idle else _choose(servers - 1 + kinds, kinds)
        queues = self.queues[station]
        waiting = crowded = 1.0
        for line in self.lines(station):
            homes = [self.layout.stops[kind].queue for kind in line]
            waiting *= _sequences([(homes.count(queue), self.slots[queue]) for queue in set(homes)])
        if len(queues) == 1 and len(self.lines(station)) > 1 and len(self.lines(station)) == kinds:
            waiting = _choose(self.slots[queues[0]] + kinds, kinds)  # the lines share the slots
        if len(queues) > 1 or kinds > 1:
            crowded = waiting  # at most, of the ways to wait that leave a queue full
        return idle + _choose(servers + kinds - 1, kinds - 1) * (waiting + crowded * (blocked - 1))


def _check_size(states: float) -> None:
    if not states <= limits.EXACT_STATES:
        raise too_large()


def too_large() -> NoExactAnswer:
    limit = f"{limits.EXACT_STATES:,} states"
    return NoExactAnswer(f"the Markov chain would pass the limit of {limit}; use simulate instead")


def _groups(signatures: Mapping[int, Hashable]) -> dict[int, int]:
    first: dict[Hashable, int] = {}
    return {stop: first.setdefault(signature, stop) for stop, signature in signatures.items()}


def _merged(odds: Mapping[int, float], door: Mapping[int, int]) -> dict[int, float]:
    merged: dict[int, float] = defaultdict(float)
    for target, chance in odds.items():
        merged[door.get(target, target)] += chance
    return merged


def _choose(n: int, k: int) -> float:
    return float(min(math.comb(n, k), 10**15))


def _sequences(groups: Sequence[tuple[int, int]]) -> float:
    """The number of sequences that take at most `most` items, of `sorts` sorts, from each group (sorts, most)."""
    ways = np.ones(1)  # by length
    for sorts, most in groups:
        longer = np.zeros(len(ways) + most)
        if len(ways) == 1 and sorts == 1:
            longer += 1
        else:
            term, lengths = ways, np.arange(len(ways))
            for taken in range(most + 1):
                longer[taken : taken + len(ways)] += term
                if term.sum() > limits.EXACT_STATES:
                    return math.inf
                term = term * sorts * (lengths + taken + 1) / (taken + 1)
        ways = longer
    return float(ways.sum())
