"""An answer as sentences, tables and plots."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from desalloc_gym.model import Allocation
from desalloc_gym.model.figures import FIGURES
from desalloc_gym.model.tallies import customers
from desalloc_gym.report import Cell, Clock, Plot, Section, Table, counted, listed, percent, plots
from desalloc_gym.search.outcome import Findings, Outcome, Value
from desalloc_gym.search.question import CYCLES, Question
from desalloc_gym.util.times import WEEKDAYS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WORDS = {"service-level": "service level", "lead-time": "lead time", "wip": "work in process", "wait": "mean wait"}
MOST_ROWS = 30  # of classes' or stations' service, and of timetables that are shown in full


def size(question: Question, units: Allocation) -> float:
    """The units or, for a timetable, the unit-hours in a cycle; in the scenario's own unit if that is not seconds."""
    periods = question.periods
    return float(units.sum()) * periods.every / (3600 if question.seconds else 1) if periods else int(units.sum())


def amount(question: Question, total: float) -> str:
    """Such as "12 servers" or "234 staffed hours a week"."""
    layout, periods = question.scenario.layout, question.periods
    units = "units" if layout.jobs_per_unit > 1 else {"population": "cards"}.get(layout.resource, layout.resource)
    if not periods:
        return counted(int(total), units)
    cycle = next((f"a {name}" for name, length in CYCLES.items() if length == periods.cycle), "in a cycle")
    hours = "staffed hours" if units == "servers" else f"{units[:-1]}-hours"
    return f"{total:,.10g} {hours} {cycle}" if question.seconds else f"{total:,.10g} {units} × time in a cycle"


def shown(question: Question, figure: str, value: float, error: float = 0.0) -> str:
    """With its unit, and with as many digits as its standard error bears."""
    kind, clock = FIGURES[figure].kind, Clock(question.seconds)
    if not np.isfinite(value):
        return "without limit"
    scale, unit = {"share": (100, "%")}.get(kind, (1.0, ""))
    if kind == "time":
        length, unit = clock.unit(value)
        scale = 1 / length
    elif kind in ("rate", "money") and question.seconds:
        scale, unit = 3600, " an hour"
    if error <= 1e-9 * abs(value):
        return percent(value) if kind == "share" and value < 0.1 else f"{_digits(scale * value, 0.0)}{unit}"
    return f"{_digits(scale * value, scale * error)} ± {_digits(scale * error, scale * error)}{unit}"


def _digits(value: float, error: float) -> str:
    if not error:
        return f"{value:z,.0f}" if abs(value) >= 1e4 else f"{value:z,.4g}"
    return f"{value:z,.{min(max(int(1 - np.floor(np.log10(2 * error))), 0), 12)}f}"


def gives(question: Question, outcome: Outcome, figures: Sequence[str]) -> str:
    """Such as "a loss of 2% and a mean wait of 3 s"."""
    words = []
    for figure in figures:
        text, name = shown(question, figure, outcome.figures[figure].mean), WORDS.get(figure, figure)
        words.append(f"a {name} {text}" if text == "without limit" else f"a {name} of {text}")
    return listed(words)


def asked(question: Question) -> list[str]:
    """The figures that the question turns on."""
    goal = question.goal
    figures = [goal.figure, *(target.figure for target in goal.targets if not target.implied)]
    return [figure for figure in dict.fromkeys(figures) if figure != "units"]


def targets(question: Question) -> str:
    return listed(str(target) for target in question.goal.targets if not target.implied)


def out_of_reach(question: Question, nearest: Outcome) -> str:
    """Why there is no answer, and the best that can be had."""
    layout, budget = question.scenario.layout, question.space.budget
    among = "No allocation within the bounds" if budget is None else f"No split of {amount(question, budget)}"
    units = listed((f"{name} {held:,}" for name, held in nearest.allocation.items()), most=12)
    remedy = "Raise the bounds" if budget is None else "Raise the budget"
    if growing := _growing(nearest):
        fault = "deadlocks" if layout.can_deadlock else f"lets the queue of {growing} grow without limit"
        return f"{among} was found that keeps up with the traffic. The nearest ({units}) {fault}. {remedy}."
    own = [t for t in question.goal.targets if t.scope != "network" and not t.each_period]
    worst = "".join(
        f" At worst, {name} has {shown(question, target.figure, value.mean)}."
        for target in own
        for name, value in [min(nearest.by(target.scope, target.figure).items(), key=lambda p: target.sign * p[1].mean)]
    )
    return (
        f"{among} was found that meets {targets(question)}. The nearest ({units}) gives "
        f"{gives(question, nearest, asked(question))}.{worst} {remedy}, or ask for less."
    )


def _growing(outcome: Outcome) -> str:
    stations = outcome.estimate.tallies.layout.stations
    return listed(stations[number].name for number in np.flatnonzero(outcome.estimate.instability()))


