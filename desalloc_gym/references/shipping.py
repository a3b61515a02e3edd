"""Storing the references of the sequential and real suites in the package."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from desalloc_gym.model import Allocation, Scenario, load_scenario
from desalloc_gym.model.windows import SPLITS
from desalloc_gym.references import dynamic_programme, hindsight, log_timetable, store
from desalloc_gym.registry import REFERENCES
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED

SEEDS = (*range(4), *range(FIRST_EVALUATION_SEED, FIRST_EVALUATION_SEED + 20))  # of learning curves, and of scores
EFFORTS = {  # of the search for a plan, where it is not 1. Its work grows with the jobs times the stations
    "RealAirport-v0": 0.06,
    "RealApi-v0": 0.5,
    "RealBikes-v0": 0.5,
    "RealMentions-v0": 0.1,
    "RealModels-v0": 0.3,
    "RealTaxis-v0": 0.025,
}


def ship_reference(task: str, rival: Callable[[Scenario, int], Allocation]) -> Path:
    """Solve or search afresh. A log has a plan for each validation and test window, and its timetables go with them.

    `rival` gives a strong agent's allocations in a window. A search that it beats goes on from those.
    """
    scenario, values = load_scenario(task), {}
    with contextlib.suppress(NotApplicable):
        values = dynamic_programme.solved(dynamic_programme.programme_of(scenario))
    if REFERENCES[task] == "optimal":
        return store.ship_plans(task, values)
    timetables = log_timetable.search_timetables(scenario) if scenario.windows else {}
    effort, plans = EFFORTS.get(task, 1.0), {}
    for episode in scored_windows(scenario) or [(scenario, seed) for seed in SEEDS]:
        plan = hindsight.search_plan(*episode, effort)[0]
        if scenario.windows:
            plan = hindsight.at_least(*episode, plan, rival(*episode), effort)
        plans[hindsight.key(*episode)] = plan
    return store.ship_plans(task, values | timetables | plans)


def scored_windows(scenario: Scenario) -> list[tuple[Scenario, int]]:
    """Each window of the validation and test stretches, as a scenario and an evaluation seed."""
    splits = [scenario.with_options(split=split) for split in SPLITS[1:] if scenario.windows]
    return [
        (each, FIRST_EVALUATION_SEED + number)
        for each in splits
        if each.windows
        for number in range(each.windows.count(each.horizon.amount))
    ]
