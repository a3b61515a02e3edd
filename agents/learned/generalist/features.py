"""What the generalist sees of each node of a network. No feature has a unit, or depends on the network's size."""

import math
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.agents.learned.generalist.graph import TINY, Graph, Terms
from desalloc_gym.jit.decorators import entry, inlined
from desalloc_gym.model import Layout
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.sim import Record
from desalloc_gym.sim.record import Arrival, Service, Tally
from desalloc_gym.util.tables import Floats, Integers, Row, Rows, rows
from desalloc_gym.whatif import Estimator

WINDOWS = np.array([1, 2, 4, 8, 16, 32, 128])  # the last so many intervals
PROBES = 4  # entries of a linked network whose what-if estimates are taken in one interval, which keeps the time linear
TRAFFIC, SERVICE, EVIDENCE, CONTEXT = 9, 3, 27, 25  # the numbers of features in each group
SHOCKS = 2 * (len(WINDOWS) - 1)  # tests for a change, of the arrivals and then of the services

Tensor = Any  # an array of NumPy's or of PyTorch's, which need not be installed


class _Sums(Row):
    """Of one node, over some intervals."""

    arrivals: float
    losses: float
    abandoned: float
    late: float
    departures: float
    serving_time: float
    waiting_time: float
    blocked_time: float
    time: float
    servers: float  # these two are times the time
    slots: float
    finished: float  # services
    squares: float  # of their durations
    benefit: float  # of a unit, by what-if estimates
    probed: float  # how many of those there were


class _Node(Row):
    servers: float
    slots: float
    cost: float  # of a unit
    weight: float
    usual: float  # service time
    worth: float  # of a job
    scale: float


class _Setting(NamedTuple):
    serves: bool  # whether servers are allocated
    per_station: bool  # whether the objective counts each station's own share of its jobs
    jobs_per_unit: int


class Features(NamedTuple):
    """Arrays have the nodes first, or an axis of steps before them."""

    traffic: (
        Tensor  # (nodes, windows, TRAFFIC): the first is the arrivals in a usual service time, the second the places
    )
    service: Tensor  # (nodes, windows, SERVICE): the first is the mean, over the usual one
    evidence: Tensor  # (nodes, EVIDENCE): of a change between each window and the intervals before it
    context: Tensor  # (nodes, CONTEXT): the first says whether servers are allocated


