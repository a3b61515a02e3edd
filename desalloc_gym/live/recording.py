"""From a table of visits to the record that the simulator would have made of the same events."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from desalloc_gym.live.observed_jobs import GONE, NEW, UNKNOWN, Change, Mask, Visits
from desalloc_gym.model import DEPART, Allocation, Layout
from desalloc_gym.model.tallies import ratio
from desalloc_gym.sim import BLOCKED, SERVING, WAITING, Counts, Record
from desalloc_gym.sim.interface import NONE
from desalloc_gym.sim.record import Arrival, Content, Grant, Route, Service, Staffing, Tally, Wait
from desalloc_gym.util.tables import Floats, Integers, Rows, rows as table_of

Order = tuple[float, int, int]  # when it is due, for which entry, and how many units


class Interval(NamedTuple):
    start: float
    end: float
    allocation: Allocation  # the one that was in force
    jobs: Visits  # all that were there at some time in it
    staffing: list[Change]  # the servers at its start, and then each change
    tallies: Rows[Tally]
    time: float  # the task's, at its end
    amount: float | None = None  # the objective's numerator, where the tallies do not give it


class Recorder:
    """Give it the intervals in turn. Its records have no objective yet."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.usable = layout, layout.start
        self.orders: list[Order] = []
        self._closed = np.array([*(source.population is not None for source in layout.sources), False])
        # For each saturated source that no population holds back, when its last job entered and where.
        endless = (
            number for number, source in enumerate(layout.sources) if source.saturated and not self._closed[number]
        )
        self.fed = {number: (0.0, layout.sources[number].targets[0]) for number in endless}
        self.origins: dict[int, int] = {}  # the source of each job present, where that is in doubt and matters

    def record(self, interval: Interval) -> Record:
        (start, end, units, visits, staffing, tallies, *_), layout = interval, self.layout
        populations = self._populations(visits)
        contents, missed = self._contents(visits, populations, start)
        usable, grants = self._handover(units, visits, populations, start, end)
        tallies, duty = tallies.copy(), on_duty(layout, start, units, usable, grants)
        tallies["overtime"] += overtime(layout, [*duty, *staffing], visits, start, end)
        return replace(
            Record.blank(layout, units, start),
            end=end,
            contents=contents,
            arrivals=self._arrivals(visits, start),
            services=_services(visits, end),
            routes=_routes(visits, layout, start, end),
            usable=usable,
            grants=grants,
            counts=Counts(layout, end - start, 0.0, tallies),
            waits=_waits(visits, layout, end),
            missed=missed if layout.timed else missed[:0],
            staffing=cast(Rows[Staffing], np.array([*map(tuple, staffing)], Staffing.dtype)),
        )

    def _populations(self, visits: Visits) -> Integers:
        """For each visit, the source to whose population its job belongs, or NONE."""
        if len(self.layout.sources) == 1 or not self._closed.any():
            return np.full(len(visits), 0 if self._closed[0] else NONE)
        known = self.origins | dict(visits[visits["source"] != NONE][["job", "source"]].tolist())
        first_feeder = np.argmax([self.layout.reached([source]) for source in self.layout.sources], axis=0)
        likely, jobs = first_feeder[visits["stop"]].tolist(), visits["job"].tolist()
        sources = np.array([*map(known.get, jobs, likely)], np.int64)
        sources = np.where(visits["source"] == NONE, sources, visits["source"])
        self.origins = dict(zip(jobs, sources.tolist(), strict=True))
        return np.where(self._closed[sources], sources, NONE)

    def _contents(self, visits: Visits, populations: Integers, start: float) -> tuple[Rows[Content], Mask]:
        """The jobs that wait or are served, in the order in which they began to; then each station's blocked line."""
        held = visits[present := np.isin(visits["was"], (WAITING, SERVING, BLOCKED))]
        blocked = held["was"] == BLOCKED
        since = np.select([blocked, held["was"] == SERVING], [held["end"], held["start"]], held["arrival"])
        since = np.fmin(since, start)
        target = np.where(blocked, held["target"], NONE)
        rows = table_of(Content, len(held), activity=held["was"], stop=held["stop"], target=target)
        rows["source"] = populations[present]
        rows["since"], order, missed = since, _in_turn(held, since), held["missed"]
        rows, since, missed = rows[order], since[order], missed[order]
        for source, (time, stop) in self.fed.items() if start else ():  # its next job is always blocked
            stop = next(iter(visits["stop"][(visits["was"] == NEW) & (visits["source"] == source)]), stop)
            timer = table_of(Content, 1, activity=BLOCKED, stop=NONE, target=stop, source=source, since=start)
            rows, since, missed = np.concatenate([rows, timer]), np.append(since, time), np.append(missed, False)
        line = np.where(rows["activity"] == BLOCKED, self.layout.stop_station[rows["target"]], NONE)
        order = np.lexsort((since * (line >= 0), line))
        return rows[order], missed[order]

    def _arrivals(self, visits: Visits, start: float) -> Rows[Arrival]:
        """The job of a saturated source arrives as the one before it enters. Where the last is bound is not known."""
        new = visits[(visits["was"] == NEW) & (visits["source"] != NONE)]
        rows = table_of(Arrival, len(new), time=new["arrival"], source=new["source"], stop=new["stop"])
        for source, (_, stop) in self.fed.items():
            own = np.flatnonzero(rows["source"] == source)
            stops = np.append(rows["stop"][own], rows["stop"][own[-1]] if len(own) else stop)
            if len(own):
                self.fed[source], rows["stop"][own] = (rows["time"][own[-1]], stops[-1]), stops[1:]
            if not start:
                rows = np.concatenate([table_of(Arrival, 1, time=0.0, source=source, stop=stops[0]), rows])
        return rows

    def _handover(
        self, units: Allocation, visits: Visits, populations: Integers, start: float, end: float
    ) -> tuple[Allocation, Rows[Grant]]:
        """The units that each entry could use from `start`, and the grants of more."""
        usable = np.minimum(self.usable, units)
        if self.layout.startup:
            grants = self._started(units, usable, start, end)
        elif self.layout.shrink == "wait":
            usable, grants = self._vacated(units, usable, visits, populations, start, end)
        else:
            usable, grants = units.copy(), []
        table = cast(Rows[Grant], np.array(grants, Grant.dtype))
        self.usable = usable + np.bincount(table["entry"], table["units"], len(units)).astype(np.int64)
        return usable, table

    def _started(self, units: Allocation, usable: Allocation, start: float, end: float) -> list[Order]:
        """The newest orders for units that are no longer wanted are cancelled."""
        missing, orders = (units - usable).tolist(), []
        due = round(start + self.layout.startup, 9) if self.layout.decimal_times else start + self.layout.startup
        for time, entry, count in (*self.orders, *((due, entry, count) for entry, count in enumerate(missing))):
            if count := min(count, missing[entry]):
                orders.append((time, entry, count))
                missing[entry] -= count
        self.orders = [order for order in orders if order[0] > end]
        return [order for order in orders if order[0] <= end]

    def _vacated(
        self, units: Allocation, usable: Allocation, visits: Visits, populations: Integers, start: float, end: float
    ) -> tuple[Allocation, list[Order]]:
        layout = self.layout
        visits, populations = visits[~visits["rejected"]], populations[~visits["rejected"]]
        if layout.resource == "slots":
            first, last = visits["arrival"], np.fmin(visits["start"], visits["abandoned"])
            holders, held = layout.stop_queue[visits["stop"]], visits["was"] == WAITING
        elif layout.resource == "servers":
            first, last = visits["start"], visits["left"]
            holders, held = layout.stop_station[visits["stop"]], np.isin(visits["was"], (SERVING, BLOCKED))
        else:
            first, last = visits["arrival"], gone_at(visits)
            holders, held = populations, np.isin(visits["was"], (WAITING, SERVING, BLOCKED))

        def occupied(present: Mask) -> Allocation:
            jobs = np.bincount(holders[present & (holders >= 0)], minlength=layout.entries[-1] + 1)[
                list(layout.entries)
            ]
            return -(-jobs // layout.jobs_per_unit)

        def granted(having: Allocation, taken: Allocation) -> Allocation:
            """The vacant units go to the entries that are owed some, in turn."""
            spare = (layout.budget or 0) - np.where(having < units, having, np.maximum(having, taken)).sum()
            return np.diff(np.minimum((units - having).cumsum(), max(spare, 0)), prepend=0)

        usable = np.maximum(usable, np.minimum(units, taken := occupied(held)))
        usable = having = usable + granted(usable, taken)
        grants = []
        for moment in np.unique(last[(start <= last) & (last <= end)]).tolist():
            if (having == units).all():
                break
            more = granted(having, occupied((first <= moment) & ~(last <= moment)))
            grants += [(moment, entry, more[entry]) for entry in np.flatnonzero(more).tolist()]
            having = having + more
        return usable, grants


def on_duty(layout: Layout, start: float, units: Allocation, usable: Allocation, grants: Rows[Grant]) -> list[Change]:
    """The servers that the allocation gives its stations at `start`, and after each start-up.

    One that is waited for until another station vacates it counts at once, since no job can use it before.
    """
    if layout.resource != "servers":
        return []
    servers = layout.capacities(usable if layout.startup else units)[0].tolist()
    duty = [(start, station, servers[station]) for station in layout.entry_station.tolist()]
    for time, entry, count in grants.tolist() if layout.startup else ():
        servers[station := int(layout.entry_station[entry])] += count * layout.jobs_per_unit
        duty.append((time, station, servers[station]))
    return duty


def overtime(layout: Layout, duty: list[Change], visits: Visits, start: float, end: float) -> Floats:
    """At each station's first stop, the time for which more of its servers were busy than were on duty."""
    changes = np.array([*((-np.inf, number, each.servers) for number, each in enumerate(layout.stations)), *duty])
    times, owners, servers = changes[np.lexsort(changes.T[:2])].T
    steps = owners, times, np.where(times == -np.inf, 0, np.roll(servers, 1)) - servers  # of that excess
    visits = visits[visits["start"] <= end]
    stations, ones = layout.stop_station[visits["stop"]], np.ones(len(visits))
    begun, left = (stations, visits["start"], ones), (stations, np.fmin(visits["left"], end), -ones)
    owners, times, sizes = np.hstack([steps, begun, left])
    order = np.lexsort((times := times.clip(start, end), owners))
    owners, times, total = owners[order].astype(np.int64), times[order], sizes[order].cumsum()
    excess = total - np.append(0, total)[np.searchsorted(owners, owners)]
    lengths = np.where(np.diff(owners, append=NONE), end, np.roll(times, -1)) - times
    first_stops = np.searchsorted(layout.stop_station, owners)
    return np.bincount(first_stops, np.maximum(excess, 0) * lengths, len(layout.stops)).astype(np.float64)


def loss_sum(layout: Layout, visits: Visits, heard: Floats, edges: Floats) -> float:
    """The numerator of that objective, over the intervals between these times.

    A job that came at the instant of a call, and was only `heard` of later, came after that call's decision.
    """
    came = np.where(heard > visits["arrival"], np.nextafter(visits["arrival"], np.inf), visits["arrival"])
    arrivals, losses = counts = np.zeros((2, len(edges) + 1, len(layout.stations)))
    for count, times in zip(counts, (came, np.where(visits["rejected"], came, visits["abandoned"])), strict=True):
        np.add.at(count, (edges.searchsorted(times), layout.stop_station[visits["stop"]]), 1)
    return float(np.diff(edges) @ ratio(losses, arrivals)[1:-1] @ layout.station_weights)


def _services(visits: Visits, now: float) -> Rows[Service]:
    begun = visits[(visits["start"] <= now) & ~np.isin(visits["was"], (BLOCKED, GONE))]
    begun = begun[_in_turn(begun, begun["start"])]
    begun = begun[np.argsort(begun["was"] != SERVING, kind="stable")]
    durations = np.where(begun["end"] <= now, begun["duration"], np.nan)
    return table_of(Service, len(begun), stop=begun["stop"], start=begun["start"], duration=durations)


def _routes(visits: Visits, layout: Layout, start: float, now: float) -> Rows[Route]:
    chooses = np.array([len(stop.targets) > 1 for stop in layout.stops])[visits["stop"]]
    ended = visits[chooses & (visits["end"] <= now) & (visits["was"] != BLOCKED) & (visits["target"] != UNKNOWN)]
    ended = ended[np.lexsort((ended["start"], ended["end"]))]
    return table_of(Route, len(ended), time=np.maximum(ended["end"], start), stop=ended["stop"], target=ended["target"])


def _waits(visits: Visits, layout: Layout, now: float) -> Rows[Wait]:
    impatient = np.array([stop.impatient for stop in layout.stops])[visits["stop"]]
    own = visits[impatient & np.isin(visits["was"], (NEW, WAITING))]
    over = np.fmin(own["start"], own["abandoned"])
    wait = np.where(own["rejected"], 0.0, np.where(over <= now, over - own["arrival"], np.nan))
    return table_of(Wait, len(own), time=own["arrival"], stop=own["stop"], abandoned=own["abandoned"] <= now, wait=wait)


def _in_turn(visits: Visits, moments: Floats) -> Integers:
    """At one instant, jobs that have waited start before new ones come, from the last station to the first."""
    return np.lexsort((np.where(moments > visits["arrival"], -visits["stop"], 1), moments))


def gone_at(visits: Visits) -> Floats:
    """When each left its station; NaN if that is not known."""
    return np.where(visits["rejected"], visits["arrival"], np.fmin(visits["left"], visits["abandoned"]))


def activities(visits: Visits, now: float | Floats) -> Integers:
    moments = visits["arrival"] > now, gone_at(visits) <= now, visits["end"] <= now, visits["start"] <= now
    return np.select(moments, [NEW, GONE, BLOCKED, SERVING], WAITING)


def is_late(visits: Visits, layout: Layout, now: float | Floats) -> Mask:
    """Whether each was still waiting after its deadline."""
    due = visits["arrival"] + np.array([stop.within for stop in layout.stops])[visits["stop"]]
    due = due.round(9) if layout.decimal_times else due
    return np.asarray((due <= now) & ~(np.fmin(visits["start"], visits["abandoned"]) <= due) & ~visits["rejected"])


def tallies_between(layout: Layout, old: Visits, then: float | Floats, new: Visits, now: float) -> Rows[Tally]:
    """What visits add up to by `now`, less what they did by `then`, as they were known at the time."""
    before, after = _totals(old, layout, then), _totals(new, layout, now)
    stops, count = np.concatenate([old["stop"], new["stop"]]), len(layout.stops)
    sums = {name: np.bincount(stops, np.append(-1.0 * before[name], after[name]), count) for name in after}
    return table_of(Tally, count, **{name: np.where(abs(total) < 1e-10, 0, total) for name, total in sums.items()})


def _totals(visits: Visits, layout: Layout, now: float | Floats) -> dict[str, Floats]:
    """What each visit has added to each tally."""
    arrived, started, departed = (visits[name] <= now for name in ("arrival", "start", "left"))
    rejected, gone, late = arrived & visits["rejected"], visits["abandoned"] <= now, is_late(visits, layout, now)
    moments = (visits["arrival"], np.fmin(visits["start"], visits["abandoned"]), visits["start"], visits["end"])
    came, waited, began, ended, left = (np.fmin(each, now) for each in (*moments, visits["left"]))
    return {
        "offered": arrived & (visits["source"] != NONE),
        "arrivals": arrived,
        "losses": rejected | gone,
        "started": started,
        "departures": departed,
        "exits": departed & (visits["target"] == DEPART),
        "wait": np.where(started, visits["start"] - visits["arrival"], 0.0),
        "waiting_time": np.where(rejected, 0.0, waited - came),
        "serving_time": ended - began,
        "blocked_time": left - ended,
        "abandoned": gone,
        "late": late,
        "late_abandoned": gone & late,
        "repeats": 1.0 * (visits["missed"] & (late | rejected)) + (gone & (visits["missed"] | late)),
    }


def staffed(
    layout: Layout, old: list[Change], new: list[Change], start: float, end: float, tallies: Rows[Tally]
) -> list[Change]:
    """The servers at `start`, and the changes after it. Their time over the layout's goes into the tallies."""
    for changes, now, sign in ((old, start, -1), (new, end, 1)):
        servers = {station: layout.stations[station].servers for station in layout.restaffed}
        for time, station, count in (change for change in changes if change[0] <= now):
            first_stop = np.searchsorted(layout.stop_station, station)
            tallies["extra_servers"][first_stop] += sign * (count - servers[station]) * (now - max(time, 0))
            servers[station] = count
    during = [change for change in new if start <= change[0] <= end and change not in old]
    servers = {station: layout.stations[station].servers for station in layout.restaffed}
    servers |= {change[1]: change[2] for change in new if change[0] <= start and change not in during}
    return [*((start, *pair) for pair in servers.items()), *during]
