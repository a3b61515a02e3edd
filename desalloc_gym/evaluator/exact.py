"""Figures by formulas and Markov chains, with each regime of an episode taken to be in its steady state."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial

import numpy as np

from desalloc_gym.analytic.steady import SteadyState
from desalloc_gym.evaluator.estimate import Estimate, Evaluator
from desalloc_gym.model import Allocation, Layout, Regime, Scenario, Span
from desalloc_gym.model.features import ANY_OBJECTIVE, NETWORKS, WAITING, Supports
from desalloc_gym.model.schedule import Phase
from desalloc_gym.model.tallies import Tallies, as_table, numbers
from desalloc_gym.util.errors import NoExactAnswer
from desalloc_gym.util.tables import Floats

SEEDS = range(8)  # training seeds, for schedules that are drawn
MOST_PHASES = 2_000  # of one episode; the rest is taken to be like them
WORK_PER_STATE, WORK_PER_CHAIN, WORK_PER_FORMULA = 50, 20_000, 5  # in simulated events
LARGEST_CHAIN = 200_000  # states
MOST_WORK = 400e6  # for one regime

PARTS_SUPPORT = Supports(NETWORKS, WAITING, "staffing changes", ANY_OBJECTIVE)

Shares = dict[int, float]  # of the time, by position in `Mixture.regimes`


def separate(layout: Layout) -> bool:
    """Whether each entry has its own term. A saturated source makes the jobs offered depend on the allocation."""
    saturated = any(source.saturated for source in layout.sources)
    return PARTS_SUPPORT.covers(layout) and layout.separable and not saturated


class Mixture:
    """How much of an episode each regime takes up. Unless all goes by time, that depends on the allocation."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.regimes: list[Regime] = []  # grows as phases are met
        self._positions: dict[int, int] = {}  # by identity, since hashing a regime takes longer than solving it
        self._phases = {seed: [scenario.schedule.phase(seed)] for seed in SEEDS}
        first = [phases[0] for phases in self._phases.values()]
        self.constant = all(math.isinf(phase.end) and phase.regime is first[0].regime for phase in first)
        self.fixed = self.constant or scenario.schedule.unit == scenario.horizon.unit == "time"
        self.sampled = False  # whether the seeds have been seen to differ, or an episode was cut short
        self._position(first[0])

    @cached_property
    def usual_shares(self) -> Shares:
        """Those of every allocation if the mixture is `fixed`, and otherwise a guess."""
        return self.shares(lambda regime, clock: 1 / self.scenario.duration(Span(clock, 1.0)))

    def shares(self, speed: Callable[[int, str], float]) -> Shares:
        """Given how fast each clock runs in each regime."""
        if self.constant:
            return {0: 1.0}
        episodes = [self._times(seed, speed) for seed in SEEDS]
        self.sampled |= any(times != episodes[0] for times in episodes)
        shares: Shares = defaultdict(float)
        for times in episodes:
            total = sum(times.values())
            for regime, time in times.items():
                shares[regime] += time / total / len(episodes)
        return dict(shares)

    def _times(self, seed: int, speed: Callable[[int, str], float]) -> Shares:
        times: Shares = defaultdict(float)
        clock, left = 0.0, self.scenario.horizon.amount
        for phase in self._episode(seed):
            regime = self._position(phase)
            pace, progress = speed(regime, self.scenario.schedule.unit), speed(regime, self.scenario.horizon.unit)
            to_change = (phase.end - clock) / pace if pace else math.inf
            to_horizon = left / progress if progress else math.inf
            if math.isinf(min(to_change, to_horizon)):  # both clocks have stopped
                return {regime: 1.0}
            times[regime] += min(to_change, to_horizon)
            if to_horizon <= to_change * (1 + 1e-12):
                return times
            clock, left = phase.end, left - to_change * progress
        self.sampled = True
        return times

    def _episode(self, seed: int) -> Iterator[Phase]:
        phases = self._phases[seed]
        for number in range(MOST_PHASES):
            if number == len(phases):
                phases.append(self.scenario.schedule.phase(seed, phases[-1]))
            yield phases[number]

    def _position(self, phase: Phase) -> int:
        if id(phase.regime) not in self._positions:
            self._positions[id(phase.regime)] = len(self.regimes)
            self.regimes.append(phase.regime)
        return self._positions[id(phase.regime)]