class Observer:
    """After `features`, `scale` has each node's worth of a unit that is never idle, per unit of time."""

    def __init__(self, layout: Layout, estimates: bool) -> None:
        self.layout, self.estimates, self.graph = layout, estimates, Graph(layout)
        self.entries, size = np.array(layout.entries), self.graph.size
        self.serves = layout.resource == "servers"
        owners = np.arange(size) if self.serves else np.array([queue.station for queue in layout.queues])
        servers, slots = layout.capacities(layout.start)
        slots = np.bincount([queue.station for queue in layout.queues], slots).astype(int) if self.serves else slots
        self._owners, self._setting = owners, _Setting(self.serves, layout.objective.per_station, layout.jobs_per_unit)
        self.costs = np.zeros(size)
        self.costs[self.entries] = layout.costs * abs(layout.objective.spend)
        weights = layout.station_weights[owners]
        self._nodes = rows(_Node, size, servers=servers[owners], slots=slots, cost=self.costs, weight=weights)
        saturated = [stop for source in layout.sources if source.saturated for stop in source.targets]
        endless, share = slots >= UNLIMITED, (layout.budget or 0) / len(self.entries)
        fixed = np.broadcast_arrays(
            self.serves,
            layout.budget is not None,
            np.isin(np.arange(size), self.entries),
            np.array([station.blocks for station in layout.stations])[owners],
            np.isin(np.arange(size), self.graph.node[saturated]),
            endless,
            np.log1p(np.where(endless, 0, slots) if self.serves else np.full(size, share)) / 2,
            np.log(np.maximum(servers[owners], 1)) * (not self.serves),
            np.log(layout.jobs_per_unit),
        )
        self._context = np.vstack([*fixed, np.zeros((CONTEXT - len(fixed), size))])
        self._sums = np.zeros((WINDOWS[-1] + 1, size, len(_Sums.__annotations__)))  # a ring of running totals
        self._intervals, self._outside = 0, np.zeros(2)  # the last interval's arrivals from outside, and its length
        self._bursts = np.ones((2, 2))  # for each measure of them, a sum and its weight

    def add(self, record: Record) -> None:
        nodes, time, sums = self._nodes, record.end - record.start, rows(_Sums, self.graph.size)
        for _, station, servers in record.staffing.tolist():
            nodes["servers"][self._owners == station] = servers
        nodes["servers" if self.serves else "slots"][self.entries] = record.usable * self.layout.jobs_per_unit
        _measure(record.counts.tallies, record.services, time, self.graph.node, nodes, sums)
        _measure_bursts(record.arrivals, time, self._outside, self._bursts)
        if self.estimates:
            probed, benefits = self._probe(record)
            sums["benefit"][probed], sums["probed"][probed] = benefits, 1.0
        ring, self._intervals = len(self._sums), self._intervals + 1
        added = sums.view(np.float64).reshape(len(sums), -1)
        self._sums[self._intervals % ring] = self._sums[(self._intervals - 1) % ring] + added
        self.graph.add(record)

    def features(self) -> Features | None:
        """None until a service has ended."""
        size, total = self.graph.size, self._sums[self._intervals % len(self._sums)]
        earlier = self._sums[np.maximum(self._intervals - WINDOWS, 0) % len(self._sums)]
        windows = np.maximum(total - earlier, 0.0).view(_Sums.dtype).reshape(len(WINDOWS), size)
        if not _find_usual(total.view(_Sums.dtype).reshape(size), windows[-1], self._nodes):
            return None
        usual, priced = self._nodes["usual"].copy(), bool(self.costs.any())
        self.flows = self.graph.flows(self.costs * usual / self.layout.jobs_per_unit if priced else usual)
        traffic, service = np.empty((size, len(WINDOWS), TRAFFIC)), np.empty((size, len(WINDOWS), SERVICE))
        evidence, context = np.zeros((size, EVIDENCE)), self._context.copy()
        _describe_windows(self._setting, windows, self.flows.means, self._nodes, traffic, service)
        _describe_evidence(windows, self._nodes, self._bursts, evidence)
        _describe_context(self._setting, windows[-1], self.flows.means, self._nodes, priced, self._bursts, context)
        context[20] = np.bincount(self.graph.origins, self.flows.downstream, size)
        context[21] = np.minimum(np.bincount(self.graph.targets, self.flows.upstream, size), 2)
        self.scale = self._nodes["scale"].copy()
        return Features(traffic, service, evidence, context.T)

    def _probe(self, record: Record) -> tuple[Integers, Floats]:
        """The what-if estimate of one unit's benefit, for every entry or for the few whose turn it is."""
        layout, count, time = self.layout, len(self.entries), record.end - record.start
        chosen = np.arange(count)
        if not layout.separable and count > PROBES:
            chosen = (self._intervals * PROBES + chosen[:PROBES]) % count
        less, more = Estimator(record, threads=1).differences(record.allocation, chosen)
        change = -less if layout.startup else np.where(np.isnan(less), more, (more - less) / 2)
        benefits = layout.objective.sign * change * record.counts.base / (time or np.inf)
        known = np.isfinite(benefits)
        return self.entries[chosen[known]], (benefits + self.costs[self.entries[chosen]])[known]


@entry
def _measure(
    tallies: Rows[Tally], services: Rows[Service], time: float, node_of: Integers, nodes: Rows[_Node], out: Rows[_Sums]
) -> None:
    """By node, what one interval adds to each sum."""
    for stop in range(len(tallies)):
        tally, sums = tallies[stop], out[node_of[stop]]
        sums.arrivals += tally.arrivals
        sums.losses += tally.losses
        sums.abandoned += tally.abandoned
        sums.late += tally.late
        sums.departures += tally.departures
        sums.serving_time += tally.serving_time
        sums.waiting_time += tally.waiting_time
        sums.blocked_time += tally.blocked_time
    for number in range(len(nodes)):
        node, sums = nodes[number], out[number]
        sums.time, sums.servers, sums.slots = time, node.servers * time, node.slots % UNLIMITED * time
    for service in services:
        if math.isfinite(service.duration):
            out[node_of[service.stop]].finished += 1
            out[node_of[service.stop]].squares += service.duration**2


