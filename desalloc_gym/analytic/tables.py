"""A lumped network as arrays for the compiled code, and the columns of the row of integers that is its state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.analytic.lumping import Lumped
from desalloc_gym.model.distributions import Modulated

Records = NDArray[Any]


def _record(integers: str, reals: str = "") -> np.dtype[Any]:
    return np.dtype([(name, np.int64) for name in integers.split()] + [(name, np.float64) for name in reals.split()])


# `held`, `waiting`, `serving`, `length` and `phase` are columns of the state. `first` and `last` bound a range.
STATION = _record("servers blocks random held blocked first last")  # `blocked` is a list; the range is of its lines
DOOR = _record("station kind overflow waiting slots")
KIND = _record("station serving waiting line first last", "rate hazard")  # the range is of branches
SOURCE = _record("saturated phase phases offset first last")  # the range is of branches
BRANCH = _record("door", "chance")  # the door may be DEPART or SCRAP
# The items follow the length in the state. They are left out where they can only be `only`, which is otherwise -1.
LIST = _record("length only", "share")


class Tables(NamedTuple):
    stations: Records
    doors: Records
    kinds: Records
    sources: Records
    branches: Records
    lists: Records  # a line holds kinds; a list of blocked jobs holds origin * len(doors) + door
    phase_rates: NDArray[np.float64]  # from a source's offset, a square: arrivals on the diagonal, switches off it
    width: int


def tabulate(net: Lumped) -> Tables:
    """Stations are numbered in the order of `net.queues`. As origins, saturated sources follow them."""
    layout, regime = net.layout, net.regime
    station_of = {station: i for i, station in enumerate(net.queues)}
    origin_of = station_of | {~source: len(station_of) + i for i, source in enumerate(net.entry)}
    door_of = {door: i for i, door in enumerate(sorted(set(net.door.values())))}
    kind_of = {kind: i for i, kind in enumerate(sorted(set(net.kind.values())))}
    width = 1  # column 0 holds what is still to be done at this instant
    lists: list[tuple[int, int, float]] = []
    branches: list[tuple[int, float]] = []

    def column(span: int = 1) -> int:
        nonlocal width
        width += span
        return width - span

    def new_list(items: list[int], longest: int, share: float = 1.0) -> int:
        lists.append((column(1 + longest), -1, share) if len(items) > 1 else (column(), max(items, default=0), share))
        return len(lists) - 1

    def branch(odds: Mapping[int, float]) -> tuple[int, int]:
        first = len(branches)
        branches.extend((door_of.get(door, door), chance) for door, chance in net.by_door(odds).items())
        return first, len(branches)

    waiting = {queue: column() for queue in net.slots}
    stations, line_of = [], dict[int, int]()
    for station, queues in net.queues.items():
        table, servers = layout.stations[station], int(net.servers[station])
        waiters = [origin_of[origin] * len(door_of) + door_of[door] for origin, door in net.waiters[station]]
        blocked = new_list(waiters, sum(most for _, most in net.blocked_at_once(station)))
        # A job routed back joins its queue even if that is full, and its server may then take another queue's job.
        returns = any(net.door[kind] in net.by_door(net.onward(kind)) for kind in net.kinds[station])
        longest = sum(net.slots[queue] + servers * returns for queue in queues)
        for line in net.lines(station):
            line_of |= dict.fromkeys(line, new_list([kind_of[k] for k in line], longest, regime.shares[line[0]]))
        stations.append((servers, table.blocks, table.schedule == "random", column(), blocked, blocked + 1, len(lists)))

    doors = []
    for door in door_of:
        stop = layout.stops[door]
        kind, overflow = kind_of[net.kind[door]] if door in net.kind else -1, net.door.get(stop.overflow, -1)
        room = waiting[stop.queue], net.slots[stop.queue]
        doors.append((station_of[stop.station], kind, door_of.get(overflow, -1), *room))

    kinds = []
    for kind in kind_of:
        stop = layout.stops[kind]
        place = station_of[stop.station], column(), waiting[stop.queue], line_of[kind]
        kinds.append((*place, *branch(net.onward(kind)), net.service_rate(kind), net.hazard(kind)))

    sources, phase_rates = [], list[float]()
    for source, odds in net.entry.items():
        distribution = regime.arrivals[source]
        square = (
            distribution.jumps + np.diag(distribution.rates)
            if isinstance(distribution, Modulated)
            else np.eye(1) * (1 / distribution.mean if distribution else 0)
        )
        sources.append((distribution is None, column(), len(square), len(phase_rates), *branch(odds)))
        phase_rates += square.ravel().tolist()

    return Tables(
        np.array(stations, STATION),
        np.array(doors, DOOR),
        np.array(kinds, KIND),
        np.array(sources, SOURCE),
        np.array(branches, BRANCH),
        np.array(lists, LIST),
        np.array(phase_rates),
        width,
    )
