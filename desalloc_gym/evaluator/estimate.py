"""What every evaluator does, and the estimates that it gives."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.goal import Goal, Target
from desalloc_gym.model.tallies import Scope, Tallies, added_by, ratio
from desalloc_gym.util.statistics import standard_error
from desalloc_gym.util.tables import Floats

logger = logging.getLogger("desalloc_gym.analytic")  # the name that the manual gives users

GAIN, SLACK = range(2)  # the rows of a score
CHUNK = 500_000  # rows of totals that are held at once
CACHED = 1_000_000  # and that are kept for later
QUIET = 1.0, 5.0  # seconds without a word of progress: at first, and after that
ENDLESS = 1e9  # stands for an infinite figure wherever figures are compared
MOST_IN_HAND = 0.5  # of what a target allows, however large the errors


class Periods(NamedTuple):
    """The rows of a timetable, which repeat. A timetable is an allocation with the period as its first index."""

    every: float
    rows: int
    offset: float = 0.0  # the place in the cycle of time 0

    @property
    def cycle(self) -> float:
        return self.every * self.rows


@dataclass(frozen=True, eq=False)
class Estimate:
    """Tallies by (batch, period, stop), after any axes of candidates. Errors come from how the batches differ."""

    tallies: Tallies
    terms: int = 0  # the errors' degrees of freedom; 0 where the values are exact
    settled: bool = True  # whether the batches are long enough for the errors to hold
    work: float = 0.0  # that a noisy one took

    def __getitem__(self, candidate: int) -> "Estimate":
        return replace(self, tallies=self.tallies[candidate])

    def values(self, figure: str, scope: Scope = "network", each_period: bool = False) -> Floats:
        """By (group, batch), values whose mean is the figure, and whose spread gives its error by the delta method.

        The groups are the stations or classes of the scope, in each period if so asked.
        """
        tallies = self.tallies if each_period else self.tallies.sum(-1)
        above, below = np.broadcast_arrays(*tallies.fraction(figure, scope))
        if each_period:
            above, below = (self._by_period(each) for each in (above, below))
        above, below = np.moveaxis(above, -2, -1), np.moveaxis(below, -2, -1)
        usual, empty = below.mean(axis=-1, keepdims=True), np.array(float(figure == "service-level"))
        if not (usual.all() or each_period):
            empty = np.asarray(tallies.sum(-1).without_jobs(figure, scope))[..., None]
        mean = ratio(above.mean(axis=-1, keepdims=True), usual, empty)
        finite = np.isfinite(mean)
        return mean + np.where(finite, ratio(above - np.where(finite, mean, 0.0) * below, usual), 0.0)

    def mean(self, figure: str, scope: Scope = "network", each_period: bool = False) -> Floats:
        return self.values(figure, scope, each_period).mean(axis=-1)

    def error(self, values: ArrayLike) -> Floats:
        """The standard error of the mean along the last axis."""
        finite = np.nan_to_num(values, posinf=0.0, neginf=0.0)
        return standard_error(finite, self.terms) if self.terms else np.zeros(finite.shape[:-1])

    @property
    def quantile(self) -> float:
        """The standard errors on each side of a 95% interval."""
        return float(stdtrit(self.terms, 0.975)) if self.terms else 0.0

    def slack(self, goal: Goal, target: Target) -> Floats:
        """By (group, batch), by how much a target is met, in its own scale and after the goal's margin."""
        values = np.minimum(self.values(target.figure, target.scope, target.each_period), ENDLESS * target.scale)
        slack = target.sign * (values - target.value) / target.scale + 1e-12
        if target.implied:
            return slack
        in_hand = np.clip(goal.margin * self.error(slack), -np.inf, MOST_IN_HAND) if goal.margin else np.zeros(1)
        return slack - in_hand[..., None] - goal.spare

    def score(self, goal: Goal) -> Floats:
        """By (gain or slack, batch). More gain is better, and the goal's targets are met if the slack is 0 or more.

        The slack is the sum over the targets that are missed or, if none is, that of the tightest.
        """
        gain = goal.sign * np.minimum(self.values(goal.figure)[..., 0, :], ENDLESS)
        slacks = [self.slack(goal, target) for target in goal.targets] or [np.ones_like(gain)[..., None, :]]
        slack = np.concatenate(slacks, axis=-2)
        means = slack.mean(axis=-1, keepdims=True)
        tightest = np.take_along_axis(slack, means.argmin(axis=-2, keepdims=True), axis=-2)[..., 0, :]
        slack = np.where((means < 0).any(axis=-2), (slack * (means < 0)).sum(axis=-2), tightest)
        if goal.needs_stability(self.tallies.layout):
            slack = np.where(self.instability().any(axis=-1, keepdims=True), np.minimum(slack, 0) - 1, slack)
            slack -= self.instability().sum(axis=-1, keepdims=True)
        return np.stack([gain, slack], axis=-2)

    def instability(self) -> Floats:
        """By station, the share of its jobs that are stranded; above 0 wherever it is unstable."""
        total = self.tallies.sum(-1).sum(-1)
        stranded, arrivals = (total.grouped(total.table[name], "station") for name in ("stranded", "arrivals"))
        return ratio(stranded, arrivals) + total.grouped(np.where(total.unstable, 1e-9, 0.0), "station")

    def _by_period(self, values: Floats) -> Floats:
        """With the periods among the groups. One without arrivals counts with the one whose queue it has."""
        visited = self.tallies.table["offered"].reshape(-1, *self.tallies.table.shape[-2:]).sum(axis=(0, 2)) > 0
        owners = np.maximum.accumulate(np.where(visited, np.arange(len(visited)), -1))
        merged = added_by(np.where(owners < 0, owners[-1], owners), values.swapaxes(-1, -2), len(visited))
        return merged.swapaxes(-1, -2).reshape(*values.shape[:-2], -1)


