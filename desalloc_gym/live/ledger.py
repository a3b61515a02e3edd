"""The ledger of a live system: each visit once, however late, often and disordered its reports were.

It gives two accounts of every interval. The books have the facts, each entered when it becomes known, so their totals
are the true ones once all reports are in. An agent needs the present instead, which a late feed has not told yet. In
its view a job that was reported late is played back with a delay, and so stands in for one like it that is there now.
"""

import statistics
from bisect import bisect_left
from collections import defaultdict, deque
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from desalloc_gym.live.clock import HOUR, Clock
from desalloc_gym.live.observed_jobs import EVENTS, GONE, TIMES, UNKNOWN, VISIT, Change, Mask, Visits, refuse
from desalloc_gym.live.recording import (
    Interval,
    activities,
    gone_at,
    is_late,
    loss_sum,
    on_duty,
    overtime,
    staffed,
    tallies_between,
)
from desalloc_gym.model import DEPART, Allocation, Layout
from desalloc_gym.sim import BLOCKED, SERVING, WAITING, Record
from desalloc_gym.sim.interface import NONE, Tally
from desalloc_gym.util.tables import Floats, Integers, Rows, rows

# A visit as reported, first at the call `heard`. The agent sees it `lag` later, with its wait `cut`, until `closed`.
ENTRY = np.dtype([("visit", VISIT), ("lag", "f8"), ("cut", "f8"), ("closed", "f8"), ("heard", "f8")])
Entries = NDArray[Any]  # of ENTRY
INSTANT = 1e-7  # shorter than any clock tells
ROUNDING = 1e-3  # by which two reports may differ in the arrival of one visit
CALLS = 15  # with news, over which the feed's usual delay and volume are taken
MANY = 10  # visits with news. Chance does not explain a silence after so many, or so many more than usual
SILENCE = 15, 900.0  # the longest that is taken for a feed that is down, in intervals and in time
REACH = 32  # earlier visits of a job that are read with one of which there is news


