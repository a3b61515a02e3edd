"""The patience of each job in a record. Only a job that abandoned showed its own, so the others' is drawn."""

import numpy as np

from desalloc_gym.sim.record import Record
from desalloc_gym.util.tables import Booleans, Floats


def drawn_patience(record: Record) -> Floats:
    """For each of `record.waits`. A record always gives the same draws, and each outlasts the wait that was seen."""
    waits, stops = record.waits, record.layout.stops
    endured = np.where(np.isnan(waits["wait"]), record.end - waits["time"], waits["wait"])
    observed_from = np.where(waits["time"] < record.start, record.start - waits["time"], -1.0)
    pools = np.array([~number if stop.own_patience else stop.station for number, stop in enumerate(stops)])
    order = np.argsort(pool := pools[waits["stop"]], kind="stable")
    patience = np.random.default_rng(len(waits)).exponential(size=len(waits))
    for rows in np.split(order, np.flatnonzero(np.diff(pool[order])) + 1):
        patience[rows] = beyond(endured[rows], observed_from[rows], waits["abandoned"][rows], patience[rows])
    return np.where(waits["abandoned"], endured, np.maximum(patience, endured + 1e-6 * endured + 1e-14 * record.end))


def beyond(endured: Floats, observed_from: Floats, abandoned: Booleans, hazards: Floats) -> Floats:
    """When each job would have met this much more cumulative hazard, by the Kaplan–Meier estimate.

    One more job is taken to be at risk, so that some outlast the longest wait seen. Past it, the hazard is constant.

    Args:
        endured: How long each job was seen to wait.
        observed_from: How long it had waited when it came into view, or -1 if it was seen from the start.
        abandoned: Whether it gave up then.
        hazards: Exponential draws with mean 1.
    """
    moments, leaving = np.unique(endured[abandoned], return_counts=True)
    if not len(moments):
        return np.full(len(endured), np.inf)
    at_risk = np.searchsorted(np.sort(observed_from), moments) - np.searchsorted(np.sort(endured), moments)
    cumulative = np.cumsum([0.0, *-np.log1p(-leaving / (np.maximum(at_risk, leaving) + 1))])
    wanted = cumulative[np.searchsorted(moments, endured, side="right")] + hazards
    mean = (endured - np.maximum(observed_from, 0.0)).sum() / leaving.sum()
    within = moments[np.minimum(np.searchsorted(cumulative[1:], wanted), len(moments) - 1)]
    return np.where(wanted <= cumulative[-1], within, endured.max() + (wanted - cumulative[-1]) * mean)
