"""What is asked: a scenario, what may vary, and a goal. `optimize` and `advise` take their options through here."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from desalloc_gym.evaluator.estimate import Periods
from desalloc_gym.model import Allocation, AllocationSpace, Layout, Scenario, Span
from desalloc_gym.model.figures import FIGURES, HIGHER, LOWER
from desalloc_gym.model.goal import Goal, Target
from desalloc_gym.model.layout import altered
from desalloc_gym.model.schedule import Cycle
from desalloc_gym.model.tallies import customers
from desalloc_gym.util import limits
from desalloc_gym.util.errors import Names, refuse_unknown, whole_number

MINIMISED = ("units", "wip", "lead-time", "cost")
CYCLES = {"day": 86_400.0, "week": 604_800.0}
PERIOD_FLOOR = 0.5  # the least service level in any period of a timetable
LOG_MARGIN = 1.3  # standard errors of a log's figures that are kept in hand

Units = int | Mapping[str, int] | ArrayLike  # one number for all entries, numbers by name, or a list


class Options(TypedDict, total=False):
    """A scenario's `[goal]` table may state any of these that are not given."""

    budget: int | None
    targets: Sequence[str] | str
    max_loss: float | None
    max_wait: float | str | None
    service_level: float | None
    within: float | str | None
    each_station: bool
    floor: float | None
    minimise: str | None
    minimum: Units | None
    every: float | str | None
    cycle: float | str | None
    each_period: bool
    frontier: bool


TARGETS = ("targets", "max_loss", "max_wait", "service_level")


@dataclass(frozen=True, eq=False)
class Question:
    scenario: Scenario  # its layout's space has the bounds and the budget that apply
    goal: Goal
    current: Allocation | None  # today's, which need not be in that space
    periods: Periods | None = None  # for a timetable
    frontier: bool = False
    seed: int = 0
    seconds: bool = False  # whether the scenario's times are known to be seconds
    options: Options = field(default_factory=Options)  # as a `[goal]` table would state them

    @classmethod
    def of(cls, scenario: Scenario, current: Units | None = None, seed: int = 0, **given: Unpack[Options]) -> Self:
        """Check the options, which `optimize` explains, against the scenario. `current` may be unknown."""
        options = _merged(scenario.goal, given)
        scenario = scenario if (within := options.get("within")) is None else _with_deadline(scenario, within)
        periods, budget = _periods(scenario, options), options.get("budget")
        goal = _goal(scenario, options, periods)
        freed = periods is not None or options.get("minimise") or any(map(options.__contains__, TARGETS))
        space = _space(
            scenario.layout.space, options, budget if freed or budget is not None else scenario.layout.budget
        )
        # No unit ever waits to change hands.
        scenario = replace(scenario, layout=altered(scenario.layout, space=space, shrink="overflow"))
        today = None if current is None else units_of(current, space, "current", periods)
        seed, frontier = whole_number("seed", seed, least=0), bool(options.get("frontier"))
        return cls(scenario, goal, today, periods, frontier, seed, _in_seconds(scenario, options), options)

    @property
    def space(self) -> AllocationSpace:
        return self.scenario.layout.space

    @property
    def unbudgeted(self) -> AllocationSpace:
        return _space(self.space, {}, None)


def units_of(given: Units, space: AllocationSpace, option: str, periods: Periods | None = None) -> Allocation:
    """With `periods`, a row for each; the same in all, unless a table is given."""
    if isinstance(given, Mapping):
        names = Names("station", space.names)
        by_position = {names.find(str(name), option): units for name, units in given.items()}
        if missing := [name for position, name in enumerate(space.names) if position not in by_position]:
            raise ValueError(f"{option} gives no number for {missing[0]}")
        given = np.transpose([by_position[position] for position in range(len(space))])
    units = space.numbers(np.full(len(space), given) if np.ndim(given) == 0 else given).astype(np.int64)
    shape = (periods.rows, len(space)) if periods else (len(space),)
    if units.shape not in (shape, shape[-1:]):
        raise ValueError(
            f"{option} must have {' × '.join(map(str, shape))} numbers, not an array of shape {units.shape}"
        )
    return np.array(np.broadcast_to(units, shape))


def _merged(stated: Mapping[str, Any], given: Mapping[str, Any]) -> Options:
    """Any target that is given replaces all those of the file."""
    known = list(Options.__annotations__)
    refuse_unknown("the goal", [*stated, *given], known)
    own = {name: value for name, value in given.items() if value is not None and value is not False}
    own = {name: value for name, value in own.items() if name != "targets" or len(value)}
    replaced = TARGETS if own.keys() & TARGETS else ("minimise",) if "budget" in own else ()
    merged: Any = {name: value for name, value in stated.items() if name not in replaced} | own
    return merged


def _goal(scenario: Scenario, options: Options, periods: Periods | None) -> Goal:
    layout, minimise, targets = scenario.layout, options.get("minimise"), _targets(scenario, options)
    if "service-level" in ([target.figure for target in targets] or [layout.objective]):
        _check_deadlines(layout)
    if options.get("each_station") or options.get("each_period"):
        if not targets or (options.get("each_period") and not periods):
            raise ValueError("each_station goes with a target, and each_period with a target and every")
        targets = [t if FIGURES[t.figure].kind == "money" else _for_each(t, options) for t in targets]
    fewest = bool(targets) and "budget" not in options
    if (floor := options.get("floor")) is not None:
        text = f"a floor of {100 * _share('floor', floor):g}%"
        targets.append(Target("service-level", HIGHER, float(floor), customers(layout), text=text))
        fewest |= "budget" not in options and layout.budget is None and not layout.objective.spend
    if minimise not in (None, *MINIMISED) or (minimise and not targets and "budget" not in options):
        raise ValueError(
            f"minimise is one of {', '.join(MINIMISED)}, and goes with a target or a budget; got {minimise!r}"
        )
    if minimise == "units" and "budget" in options:
        raise ValueError("give either a budget to split, or the units to minimise")
    if periods and not (targets or layout.objective.spend):
        raise ValueError("a timetable needs a target or prices, or else the most units in every period would be best")
    if periods and targets:
        targets = [t._replace(each_period=True) if t.figure == "utilisation" else t for t in targets]
        targets.append(Target("service-level", HIGHER, PERIOD_FLOOR, "station", True, "50% in every period", True))
    goal = Goal(minimise or "units", LOWER) if fewest or minimise else Goal.of(layout)
    return goal._replace(targets=tuple(targets), margin=LOG_MARGIN * bool(scenario.traces))


