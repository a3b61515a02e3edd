"""An answer as sentences, tables and plots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from desalloc_gym.evaluator.estimate import SLACK
from desalloc_gym.model import Allocation
from desalloc_gym.model.figures import FIGURES
from desalloc_gym.model.tallies import customers
from desalloc_gym.report import Cell, Clock, Plot, Section, Table, counted, listed, number, percent, plots
from desalloc_gym.search.outcome import GROWTH, Findings, Outcome, Value
from desalloc_gym.search.question import PRICES, Question, redirections
from desalloc_gym.search.rosters import CYCLES, as_table, moment
from desalloc_gym.search.staffing import Staffing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WORDS = {"service-level": "service level", "lead-time": "lead time", "wip": "work in process", "wait": "mean wait"}
Rows = list[list[Cell | str | float]]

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
    paid = question.staffing != Staffing()
    hours = "paid hours" if paid else "staffed hours" if units == "servers" else f"{units[:-1]}-hours"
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
    if question.scored:
        layout = question.scenario.layout
        figures = ["service-level"] * ("deadlines" in question.scenario.features) + ["loss"] * bool(layout.refusing)
        figures += [goal.figure, "wait"]
    figures += ["cost"] * bool(question.options.keys() & PRICES)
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
        if layout.can_deadlock:
            remedy = f'{remedy}, or let a station in the loop lose jobs, with when_full = "lose"'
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
    opening = [*_opening(answer), _growth(answer), _sureness(answer), *answer.assumptions]
    allocation = _timetables(answer) if question.periods else [_allocation(answer)]
    return [
        Section("", [*opening, *allocation], tone="lead"),
        Section("Who comes in when", [_shifts(answer)]),
        Section("Today, period by period", _by_period(answer)),
        Section("Figures", [_figures(answer), *_nearby(answer)]),
        Section("The best at each budget", _frontier(answer)),
        Section("Notes", [f"Note: {note}" for note in answer.notes], tone="quiet"),
    ]


def period_name(question: Question, row: int) -> str:
    """Such as "Mon 08:30"."""
    assert question.periods is not None
    *day, time = moment(question.periods, row, question.seconds)
    return " ".join([*(name[:3] for name in day), time])


def _opening(answer: Findings) -> list[str]:
    question, outcome, today = answer.question, answer.outcome, answer.current
    units, figures = amount(question, size(question, outcome.units)), asked(question)
    if outcome.figures["loss"].mean > 1e-3 and not {"loss", "loss-sum", "service-level"} & set(figures):
        figures.append("loss")
    meeting = f" that meets {targets(question)}" if targets(question) else ""
    kind = {"units": "smallest", "cost": "cheapest"}.get(question.goal.figure, "best")
    what = "roster" if answer.shifts else "timetable" if question.periods else "allocation"
    if question.scored:
        return [f"Today's {what} has {units}, and gives {gives(question, outcome, figures)}.", _changes(question)]
    the = "The" if answer.regime is None else f"For regime {answer.regime} alone, and not the whole episode, the"
    subject = f"{the} {kind} {what}{'' if answer.exact else ' found'}{meeting}"
    lines = [f"{subject} has {units}, and gives {gives(question, outcome, figures)}."]
    lines.append(_changes(question))
    if growing := _growing(outcome):
        lines.append(
            f"It lets the queue of {growing} grow without limit, and jobs that are never served count as lost."
        )
    if today is None:
        return lines
    todays = "Today's, brought to the budget," if question.rescaled else "Today's"
    if (today.units == outcome.units).all():
        return [*lines, f"That is today's {what}{', brought to the budget' if question.rescaled else ''}."]
    held = amount(question, size(question, today.units)) + _missed(question, today)
    lines.append(f"{todays} has {held}, and gives {gives(question, today, figures)}.")
    figure = question.goal.figure
    if "cost" in figures and np.isfinite((change := answer.changes["cost"]).mean):
        yearly = f", or {float(f'{abs(change.mean) * 365 * 86_400:.3g}'):,.0f} a year" * question.seconds
        verb = "saves" if change.mean < 0 else "costs a further"
        lines.append(f"Against today it {verb} {shown(question, 'cost', abs(change.mean), change.error)}{yearly}.")
    if figure not in ("units", "cost") and np.isfinite((change := answer.changes[figure]).mean):
        direction, name = "raises" if change.mean > 0 else "lowers", WORDS.get(figure, figure)
        unclear = abs(change.mean) <= outcome.estimate.quantile * change.error
        doubt = ", which is no clear difference" * bool(unclear)
        lines.append(
            f"The answer {direction} the {name} by {shown(question, figure, abs(change.mean), change.error)}{doubt}."
        )
    return lines


def _missed(question: Question, today: Outcome) -> str:
    goal = question.goal._replace(margin=0.0)
    for words, own in (
        (", misses the target", [target for target in goal.targets if not target.each_period]),
        (", misses the target in some period", [target for target in goal.targets if not target.implied]),
        (", has over half the jobs of some period late or lost", goal.targets),
    ):
        if own and today.estimate.score(goal._replace(targets=tuple(own)))[SLACK].mean() < 0:
            return words
    return ""


def _changes(question: Question) -> str:
    """What the question changes, which holds for today's figures too."""
    options, said = dict[str, Any](question.options), []
    for option, words in (("demand", "arrivals times"), ("speed", "durations divided by")):
        given = options.get(option, {})
        by_name = given.items() if isinstance(given, Mapping) else [("", given)]
        said += [f"{words} {factor:g}{f' at {name}' * bool(name)}" for name, factor in by_name if factor != 1]
    said += [f"the jobs and today's units of {a} at {b}" for a, b in redirections(question.options)]
    if question.staffing.present < 1:
        said.append(f"{percent(1 - question.staffing.present)} of the scheduled staff not at work")
    return f"All figures are with {listed(said, most=8)}." if said else ""


