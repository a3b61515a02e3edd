"""Exact steady-state values, by a formula or a Markov chain for each part of the network."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from desalloc_gym.analytic.chain import FIRST_CUT, chain_rates
from desalloc_gym.analytic.formulas import IsolatedStations
from desalloc_gym.analytic.lumping import Lumped
from desalloc_gym.model import Allocation, Layout, Regime, Task, load_scenario
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.model.tallies import Table, Tallies, numbers

Part = tuple[int, bytes]  # its number, and the units of its entries


def exact(task: Task, allocation: ArrayLike, *, regime: int | Regime = 0) -> float:
    """The steady-state objective of an allocation.

    An isolated queue that is unstable has an infinite wait, and the jobs that it never serves count as lost.

    Args:
        task: An id, the path of a scenario file, or a `Scenario`.
        allocation: The units of each entry. They need not meet the budget.
        regime: The regime that holds throughout, counted from 0.

    Raises:
        NoExactAnswer: With the reason, where there is no formula and no chain within the limits.
    """
    scenario = load_scenario(task)
    layout, units = scenario.layout, scenario.layout.space.one(allocation).astype(np.int64)
    rates = SteadyState(layout, scenario.regime(regime)).rates(units[None])
    return float(Tallies(layout, rates, np.ones(1), units[None].astype(np.float64)).figure(layout.objective)[0, 0])


class SteadyState:
    """One network in one regime. It remembers each chain's result, so a part is solved once for given units.

    Unless `whole`, only the tallies that the objective weighs are right, which lets more jobs share their states.
    """

    def __init__(self, layout: Layout, regime: Regime, whole: bool = False) -> None:
        self.layout, self.regime, self.whole = layout, regime, whole
        self.isolated = IsolatedStations(layout, [regime], whole)
        self._solved: dict[Part, Table] = {}

    def rates(self, allocations: Allocation) -> Table:
        """By (allocation, stop), the tallies per unit of time."""
        servers, slots, extra = capacities(self.layout, allocations, [self.regime])
        formula = self.isolated.solved(slots.max(axis=0))
        # Every part is checked before any is solved, so that a refusal comes at once.
        self._solved |= {part: chain_rates(lumped) for part, lumped in self.new_chains(allocations).items()}
        table = self.isolated.rates(np.zeros(len(allocations), np.int64), servers, slots, formula)
        table["extra_servers"] = extra
        for row, allocation in zip(numbers(table), allocations if not formula.all() else (), strict=False):
            row += sum(numbers(self._solved[part]) for part in self._parts(allocation, formula))
        return table

    def new_chains(self, allocations: Allocation) -> dict[Part, Lumped]:
        """Those that `rates` would have to solve."""
        servers, slots, _ = capacities(self.layout, allocations, [self.regime])
        formula, cut = self.isolated.solved(slots.max(axis=0)), np.where(slots == UNLIMITED, FIRST_CUT, slots)
        return {
            part: Lumped(self.layout, self.regime, part[0], servers[row], cut[row], self.whole)
            for row, allocation in enumerate(allocations if not formula.all() else ())
            for part in self._parts(allocation, formula)
            if part not in self._solved
        }

    def _parts(self, allocation: Allocation, formula: NDArray[np.bool_]) -> list[Part]:
        parts = self.layout.parts
        entry_part = parts[self.layout.entry_station]
        return [(part, allocation[entry_part == part].tobytes()) for part in np.unique(parts[~formula]).tolist()]


def capacities(
    layout: Layout, allocations: Allocation, regimes: list[Regime]
) -> tuple[Allocation, Allocation, Allocation]:
    """For each allocation: the stations' servers, the queues' slots, and by stop the servers over the layout's.

    Each allocation has its own regime, or all have the one.
    """
    servers, slots = (np.tile(each, (len(allocations), 1)) for each in layout.capacities(layout.start))
    if layout.resource in ("slots", "servers"):
        held = slots if layout.resource == "slots" else servers
        held[:, list(layout.entries)] = allocations * layout.jobs_per_unit
    extra = np.zeros((len(allocations), len(layout.stops)), np.int64)
    for station in layout.restaffed:
        servers[:, station] = [regime.servers[station] for regime in regimes]
        extra[:, np.searchsorted(layout.stop_station, station)] = servers[:, station] - layout.stations[station].servers
    return servers, slots, extra
