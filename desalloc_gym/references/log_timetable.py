"""The best allocation for each hour of the week or the day, on the training stretch of a log."""

import numpy as np

from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.references import plan_cache
from desalloc_gym.references.held_costs import held_costs
from desalloc_gym.search.separable import best_split
from desalloc_gym.util.tables import Floats

HOUR = 3600.0
CYCLES = {"week": 168 * HOUR, "day": 24 * HOUR}
SWEEPS = 6


def row_length(scenario: Scenario) -> float:
    """An hour or, if an interval is longer than ten minutes and a day has a whole number of them, an interval."""
    interval = scenario.interval.amount
    return interval if interval > HOUR / 6 and CYCLES["day"] % interval == 0 else HOUR


def key(scenario: Scenario, cycle: str) -> str:
    return f"timetable-{fingerprint([scenario.with_options(split='train').stretch.fingerprint, cycle])}"


def timetable(scenario: Scenario, cycle: str) -> Allocation:
    """By (row, entry), from the start of training: the shipped table, or one that is searched for once and cached."""
    if (table := plan_cache.recall(key(scenario, cycle))) is None:
        table = (tables := search_timetables(scenario))[cycle]
        for each, found in tables.items():
            plan_cache.remember(key(scenario, each), found)
    return np.asarray(table, np.int64)


def search_timetables(scenario: Scenario) -> dict[str, Allocation]:
    curves = held_costs(scenario.with_options(split="train").stretch, 0, length := row_length(scenario))
    tables = {}
    for cycle, period in CYCLES.items():
        rows = round(period / length)
        means = [curves[row::rows].mean(axis=0) if row < len(curves) else curves.mean(axis=0) for row in range(rows)]
        tables[cycle] = _cheapest(scenario, np.array(means))
    return tables


def _cheapest(scenario: Scenario, costs: Floats) -> Allocation:
    """A table that repeats. Where moves cost, each stretch of rows is improved in turn, given the rows beside it."""
    layout, space, rows = scenario.layout, scenario.layout.space, len(costs)
    price, units = layout.move_cost / (1 if space.budget is None else 2), np.arange(costs.shape[2])

    def best(table: Floats) -> Allocation:
        curves = [curve[low : high + 1] for curve, low, high in zip(table, space.low, space.high, strict=True)]
        return best_split(space, curves, layout.start)

    if not price:
        return np.array([best(table) for table in costs])
    plan, entries = np.tile(best(costs.sum(axis=0)), (rows, 1)), np.arange(len(space))
    for span in [span for span in (12, 8, 6, 4, 3, 2, 1) if span < rows] * SWEEPS:
        for first in range(rows):
            own = np.arange(first, first + span) % rows
            beside = plan[[first - 1, (first + span) % rows]]
            table = costs[own].sum(axis=0) + price * np.abs(units - beside[:, :, None]).sum(axis=0)
            moves = np.abs(np.diff([beside[0], *plan[own], beside[1]], axis=0)).sum()
            if (
                table[entries, held := best(table)].sum()
                < costs[own[:, None], entries, plan[own]].sum() + price * moves
            ):
                plan[own] = held
    return plan
