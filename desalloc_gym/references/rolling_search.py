"""Local search over a rolling window, for the plan of an episode whose random inputs are known.

At each step, random changes to the plan in the window are simulated from a checkpoint, and those that lower the
window's cost are kept. Then the first decision becomes final. The window may end in a fallback plan, which the search
cannot change there, since it would not see the consequences. Without a budget, for one, units that were shed there
would not be missed.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.jit.by_reference import by_reference
from desalloc_gym.jit.decorators import entry, inlined
from desalloc_gym.model import Allocation, Scenario, Span
from desalloc_gym.sim import Simulator
from desalloc_gym.sim.batch import Batch
from desalloc_gym.sim.interface import (
    NONE,
    OUT_OF_SPACE,
    Journal,
    Phases,
    State,
    as_words,
    clone,
    copy_at,
    journal_at,
    play,
)
from desalloc_gym.util.tables import Floats, Integers

WINDOW = 24  # intervals that may be changed
TAIL = 32  # that follow them, whose costs count less and less, so that it does not matter where the window ends
GRACE = 3  # intervals past a change and its start-up time, by when it must have gained, or is dropped
PATIENCE = 100  # trials in a row without a gain that end a step, for each entry of the allocation


class Workspace(NamedTuple):
    """What the compiled search reads and changes."""

    bounds: Integers  # (2, entries)
    ends: Floats  # of the intervals
    plan: Integers  # (1 + intervals, entries), from the starting allocation
    trial: Integers
    costs: Floats  # of each interval under `plan`
    lead: int  # the whole intervals of the start-up time
    patience: int
    stride: float  # the most units that one change moves, where that may be more than two


def by_window(
    scenario: Scenario, seed: int, ends: Floats, effort: float, fallback: Allocation | None = None
) -> tuple[Allocation, float]:
    """A plan for the intervals with these ends, and its cost. `effort` scales the trials."""
    layout, interval, steps = scenario.layout, scenario.interval.amount, len(ends)
    lead, patience = int(layout.startup / interval + 1e-9), math.ceil(effort * PATIENCE * len(layout.space))
    window = min(WINDOW + lead + TAIL, steps)
    batch = Batch(scenario, window + 2, tuned=False)  # a ring of checkpoints, and one for trials
    batch.restart(0, seed, layout.start.astype(np.float64))
    if scenario.window(seed).lead_in:
        batch.run(0, {"time": scenario.window(seed).scored_from})
    plan, bounds = np.tile(layout.start, (steps + 1, 1)), np.array([layout.space.low, layout.space.high])
    search = Workspace(
        bounds, ends, plan, plan.copy(), np.zeros(steps), lead, patience, layout.start.mean() * bool(scenario.windows)
    )
    phases, rng, known = batch.phases(0, ends[-1]), np.random.default_rng([seed, 2]), 0
    words = as_words(batch.state)
    for step in range(steps):
        last = min(step + window, steps)
        plan[known + 1 : last + 1] = plan[known] if fallback is None else fallback[known:last]
        span = step, known, last if last == steps or fallback is None else last - TAIL, last
        draws = rng.random((6 * patience, 6))
        while not _improve(batch.state, words, batch.journal, phases, search, span, draws):
            batch.attend({window + 1: OUT_OF_SPACE})
            words = as_words(batch.state)
        known = last
    return plan[1:], float(search.costs.sum())


def ample_plan(scenario: Scenario, seed: int, steps: int) -> Allocation:
    """A plan with room to spare for the jobs that each entry would hold if it had all the units that it may."""
    layout, simulator = scenario.layout, Simulator(scenario)
    lead = math.ceil(layout.startup / scenario.interval.amount)
    simulator.reset(seed, layout.space.high)
    if (window := scenario.window(seed)).lead_in:
        simulator.run(Span("time", window.scored_from - window.begins))
    jobs = np.array([simulator.run(scenario.interval).contents[layout.entry_station] for _ in range(steps + lead)])
    units = np.ceil((jobs + np.sqrt(jobs) / 2) / layout.jobs_per_unit).astype(np.int64)
    return np.clip(
        np.max([units[ahead : ahead + steps] for ahead in range(lead + 1)], axis=0), layout.space.low, layout.space.high
    )


@entry
def _improve(
    batch: State,
    words: tuple[NDArray[np.uint32], ...],
    journal: Journal,
    phases: Phases,
    search: Workspace,
    span: tuple[int, int, int, int],
    draws: Floats,
) -> bool:
    """Improve the plan of the intervals from `step` to before `frozen`. False if the arrays need more room.

    Costs count to before `last`. There are checkpoints up to the start of the interval `known`.
    """
    step, known, frozen, last = span
    scratch = len(batch.run) - 1
    s, notes, shared = copy_at(batch, scratch), journal_at(journal, scratch), by_reference(search)
    first, end, row, failures = known, last, 0, 0
    kept = True  # a plan that is kept is run again, to renew its costs and checkpoints
    while True:
        plan, gain = shared.plan if kept else shared.trial, 0.0
        clone(words, first % scratch, scratch)
        for interval in range(first, last):
            cost = play(s, notes, by_reference(phases), plan[interval + 1], shared.ends[interval])
            if math.isnan(cost):
                return False
            weight = 1.0 if last == len(shared.ends) else min((last - interval) / TAIL, 1.0)
            gain += weight * (shared.costs[interval] - cost)
            if kept:
                shared.costs[interval] = cost
                clone(words, scratch, (interval + 1) % scratch)
            elif interval >= end + shared.lead + GRACE and gain < -1e-9:
                break
        simpler = gain > -1e-9 and _moves(shared.trial, step, last) < _moves(shared.plan, step, last)
        kept = not kept and (gain > 1e-9 or simpler)
        if kept:
            _copy(shared.trial, shared.plan, first, last)
            failures = 0
            continue
        first = NONE
        while first == NONE:
            if row == len(draws) or failures == shared.patience:
                return True
            _copy(shared.plan, shared.trial, step - 1, last)
            first, end = _mutate(shared, s.run.budget != NONE, step, frozen, draws[row])
            row, failures = row + 1, failures + 1


@inlined
def _mutate(search: Workspace, budgeted: bool, step: int, frozen: int, u: Floats) -> tuple[int, int]:
    """Change a stretch of the trial. Gives the first interval that is changed, or NONE, and the stretch's end."""
    plan, bounds, entries = search.trial, search.bounds, search.trial.shape[1]
    start, taker = step + int(u[0] * (frozen - step)), int(u[3] * entries)
    giver = (taker + 1 + int(u[4] * (entries - 1))) % entries
    units = (1 if budgeted or u[4] < 0.5 else -1) * (2 if u[5] > 0.9 else 1)
    if search.stride > 4.0 and u[5] > 0.65:
        units = int(math.copysign(search.stride ** ((u[5] - 0.65) / 0.35) + 1.0, units))
    length = int((frozen - step + 1) ** (u[2] ** 2)) + (search.lead if units > 0 and u[5] >= 0.3 else 0)
    end, first = frozen if u[1] < 0.15 else min(start + length, frozen), NONE
    for row in range(start + 1, end + 1):
        if u[5] < 0.3:  # keep the units from before the stretch, or take those after it early
            model, changed = plan[start if u[5] < 0.15 else min(end + 1, frozen)], False
            for each in range(entries):
                if (budgeted or each == taker) and plan[row, each] != model[each]:
                    plan[row, each], changed = model[each], True
        else:
            changed = bounds[0, taker] <= plan[row, taker] + units <= bounds[1, taker]
            changed &= not budgeted or (giver != taker and plan[row, giver] - units >= bounds[0, giver])
            plan[row, taker] += units * changed
            plan[row, giver] -= units * (changed and budgeted)
        first = row - 1 if changed and first == NONE else first
    return first, end


@inlined
def _copy(source: Integers, target: Integers, first: int, last: int) -> None:
    for row in range(first + 1, last + 1):
        for each in range(source.shape[1]):
            target[row, each] = source[row, each]


@inlined
def _moves(plan: Integers, first: int, last: int) -> int:
    total = 0
    for row in range(first, last):
        for each in range(plan.shape[1]):
            total += abs(plan[row + 1, each] - plan[row, each])
    return total
