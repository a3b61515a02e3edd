"""A network as the generalist sees it: where jobs have lately gone, and what each node's jobs are worth.

A node is a station or, where slots are allocated, a queue. Worth is in what the objective counts: jobs or money.
"""

from typing import NamedTuple

import numpy as np

from desalloc_gym.jit.decorators import entry, inlined
from desalloc_gym.model import DEPART, Layout
from desalloc_gym.sim import Record
from desalloc_gym.util.tables import Floats, Row, Rows, int64, rows

MEMORY = 3  # intervals, over which the flows along the links are averaged
TINY = 1e-9


class Terms(Row):
    """Of a stop's jobs, or the means over a node's."""

    loss_price: float
    late_price: float
    wait_price: float
    has_deadline: float
    within: float
    overflows: float
    stake: float  # what serving a job adds to its worth, over turning it away
    rent: float  # and to what the units that serve it elsewhere cost


class _Stop(Terms):
    node: int64
    first_link: int64
    end_link: int64
    overflow: int64
    entering: float  # these two are what it is worth to let a job in, and to refuse it
    refusal: float
    came: float  # these two are fading counts
    refused: float
    worth_ahead: float  # the prospects of a job that comes here
    rent_ahead: float
    worth_refused: float  # and of one that is turned away
    rent_refused: float


class _Link(Row):
    target: int64
    exit: float  # what it is worth to leave by it
    chosen: float  # a fading count
    chance: float


class Flows(NamedTuple):
    downstream: Floats  # per edge, the share of its origin's jobs that take it, or would if they found the origin full
    upstream: Floats  # per edge, the share of its target's jobs that came by it
    means: Rows[Terms]  # per node
    jobs: Floats  # per node


class Graph:
    """Its edges are the links between stops, in their order, and then the overflows."""

    def __init__(self, layout: Layout) -> None:
        stops, weights, sign = layout.stops, layout.weights, layout.objective.sign
        self.node = layout.stop_queue if layout.resource == "slots" else layout.stop_station  # of each stop
        self.size = len(layout.queues if layout.resource == "slots" else layout.stations)
        widths = [len(stop.targets) for stop in stops]
        origins, targets = np.repeat(np.arange(len(stops)), widths), np.concatenate([stop.targets for stop in stops])
        overflow, within = np.array([stop.overflow for stop in stops]), np.array([stop.within for stop in stops])
        self._keys = origins * (len(stops) + 2) + targets
        self._by_key = np.argsort(self._keys)
        self.origins = self.node[np.append(origins[targets >= 0], np.flatnonzero(overflow >= 0))]
        self.targets = self.node[np.append(targets[targets >= 0], overflow[overflow >= 0])]

        entering, refusal = sign * weights["entered"], sign * weights["losses"]
        classes = np.array([stop.job_class for stop in stops]) + 1
        most = np.zeros((classes.max() + 1, 2))  # by class, the best reward and the worst penalty
        np.maximum.at(most, classes, np.column_stack([entering + sign * weights["exits"], -refusal]))
        self._links = rows(
            _Link, len(targets), target=targets, exit=sign * weights["exits"][origins] * (targets == DEPART)
        )
        self._stops = rows(
            _Stop,
            len(stops),
            loss_price=most[classes].sum(axis=1),
            late_price=-sign * weights["late"],
            wait_price=-sign * weights["waiting_time"],
            has_deadline=np.isfinite(within),
            within=np.nan_to_num(within, posinf=0.0),
            overflows=overflow >= 0,
            node=self.node,
            first_link=np.cumsum(widths) - widths,
            end_link=np.cumsum(widths),
            overflow=overflow,
            entering=entering,
            refusal=refusal,
            worth_ahead=most[classes, 0],
        )

    def add(self, record: Record) -> None:
        stops, tallies, routes, keep = self._stops, record.counts.tallies, record.routes, 1 - 1 / MEMORY
        stops["came"] = keep * stops["came"] + tallies["arrivals"] + 0.01
        stops["refused"] = keep * stops["refused"] + tallies["losses"]
        self._links["chosen"] *= keep
        if len(routes):
            keys = routes["stop"].astype(np.int64) * (len(stops) + 2) + routes["target"]
            links = self._by_key[self._keys.searchsorted(keys, sorter=self._by_key)]
            self._links["chosen"] += np.bincount(links, minlength=len(self._keys))

    def flows(self, rents: Floats) -> Flows:
        """`rents` has, by node, what the units that serve one job cost."""
        edges = len(self.origins)
        flows = Flows(np.empty(edges), np.empty(edges), rows(Terms, self.size), np.zeros(self.size))
        _find_flows(self._stops, self._links, rents, flows)
        return flows


