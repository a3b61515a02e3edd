"""How sure the advice is, by cross-validation: each part of the log judges the advice that the other parts give."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from desalloc_gym.advice.allocations import Search
from desalloc_gym.advice.curves import Curve, loss_wait_and_service, totals_at
from desalloc_gym.advice.question import Question
from desalloc_gym.model import Allocation

FEWEST_JOBS = 10  # in a part


@dataclass(frozen=True)
class Part:
    allocation: list[int]  # advised without this part, in the order of the stations
    jobs: int
    loss: float  # of that allocation on this part
    wait: float
    service_level: float


@dataclass(frozen=True)
class Confidence:
    """Intervals are at 95%, by Student's t over the parts. They take the parts as independent."""

    parts: list[Part]
    agreeing: int  # parts whose advice is that of the whole log
    loss: float
    loss_interval: tuple[float, float]
    wait: float
    wait_interval: tuple[float, float]
    meeting: int | None  # parts on which the target was met
    gain: float | None  # the fall of the share late or lost (or of wait, if none can be) from the current allocation
    gain_interval: tuple[float, float] | None
    service_level: float
    service_level_interval: tuple[float, float]


def held_out(curves: list[Curve], question: Question, advised: Allocation) -> Confidence | None:
    """None if the log is too short to divide, or if leaving out a part leaves the target out of reach."""
    jobs = np.sum([curve.jobs for curve in curves], axis=0)
    if len(jobs) < 3 or jobs.min() < FEWEST_JOBS:
        return None
    parts, meeting = [], 0
    for part in range(len(jobs)):
        allocation = Search(curves, question, np.arange(len(jobs)) != part).answer()
        if allocation is None:
            return None
        whole = loss_wait_and_service(jobs[part], *totals_at(curves, allocation)[:, part])
        parts.append(Part(allocation.tolist(), int(jobs[part]), *whole))
        stations = zip(curves, allocation.tolist(), strict=True)
        each = (loss_wait_and_service(curve.jobs[part], *curve.at(units)[:, part]) for curve, units in stations)
        meeting += all(_meets(question, *result) for result in (each if question.each_station else [whole]))

    losses, waits, levels = np.array([(part.loss, part.wait, part.service_level) for part in parts]).T
    gain: tuple[Any, Any] = (None, None)
    if question.current is not None:
        now = np.array(
            [loss_wait_and_service(*row) for row in zip(jobs, *totals_at(curves, question.current), strict=True)]
        )
        by_wait = question.by_wait and question.within is None
        gain = mean_and_interval(now[:, 1] - waits if by_wait else levels - now[:, 2], jobs)
    loss, (low, high) = mean_and_interval(losses, jobs, bounds=(0, 1))
    high = max(high, 3 / int(jobs.sum()))  # the rule of three: a log with no loss does not prove a loss of 0
    return Confidence(
        parts,
        sum(part.allocation == advised.tolist() for part in parts),
        loss,
        (low, high),
        *mean_and_interval(waits, jobs * (1 - losses), bounds=(0, np.inf)),
        meeting if question.budget is None else None,
        *gain,
        *mean_and_interval(levels, jobs, bounds=(0, 1)),
    )


def mean_and_interval(
    values: Any, weights: Any, level: float = 0.95, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> tuple[float, tuple[float, float]]:
    mean = float(values @ weights / (weights.sum() or 1))
    half = stdtrit(len(values) - 1, (1 + level) / 2) * values.std(ddof=1) / np.sqrt(len(values))
    return mean, (float(max(mean - half, bounds[0])), float(min(mean + half, bounds[1])))


def _meets(question: Question, loss: float, wait: float, level: float) -> bool:
    return level >= (question.service_level or 0.0) - 1e-12 and all(
        target is None or value <= target for value, target in ((loss, question.max_loss), (wait, question.max_wait))
    )
