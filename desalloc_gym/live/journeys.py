"""Joining a job's visits: where each came from, where it was bound, and when it could leave."""

from typing import Any

import numpy as np

from desalloc_gym.live.observed_jobs import NEW, UNKNOWN, is_late
from desalloc_gym.model import DEPART, Layout
from desalloc_gym.sim.record import NONE


def join(visits: Any, layout: Layout, now: float) -> None:
    """Fill in what the reports left out, as far as `now`. `visits` are in order of arrival."""
    inside = _follow(visits, layout, now) if layout.links else np.zeros(len(visits), bool)
    sources = np.full(len(layout.stops), NONE)
    for number, source in reversed(list(enumerate(layout.sources))):
        sources[list(source.targets)] = number
    unnamed = (visits["was"] == NEW) & (visits["source"] == NONE) & ~inside
    visits["source"][unnamed] = sources[visits["stop"][unnamed]]

    ended = visits["end"] <= now
    unbound = ended & (visits["target"] == UNKNOWN)
    visits["target"][unbound] = _likely_targets(layout)[visits["stop"][unbound]]
    for row in np.flatnonzero(ended & (visits["target"] == UNKNOWN))[:1]:
        name = layout.stations[layout.stop_station[visits["stop"][row]]].name
        raise ValueError(
            f"jobs: the one that ended at {name} at {visits['end'][row]:g} could be bound for several stations; "
            "name one in its column next, or report its next visit with the same id"
        )
    blocking = np.array([*(layout.stations[stop.station].blocks for stop in layout.stops), *[False] * -UNKNOWN])
    free = ended & np.isnan(visits["left"]) & (~blocking[visits["target"]] | (visits["target"] == visits["stop"]))
    visits["left"][free] = visits["end"][free]


def _follow(visits: Any, layout: Layout, now: float) -> Any:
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


def _likely_targets(layout: Layout) -> Any:
    """By stop, where a job went of which no more is heard: out, or else to the one place that it can be waiting for."""
    likely = []
    for stop in layout.stops:
        blocking = [t for t in stop.targets if t >= 0 and layout.stations[layout.stops[t].station].blocks]
        options = [DEPART] if DEPART in stop.targets else stop.targets if len(stop.targets) == 1 else blocking
        likely.append(options[0] if len(options) == 1 else UNKNOWN)
    return np.array(likely)
