"""The fewest hours that meet a target over a cycle.

Timetables are judged on many further cycles drawn from the log's, and replayed without a break, so that the queue which
one period leaves counts in the next. A price on each job that misses the target turns the search into one for each
period, and the price is raised until the target is met.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from desalloc_gym.advice.cycles import DAY, fit_cycle
from desalloc_gym.advice.question import Question
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.sim.fast.multi_server import LOST, WAIT
from desalloc_gym.sim.fast.staffed import MISSED, Callers, replay_staffed
from desalloc_gym.util import limits

FLOOR = 0.5  # the share of any period's jobs that may miss
MONTH = 28 * DAY  # over which the target is to hold
SURE = 1.645  # standard errors of a month's result that are kept in hand
JOBS = 30_000  # of a log, beyond which no more are drawn
PRICES = 9  # steps of the bisection
SWEEPS = 12  # at one price


@dataclass(frozen=True)
class Traffic:
    """One station's jobs, on a clock that begins with a cycle. Each is counted under the period of its arrival."""

    jobs: Callers
    cycles: int
    question: Question
    station: int

    @classmethod
    def of(cls, arrival: Any, duration: Any, patience: Any, question: Question, station: int) -> "Traffic":
        periods = (arrival // question.every).astype(np.int64)
        cycles = int(periods.max(initial=0)) // question.periods + 1
        return cls(Callers(arrival, duration, patience, periods), cycles, question, station)

    def totals(self, units: Any) -> Any:
        """By (lost, wait, missed or jobs; cycle; period). `units` are for a cycle, or for each period in turn."""
        question, count = self.question, self.cycles * self.question.periods
        servers = np.resize(units, count + question.periods) * question.jobs_per_unit
        moments, slots = np.arange(0.0, len(servers)) * question.period, int(question.fixed[self.station])
        within = math.inf if question.within is None else question.within
        totals = replay_staffed(self.jobs, count, moments, servers, slots, within)
        return np.vstack([totals, np.bincount(self.jobs.group, minlength=count)]).reshape(4, self.cycles, -1)


def logged_traffic(jobs: StationJobs, question: Question) -> list[Traffic]:
    first = jobs.offset % question.cycle_length
    return [
        Traffic.of(jobs.arrival[rows] + first, jobs.duration[rows], jobs.patience[rows], question, station)
        for station, rows in enumerate(jobs.rows)
    ]


def excess(totals: Any, question: Question) -> Any:
    """By how much the target is missed, in jobs; it is met where the sum is 0 or less."""
    if question.max_wait is not None:
        return totals[WAIT] / max(question.max_wait, 1e-9) - (totals[-1] - totals[LOST])
    if question.max_loss is not None:
        return totals[LOST] - question.max_loss * totals[-1] * (1 + 1e-12)
    return totals[MISSED] - (1 - (question.service_level or 0.0)) * totals[-1] * (1 + 1e-12)


def under_floor(totals: Any, question: Question) -> Any:
    """By period, the jobs by which it misses what every period must do."""
    return np.maximum(excess(totals, question) if question.each_period else totals[MISSED] - FLOOR * totals[-1], 0)


def best_timetable(jobs: StationJobs, question: Question, sample: int, kept: Any = slice(None)) -> Any:
    """By (station, period), from the `kept` cycles of the log. It draws `sample` times as many, if that is quick."""
    logged = max(jobs.span / question.cycle_length, 1)
    cycles = int(np.clip(sample * min(max(logged, 3), JOBS * logged / len(jobs)), 2, 400))
    plans = [_Plan(jobs, own, cycles, kept) for own in logged_traffic(jobs, question)]
    for group in [[plan] for plan in plans] if question.each_station else [plans]:
        _meet(group, question)
    return np.array([plan.raised() for plan in plans])


def _meet(plans: list["_Plan"], question: Question) -> None:
    def met(price: float) -> bool:
        drawn = np.sum([plan.descend(price) for plan in plans], axis=0)
        by_cycle = excess(drawn.sum(axis=2), question)
        seen = max(plan.seen for plan in plans)
        margin = SURE * by_cycle.std(ddof=1) * math.sqrt(question.cycle_length / MONTH + 1 / seen)
        allowed = -excess(np.array([0, 0, 0, drawn[-1].sum() / len(by_cycle)]), question)
        on_log = sum(excess(plan.on_log(plan.units), question).sum() for plan in plans)
        return bool(by_cycle.mean() + min(margin, allowed / 2) <= 0 and on_log <= 0)

    usual = np.mean([np.mean(plan.expected[plan.expected > 0]) for plan in plans if plan.expected.any()] or [1.0])
    low, high = 0.3 / usual, 30 / math.sqrt(usual)
    while not met(high) and high < 1e6:
        low, high = high, 10 * high
    best = [plan.units for plan in plans]
    for _ in range(PRICES):
        if met(price := math.sqrt(low * high)):
            high, best = price, min(best, [plan.units for plan in plans], key=lambda each: int(np.sum(each)))
        else:
            low = price
    for plan, units in zip(plans, best, strict=True):
        plan.units = units


class _Plan:
    """One station's timetable."""

    def __init__(self, jobs: StationJobs, logged: Traffic, cycles: int, kept: Any) -> None:
        question, rng, every = logged.question, np.random.default_rng(logged.station), logged.question.period
        model = fit_cycle(jobs, jobs.rows[logged.station], question.cycle_length, every, kept)
        arrival, self._kept = model.draw(cycles, every, rng), np.arange(10**6)[kept]
        known = np.flatnonzero(np.isin(logged.jobs.group // question.periods, self._kept))
        pool = known if len(known) else np.arange(len(logged.jobs.group))
        durations, patience = (rng.choice(each[pool], len(arrival)) for each in logged.jobs[1:3])
        drawn = Traffic.of(arrival, durations, patience, question, logged.station)
        self._drawn, self._logged, self.question = (
            Traffic(drawn.jobs, cycles, question, logged.station),
            logged,
            question,
        )
        self.expected, self.seen = model.counts, max(float(model.seen.mean()), 1.0)
        mean = float(logged.jobs.duration[pool].mean())
        load = model.counts / every * mean
        self._least = np.maximum(model.counts > 0, question.minimum[logged.station])
        self._reach = np.maximum(np.sqrt(load) / 3 / question.jobs_per_unit, 1).astype(np.int64)
        self._apart = min(max(math.ceil(3 * mean / every) + 2, 3), question.periods)
        self.units = np.maximum(np.ceil((load + np.sqrt(load)) / question.jobs_per_unit), self._least).astype(np.int64)

    def on_log(self, units: Any) -> Any:
        """By (total, period), over the kept cycles."""
        return self._logged.totals(units)[:, self._kept[self._kept < self._logged.cycles]].sum(axis=1)

    def descend(self, price: float) -> Any:
        """Change periods that are far enough apart together, and judge each by the jobs around it."""
        totals, periods = self._drawn.totals(self.units), np.arange(self.question.periods)
        for sweep in range(SWEEPS):
            before, step = self.units, self._reach if sweep % 2 == 0 else 1
            for turn in range(self._apart):
                chosen = periods[turn :: self._apart]
                owner = (np.searchsorted(chosen, (periods + 1) % len(periods), "right") - 1) % len(chosen)
                moved = np.isin(periods, chosen) * step
                tried = [np.clip(self.units + sign * moved, self._least, limits.UNITS) for sign in (0, -1, 1)]
                results = [totals, *map(self._drawn.totals, tried[1:])]
                costs = [np.bincount(owner, u + self._cost(r, price)) for u, r in zip(tried, results, strict=True)]
                if (choice := np.argmin(costs, axis=0)).any():
                    self.units = self.units.copy()
                    self.units[chosen] = np.array(tried)[choice, chosen]
                    totals = self._drawn.totals(self.units)
            if (self.units != before).mean() <= 0.03 and np.max(step) == 1:
                break
        return totals

    def raised(self) -> Any:
        """With more in each period that is under the floor on the log itself."""
        units = self.units
        for _ in range(200):
            if not (short := under_floor(self.on_log(units), self.question) > 0).any():
                break
            units = np.minimum(units + short, limits.UNITS)
        return units

    def _cost(self, totals: Any, price: float) -> Any:
        sums = totals.sum(axis=1)
        short = under_floor(sums, self.question) / np.maximum(sums[-1], 1)
        return (
            price * excess(sums, self.question) / self._drawn.cycles + (10 * (short > 0) + 1000 * short) * self._reach
        )
