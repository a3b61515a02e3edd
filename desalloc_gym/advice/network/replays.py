"""The figures of an allocation, on replay of an event log's jobs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from desalloc_gym.model import Allocation
from desalloc_gym.sim.fast.own_routes import Replayed, Routes, replay_routes

FIGURES = ("throughput", "loss", "wip", "lead-time", "units")
EDGE = 0.01  # the share of the departures at each end of a replay, while the network fills or drains, that is left out


@dataclass(frozen=True)
class Plant:
    """What is fixed, and where an allocation goes."""

    resource: str
    servers: Any
    slots: Any
    sized: Any  # the stations that take units
    blocks: bool

    def replay(self, routes: Routes, allocation: Allocation) -> Replayed:
        held = {"servers": self.servers.copy(), "slots": self.slots.copy()}
        held[self.resource][self.sized] = allocation
        return replay_routes(routes, held["servers"], held["slots"], self.blocks)

    def measure(self, routes: Routes, allocation: Allocation) -> dict[str, Any]:
        found = figures(*self.replay(routes, allocation)[:2])
        saturated = routes.release[0] == -np.inf
        # Where jobs come by themselves, the throughput is what is not lost, and lead time settles a tie.
        gain = (
            found["throughput"] if saturated else 1 - found["loss"] - 0.5 / len(routes.release) * _share(found, routes)
        )
        return found | {"gain": gain}


def figures(entered: Any, left: Any) -> dict[str, float]:
    """Work in process follows from the others by Little's law, so it leaves out jobs that were lost on the way."""
    done = ~np.isnan(left)
    departures, count = left[done], int(done.sum())
    first, last = int(EDGE * count), count - 1 - int(EDGE * count)
    if last <= first:
        return {"throughput": 0.0, "loss": 1 - count / len(left), "wip": 0.0, "lead-time": 0.0}
    time = float(np.diff(np.partition(departures, [first, last])[[first, last]])[0])
    throughput, lead = (last - first) / time if time else 0.0, float((departures - entered[done]).mean())
    return {"throughput": throughput, "loss": 1 - count / len(left), "wip": throughput * lead, "lead-time": lead}


def _share(found: dict[str, float], routes: Routes) -> float:
    """Of the lead time, what is not work: from 0 to 1."""
    return max(1 - float(routes.duration.sum()) / len(routes.release) / (found["lead-time"] or np.inf), 0.0)
