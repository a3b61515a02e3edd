"""Costing allocations by rollouts, where stations hold each other up and so have no curves of their own."""

import math

import numpy as np

from desalloc_gym.agents.adaptive.traffic import FORECASTS, Traffic
from desalloc_gym.analytic.reduced_load import ReducedLoad
from desalloc_gym.envs.allocation import AllocationEnv
from desalloc_gym.model import Allocation, AllocationSpace, Layout, Regime, Scenario, Span
from desalloc_gym.model.distributions import Empirical, Gamma
from desalloc_gym.model.features import ANY_OBJECTIVE, CLOSED, NETWORKS, WAITING, Supports
from desalloc_gym.model.layout import UNLIMITED, altered
from desalloc_gym.model.schedule import Schedule
from desalloc_gym.search.hill_climbing import climb
from desalloc_gym.search.proposals import CriticalPath
from desalloc_gym.sim import Record, futures
from desalloc_gym.util.tables import Floats, Integers
from desalloc_gym.whatif import Estimator
from desalloc_gym.whatif.recursions import has_fast_line

GAPS = np.array([10**6, 9, 6, 4, 3, 2])  # of the feedback rule; the first is never reached
WORK, FUTURES = 12_000, (16, 64)  # as many futures as have that many events, between those bounds
UNJUDGED = np.array([1, 1, 1, 0, 0, 0, 0, 0, 2, 2])  # times the prior: no past interval is repeated at another hour
MOVES, FIRST = 8, 8  # that enter a race, and the futures in its first round
LONG_LINE, JOBS, RUNS = 8, 1500, 20  # the entries from which the critical path is followed, and its work


