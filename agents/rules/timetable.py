"""Follow the clock."""

import bisect
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.agents.base import Controller
from desalloc_gym.agents.baselines import ahead_of_startup, best_for
from desalloc_gym.agents.factories import Factory
from desalloc_gym.agents.rules.base import one_of
from desalloc_gym.envs.interface import EnvLayout
from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.schedule import Cycle
from desalloc_gym.references import log_timetable
from desalloc_gym.references.oracle import best_static
from desalloc_gym.util.errors import NotApplicable


class Roster(NamedTuple):
    allocations: Sequence[Allocation]
    moments: Sequence[float] = ()  # at which each but the first begins
    unit: str = "time"
    period: float = math.inf
    offset: float = 0.0  # the place in the period at which an episode begins
    lead: float = 0.0  # half an interval, so that it is read at the middle of the coming one


def follows_the_clock(scenario: Scenario) -> bool:
    schedule = scenario.schedule
    return schedule.start is not None if isinstance(schedule, Cycle) else not schedule.seeded


def table_from_log(scenario: Scenario, cycle: str) -> Roster:
    """From the training stretch. One that holds under two cycles gives its best fixed allocation."""
    if not scenario.windows:
        raise NotApplicable("a log without windows has no training stretch to make a timetable from")
    (first, last), period = scenario.windows.train, log_timetable.CYCLES.get(cycle, math.inf)
    if last - first < 2 * period:
        fixed = Roster([best_static(scenario.with_options(split="train")).allocation])
        return table_from_log(scenario, "day") if cycle == "week" else fixed
    allocations = log_timetable.timetable(scenario, cycle)
    moments = log_timetable.row_length(scenario) * np.arange(1, len(allocations))
    return Roster(list(allocations), moments.tolist(), "time", period, -first, scenario.interval.amount / 2)


def table_of(scenario: Scenario) -> Roster:
    """What endless training episodes would give. Where the clock says nothing, that is the best fixed allocation."""
    if not follows_the_clock(scenario):
        return Roster([best_static(scenario).allocation])
    schedule, interval = scenario.schedule, scenario.interval
    allocations = [best_for(scenario, regime) for regime in scenario.regimes]
    table = Roster(
        allocations, schedule.moments, schedule.unit, lead=interval.amount / 2 * (interval.unit == schedule.unit)
    )
    if not isinstance(schedule, Cycle):
        return table
    for row in np.flatnonzero(np.array(schedule.chances) < 0.5):  # a change that is mostly skipped
        allocations[row] = allocations[row - 1]
    return table._replace(period=schedule.period, offset=schedule.start or 0.0)


class Timetable(Controller):
    """Hold the allocation that is best at this point of the episode, or of the cycle. It reads only the clock.

    On a log, the `cycle` is the "week", the "day" or "none".
    """

    name = "timetable"
    lead_in_needed = 0

    def __init__(self, layout: EnvLayout, table: Roster, cycle: str = "week") -> None:
        super().__init__(layout)
        self.table = table

    @classmethod
    def runs(cls, scenario: Scenario | None, cycle: str = "week") -> list[Factory]:
        if scenario is None:
            raise NotApplicable("it needs an environment of desalloc-gym")
        one_of("cycle", cycle, "week", "day", "none")
        table = table_from_log(scenario, cycle) if scenario.traces else table_of(scenario)
        return [Factory(functools.partial(cls.for_env, table=table), {"record": table.unit != "time"})]

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self._clock = 0.0

    def choose(self, current: Allocation, info: dict[str, Any]) -> Allocation:
        if self.table.unit == "time":
            return ahead_of_startup(self.layout, lambda later: self._at(info["time"] + later))
        if "record" not in info:
            raise ValueError(f"timetable counts {self.table.unit} here; make the environment with record=True")
        self._clock += info["record"].events if self.table.unit == "events" else info["record"].counts.departed
        return self._at(self._clock)

    def _at(self, clock: float) -> Allocation:
        table = self.table
        return table.allocations[bisect.bisect(table.moments, (clock + table.lead + table.offset) % table.period)]
