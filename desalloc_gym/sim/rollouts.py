"""Trying plans from a saved state: the copies of a batch serve as checkpoints and as scratch space."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.jit.decorators import inlined
from desalloc_gym.sim.driver import enter_regime
from desalloc_gym.sim.kernel.capacity import allocate, can_allocate, restaff
from desalloc_gym.sim.kernel.event_queue import later
from desalloc_gym.sim.kernel.loop import run_events
from desalloc_gym.sim.kernel.state import CHANGE_DUE, DONE, NEVER, Branch, DistributionRow, Journal, State
from desalloc_gym.sim.kernel.tallies import close_interval, open_interval
from desalloc_gym.util.tables import Floats, Integers, Rows, rows

Words = tuple[NDArray[np.uint32], ...]


class Phases(NamedTuple):
    """The regimes of one episode in turn, so that compiled code can change them by itself."""

    ends: Floats
    regimes: Integers  # for each phase, its row of the three tables
    distributions: Rows[Rows[DistributionRow]]  # (regimes, streams)
    odds: Rows[Rows[Branch]]
    servers: Integers  # (regimes, stations); negative where they do not change by themselves


NO_PHASES = Phases(
    np.zeros(0), np.zeros(0, np.int64), rows(DistributionRow, (0, 0)), rows(Branch, (0, 0)), np.zeros((0, 0), np.int64)
)


def as_words(batch: State) -> Words:
    """The arrays that differ between copies, each as (copies, words), for `clone`."""
    tables = (getattr(batch, name) for name in State._fields if name not in ("weights", "data"))
    return tuple(table.view(np.uint32).reshape(len(table), -1) for table in tables)


@inlined
def clone(words: Words, source: int, target: int) -> None:
    for number in range(len(words)):
        old, new = words[number][source], words[number][target]
        for column in range(len(old)):
            new[column] = old[column]


@inlined
def enter_phase(s: State, phases: Phases, phase: int) -> None:
    regime = phases.regimes[phase]
    for station in range(len(s.stations)):
        if phases.servers[regime, station] >= 0:
            restaff(s, station, phases.servers[regime, station])
    enter_regime(s, phases.distributions[regime], phases.odds[regime])


@inlined
def play(s: State, journal: Journal, phases: Phases, allocation: Integers, until: float) -> float:
    """Run one interval, and give its part of the objective as a cost; NaN if the arrays need more room."""
    if not can_allocate(s):
        return math.nan
    open_interval(s)
    allocate(s, allocation)
    s.run.goal_time, s.run.pause_events, s.run.longest_queue = later(s, 0.0, until), NEVER, NEVER
    status, phase = run_events(s, journal), 0
    while status == CHANGE_DUE:
        while phases.ends[phase] <= s.run.change_time:
            phase += 1
        enter_phase(s, phases, phase)
        s.run.change_time = phases.ends[phase]
        status = run_events(s, journal)
    return -s.run.sign * close_interval(s)[0] if status == DONE else math.nan