def sections(answer: Findings) -> list[Section]:
    """The first is the answer, how sure it is, and any assumption that moves it."""
    question = answer.question
    opening = [*_opening(answer), _sureness(answer), *answer.assumptions]
    allocation = _timetables(answer) if question.periods else [_allocation(answer)]
    return [
        Section("", [*opening, *allocation], tone="lead"),
        Section("Figures", [_figures(answer), *_nearby(answer)]),
        Section("The best at each budget", _frontier(answer)),
        Section("Notes", [f"Note: {note}" for note in answer.notes], tone="quiet"),
    ]


def sheet(answer: Findings) -> Table:
    """For CSV: a column for each entry, and a row for each period."""
    periods, units = answer.question.periods, answer.outcome.units
    if not periods:
        return Table(list(answer.names), [units.tolist()])
    starts = [period_name(answer.question, row).split() for row in range(len(units))]
    days = {day[:3].title(): day.title() for day in WEEKDAYS}
    rows = [[*map(days.get, start[:-1]), start[-1], *held] for start, held in zip(starts, units.tolist(), strict=True)]
    return Table(["day", "start"][-len(starts[0]) :] + list(answer.names), rows)


def period_name(question: Question, row: int) -> str:
    """Such as "Mon 08:30"."""
    assert question.periods is not None
    start, cycle = row * question.periods.every, question.periods.cycle
    if not (question.seconds and cycle in CYCLES.values() and question.periods.every % 60 == 0):
        return f"{start:.10g}"
    day = f"{WEEKDAYS[int(start // 86_400)][:3].title()} " * (cycle > 86_400)
    return f"{day}{int(start // 3600 % 24):02}:{int(start // 60 % 60):02}"


def _opening(answer: Findings) -> list[str]:
    question, outcome, today = answer.question, answer.outcome, answer.current
    units, figures = amount(question, size(question, outcome.units)), asked(question)
    if outcome.figures["loss"].mean > 1e-3 and not {"loss", "loss-sum", "service-level"} & set(figures):
        figures.append("loss")
    meeting = f" that meets {targets(question)}" if targets(question) else ""
    kind = {"units": "smallest", "cost": "cheapest"}.get(question.goal.figure, "best")
    what = "timetable" if question.periods else "allocation"
    the = "The" if answer.regime is None else f"For regime {answer.regime} alone, and not the whole episode, the"
    subject = f"{the} {kind} {what}{'' if answer.exact else ' found'}{meeting}"
    lines = [f"{subject} has {units}, and gives {gives(question, outcome, figures)}."]
    if growing := _growing(outcome):
        lines.append(
            f"It lets the queue of {growing} grow without limit, and jobs that are never served count as lost."
        )
    if today is None:
        return lines
    if (today.units == outcome.units).all():
        return [*lines, f"That is today's {what}."]
    lines.append(
        f"Today's has {amount(question, size(question, today.units))}, and gives {gives(question, today, figures)}."
    )
    figure = question.goal.figure
    if figure != "units" and np.isfinite((change := answer.changes[figure]).mean):
        direction, name = "raises" if change.mean > 0 else "lowers", WORDS.get(figure, figure)
        unclear = abs(change.mean) <= outcome.estimate.quantile * change.error
        doubt = ", which is no clear difference" * bool(unclear)
        lines.append(
            f"The answer {direction} the {name} by {shown(question, figure, abs(change.mean), change.error)}{doubt}."
        )
    return lines


def _sureness(answer: Findings) -> str:
    question, figure = answer.question, asked(answer.question)[0]
    low, high = answer.outcome.intervals[figure]
    if low == high:
        return "These are exact values, and no allocation is better." if answer.exact else ""
    basis = "For other traffic like the log's" if question.scenario.traces else "On runs that the search did not see"
    spread = f"from {shown(question, figure, low)} to {shown(question, figure, high)}"
    fewest, most = answer.range
    need = f" The need is from {fewest:,.10g} to {amount(question, most)}." * (fewest < most)
    return f"{basis}, the {WORDS.get(figure, figure)} is {spread}, with 95% confidence.{need}"


def _allocation(answer: Findings) -> Table:
    columns = {amount(answer.question, 2)[2:]: answer.outcome, "today": answer.current}
    units = {name: outcome.units.tolist() for name, outcome in columns.items() if outcome}
    return Table(["station", *units], [list(row) for row in zip(answer.names, *units.values(), strict=True)])


def _timetables(answer: Findings) -> list[Table | Plot]:
    """For each station a table with a column for each day, which leaves out the times at which it is always shut."""
    question, parts = answer.question, list[Table | Plot]()
    starts = [period_name(question, row).rpartition(" ") for row in range(len(answer.outcome.units))]
    days, times = (list(dict.fromkeys(start[part] for start in starts)) for part in (0, 2))
    for entry, name in enumerate(answer.names[:MOST_ROWS]):
        title, units = name * (len(answer.names) > 1), answer.outcome.units[:, entry]
        if len(days) * len(times) == len(units):
            by_time = zip(times, units.reshape(len(days), -1).T.tolist(), strict=True)
            rows = [[time, *held] for time, held in by_time if any(held)]
            parts.append(Table(["from", *(day or name for day in days)], rows, title=title))
        parts.append(
            Plot("The units in each period, and the load", partial(_draw_timetable, answer, entry), title=title)
        )
    return parts


