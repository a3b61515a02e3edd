"""The patience of each job in a record. Only a job that abandoned showed its own, so the others' is drawn."""

from typing import Any

import numpy as np

from desalloc_gym.sim.record import Record
from desalloc_gym.util.tables import Floats


def drawn_patience(record: Record) -> Floats:
    """For each of `record.waits`. A record always gives the same draws, and each outlasts the wait that was seen."""
    waits, stops = record.waits, record.layout.stops
    endured = np.where(np.isnan(waits["wait"]), record.end - waits["time"], waits["wait"])
    watched_from = np.where(waits["time"] < record.start, record.start - waits["time"], -1.0)
    pools = np.array([~number if stop.own_patience else stop.station for number, stop in enumerate(stops)])
    order = np.argsort(pool := pools[waits["stop"]], kind="stable")
    patience = np.random.default_rng(len(waits)).exponential(size=len(waits))
    for rows in np.split(order, np.flatnonzero(np.diff(pool[order])) + 1):
        patience[rows] = beyond(endured[rows], watched_from[rows], waits["abandoned"][rows], patience[rows])
    return np.where(waits["abandoned"], endured, np.maximum(patience, endured + 1e-6 * endured + 1e-14 * record.end))


def beyond(endured: Floats, watched_from: Floats, abandoned: Any, hazards: Floats) -> Floats:
    """When each job would have met this much more cumulative hazard, by the Kaplan–Meier estimate.

    One more job is taken to be at risk, so that some outlast the longest wait seen. Past it, the hazard is constant.
    """
    moments, leaving = np.unique(endured[abandoned], return_counts=True)
    if not len(moments):
        return np.full(len(endured), np.inf)
    at_risk = np.searchsorted(np.sort(watched_from), moments) - np.searchsorted(np.sort(endured), moments)
    cumulative = np.cumsum([0.0, *-np.log1p(-leaving / (np.maximum(at_risk, leaving) + 1))])
    wanted = cumulative[np.searchsorted(moments, endured, side="right")] + hazards
    mean = (endured - np.maximum(watched_from, 0.0)).sum() / leaving.sum()
    within = moments[np.minimum(np.searchsorted(cumulative[1:], wanted), len(moments) - 1)]
    return np.where(wanted <= cumulative[-1], within, endured.max() + (wanted - cumulative[-1]) * mean)
