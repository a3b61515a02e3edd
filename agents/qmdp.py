"""The controller that has the true model and sees only the past."""

import functools
import math

import numpy as np
from scipy.linalg import expm

from desalloc_gym.agents.baselines import Informed, best_for
from desalloc_gym.envs.allocation import AllocationEnv
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.jit.decorators import entry
from desalloc_gym.model import Allocation, Scenario, Span
from desalloc_gym.model.features import Supports
from desalloc_gym.references.dynamic_programme import OBJECTIVES, OptimalPolicy, RegimeChain, optimal_policy
from desalloc_gym.references.oracle import best_static
from desalloc_gym.sim import Record, Simulator
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.tables import Floats, Integers

LOSS_NETWORKS = Supports(
    "allocated servers, several servers, outside arrivals, several sources, onward routing, random routing, scrap",
    "overflow, classes that share a station, general service, decimal times",
    OBJECTIVES,
)
SETTLED = 5  # mean service times, after which a loss network has forgotten its state
JOBS = 50_000  # of the run that values an allocation in a regime


class RegimeFilter:
    """The Bayes filter for the hidden regime of Markov-modulated Poisson arrivals. All are equally likely at first."""

    def __init__(self, chain: RegimeChain) -> None:
        self.belief = np.full(len(chain.rates), 1 / len(chain.rates))
        self._likelihoods = np.vstack([chain.rates.T, np.ones(len(chain.rates))])  # per stop, and then for no job
        decays, self._modes = np.linalg.eigh(chain.shifts - np.diag(chain.rates.sum(axis=1)))
        self._decays = decays - decays.max()  # a common factor, which would underflow over a long gap

    def observe(self, record: Record) -> None:
        """Bring the belief from the start of this interval to its end."""
        times = np.concatenate([[record.start], record.arrivals["time"], [record.end]])
        stops = np.append(record.arrivals["stop"], len(self._likelihoods) - 1)
        _forward(self.belief, times, stops, self._likelihoods, self._modes, self._decays, np.empty(len(self.belief)))


class Qmdp(Informed):
    """Take the action whose optimal value is best, averaged over the belief in the regime (QMDP).

    It is given the scenario, and learns of the episode only from its records.
    """

    name = "qmdp"
    needs_record = True

    def __init__(self, layout: EnvLayout, env: AllocationEnv) -> None:
        super().__init__(layout, env)
        self._policy: OptimalPolicy | None = None
        try:
            self._policy = optimal_policy(env.scenario)
        except NotApplicable:
            if "queues" in env.scenario.features:
                raise
            self._steady_values = steady_values(env.scenario)
        self._chain = RegimeChain.of(env.scenario)
        self.reset()

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self.filter = RegimeFilter(self._chain)
        self._pipelines = self._policy.programme.start if self._policy else ()

    def decide(self, current: Allocation, record: Record) -> Allocation:
        self.filter.observe(record)
        actions, values = self._action_values(record)
        return np.array(actions[(self.filter.belief @ values).argmin()])

    def _action_values(self, record: Record) -> tuple[Allocation, Floats]:
        if not self._policy:
            return self._steady_values
        _, self._pipelines = self._policy.programme.decided(self._pipelines, record.allocation.tolist())
        busy = record.busy
        return self._policy.action_values(self._pipelines, record.queued + busy, busy)


@functools.lru_cache(maxsize=8)
def steady_values(scenario: Scenario) -> tuple[Allocation, Floats]:
    """Action values for a network that forgets its state within an interval, so that only the next one matters.

    The actions are the oracle's allocations and the best fixed one. Their values, by (regime now, action), are their
    long-run cost rates in the regime of the next interval's middle.
    """
    layout, regimes = scenario.layout, scenario.regimes
    if lacking := LOSS_NETWORKS.lacking(layout, *regimes):
        raise NotApplicable(f"its action values have no model of {lacking}")
    if len(regimes) == 1 and not scenario.schedule.seeded:
        raise NotApplicable("the traffic is steady, so there is no regime to infer")
    chain, interval = RegimeChain.of(scenario), scenario.duration(scenario.interval)
    if interval < SETTLED * regimes[0].service_means.max():
        raise NotApplicable(f"its action values need an interval of at least {SETTLED} mean service times")
    actions = np.array([*(best_for(scenario, regime) for regime in regimes), best_static(scenario).allocation])
    costs = np.zeros((len(regimes), len(actions)))
    for number, regime in enumerate(regimes):
        simulator, length = Simulator(scenario.held(regime)), JOBS / chain.rates.sum(axis=1).max()
        for column, action in enumerate(actions):
            simulator.reset(0, action)
            counts = simulator.run(Span("time", length))
            costs[number, column] = -layout.objective.sign * counts.objective * counts.base / length
    return actions, expm(chain.shifts * interval / 2) @ costs


@entry
def _forward(
    belief: Floats, times: Floats, stops: Integers, likelihoods: Floats, modes: Floats, decays: Floats, weights: Floats
) -> None:
    """The forward algorithm, in place. A gap without a job is a matrix exponential, given by its eigenvectors."""
    regimes = len(belief)
    for event, stop in enumerate(stops):
        for mode in range(regimes):
            weights[mode] = 0.0
            for regime in range(regimes):
                weights[mode] += belief[regime] * modes[regime, mode]
            weights[mode] *= math.exp(decays[mode] * (times[event + 1] - times[event]))
        total = 0.0
        for regime in range(regimes):
            chance = 0.0
            for mode in range(regimes):
                chance += modes[regime, mode] * weights[mode]
            belief[regime] = max(chance, 1e-16) * likelihoods[stop, regime]  # rounding must not rule a regime out
            total += belief[regime]
        for regime in range(regimes):
            belief[regime] /= total