class Exact(Evaluator):
    """It raises `NoExactAnswer` where there is no formula or chain, or once they would take too long.

    Unless `whole`, only the scenario's objective and the units are right.
    """

    means, exact = "exact values", True

    def __init__(self, scenario: Scenario, *, whole: bool = False) -> None:
        super().__init__(scenario)
        self.mixture, self.whole, self._share = Mixture(scenario), whole, 1.0
        self.additive = separate(self.layout) and self.mixture.fixed
        self._states: dict[int, SteadyState] = {}
        self.assumptions += ["Each regime lasts so long that it is taken to be steady."] * (not self.mixture.constant)

    def restart(self, share: float = 1.0) -> None:
        """Begin a new allowance of work, which is this share of the usual one."""
        self.spent, self._share = 0.0, share

    @property
    def allowance(self) -> float:
        return self._share * MOST_WORK * min(len(self.mixture.usual_shares), 4)

    @cached_property
    def by_formula(self) -> bool:
        """Whether it needs no chain."""
        slots = self.layout.capacities(self.layout.space.high)[1]
        return all(self._state(regime).isolated.solved(slots).all() for regime in self.mixture.usual_shares)

    def cost(self, allocation: Allocation) -> float:
        return sum(self._work(regime, allocation[None]) for regime in self.mixture.usual_shares)

    def estimate(self, allocations: Sequence[Allocation] | Allocation, work: float = 0.0, seed: int = 0) -> Estimate:
        units, known = np.asarray(allocations, np.int64), dict[int, Floats]()

        def rates(regime: int) -> Floats:
            if regime not in known:
                known[regime] = self._rates(regime, units)
            return known[regime]

        def speed(row: int, regime: int, clock: str) -> float:
            if clock == "time":
                return 1.0
            table = as_table(rates(regime)[row])
            arrivals = self.mixture.regimes[regime].outside_rates(self.layout).sum()
            return float(table["exits"].sum() if clock == "departures" else arrivals + table["departures"].sum())

        if self.mixture.fixed:
            mean = sum(share * self._rates(regime, units) for regime, share in self.mixture.usual_shares.items())
        else:
            shares = [self.mixture.shares(cache(partial(speed, row))) for row in range(len(units))]
            mean = np.array(
                [sum(s * rates(regime)[row] for regime, s in own.items()) for row, own in enumerate(shares)]
            )
        table, time = as_table(np.asarray(mean))[:, None, None], np.ones((len(units), 1, 1))
        return Estimate(Tallies(self.layout, table, time, units[:, None, None].astype(np.float64)))

    def _rates(self, regime: int, allocations: Allocation) -> Floats:
        self.report_progress()
        self.spent += self._work(regime, allocations)
        if self.spent > 1.5 * self.allowance and not self.by_formula:
            raise NoExactAnswer("the exact values would take too long")
        return numbers(self._state(regime).rates(allocations))

    def _work(self, regime: int, allocations: Allocation) -> float:
        states = [lumped.states for lumped in self._state(regime).new_chains(allocations).values()]
        if max(states, default=0) > LARGEST_CHAIN * self._share:
            raise NoExactAnswer("the Markov chain would take too long")
        formulas = len(allocations) * len(self.layout.stops)
        return WORK_PER_STATE * sum(states) + WORK_PER_CHAIN * len(states) + WORK_PER_FORMULA * formulas

    def _state(self, regime: int) -> SteadyState:
        if regime not in self._states:
            self._states[regime] = SteadyState(self.layout, self.mixture.regimes[regime], self.whole)
        return self._states[regime]
