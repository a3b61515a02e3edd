"""The best allocation for each hour of the week or the day, on the training stretch of a log."""

import math

import numpy as np

from desalloc_gym.model import Allocation, Scenario, Span
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.references import store
from desalloc_gym.search.separable import best_split
from desalloc_gym.sim import Simulator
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
    name = key(scenario, cycle)
    return np.asarray(store.plans([name], lambda: search_timetables(scenario))[name], np.int64)


def search_timetables(scenario: Scenario) -> dict[str, Allocation]:
    """Search afresh. Gives the table of each cycle, by its key."""
    curves = held_costs(scenario.with_options(split="train").stretch, 0, length := row_length(scenario))
    tables = {}
    for cycle, period in CYCLES.items():
        rows = round(period / length)
        means = [curves[row::rows].mean(axis=0) if row < len(curves) else curves.mean(axis=0) for row in range(rows)]
        tables[key(scenario, cycle)] = _cheapest(scenario, np.array(means))
    return tables


def held_costs(scenario: Scenario, seed: int, length: float) -> Floats:
    """What each number of units costs in each period of an episode, if it is held throughout: (period, entry, units).

    The periods have this `length`, and the scenario has no lead-in. Where stations affect each other, the others hold
    their starting units. Larger numbers of units are interpolated.
    """
    layout, simulator, space = scenario.layout, Simulator(scenario), scenario.layout.space
    rows, entries = math.ceil(scenario.horizon.amount / length - 1e-9), np.arange(len(space))
    levels = np.unique(np.rint(np.geomspace(1, space.high.max() + 1, 40)).astype(np.int64)) - 1
    costs = np.zeros((rows, len(space), len(levels)))
    for varied in [entries] if layout.separable else entries[:, None]:
        for column, level in enumerate(levels.tolist()):
            allocation = layout.start.copy()
            allocation[varied] = level
            simulator.reset(seed, allocation)
            short = False
            for row in range(rows):
                counts = simulator.run(Span("time", length))
                parts = np.bincount(layout.parts, counts.amounts)[layout.parts[layout.entry_station[varied]]]
                costs[row, varied, column:] = -layout.objective.sign * parts[:, None]
                short = short or bool((counts.losses + counts.wait)[layout.entry_station[varied]].any())
            if not short and level >= layout.start[varied].max():  # no job could use another unit
                break
    units = np.arange(space.high.max() + 1)
    between = np.array([np.interp(units, levels, column) for column in np.eye(len(levels))])
    rent = -layout.objective.sign * layout.objective.spend * length * layout.costs[:, None] * units
    return np.asarray(costs @ between + rent)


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
