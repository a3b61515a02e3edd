"""Placing a file's `[windows]` on the clock of its logs."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

from desalloc_gym.logs import Log
from desalloc_gym.model.reader.schema import Document
from desalloc_gym.model.scenario import Scenario
from desalloc_gym.model.windows import SPLITS, Windows
from desalloc_gym.util.errors import FieldError
from desalloc_gym.util.times import seconds_into_week

USUAL_SEEDS = 20  # of an evaluation


class Placement(NamedTuple):
    """The logs share one clock, whose time 0 is the first job or the start of training, whichever is earlier."""

    windows: Windows
    offsets: dict[int, float]  # by source, the time at which its log's own clock is 0
    calendar: float | None


def place_windows(document: Document, logs: dict[int, Log]) -> Placement | None:
    if (table := document.windows) is None:
        return None
    if not logs:
        raise FieldError("windows", "needs a source that replays a log")
    if document.changes or document.shifts:
        raise FieldError("windows", "cannot go with changes, shifts or timetables")
    if document.control.horizon is not None:
        raise FieldError("control.horizon", "cannot go with windows, whose length is the horizon; remove it")
    origins = [log.origin for log in logs.values()]
    dated = all(origins) and len({origin.tzinfo is None for origin in origins if origin}) == 1
    origin = min(filter(None, origins)) if dated else None

    def on_clock(moment: float | datetime, field: str) -> float:
        if not isinstance(moment, datetime):
            return moment
        if origin is None:
            raise FieldError(field, 'is a date, and the log has none; give a time from its start, such as "14d"')
        if origin.tzinfo is None:
            return (moment.replace(tzinfo=None) - origin).total_seconds()
        return (moment.replace(tzinfo=moment.tzinfo or origin.tzinfo).astimezone(UTC) - origin).total_seconds()

    bounds = [(name, on_clock(moment, f"windows.{name}")) for name in SPLITS for moment in getattr(table, name)]
    for (before, earlier), (name, later) in pairwise(bounds):
        if later < earlier or (later == earlier and name == before):
            problem = "must end after it begins" if name == before else f"must not begin before {before} ends"
            raise FieldError(f"windows.{name}", problem)
    offsets = {source: on_clock(log.origin, "") if origin and log.origin else 0.0 for source, log in logs.items()}
    zero = min(0.0, bounds[0][1], *(offsets[source] + log.arrival[0] for source, log in logs.items()))
    train, validation, test = ((bounds[i][1] - zero, bounds[i + 1][1] - zero) for i in (0, 2, 4))
    return Placement(
        Windows(train, validation, test, float(table.lead_in)),
        {source: offset - zero for source, offset in offsets.items()},
        None if origin is None else seconds_into_week(origin, zero),
    )


def doubts_of_windows(scenario: Scenario) -> Iterator[str]:
    if (windows := scenario.windows) is None:
        return
    length = scenario.horizon.amount
    count = (windows.test[1] - windows.test[0]) / length
    if (whole := int(count + 1e-9)) > USUAL_SEEDS:
        yield f"windows.test holds {whole} windows; ask for {whole} seeds to score more than the first {USUAL_SEEDS}"
    if (count + 1e-9) % 1 > 1e-6:
        yield f"windows.test is not a whole number of windows, so its last {count % 1 * length:g} is not scored"
