"""Curves by Erlang's formulas, which stand in for sampled ones where an interval is long and jobs are only lost."""

import numpy as np
from scipy.special import exprel, gammaincc, gammaln

from desalloc_gym.agents.adaptive.paths import first_step, levels_around
from desalloc_gym.agents.adaptive.traffic import TAME, Traffic
from desalloc_gym.analytic import reduced_load
from desalloc_gym.model import Allocation, Layout
from desalloc_gym.model.features import MOVES, Supports, objectives
from desalloc_gym.search.hill_climbing import climb
from desalloc_gym.sim import Record
from desalloc_gym.util.tables import Floats

QUEUES = Supports(
    "allocated slots, queues, several servers, outside arrivals, several sources, blocking, decimal times",
    "classes that share a station, priorities, random scheduling",
    *(MOVES, objectives("losses lost exits", "offered time arrivals")),
)


class FormulaCurves:
    """M/M/c/K for parallel queues, and the reduced-load approximation where no job waits.

    Variable traffic needs more units for the same loss. So they are divided by a peakedness (Hayward's rule): the one
    with which the formula would have given the losses seen so far, at the stations whose jobs all come from outside.
    """

    def __init__(self, traffic: Traffic) -> None:
        self.traffic, self.layout, self._slots = traffic, traffic.layout, traffic.layout.resource == "slots"
        self._trials, self._lost = 2 ** np.arange(-2 * self._slots, 5.5, 0.5), 100.0 if self._slots else 10.0
        self._predicted, self._best = self._lost * self._trials, self.layout.start  # as if the formula had held so far
        self._servers = self.layout.capacities(self.layout.start)[0][self.layout.entry_station, None]

    @staticmethod
    def suit(layout: Layout) -> bool:
        return QUEUES.covers(layout) or reduced_load.SUPPORTS.covers(layout)

    def observe(self, record: Record) -> None:
        counts, regimes, stations = record.counts, self.traffic.regimes, self.layout.entry_station
        rates = self._by_stop(regimes.rates) if self._slots else counts.stop_arrivals / counts.time
        plain = self._by_entry(counts.tallies["offered"]) == counts.arrivals[stations]
        plain &= self._slots | ((record.usable == record.allocation) & (record.usable > 0))
        loads = self._by_entry(rates * regimes.means)[:, None]
        losses = self._loss(loads, record.usable[:, None], self._trials)
        self._lost += counts.losses[stations] @ plain
        self._predicted += (counts.arrivals[stations] * plain) @ losses
        self._peakedness = float(np.interp(self._lost, self._predicted, self._trials))
        # A steady overload's losses say nothing of peakedness, and sampled curves would feed it the spare slots.
        overloaded = self._slots and regimes.dispersion < TAME and bool((loads > self._servers).any())
        self.fit = (overloaded or self._peakedness > 0.45) and self._peakedness < 2 and regimes.dispersion < 2

    def plan(self, record: Record, current: Allocation) -> Allocation:
        traffic, levels = self.traffic, levels_around(self.layout.space, current)
        inflows = np.array([self._by_stop(rates) for rates in traffic.rates[: None if traffic.lead else 1]])
        # A unit counts for the part of an interval in which it can be used.
        begins = np.arange(len(inflows))[:, None, None]
        missing = (np.clip(traffic.due - begins, 0, 1) * (traffic.due < traffic.lead)).sum(axis=2, keepdims=True)
        added = np.clip(begins + 1 - traffic.lead, 0, 1) * np.maximum(levels - current[:, None], 0)
        usable = np.minimum(levels, current[:, None] - missing) + added
        if self._slots:
            curves = self._queues(inflows, usable)
        else:
            model = self._climbed(inflows[min(round(traffic.lead), len(inflows) - 1)], current)
            if not traffic.lead:
                return self._best
            curves = self._separated(model, inflows, usable)
        return first_step(traffic, levels, curves, np.append(np.ones(len(curves) - 1), traffic.regimes.persistence))

    def _queues(self, inflows: Floats, slots: Floats) -> Floats:
        """Should the regime change, a station may become like any of the others."""
        layout, regimes, own = self.layout, self.traffic.regimes, self.layout.objective.per_station
        loads = self._by_entry(inflows * regimes.means / self.traffic.length)[..., None]
        stakes = self._by_entry(inflows * layout.objective.sign * (layout.weights["exits"] - layout.weights["losses"]))
        stakes = self.traffic.length * layout.station_weights[layout.entry_station] + 0 * stakes if own else stakes
        like = np.argsort(loads[0, :, 0])[(np.array([0.3, 0.72, 0.92]) * len(self._servers)).astype(np.int64)]
        changed = self._loss(loads[0, like, None, None], slots, self._peakedness)
        changed = np.tensordot(stakes[0, like] * [0.6, 0.24, 0.16], changed, 1)
        steady = stakes[..., None] * self._loss(loads, slots, self._peakedness)
        return np.asarray((1 - regimes.hazard) * steady + regimes.hazard * changed)

    def _model(self, inflow: Floats) -> reduced_load.ReducedLoad:
        regimes, rates = self.traffic.regimes, inflow / self.traffic.length
        chances = regimes.chances[len(regimes.stops) :]
        return reduced_load.ReducedLoad(self.layout, rates, regimes.means, chances, self._peakedness, neglected=1e-7)

    def _climbed(self, inflow: Floats, current: Allocation) -> reduced_load.ReducedLoad:
        """Find the best allocation for this traffic, by hill climbing on the whole network."""
        model, space, regimes = self._model(inflow), self.layout.space, self.traffic.regimes
        price, young = self.traffic.move_price(), regimes.age <= 2
        # A station's servers are worth little while the next on its path has none, so a climb alone could stay shut.
        starts = [self._best if self.traffic.lead else current]
        starts += [model.ample()] if young or not regimes.intervals % 8 else []
        rounds = max(2, min(30, 400 // len(space)) * (1 + young) // 2)
        self._best = climb(space, lambda rows: model.gains(rows) - price * space.moved(current, rows), starts, rounds)
        return model

    def _separated(self, model: reduced_load.ReducedLoad, inflows: Floats, servers: Floats) -> Floats:
        """Each station as a loss system of its own, in which a job is worth what it is at the best allocation."""
        traffic, best, ample = self.traffic, self._best, self.layout.space.high
        steps, around = np.eye(len(best), dtype=np.int64), np.c_[best - 1, best + 1].clip(0)
        more, fewer = model.gains(np.vstack([best + steps, (best - steps).clip(0)])).reshape(2, -1) * traffic.base()
        load, gain = model.loads(best)[:, None], more - fewer + traffic.rents * np.ptp(around, axis=1)
        worth = gain.clip(0)[:, None] / (1e-9 - np.diff(self._loss(load, around, self._peakedness)))
        offered = np.array([each.loads(ample) for each in (*map(self._model, inflows), model)])
        offered += 1e-3 * offered.mean(axis=1, keepdims=True) + 1e-300  # for a station that has only overflow
        growth = (offered[:-1] / offered[-1])[..., None]
        return np.asarray(worth * growth * self._loss(load * growth, servers, self._peakedness))

    def _by_stop(self, per_way: Floats) -> Floats:
        return np.bincount(self.traffic.stops, per_way, len(self.layout.stops)).astype(float)

    def _by_entry(self, per_stop: Floats) -> Floats:
        firsts = np.searchsorted(self.layout.stop_station, np.arange(len(self.layout.stations)))
        return np.add.reduceat(per_stop, firsts, axis=-1)[..., self.layout.entry_station]

    def _loss(self, loads: Floats, units: Floats | Allocation, peakedness: Floats | float) -> Floats:
        units = units / peakedness
        return loss(loads + 1e-9, self._servers, units) if self._slots else loss(loads / peakedness + 1e-9, units, 0.0)


def loss(loads: Floats, servers: Floats | Allocation, slots: Floats | float) -> Floats:
    """The share of the jobs that an M/M/c/K queue turns away. Servers and slots need not be whole."""
    full = np.exp(servers * np.log(loads) - loads - gammaln(servers + 1))
    erlang = np.maximum(full / np.maximum(gammaincc(servers + 1, loads), 1e-300), 1 - servers / loads).clip(1e-100)
    slack = np.log(np.maximum(servers, 1e-9) / loads)
    growth = np.minimum(slack * slots, 300)
    # Erlang's loss B becomes 1 / (ρ⁻ˢ / B + 1 + ρ⁻¹ + … + ρ⁻⁽ˢ⁻¹⁾) with s slots.
    return np.asarray(1 / (np.exp(growth) / erlang + slots * exprel(growth) / exprel(slack)))