class Evaluator:
    """Work is counted in simulated events, and never in seconds, so that every machine gives the same answer."""

    means: str  # such as "simulation"
    noisy = False  # whether more work or another seed gives another estimate
    exact = False  # whether its figures leave no doubt which allocation is best
    shortest = 0.0  # the work of the shortest estimate worth making
    speed = 1.0  # how much more work than usual it does in the same time
    additive = False  # whether each entry's part of the tallies depends on that entry alone, exactly

    def __init__(self, scenario: Scenario, periods: Periods | None = None) -> None:
        self.scenario, self.layout, self.periods = scenario, scenario.layout, periods
        self.spent, self.assumptions = 0.0, list[str]()  # those that move the figures, for the report
        self.stage = "searching for the best allocation"  # what the progress is reported as
        self._cache: dict[tuple[bytes, float, int], Estimate] = {}
        self._next_word = time.monotonic() + QUIET[0]

    def estimate(self, allocations: Sequence[Allocation] | Allocation, work: float = 0.0, seed: int = 0) -> Estimate:
        """With a first axis for the allocations, which need not meet the budget. One seed gives all the same inputs."""
        work, seed = (max(work, self.shortest), seed) if self.noisy else (0.0, 0)
        estimates = []
        for allocation in allocations:
            if (key := (allocation.tobytes(), work, seed)) not in self._cache:
                self.report_progress()
                self._cache[key] = self._estimate(allocation, work, seed)
            estimates.append(self._cache[key])
            if len(self._cache) * estimates[0].tallies.table.size > CACHED:
                del self._cache[next(iter(self._cache))]
        tallies = Tallies.stack([estimate.tallies for estimate in estimates])
        return Estimate(tallies, estimates[0].terms, all(estimate.settled for estimate in estimates), work)

    def measure(
        self, allocations: Sequence[Allocation] | Allocation, read: Callable[[Estimate], Floats], work: float, seed: int
    ) -> Floats:
        """What `read` takes from the estimates of many allocations, which are made a few at a time to save memory."""
        size = max(CHUNK // (len(self.layout.stops) * (32 if self.noisy else 2)), 1)
        chunks = (allocations[first : first + size] for first in range(0, len(allocations), size))
        return np.concatenate([read(self.estimate(chunk, work, seed)) for chunk in chunks])

    def cost(self, allocation: Allocation) -> float:
        """The least work that an estimate of it takes."""
        return self.shortest

    @property
    def load(self) -> Floats:
        """By station, the mean number of jobs when no entry is short of units; 0 where that is not known."""
        return np.zeros(len(self.layout.stations))

    def report_progress(self) -> None:
        if time.monotonic() >= self._next_word:
            self._next_word = time.monotonic() + QUIET[1]
            logger.info("%s: %s", self.scenario.name, self.stage)

    def _estimate(self, allocation: Allocation, work: float, seed: int) -> Estimate:
        raise NotImplementedError