class ShortRollouts:
    """From the jobs present, moves are tried in sampled futures, in which a feedback rule makes the later ones."""

    def __init__(self, traffic: Traffic) -> None:
        self.traffic, self.layout, self._rollouts = traffic, traffic.layout, futures.Rollouts(traffic.layout)
        self._errors = 2.5 if self.layout.budget and self.layout.move_cost else 1  # a wrong move is then paid for twice
        self._regrets = np.zeros((len(self.layout.space), len(GAPS)))  # what each gap has lately cost each entry

    @staticmethod
    def suit(layout: Layout) -> bool:
        return futures.SUPPORTS.covers(layout) and len(layout.space) <= 16 and len(layout.stops) <= 64

    def plan(self, record: Record, current: Allocation) -> Allocation:
        """Do as the rule says, unless up to three moves from there are significantly better."""
        traffic, space, order = self.traffic, self.layout.space, self._begin(record)
        if space.budget is not None and traffic.without != "feedback":  # try every gap for one entry
            entry, gaps = traffic.regimes.intervals % len(space), np.tile(self._gaps(), (len(GAPS), 1))
            gaps[:, entry] = GAPS
            costs = self._rollouts.costs(np.tile(current, (len(GAPS), 1)), gaps, order[:FIRST]).mean(axis=1)
            self._regrets[entry] = 0.99 * self._regrets[entry] + costs - costs[0]
        jobs = np.bincount(self.layout.stop_station, record.queued + record.busy)[self.layout.entry_station]
        best = self._rollouts.by_rule(current, self._gaps())
        for _ in range(3):
            rows = np.vstack([space.neighbours(best, step) for step in ((1, 3) if space.budget is None else (1,))])
            # Each entry may take from the one with most vacant units. The other moves are tried by chance.
            first = (rows < best)[:, np.where(best > space.low, best - jobs, -np.inf).argmax()] & bool(space.budget)
            chosen = np.argsort(traffic.rng.random(len(rows)) - (first | (rows == current).all(axis=1)))[:MOVES]
            best, before = self._race(np.vstack([best, rows[chosen]]), order), best
            if (best == before).all():
                break
        return best

    def _begin(self, record: Record) -> Integers:
        """Draw the futures, and give the order in which to use them."""
        layout, traffic, usual = self.layout, self.traffic, self.traffic.usual
        memory = min(math.ceil(4 * usual.present / usual.offered), 10)
        horizon = min(math.ceil(traffic.lead), 20) + memory + 2 * bool(layout.move_cost)
        count, shares = np.clip(WORK / horizon / (usual.events + len(layout.space)), *FUTURES), traffic.prior()
        shares = shares[:FORECASTS] * UNJUDGED
        arrivals = traffic.forecast(np.rint(count * shares / shares.sum()).astype(np.int64), horizon)
        # Under a budget, a job that is left at the horizon costs the chance that another is turned away for it.
        rates, losses = traffic.rates[0], -layout.objective.sign * layout.weights["losses"][traffic.stops]
        unfinished = losses * -np.expm1(-horizon * rates * traffic.refused[traffic.stops]) @ rates / (rates.sum() or 1)
        unfinished *= layout.budget is not None and not layout.objective.per_station
        self._rollouts.begin(record, traffic.futures(record, arrivals), traffic.length, unfinished)
        return traffic.rng.permutation(arrivals.counts.shape[1])

    def _gaps(self) -> Integers:
        return GAPS[self._regrets.argmin(axis=1)]

    def _race(self, rows: Allocation, order: Integers) -> Allocation:
        """By successive halving. The first row wins unless another beats it by so many standard errors."""
        costs = np.zeros((len(rows), 0))
        while len(rows) > 1 and len(more := order[costs.shape[1] : max(2 * costs.shape[1], FIRST)]):
            costs = np.hstack([costs, self._rollouts.costs(rows, np.tile(self._gaps(), (len(rows), 1)), more)])
            saved = costs[0] - costs
            mean, error = saved.mean(axis=1), saved.std(axis=1) / math.sqrt(costs.shape[1])
            hope, sure = (mean + error)[1:], mean - self._errors * error
            sure[1:] -= 1e-9 * np.abs(costs).mean()  # so that rounding decides nothing
            kept = np.append(0, 1 + np.argsort(-hope)[: min(max(len(rows) // 2, 2), (hope > 0).sum())])
            rows, costs, sure = rows[kept], costs[kept], sure[kept]
        return np.asarray(rows[sure.argmax() if len(rows) > 1 else 0])


class LongRollouts:
    """Where an interval outlasts the queues' memory, one long future is replayed under allocations that hold.

    It plans again when the traffic has changed, and whenever the evidence has doubled.
    """

    SUPPORTS = Supports(NETWORKS, WAITING, CLOSED, "staffing changes", ANY_OBJECTIVE)

    def __init__(self, traffic: Traffic) -> None:
        self.traffic, self.layout = traffic, traffic.layout
        self._planned = 0, 0, np.zeros(0)  # the regime's start and age, and the rates
        self._servers = [station.servers for station in self.layout.stations]
        self._staffed = np.zeros((len(self._servers), 2))  # the sum of each one's servers, and the intervals

    def plan(self, record: Record, current: Allocation) -> Allocation:
        traffic, layout, regimes, servers = self.traffic, self.layout, self.traffic.regimes, self._servers.copy()
        for station, now in dict(record.staffing[["station", "servers"]].tolist()).items():
            self._staffed[station] += now, 1  # a gap in the staffing will end
            self._servers[station] = max(now, math.ceil(self._staffed[station, 0] / self._staffed[station, 1]))
        (start, age, planned), rates = self._planned, np.average(traffic.rates, 0, traffic.weights)
        same = abs(regimes.intervals - regimes.age - start) <= age // 4 and regimes.age < 2 * age
        if same and servers == self._servers and np.abs(rates - planned).sum() <= planned.sum() / 4 + 0.5:
            return current
        self._planned = regimes.intervals - regimes.age, regimes.age, rates
        believed, seed, price = self._believed(rates), int(traffic.rng.integers(10**9)), traffic.move_price()
        long = len(current) >= LONG_LINE and layout.objective == "throughput" and layout.budget and not price
        if long and (path := CriticalPath.of(believed, seed, JOBS)):  # one run then gives the worth of every slot
            return path.best(layout.space, current, traffic.rng, RUNS)
        env = AllocationEnv(believed)
        env.reset(seed=seed)
        estimator = Estimator(env.step(np.maximum(current, 1))[4]["record"], threads=1)  # so that each station works

        def gains(rows: Allocation) -> Floats:
            values = np.ma.filled(layout.objective.sign * estimator.values(rows), -1e300)
            return values - price * layout.space.moved(current, rows)

        starts = [current]
        if layout.resource == "servers" and (layout.timed or UNLIMITED in [queue.slots for queue in layout.queues]):
            starts.append(ReducedLoad.of_regime(layout, believed.regimes[0]).ample())  # where all are late, none gains
        return climb(layout.space, gains, starts, rounds=6)

    def _believed(self, counts: Floats) -> Scenario:
        """With gamma distributions, for three times as many events as the regime has had, within bounds."""
        traffic, layout, regimes = self.traffic, self.layout, self.traffic.regimes
        rates = (counts + 1e-6 * regimes.chances[: len(counts)]) / traffic.length
        totals = np.bincount(traffic.sources, rates)
        chances = np.append(rates / totals[traffic.sources], regimes.chances[len(rates) :])
        odds = [tuple(each.tolist()) for each in np.split(chances, np.flatnonzero(np.diff(regimes.choosers)) + 1)]
        shapes, patience = 1 / regimes.variability().clip(1e-3, 20), traffic.patience().clip(max=1e9) * traffic.length
        regime = Regime(
            arrivals=tuple(
                None if source.saturated else Gamma.model_construct(mean=1 / rate, shape=1 / regimes.dispersion)
                for source, rate in zip(layout.sources, totals.tolist(), strict=True)
            ),
            entry=tuple(odds[: len(totals)]),
            service=tuple(Gamma.model_construct(mean=m, shape=k) for m, k in np.c_[regimes.means, shapes].tolist()),
            routes=tuple(odds[len(totals) :]),
            shares=(1.0,) * len(layout.stops),
            breakdowns=(None,) * len(layout.stations),
            patience=tuple(Empirical.model_construct(values=tuple(row)) for row in patience.tolist() if layout.timed),
            servers=tuple(self._servers) if layout.restaffed else (),
        )
        most = min(10_000 * len(layout.stations), 200_000) if has_fast_line(layout) else 30_000
        span = Span("events", int(np.clip(3 * regimes.age * traffic.usual.events, most / 10, most)))
        free = AllocationSpace(layout.names, (0,) * len(layout.space), tuple((layout.space.high + 1).tolist()))
        model = altered(layout, space=free, shrink="overflow", startup=0.0, move_cost=0.0)
        return Scenario("believed", model, Schedule((regime,)), span, span)
