"""What is asked: a scenario, what may vary, and a goal. `optimize` and `advise` take their options through here."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from desalloc_gym.evaluator.estimate import Periods
from desalloc_gym.model import Allocation, AllocationSpace, Layout, Scenario, Span, variants
from desalloc_gym.model.figures import FIGURES, HIGHER, LOWER
from desalloc_gym.model.goal import Goal, Target
from desalloc_gym.model.layout import altered
from desalloc_gym.model.schedule import Cycle
from desalloc_gym.model.tallies import added_by, customers
from desalloc_gym.model.variants import Factors
from desalloc_gym.search.rosters import CYCLES, Roster, among, read_roster
from desalloc_gym.search.staffing import Staffing
from desalloc_gym.util import limits
from desalloc_gym.util.errors import Names, refuse_unknown, whole_number
from desalloc_gym.util.times import per_second

MINIMISED = ("units", "wip", "lead-time", "cost")
PERIOD_FLOOR = 0.5  # the least service level in any period of a timetable
LOG_MARGIN = 1.3  # standard errors of a log's figures that are kept in hand

Units = int | Mapping[str, int] | ArrayLike  # one number for all entries, numbers by name, or a list
Rate = float | str  # such as "20/h"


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
    demand: Factors | None
    speed: Factors | None
    redirect: Mapping[str, str] | str | None
    unit_cost: Rate | Mapping[str, Rate] | None
    lost_cost: float | None
    late_cost: float | None
    waiting_cost: Rate | None
    max_occupancy: float | None
    shrinkage: float | None
    shifts: Sequence[float | str] | str | None


TARGETS = ("targets", "max_loss", "max_wait", "service_level", "max_occupancy")
PRICES = ("unit_cost", "lost_cost", "late_cost", "waiting_cost")
GOALS = (*TARGETS, *PRICES, "budget", "floor", "minimise", "frontier")  # with none of them, a roster is only scored


@dataclass(frozen=True, eq=False)
class Question:
    scenario: Scenario  # its layout's space has the bounds and the budget that apply
    goal: Goal
    current: Allocation | None  # today's units at work, which need not be in that space
    periods: Periods | None = None  # for a timetable
    frontier: bool = False
    seed: int = 0
    seconds: bool = False  # whether the scenario's times are known to be seconds
    options: Options = field(default_factory=Options)  # as a `[goal]` table would state them
    staffing: Staffing = field(default_factory=Staffing)
    staff: Allocation | None = None  # today's, as scheduled
    scored: bool = False  # whether today's is only to be scored
    before_growth: Scenario | None = None  # where demand is changed
    rescaled: bool = False  # whether `current` was brought to the budget

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        current: Units | str | PathLike[str] | None = None,
        seed: int = 0,
        **given: Unpack[Options],
    ) -> Self:
        """Check the options, which `optimize` explains, against the scenario.

        `current` may be a file. Without it, today's units are those that the scenario's goal states, or unknown.
        """
        options, space = _merged(scenario.goal, given), scenario.layout.space
        seconds, closed = in_seconds(scenario, options), [name for name, _ in redirections(options)]
        roster = read_roster(Path(current), space.names, closed) if isinstance(current, str | PathLike) else None
        stated = (scenario.goal.get("current") or None) if current is None else None
        scored = (roster is not None or stated is not None) and not _has_goal(scenario.layout, options)
        if roster and roster.every:
            options.setdefault("every", roster.every)
            if roster.cycle == CYCLES["week"] or scored or scenario.duration(scenario.horizon) < 6 * CYCLES["day"]:
                options.setdefault("cycle", roster.cycle)
        periods = _periods(scenario, options)
        staffing = _staffing(options, periods)
        staff = None if roster is None else _in_periods(roster, periods)
        if roster is None and (units := stated if current is None else current) is not None:
            staff = units_of(units, space, "current", periods, closed)  # type: ignore[arg-type]
        freed = periods is not None or options.keys() & {"minimise", *TARGETS, *PRICES}

        def as_asked(scenario: Scenario) -> tuple[Scenario, Allocation | None]:
            scenario, moved = _changed(scenario, staff, options)
            scenario = _priced(scenario, options, staffing, seconds)
            budget = options.get("budget", None if freed else scenario.layout.budget)
            space = _space(scenario.layout.space, options, budget, staffing)
            # No unit ever waits to change hands.
            return replace(scenario, layout=altered(scenario.layout, space=space, shrink="overflow")), moved

        demand = options.get("demand")  # it comes first, since it may name a station that closes
        grown = None if demand is None else as_asked(variants.with_demand(scenario, demand))[0]
        scenario, staff = as_asked(scenario)
        goal = Goal.of(scenario.layout) if scored else _goal(scenario, options, periods)
        return cls(
            scenario if grown is None else grown,
            goal,
            None if staff is None else staffing.at_work(staff),
            periods,
            bool(options.get("frontier")),
            whole_number("seed", seed, least=0),
            seconds,
            options,
            staffing,
            staff,
            scored,
            None if demand is None else scenario,
        )

    def scheduled(self, units: Allocation) -> Allocation:
        """The staff who give these units at work. A budget counts the staff, and is all handed out."""
        budget = self.options.get("budget") if self.staffing.present < 1 else None
        if self.staff is not None and (units == self.current).all() and budget in (None, self.staff.sum()):
            return self.staff
        needed = self.staffing.scheduled(units)
        if budget is None or units.sum() != self.space.budget or needed.sum() >= budget:
            return needed
        space = AllocationSpace(self.space.names, tuple(needed.tolist()), (budget,) * len(needed), budget)
        return space.nearest(units / self.staffing.present)

    @property
    def space(self) -> AllocationSpace:
        return self.scenario.layout.space

    @property
    def unbudgeted(self) -> AllocationSpace:
        return _space(self.space, {}, None, Staffing())


def units_of(
    given: Units, space: AllocationSpace, option: str, periods: Periods | None = None, closed: Sequence[str] = ()
) -> Allocation:
    """With `periods`, a row for each; the same in all, unless a table is given. A `closed` station may be left out."""
    if isinstance(given, Mapping):
        names, none = Names("station", space.names), np.zeros(np.shape(next(iter(given.values()), 0)), np.int64)
        by_position: dict[int, ArrayLike] = {n: none for n, name in enumerate(space.names) if among(name, closed)}
        by_position |= {names.find(str(name), option): units for name, units in given.items()}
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
    known, stated = list(Options.__annotations__), {name: own for name, own in stated.items() if name != "current"}
    refuse_unknown("the goal", [*stated, *given], known)
    own = {name: value for name, value in given.items() if value is not None and value is not False}
    own = {name: value for name, value in own.items() if name != "targets" or len(value)}
    replaced = TARGETS if own.keys() & TARGETS else ("minimise",) if "budget" in own else ()
    merged: Any = {name: value for name, value in stated.items() if name not in replaced} | own
    return merged


def _has_goal(layout: Layout, options: Options) -> bool:
    """A price on units alone is none, unless something is set against it."""
    return bool(options.keys() & (set(GOALS) - (set() if layout.pays or _fines(layout) else {"unit_cost"})))


def _fines(layout: Layout) -> bool:
    return any(stop.lost_price or stop.late_price or stop.queued_price for stop in layout.stops)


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
    if layout.objective == "cost" and options.keys() & PRICES and not (targets or "budget" in options):
        _check_prices(layout)
    goal = Goal(minimise or "units", LOWER) if fewest or minimise else Goal.of(layout)
    return goal._replace(targets=tuple(targets), margin=LOG_MARGIN * bool(scenario.traces))


def _check_deadlines(layout: Layout) -> None:
    if not (layout.timed or layout.refusing):
        raise ValueError(
            "no job is ever late or lost here, however long it waits, so a service level says nothing; "
            "give within, the time in which service has to begin"
        )


def _check_prices(layout: Layout) -> None:
    if not (_fines(layout) and layout.costs.all()):
        cheapest = "most" if _fines(layout) else "fewest"
        needed = "unit_cost for every station" if _fines(layout) else "lost_cost, late_cost or waiting_cost"
        raise ValueError(f"with these prices alone the {cheapest} units would be cheapest; give {needed}, or a target")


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
    if (occupancy := options.get("max_occupancy")) is not None:
        targets.append(Target.parse(f"utilisation<={100 * _share('max_occupancy', occupancy):.12g}%"))
    return targets


def _share(option: str, value: object, *, zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1 or not (value or zero):
        raise ValueError(
            f"{option} must be a share {'from' if zero else 'above'} 0 and up to 1, such as 0.9; got {value!r}"
        )
    return float(value)


def redirections(options: Options) -> list[tuple[str, str]]:
    """Each station that closes, and the one at which its jobs end up."""
    given = options.get("redirect") or {}
    texts = given.split(",") if isinstance(given, str) else given
    split = given.items() if isinstance(given, Mapping) else (re.split("(?<=.)=", str(t), maxsplit=1) for t in texts)
    pairs = [[str(name).strip() for name in pair] for pair in split]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise ValueError(f"redirect names a station and where its jobs go, as in north=south; got {given!r:.60}")
    heirs = {closed.casefold(): heir for closed, heir in pairs}
    if len(heirs) < len(pairs):
        raise ValueError(f"redirect sends the jobs of one station to two places: {given!r:.60}")
    for _ in pairs:
        pairs = [[closed, heirs.get(heir.casefold(), heir)] for closed, heir in pairs]
    if circle := [heir for _, heir in pairs if heir.casefold() in heirs]:
        raise ValueError(f"redirect goes in a circle: the jobs of {circle[0]} come back to it")
    return [(closed, heir) for closed, heir in pairs]


def _changed(scenario: Scenario, staff: Allocation | None, options: Options) -> tuple[Scenario, Allocation | None]:
    """With the deadline, the speed and the redirections. Today's units go where their station's jobs do."""
    if (within := options.get("within")) is not None:
        scenario = variants.with_terms(scenario, within=within and Span.of_option("within", within).amount)  # type: ignore[arg-type]
    if (speed := options.get("speed")) is not None:
        scenario = variants.with_speed(scenario, speed)
    for closed, heir in redirections(options):
        scenario, entries = variants.redirected(scenario, closed, heir)
        staff = (
            None if staff is None else added_by(entries, staff.astype(np.float64), entries.max() + 1).astype(np.int64)
        )
    return scenario, staff


def _priced(scenario: Scenario, options: Options, staffing: Staffing, seconds: bool) -> Scenario:
    """A unit at work costs its share of those who are not. With no target and no budget, the objective is the cost."""

    def price(option: str, value: object) -> float:
        if option in ("unit_cost", "waiting_cost"):
            if seconds and value and not isinstance(value, str):
                raise ValueError(f'{option} needs its unit of time, as in "{value}/h"')
            try:
                value = per_second(value)
            except ValueError as error:
                raise ValueError(f"{option} {error}") from None
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
            raise ValueError(f"{option} must be a price from 0, not {value!r:.60}")
        return float(value)

    layout, given = scenario.layout, dict[str, Any](options)
    costs, unit = np.array(layout.costs), given.get("unit_cost")
    for name, cost in unit.items() if isinstance(unit, Mapping) else [(None, unit)] * (unit is not None):
        if name is None or not among(name, [closed for closed, _ in redirections(options)]):
            entries = slice(None) if name is None else Names("station", layout.names).find(name, "unit_cost")
            costs[entries] = price("unit_cost", cost)
    terms = {name.replace("cost", "price"): price(name, given[name]) for name in PRICES[1:] if name in given}
    if terms.get("late_price") and "deadlines" not in scenario.features:
        raise ValueError("late_cost needs within, the wait past which a job is late")
    if terms or (costs / staffing.present != layout.costs).any():
        scenario = variants.with_unit_costs(variants.with_terms(scenario, **terms), (costs / staffing.present).tolist())
    cheapest = (
        given.keys() & PRICES and not given.keys() & {"budget", *TARGETS} and (terms or not layout.objective.spend)
    )
    return scenario.with_options(objective="cost") if cheapest else scenario


def _staffing(options: Options, periods: Periods | None) -> Staffing:
    shifts, lengths = options.get("shifts") or (), set()
    for shift in shifts.split(",") if isinstance(shifts, str) else np.atleast_1d(np.array(shifts, object)):
        if periods is None:
            raise ValueError("shifts go with every, the length of the periods in which they may start")
        plain = isinstance(shift, str) and re.fullmatch(r"\s*\d+\.?\d*\s*", shift)
        length = Span.of_option("shifts", float(shift) if plain else shift).amount / periods.every
        if not (math.isclose(length, round(length)) and length <= periods.rows):
            raise ValueError(f"a shift must last a whole number of periods, and no longer than the cycle; got {shift}")
        lengths.add(round(length))
    if lengths and periods and periods.rows * len(lengths) > limits.SHIFTS:
        raise ValueError(f"the limit is {limits.SHIFTS:,} periods times lengths of shift; take longer periods")
    return Staffing.of(options.get("shrinkage"))._replace(lengths=tuple(sorted(lengths)))


def _in_periods(roster: Roster, periods: Periods | None) -> Allocation:
    """A file's units, in the question's periods."""
    if periods is None or roster.every is None or roster.cycle is None:
        return np.array(np.tile(roster.units, (periods.rows, 1)) if periods else roster.units[0])
    for part, whole in ((periods.every, roster.every), (roster.cycle, periods.cycle)):
        if not math.isclose(whole / part, round(whole / part)):
            raise ValueError(
                f"the file has periods of {roster.every:,g} in a cycle of {roster.cycle:,g}, which those asked for "
                "cannot express; leave out every and cycle"
            )
    return np.resize(
        roster.units.repeat(round(roster.every / periods.every), axis=0), (periods.rows, roster.units.shape[1])
    )


def _space(space: AllocationSpace, options: Options, budget: int | None, staffing: Staffing) -> AllocationSpace:
    """Of the units at work. A maximum that is only the old budget goes with it."""
    if budget is not None:
        budget = int(staffing.at_work(np.array(min(whole_number("budget", budget, least=0), 10**15))))
    most = tuple(limits.UNITS if most == space.budget else most for most in space.maximum)
    least = (
        space.minimum if (minimum := options.get("minimum")) is None else units_of(minimum, space, "minimum").tolist()
    )
    if crossed := [name for name, low, high in zip(space.names, least, most, strict=True) if low > high]:
        raise ValueError(f"the minimum of {crossed[0]} is above its maximum")
    if budget is not None and not sum(least) <= budget <= sum(most):
        bounds = f"at least {sum(least):,}" if budget < sum(least) else f"at most {sum(most):,}"
        raise ValueError(f"budget must be {bounds}, the sum of the stations' bounds, not {budget:,}")
    return AllocationSpace(space.names, tuple(least), most, budget)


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
    every, episode = Span.of_option("every", length).amount, scenario.horizon.amount * (len(schedule.regimes) > 1)
    own = schedule.period if isinstance(schedule, Cycle) else episode  # 0 for steady traffic
    if cycle is None:
        period = CYCLES["week"] if scenario.traces else own or every
    else:
        period = CYCLES.get(str(cycle).lower()) or Span.of_option("cycle (day, week or a time)", cycle).amount
    if not isinstance(length, str) and every < 60 and period in CYCLES.values():
        raise ValueError(f"every would be {every:g} seconds; give its unit, as in {every:g}min or {every:g}s")
    for part, whole in ((every, period), sorted((period, period if scenario.traces else own or period))):
        if not math.isclose(whole / part, round(whole / part)):
            raise ValueError(
                f"a timetable's periods and cycles must divide each other, and {part:,g} does not divide {whole:,g}"
            )
    if period / every > limits.TIMETABLE_ROWS:
        raise ValueError(f"the limit is {limits.TIMETABLE_ROWS:,} periods in a cycle, not {period / every:,.0f}")
    start = scenario.layout.calendar or (schedule.start if isinstance(schedule, Cycle) else 0.0)
    return Periods(every, round(period / every), (start or 0.0) % period)


def in_seconds(scenario: Scenario, options: Options | None = None) -> bool:
    """Whether the times are known to be seconds. They are where any time or rate carries a unit."""
    with_unit = re.search(r'[\d/] ?(ns|us|ms|s|min|h|d)["\',]', f"{scenario.source} {options}")
    return scenario.layout.calendar is not None or with_unit is not None
