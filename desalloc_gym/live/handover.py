"""When the units of a live system become usable, by the task's start-up time or its rule for shrinking."""

from typing import Any

import numpy as np

from desalloc_gym.live.observed_jobs import NEW
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.sim import WAITING
from desalloc_gym.sim.record import Grant


class Handover:
    def __init__(self, layout: Layout) -> None:
        self.layout, self._usable = layout, layout.start
        self._orders: list[tuple[float, int, int]] = []  # when, for which entry and how many units

    def interval(self, units: Allocation, visits: Any, start: float, end: float) -> tuple[Allocation, Any]:
        """The units that each entry could use from `start`, and the grants of more."""
        usable = np.minimum(self._usable, units)
        if self.layout.startup:
            grants = self._started(units, usable, start, end)
        elif self.layout.shrink == "wait":
            usable, grants = self._vacated(units, usable, visits, start, end)
        else:
            usable, grants = units.copy(), []
        table = np.array(grants, Grant.dtype)
        self._usable = usable + np.bincount(table["entry"], table["units"], len(units)).astype(np.int64)
        return usable, table

    def _started(self, units: Allocation, usable: Allocation, start: float, end: float) -> list[Any]:
        """The newest orders for units that are no longer wanted are cancelled."""
        missing, orders = (units - usable).tolist(), []
        due = round(start + self.layout.startup, 9) if self.layout.decimal_times else start + self.layout.startup
        for time, entry, count in (*self._orders, *((due, entry, count) for entry, count in enumerate(missing))):
            if count := min(count, missing[entry]):
                orders.append((time, entry, count))
                missing[entry] -= count
        self._orders = [order for order in orders if order[0] > end]
        return [order for order in orders if order[0] <= end]

    def _vacated(
        self, units: Allocation, usable: Allocation, visits: Any, start: float, end: float
    ) -> tuple[Allocation, list[Any]]:
        layout = self.layout
        visits = visits[~visits["rejected"]]
        if layout.resource == "slots":
            holders, first, last = layout.stop_queue, visits["arrival"], np.fmin(visits["start"], visits["abandoned"])
            held = visits["was"] == WAITING
        else:
            holders, first, last = layout.stop_station, visits["start"], visits["left"]
            held = (visits["was"] != WAITING) & (visits["was"] != NEW)

        def occupied(present: Any) -> Allocation:
            jobs = np.bincount(holders[visits["stop"][present]], minlength=len(layout.queues))[list(layout.entries)]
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
