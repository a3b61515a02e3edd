"""What was counted over a stretch of a run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.model import Layout
from desalloc_gym.model.fingerprint import ReadOnlyArrays
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.model.tallies import Table, Tallies, Totals, ratio
from desalloc_gym.sim.kernel.state import Tally
from desalloc_gym.util.tables import Floats, Rows, rows


@dataclass(frozen=True, eq=False, repr=False)
class Counts(ReadOnlyArrays):
    """Arrays are per station, in file order, unless their name says per stop."""

    layout: Layout
    time: float  # the length of the stretch
    objective: float
    tallies: Rows[Tally]  # per stop
    reason: str = ""  # why the run stopped early, or which stations are deadlocked

    def __repr__(self) -> str:
        return f"<Counts over {self.time:g}: {self.layout.objective} {self.objective:.6g}, {self.offered:,} jobs>"

    @cached_property
    def totals(self) -> Tallies:
        """As the figures are worked out from."""
        return Tallies(self.layout, totals_of(self.tallies), np.array(self.time), np.zeros(len(self.layout.space)))

    @property
    def offered(self) -> int:
        """Jobs that came from outside."""
        return int(self.tallies["offered"].sum())

    @property
    def lost(self) -> int:
        """Jobs that abandoned, or were turned away and had nowhere to overflow to."""
        return int(self.totals.column("lost").sum())

    @property
    def service_level(self) -> float:
        """The share of the jobs offered that were never late or lost."""
        return float(self.totals.figure("service-level")[0])

    @property
    def wip(self) -> float:
        """Work in process: the mean number of jobs in the network."""
        return float(self.totals.figure("wip")[0])

    @property
    def departed(self) -> int:
        """Jobs that left the network served. Scrap does not count."""
        return int(self.tallies["exits"].sum())

    @property
    def arrivals(self) -> NDArray[np.int64]:
        """Jobs that tried to enter. A blocked job counts when it does enter."""
        return self._by_station("arrivals").astype(np.int64)

    @property
    def losses(self) -> NDArray[np.int64]:
        """Jobs that abandoned or were turned away, including those that went on to another station of their path."""
        return self._by_station("losses").astype(np.int64)

    @property
    def overflows(self) -> NDArray[np.int64]:
        """Those of the `losses` that went on."""
        return self.totals.grouped(self.totals.column("overflows"), "station").astype(np.int64)

    @property
    def abandoned(self) -> NDArray[np.int64]:
        """Those of the `losses` whose patience ran out."""
        return self._by_station("abandoned").astype(np.int64)

    @property
    def late(self) -> NDArray[np.int64]:
        """Jobs whose wait passed their deadline, whatever became of them."""
        return self._by_station("late").astype(np.int64)

    @property
    def unstable(self) -> NDArray[np.bool_]:
        """Whether an unlimited queue of patient jobs grew by more than chance explains."""
        arrivals = self.tallies["arrivals"]
        return keeps_growing(self.layout, arrivals - self.tallies["started"], arrivals)

    @property
    def departures(self) -> NDArray[np.int64]:
        """Jobs that left the station after service."""
        return self._by_station("departures").astype(np.int64)

    @property
    def wait(self) -> NDArray[np.float64]:
        """The mean time in the queue of the jobs that were let in, whether or not they gave up; 0 if none was."""
        return ratio(*self.totals.fraction("wait", "station"))

    @property
    def contents(self) -> NDArray[np.float64]:
        """The mean number of jobs present: waiting, in service or blocked."""
        return self.totals.figure("wip", "station")

    @property
    def base(self) -> float:
        """The objective's denominator, by which the objectives of several stretches are averaged."""
        return float(self.offered) if self.layout.objective.per_job else self.time

    @property
    def amounts(self) -> NDArray[np.float64]:
        """Each station's part of the objective's numerator, but for the cost of units and of moves."""
        layout, tallies = self.layout, self.tallies
        weighted = sum(
            layout.weights[name] * (tallies["arrivals"] - tallies["losses"] if name == "entered" else tallies[name])
            for name in layout.weights.dtype.names
        )
        amounts = np.bincount(layout.stop_station, weighted).astype(np.float64)
        if layout.objective.per_station:
            return layout.station_weights * ratio(amounts, self.arrivals) * self.time
        return amounts

    @property
    def stop_arrivals(self) -> NDArray[np.int64]:
        return np.asarray(self.tallies["arrivals"])

    @property
    def stop_losses(self) -> NDArray[np.int64]:
        return np.asarray(self.tallies["losses"])

    def _by_station(self, name: str) -> NDArray[np.float64]:
        return np.bincount(self.layout.stop_station, self.tallies[name]).astype(np.float64)


def totals_of(tallies: Rows[Tally]) -> Table:
    """Those of the `Totals` that the kernel counts, in a table of the same shape."""
    counted = {name: tallies[name] for name in tallies.dtype.names if name in Totals.__annotations__}
    return rows(Totals, tallies.shape, **counted)


def keeps_growing(layout: Layout, growth: Floats, arrivals: Floats) -> NDArray[np.bool_]:
    """By station, given each stop's arrivals and by how many jobs its queue grew."""
    endless = [layout.queues[stop.queue].slots == UNLIMITED and not stop.impatient for stop in layout.stops]
    unbounded = layout.reached(source for source in layout.sources if source.population is None)
    grown, came = (np.bincount(layout.stop_station, each) for each in (growth * endless * unbounded, arrivals))
    return grown > 3 * np.sqrt(came) + 10


def added(first: Rows[Tally], second: Rows[Tally]) -> Rows[Tally]:
    """The sum of two tables of counters."""
    total = first.copy()
    for name in total.dtype.names:
        total[name] += second[name]
    return total