class Ledger:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.entries = layout, np.zeros(0, ENTRY)
        self.now = self.shown = 0.0  # how far the books go, and the agent's view
        self.changes: list[Change] = []  # of staffing, in order
        self.held: list[tuple[float, list[int]]] = []  # the stations' servers, from each time at which they changed
        self.calls: list[float] = []  # the starts of the intervals in the books
        self.duty: list[Change] = []  # of the servers that the allocation gave in them
        self.forgotten = -np.inf  # the last time at which a visit left that is no longer held
        self.feed: deque[tuple[float, int]] = deque(maxlen=CALLS)  # the delay of each call's news, and its visits
        self.owed = rows(Tally, len(layout.stops))  # corrections that would have made the agent's tallies negative

    def enter(
        self, places: Integers, news: Visits, staffing: list[Change], units: Allocation, now: float, ends: Floats
    ) -> tuple[Interval, list[Interval]]:
        """Take in what `merged` gave. Gives the interval in the books, and the agent's, which close at `ends`."""
        layout, start, known = self.layout, self.now, len(self.entries)
        self.entries = entries = np.concatenate([self.entries, np.zeros((places >= known).sum(), ENTRY)])
        entries["visit"][known:], entries["closed"][places] = news[places >= known], np.inf
        entries["heard"][known:] = now
        active = self._active(entries["closed"] >= self.shown)
        unseen, before = active >= known, entries["visit"][active]
        entries["visit"][places] = news
        own = entries[active]
        new = joined(own["visit"], layout, now)
        entries["visit"]["stop"][active] = own["visit"]["stop"] = new["stop"]  # which of a path's visits each is
        old = new.copy()
        old[~unseen] = joined(before[~unseen], layout, start)

        changes = sorted(dict.fromkeys([*self.changes, *staffing]), key=lambda change: change[0])
        then = np.where(unseen, -INSTANT, start)  # a job that came before time 0 is present, and is no arrival
        booked, shown, self.now = self._interval(start, now, units, old, then, new, changes), [], now
        if self.calls and (since := min([_first_change(old, new, unseen, start), *(c[0] for c in staffing)])) < start:
            booked = self._revised(booked, since, active, old, new, changes)
        if len(ends):
            old, then = self._schedule(own, old, new, unseen)
            own["cut"] = self._cuts(own, new, units)
            new = _delayed(new, own)
            own["closed"] = np.nan_to_num(gone_at(new), nan=np.inf)
            entries[active] = own
        for end in ends.tolist():
            shown.append(self._interval(self.shown, end, units, old, then, new, changes))
            self._carry_over(shown[-1].tallies)
            old = new = new[~(gone_at(new) <= end)]
            then, self.shown, self.changes = np.full(len(old), end), end, [c for c in changes if c[0] <= end]
        return booked, shown

    def note(self, record: Record) -> None:
        """Keep what a late report will need to know of an interval in the books."""
        if record.start not in self.calls[-1:]:
            last = {station: servers for _, station, servers in self.duty}
            duty = on_duty(self.layout, record.start, record.allocation, record.usable, record.grants)
            self.duty += [change for change in duty if change[0] > record.start or last.get(change[1]) != change[2]]
            self.calls.append(record.start)

    def _revised(
        self, booked: Interval, since: float, active: Integers, old: Visits, new: Visits, changes: list[Change]
    ) -> Interval:
        """Overtime and `loss-sum` are no sums over visits, so the intervals of which there is news are counted again.

        The `active` entries were `old` and are `new`.
        """
        layout, start, entries = self.layout, booked.start, self.entries
        edges = np.array([*self.calls[max(bisect_left(self.calls, since) - 1, 0) :], start, booked.end])
        present = self._active(entries["closed"] >= edges[0])
        others = ~np.isin(present, active)
        settled, heard = joined(entries["visit"][present], layout, start)[others], entries["heard"][present[others]]
        heard = np.append(heard, entries["heard"][active])
        old, new = np.concatenate([settled, old])[heard <= start], np.concatenate([settled, new])
        booked.tallies["overtime"] += overtime(layout, [*self.duty, *changes], new, edges[0], start)
        booked.tallies["overtime"] -= overtime(layout, [*self.duty, *self.changes], old, edges[0], start)
        if not layout.objective.per_station:
            return booked
        before = loss_sum(layout, old, heard[heard <= start], edges[:-1])
        return booked._replace(amount=loss_sum(layout, new, heard, edges) - before)

    def seems_down(self, now: float) -> bool:
        """Whether a call with no report is more likely a fault of the feed than the end of the traffic."""
        length, recent = now - self.now, list(self.feed)[-3:]
        steady = sum(delay < length and count >= MANY for delay, count in recent) == 3
        awaited = (self.entries["closed"] > self.shown).any()
        return bool(steady and awaited and now - self.shown <= min(SILENCE[0] * length, SILENCE[1]))

    def forget(self, horizon: float) -> None:
        """Drop what was over before this time."""
        over = self.entries["closed"] < horizon
        if over.sum() > len(over) / 16:  # in bulk, since it copies the rest
            self.entries, dropped = self.entries[~over], self.entries[over]
            self.forgotten = max(
                self.forgotten, float((dropped["closed"] - dropped["lag"] + dropped["cut"]).max()) + INSTANT
            )
        self.changes, self.duty = _in_force(self.changes, self.forgotten), _in_force(self.duty, horizon)
        del self.calls[: bisect_left(self.calls, horizon)]
        del self.held[: sum(time < horizon for time, _ in self.held[1:])]

    def merged(self, reports: Visits, staffing: list[Change], clock: Clock, zoneless: bool) -> tuple[Integers, Visits]:
        """The places in `entries` of which there is news, or that new visits will take, and all that is known of each.

        Reports are of one visit if they agree in job, station and arrival. A `zoneless` one is compared on
        the wall clock, since one in the hour that the clocks repeat can be taken either way.
        """
        entries, first = self.entries, reports["arrival"].min(initial=np.inf)
        held = np.flatnonzero(entries["closed"] >= first - (HOUR if zoneless else ROUNDING))
        visits = np.concatenate([entries["visit"][held], reports])
        keys = _keys(visits, clock.on_wall(visits["arrival"]) if zoneless else visits["arrival"], self.layout)
        owner, fine = np.arange(len(visits)), clock.is_fine(reports["arrival"])
        alike: defaultdict[int, list[int]] = defaultdict(list)
        for row in np.flatnonzero(np.bincount(keys)[keys] > 1).tolist():
            visit, others = visits[row], alike[keys[row]]
            if row < len(held):
                others.append(row)
            elif visit["job"]:
                others += [] if others else [row]
                owner[row] = others[0]
            elif agreeing := [(facts, -i) for i in others if (facts := _agreement(visits[i], visit, zoneless))]:
                owner[row] = -max(agreeing)[1]
                if not fine:  # jobs share such a time, so the rows of one call are different jobs
                    others.remove(int(owner[row]))
            elif fine:
                others.append(row)
            if owner[row] != row:
                _update(visits[owner[row]], visit, self.now, row - len(held))
        owners = owner[len(held) :]
        too_old = "is older than all that is remembered, so it may have been counted; leave it out, or raise keep"
        refuse((owners >= len(held)) & (_last_event(visits[owners], np.inf) <= self.forgotten), too_old)
        refuse(np.array([c[0] <= self.forgotten and c not in self.changes for c in staffing]), too_old, "staffing")
        owners = np.unique(owners)
        added = len(entries) + np.arange((owners >= len(held)).sum())
        return np.append(held[owners[owners < len(held)]], added), visits[owners]

    def _active(self, unsettled: Mask) -> Integers:
        """Those entries, and in a network the visits of the same jobs around them."""
        if not self.layout.links:
            return np.flatnonzero(unsettled)
        visits = self.entries["visit"]
        related = np.flatnonzero(pd.Index(visits["job"]).isin(visits["job"][unsettled]))
        related = related[np.lexsort((visits["arrival"][related], visits["job"][related]))]
        turn = np.arange(len(related))
        first = pd.Series(np.where(unsettled[related], turn, np.inf)).groupby(visits["job"][related]).transform("min")
        return np.sort(related[turn >= first.to_numpy() - REACH])

    def _schedule(self, entries: Entries, old: Visits, new: Visits, unseen: Mask) -> tuple[Visits, Floats]:
        """Set each entry's `lag`. Gives the visits as the agent has seen them, and up to what time."""
        start, length, latest = self.shown, self.now - self.shown, _last_event(new, self.now)
        told = (unseen | (latest > _last_event(old, start))) & (latest >= 0)
        volume = np.median([count for _, count in self.feed]) if self.feed else np.inf
        if told.any():
            self.feed.append((max(float(np.quantile(start - latest[told], 0.9)), 0.0), int(told.sum())))
        elif self.feed:  # the silence was real
            self.feed[-1] = self.feed[-1][0], min(self.feed[-1][1], MANY - 1)
        usual = statistics.median_low([delay for delay, _ in self.feed] or [0.0])

        # What a feed held back while it was down is past, and would look like a burst.
        overdue = told & (latest + usual < start)
        overdue &= overdue.sum() > MANY + volume
        past = unseen & (overdue | (latest < 0) | (start == 0))
        seen = _delayed(np.where(overdue, new, old), entries)
        # Of a visit that is in view, the next event is shown no earlier than the interval's start.
        was = activities(seen, start)
        states = [was == WAITING, was == SERVING, was == BLOCKED]
        coming = np.select(states, [np.fmin(new["start"], new["abandoned"]), new["end"], new["left"]], np.nan)
        lag = np.fmax(entries["lag"], start - coming + entries["cut"])
        # A new one is held back for the usual delay, as in a jitter buffer. If its arrival is past even so, it comes
        # whole intervals later: in the one in which its report is due.
        due = start + length * np.maximum(np.ceil((latest + usual - start) / length) - 1, 0)
        behind = np.maximum(np.ceil((due - new["arrival"] - usual) / length), 0)
        entries["lag"] = np.select([past, unseen], [0.0, usual + length * behind], lag)
        return seen, np.select([past, unseen], [start - INSTANT, np.minimum(new["arrival"], start) - 1], start)

    def _cuts(self, entries: Entries, visits: Visits, units: Allocation) -> Floats:
        """A wait that is played back ends once its station has more servers than when the wait really ended.

        The agent would otherwise go on adding servers for a queue that they have cleared.
        """
        layout, lag = self.layout, entries["lag"]
        servers = layout.capacities(units)[0].tolist()
        if not self.held or self.held[-1][1] != servers:
            self.held.append((self.shown, servers))
        times, held = map(np.array, zip(*self.held, strict=True))
        then, stations = np.maximum(times.searchsorted(visits["start"]) - 1, 0), layout.stop_station[visits["stop"]]
        rest = visits["start"] + lag - np.maximum(visits["arrival"] + lag, self.shown)
        return np.fmax(entries["cut"], rest * ((held[-1, stations] > held[then, stations]) & (lag > 0)))

    def _interval(
        self, start: float, end: float, units: Allocation, old: Visits, then: Floats, new: Visits, changes: list[Change]
    ) -> Interval:
        """Of visits that have been accounted for as `old`, up to `then`."""
        layout, jobs = self.layout, new.copy()
        tallies = tallies_between(layout, old, then, new, end)
        staffing = staffed(layout, self.changes, changes, start, end, tallies)
        jobs["was"], jobs["missed"] = activities(old, then), jobs["missed"] | is_late(old, layout, then)
        routed = (old["target"] == UNKNOWN) & (new["target"] != UNKNOWN)  # the choice is news, though it has left
        stayed = gone_at(new) > start  # though it may have been taken to have left
        jobs = jobs[((jobs["was"] != GONE) | routed | stayed) & (jobs["arrival"] <= end)]
        return Interval(start, end, units, jobs[np.argsort(jobs["arrival"], kind="stable")], staffing, tallies, end)

    def _carry_over(self, tallies: Rows[Tally]) -> None:
        """Keep for later intervals the part of a correction that would make a tally negative."""
        for name in set(Tally.dtype.names or ()) - {"extra_servers"}:
            total = tallies[name] + self.owed[name]
            tallies[name], self.owed[name] = np.maximum(total, 0), np.minimum(total, 0)


