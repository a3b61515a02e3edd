"""The best plan that can be found for one episode when all its random inputs are known."""

import functools
import logging
import math

import numpy as np

from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.references import plan_cache
from desalloc_gym.references.plan_beam import by_beam
from desalloc_gym.references.plan_flow import by_flow
from desalloc_gym.references.plan_window import ample_plan, by_window
from desalloc_gym.util.errors import NotApplicable

POLISH = 0.5  # of the usual effort, for a plan that is good to begin with
MOST_JOBS = 10**6  # of an episode, times the entries of an allocation: a search of about an hour


def check_searchable(scenario: Scenario) -> None:
    if {scenario.interval.unit, scenario.horizon.unit, scenario.schedule.unit} != {"time"}:
        raise NotApplicable("its search needs the interval, the horizon and any changes to be given in time")
    if scenario.job_rate * scenario.horizon.amount * len(scenario.layout.space) > MOST_JOBS:
        raise NotApplicable("its search would take hours for each episode; shorten the horizon")


@functools.lru_cache(maxsize=64)
def hindsight_plan(scenario: Scenario, seed: int) -> Allocation:
    """An allocation for each interval: the shipped plan, or one that is searched for once and cached."""
    if (plan := plan_cache.recall(key(scenario, seed))) is None:
        _announce(scenario.name)
        plan_cache.remember(key(scenario, seed), plan := search_plan(scenario, seed)[0])
    return np.asarray(plan, np.int64)


@functools.cache
def _announce(name: str) -> None:
    logging.getLogger(__name__).warning("Searching for the plans of hindsight on %s, once for each new seed.", name)


def key(scenario: Scenario, seed: int) -> str:
    return f"hindsight-{scenario.fingerprint}-{seed}"


def search_plan(scenario: Scenario, seed: int, effort: float = 1.0) -> tuple[Allocation, float]:
    """Search afresh. Gives the plan, and the numerator of the episode's objective under it."""
    check_searchable(scenario)
    layout, interval, horizon = scenario.layout, scenario.interval.amount, scenario.horizon.amount
    ends = np.append(np.arange(1, math.ceil(horizon * (1 - 1e-14) / interval)) * interval, horizon)
    problem = scenario, seed, scenario.window(seed).scored_from + ends, effort
    if layout.budget is None:
        found = [by_window(*problem, ample_plan(scenario, seed, len(ends)))]
    elif scenario.windows and layout.move_cost:
        found = [by_window(*problem[:-1], effort * POLISH, by_flow(scenario, seed))]
    elif scenario.windows:
        found = [by_window(*problem)]
    elif layout.startup:  # each of these two is much the better in some episodes
        found = [by_window(*problem), by_window(*problem, np.tile(layout.start, (len(ends), 1)))]
    else:
        found = [by_window(*problem), by_beam(*problem)]
    plan, cost = min(found, key=lambda each: each[1])
    return plan, -layout.objective.sign * cost
