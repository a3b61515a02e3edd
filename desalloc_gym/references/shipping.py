"""Storing the references of the sequential and real suites in the package."""

from pathlib import Path

from desalloc_gym.model import load_scenario
from desalloc_gym.references import dynamic_programme, hindsight, log_timetable, store
from desalloc_gym.registry import REFERENCES
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED

SEEDS = (*range(4), *range(FIRST_EVALUATION_SEED, FIRST_EVALUATION_SEED + 20))  # of learning curves, and of scores


def ship_reference(task: str) -> Path:
    """Solve or search afresh. A log's timetables go with its plans."""
    scenario, seeds, arrays = load_scenario(task).for_evaluation(), SEEDS, {}
    if REFERENCES[task] == "optimal":
        return store.ship_plans(task, dynamic_programme.solved(scenario))
    if scenario.windows:
        seeds = SEEDS[4:][: scenario.windows.count(scenario.horizon.amount)]
        arrays = log_timetable.search_timetables(scenario)
    plans = {hindsight.key(scenario, seed): hindsight.search_plan(scenario, seed)[0] for seed in seeds}
    return store.ship_plans(task, arrays | plans)
