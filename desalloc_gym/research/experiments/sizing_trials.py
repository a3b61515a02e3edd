"""What the loss-network experiments share: timed searches, their answers' true profit, and a cache of results."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import desalloc_gym as dg
from desalloc_gym.advice.optimize import steps
from desalloc_gym.analytic import exact
from desalloc_gym.model import Allocation, Scenario, Span
from desalloc_gym.search.answer import Step
from desalloc_gym.search.sizing.estimates import CLOCK, SimulationEstimator
from desalloc_gym.search.sizing.methods import search_class
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED
from desalloc_gym.util.storage import Cache

GUARDED, PRINTED = "functional-form", "as printed"
LABELS = {GUARDED: "FF", PRINTED: "printed", "stochastic-approximation": "SA", "surrogate": "SO", "bayesian": "BO"}
COLOURS = dict(zip(LABELS, ("#0072b2", "#56b4e9", "#d55e00", "#009e73", "#cc79a7"), strict=True))
HELD_OUT_SEED = FIRST_EVALUATION_SEED - 1


def task_id(topology: str, model: str) -> str:
    return f"{model.title()}{topology.title().replace('-', '')}-v0"


def random_starts(scenario: Scenario, count: int, seed: int = 0) -> Allocation:
    """From 1 to 100 servers at each station, as in the paper."""
    return np.random.default_rng(seed).integers(1, 101, (count, len(scenario.layout.space)))


def trial(
    scenario: Scenario,
    method: str,
    start: Allocation,
    seed: int,
    *,
    evaluations: int | None = None,
    runs: int = 10,
    clock: Span | None = None,
) -> list[Step]:
    """One search, on one thread. One seed gives every method the same simulated inputs."""
    name, options = (GUARDED, {"safeguards": False}) if method == PRINTED else (method, {})
    _warm_up()
    rng = np.random.default_rng(seed)
    estimator = SimulationEstimator(scenario, rng, runs, clock or Span("time", CLOCK))
    search = search_class(name)(scenario.layout, start.astype(float), rng, **options)
    return list(steps(search, estimator, evaluations or search.evaluations))


def one_thread() -> Any:
    """Idle threads of the linear algebra would be counted as CPU time."""
    _warm_up()
    return threadpool_limits(1)


def time_to_settle(times: list[float], values: list[float]) -> float:
    """The first time at which the value was within 1% of the last one."""
    return next(t for t, value in zip(times, values, strict=True) if value >= values[-1] - 0.01 * abs(values[-1]))


class TrueProfit:
    """The steady-state profit of allocations: exact on a tandem, and otherwise from a run that no search has seen."""

    def __init__(self, scenario: Scenario, time: float) -> None:
        self.scenario, self.span = scenario, Span("time", time)
        self.estimator = SimulationEstimator(scenario, np.random.default_rng(0), 1, self.span)
        self.known: dict[bytes, float] = {}

    def __call__(self, allocation: Allocation) -> float:
        if (key := allocation.tobytes()) not in self.known:
            self.known[key] = exact(self.scenario, allocation) if len(allocation) == 2 else self._simulate(allocation)
        return self.known[key]

    def _simulate(self, allocation: Allocation) -> float:
        simulator = self.estimator.simulator
        simulator.reset(HELD_OUT_SEED, allocation)
        simulator.run(Span("time", CLOCK))
        counts = simulator.run(self.span)
        arrivals, losses = counts.stop_arrivals.astype(float), counts.stop_losses.astype(float)
        return self.estimator.implied(allocation.astype(float), arrivals, losses)


def cached(out: Path, name: str, settings: Any, compute: Callable[[], Any]) -> Any:
    """The result that an earlier run stored for these settings, or else a new one, which is stored."""
    return Cache("sizing", [dg.__version__, settings], out).get(name, compute)


@cache
def _warm_up() -> None:
    """Import and compile everything once, so that no trial is charged for it."""
    for task in ("LossTandem-v0", "OverflowTandem-v0"):
        dg.optimize(task, GUARDED, evaluations=1, runs=1)
        dg.optimize(task, GUARDED, evaluations=1, runs=1, safeguards=False)
    for method in ("surrogate", "bayesian"):
        dg.optimize("LossTandem-v0", method, evaluations=8, runs=1)
