"""Figures for a log of counts, in a time that does not grow with them: Erlang's formulas for each bin.

The load lags behind the arrivals by a service time (the modified offered load), and what a bin cannot serve is carried
into the next as a fluid.
"""

import math

import numpy as np

from desalloc_gym.analytic.waiting import ABANDONED, LATE, LATE_ABANDONED, LOST, SHARES, WAIT, Queues, queue_shares
from desalloc_gym.evaluator.estimate import Estimate, Evaluator, Periods
from desalloc_gym.evaluator.resampling import block_edges, terms_of
from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.model.tallies import Tallies, Totals, ratio
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.tables import Floats, Integers, rows

REACH = 6  # standard deviations of the load, past which a bin is either never or always full
MOST_BINS = 20_000_000  # times stations


class Bins(Evaluator):
    means, additive = "formulas", True

    def __init__(self, scenario: Scenario, periods: Periods | None = None, blocks: int | None = None) -> None:
        super().__init__(scenario, periods)
        trace, layout = scenario.traces[0], scenario.layout
        assert trace.counts is not None and trace.durations is not None and trace.stops is not None
        if layout.links or layout.classes or len(layout.sources) > 1 or len(scenario.regimes) > 1:
            raise NotApplicable("counts with mean durations are judged by formulas, which need parallel stations")
        parts = math.ceil(trace.width / periods.every) if periods else 1  # a bin may hold several periods
        bins = np.rint((trace.times - trace.times[0]) / trace.width).astype(np.int64)
        shape = len(layout.stops), int(bins[-1]) + 1
        if shape[0] * shape[1] * parts > MOST_BINS:
            raise ValueError(f"the limit is {MOST_BINS:,} bins times stations, gaps included; use wider bins")
        self._jobs, work = (
            np.bincount(trace.stops * shape[1] + bins, each / parts, shape[0] * shape[1])
            .reshape(shape)
            .repeat(parts, 1)
            for each in (trace.counts, trace.counts * trace.durations)
        )
        self._width, usual = trace.width / parts, ratio(work.sum(axis=1), self._jobs.sum(axis=1), 1.0)
        self._means = np.maximum(ratio(work, self._jobs, usual[:, None]), 1e-12)
        self._load = np.array(
            [_lagged(own / self._width, self._width / mean) for own, mean in zip(work, usual, strict=True)]
        )
        middles = trace.times[0] + self._width * (np.arange(work.shape[1]) + 0.5)
        count = blocks and len(middles) // math.ceil(len(middles) / blocks)
        edges = block_edges(
            middles[-1] + self._width / 2,
            layout.calendar,
            count or (len(middles) if len(middles) < 20 else None),
            np.inf,
        )
        self._period = ((middles + periods.offset) // periods.every % periods.rows if periods else 0 * middles).astype(
            np.int64
        )
        self._shape = len(edges) - 1, periods.rows if periods else 1
        self._cell = (np.searchsorted(edges, middles) - 1) * self._shape[1] + self._period
        self.shortest = 4.0 * work.size + 5_000

    @property
    def load(self) -> Floats:
        return np.asarray(self._load.mean(axis=1))

    def _estimate(self, allocation: Allocation, work: float, seed: int) -> Estimate:
        self.spent += self.shortest
        layout, units = self.layout, np.broadcast_to(allocation, (self._shape[1], len(self.layout.space)))
        servers, slots = np.array([layout.capacities(row) for row in units]).transpose(1, 2, 0)
        table = rows(Totals, (*self._shape, len(layout.stops)))
        for stop in range(len(layout.stops)):
            for name, values in self._station(stop, servers[stop, self._period], slots[stop, self._period]).items():
                table[name][..., stop] = self._added(values)
        table["arrivals"], table["exits"] = table["offered"], table["offered"] - table["losses"]
        table["departures"], table["late_abandoned"] = table["exits"], table["repeats"]
        table["lead_time"] = table["waiting_time"] + table["serving_time"]
        time = self._added(np.full(len(self._cell), self._width))
        return Estimate(Tallies(layout, table, time, units * time[..., None]), terms_of(self._shape[0]))

    def _added(self, values: Floats) -> Floats:
        return np.bincount(self._cell, values, math.prod(self._shape)).reshape(self._shape).astype(float)

    def _station(self, stop: int, servers: Integers, slots: Integers) -> dict[str, Floats]:
        """The totals of each bin."""
        jobs, load, mean, within = self._jobs[stop], self._load[stop], self._means[stop], self.layout.stops[stop].within
        patience = self.scenario.regimes[0].patience[stop] if self.scenario.regimes[0].patience else None
        hazard, spare = 1 / patience.mean if patience else 0.0, (servers - load) / np.sqrt(load + 4)
        endless = not hazard and slots.min() >= UNLIMITED
        shares = np.zeros((SHARES, len(jobs)))
        over = (jobs > 0) & ((spare < -REACH) | (servers == 0) | (endless & (spare <= 0)))
        near = np.flatnonzero((jobs > 0) & (spare < REACH) & ~over)
        constants = (np.full(len(near), value) for value in (hazard, np.inf, within))
        shares[:, near] = queue_shares(
            Queues(load[near] / mean[near], load[near], servers[near], slots[near], *constants)
        )
        stranded = np.zeros(len(jobs))
        if endless:
            # Within a few bins a queue cannot reach the steady state of a load that is very near the servers.
            shares[WAIT] = np.minimum(np.where(over, np.inf, shares[WAIT]), ratio(2 * self._width, np.sqrt(jobs)))
            # Once jobs stop coming, those in hand are finished even by servers that go off duty.
            walk = np.append(0, ((load * (jobs > 0) - servers) * self._width).cumsum())
            backlog = walk - np.minimum.accumulate(walk)
            least, most = np.minimum(backlog[1:], backlog[:-1]), np.maximum(backlog[1:], backlog[:-1])
            drains = np.where(
                least > 0, 1.0, np.minimum(ratio(most, np.abs(np.diff(walk))), 1.0)
            )  # the share of the bin
            behind = drains * np.clip(ratio(most - min(within, 1e30) * servers, most - least, 1.0), 0, 1)
            shares[LATE] = np.where(over, 1.0, shares[LATE] + (1 - shares[LATE]) * behind) * (within < np.inf)
            waiting = jobs * shares[WAIT] + drains * (least + most) / 2 / mean * self._width
            stranded[-1] = max(walk[-1], 0.0) / mean[-1]
        else:
            lost = 1 - ratio(servers[over], load[over])
            wait = np.minimum(lost / hazard if hazard else np.inf, ratio(slots[over] * mean[over], load[over]))
            shares[LOST, over], shares[ABANDONED, over], shares[WAIT, over] = lost, hazard * wait, wait
            shares[LATE, over] = (wait > within) * (1 - lost)
            waiting = jobs * shares[WAIT]
        return {
            "offered": jobs,
            "losses": jobs * shares[LOST],
            "abandoned": jobs * shares[ABANDONED],
            "late": jobs * shares[LATE],
            "repeats": jobs * shares[LATE_ABANDONED],
            "waiting_time": waiting,
            "serving_time": (
                load * self._width - np.diff(backlog) if endless else load * (1 - shares[LOST]) * self._width
            ),
            "stranded": stranded,
        }


def _lagged(offered: Floats, stays_per_bin: float) -> Floats:
    """The mean in each bin of the jobs in service, with no limit on the servers."""
    from scipy.signal import lfilter  # slow to import

    kept = math.exp(-stays_per_bin)
    first = offered[: math.ceil(1 / stays_per_bin)].mean()
    at_ends = lfilter([1 - kept], [1, -kept], offered, zi=[kept * first])[0]
    return np.asarray(offered + (np.append(first, at_ends[:-1]) - offered) * (1 - kept) / stays_per_bin)
