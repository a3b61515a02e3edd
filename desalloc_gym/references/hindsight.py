"""The best plan that can be found for one episode when all its random inputs are known."""

import functools
import logging
import math

import numpy as np
from scipy import sparse

from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.references import store
from desalloc_gym.references.beam_search import by_beam
from desalloc_gym.references.log_timetable import held_costs
from desalloc_gym.references.rolling_search import ample_plan, by_window
from desalloc_gym.sim.plans import Runner, Stretches
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.storage import Arrays
from desalloc_gym.util.tables import Floats

TRIAL = 0.1  # of the effort, for a brief search that tells which start is the best
ROUNDS = 16  # of `by_shares`
MOST_JOBS = 10**6  # of an episode, times the entries of an allocation: a search of about an hour


def check_searchable(scenario: Scenario) -> None:
    """Raise `NotApplicable` if no plan can be searched for."""
    if {scenario.interval.unit, scenario.horizon.unit, scenario.schedule.unit} != {"time"}:
        raise NotApplicable("its search needs the interval, the horizon and any changes to be given in time")
    if scenario.job_rate * scenario.horizon.amount * len(scenario.layout.space) > MOST_JOBS:
        raise NotApplicable("its search would take hours for each episode; shorten the horizon")


@functools.lru_cache(maxsize=64)
def hindsight_plan(scenario: Scenario, seed: int) -> Allocation:
    """An allocation for each interval: the shipped plan, or one that is searched for once and cached."""
    name = key(scenario, seed)

    def search() -> Arrays:
        _announce(scenario.name)
        return {name: search_plan(scenario, seed)[0]}

    return np.asarray(store.plans([name], search)[name], np.int64)


@functools.cache
def _announce(name: str) -> None:
    logging.getLogger(__name__).warning("Searching for the plans of hindsight on %s, once for each new seed.", name)


def key(scenario: Scenario, seed: int) -> str:
    return f"hindsight-{scenario.fingerprint}-{seed}"


def search_plan(scenario: Scenario, seed: int, effort: float = 1.0) -> tuple[Allocation, float]:
    """Search afresh. Gives the plan, and the numerator of the episode's objective under it.

    Args:
        scenario: One that `check_searchable` accepts.
        seed: Of the episode.
        effort: Scales the work of each search.
    """
    check_searchable(scenario)
    layout, ends = scenario.layout, _ends(scenario, seed)
    problem = scenario, seed, ends, effort
    ample = ample_plan(scenario, seed, len(ends)) if layout.budget is None else None
    if scenario.windows:  # the flow is the best start where few jobs outlast their interval, and shares for backlogs
        starts = [by_flow(scenario, seed), ample, *([by_shares(*problem[:-1])] if layout.budget else [])]
        trials = [by_window(*problem[:-1], effort * TRIAL, start) for start in starts]
        found = [*trials, by_window(*problem, min(trials, key=lambda each: each[1])[0])]
    elif layout.budget is None:
        found = [by_window(*problem, ample)]
    elif layout.startup:  # each of these two is much the better in some episodes
        found = [by_window(*problem), by_window(*problem, np.tile(layout.start, (len(ends), 1)))]
    else:
        found = [by_window(*problem), by_beam(*problem)]
    plan, cost = min(found, key=lambda each: each[1])
    return plan, -layout.objective.sign * cost


def at_least(scenario: Scenario, seed: int, plan: Allocation, rival: Allocation, effort: float) -> Allocation:
    """The plan or, if the rival is better, what a search from the rival finds."""
    problem = scenario, seed, _ends(scenario, seed)
    ours, theirs = (by_window(*problem, 0.0, each)[1] for each in (plan, rival))
    return by_window(*problem, effort, rival)[0] if theirs < ours else plan


def _ends(scenario: Scenario, seed: int) -> Floats:
    """Of the scored intervals."""
    interval, horizon = scenario.interval.amount, scenario.horizon.amount
    ends = np.append(np.arange(1, math.ceil(horizon * (1 - 1e-14) / interval)) * interval, horizon)
    return scenario.window(seed).scored_from + ends


def by_flow(scenario: Scenario, seed: int) -> Allocation:
    """A first plan for a window of a log, by a linear programme that knows the budget and the price of a move.

    It takes the costs to be convex, and separate for each entry and interval. The problem is then a minimum-cost flow
    of units through time, so its solution is whole.
    """
    from scipy.optimize import isotonic_regression, linprog  # slow to import

    layout, space = scenario.layout, scenario.layout.space
    costs = held_costs(scenario.with_options(lead_in=False), seed, scenario.interval.amount)
    steps, cells = len(costs), len(costs) * len(space)
    owners, slopes, widths = [], [], []  # of the straight pieces of each cell's curve
    for cell, curve in enumerate(costs.reshape(cells, -1)):
        marginal = np.diff(curve[space.low[cell % len(space)] : space.high[cell % len(space)] + 1])
        slope, width = np.unique(isotonic_regression(marginal).x.round(9) if len(marginal) else [], return_counts=True)
        owners.append(np.full(len(slope), cell))
        slopes.append(slope)
        widths.append(width)
    owner = np.concatenate(owners)
    held = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))), (cells, len(owner)))
    same, spare = sparse.eye_array(cells), layout.start - space.low
    change = (same - sparse.eye_array(cells, k=-len(space))) @ held
    balances, sums = [[change, -same, same]], [spare, np.zeros(cells - len(space))]
    if space.budget is not None:
        balances.append([sparse.kron(sparse.eye_array(steps), np.ones((1, len(space)))) @ held, None, None])
        sums.append(np.full(steps, spare.sum()))
    found = linprog(  # the variables are the pieces, and then the units that come to each cell and that leave it
        np.concatenate([*slopes, np.full(2 * cells, layout.move_cost / (1 if space.budget is None else 2))]),
        A_eq=sparse.block_array(balances),
        b_eq=np.concatenate(sums),
        bounds=[(0, most) for most in [*np.concatenate(widths).tolist(), *[None] * (2 * cells)]],
    )
    return np.array([space.nearest(space.low + row) for row in (held @ found.x[: len(owner)]).reshape(steps, -1)])


def by_shares(scenario: Scenario, seed: int, ends: Floats) -> Allocation:
    """A first plan for a window of a log under a budget, by a damped fixed-point iteration.

    Each round replays the plan, and shares each interval's units by the jobs that each entry then held or lost. So many
    units move at once, from many entries, as random changes seldom do.
    """
    layout, runner, steps = scenario.layout, Runner(scenario), len(ends)
    counted = np.append(-1, np.zeros(steps, np.int64))  # all but the lead-in
    stretches = Stretches(np.append(scenario.window(seed).scored_from, ends), counted, np.arange(steps + 1))
    phases, by_entry = runner.phases(scenario.regimes, [math.inf]), layout.stop_station[:, None] == layout.entry_station
    plan = np.tile(layout.start, (steps, 1))
    wanted = plan.astype(float)
    for _ in range(ROUNDS):
        table = runner.run(np.vstack([layout.start, plan]), seed, stretches, phases).table[0, 1:]
        held = (table["waiting_time"] + table["serving_time"]) @ by_entry / scenario.interval.amount
        lost = np.minimum(table["losses"] @ by_entry, layout.start.mean())  # so that no one burst takes all
        lost_next = np.pad(lost[1:], ((0, 1), (0, 0)))
        wanted = (wanted + held + 2 * np.sqrt(held) + 2 * lost + lost_next + 0.5) / 2
        plan = np.array([layout.space.nearest(row * layout.start.sum() / row.sum()) for row in wanted])
    return plan
