"""The tables of a scenario file in format 1. What needs two tables to check is checked where they are joined."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, WrapValidator, model_validator

from desalloc_gym.model.figures import Objective
from desalloc_gym.model.layout import UNLIMITED, Resource
from desalloc_gym.model.regime import Breakdowns, Trace
from desalloc_gym.model.schedule import Between, Shares
from desalloc_gym.model.span import Span
from desalloc_gym.model.validation import (
    LARGEST,
    AnyCase,
    NonNegative,
    Positive,
    PositiveTime,
    Rate,
    Time,
    TomlTable,
    Units,
    Whole,
)
from desalloc_gym.util import limits
from desalloc_gym.util.times import time_of_week, time_or_date

FORMAT = 1

Length = Annotated[Span, PlainValidator(lambda value: Span.parse(value))]
Next = Annotated[
    dict[str, Annotated[float, Field(ge=0, le=1)]],
    BeforeValidator(lambda value: {value: 1.0} if isinstance(value, str) else value),
]
Mix = Annotated[dict[str, NonNegative], Field(min_length=1)]
Rewards = Annotated[
    list[Annotated[float, Field(ge=-LARGEST, le=LARGEST)]],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
]
Capacity = Annotated[
    Units, WrapValidator(lambda n, check: UNLIMITED if str(n).strip().lower() == "unlimited" else check(n))
]
Bounds = Annotated[list[Annotated[Any, PlainValidator(time_or_date)]], Field(min_length=2, max_length=2)]
LogTable = Annotated[dict[str, Any], WrapValidator(lambda log, check: log if isinstance(log, Trace) else check(log))]
DistributionTable = Any  # read by `parse_distribution`, which needs the distribution that a change overrides


class Control(TomlTable):
    resource: Annotated[Resource, AnyCase]
    stations: Annotated[list[str], Field(min_length=1)] | None = None
    budget: Annotated[Whole, Field(ge=0)] | None = None
    minimum: Units = 0
    maximum: Units | None = None
    objective: Annotated[Objective, Field(strict=False), AnyCase]
    interval: Length
    horizon: Length | None = None
    shrink: Annotated[Literal["overflow", "wait"], AnyCase] = "overflow"
    move_cost: NonNegative = 0.0
    startup: Time = 0.0
    jobs_per_unit: Annotated[Whole, Field(ge=1, le=limits.UNITS)] = 1


class Calendar(TomlTable):
    start: Annotated[float, PlainValidator(time_of_week)]


class WindowsTable(TomlTable):
    length: PositiveTime
    lead_in: Time = 0.0
    train: Bounds
    validation: Bounds
    test: Bounds


class ArrivalTimetable(TomlTable):
    every: PositiveTime
    jobs: Annotated[list[NonNegative], Field(min_length=1)] | None = None
    rates: Annotated[list[Rate], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.jobs is None) == (self.rates is None):
            raise ValueError("give either jobs, the mean number in each row, or rates")
        return self


class StaffTimetable(TomlTable):
    every: PositiveTime
    servers: Annotated[list[Units], Field(min_length=1)]


class Prices(TomlTable):
    lost: NonNegative = 0.0
    late: NonNegative = 0.0
    waiting: Rate = 0.0
    present: Rate = 0.0


class PatienceChange(TomlTable):
    patience: DistributionTable = None


class Terms(PatienceChange):
    """How a job takes waiting, and what that costs. A station, a class, or a class at a station may state them."""

    within: Time | None = None
    prices: Prices | None = None


class SourceChange(TomlTable):
    arrivals: DistributionTable = None
    next: Next | None = None
    mix: Mix | None = None


class SourceTable(SourceChange):
    log: LogTable | None = None
    timetable: ArrivalTimetable | None = None
    population: Units | None = None
    minimum: Units | None = None
    maximum: Units | None = None
    cost: Rate = 0.0

    @property
    def saturated(self) -> bool:
        return isinstance(self.arrivals, str) and self.arrivals.strip().lower() == "saturated"


class ClassTable(Terms):
    path: Annotated[list[str], Field(min_length=1)] | None = None
    next: Next | None = None
    visit: Annotated[Literal["all", "first-free"], AnyCase] = "all"
    reward: Rewards = Field(default_factory=lambda: [0.0])


class StopChange(PatienceChange):
    service: DistributionTable = None
    next: Next | None = None


class StopTable(StopChange, Terms):
    """What one class has to itself at a station."""

    slots: Capacity | None = None
    minimum: Units | None = None
    maximum: Units | None = None
    priority: Annotated[Whole, Field(ge=0, le=1_000_000)] | None = None
    share: Positive = 1.0


class StationChange(StopChange):
    servers: Units | None = None
    breakdowns: Breakdowns | None = None
    classes: dict[str, StopChange] = Field(default_factory=dict)


class StationTable(StopChange, Terms):
    servers: Capacity = 1
    slots: Capacity = 0
    timetable: StaffTimetable | None = None
    minimum: Units | None = None
    maximum: Units | None = None
    cost: Rate = 0.0
    weight: NonNegative = 1.0
    when_full: Annotated[Literal["lose", "block"], AnyCase] | None = None
    schedule: Annotated[Literal["arrival", "priority", "random"], AnyCase] = "arrival"
    breakdowns: Breakdowns | None = None
    classes: dict[str, StopTable] = Field(default_factory=dict)


class Overrides(TomlTable):
    sources: dict[str, SourceChange] = Field(default_factory=dict)
    stations: dict[str, StationChange] = Field(default_factory=dict)
    classes: dict[str, PatienceChange] = Field(default_factory=dict)


class Change(Overrides):
    at: Length | None = None
    chance: Annotated[float, Field(gt=0, le=1)] = 1.0


class ScaleDraw(TomlTable):
    rate: Between | None = None
    mean: Between | None = None


class SourceDraw(TomlTable):
    arrivals: ScaleDraw | None = None
    next: Shares | None = None
    mix: Shares | None = None


class StationDraw(TomlTable):
    service: ScaleDraw | None = None
    next: Shares | None = None


class DrawTable(TomlTable):
    sources: dict[str, SourceDraw] = Field(default_factory=dict)
    stations: dict[str, StationDraw] = Field(default_factory=dict)


class ShiftsTable(TomlTable):
    every: Length | None = None
    repeat: Length | None = None
    start: Time | None = None
    draw: DrawTable | None = None
    pool: Annotated[Whole, Field(ge=2, le=1000)] | None = None


class Document(TomlTable):
    format: Whole
    name: str = ""
    control: Control
    calendar: Calendar | None = None
    windows: WindowsTable | None = None
    defaults: StationTable = Field(default_factory=StationTable)
    sources: Annotated[dict[str, SourceTable], Field(min_length=1)]
    classes: dict[str, ClassTable] = Field(default_factory=dict)
    stations: Annotated[dict[str, StationTable], Field(min_length=1)]
    changes: list[Change] = Field(default_factory=list)
    shifts: ShiftsTable | None = None
    goal: dict[str, Any] = Field(default_factory=dict)
