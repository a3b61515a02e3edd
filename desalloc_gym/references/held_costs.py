"""What each part of an episode would cost, if an entry held a given number of units throughout."""

import math

import numpy as np

from desalloc_gym.model import Scenario, Span
from desalloc_gym.sim import Simulator
from desalloc_gym.util.tables import Floats


def held_costs(scenario: Scenario, seed: int, length: float) -> Floats:
    """By (row, entry, units), for rows of this length. The scenario has no lead-in.

    Where stations affect each other, the others hold their starting units. Larger numbers of units are interpolated.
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
