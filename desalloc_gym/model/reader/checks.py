"""What can only be judged once a scenario is whole."""

import math
from collections.abc import Iterator

from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.model.regime import Trace
from desalloc_gym.model.scenario import Scenario
from desalloc_gym.model.schedule import Cycle, Shifts
from desalloc_gym.model.span import Span
from desalloc_gym.util import limits
from desalloc_gym.util.errors import FieldError


def check_changes(scenario: Scenario) -> None:
    """Changes and intervals may go by different clocks, which the usual rate of jobs converts."""
    schedule = scenario.schedule
    if isinstance(schedule, Cycle | Shifts):
        gap = Span(schedule.unit, schedule.period if isinstance(schedule, Cycle) else schedule.every)
        if scenario.duration(gap) * limits.CHANGES * (1 + 1e-9) < scenario.duration(scenario.interval):
            raise FieldError("shifts", f"the limit is {limits.CHANGES:,} changes in an interval")


def check_saturated_sources(scenario: Scenario) -> None:
    layout = scenario.layout
    slots = layout.capacities(layout.space.high)[1]
    for source in layout.sources:
        endless = source.saturated and source.population is None
        for stop in (layout.stops[target] for target in source.targets if endless):
            unlimited = UNLIMITED in (slots[stop.queue], layout.stations[stop.station].servers)
            if unlimited or (slots[stop.queue] and stop.impatient):
                raise FieldError(
                    f"sources.{source.name}.arrivals",
                    f"a saturated source would fill {layout.queues[stop.queue].name} without end, since its room is "
                    "unlimited or its jobs abandon; give that station slots = 0, and do not allocate them, or give "
                    "the source a population",
                )
    for source, log in zip(layout.sources, scenario.regimes[0].arrivals, strict=True):
        if isinstance(log, Trace) and log.saturated and log.durations is not None:
            first = log.durations if log.firsts is None else log.durations[log.firsts[:-1]]
            if not log.durations.any() or (layout.refusing and not first.any()):
                problem = "its jobs take no time before they depart or may be lost, so the clock would stand still"
                raise FieldError(f"sources.{source.name}.log", f"cannot be saturated: {problem}")


def warnings_of(scenario: Scenario) -> Iterator[str]:
    """What is legal, but seldom meant."""
    yield from _warnings_of_windows(scenario)
    layout = scenario.layout
    if "repeats" in layout.objective.above:
        queues = {stop.queue for stop in layout.stops if stop.within == math.inf and not stop.impatient}
        for name in [layout.queues[queue].name for queue in sorted(queues) if layout.queues[queue].slots == UNLIMITED][
            :3
        ]:
            yield f"{name} has no within, so a job that waits there for ever still counts toward the service level"
    if "entered" not in layout.objective.above:
        return
    slots, jobs = layout.capacities(layout.space.high)[1], scenario.job_rate * scenario.duration(scenario.horizon)
    for queue in dict.fromkeys(stop.queue for stop in layout.stops if stop.reward > 0 and not stop.impatient):
        if slots[queue] >= max(10, jobs / 50):
            yield (
                f"jobs pay on entering {layout.queues[queue].name}, whose queue can hold many of an episode's jobs, "
                "and are paid for even if they are never served. Give it fewer slots, or give "
                "their class next in place of path, so that it pays on departing"
            )


def _warnings_of_windows(scenario: Scenario) -> Iterator[str]:
    if (windows := scenario.windows) is None:
        return
    length = scenario.horizon.amount
    count = (windows.test[1] - windows.test[0]) / length
    if (count + 1e-9) % 1 > 1e-6:
        yield f"windows.test is not a whole number of windows, so its last {count % 1 * length:g} is not scored"
