"""The best allocation of a regime and of a whole episode, by the first route that is affordable."""

import contextlib
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from desalloc_gym.analytic import reduced_load
from desalloc_gym.analytic.flows import NoExactAnswer
from desalloc_gym.model import Allocation, Regime, Scenario, Span, Task, load_scenario
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.model.windows import SPLITS
from desalloc_gym.references import store
from desalloc_gym.search.best import Best
from desalloc_gym.search.exact_search import ExactValues, OverBudget, additive, by_enumeration, by_formula, by_part
from desalloc_gym.search.hill_climbing import climb
from desalloc_gym.search.log_search import Replays, by_replay
from desalloc_gym.search.open_stations import leap_and_climb
from desalloc_gym.search.regime_mixture import Mixture
from desalloc_gym.search.simulated_parts import best_by_curves
from desalloc_gym.search.simulation_search import FEW, MOST_EVENTS, Search
from desalloc_gym.search.trials import SteadyTrials
from desalloc_gym.sim import Simulator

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
    mixture = Mixture(scenario)
    if quick := at_once(mixture):
        return _qualified(scenario, quick)
    name = key(mixture)
    best = store.recall(name, scenario.layout.space)
    if best is None:
        best = find(mixture)
        store.remember(name, best)
    return _qualified(scenario, best)


def stays_unstable(scenario: Scenario, regime: Regime, allocation: Allocation) -> bool:
    """Whether the best allocation of one of several regimes leaves it with no steady state, and so means nothing."""
    if "unlimited queues" not in scenario.features or len(scenario.regimes) == 1:
        return False
    simulator = Simulator(scenario.held(regime))
    simulator.reset(0, allocation)
    return bool(simulator.run(Span("events", 200_000)).unstable.any())


def needs_search(scenario: Scenario) -> bool:
    """Whether `best_static` would take more than a moment."""
    return not (at_once(mixture := Mixture(scenario.stretch)) or store.recall(key(mixture), scenario.layout.space))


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
        mixture = Mixture(case)
        if not at_once(mixture) and key(mixture) not in rows:
            rows[key(mixture)] = {
                "regime": regime,
                **store.as_row(find(mixture, effort)),
                "effort": effort,
                "key": key(mixture),
            }
    return store.ship(task, list(rows.values())) if rows else None


def at_once(mixture: Mixture) -> Best | None:
    """The answer, where that is quicker than reading a file."""
    return by_formula(mixture) if mixture.fixed and not mixture.scenario.traces else None


def key(mixture: Mixture) -> str:
    """A name for all that the answer depends on."""
    scenario = mixture.scenario
    if scenario.traces:
        traffic = scenario.fingerprint
    elif mixture.constant:
        traffic = mixture.regimes[0].regime.fingerprint
    else:
        traffic = fingerprint([scenario.schedule, scenario.horizon])
    return f"{scenario.layout.fingerprint}-{traffic}"


def find(mixture: Mixture, effort: float = 1.0, seed: int = 0) -> Best:
    """Search afresh. `effort` scales the simulation, whose seeds follow `seed`."""
    scenario = mixture.scenario
    logger.info("%s: searching for the best allocation", scenario.name)
    if scenario.traces:
        return by_replay(scenario, effort)
    if not mixture.constant and "unlimited queues" in scenario.features:  # a backlog may outlast its regime
        return by_formula(mixture) or Best(*Search(Replays(scenario), effort).run(), False, "search by whole episodes")
    for route in (by_part, by_enumeration, by_formula):
        with contextlib.suppress(NoExactAnswer, OverBudget):
            if best := route(mixture):
                return best
    allocation, objective = Search(SteadyTrials(mixture), effort, _guess(mixture, effort), seed).run()
    return _polish(mixture, Best(allocation, objective, False, "search by simulation"))


def _guess(mixture: Mixture, effort: float) -> Allocation | None:
    """For many separate stations, by their own curves. For a loss network, by the reduced-load approximation."""
    layout = mixture.layout
    if additive(layout) and mixture.fixed and len(layout.space) > FEW:
        return best_by_curves(mixture, effort * MOST_EVENTS)
    if not (reduced_load.SUPPORTS.covers(layout, *mixture.scenario.regimes) and mixture.fixed):
        return None
    shares = mixture.fixed_shares
    models = [reduced_load.ReducedLoad.of_regime(layout, mixture.regimes[number].regime) for number in shares]

    def gains(rows: Allocation) -> Any:
        return sum(share * model.gains(rows) for share, model in zip(shares.values(), models, strict=True))

    search = leap_and_climb if "overflow" in mixture.scenario.features else climb
    return search(layout.space, gains, [layout.start, models[0].ample()])


def _polish(mixture: Mixture, best: Best) -> Best:
    """Go on by exact values while they are cheap, as they are once most stations are closed."""
    layout, exact_values = mixture.layout, ExactValues(mixture, share=0.2)
    with contextlib.suppress(NoExactAnswer, OverBudget):
        best = replace(
            best, objective=exact_values.objective(best.allocation), method=f"{best.method}, then exact values"
        )
        while len(layout.space) <= 4 * FEW:
            rows = [best.allocation, *layout.neighbours(best.allocation)]
            values = [best.objective, *map(exact_values.objective, rows[1:])]
            winner = layout.objective.argbest(values)
            if np.isclose(values[winner], best.objective, rtol=1e-10, atol=0):
                break
            best = replace(best, allocation=rows[winner], objective=values[winner])
    return best
