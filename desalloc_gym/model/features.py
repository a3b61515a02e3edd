"""The features that a scenario may have, and how a shortcut says which of them it supports.

A shortcut is anything that answers without the event loop: a fast path, a formula, a planner or a decomposition. It
declines a scenario with any feature that it does not list. So a new feature is slow at first, and never ignored.
"""

import functools
import math
from collections.abc import Callable
from typing import get_args

from desalloc_gym.model.distributions import Empirical, Exponential, Modulated
from desalloc_gym.model.figures import TALLIES, Base
from desalloc_gym.model.layout import SCRAP, UNLIMITED, Layout
from desalloc_gym.model.regime import Regime, Trace

OF_LAYOUT: dict[str, Callable[[Layout], bool]] = {
    "allocated slots": lambda n: n.resource == "slots",
    "allocated servers": lambda n: n.resource == "servers",
    "allocated populations": lambda n: n.resource == "population",
    "queues": lambda n: n.resource == "slots" or any(queue.slots for queue in n.queues),
    "several servers": lambda n: n.resource == "servers" or any(station.servers != 1 for station in n.stations),
    "outside arrivals": lambda n: not all(source.saturated for source in n.sources),
    "saturated sources": lambda n: any(source.saturated for source in n.sources),
    "several sources": lambda n: len(n.sources) > 1,
    "onward routing": lambda n: any(max(stop.targets) >= 0 for stop in n.stops),
    "random routing": lambda n: any(len(stop.targets) > 1 for stop in n.stops),
    "scrap": lambda n: any(SCRAP in stop.targets for stop in n.stops),
    "overflow": lambda n: any(stop.overflow >= 0 for stop in n.stops),
    "blocking": lambda n: any(station.blocks for station in n.stations),
    "classes that share a station": lambda n: len(n.stops) > len(n.stations),
    "class queues": lambda n: len(n.queues) > len(n.stations),
    "priorities": lambda n: any(station.schedule == "priority" for station in n.stations),
    "random scheduling": lambda n: any(station.schedule == "random" for station in n.stations),
    "start-up times": lambda n: n.startup > 0,
    "units that move once vacant": lambda n: n.shrink == "wait",
    "move costs": lambda n: n.move_cost > 0,
    "decimal times": lambda n: n.decimal_times,
    "patience": lambda n: any(stop.impatient for stop in n.stops),
    "deadlines": lambda n: any(stop.within < math.inf for stop in n.stops),
    "unlimited queues": lambda n: any(queue.slots == UNLIMITED for queue in n.queues),
    "several jobs per unit": lambda n: n.jobs_per_unit > 1,
    "staffing changes": lambda n: bool(n.restaffed),
    "unlimited servers": lambda n: any(station.servers == UNLIMITED for station in n.stations),
    "populations": lambda n: any(source.population is not None for source in n.sources),
    "re-entrant paths": lambda n: any(stop.visit for stop in n.stops),
}
OF_REGIME: dict[str, Callable[[Regime], bool]] = {
    "logs": lambda r: any(isinstance(gaps, Trace) for gaps in r.arrivals),
    "own routes": lambda r: any(isinstance(gaps, Trace) and gaps.firsts is not None for gaps in r.arrivals),
    "saturated logs": lambda r: any(isinstance(gaps, Trace) and gaps.saturated for gaps in r.arrivals),
    "general arrivals": lambda r: not all(isinstance(gaps, Exponential | Modulated | None) for gaps in r.arrivals),
    "modulated arrivals": lambda r: any(isinstance(gaps, Modulated) for gaps in r.arrivals),
    "general service": lambda r: not all(isinstance(service, Exponential) for service in r.service),
    "instant service": lambda r: any(isinstance(s, Empirical) and min(s.values) == 0 for s in r.service),
    "breakdowns": lambda r: any(r.breakdowns),
}


def objectives(above: str, below: str) -> str:
    """The features of the objectives that weigh only the tallies `above`, over one of `below`."""
    return ", ".join(
        [*(f"an objective in {t}" for t in above.split()), *(f"an objective over {b}" for b in below.split())]
    )


# Groups, to keep declarations short. A new feature joins a group only once all who name the group support it.
UNITS = "allocated slots, allocated servers, queues, several servers"
SOURCES = "outside arrivals, saturated sources, several sources"
ROUTING = "onward routing, random routing, scrap, overflow, blocking"
CLASSES = "classes that share a station, class queues, priorities, random scheduling"
MOVES = "start-up times, units that move once vacant, move costs"
DISTRIBUTIONS = "general arrivals, modulated arrivals, general service, instant service, breakdowns"
NETWORKS = ", ".join((UNITS, SOURCES, ROUTING, CLASSES, MOVES, DISTRIBUTIONS, "logs, decimal times"))
WAITING = "patience, deadlines, unlimited queues, several jobs per unit"
CLOSED = "populations, allocated populations, re-entrant paths, unlimited servers"
COUNTING_OBJECTIVES = objectives("entered losses lost exits spend", "offered time arrivals")
ANY_OBJECTIVE = objectives(" ".join(TALLIES), " ".join(get_args(Base)))
FEATURES = frozenset([*OF_LAYOUT, *OF_REGIME, *ANY_OBJECTIVE.split(", ")])


def features(layout: Layout, *regimes: Regime) -> frozenset[str]:
    if not regimes:
        return _of_layout(layout)
    kinds = {(*map(_kind, r.arrivals), id(r.service), id(r.breakdowns)): r for r in regimes}.values()
    return _of_layout(layout).union(name for name, has in OF_REGIME.items() if any(map(has, kinds)))


def _kind(arrivals: object) -> object:
    """The rows of a timetable differ only in their rates, so one can stand for thousands."""
    return arrivals if isinstance(arrivals, Trace) else type(arrivals)


@functools.lru_cache(maxsize=64)
def _of_layout(layout: Layout) -> frozenset[str]:
    weighed = objectives(" ".join(layout.objective.above), layout.objective.below).split(", ")
    return frozenset([*weighed, *(name for name, has in OF_LAYOUT.items() if has(layout))])


class Supports:
    """The features that one shortcut handles, given as lists with commas."""

    def __init__(self, *lists: str) -> None:
        self.features = frozenset(", ".join(lists).split(", "))
        if unknown := self.features - FEATURES:
            raise LookupError(f"there is no feature {min(unknown)!r}")

    def lacking(self, layout: Layout, *regimes: Regime) -> str:
        """The features of this network that it does not handle, in words."""
        return ", ".join(sorted(features(layout, *regimes) - self.features))

    def covers(self, layout: Layout, *regimes: Regime) -> bool:
        return features(layout, *regimes) <= self.features
