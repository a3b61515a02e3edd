"""The best allocation of a regime and of a whole episode, which the agents `oracle` and `best-static` hold."""

import copy
import functools
import logging
from dataclasses import replace
from pathlib import Path

from desalloc_gym.evaluator.exact import Exact, Mixture
from desalloc_gym.model import Allocation, Regime, Scenario, Span, Task, load_scenario
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.model.goal import Goal
from desalloc_gym.model.windows import SPLITS
from desalloc_gym.references import store
from desalloc_gym.references.store import Best
from desalloc_gym.search.best import Search
from desalloc_gym.search.solving import solve
from desalloc_gym.sim import Simulator
from desalloc_gym.util.errors import NoExactAnswer

logger = logging.getLogger("desalloc_gym.analytic")  # the name that the manual gives users

SHIPPED_EFFORT = 2.0
THIN = 20  # arrivals at a station in an interval, under which the mean of its fractions is not its long-run fraction


def best_allocation(task: Task, regime: int | Regime = 0) -> Best:
    """The allocation with the best steady-state objective in one regime. A log has none: see `best_static`."""
    scenario = load_scenario(task)
    if scenario.traces:
        raise NoExactAnswer(f"{scenario.name} replays a log, which has no regimes; use best_static instead")
    return best_static(scenario.held(regime))


def best_static(task: Task) -> Best:
    """The best allocation to hold for a whole episode or, with windows, for the whole stretch of the split."""
    scenario = load_scenario(task).stretch
    best = known(scenario)
    if best is None:
        store.remember(key(scenario), best := find(scenario))
    return _qualified(scenario, best)


def stays_unstable(scenario: Scenario, regime: Regime, allocation: Allocation) -> bool:
    """Whether the best allocation of one of several regimes leaves it with no steady state, and so means nothing."""
    if "unlimited queues" not in scenario.features or len(scenario.regimes) == 1:
        return False
    simulator = Simulator(scenario.held(regime))
    simulator.reset(0, allocation)
    return bool(simulator.run(Span("events", 200_000)).unstable.any())


def known(scenario: Scenario) -> Best | None:
    """The answer of `best_static`, if that takes only a moment."""
    stretch = scenario.stretch
    best = copy.deepcopy(_over_draws(stretch)) if stretch.schedule.seeded else _by_formula(stretch)
    return best or store.recall(key(stretch), scenario.layout.space)


def _qualified(scenario: Scenario, best: Best) -> Best:
    if not (best.exact and scenario.layout.objective.per_station) or scenario.traces:
        return best
    for regime in scenario.regimes:
        simulator = Simulator(scenario.held(regime))
        simulator.reset(0, best.allocation)
        counts = simulator.run(Span("events", 100_000))
        arrivals = counts.arrivals[counts.arrivals > 0] * scenario.duration(scenario.interval) / (counts.time or 1.0)
        if (arrivals < THIN).any():
            return replace(best, exact=False, method=f"{best.method}, which holds only for intervals with more jobs")
    return best


def ship(task: str, effort: float = SHIPPED_EFFORT) -> Path | None:
    """Search afresh for all that a shipped task needs, and store it in the package. Closed forms need no file."""
    scenario = load_scenario(task)
    splits = {split: scenario.with_options(split=split).stretch for split in SPLITS if scenario.windows}
    wanted = {number: scenario.held(number) for number in range(len(scenario.regimes)) if not scenario.traces}
    rows = {}
    for regime, case in (*wanted.items(), *(splits or {"throughout": scenario}).items()):
        if not _by_formula(case) and (name := key(case)) not in rows:
            rows[name] = {"regime": regime, **store.as_row(find(case, effort)), "effort": effort, "key": name}
    return store.ship(task, list(rows.values())) if rows else None


def key(scenario: Scenario) -> str:
    """A name for all that the answer depends on."""
    if scenario.traces:
        traffic = scenario.fingerprint
    elif (mixture := Mixture(scenario)).constant:
        traffic = fingerprint(mixture.regimes[0], scenario.portable_digits)
    else:
        traffic = fingerprint([scenario.schedule, scenario.horizon], scenario.portable_digits)
    return f"{scenario.layout.fingerprint}-{traffic}"


def find(scenario: Scenario, effort: float = 1.0) -> Best:
    """Search afresh. `effort` scales the simulation."""
    logger.info("%s: searching for the best allocation", scenario.name)
    layout = scenario.layout
    return _valued(*solve(scenario, Goal.of(layout), layout.start, effort=effort, as_played=True))


def _by_formula(scenario: Scenario) -> Best | None:
    """That is quicker than reading a file."""
    if scenario.traces or not ((exact := Exact(scenario)).additive and exact.by_formula):
        return None
    search = Search(exact, Goal.of(scenario.layout), scenario.layout.space)
    found = search.solve([scenario.layout.start])
    backlog = not exact.mixture.constant and exact.estimate([found]).instability().any()  # it may outlast its regime
    return None if backlog else _valued(search, found)


_over_draws = functools.lru_cache(maxsize=4)(_by_formula)  # hundreds of drawn regimes, and each episode asks again


def _valued(search: Search, found: Allocation) -> Best:
    """On runs that played no part in choosing it."""
    evaluator = search.evaluator
    estimate = evaluator.estimate([found], search.allowance / 25, seed=500_000)[0]
    sampled = isinstance(evaluator, Exact) and evaluator.mixture.sampled
    objective = float(estimate.mean(evaluator.layout.objective)[0])
    return Best(found, objective, search.proved and not sampled, f"{search.method}, by {evaluator.means}")
