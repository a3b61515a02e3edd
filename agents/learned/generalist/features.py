"""What the generalist sees of each node of a network. No feature has a unit, or depends on the network's size.

A node is a station or, where slots are allocated, a queue. Worth is in what the objective counts: jobs or money.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from desalloc_gym.model import DEPART, Layout
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.sim import Record
from desalloc_gym.util.tables import Floats, Integers
from desalloc_gym.whatif import Estimator

MEMORY = 3  # intervals, over which the flows along the links are averaged
TINY = 1e-9

WINDOWS = np.array([1, 2, 4, 8, 16, 32, 128])  # the last so many intervals
TALLIES = ("arrivals", "losses", "abandoned", "late", "departures", "serving_time", "waiting_time", "blocked_time")
TIME, SERVERS, SLOTS, FINISHED, SQUARES, BENEFIT, PROBED, SUMS = range(len(TALLIES), len(TALLIES) + 8)  # further sums
PROBES = 4  # entries of a linked network whose what-if estimates are taken in one interval, which keeps the time linear
TRAFFIC, SERVICE, EVIDENCE, CONTEXT = 9, 3, 27, 25  # the numbers of features in each group

Tensor = Any  # an array of NumPy's or of PyTorch's, which need not be installed


class Flows(NamedTuple):
    downstream: Floats  # per edge, the share of its origin's jobs that take it, or would if they found the origin full
    upstream: Floats  # per edge, the share of its target's jobs that came by it
    means: Floats  # by node, the means over its jobs of the columns of `Graph.terms` and of what follows


class Graph:
    """Its edges are the links between stops, in their order, and then the overflows."""

    def __init__(self, layout: Layout) -> None:
        stops, weights, sign = layout.stops, layout.weights, layout.objective.sign
        self.node = layout.stop_queue if layout.resource == "slots" else layout.stop_station  # of each stop
        self.size = len(layout.queues if layout.resource == "slots" else layout.stations)
        self.gather = csr_array((np.ones(len(stops)), (self.node, np.arange(len(stops)))), (self.size, len(stops)))
        widths = [len(stop.targets) for stop in stops]
        self._firsts, self._origins = np.cumsum([0, *widths[:-1]]), np.repeat(np.arange(len(stops)), widths)
        self._targets = np.concatenate([stop.targets for stop in stops])
        self._overflow = np.array([stop.overflow for stop in stops])
        self._keys = self._origins * (len(stops) + 2) + self._targets
        self._by_key = np.argsort(self._keys)
        self._onward, self._spills = np.flatnonzero(self._targets >= 0), np.flatnonzero(self._overflow >= 0)
        self.origins = self.node[np.append(self._origins[self._onward], self._spills)]
        self.targets = self.node[np.append(self._targets[self._onward], self._overflow[self._spills])]

        self._entering, self._refusal = sign * weights["entered"], sign * weights["losses"]
        self._exit = sign * weights["exits"][self._origins] * (self._targets == DEPART)
        classes = np.array([stop.job_class for stop in stops]) + 1
        most = np.zeros((classes.max() + 1, 2))  # by class, the best reward and the worst penalty
        np.maximum.at(most, classes, np.column_stack([self._entering + sign * weights["exits"], -self._refusal]))
        within = np.array([stop.within for stop in stops])
        prices = most[classes].sum(axis=1), -sign * weights["late"], -sign * weights["waiting_time"]
        rules = np.isfinite(within), np.nan_to_num(within, posinf=0.0), self._overflow >= 0
        self.terms = np.column_stack([*prices, *rules])
        self._prospects = np.column_stack([most[classes, 0], np.zeros(len(stops))])
        self._came, self._refused = np.zeros((2, len(stops)))
        self._chosen = np.zeros(len(self._targets))

    def add(self, record: Record) -> None:
        tallies, routes, keep = record.counts.tallies, record.routes, 1 - 1 / MEMORY
        self._came = keep * self._came + tallies["arrivals"] + 0.01
        self._refused = keep * self._refused + tallies["losses"]
        self._chosen *= keep
        if len(routes):
            keys = routes["stop"].astype(np.int64) * (len(self._came) + 2) + routes["target"]
            links = self._by_key[np.searchsorted(self._keys, keys, sorter=self._by_key)]
            self._chosen += np.bincount(links, minlength=len(self._keys))

    def flows(self, rents: Floats) -> Flows:
        """`rents` has, by node, what the units that serve one job cost."""
        came = self._came
        chances = (self._chosen + 0.1) / np.add.reduceat(self._chosen + 0.1, self._firsts)[self._origins]
        full = np.minimum(self._refused / came, 1.0)
        stakes = self._stakes(chances, full, rents[self.node])

        sums = self.gather @ (came[:, None] * np.column_stack([self.terms, stakes, np.ones(len(came))]))
        totals = sums[:, -1] + TINY
        moving, spilling = (came[self._origins] * chances)[self._onward], came[self._spills]
        moved = np.append(moving * (1 - full[self._origins[self._onward]]), spilling * full[self._spills])
        downstream = np.append(moving, spilling) / totals[self.origins]
        return Flows(downstream, np.minimum(moved / totals[self.targets], 1.0), sums[:, :-1] / totals[:, None])

    def _stakes(self, chances: Floats, full: Floats, rents: Floats) -> Floats:
        """By stop, what serving a job adds over turning it away: to its worth, and to the rent that it takes elsewhere.

        The prospects of a job that comes to each stop are passed three stops further back at every call.
        """
        for _ in range(3):
            ahead = np.append(self._prospects, np.zeros((3, 2)), axis=0)  # the last three are for the ways out
            served = np.add.reduceat(chances[:, None] * ahead[self._targets], self._firsts)
            served[:, 0] += self._entering + np.add.reduceat(chances * self._exit, self._firsts)
            refused = ahead[self._overflow]
            refused[:, 0] += self._refusal
            self._prospects = served + full[:, None] * (refused - served)
            self._prospects[:, 1] += (1 - full) * rents
        return served - refused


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
        self._servers, self._slots, self._owners = servers[owners].astype(float), slots.astype(float), owners
        self._weights = layout.station_weights[owners]
        self.costs = np.zeros(size)
        self.costs[self.entries] = layout.costs * abs(layout.objective.spend)
        saturated = [stop for source in layout.sources if source.saturated for stop in source.targets]
        endless, share = slots >= UNLIMITED, (layout.budget or 0) / len(self.entries)
        self._fixed = np.broadcast_arrays(
            self.serves,
            layout.budget is not None,
            np.isin(np.arange(size), self.entries),
            np.array([station.blocks for station in layout.stations])[owners],
            np.isin(np.arange(size), self.graph.node[saturated]),
            endless,
            np.log1p(np.where(endless, 0, slots) if self.serves else np.full(size, share)) / 2,
            np.log(np.maximum(self._servers, 1)) * (not self.serves),
            np.log(layout.jobs_per_unit),
        )
        self._sums = np.zeros((WINDOWS[-1] + 1, size, SUMS))  # a ring of running totals
        self._intervals, self._outside = 0, (0, 0.0)  # the last interval's arrivals from outside, and its length
        self._bursts = np.ones((2, 2))  # for each measure of them, a sum and its weight

    def add(self, record: Record) -> None:
        ring, self._intervals = len(self._sums), self._intervals + 1
        self._sums[self._intervals % ring] = self._sums[(self._intervals - 1) % ring] + self._measure(record)
        self.graph.add(record)

    def features(self) -> Features | None:
        """None until a service has ended."""
        total = self._sums[self._intervals % len(self._sums)]
        earlier = self._sums[np.maximum(self._intervals - WINDOWS, 0) % len(self._sums)]
        sums = np.maximum(total - earlier, 0.0).T  # by (sum, node, window)
        came, lost, abandoned, late, done, serving, waiting, blocked = sums[:TIME]
        time, servers, slots, finished, squares, benefit, probed = sums[TIME:]
        served, busy = (total[:, TALLIES.index(name)] for name in ("departures", "serving_time"))
        if not (served.any() and busy.any() and time[0, -1]):
            return None
        usual = (serving[:, -1] + (busy + busy.sum() / served.sum()) / (served + 1)) / (done[:, -1] + 1)
        time, tau = np.maximum(time, TINY * time[0, -1]), usual[:, None]
        rents = self.costs * usual / self.layout.jobs_per_unit
        self.flows = self.graph.flows(rents if rents.any() else usual)
        lose, lateness, wait, deadline, within, spills, stake, rent = self.flows.means.T
        worth = lose + lateness + wait * usual + TINY
        pace = (self.layout.jobs_per_unit if self.serves else np.maximum(self._servers, 1)) / usual
        if self.layout.objective.per_station:
            pace = pace * self._weights * usual  # the network divides by the arrivals in that time
        self.scale = worth * pace + TINY**2

        count, room = came + 0.5, servers + TINY * time
        traffic = [
            count / time * tau,
            (servers if self.serves else slots) / time,
            np.minimum(lost / count, 1.0),
            np.minimum(late / count, 1.0),
            waiting / (np.where(self._slots[:, None] < UNLIMITED, slots, waiting + servers) + TINY * time),
            serving / room,
            blocked / room,
            np.log(count) / 4,
            benefit / (probed + TINY) / self.scale[:, None] * (count / time * tau) ** self.layout.objective.per_station,
        ]
        traffic[4:7] = np.minimum(traffic[4:7], 1.5)
        traffic[8] = np.clip(traffic[8], -3, 3)
        mean = (serving / tau + 2) / (done + 2)
        long_run = (squares[:, -1:] / tau**2 + 4) / (finished[:, -1:] + 2)
        square = np.minimum((squares / tau**2 + 4 * long_run) / (finished + 4), 100.0)
        bursts = np.log(self._bursts[:, 0] / self._bursts[:, 1] + 0.05)
        spread = np.clip(long_run - 1, 0.05, 20)
        changes = np.hstack(
            [_surprise(came, time, np.maximum(np.exp(bursts[0]), 1) ** 0.5), _surprise(done, serving, spread)]
        )
        shocks = changes**2
        evidence = np.empty((len(usual), EVIDENCE))
        evidence[:, :12], evidence[:, 12:24] = np.log1p(shocks), np.log(shocks.mean(axis=0) + 0.2)
        evidence[:, 24], evidence[:, 25] = np.log(count[:, 3]) / 4, bursts[0]
        evidence[:, 26] = min(len(usual), 10) ** -0.5
        context = np.empty((CONTEXT, len(usual)))
        context[:9] = self._fixed
        context[9:22] = (
            lose / worth,
            lateness / worth,
            spills,
            np.clip(stake / worth, -2, 2),
            np.clip(rent / (worth if rents.any() else usual), -4, 4),
            deadline,
            np.log1p(within / usual),
            np.log((abandoned[:, -1] + 0.01) / (waiting[:, -1] / usual + 0.5) + 0.03) / 2,
            np.sqrt(np.minimum(self.costs / self.scale, 4)),
            np.clip(np.log(self.scale / self.scale.mean()), -3, 3),
            np.clip(np.log(usual / usual.mean()), -3, 3),
            np.bincount(self.graph.origins, self.flows.downstream, len(usual)),
            np.minimum(np.bincount(self.graph.targets, self.flows.upstream, len(usual)), 2),
        )
        context[22:24], context[24] = bursts[:, None], self.layout.objective.per_station
        service = [mean, square, np.log1p(done) / 4]
        return Features(np.stack(traffic, axis=-1), np.stack(service, axis=-1), evidence, context.T)

    def _measure(self, record: Record) -> Floats:
        """By node, what this interval adds to each sum."""
        tallies, time, graph = record.counts.tallies, record.end - record.start, self.graph
        sums = np.zeros((graph.size, SUMS))
        sums[:, : len(TALLIES)] = graph.gather @ np.array([tallies[name] for name in TALLIES], float).T
        for _, station, servers in record.staffing.tolist():
            self._servers[self._owners == station] = servers
        (self._servers if self.serves else self._slots)[self.entries] = record.usable * self.layout.jobs_per_unit
        sums[:, TIME], sums[:, SERVERS], sums[:, SLOTS] = time, self._servers * time, self._slots % UNLIMITED * time
        durations = record.services["duration"]
        finished = np.isfinite(durations)
        nodes = graph.node[record.services["stop"][finished]]
        sums[:, FINISHED] = np.bincount(nodes, minlength=graph.size)
        sums[:, SQUARES] = np.bincount(nodes, durations[finished] ** 2, graph.size)
        if self.estimates:
            nodes, benefits = self._probe(record)
            sums[nodes, BENEFIT], sums[nodes, PROBED] = benefits, 1.0
        self._measure_bursts(record.arrivals["time"], time)
        return sums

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

    def _measure_bursts(self, moments: Floats, time: float) -> None:
        """How much more than Poisson's the arrivals from outside vary: between intervals, and from gap to gap."""
        self._bursts *= 1 - 1 / WINDOWS[-1]
        if time and self._outside[1]:
            count, length = self._outside
            ratio = (len(moments) / time - count / length) ** 2 * time * length / max(len(moments) + count, 1)
            self._bursts[0] += min(ratio, 0.5 + 6 * self._bursts[0, 0] / self._bursts[0, 1]), 1  # a change is no noise
        if len(moments) > 2 and moments[-1] > moments[0]:
            gaps, weight = np.diff(moments), min(len(moments) / 20, 1)
            self._bursts[1] += weight * min(len(gaps) * (gaps @ gaps) / gaps.sum() ** 2 - 1, 20), weight
        self._bursts += 1e-6
        self._outside = len(moments), time


def _surprise(counts: Floats, exposures: Floats, dispersion: Floats) -> Floats:
    """In standard errors, how far the rate in each window is from that in the rest of the next longer one."""
    share = exposures[:, :-1] / np.maximum(exposures[:, 1:], 1e-300)
    variance = (counts[:, 1:] + 1) * share * np.maximum(1 - share, 0) * dispersion
    return (counts[:, :-1] - share * counts[:, 1:]) / np.sqrt(variance + 0.25)
