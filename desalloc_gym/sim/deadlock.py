"""Finding jobs that will never move again under the allocation in force."""

import math
from collections import defaultdict

from desalloc_gym.model import DEPART, Layout, Regime
from desalloc_gym.sim.kernel.event_queue import IDLE
from desalloc_gym.sim.kernel.state import BLOCKED, SERVING, WAITING, State


def deadlock(layout: Layout, state: State, copy: int) -> str:
    """Names the stations that block each other, if any do."""
    frozen, waits_for = _frozen(layout, state, copy)
    while ends := {station for station in frozen if not waits_for[station] & frozen}:
        frozen -= ends
    while starts := frozen - {target for station in frozen for target in waits_for[station]}:
        frozen -= starts
    return f"deadlock: {_listing(layout, frozen)} block each other" if frozen else ""


def standstill(layout: Layout, state: State, copy: int) -> str:
    """Why no job can depart, given that none can."""
    closed = {number for number, servers in enumerate(state.stations[copy]["servers"]) if servers == 0}
    return (
        deadlock(layout, state, copy)
        or f"no job can depart{f': no server at {_listing(layout, closed)}' if closed else ''}"
    )


def can_depart(layout: Layout, state: State, copy: int, regime: Regime | None) -> bool:
    """Whether some job, present or to come, has a way out: under this regime, or for None over any of the links."""
    frozen, _ = _frozen(layout, state, copy, layout.restaffed if regime is None else ())
    jobs = state.jobs[copy]
    present = jobs[(jobs["activity"] == WAITING) | (jobs["activity"] == SERVING)]
    trail = present["stop"].tolist() + jobs[jobs["activity"] == BLOCKED]["ahead"].tolist()
    for number, source in enumerate(layout.sources):
        spent = state.keys[copy, len(jobs) + number] >= IDLE  # its timer is not set
        logged = state.sources[copy, number]["durations"] >= 0
        if source.saturated and spent:
            ahead = jobs[number]["ahead"]  # negative while all of its population is in the network
            if ahead >= 0 and layout.stops[ahead].station in frozen:
                continue
        elif spent and (regime is not None or logged):  # switched off, or a log at its end
            continue
        trail += [to for i, to in enumerate(source.targets) if regime is None or regime.entry[number][i] > 0]
    seen, any_link = set(), regime is None or (state.sources[copy]["routes"] >= 0).any()
    while trail:
        number = trail.pop()
        if number == DEPART:
            return True
        if number >= 0 and number not in seen:
            seen.add(number)
            stop = layout.stops[number]
            trail.append(stop.overflow)
            if stop.station not in frozen:
                trail += [to for i, to in enumerate(stop.targets) if any_link or (regime and regime.routes[number][i])]
    return False


def _frozen(
    layout: Layout, state: State, copy: int, changing: tuple[int, ...] = ()
) -> tuple[set[int], dict[int, set[int]]]:
    """The stations where no service will end again, and the stations that each one's blocked jobs wait for."""
    jobs, stations, entries = state.jobs[copy], state.stations[copy], state.entries[copy]
    waits_for = defaultdict(set)
    for job in jobs[jobs["activity"] == BLOCKED]:
        waits_for[layout.stops[job["stop"]].station].add(layout.stops[job["ahead"]].station)
    frozen = {number for number, station in enumerate(stations) if station["busy"] >= station["servers"]}
    frozen -= set(layout.stop_station[jobs[jobs["activity"] == SERVING]["stop"]].tolist())
    frozen -= set(changing)
    if layout.timed:  # a job that abandons makes room for a blocked one
        leaving = jobs[(jobs["activity"] == WAITING) & (jobs["patience"] < math.inf)]
        opening = set(layout.stop_station[leaving["stop"]].tolist())
        frozen -= {station for station, targets in waits_for.items() if targets & opening}
    if layout.startup:
        frozen -= set(entries[entries["usable"] < entries["units"]]["station"].tolist())
    while thawed := {station for station in frozen if waits_for[station] - frozen}:
        frozen -= thawed
    return frozen, waits_for


def _listing(layout: Layout, stations: set[int]) -> str:
    names = [layout.stations[number].name for number in sorted(stations)]
    return ", ".join(names[:10]) + (", …" if len(names) > 10 else "")
