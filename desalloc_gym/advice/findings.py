"""What the replays of a log found. The text, the report and the scenarios are all made from this."""

from dataclasses import dataclass

from desalloc_gym.advice.autoscaling import Autoscaling
from desalloc_gym.advice.check import Check
from desalloc_gym.advice.confidence import Confidence
from desalloc_gym.advice.question import Question
from desalloc_gym.advice.reallocation import Reallocation
from desalloc_gym.advice.station_jobs import StationJobs


@dataclass(frozen=True, repr=False)
class Outcome:
    """An allocation, on replay of the whole log."""

    allocation: dict[str, int]
    lost: int
    loss: float
    wait: float  # the mean over the jobs that were served
    service_level: float  # the share neither lost nor late

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.allocation}: loss {self.loss:.4g}, wait {self.wait:.4g}>"


@dataclass(frozen=True)
class StationCurve:
    jobs: int
    enough: int  # the units past which nothing changes
    units: list[int]
    lost: list[int]  # for each of `units`, as are the rest
    loss: list[float]
    wait: list[float]
    service_level: list[float]

    def at(self, units: int) -> tuple[float, float, float]:
        """Loss, wait and service level."""
        place = self.units.index(units)
        return self.loss[place], self.wait[place], self.service_level[place]


@dataclass(frozen=True, repr=False)
class Findings(Outcome):
    log: str
    jobs: int
    current: Outcome | None
    curves: dict[str, StationCurve]
    confidence: Confidence | None
    reallocation: Reallocation
    autoscaling: Autoscaling | None
    check: Check | None
    one_more: Outcome | None  # the best split of a budget that is one larger
    frontier: list[Outcome]
    columns: dict[str, str]
    notes: list[str]
    warnings: list[str]
    question: Question
    replayed: StationJobs
