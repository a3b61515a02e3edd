"""From a question to its answer: search, confirm, and gather what the report needs."""

import contextlib
import math
import time
from dataclasses import asdict, dataclass, replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from desalloc_gym.evaluator.choice import evaluators
from desalloc_gym.model import Allocation
from desalloc_gym.model.figures import FIGURES
from desalloc_gym.model.layout import altered
from desalloc_gym.report import Report, Table, plain, write
from desalloc_gym.search import wording
from desalloc_gym.search.best import Search
from desalloc_gym.search.confirmation import Confirmation
from desalloc_gym.search.on_logs import LogConfirmation, is_sample
from desalloc_gym.search.outcome import Findings, Outcome, Value
from desalloc_gym.search.question import Question
from desalloc_gym.search.rosters import as_table
from desalloc_gym.search.solving import solve
from desalloc_gym.search.staffing import Staffing
from desalloc_gym.util.errors import NoExactAnswer

MOST_DETAILED = 100  # stations, up to which the place for one unit more is looked for
AS_THEY_ARE = (
    "method", "objective", "standard_error", "gain", "gain_error", "told_apart", "exact", "range", "regime", "growth",
    "saving", "assumptions", "notes",
)  # fmt: skip
OF_PERIODS = ("loss", "wait", "service-level", "utilisation")


class Step(NamedTuple):
    """Where a search stood after one more estimate."""

    evaluations: int
    cpu_time: float  # seconds so far
    allocation: Allocation  # what it would have answered
    estimate: float  # its own latest figure for the objective, which selection makes optimistic


