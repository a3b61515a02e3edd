"""From a log to the advice: make a scenario of the log, check it against the log, and ask it the question."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import fields
from datetime import timedelta
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from desalloc_gym.advice.autoscaling import NOT_TRIED, autoscalers
from desalloc_gym.advice.result import Advice
from desalloc_gym.fitting.check import check
from desalloc_gym.fitting.fit import Fitted, fit
from desalloc_gym.fitting.jobs import PERIOD
from desalloc_gym.fitting.system import WAITING, Given, PerStation, per_station
from desalloc_gym.fitting.window import DAY, WEEK
from desalloc_gym.logs import LogOptions, read_log
from desalloc_gym.model import Allocation
from desalloc_gym.model.goal import Target
from desalloc_gym.report import listed, percent
from desalloc_gym.search.answer import answer
from desalloc_gym.search.question import PRICES, TARGETS, Options, Question
from desalloc_gym.search.rosters import is_file
from desalloc_gym.search.staffing import Staffing
from desalloc_gym.util import limits
from desalloc_gym.util.errors import Names, NoAnswer, is_refusal, refuse_unknown
from desalloc_gym.util.times import WEEKDAYS, seconds

if TYPE_CHECKING:
    import pandas as pd

Time = float | str | timedelta
NAMED = {"max_loss": "loss", "max_wait": "wait", "service_level": "service-level", "waiting_cost": "wait"}


def advise(
    log: "str | PathLike[str] | pd.DataFrame",
    resource: str,
    budget: int | None = None,
    *,
    current: PerStation | PathLike[str] | None = None,
    minimum: PerStation = 0,
    servers: PerStation | None = None,
    slots: PerStation | None = None,
    jobs_per_unit: int = 1,
    mean_duration: Time | None = None,
    saturated: bool = False,
    when_full: str | None = None,
    startup: Time | None = None,
    move_cost: float = 0.0,
    interval: Time | None = None,
    reallocate: bool = False,
    spell: Callable[[str], str] = str,
    progress: Callable[[str], None] = lambda step: None,
    **options: Any,
) -> Advice:
    """Recommend slots, servers or a timetable for the system that a log comes from.

    Args:
        log: A file or a DataFrame with a row for each job, each visit to a station, or each bin of time.
        resource: What to size: `"slots"`, which are waiting places, `"servers"`, or the `"population"` of a line.
        budget: The units to split. With no target it is by default today's total.
        current: Today's units, by default those that the log shows. Like the next three, it is one number for all
            stations, numbers by name, or a list. It may also be a file as `write_csv` writes.
        minimum: The fewest units at a station.
        servers: At each station, when sizing slots. By default those that the log shows, or 1.
        slots: At each station, when sizing servers. By default those that the log shows or the question needs.
        jobs_per_unit: The jobs that one unit holds at once.
        mean_duration: Of a job, for a log that has no durations.
        saturated: Whether work is always ready at the first station of an event log.
        when_full: Whether a job that finds a later station full will `"block"`, the default, or `"lose"` its place.
        startup: The time before an added unit works. With a target on servers, it brings in the autoscalers.
        move_cost: What moving a unit costs: in lost jobs or, where none can be lost, in waiting time.
        interval: The time between a controller's decisions, in written scenarios and for the agent `adaptive`.
        reallocate: Whether the report also says if moving units while the system runs would pay.
        spell: Gives an option's name for messages.
        progress: Is told of each step.
        **options: The question, as `optimize` takes it, and the fields of `LogOptions`.

    Raises:
        NoAnswer: If the scenario cannot reproduce the log, or no allocation meets the targets.
    """
    reading = {field.name: options.pop(field.name) for field in fields(LogOptions) if field.name in options}
    refuse_unknown("advise", options, [*Options.__annotations__, *(field.name for field in fields(LogOptions))])
    for name in ("within", "max_wait", "every"):  # a time with its unit stays as it was written, for the report
        time = _time(options.get(name), spell(name))
        written = isinstance(options.get(name), Real) or (time and str(options[name])[-1].isalpha())
        options[name] = options[name] if written else time
    options = {name: value for name, value in (options | {"budget": budget}).items() if value is not None}
    times = {"mean_duration": mean_duration, "startup": startup, "interval": interval}
    stated = (
        Path(current) if isinstance(current, PathLike) or (isinstance(current, str) and is_file(current)) else current
    )
    roster = isinstance(stated, Path)
    given = Given(
        resource,
        None if isinstance(stated, Path) or options.get("shrinkage") else stated,  # a log shows only those at work
        minimum,
        servers,
        slots,
        jobs_per_unit,
        seconds(options.get("within")),
        saturated or resource == "population",
        when_full,
        move_cost=move_cost,
        figures=_figures(options),
        timetable="every" in options or roster,
        spell=spell,
        **{name: _time(value, spell(name)) for name, value in times.items()},
    )
    _refuse_mistakes(given, options)
    path = str(log) if isinstance(log, str | PathLike) else "DataFrame"
    progress("Reading the log")
    unlogged: dict[str, Any] = (
        {"duration": ""} if mean_duration is not None and not {"duration", "end"} & reading.keys() else {}
    )
    read = read_log(log, LogOptions(**unlogged | reading), spell=spell)
    fitted = None
    try:
        fitted, columns = fit(read, given, Path(path).name), read.columns
        del read  # a long log is not held twice
        progress("Checking a replay against the log (the first run also compiles)")
        checked = check(fitted)
        question = _question(fitted, options, stated)
        progress("Searching")
        found = answer(question)
    except NoAnswer as refusal:
        raise NoAnswer(_explained(refusal, fitted) if fitted else refusal.cause, refusal.nearest) from None
    except ValueError as error:
        if not is_refusal(error):
            raise
        raise ValueError(f"{path}: {error}") from None
    scales = given.startup is not None and resource == "servers" and not question.periods
    scaled = (
        autoscalers(question.scenario, question.goal, found.outcome.units, given.interval, progress) if scales else None
    )
    if scales and scaled is None and question.goal.targets:
        found.notes.append(NOT_TRIED)
    return Advice(found, fitted, checked, scaled, path, columns, reallocate)


def _question(fitted: Fitted, options: dict[str, Any], stated: PerStation | Path | None) -> Question:
    """With what goes without saying: today's total as the budget, and no target met by turning more jobs away."""
    system, given, options = fitted.system, fitted.given, dict(options)
    staffing, current = Staffing.of(options.get("shrinkage")), stated if isinstance(stated, Path) else fitted.current
    if stated is not None and not isinstance(stated, Path):
        current = (
            per_station(stated, given.spell("current"), Names("station", fitted.scenario.layout.names), None)
            if staffing.present < 1
            else current
        )
    elif isinstance(current, np.ndarray):
        current = staffing.scheduled(current)
    if not options.keys() & {"budget", "every", "minimise", *TARGETS, *PRICES} and not isinstance(current, Path):
        if current is None:
            choices = " or ".join(map(given.spell, ("current", "max_loss", "max_wait", "service_level")))
            raise ValueError(f"it does not show today's {given.resource}; give {given.spell('budget')} or {choices}")
        options["budget"] = int(current.sum())
    if system.lead and "max_wait" in options:
        options["max_wait"] = seconds(options["max_wait"]) - system.lead
    if min(seconds(options.get("max_wait", 0)), seconds(options.pop("within", math.inf)) - system.lead) < 0:
        raise NoAnswer("Even at an idle station, jobs wait for longer than the question allows.")
    layout = fitted.scenario.layout
    if "budget" in options and layout.links and layout.objective == "wait":  # a blocked job does not count as waiting
        options.setdefault("minimise", "lead-time")
    if (
        layout.refusing
        and given.figures
        and given.figures <= WAITING - {"service-level"}
        and options.keys() & TARGETS
        and "budget" not in options
    ):
        options["max_loss"] = float(f"{system.logged.get('loss', 0.0):.2g}")
        fitted.findings.assumptions.append(f"no more jobs may be lost than the log's {percent(options['max_loss'])}")
    question = Question.of(fitted.scenario, current, **options)
    if question.periods and question.periods.cycle == WEEK and fitted.span < 6 * DAY:
        days = np.arange((system.calendar + fitted.span) // DAY + 1, system.calendar // DAY + 7).astype(int) % 7
        if names := listed((WEEKDAYS[day].title() for day in days), 7):
            fitted.findings.assumptions.append(f"no job comes on {names}, which the log does not cover")
    if question.periods and stated is None and system.staffing is not None and given.resource == "servers":
        question = Question.of(fitted.scenario, staffing.scheduled(_todays_timetable(fitted, question)), **options)
    return question


def _todays_timetable(fitted: Fitted, question: Question) -> Allocation:
    """The servers that the log shows in each of the question's periods, over the days on which there were any."""
    assert question.periods is not None and fitted.system.staffing is not None
    step, staffing = min(question.periods.every, PERIOD), fitted.system.staffing[:, fitted.sized].clip(0)
    moments = np.arange(step / 2, max(len(staffing) * PERIOD, question.periods.cycle), step)
    seen = staffing[(moments // PERIOD).astype(np.int64) % len(staffing)]
    total, times = np.zeros((2, question.periods.rows, seen.shape[1]))
    for sums, values in ((total, seen), (times, seen > 0)):
        np.add.at(sums, (moments // question.periods.every).astype(np.int64) % question.periods.rows, values)
    return np.ceil(np.rint(total / np.maximum(times, 1)) / fitted.given.jobs_per_unit).astype(np.int64)


def _explained(refusal: NoAnswer, fitted: Fitted) -> str:
    """Where no capacity could help, what in the log says so."""
    system, length, lines = fitted.system, fitted.findings.clock.length, [refusal.cause]
    if "lead-time" in fitted.given.figures and "lead-time" in system.logged and "off" not in refusal.nearest:
        spent = fitted.work[1] / len(system.trace.times)
        delays = spent[len(spent) - system.delays :].sum()
        lines = [refusal.cause.removesuffix(" Raise the bounds, or ask for less.")]
        lines.append(
            f"Today's lead time is {length(system.logged['lead-time'])}. Of that, "
            f"{length(spent.sum() - delays)} is work"
            + f", and {length(delays)} is delay between steps that is no queue" * bool(delays)
            + "."
        )
    if fitted.given.resource == "slots" and "wait" in fitted.given.figures:
        lines.append(f"Slots do not shorten a wait; more servers would, given with {fitted.given.spell('servers')}.")
    return " ".join([*lines, *fitted.findings.sentences])


def _figures(options: dict[str, Any]) -> frozenset[str]:
    targets = options.get("targets", ())
    named = {Target.parse(text).figure for text in ([targets] if isinstance(targets, str) else targets)}
    return frozenset(named | {figure for name, figure in NAMED.items() if name in options})


def _time(value: Time | None, option: str) -> float | None:
    if value is None or isinstance(value, timedelta):
        return value and value.total_seconds()  # type: ignore[return-value]
    with contextlib.suppress(ValueError):
        value = float(value) if isinstance(value, str) else value
    try:
        value = seconds(value)
    except ValueError as error:
        raise ValueError(f"{option} {error}") from None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{option} must be a time of 0 or more, not {value!r}")
    return float(value)


def _refuse_mistakes(given: Given, options: dict[str, Any]) -> None:
    """Those that show before the log is read."""
    spell = given.spell
    for option, choices in (("resource", ("slots", "servers", "population")), ("when_full", (None, "block", "lose"))):
        if (value := getattr(given, option)) not in choices:
            raise ValueError(f"{spell(option)} must be {' or '.join(filter(None, choices))}, not {value!r}")
    if getattr(given, given.resource, None) is not None:
        raise ValueError(
            f"{given.resource} are what is being sized, so {spell(given.resource)} does not apply; "
            f"give the present ones with {spell('current')}"
        )
    if isinstance(given.jobs_per_unit, bool) or given.jobs_per_unit not in range(1, limits.UNITS + 1):
        raise ValueError(f"{spell('jobs_per_unit')} must be a whole number from 1 to {limits.UNITS:,}")
    if not isinstance(given.move_cost, Real) or not 0 <= given.move_cost < math.inf:
        raise ValueError(f"{spell('move_cost')} must be a number from 0, not {given.move_cost!r}")
    if 0 in (given.interval, given.mean_duration):
        raise ValueError(f"{spell('interval' if given.interval == 0 else 'mean_duration')} must be a positive time")
    if "service_level" in options and given.within is None:
        raise ValueError(f"{spell('service_level')} needs {spell('within')}")
    if given.timetable and given.saturated:
        raise ValueError(f"{spell('every')} needs arrivals that follow the clock, so not {spell('saturated')}")