def _check_deadlines(layout: Layout) -> None:
    if not (layout.timed or layout.refusing):
        raise ValueError(
            "no job is ever late or lost here, however long it waits, so a service level says nothing; "
            "give within, the time in which service has to begin"
        )


def _for_each(target: Target, options: Options) -> Target:
    each_period = bool(options.get("each_period"))
    words = " at each station" * bool(options.get("each_station")) + " in each period" * each_period
    return target._replace(scope="station", each_period=each_period, text=f"{target}{words}")


def _targets(scenario: Scenario, options: Options) -> list[Target]:
    texts = options.get("targets", ())
    targets = [Target.parse(text) for text in ([texts] if isinstance(texts, str) else texts)]
    if (loss := options.get("max_loss")) is not None:
        targets.append(Target.parse(f"loss<={100 * _share('max_loss', loss, zero=True):.12g}%"))
    if (wait := options.get("max_wait")) is not None:
        limit = wait and Span.of_option("max_wait", wait).amount
        targets.append(Target("wait", LOWER, float(limit), text=f"wait<={wait}"))
    if (level := options.get("service_level")) is not None:
        if "deadlines" not in scenario.features:
            raise ValueError("service_level needs within, the time in which a job's service has to begin")
        targets.append(Target.parse(f"service-level>={100 * _share('service_level', level):.12g}%"))
    return targets


def _share(option: str, value: object, *, zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1 or not (value or zero):
        raise ValueError(
            f"{option} must be a share {'from' if zero else 'above'} 0 and up to 1, such as 0.9; got {value!r}"
        )
    return float(value)


def _with_deadline(scenario: Scenario, within: float | str) -> Scenario:
    deadline = 0.0 if within == 0 else Span.of_option("within", within).amount
    stops = tuple(replace(stop, within=deadline) for stop in scenario.layout.stops)
    return replace(scenario, layout=altered(scenario.layout, stops=stops))


def _space(space: AllocationSpace, options: Options, budget: int | None) -> AllocationSpace:
    """A maximum that is only the old budget goes with it."""
    most = tuple(limits.UNITS if most == space.budget else most for most in space.maximum)
    least = (
        space.minimum if (minimum := options.get("minimum")) is None else units_of(minimum, space, "minimum").tolist()
    )
    if crossed := [name for name, low, high in zip(space.names, least, most, strict=True) if low > high]:
        raise ValueError(f"the minimum of {crossed[0]} is above its maximum")
    if budget is not None and not sum(least) <= whole_number("budget", budget, least=0) <= sum(most):
        bounds = f"at least {sum(least):,}" if budget < sum(least) else f"at most {sum(most):,}"
        raise ValueError(f"budget must be {bounds}, the sum of the stations' bounds, not {budget:,}")
    return AllocationSpace(space.names, tuple(least), most, budget if budget is None else int(budget))


def _periods(scenario: Scenario, options: Options) -> Periods | None:
    """By default the cycle is the scenario's own, and a week for a log."""
    schedule, cycle = scenario.schedule, options.get("cycle")
    if (length := options.get("every")) is None:
        if cycle is not None:
            raise ValueError("cycle goes with every, the length of a timetable's periods")
        return None
    if "budget" in options or options.get("frontier"):
        raise ValueError("a timetable has other units in each period, so every goes with no budget and no frontier")
    if schedule.seeded or {schedule.unit, scenario.horizon.unit} != {"time"}:
        raise ValueError(f"a timetable needs traffic that follows the clock, and that of {scenario.name} does not")
    every, own = Span.of_option("every", length).amount, scenario.horizon.amount
    own = schedule.period if isinstance(schedule, Cycle) else own if len(schedule.regimes) > 1 else None
    if cycle is None:
        period = CYCLES["week"] if scenario.traces else own or every
    else:
        period = CYCLES.get(str(cycle).lower()) or Span.of_option("cycle, if not day or week,", cycle).amount
    for part, whole in ((every, period), sorted((period, period if scenario.traces else own or period))):
        if not math.isclose(whole / part, round(whole / part)):
            raise ValueError(
                f"a timetable's periods and cycles must divide each other, and {part:,g} does not divide {whole:,g}"
            )
    if period / every > limits.TIMETABLE_ROWS:
        raise ValueError(f"the limit is {limits.TIMETABLE_ROWS:,} periods in a cycle, not {period / every:,.0f}")
    start = scenario.layout.calendar or (schedule.start if isinstance(schedule, Cycle) else 0.0)
    return Periods(every, round(period / every), (start or 0.0) % period)


def _in_seconds(scenario: Scenario, options: Options) -> bool:
    """They are where any time or rate carries a unit."""
    with_unit = re.search(r'[\d/] ?(ns|us|ms|s|min|h|d)["\']', f"{scenario.source} {options}")
    return scenario.layout.calendar is not None or with_unit is not None
