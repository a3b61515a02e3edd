"""Joining records in time, and cutting them by part."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from desalloc_gym.model import AllocationSpace, Layout
from desalloc_gym.model.layout import altered
from desalloc_gym.sim import SERVING, Record
from desalloc_gym.sim.counts import Counts, added
from desalloc_gym.sim.record import Service
from desalloc_gym.sim.recorded_streams import waiting_at_start
from desalloc_gym.util.tables import R, Rows


def under_way(record: Record) -> Rows[Service]:
    """The services that had begun before the interval."""
    return record.services[: np.count_nonzero(record.contents["activity"] == SERVING)]


def joined(records: Sequence[Record]) -> Record:
    """The record of one long interval, from those of consecutive intervals under one allocation."""
    first, last = records[0], records[-1]
    if any(b.start != a.end or (b.allocation != a.allocation).any() for a, b in pairwise(records)):
        raise ValueError("only consecutive intervals under one allocation can be joined")
    services = _continued([(record.services, len(under_way(record))) for record in records], "duration")
    waits = _continued([(r.waits, waiting_at_start(r)) for r in records], "wait") if first.layout.timed else first.waits

    counts = [record.counts for record in records]
    weights = [count.base for count in counts]
    objective = float(np.dot(weights, [count.objective for count in counts]) / (sum(weights) or 1.0))
    total = Counts(first.layout, last.end - first.start, objective, reduce(added, (c.tallies for c in counts)))
    names = "arrivals", "routes", "grants", "staffing"
    tables: dict[str, Any] = {name: _concatenated([getattr(record, name) for record in records]) for name in names}
    return replace(first, end=last.end, services=services, waits=waits, counts=total, **tables)


def _continued(tables: Sequence[tuple[Rows[R], int]], length: str) -> Rows[R]:
    """One table from several, each of which begins with this many rows whose `length` the last left unknown."""
    pieces = [tables[0][0], *(table[carried:] for table, carried in tables[1:])]
    whole, unfinished, row = _concatenated(pieces), np.zeros(0, np.int64), 0
    for number, ((table, carried), piece) in enumerate(zip(tables, pieces, strict=True)):
        if number:
            whole[unfinished] = table[:carried]
        rows = np.concatenate([unfinished, np.arange(row, row + len(piece))])
        unfinished, row = rows[np.isnan(whole[length][rows])], row + len(piece)
    return whole


def _concatenated(tables: Sequence[Rows[R]]) -> Rows[R]:
    # As bytes, because NumPy copies records field by field.
    return np.concatenate([np.ascontiguousarray(table).view(np.uint8) for table in tables]).view(tables[0].dtype)


class Part:
    """Stations that no others can affect, as a network of their own. It has no budget."""

    def __init__(self, whole: Layout, number: int) -> None:
        stations = np.flatnonzero(whole.parts == number).tolist()
        self._stops = np.flatnonzero(whole.parts[whole.stop_station] == number)
        self.entries = np.flatnonzero(whole.parts[whole.entry_station] == number)  # positions in a whole allocation
        stops, entries = self._stops.tolist(), self.entries.tolist()
        queues = sorted({whole.stops[stop].queue for stop in stops})
        station, queue, stop = ({old: new for new, old in enumerate(kept)} for kept in (stations, queues, stops))
        sources = [i for i, source in enumerate(whole.sources) if not stop.keys().isdisjoint(source.targets)]

        def targets(among: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(stop.get(target, target) for target in among if target < 0 or target in stop)

        source = {old: new for new, old in enumerate(sources)}
        space, holders = whole.space, {"slots": queue, "servers": station, "population": source}[whole.resource]
        self.layout = altered(
            whole,
            stations=tuple(whole.stations[i] for i in stations),
            queues=tuple(replace(q, station=station[q.station]) for q in map(whole.queues.__getitem__, queues)),
            stops=tuple(
                replace(
                    s,
                    station=station[s.station],
                    queue=queue[s.queue],
                    targets=targets(s.targets),
                    overflow=stop.get(s.overflow, s.overflow),
                )
                for s in map(whole.stops.__getitem__, stops)
            ),
            sources=tuple(replace(whole.sources[i], targets=targets(whole.sources[i].targets)) for i in sources),
            classes=tuple(replace(job_class, path=targets(job_class.path)) for job_class in whole.classes),
            space=AllocationSpace(
                tuple(space.names[i] for i in entries),
                tuple(space.low[entries].tolist()),
                tuple(space.high[entries].tolist()),
            ),
            entries=tuple(holders[whole.entries[i]] for i in entries),
            shrink="overflow",  # units never move within a part
            move_cost=0.0,
            startup=0.0,
        )
        self._kept = {"stop": self._stops, "target": self._stops, "source": np.array(sources), "entry": self.entries}
        self._has_stop = whole.parts[whole.stop_station] == number

    def cut(self, record: Record) -> Record:
        """What sensors in this part alone would have logged. Its counts have no objective."""
        contents, has = record.contents, self._has_stop
        present = has[np.where(contents["stop"] < 0, contents["target"], contents["stop"])]
        return replace(
            record,
            layout=self.layout,
            allocation=record.allocation[self.entries],
            usable=record.usable[self.entries],
            contents=self._renumbered(contents[present]),
            missed=record.missed[present[: len(record.missed)]],
            waits=self._renumbered(record.waits.compress(has[record.waits["stop"]])),
            arrivals=self._renumbered(record.arrivals.compress(has[record.arrivals["stop"]])),
            services=self._renumbered(record.services.compress(has[record.services["stop"]])),
            routes=self._renumbered(record.routes.compress(has[record.routes["stop"]])),
            grants=self._renumbered(record.grants[np.isin(record.grants["entry"], self.entries)]),
            counts=Counts(self.layout, record.counts.time, np.nan, record.counts.tallies[self._stops]),
        )

    def _renumbered(self, table: Rows[R]) -> Rows[R]:
        for name in self._kept.keys() & table.dtype.names if len(table) else ():
            table[name] = np.where(table[name] < 0, table[name], np.searchsorted(self._kept[name], table[name]))
        return table