@entry
def _measure_bursts(arrivals: Rows[Arrival], time: float, last: Floats, bursts: Floats) -> None:
    """How much more than Poisson's the arrivals from outside vary: between intervals, and from gap to gap.

    `last` has the arrivals of the interval before and its length, and is given this one's.
    """
    count, between, within = len(arrivals), 0.0, 0.0
    between_weight = within_weight = 0.0
    if time and last[1]:
        between = (count / time - last[0] / last[1]) ** 2 * time * last[1] / max(count + last[0], 1)
        between, between_weight = min(between, 0.5 + 6 * bursts[0, 0] / bursts[0, 1]), 1.0  # a change is no noise
    span = arrivals[count - 1].time - arrivals[0].time if count > 2 else 0.0
    if span > 0:
        for row in range(1, count):
            within += (arrivals[row].time - arrivals[row - 1].time) ** 2
        within, within_weight = min((count - 1) * within / span**2 - 1, 20), min(count / 20, 1)
    _fade_in(bursts[0], between, between_weight)
    _fade_in(bursts[1], within, within_weight)
    last[0], last[1] = count, time


@inlined
def _fade_in(average: Floats, value: float, weight: float) -> None:
    keep = 1 - 1 / WINDOWS[-1]
    average[0], average[1] = average[0] * keep + weight * value + 1e-6, average[1] * keep + weight + 1e-6


@entry
def _find_usual(totals: Rows[_Sums], longest: Rows[_Sums], nodes: Rows[_Node]) -> bool:
    """Each node's usual service time, drawn toward its mean so far and that of all. False if nothing is known."""
    served = busy = 0.0
    for total in totals:
        served, busy = served + total.departures, busy + total.serving_time
    for number in range(len(nodes)):
        so_far = (totals[number].serving_time + busy / served) / (totals[number].departures + 1)
        nodes[number].usual = (longest[number].serving_time + so_far) / (longest[number].departures + 1)
    return served > 0 and busy > 0 and longest[0].time > 0


@entry
def _describe_windows(
    setting: _Setting, windows: Rows[Rows[_Sums]], means: Rows[Terms], nodes: Rows[_Node], traffic: Floats,
    service: Floats,
) -> None:  # fmt: skip
    """It also sets each node's worth and scale."""
    for number in range(len(nodes)):
        node, terms, longest = nodes[number], means[number], windows[-1][number]
        node.worth = terms.loss_price + terms.late_price + terms.wait_price * node.usual + TINY
        pace = (setting.jobs_per_unit if setting.serves else max(node.servers, 1)) / node.usual
        if setting.per_station:
            pace = pace * node.weight * node.usual  # the network divides by the arrivals in that time
        node.scale = node.worth * pace + TINY**2
        for window in range(len(windows)):
            sums, out = windows[window][number], traffic[number, window]
            time = _time(sums, longest)
            count, room = sums.arrivals + 0.5, sums.servers + TINY * time
            line = sums.slots if node.slots < UNLIMITED else sums.waiting_time + sums.servers
            out[0], out[1] = count / time * node.usual, (sums.servers if setting.serves else sums.slots) / time
            out[2], out[3] = min(sums.losses / count, 1.0), min(sums.late / count, 1.0)
            out[4] = min(sums.waiting_time / (line + TINY * time), 1.5)
            out[5], out[6] = min(sums.serving_time / room, 1.5), min(sums.blocked_time / room, 1.5)
            out[7] = math.log(count) / 4
            benefit = sums.benefit / (sums.probed + TINY) / node.scale
            out[8] = _clip(benefit * out[0] if setting.per_station else benefit, 3)

            out = service[number, window]
            out[0] = (sums.serving_time / node.usual + 2) / (sums.departures + 2)
            out[1] = min((sums.squares / node.usual**2 + 4 * _mean_square(longest, node)) / (sums.finished + 4), 100.0)
            out[2] = math.log1p(sums.departures) / 4


