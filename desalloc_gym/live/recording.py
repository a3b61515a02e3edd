"""From a table of visits to the record that the simulator would have made of the same events."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.live.handover import Handover
from desalloc_gym.live.observed_jobs import NEW, deadlines, is_late
from desalloc_gym.model import DEPART, Allocation, Layout
from desalloc_gym.sim import BLOCKED, SERVING, WAITING, Counts, Record
from desalloc_gym.sim.record import NONE, Arrival, Content, Route, Service, Staffing, Tally, Wait
from desalloc_gym.util.tables import rows as table_of


class Interval(NamedTuple):
    start: float
    end: float
    allocation: Allocation  # the one that was in force
    jobs: Any  # VISIT: all that were there at some time in it
    staffing: list[Any]  # the time, station and servers of each change


class Recorder:
    """Give it the intervals in turn. Its records have no objective yet."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self._handover = layout, Handover(layout)
        self._servers = {station: layout.stations[station].servers for station in layout.restaffed}
        # For each saturated source, when its last job entered and where.
        self._fed = {i: (0.0, source.targets[0]) for i, source in enumerate(layout.sources) if source.saturated}

    def record(self, interval: Interval) -> Record:
        (start, end, units, visits, _), layout = interval, self.layout
        contents, missed = self._contents(visits, start)
        tallies = _tallies(visits, layout, start, end)
        staffing = self._staffing(interval, tallies)
        usable, grants = self._handover.interval(units, visits, start, end)
        return replace(
            Record.blank(layout, units, start),
            end=end,
            contents=contents,
            arrivals=self._arrivals(visits, start),
            services=_services(visits, end),
            routes=_routes(visits, layout, end),
            usable=usable,
            grants=grants,
            counts=Counts(layout, end - start, 0.0, tallies),
            waits=_waits(visits, layout, end),
            missed=missed if layout.timed else missed[:0],
            staffing=staffing,
        )

    def _contents(self, visits: Any, start: float) -> tuple[Any, Any]:
        """The jobs that wait or are served, in the order in which they began to; then each station's blocked line."""
        held = visits[visits["was"] != NEW]
        blocked = held["was"] == BLOCKED
        since = np.select([blocked, held["was"] == SERVING], [held["end"], held["start"]], held["arrival"])
        target = np.where(blocked, held["target"], NONE)
        rows = table_of(Content, len(held), activity=held["was"], stop=held["stop"], target=target, source=NONE)
        rows["since"], order, missed = since, _in_turn(held, since), held["missed"]
        rows, since, missed = rows[order], since[order], missed[order]
        for source, (time, stop) in self._fed.items() if start else ():  # its next job is always blocked
            stop = next(iter(visits["stop"][(visits["was"] == NEW) & (visits["source"] == source)]), stop)
            timer = table_of(Content, 1, activity=BLOCKED, stop=NONE, target=stop, source=source, since=start)
            rows, since, missed = np.concatenate([rows, timer]), np.append(since, time), np.append(missed, False)
        line = np.where(rows["activity"] == BLOCKED, self.layout.stop_station[rows["target"]], NONE)
        order = np.lexsort((since * (line >= 0), line))
        return rows[order], missed[order]

    def _arrivals(self, visits: Any, start: float) -> Any:
        """The job of a saturated source arrives as the one before it enters. Where the last is bound is not known."""
        new = visits[(visits["was"] == NEW) & (visits["source"] != NONE)]
        rows = table_of(Arrival, len(new), time=new["arrival"], source=new["source"], stop=new["stop"])
        for source, (_, stop) in self._fed.items():
            own = np.flatnonzero(rows["source"] == source)
            stops = np.append(rows["stop"][own], rows["stop"][own[-1]] if len(own) else stop)
            if len(own):
                self._fed[source], rows["stop"][own] = (rows["time"][own[-1]], stops[-1]), stops[1:]
            if not start:
                rows = np.concatenate([table_of(Arrival, 1, time=0.0, source=source, stop=stops[0]), rows])
        return rows

    def _staffing(self, interval: Interval, tallies: Any) -> Any:
        rows = [*((interval.start, *pair) for pair in self._servers.items()), *map(tuple, interval.staffing)]
        self._servers = {station: self.layout.stations[station].servers for station in self._servers}
        for time, station, servers in rows:
            first_stop = np.searchsorted(self.layout.stop_station, station)
            tallies["extra_servers"][first_stop] += (servers - self._servers[station]) * (interval.end - time)
            self._servers[station] = servers
        return np.array(rows, Staffing.dtype)


def _services(visits: Any, now: float) -> Any:
    begun = visits[(visits["start"] <= now) & (visits["was"] != BLOCKED)]
    begun = begun[_in_turn(begun, begun["start"])]
    begun = begun[np.argsort(begun["was"] != SERVING, kind="stable")]
    durations = np.where(begun["end"] <= now, begun["duration"], np.nan)
    return table_of(Service, len(begun), stop=begun["stop"], start=begun["start"], duration=durations)


def _routes(visits: Any, layout: Layout, now: float) -> Any:
    chooses = np.array([len(stop.targets) > 1 for stop in layout.stops])[visits["stop"]]
    ended = visits[chooses & (visits["end"] <= now) & (visits["was"] != BLOCKED)]
    ended = ended[np.lexsort((ended["start"], ended["end"]))]
    return table_of(Route, len(ended), time=ended["end"], stop=ended["stop"], target=ended["target"])


def _waits(visits: Any, layout: Layout, now: float) -> Any:
    impatient = np.array([stop.impatient for stop in layout.stops])[visits["stop"]]
    own = visits[impatient & np.isin(visits["was"], (NEW, WAITING))]
    over = np.fmin(own["start"], own["abandoned"])
    wait = np.where(own["rejected"], 0.0, np.where(over <= now, over - own["arrival"], np.nan))
    return table_of(Wait, len(own), time=own["arrival"], stop=own["stop"], abandoned=own["abandoned"] <= now, wait=wait)


def _tallies(visits: Any, layout: Layout, start: float, now: float) -> Any:
    new, rejected, gone = visits["was"] == NEW, visits["rejected"], visits["abandoned"] <= now
    started = (visits["start"] <= now) & (new | (visits["was"] == WAITING))
    moments = (visits["arrival"], np.fmin(visits["start"], visits["abandoned"]), visits["start"], visits["end"])
    came, waited, began, ended, left = (np.maximum(np.fmin(each, now), start) for each in (*moments, visits["left"]))
    was_late, due = is_late(visits, layout, now), deadlines(visits, layout)
    late, missed = was_late & (new | (due > start)), visits["missed"]
    figures = {
        "offered": new & (visits["source"] != NONE),
        "arrivals": new,
        "losses": rejected | gone,
        "started": started,
        "departures": visits["left"] <= now,
        "exits": (visits["left"] <= now) & (visits["target"] == DEPART),
        "wait": np.where(started, visits["start"] - visits["arrival"], 0.0),
        "waiting_time": np.where(rejected, 0.0, waited - came),
        "serving_time": ended - began,
        "blocked_time": left - ended,
        "abandoned": gone,
        "late": late,
        "late_abandoned": gone & was_late,
        "repeats": 1.0 * (missed & (late | rejected)) + (gone & (missed | was_late)),
    }
    sums = {name: np.bincount(visits["stop"], values, len(layout.stops)) for name, values in figures.items()}
    return table_of(Tally, len(layout.stops), **sums)


def _in_turn(visits: Any, moments: Any) -> Any:
    """At one instant, jobs that have waited start before new ones come, from the last station to the first."""
    return np.lexsort((np.where(moments > visits["arrival"], -visits["stop"], 1), moments))
