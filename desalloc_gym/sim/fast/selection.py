"""Recognising the shapes of network that have a faster way than the event loop."""

import functools
from typing import NamedTuple

from desalloc_gym.model import DEPART, Layout, Scenario
from desalloc_gym.model.features import ANY_OBJECTIVE, DISTRIBUTIONS, UNITS, Supports
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.sim.fast.departure_times import DepartureTimes
from desalloc_gym.sim.fast.server_pools import ARRIVALS
from desalloc_gym.sim.kernel.state import FEED_FORWARD, FLOW_LINE, GENERAL, PARALLEL, SERVER_POOLS

MOST_STATIONS = 256  # the working space grows with the stations times a batch of jobs
MOST_UNITS = 2_000
MOST_SERVERS = 256  # at a station; each start of a service goes through them all
BATCH = 1024

SINGLE_SERVERS = "allocated slots, queues, blocking, priorities, move costs"
LINE = "saturated sources, onward routing, random routing"
PARALLEL_SUPPORTS = Supports(SINGLE_SERVERS, "outside arrivals", DISTRIBUTIONS, ANY_OBJECTIVE)
# An instant service would make the order of events within an instant matter.
FLOW_LINE_SUPPORTS = Supports(SINGLE_SERVERS, LINE, "general service, breakdowns", ANY_OBJECTIVE)
# Only the event loop knows in which order to record events that tie, as those of other distributions may.
RECORDING_SUPPORTS = Supports(SINGLE_SERVERS, LINE, "outside arrivals, breakdowns", ANY_OBJECTIVE)
POOLS = (
    UNITS,
    "outside arrivals, classes that share a station, class queues, priorities, move costs",
    "decimal times, several jobs per unit, general arrivals, modulated arrivals, general service, breakdowns",
    ANY_OBJECTIVE.replace("an objective in serving_time, ", ""),
)
SERVER_POOLS_SUPPORTS = Supports(*POOLS, "overflow, logs, instant service, patience, deadlines, unlimited queues")
FEED_FORWARD_SUPPORTS = Supports(*POOLS, "onward routing")


class FlowLine(NamedTuple):
    order: tuple[int, ...]  # the stations along the flow; those of the bank in the order in which they win a tie
    bank: tuple[int, int]  # its first position and its end, or twice the number of stations


def shape_of(scenario: Scenario) -> int:
    layout = scenario.layout
    if len(layout.stations) > MOST_STATIONS:
        return GENERAL
    if scenario.features <= PARALLEL_SUPPORTS.features:
        return PARALLEL
    if scenario.features <= FLOW_LINE_SUPPORTS.features and flow_line(layout):
        return FLOW_LINE
    return shape_of_pools(layout, scenario.features)


def recording_shape_of(scenario: Scenario) -> int:
    """That of a run with records. Pools are left out, since a record has the event loop's `serving_time` to the bit."""
    shape = shape_of(scenario)
    return shape if shape in (PARALLEL, FLOW_LINE) and scenario.features <= RECORDING_SUPPORTS.features else GENERAL


@functools.lru_cache(maxsize=16)
def shape_of_pools(layout: Layout, features: frozenset[str]) -> int:
    """Which form of `run_pools` suits a network with these features, or GENERAL."""
    if len(layout.stations) > MOST_STATIONS:
        return GENERAL
    if features <= SERVER_POOLS_SUPPORTS.features:
        return SERVER_POOLS if _may_abandon_unseen(layout) else GENERAL
    rank = {station: position for position, station in enumerate(layout.downstream_first)}
    forward = all(rank[origin] > rank[target] for origin, target in layout.links)
    return FEED_FORWARD if forward and features <= FEED_FORWARD_SUPPORTS.features else GENERAL


def _may_abandon_unseen(layout: Layout) -> bool:
    """Whether it is soon enough to learn that a job has gone when its turn comes. A finite queue must know its room."""
    queues = {stop.queue for stop in layout.stops if stop.impatient}
    if queues and (layout.resource == "slots" or "waiting_time" in layout.objective.above):
        return False
    return all(layout.queues[queue].slots == UNLIMITED for queue in queues)


def first_pool(layout: Layout, shape: int) -> int:
    """The jobs to make room for at once. Single servers would ask for it all in their first round."""
    places = sum(int(each.sum()) for each in layout.capacities(layout.start)) if shape in (PARALLEL, FLOW_LINE) else 0
    return min(places, 250)


def new_departure_times(
    layout: Layout, shape: int, pool: int, batch: int = BATCH, *, recording: bool = False
) -> DepartureTimes:
    if shape == FLOW_LINE and (line := flow_line(layout)):
        return DepartureTimes.sized(line.order, line.bank, max(batch, pool), pool, parallel=False, recording=recording)
    if shape == PARALLEL:
        stations, batch = range(len(layout.stations)), max(batch, 64 * len(layout.stations))
        return DepartureTimes.sized(stations, (0, 0), batch, pool, parallel=True, recording=recording)
    if shape == GENERAL:
        return DepartureTimes.sized((), (0, 0), 0, 0, parallel=False)
    passing = ARRIVALS + pool if shape == FEED_FORWARD else 0
    return DepartureTimes.for_pools(layout.downstream_first[::-1], MOST_SERVERS, ARRIVALS, passing)


@functools.lru_cache(maxsize=16)
def flow_line(layout: Layout) -> FlowLine | None:
    """The stations as a line that blocks, with at most one parallel bank, if they form one. Each has one stop."""
    source, count = layout.sources[0], len(layout.stations)
    if count > MOST_STATIONS:
        return None
    order: list[int] = []
    bank, stage = (count, count), source.targets
    while stage != (DEPART,):
        onward = {layout.stops[stop].targets for stop in stage if stop >= 0}
        if min(stage) < 0 or len(onward) > 1 or set(stage) & set(order):
            return None
        if len(stage) > 1:
            if not order or bank != (count, count) or onward == {(DEPART,)}:
                return None
            bank = (len(order), len(order) + len(stage))
        order += sorted(stage, key=layout.downstream_first.index)
        stage = onward.pop()
    blocks = all(layout.stations[station].blocks for station in order[1:])
    return FlowLine(tuple(order), bank) if blocks and len(order) == count else None