def _keys(visits: Visits, arrivals: Floats, layout: Layout) -> Integers:
    """A number that the reports of one visit share.

    Two programs seldom write an arrival to the same digit. Where no job comes back, an id that arrives again within
    `ROUNDING` is therefore the same visit, unless that one is known to have left.
    """
    stations = layout.stop_station[visits["stop"]]
    order = np.lexsort((arrivals, stations, visits["job"]))
    visits, gaps = visits[order], np.diff(arrivals[order], prepend=-np.inf)
    same = (visits["job"] == np.roll(visits["job"], 1)) & (stations[order] == np.roll(stations[order], 1))
    exact = (~same | (gaps > 1e-6)).cumsum() - 1
    gone = np.fmin.reduceat(np.fmin(gone_at(visits), visits["end"]), np.flatnonzero(np.diff(exact, prepend=-1)))
    rounded = (gaps <= ROUNDING) & (visits["job"] != 0) & ~(gone[exact - 1] <= visits["arrival"]) & (not layout.links)
    keys = np.empty(len(visits), np.int64)
    keys[order] = (~(same & ((gaps <= 1e-6) | rounded))).cumsum()
    return keys


def _in_force(changes: list[Change], since: float) -> list[Change]:
    last = {change[1]: change for change in changes if change[0] <= since}
    return [change for change in changes if change[0] > since or change is last[change[1]]]


