"""What one allocation or timetable gives, and all that was found for a question."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.evaluator.estimate import Estimate
from desalloc_gym.model import Allocation
from desalloc_gym.model.figures import FIGURES
from desalloc_gym.model.goal import weighs_waiting
from desalloc_gym.model.tallies import Scope, customers, names
from desalloc_gym.search.question import Question
from desalloc_gym.search.staffing import Shift
from desalloc_gym.util.tables import Floats

GROWTH = 0.1, 10.0  # the factors on the traffic between which the limit of today's units is looked for


class Value(NamedTuple):
    mean: float
    error: float  # the standard error


class Source(NamedTuple):
    estimate: Estimate
    figures: Collection[str]  # those that it has right


def long_run(estimate: Estimate, figure: str, scope: Scope = "network") -> Floats:
    """As `Estimate.values`, but infinite where the figure would grow with the length of the run."""
    values, unstable = estimate.values(figure, scope), estimate.instability() > 0
    held, time = estimate.tallies.held, estimate.tallies.time
    if scope == "network" and time.shape[-1] > 1 and (weight := FIGURES[figure].above.get("spend")):
        # A timetable is paid for by the cycle, though a log that lacks its last night has too few of the cheap hours.
        seen = time.sum(axis=0) > 0
        evenly = (held.sum(axis=0)[seen] / time.sum(axis=0)[seen, None]).mean(axis=0)
        values += float(weight) * (evenly - held.sum(axis=(0, 1)) / time.sum()) @ estimate.tallies.layout.costs
    if unstable.any() and (figure == "lead-time" or weighs_waiting(figure, estimate.tallies.layout)):
        values[unstable if scope == "station" else ...] = np.inf
    return values


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """Each figure is also an attribute, such as `loss` or `lead_time`, which gives its mean."""

    units: Allocation  # by entry or, for a timetable, by (period, entry)
    figures: dict[str, Value]
    intervals: dict[str, tuple[float, float]]  # at 95%
    estimate: Estimate  # with every station's and period's tallies

    @classmethod
    def of(cls, units: Allocation, sources: Sequence[Source]) -> Self:
        figures, intervals = {}, {}
        for name, figure in FIGURES.items():
            estimate = next(source.estimate for source in sources if name in source.figures)
            values = long_run(estimate, name)[0]
            mean, error = figures[name] = Value(float(values.mean()), float(estimate.error(values)))
            least, most = -np.inf if name == "profit" else 0.0, 1.0 if figure.kind == "share" else np.inf
            intervals[name] = max(mean - estimate.quantile * error, least), min(mean + estimate.quantile * error, most)
        figures["units"] = Value(total := float(np.atleast_2d(units).sum(axis=1).mean()), 0.0)
        intervals["units"] = total, total
        whole = next(source.estimate for source in sources if "utilisation" in source.figures)
        return cls(units, figures, intervals, whole)

    def __repr__(self) -> str:
        return f"<Outcome of {self.allocation}>"

    def __getattr__(self, name: str) -> float:
        if (figure := name.replace("_", "-")) not in FIGURES:
            raise AttributeError(f"an outcome has no attribute {name!r}")
        return self.figures[figure].mean

    @property
    def allocation(self) -> dict[str, int]:
        """The units by name; of a timetable, the most at once."""
        return dict(
            zip(self.estimate.tallies.layout.names, np.atleast_2d(self.units).max(axis=0).tolist(), strict=True)
        )

    @property
    def budget(self) -> int:
        """The units in all; of a timetable, the sum of the most at once."""
        return sum(self.allocation.values())

    @property
    def lost(self) -> int:
        """The jobs that are lost in the run that the figures come from, such as a log."""
        return round(float(self.estimate.tallies.column("lost").sum()))

    @property
    def service(self) -> dict[str, Value]:
        """By class, or else by station: the share of the jobs that are never late or lost."""
        return self.by(customers(self.estimate.tallies.layout), "service-level")

    def by(self, scope: Scope, figure: str) -> dict[str, Value]:
        """One figure for each station or class."""
        values = long_run(self.estimate, figure, scope)
        pairs = map(Value, values.mean(axis=-1).tolist(), self.estimate.error(values).tolist())
        return dict(zip(names(self.estimate.tallies.layout, scope), pairs, strict=True))

    def by_period(self, figure: str) -> Floats:
        return self.estimate.mean(figure, each_period=True)

    @property
    def busy_periods(self) -> NDArray[np.bool_]:
        """Whether any job comes in each."""
        return self.estimate.tallies.table["offered"].sum(axis=(0, 2)) > 0

    def as_staff(self, staff: Allocation, present: float) -> Self:
        """With the staff to schedule in place of the units at work, and all of them paid for."""
        more = np.atleast_2d(staff * present - self.units).mean(axis=0) @ self.estimate.tallies.layout.costs
        shifts = {"cost": more, "profit": -more, "units": np.atleast_2d(staff - self.units).sum(axis=1).mean()}
        figures = {
            name: Value(mean + float(shifts.get(name, 0)), error) for name, (mean, error) in self.figures.items()
        }
        intervals = {name: tuple(np.add(pair, shifts.get(name, 0)).tolist()) for name, pair in self.intervals.items()}
        return replace(self, units=staff, figures=figures, intervals=intervals)

    def to_dict(self) -> dict[str, object]:
        means = {name.replace("-", "_"): value.mean for name, value in self.figures.items()}
        return {"allocation": self.allocation, **means, "figures": self.figures, "intervals": self.intervals}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """What a report is made from. `Answer` explains the fields."""

    question: Question
    outcome: Outcome
    current: Outcome | None
    cheaper: Outcome | None
    one_more: Outcome | None
    worth_of_one_more: Value | None  # in the objective, signed so that more is better
    frontier: list[Outcome]
    range: tuple[float, float]
    changes: dict[str, Value]  # by figure, the answer's less today's on the same inputs
    exact: bool
    regime: int | None = None
    shifts: Sequence[Shift] = ()
    need: Allocation | None = None  # with shifts: the staff that each period would need by itself
    growth: float | None = None
    assumptions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the allocation's entries."""
        return self.question.space.names

    @property
    def place_for_one_more(self) -> str | None:
        return self.names[int((self.one_more.units - self.outcome.units).argmax())] if self.one_more else None