@entry
def _find_flows(stops: Rows[_Stop], links: Rows[_Link], rents: Floats, flows: Flows) -> None:
    for stop in stops:
        choices = 0.0
        for link in links[stop.first_link : stop.end_link]:
            choices += link.chosen + 0.1
        for link in links[stop.first_link : stop.end_link]:
            link.chance = (link.chosen + 0.1) / choices
        flows.jobs[stop.node] += stop.came
    for _ in range(3):
        _pass_back(stops, links, rents)

    edge = 0
    for stop in stops:
        _add_terms(flows.means[stop.node], stop, stop.came / (flows.jobs[stop.node] + TINY))
        for link in links[stop.first_link : stop.end_link]:
            if link.target >= 0:
                _set_edge(flows, edge, stop, stops[link.target], link.chance, 1 - _full(stop))
                edge += 1
    for stop in stops:
        if stop.overflow >= 0:
            _set_edge(flows, edge, stop, stops[stop.overflow], 1.0, _full(stop))
            edge += 1


@inlined
def _pass_back(stops: Rows[_Stop], links: Rows[_Link], rents: Floats) -> None:
    """Work out each stop's stake and rent from the prospects at the next, and then its own prospects."""
    for stop in stops:
        stop.worth_refused, stop.rent_refused = stop.refusal, 0.0
        if stop.overflow >= 0:
            stop.worth_refused += stops[stop.overflow].worth_ahead
            stop.rent_refused += stops[stop.overflow].rent_ahead
        stop.stake, stop.rent = stop.entering - stop.worth_refused, -stop.rent_refused
        for link in links[stop.first_link : stop.end_link]:
            stop.stake += link.chance * (stops[link.target].worth_ahead if link.target >= 0 else link.exit)
            stop.rent += link.chance * (stops[link.target].rent_ahead if link.target >= 0 else 0.0)
    for stop in stops:
        stop.worth_ahead = stop.worth_refused + (1 - _full(stop)) * stop.stake
        stop.rent_ahead = stop.rent_refused + (1 - _full(stop)) * (stop.rent + rents[stop.node])


@inlined
def _full(stop: _Stop) -> float:
    return min(stop.refused / stop.came, 1.0)


@inlined
def _add_terms(means: Terms, stop: _Stop, share: float) -> None:
    means.loss_price += share * stop.loss_price
    means.late_price += share * stop.late_price
    means.wait_price += share * stop.wait_price
    means.has_deadline += share * stop.has_deadline
    means.within += share * stop.within
    means.overflows += share * stop.overflows
    means.stake += share * stop.stake
    means.rent += share * stop.rent


@inlined
def _set_edge(flows: Flows, edge: int, origin: _Stop, target: _Stop, chance: float, taken: float) -> None:
    """Of the origin's jobs, the share `chance` would take the edge, and `taken` of those did."""
    jobs = origin.came * chance
    flows.downstream[edge] = jobs / (flows.jobs[origin.node] + TINY)
    flows.upstream[edge] = min(jobs * taken / (flows.jobs[target.node] + TINY), 1.0)
