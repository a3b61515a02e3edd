"""What a frame shows, copied out of a running episode. Like a record, it holds no distribution, rate or regime."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from desalloc_gym.envs.episodes import Episodes
from desalloc_gym.model import Layout
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.sim import BLOCKED
from desalloc_gym.util.tables import Booleans, Floats, Integers

BINS = 200  # equal parts of the horizon, for each of which the objective is remembered
CONGESTION = ("lost", "overflowed", "blocked")


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Contents are those at the end of the last interval, and shares and counts are over that interval."""

    steps: int
    time: float
    objective: float  # of the episode so far
    trend: Floats  # (points, 3): the share of the horizon gone, the objective since the point before, and that so far
    reason: str
    slots: Integers  # per queue, those that can be used
    waiting: Integers  # per queue
    servers: Integers  # per station, as are the next four
    serving: Integers
    blocked: Integers
    units: Integers  # slots where those are allocated, and otherwise servers
    pending: Integers  # units that are allocated but cannot be used yet
    delays: Booleans  # whether its servers are unlimited
    allocated: int  # all the units, or the populations if those are allocated
    congestion: Floats  # (CONGESTION, stations): two shares of the arrivals, and one of the servers' time
    tallies: Any  # the kernel's counters, per stop


class Camera:
    """Follows the copies of a task. Its memory does not grow with the length of an episode."""

    def __init__(self, episodes: Episodes) -> None:
        self.episodes, self.layout = episodes, episodes.scenario.layout
        self._copies = np.arange(episodes.copies)
        # The share of the horizon gone and the two sides of the objective, after the last step in each bin.
        self._totals = np.zeros((3, episodes.copies, BINS))

    def restart(self, copy: int) -> None:
        self._totals[:, copy] = 0.0

    def follow(self) -> None:
        """Call after every step."""
        gone, episodes = self.episodes.progress(), self.episodes.buffers.episodes
        bin_number = (gone * (BINS - 1e-6)).astype(np.int64)
        self._totals[:, self._copies, bin_number] = gone, episodes["amount"], episodes["base"]

    def snapshot(self, copy: int) -> Snapshot:
        layout, state, episode = self.layout, self.episodes.batch.state, self.episodes.buffers.episodes[copy]
        stations, queues, jobs = state.stations[copy], state.queues[copy], state.jobs[copy]
        tallies, entries, count = state.tallies[copy].copy(), state.entries[copy], len(layout.stations)

        def by_station(values: Any) -> Any:
            return np.bincount(layout.stop_station, values, count)

        servers, slots = stations["servers"].astype(np.int64), queues["slots"].astype(np.int64)
        slots = np.where(slots == UNLIMITED, queues["waiting"], slots)  # such a queue is drawn as long as it is
        delays = servers == UNLIMITED
        servers = np.where(delays, stations["busy"], servers)
        held = sum_by_station(layout, slots) if layout.resource == "slots" else servers * ~delays
        blocked = np.bincount(layout.stop_station[jobs["stop"][jobs["activity"] == BLOCKED]], minlength=count)
        pending = np.bincount(layout.entry_station, entries["units"] - entries["usable"], count).astype(np.int64)
        cards = layout.resource == "population"  # which no station holds
        pending *= 0 if cards else layout.jobs_per_unit  # a frame counts servers and slots
        elapsed = state.run["now"][copy] - state.run["opened"][copy]
        arrivals = by_station(tallies["arrivals"])
        overflows = (tallies["losses"] - tallies["abandoned"]) * (state.stops[copy]["overflow"] >= 0)
        congestion = [
            _ratio(by_station(tallies["losses"] - overflows), arrivals),
            _ratio(by_station(overflows), arrivals),
            _ratio(by_station(tallies["blocked_time"]), np.maximum(servers, 1) * elapsed),
        ]
        return Snapshot(
            steps=int(episode["steps"]),
            time=float(episode["time"]),
            objective=float(episode["episode_objective"]),
            trend=self._trend(copy),
            reason=self.episodes.reasons[copy],
            slots=slots,
            waiting=queues["waiting"].astype(np.int64),
            servers=servers,
            serving=stations["busy"] - blocked,
            blocked=blocked,
            units=pending + held,
            pending=pending,
            delays=delays,
            allocated=int(entries["units"].sum() * layout.jobs_per_unit if cards else (pending + held).sum()),
            congestion=np.minimum(congestion, 1.0),
            tallies=tallies,
        )

    def _trend(self, copy: int) -> Floats:
        totals = self._totals[:, copy]
        gone, amount, base = totals[:, totals[0] > 0]
        return np.column_stack([gone, *objectives(amount, base)])


def objectives(amount: Floats, base: Floats) -> tuple[Floats, Floats]:
    """From running totals of the objective's two sides, its value since the point before and its value so far."""
    return _ratio(np.diff(amount, prepend=0.0), np.diff(base, prepend=0.0)), _ratio(amount, base)


def sum_by_station(layout: Layout, values: Any) -> Any:
    """For each station, the sum of a count over its queues."""
    return np.bincount([queue.station for queue in layout.queues], values, len(layout.stations)).astype(np.int64)


def possible_congestion(layout: Layout) -> list[str]:
    """Those of `CONGESTION` that can happen in this network."""
    blocks = [layout.stations[stop.station].blocks for stop in layout.stops]
    onward = {target for stop in layout.stops for target in stop.targets if target >= 0}
    overflows = any(stop.overflow >= 0 for stop in layout.stops)
    possible = (
        bool(layout.refusing) or overflows or any(stop.impatient for stop in layout.stops),
        overflows,
        any(blocks[target] for target in onward),
    )
    return [kind for kind, can in zip(CONGESTION, possible, strict=True) if can]


def _ratio(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)