def _draw_timetable(answer: Findings, entry: int, figure: "Figure") -> None:
    (axes,), question, outcome = plots.panels(figure), answer.question, answer.outcome
    layout, total, rows = question.scenario.layout, outcome.estimate.tallies.sum(-2), len(outcome.units)
    busy = total.grouped(total.table["serving_time"], "station")[:, layout.entry_station[entry]]
    axes.stairs(busy / np.maximum(total.time, 1e-300) / layout.jobs_per_unit, fill=True, color=plots.PALE, label="busy")
    if answer.current:
        axes.stairs(answer.current.units[:, entry], baseline=None, color=plots.GREY, linestyle=":", label="today")
    axes.stairs(outcome.units[:, entry], baseline=None, color=plots.BLUE, linewidth=1.4, label="the answer")
    ticks = range(0, rows, -(-rows // (7 if rows % 7 == 0 else 8)))
    axes.set_xticks(ticks, [period_name(question, row) for row in ticks])
    axes.set_xlim(0, rows)
    plots.label(axes, "", amount(replace(question, periods=None), 2)[2:])
    axes.locator_params("y", integer=True)
    plots.legend(axes)


def telling(question: Question, outcomes: Sequence[Outcome]) -> list[str]:
    """The figures that say something about these outcomes."""
    layout = question.scenario.layout
    silent = {
        "units",
        "loss-sum",
        *["profit"] * (not layout.pays),
        *["service-level"] * ("deadlines" not in question.scenario.features),
    }
    varied = (name for name in FIGURES if any(outcome.figures[name].mean for outcome in outcomes))
    return list(dict.fromkeys([*asked(question), *(name for name in varied if name not in silent)]))


def _figures(answer: Findings) -> Table:
    question, layout = answer.question, answer.question.scenario.layout
    columns = {name: each for name, each in (("the answer", answer.outcome), ("today", answer.current)) if each}
    outcomes = list(columns.values())

    def row(label: str, figure: str, values: Sequence[Value]) -> list[str | Cell]:
        return [label, *(Cell(shown(question, figure, *value), value.mean) for value in values)]

    rows = [
        row(WORDS.get(name, name), name, [each.figures[name] for each in outcomes])
        for name in telling(question, outcomes)
    ]
    service = [each.service for each in outcomes]
    if 1 < len(service[0]) <= MOST_ROWS and min(value.mean for own in service for value in own.values()) < 1 - 1e-9:
        served = "served in time" if "deadlines" in question.scenario.features else "served"
        where = "" if customers(layout) == "class" else " at"
        rows += [
            row(f"{served}{where or ':'} {name}", "service-level", [own[name] for own in service])
            for name in service[0]
        ]
    errors = any(value.error for each in outcomes for value in each.figures.values())
    return Table(["figure" + ", ± its standard error" * errors, *columns], rows)


def _nearby(answer: Findings) -> list[str]:
    question, lines = answer.question, []
    if cheaper := answer.cheaper:
        units = amount(question, size(question, cheaper.units))
        lines.append(f"With {units}, the best found gives {gives(question, cheaper, asked(question))}.")
    if (worth := answer.worth_of_one_more) and np.inf > worth.mean > 2 * worth.error:
        objective = str(question.scenario.layout.objective)
        place = f"is best placed at {answer.place_for_one_more}, where it " * (len(answer.names) > 1)
        by = shown(question, objective, *worth)
        lines.append(f"One unit more {place}improves the {WORDS.get(objective, objective)} by {by}.")
    return lines


def _frontier(answer: Findings) -> list[Table | Plot]:
    question, outcomes = answer.question, answer.frontier
    if not outcomes:
        return []
    figures = [name for name in telling(question, outcomes) if name != "utilisation"]

    def cells(outcome: Outcome) -> list[Cell]:
        return [Cell(shown(question, name, mean := outcome.figures[name].mean), mean) for name in figures]

    def draw(figure: "Figure") -> None:
        for axes, name in zip(plots.panels(figure, len(figures[:2])), figures, strict=False):
            for marked, style in (
                (outcomes, {"marker": "."}),
                ([answer.outcome], {"marker": "o", "color": plots.ORANGE}),
            ):
                totals, means = [row.units.sum() for row in marked], [row.figures[name].mean for row in marked]
                axes.plot(totals, means, **{"color": plots.BLUE} | style)
            plots.label(axes, amount(question, 2)[2:], WORDS.get(name, name), partial(shown, question, name))
            axes.locator_params("x", integer=True)

    rows = [[int(row.units.sum()), " ".join(map(str, row.units)), *cells(row)] for row in outcomes]
    table = Table(["budget", "allocation", *(WORDS.get(name, name) for name in figures)], rows, text_columns=(1,))
    return [Plot("The best figures at each budget, with the answer marked", draw), table]
