"""The allocation over an episode, thinned to what a picture can show."""

import math

import numpy as np

from desalloc_gym.model import Scenario
from desalloc_gym.util.tables import Floats, Integers

POINTS = 1_000
ENTRIES = 12


def timeline(scenario: Scenario, allocations: Integers, ends: Floats | None = None) -> list[list[float]]:
    """A row for each change, with its start and the units at the first entries, and then a row for the end.

    It goes by time if the horizon does, and otherwise by the interval's number. It is empty if only a simulation could
    tell when the intervals ended, and their `ends` are not given.
    """
    counts = np.arange(1.0, len(allocations) + 1)
    if scenario.horizon.unit != "time":
        ends = counts
    elif ends is None and scenario.interval.unit == "time":
        ends = np.minimum(counts * scenario.interval.amount, scenario.horizon.amount)
    elif ends is None:
        return []
    rows = np.column_stack([np.append(0.0, ends[:-1]), allocations[:, :ENTRIES]])[:: math.ceil(len(ends) / POINTS)]
    changes = rows[np.diff(rows[:, 1:], axis=0, prepend=-1).any(axis=1)].tolist()
    return [*changes, [float(ends[-1]), *changes[-1][1:]]]
