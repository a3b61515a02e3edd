"""Working out the figures from what a formula, a chain or a run has counted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from desalloc_gym.model.figures import AT_STATION, FIGURES
from desalloc_gym.model.layout import UNLIMITED, Layout
from desalloc_gym.util.tables import Floats, Integers, Row

Scope = Literal["network", "station", "class"]
Table = NDArray[np.void]  # of `Totals`, with the stops as its last axis


class Totals(Row):
    """Of one stop. The kernel's `Tally` explains the fields that it has too."""

    offered: float
    arrivals: float
    losses: float
    abandoned: float
    late: float
    late_abandoned: float
    repeats: float
    departures: float
    exits: float
    waiting_time: float
    serving_time: float
    blocked_time: float
    extra_servers: float
    overtime: float
    lead_time: float  # from entering to departing, over the exits
    stranded: float  # jobs that an unstable queue will never serve
    loss_shares: float  # the losses over the station's arrivals in each interval, times its length


def numbers(table: Table) -> Floats:
    """The same memory as plain numbers, with the fields as a further axis."""
    return table[..., None].view(np.float64)


def as_table(values: Floats) -> Table:
    return np.ascontiguousarray(values).view(Totals.dtype)[..., 0]


def ratio(above: ArrayLike, below: ArrayLike, otherwise: ArrayLike = 0.0) -> Floats:
    return np.where(np.asarray(below) > 0, above / np.where(np.asarray(below) > 0, below, 1.0), otherwise)


