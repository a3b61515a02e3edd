"""An answer from a log, which is one sample of a world: a margin for its luck, and a range for that and for drift."""

import math
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import stdtrit

from desalloc_gym.evaluator.bins import Bins
from desalloc_gym.evaluator.estimate import Estimate
from desalloc_gym.evaluator.replay import FEWEST_JOBS, is_batch, replay_of
from desalloc_gym.evaluator.resampling import DAY, load_error, load_met, resampled, resampled_days
from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.layout import UNLIMITED
from desalloc_gym.model.tallies import ratio
from desalloc_gym.report import percent
from desalloc_gym.search.best import Search
from desalloc_gym.search.confirmation import Confirmation
from desalloc_gym.search.question import Question
from desalloc_gym.search.solving import solve
from desalloc_gym.search.timetable import TimetableSearch
from desalloc_gym.search.wording import WORDS
from desalloc_gym.util.tables import Floats

JOBS = 40_000, 150_000  # of the further traffic, unless the log is about as long: for an allocation, and a timetable
SURE = 1.3  # standard errors of the load that are kept in hand
# But no more than this, which would buy little safety with units that are not needed: as a share of the load, or in a
# small system, where rounding up to whole units is a margin already, so many servers' work.
SHARE, SMALL, SERVERS = 0.02, 55.0, 0.22
MOST = 0.05  # as a share, for the very smallest
DAILY, WEEKLY = 0.03, 0.04  # the shares for a timetable, whose shape is uncertain too
ROUTED = 0.3  # of that for a saturated line. An open network gets none: each of its stations is rounded up
PARTS = 4  # of a log, whose needs show its drift


def is_sample(scenario: Scenario) -> bool:
    """Whether all its traffic is one log with durations."""
    alone = len(scenario.traces) == len(scenario.layout.sources) == len(scenario.regimes) == 1
    return alone and scenario.traces[0].durations is not None