@dataclass(frozen=True)
class Details:
    """The answer's and the start's figures as plain data. A pair is a mean and its standard error."""

    figures: dict[str, Value]
    start_figures: dict[str, Value]
    service: dict[str, Value]  # by class, or else by station: the share never late or lost
    start_service: dict[str, Value]
    targets: dict[str, bool]  # whether each is met
    one_more: dict[str, Any] | None  # the best `station` for one unit more, and its `gain` and `gain_error`
    frontier: list[dict[str, Any]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Answer(Findings):
    """A confirmed answer. Its figures are exact, or come from runs that the search did not see.

    Attributes:
        question: What was asked, with the `scenario` that it was answered on.
        outcome: The answer's units and figures. Each figure is an attribute of the answer too, such as `loss`.
        current: The same for the start, which is today's allocation; None where that is not known.
        cheaper: Where the fewest units are asked for, the same for the best allocation with fewer.
        one_more: The same with one more unit, in the best place.
        frontier: The same for the best allocation of each budget, if that was asked for.
        range: The fewest and the most units that the targets may truly need; for a timetable, unit-hours in a cycle.
        gain: Over the start on the same inputs, in the scenario's objective, signed so that more is better.
        gain_error: Its standard error.
        told_apart: Whether the gain differs from 0, by a paired t test at 5%.
        exact: Whether exact values prove that no allocation is better.
        saving: The cost of today's allocation less the answer's, in a unit of time.
        shifts: Where they are asked for, each one's `entry`, `start` and `length` in periods, and `people`.
        growth: With `demand`, the factor on the present traffic up to which today's units meet the targets.
        regime: The one that the answer is for, where the task has others.
        method: `auto`, or the published method that searched.
        history: For each estimate of a published method, where it stood.
        assumptions: What was assumed that moves the answer. The report's first sentences say it.
        notes: What else was read or assumed.
    """

    gain: float
    gain_error: float
    told_apart: bool
    method: str = "auto"
    history: tuple[Step, ...] = ()

    def __repr__(self) -> str:
        return f"<Answer by {self.method}: {self.objective:.6g} at {self.outcome.allocation}>"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "outcome":
            raise AttributeError(name)
        return getattr(self.outcome, name)

    @property
    def allocation(self) -> Any:
        """The units of each entry, as an array; a timetable has a row for each period."""
        return self.outcome.units

    @property
    def start(self) -> Allocation | None:
        return self.question.staff

    @property
    def objective(self) -> float:
        return self.outcome.figures[self.question.scenario.layout.objective].mean

    @property
    def standard_error(self) -> float:
        return self.outcome.figures[self.question.scenario.layout.objective].error

    @property
    def saving(self) -> float | None:
        return 0.0 - self.changes["cost"].mean if self.current else None

    @property
    def details(self) -> Details:
        today, more = self.current, None
        if self.one_more and self.worth_of_one_more:
            more = self.one_more.to_dict() | dict(zip(("gain", "gain_error"), self.worth_of_one_more, strict=True))
            more["station"] = self.place_for_one_more
        objective = self.question.scenario.layout.objective
        rows = [
            {"budget": int(row.units.sum()), "objective": row.figures[objective].mean, **row.to_dict()}
            for row in self.frontier
        ]
        met = {str(target): True for target in self.question.goal.targets if not target.implied}
        figures, service = (today.figures, today.service) if today else ({}, {})
        return Details(self.outcome.figures, figures, self.outcome.service, service, met, more, rows)

    def to_dict(self) -> dict[str, Any]:
        """All of the answer as plain data, which is what `--json` prints."""
        data = self.outcome.to_dict() | {name: getattr(self, name) for name in AS_THEY_ARE}
        data |= {name: each and each.to_dict() for name, each in (("current", self.current), ("cheaper", self.cheaper))}
        data |= {"start": self.current and self.current.allocation, **asdict(self.details)}
        data["history"] = [step._asdict() for step in self.history]
        if periods := self.question.periods:
            for prefix, outcome in (("", self.outcome), ("current_", self.current)):
                data[f"{prefix}timetable"] = outcome and self._rows(outcome, periods.every)
                data[f"{prefix}hours"] = outcome and wording.size(self.question, outcome.units)
        if periods and self.question.staffing.lengths:
            data["shifts"] = [
                {
                    "start": start * periods.every,
                    "length": length * periods.every,
                    "count": people,
                    "station": self.names[entry],
                }
                for entry, start, length, people in self.shifts
            ]
        return plain(data)

    def _rows(self, outcome: Outcome, every: float) -> list[dict[str, object]]:
        figures = {name.replace("-", "_"): outcome.by_period(name) for name in OF_PERIODS}
        return [
            {"start": number * every, "allocation": dict(zip(self.names, row, strict=True))}
            | {name: values[number] for name, values in figures.items()}
            for number, row in enumerate(outcome.units.tolist())
        ]

    def report(self) -> Report:
        """The answer as sentences, tables and plots."""
        sections = wording.sections(self)
        return Report(self.question.scenario.name, sections, data=self.to_dict(), sheet=self.sheet())

    def sheet(self) -> Table:
        """The allocation, the timetable or the shifts, as `write_csv` writes them."""
        return as_table(self.names, self.outcome.units, self.question.periods, self.question.seconds, self.shifts)

    def write_html(self, path: str | PathLike[str]) -> None:
        """Write the report with its plots, as one page that needs no other file."""
        write(self.report(), path, "html")

    def write_csv(self, path: str | PathLike[str]) -> None:
        """Write the allocation as a table, with a column for each station and a row for each period."""
        write(self.report(), path, "csv")


def answer(question: Question, *, one_more: bool = True) -> Answer:
    """Search and confirm. Raises `NoAnswer`, with the nearest that can be had, where the targets are not met."""
    began, layout = time.process_time(), question.scenario.layout
    if question.scored:
        return _as_scheduled(_scored(question))
    start = layout.start if question.current is None or question.periods else question.current
    confirmation: Confirmation
    if is_sample(question.scenario):
        confirmation, found = LogConfirmation.solve(question, start)
    else:
        seed = question.seed % 100 * 4_000
        search, found = solve(
            question.scenario, question.goal, start, question.periods, seed=seed, staffing=question.staffing
        )
        confirmation = Confirmation(question, search)
    budget = question.options.get("budget")
    if budget and question.staffing.scheduled(found).sum() > budget:
        if found.sum() == question.space.low.sum():
            raise ValueError(f"with shrinkage, budget must be at least {question.staffing.scheduled(found).sum():,}")
        fewer = replace(question.space, budget=int(found.sum()) - 1)  # each station's staff is rounded up by itself
        return answer(replace(question, scenario=replace(question.scenario, layout=altered(layout, space=fewer))))
    one_more &= not question.periods and len(layout.stations) <= MOST_DETAILED
    result = confirmed(confirmation, found, one_more=one_more)
    step = Step(1, time.process_time() - began, result.outcome.units, result.objective)
    return replace(_as_scheduled(result), history=(step,))


def confirmed(
    confirmation: Confirmation, found: Allocation, *, one_more: bool = False, benefit_of_doubt: bool = False
) -> Answer:
    """The answer that comes of what a search found."""
    question, search, current = confirmation.question, confirmation.search, confirmation.question.current
    units, objective = confirmation.confirm(found, benefit_of_doubt=benefit_of_doubt), search.layout.objective
    if question.staffing != Staffing() and not question.scored:
        units = question.staffing.at_work(question.scheduled(units))
    (outcome, today), changes, quantile = confirmation.compare([units, units if current is None else current])
    gain, error = objective.sign * changes[objective].mean + 0.0, changes[objective].error
    cheaper, more, worth = confirmation.cheaper(units), None, None
    if one_more and (added := confirmation.one_more(units)) is not None:
        (more, _), worths, _ = confirmation.compare([added, units], briefly=True)
        worth = Value(objective.sign * worths[objective].mean + 0.0, worths[objective].error)
    frontier = confirmation.compare(confirmation.frontier(units), briefly=True).outcomes if question.frontier else []
    low, high = (wording.size(question, each) for each in confirmation.range(units))
    mean = outcome.figures[objective].mean
    return Answer(
        question=question,
        outcome=outcome,
        current=None if current is None else today,
        cheaper=None if cheaper is None else confirmation.compare([cheaper], briefly=True).outcomes[0],
        one_more=more,
        worth_of_one_more=worth,
        frontier=[outcome if (row.units == units).all() else row for row in frontier],
        range=(low, high),
        changes=changes,
        need=confirmation.need,
        growth=confirmation.growth(),
        exact=search.proved and not (question.goal.targets and question.scenario.traces),
        gain=gain,
        gain_error=error,
        told_apart=bool(abs(gain) > quantile * error + 1e-11 * np.nan_to_num(abs(mean), posinf=0)),
        assumptions=[*search.evaluator.assumptions],
        notes=confirmation.notes,
    )


def _scored(question: Question) -> Answer:
    """Today's allocation as it is."""
    assert question.current is not None
    for evaluator, final in evaluators(question.scenario, FIGURES, question.periods):
        with contextlib.suppress(NoExactAnswer):
            if final and evaluator.estimate([question.current]):
                break
    search = Search(evaluator, question.goal, question.space)
    search.proved = False
    return confirmed(Confirmation(question, search), question.current)


def _as_scheduled(found: Answer) -> Answer:
    """The search deals in the units at work. The user schedules staff, of whom some are away, and pays for all."""
    question, staffing = found.question, found.question.staffing
    if staffing == Staffing():
        return found

    def staffed(outcome: Outcome, staff: Allocation | None = None) -> Outcome:
        return outcome.as_staff(question.scheduled(outcome.units) if staff is None else staff, staffing.present)

    outcome, current = staffed(found.outcome), found.current and staffed(found.current, question.staff)
    changes, total = dict(found.changes), wording.size(question, outcome.units)
    low, high = np.multiply(found.range, total / (wording.size(question, found.units) or 1)).round(6)
    if current and found.current:
        more = outcome.cost - found.outcome.cost - (current.cost - found.current.cost)
        changes["cost"] = Value(changes["cost"].mean + more, changes["cost"].error)
    return replace(
        found,
        outcome=outcome,
        current=current,
        cheaper=found.cheaper and staffed(found.cheaper),
        one_more=None,
        worth_of_one_more=None,
        frontier=list(map(staffed, found.frontier)),
        range=(min(math.ceil(low), total), max(math.floor(high), total)),
        changes=changes,
        exact=False,
        shifts=staffing.roster(found.units) if staffing.lengths and not question.scored else (),
        need=None if found.need is None else Staffing(staffing.present).scheduled(found.need),
    )