@dataclass(frozen=True, eq=False)
class Tallies:
    """Totals by stop, with the time that they cover. All three arrays have the same leading axes."""

    layout: Layout
    table: Table
    time: Floats
    held: Floats  # by entry, its units times the time

    @classmethod
    def stack(cls, several: Sequence[Self]) -> Self:
        arrays = (np.stack([getattr(each, name) for each in several]) for name in ("table", "time", "held"))
        return cls(several[0].layout, *arrays)

    def __getitem__(self, key: int | slice | Integers | tuple[int | slice | Integers, ...]) -> Self:
        return replace(self, table=self.table[key], time=self.time[key], held=self.held[key])

    def sum(self, axis: int) -> Self:
        """Over one of the leading axes, counted from their end."""
        table = as_table(numbers(self.table).sum(axis - 2))
        return replace(self, table=table, time=self.time.sum(axis), held=self.held.sum(axis - 1))

    def mean(self, axis: int) -> Self:
        total, count = self.sum(axis), self.time.shape[axis]
        return replace(
            self, table=as_table(numbers(total.table) / count), time=total.time / count, held=total.held / count
        )

    def figure(self, name: str, scope: Scope = "network") -> Floats:
        """With a last axis of stations or classes, which for the network has one element."""
        above, below = self.fraction(name, scope)
        return ratio(above, below, self.without_jobs(name, scope))

    def fraction(self, name: str, scope: Scope = "network") -> tuple[Floats, Floats]:
        """What stands above and below the bar. Both add up over time."""
        above, below = self.terms(name, scope)
        below = self.time[..., None] if below is None else self.grouped(below, scope)
        return self.grouped(above, scope), below

    def terms(self, name: str, scope: Scope = "network") -> tuple[Floats, Floats | None]:
        """The same by stop, with None where the time stands below."""
        figure, layout = FIGURES[name], self.layout
        if figure.below == "arrivals":
            return self.table["loss_shares"] * layout.station_weights[layout.stop_station], None
        renamed = AT_STATION if scope == "station" else {}
        above = np.zeros(self.table.shape)
        for tally, weight in figure.above.items():
            weights = np.array([getattr(stop, weight) for stop in layout.stops] if isinstance(weight, str) else weight)
            if weights.any():  # an endless wait that has no price costs nothing
                above += np.where(weights == 0, 0.0, self.column(renamed.get(tally, tally))) * weights
        if figure.below == "time":
            return above, None
        below = self.column(renamed.get(figure.below, figure.below))
        if figure.below == "server_time":  # unlimited servers stand for a delay
            counted = np.array([layout.stations[at].servers < UNLIMITED for at in layout.stop_station])
            return above * counted, below * counted
        return above, below

    def without_jobs(self, name: str, scope: Scope) -> Floats | float:
        """The figure where nothing stands below the bar. Jobs that never get anywhere take for ever."""
        if FIGURES[name].kind == "time":
            return np.where(self.grouped(self.table["arrivals"], scope) > 0, np.inf, 0.0)
        return float(name == "service-level")

    def column(self, name: str) -> Floats:
        """One tally by stop. A job that is never served counts as one that abandoned, and so pays no reward."""
        table, layout = self.table, self.layout
        match name:
            case "losses" | "abandoned":
                return table[name] + table["stranded"]
            case "repeats" | "late_abandoned":
                return table[name] + table["stranded"] * [stop.within < np.inf for stop in layout.stops]
            case "overflows":
                return (table["losses"] - table["abandoned"]) * [stop.overflow >= 0 for stop in layout.stops]
            case "lost":
                return self.column("losses") - self.column("overflows")
            case "let_in":
                return table["offered"] - self.column("lost") + self.column("abandoned")
            case "admitted":
                return table["arrivals"] - table["losses"] + table["abandoned"]
            case "entered":
                return table["arrivals"] - self.column("losses")
            case "held":
                return self._at_stations(layout.entry_station, self.held)
            case "spend":
                spend = self._at_stations(layout.entry_station, self.held * layout.costs)
                spend[..., 0] += layout.fixed_cost * self.time
                staff = [layout.stations[at].cost * (layout.resource != "slots") for at in layout.stop_station]
                return spend + table["extra_servers"] * staff
            case "server_time":
                fixed = layout.capacities(0 * layout.start)[0] * self.time[..., None]
                allocated = self.column("held") * (layout.jobs_per_unit * (layout.resource == "servers"))
                on_duty = self._at_stations(np.arange(len(layout.stations)), fixed) + allocated
                return on_duty + table["extra_servers"] + table["overtime"]
        return table[name]

    def grouped(self, by_stop: Floats, scope: Scope) -> Floats:
        if scope == "network":
            return by_stop.sum(axis=-1, keepdims=True)
        return added_by(groups(self.layout, scope), by_stop, len(names(self.layout, scope)))

    @property
    def unstable(self) -> NDArray[np.bool_]:
        """By stop, whether its queue grows without limit."""
        return (self.table["stranded"] > 0) | np.isinf(self.table["waiting_time"])

    def _at_stations(self, stations: Integers, values: Floats) -> Floats:
        """What belongs to a station stands at its first stop."""
        return added_by(np.searchsorted(self.layout.stop_station, stations), values, len(self.layout.stops))


def added_by(group: Integers, values: Floats, count: int) -> Floats:
    """Sums along the last axis, in `count` groups. A negative group is left out."""
    sums, order = np.zeros((*values.shape[:-1], count + 1)), np.argsort(group, kind="stable")
    present, firsts = np.unique(group[order], return_index=True)
    sums[..., present] = np.add.reduceat(values[..., order], firsts, axis=-1)
    return sums[..., :-1]


def groups(layout: Layout, scope: Scope) -> Integers:
    """The group of each stop; negative for one whose jobs have no class."""
    if scope == "class":
        return np.array([stop.job_class for stop in layout.stops])
    return layout.stop_station * (scope == "station")


def names(layout: Layout, scope: Scope) -> list[str]:
    return (
        [""]
        if scope == "network"
        else [each.name for each in (layout.classes if scope == "class" else layout.stations)]
    )


def customers(layout: Layout) -> Scope:
    """Whose service a floor protects: each class if every job has one, and otherwise each station."""
    return "class" if layout.classes and groups(layout, "class").min() >= 0 else "station"