def _first_change(old: Visits, new: Visits, unseen: Mask, until: float) -> float:
    """The earliest time up to `until` of which `new` says something else than `old`; infinite if there is none."""
    moments = [(v["arrival"], v["start"], gone_at(v)) for v in (old, new)]
    was, now = (np.where(np.array(times) <= until, times, np.inf) for times in moments)
    was[:, unseen] = np.inf
    return float(np.minimum(was, now)[was != now].min(initial=np.inf))


def _agreement(visit: Any, report: Any, zoneless: bool) -> int:
    """In how many facts a report with no id agrees with a visit that came at the same time; 0 if in any it does not."""
    gaps = np.array([visit[name] - report[name] for name in ("start", "end", "abandoned")])
    gaps[(abs(abs(gaps) - HOUR) < 1e-6) & zoneless] = 0  # the two readings of a time that the clocks repeat
    served, gave_up = (not np.isnan(np.fmin(visit[name], report[name])) for name in ("start", "abandoned"))
    differs = (abs(gaps) > 1e-6).any() or visit["rejected"] != report["rejected"] or (served and gave_up)
    return 0 if differs or visit["stop"] != report["stop"] else 1 + int(np.isfinite(gaps).sum())


def _update(visit: Any, report: Any, shown: float, position: int) -> None:
    """A report adds to what is known. It changes a time only if that was still to come at the last call."""
    ahead = not visit["end"] <= shown
    for name in TIMES:
        if not np.isnan(report[name]) and (ahead if name == "duration" else not visit[name] <= shown):
            visit[name] = report[name]
    for name, earlier in (("start", "arrival"), ("abandoned", "arrival"), ("end", "start"), ("left", "end")):
        if visit[name] < visit[earlier]:  # as the two reports were rounded
            visit[name] = visit[earlier]
    if abs(visit["start"] - report["start"]) > 1e-6:
        visit["duration"] = visit["end"] - visit["start"]
    if report["target"] != UNKNOWN and (ahead or visit["target"] == UNKNOWN):
        visit["target"] = report["target"]
    visit["source"] = max(visit["source"], report["source"])
    visit["rejected"] |= report["rejected"]
    if visit["rejected"] and np.isnan(visit["end"]):  # where no job can wait, its start had been assumed
        visit["start"] = np.nan
    if np.isfinite([visit["start"], visit["abandoned"]]).sum() + visit["rejected"] > 1:
        raise ValueError(
            f"jobs: the one at position {position} contradicts an earlier report; a visit is served, abandoned or "
            "rejected, and only one of these"
        )