@entry
def _describe_evidence(windows: Rows[Rows[_Sums]], nodes: Rows[_Node], bursts: Floats, out: Floats) -> None:
    """A node's own shocks come first, and then their means over all nodes. `out` begins as zeros."""
    tests, noise, means = len(windows) - 1, bursts[0, 0] / bursts[0, 1] + 0.05, out[0, SHOCKS:]
    for number in range(len(nodes)):
        longest, shocks = windows[-1][number], out[number]
        spread = min(max(_mean_square(longest, nodes[number]) - 1, 0.05), 20)
        for test in range(tests):
            short, long = windows[test][number], windows[test + 1][number]
            times = _time(short, longest), _time(long, longest)
            shocks[test] = _shock((short.arrivals, long.arrivals), times, math.sqrt(max(noise, 1)))
            times = short.serving_time, long.serving_time
            shocks[tests + test] = _shock((short.departures, long.departures), times, spread)
        for test in range(SHOCKS):
            means[test] += shocks[test]
            shocks[test] = math.log1p(shocks[test])
        out[number, 24], out[number, 25] = math.log(windows[3][number].arrivals + 0.5) / 4, math.log(noise)
        out[number, 26] = 1 / math.sqrt(min(len(nodes), 10))
    for test in range(SHOCKS):
        mean = math.log(means[test] / len(nodes) + 0.2)
        for number in range(len(nodes)):
            out[number, SHOCKS + test] = mean


@entry
def _describe_context(
    setting: _Setting, longest: Rows[_Sums], means: Rows[Terms], nodes: Rows[_Node], priced: bool, bursts: Floats,
    context: Floats,
) -> None:  # fmt: skip
    """`context` is by (feature, node). The first nine never change, and 20 and 21 are of the edges."""
    scales = usuals = 0.0
    for node in nodes:
        scales, usuals = scales + node.scale, usuals + node.usual
    for number in range(len(nodes)):
        node, terms, sums, out = nodes[number], means[number], longest[number], context[:, number]
        out[9], out[10], out[11] = terms.loss_price / node.worth, terms.late_price / node.worth, terms.overflows
        out[12] = _clip(terms.stake / node.worth, 2)
        out[13] = _clip(terms.rent / (node.worth if priced else node.usual), 4)
        out[14], out[15] = terms.has_deadline, math.log1p(terms.within / node.usual)
        out[16] = math.log((sums.abandoned + 0.01) / (sums.waiting_time / node.usual + 0.5) + 0.03) / 2
        out[17] = math.sqrt(min(node.cost / node.scale, 4))
        out[18] = _clip(math.log(node.scale / (scales / len(nodes))), 3)
        out[19] = _clip(math.log(node.usual / (usuals / len(nodes))), 3)
        for measure in range(2):
            out[22 + measure] = math.log(bursts[measure, 0] / bursts[measure, 1] + 0.05)
        out[24] = setting.per_station


@inlined
def _time(sums: _Sums, longest: _Sums) -> float:
    return max(sums.time, TINY * longest.time)


@inlined
def _mean_square(longest: _Sums, node: _Node) -> float:
    """Of the service times in the long run, over the usual one."""
    return (longest.squares / node.usual**2 + 4) / (longest.finished + 2)


@inlined
def _clip(value: float, bound: float) -> float:
    return min(max(value, -bound), bound)


@inlined
def _shock(counts: tuple[float, float], exposures: tuple[float, float], dispersion: float) -> float:
    """In standard errors, and squared, how far the rate in a window is from that in the rest of the next longer one."""
    share = exposures[0] / max(exposures[1], 1e-300)
    variance = (counts[1] + 1) * share * max(1 - share, 0) * dispersion
    return (counts[0] - share * counts[1]) ** 2 / (variance + 0.25)