def _growth(answer: Findings) -> str:
    if (growth := answer.growth) is None:
        return ""
    if growth >= 1:
        more = "over " * (growth >= GROWTH[1]) + percent(round(growth - 1, 2))
        return f"Today's units meet the target until the present traffic grows by {more}."
    less = "even with a tenth of it" if growth < GROWTH[0] else f"and would meet it with {growth:.0%} of that"
    return f"Today's units miss the target with the present traffic, {less}."


def _shifts(answer: Findings) -> Table | None:
    question = answer.question
    return (
        as_table(answer.names, answer.outcome.units, question.periods, question.seconds, answer.shifts)
        if answer.shifts
        else None
    )


def _by_period(answer: Findings) -> list[Table | Plot | None]:
    """For a roster that the user gave."""
    question, today = answer.question, answer.current
    if not (question.periods and today and (question.scored or np.ptp(today.units, axis=0).any())):
        return []
    figures = [*(name for name in asked(question) if FIGURES[name].below != "time"), "utilisation"]
    columns = {name: today.by_period(name) for name in figures}
    rows: Rows = [
        [
            period_name(question, row),
            int(today.units[row].sum()),
            *(shown(question, n, own[row]) for n, own in columns.items()),
        ]
        for row in np.flatnonzero(today.busy_periods).tolist()
    ]

    def draw(figure: "Figure") -> None:
        (axes,), name = plots.panels(figure), figures[0]
        for outcome, label, colour in [(today, "today", plots.GREY), (answer.outcome, "the answer", plots.BLUE)][
            : 2 - question.scored
        ]:
            values = np.where(outcome.busy_periods, outcome.by_period(name), np.nan)
            axes.stairs(values, baseline=None, color=colour, label=label)
        _period_axis(axes, question, WORDS.get(name, name), partial(shown, question, name))

    table = Table(["from", "units", *(WORDS.get(name, name) for name in columns)], rows) if question.scored else None
    return [Plot("The main figure in each period", draw), table]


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


def _columns(answer: Findings, heading: str) -> dict[str, Outcome]:
    both = {heading: None if answer.question.scored else answer.outcome, "today": answer.current}
    return {name: outcome for name, outcome in both.items() if outcome}


def _allocation(answer: Findings) -> Table:
    units = {name: each.units.tolist() for name, each in _columns(answer, amount(answer.question, 2)[2:]).items()}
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
            rows: Rows = [[time, *held] for time, held in by_time if any(held)]
            parts.append(Table(["from", *(day or name for day in days)], rows, title=title))
        parts.append(
            Plot("The units in each period, and the load", partial(_draw_timetable, answer, entry), title=title)
        )
    return parts


def _draw_timetable(answer: Findings, entry: int, figure: "Figure") -> None:
    (axes,), question, outcome = plots.panels(figure), answer.question, answer.outcome
    layout, total = question.scenario.layout, outcome.estimate.tallies.sum(-2)
    busy = total.grouped(total.table["serving_time"], "station")[:, layout.entry_station[entry]]
    axes.stairs(busy / np.maximum(total.time, 1e-300) / layout.jobs_per_unit, fill=True, color=plots.PALE, label="busy")
    if answer.need is not None:
        axes.stairs(answer.need[:, entry], baseline=None, color=plots.ORANGE, linewidth=1, label="the need")
    if answer.current and not question.scored:
        axes.stairs(answer.current.units[:, entry], baseline=None, color=plots.GREY, linestyle=":", label="today")
    axes.stairs(
        outcome.units[:, entry],
        baseline=None,
        color=plots.BLUE,
        linewidth=1.4,
        label="today" if question.scored else "the answer",
    )
    _period_axis(axes, question, amount(replace(question, periods=None), 2)[2:], number)
    axes.locator_params("y", integer=True)


def _period_axis(axes: "Axes", question: Question, title: str, show: Callable[[float], str]) -> None:
    rows = question.periods.rows if question.periods else 1
    ticks = range(0, rows, -(-rows // (7 if rows % 7 == 0 else 8)))
    axes.set_xticks(ticks, [period_name(question, row) for row in ticks])
    axes.set_xlim(0, rows)
    plots.label(axes, "", title, show)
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
    columns = _columns(answer, "the answer")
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
    for target in question.goal.targets if len(layout.stations) <= MOST_ROWS else ():
        if target.scope == "station" and target.figure != "service-level" and len(layout.stations) > 1:
            values, label = (
                [each.by("station", target.figure) for each in outcomes],
                WORDS.get(target.figure, target.figure),
            )
            rows += [row(f"{label} at {name}", target.figure, [own[name] for own in values]) for name in values[0]]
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
            for marked, marker, colour in ((outcomes, ".", plots.BLUE), ([answer.outcome], "o", plots.ORANGE)):
                totals, means = [row.units.sum() for row in marked], [row.figures[name].mean for row in marked]
                axes.plot(totals, means, marker=marker, color=colour)
            for target in question.goal.targets:
                if target.figure == name and not target.implied:
                    plots.mark_target(axes, target.value)
            plots.label(axes, amount(question, 2)[2:], WORDS.get(name, name), partial(shown, question, name))
            axes.locator_params("x", integer=True)

    rows: Rows = [[int(row.units.sum()), " ".join(map(str, row.units)), *cells(row)] for row in outcomes]
    table = Table(["budget", "allocation", *(WORDS.get(name, name) for name in figures)], rows, text_columns=(1,))
    return [Plot("The best figures at each budget, with the answer marked", draw), table]
