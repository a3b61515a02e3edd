"""A network as a graph, and what a job is worth at each of its nodes.

A node is a station or, where slots are allocated, a queue. Worth is in what the objective counts: jobs or money.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from desalloc_gym.model import DEPART, Layout
from desalloc_gym.sim import Record

MEMORY = 3  # intervals, over which the flows along the links are averaged
TINY = 1e-9


class Flows(NamedTuple):
    downstream: Any  # per edge, the share of its origin's jobs that take it, or would if they found the origin full
    upstream: Any  # per edge, the share of its target's jobs that came by it
    means: Any  # by node, the means over its jobs of the columns of `Graph.terms` and of what follows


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

    def flows(self, rents: Any) -> Flows:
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

    def _stakes(self, chances: Any, full: Any, rents: Any) -> Any:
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
