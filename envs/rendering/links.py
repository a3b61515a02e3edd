"""The links of a network, and the traffic on them. A node is a station or, numbered after the stations, a source."""

import functools
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.model import Layout


class Link(NamedTuple):
    origin: int
    target: int
    overflow: bool  # whether jobs take it because its origin is full


@functools.lru_cache(maxsize=8)
def connections(layout: Layout) -> dict[Link, list[tuple[int, int]]]:
    """Each link, with the pairs of stops that it stands for. A link from a source has no first stop, but -1."""
    found: dict[Link, list[tuple[int, int]]] = {}
    for number, source in enumerate(layout.sources, len(layout.stations)):
        for target in source.targets:
            found.setdefault(Link(number, layout.stops[target].station, False), []).append((-1, target))
    for number, stop in enumerate(layout.stops):
        for target, overflow in (*((target, False) for target in stop.targets), (stop.overflow, True)):
            if target >= 0:
                link = Link(stop.station, layout.stops[target].station, overflow)
                found.setdefault(link, []).append((number, target))
    return found


class Traffic:
    """Jobs are counted at stops, so a link is given the smaller of the counts at its ends.

    That is exact where either end has no other link, and otherwise an upper bound.
    """

    def __init__(self, layout: Layout, links: list[Link]) -> None:
        pairs = connections(layout)
        rows = [(number, link.overflow, *pair) for number, link in enumerate(links) for pair in pairs[link]]
        self._link, self._overflow, self._from, self._to = np.array(rows, np.int64).reshape(-1, 4).T
        self._count = len(links)

    def jobs(self, tallies: Any) -> Any:
        """For each link, how many jobs took it."""
        origin, target = tallies[self._from], tallies[self._to]
        sent = np.where(self._overflow, origin["losses"], origin["departures"] - origin["exits"])
        inside = np.minimum(sent, target["arrivals"] - target["offered"])
        return np.bincount(self._link, np.where(self._from < 0, target["offered"], inside), self._count)