class LogConfirmation(Confirmation):
    """Targets are met on further traffic like the log's, with a little more work in it; and then on the log itself."""

    def __init__(self, question: Question) -> None:
        scenario, periods, trace = question.scenario, question.periods, question.scenario.traces[0]
        # The log has too few jobs in each period to say whether its floor holds.
        goal = question.goal._replace(targets=tuple(t for t in question.goal.targets if not t.implied), margin=0.0)
        replay = replay_of(scenario, periods, lead_times="lead-time" in goal.figures)
        super().__init__(question, (TimetableSearch if periods else Search)(replay, goal, question.space))
        self.goal = goal
        self._further: Search | None = None
        self._stands_for_more = not is_batch(trace)
        self._error = load_error(trace, scenario.layout.calendar) if self._stands_for_more else 0.0
        self._in_hand = 0.0

    @classmethod
    def solve(cls, question: Question, start: Allocation) -> tuple[Self, Allocation]:
        """The confirmation, and what the search found for it to confirm."""
        self, periods = cls(question), question.periods
        if self._stands_for_more and (periods or self.goal.targets):
            goal, staffing = question.goal._replace(margin=0.0), question.staffing
            search, found = solve(self._further_traffic(), goal, start, periods, staffing=staffing)
            if periods or search.meets(found):
                self._further, self.need = search, search.need
                if isinstance(search.evaluator, Bins) and periods and not staffing.lengths:
                    found = _evened(found, search.evaluator)
                return self, found
        return self, self.search.solve([start])

    def confirm(self, found: Allocation, *, benefit_of_doubt: bool = False) -> Allocation:
        """With more units if the log itself needs them, or else today's allocation if that is as small and holds."""
        question, search = self.question, self.search
        if self._further is None:
            return self._held_out(super().confirm(found))
        if self.verdict(found).slack < 0:
            if isinstance(search, TimetableSearch):
                found = search.repaired(found)
            else:
                above = replace(question.space, minimum=tuple(found.tolist()))
                found = Search(search.evaluator, self.goal, question.space if above.budget else above).solve([found])
        if self.verdict(found).slack < 0:
            self._further = None
            return super().confirm(search.solve([found]))
        current = question.current
        if (
            current is not None
            and self.goal.figure == "units"
            and current.sum() <= found.sum()
            and self._admits(current)
        ):
            found = current if self.holds(current) and self._further.meets(current) else found
        if self._in_hand > 1e-4:
            self.notes.append(
                f"The answer leaves room for {percent(round(self._in_hand, 4))} more work than the log has, and "
                "for other luck. So fewer units may meet the target on the log itself."
            )
        return found

    def cheaper(self, found: Allocation) -> Allocation | None:
        if self._further is None or self.goal.figure != "units" or self.question.periods:
            return super().cheaper(found)
        return None if (found == self.question.space.low).all() else self._further.fewer(found)

    def range(self, found: Allocation) -> tuple[Allocation, Allocation]:
        """The units that another stretch as long as the log may need, from how the need differs among its parts."""
        if self.goal.figure != "units" or not self._stands_for_more:
            return found, found
        total, needs = int(found.sum()), self._needs(found)
        parts, half, chance, drift = np.log(needs[1:] + 1), (len(needs) - 1) // 2, 0.0, 0.0
        if half:
            chance = stdtrit(len(parts) - 1, 0.9) * parts.std(ddof=1) * math.sqrt(2 / len(parts))
            drift = 1.5 * abs(parts[half:].mean() - parts[:half].mean())
        reach = math.exp(min(max(math.hypot(chance, drift), 3 * self._error), 1.5))
        low, high = sorted([needs[0], (total - 0.5) / (1 + self._in_hand)])
        low, high = min(math.ceil((low + 1) / reach - 1), total), max(math.ceil((high + 1) * reach - 1), total)
        return self._scaled(found, max(low, 0)), self._scaled(found, high)

    def _held_out(self, found: Allocation) -> Allocation:
        """A split flatters the jobs that it was chosen on. So note what the first half's does on the second half."""
        scenario, current, goal = self.question.scenario, self.question.current, self.goal
        trace, half = scenario.traces[0], len(scenario.traces[0].times) // 2
        if current is None or (current == found).all() or goal.targets or self.question.periods:
            return found
        if not self._stands_for_more or not 2 * FEWEST_JOBS <= half <= 5 * JOBS[0]:
            return found
        halves = []
        for jobs in (slice(half), slice(half, None)):
            part = trace.take(jobs, trace.times[jobs] - trace.times[jobs][0])
            horizon = replace(scenario.horizon, amount=len(part.times)) if trace.saturated else None
            part_of = replace(scenario.with_trace(part), stated_horizon=horizon)
            halves.append(replay_of(part_of, lead_times="lead-time" in goal.figures))
        earlier = Search(halves[0], goal, self.question.space, effort=0.1).solve([current])
        estimate = halves[1].estimate([earlier, current])
        change = np.subtract(*estimate.values(goal.figure)[:, 0])
        if np.isfinite(usual := float(estimate[1].mean(goal.figure)[0])) and usual and np.isfinite(change).all():
            mean, reach = change.mean() / abs(usual), estimate.quantile * float(estimate.error(change)) / abs(usual)
            self.notes.append(
                f"Chosen on the first half of the log alone, the answer changes the "
                f"{WORDS.get(goal.figure, goal.figure)} of the second half by {mean:+z.1%} "
                f"({mean - reach:+z.1%} to {mean + reach:+z.1%}) against today."
            )
        return found

    def _further_traffic(self) -> Scenario:
        scenario, periods = self.question.scenario, self.question.periods
        trace, layout, cycle = scenario.traces[0], scenario.layout, periods.cycle if periods else 0.0
        works = np.array([layout.stations[at].servers < UNLIMITED for at in layout.stop_station])  # and does not delay
        if self.goal.targets:
            load = load_met(trace, works) if layout.resource == "servers" else math.inf
            most = SHARE if load > SMALL else min(SERVERS / max(load, 1.0), MOST)
            if periods:
                most = max(WEEKLY if cycle > DAY else DAILY, MOST / max(load, 1.0))
            self._in_hand = min(SURE * self._error * (1.5 if cycle > DAY else 1.0), most)
            self._in_hand *= 1.0 if trace.firsts is None else ROUTED * trace.saturated
        if trace.width:
            trace = resampled_days(trace, layout.calendar or 0.0, cycle) if periods else trace
        elif periods or len(trace.times) < JOBS[0] / 2:
            trace = resampled(trace, layout.calendar, cycle, JOBS[bool(periods)])
        more = 1 + self._in_hand * (1 if trace.stops is None else works[trace.stops])
        horizon = replace(scenario.horizon, amount=len(trace.times)) if trace.saturated else None
        return replace(
            scenario.with_trace(replace(trace, durations=np.asarray(trace.durations) * more)), stated_horizon=horizon
        )

    def _scaled(self, found: Allocation, total: int) -> Allocation:
        """Of the same shape, within the bounds."""
        if total == found.sum():
            return found
        shape, space = (found + 0.5 * (found.ndim == 1)).ravel(), self.question.space
        units = np.diff(np.rint(np.append(0, shape.cumsum()) * total / (shape.sum() or 1))).astype(np.int64)
        return np.clip(units.reshape(found.shape), space.low, space.high)

    def _needs(self, found: Allocation) -> Floats:
        """For the whole log and then each part, the total at which an allocation of this shape meets the targets."""

        def slacks(total: int) -> Floats:
            tallies = self.search.evaluator.estimate([self._scaled(found, total)])[0].tallies
            blocks = np.flatnonzero(tallies.table["offered"].sum(axis=(1, 2)) > 0)
            parts = [tallies, *(tallies[rows] for rows in np.array_split(blocks, min(PARTS, len(blocks))))]
            return np.array(
                [
                    min(Estimate(part).slack(self.goal, t).mean(axis=-1).min() for t in self.goal.targets)
                    for part in parts
                ]
            )

        first = int(found.sum())
        tried = {first: slacks(first)}
        for way in (-1, 1):
            total, step = first, max(first / 20, 1.0)
            while (way * tried[total] < 0).any() and 0 <= total + way <= 4 * first + 8:
                total, step = max(total + way * int(step), 0), 1.8 * step
                tried[total] = slacks(total)
        totals = np.array(sorted(tried))
        # A figure falls about exponentially with the units, so its logarithm is what is interpolated.
        room = np.maximum.accumulate(-np.log(np.maximum(1 - np.array([tried[n] for n in totals.tolist()]), 0.02)))
        return np.array([np.interp(0.0, column + 1e-12 * totals, totals) for column in room.T])


def _evened(timetable: Allocation, bins: Bins) -> Allocation:
    """Periods with the same jobs get the same units, so that which of them is served worse is not left to a tie."""
    totals = bins.estimate([timetable])[0].tallies.sum(-2)
    rates, evened = ratio(totals.table["offered"], totals.time[:, None])[:, bins.layout.entry_station], timetable.copy()
    for entry, own in enumerate(rates.T):
        alike = np.unique(np.round(own / (own.max() or 1.0), 9), return_inverse=True)[1]
        usual = np.ceil(np.bincount(alike, timetable[:, entry]) / np.bincount(alike))
        evened[:, entry] = np.where(own > 0, usual[alike], timetable[:, entry])
    return evened