def _last_event(visits: Visits, now: float) -> Floats:
    times = np.array([visits[name] for name in EVENTS])
    return np.asarray(np.where(times <= now, times, -np.inf).max(axis=0))


def _delayed(visits: Visits, entries: Entries) -> Visits:
    visits = visits.copy()
    for name in EVENTS:
        visits[name] += entries["lag"] - entries["cut"] * (name != "arrival")
    return visits


def joined(reported: Visits, layout: Layout, now: float) -> Visits:
    """With what the reports left out, as far as `now`: where each came from, where it went, and when it left."""
    visits = reported.copy()
    inside = _follow(visits, layout, now) if layout.links else np.zeros(len(visits), bool)
    sources = np.full(len(layout.stops), NONE)
    for number, source in reversed(list(enumerate(layout.sources))):
        sources[list(source.targets)] = number
    unnamed = (visits["source"] == NONE) & ~inside
    visits["source"][unnamed] = sources[visits["stop"][unnamed]]

    ended = visits["end"] <= now
    unbound = ended & (visits["target"] == UNKNOWN)
    visits["target"][unbound] = _likely_targets(layout)[visits["stop"][unbound]]
    blocking = np.array([*(layout.stations[stop.station].blocks for stop in layout.stops), *[False] * -UNKNOWN])
    may_block = np.array([blocking[list(stop.targets)].any() for stop in layout.stops])[visits["stop"]]
    unsure = ended & may_block & (visits["target"] == UNKNOWN) & np.isnan(visits["left"])
    visits["end"][unsure] = np.nan  # it holds its server until its next visit says where it went
    stations = np.append(layout.stop_station, [NONE] * -UNKNOWN)
    free = ended & np.isnan(visits["left"])
    free &= ~blocking[visits["target"]] | (stations[visits["target"]] == stations[visits["stop"]])
    visits["left"][free] = visits["end"][free]
    return visits


def _follow(visits: Visits, layout: Layout, now: float) -> Mask:
    """Let each visit complete the one before it. Says which have one."""
    inside, late = np.zeros(len(visits), bool), is_late(visits, layout, now)
    order = np.lexsort((~visits["rejected"], visits["arrival"], visits["job"]))
    same = visits["job"][order[:-1]] == visits["job"][order[1:]]
    for first, second in zip(order[:-1][same].tolist(), order[1:][same].tolist(), strict=True):
        before, after, stops = visits[first], visits[second], layout.stops
        if before["rejected"]:  # it overflowed at once, or else the id was used again
            inside[second] = stops[before["stop"]].overflow >= 0 and before["arrival"] == after["arrival"]
            continue
        onward = stops[before["stop"]].targets if before["target"] == UNKNOWN else [int(before["target"])]
        target = next((t for t in onward if t >= 0 and stops[t].station == stops[after["stop"]].station), None)
        if target is None or not before["end"] <= after["arrival"] + 1e-6 or after["source"] != NONE:
            continue
        inside[second], before["target"], after["stop"] = True, target, target
        if np.isnan(before["left"]) and layout.stations[stops[target].station].blocks:
            before["left"] = max(after["arrival"], before["end"])
        after["missed"] |= before["missed"] or late[first]
    return inside


def _likely_targets(layout: Layout) -> Integers:
    """By stop, where a job went of which no more is heard: out, or else to the one place that it can be waiting for."""
    likely = []
    for stop in layout.stops:
        blocking = [t for t in stop.targets if t >= 0 and layout.stations[layout.stops[t].station].blocks]
        options = [DEPART] if DEPART in stop.targets else stop.targets if len(stop.targets) == 1 else blocking
        likely.append(options[0] if len(options) == 1 else UNKNOWN)
    return np.array(likely)
