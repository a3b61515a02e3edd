"""Judging what a search found on runs that it never saw, beside today's allocation and the nearest cheaper one."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from desalloc_gym.evaluator.choice import evaluators
from desalloc_gym.evaluator.estimate import Estimate, Evaluator
from desalloc_gym.evaluator.exact import Exact
from desalloc_gym.model import Allocation
from desalloc_gym.model.figures import FIGURES
from desalloc_gym.model.goal import Goal
from desalloc_gym.model.tallies import ratio
from desalloc_gym.model.variants import with_demand
from desalloc_gym.search.best import SURE, Search, Verdict
from desalloc_gym.search.outcome import GROWTH, Outcome, Source, Value, long_run
from desalloc_gym.search.question import Question
from desalloc_gym.search.wording import out_of_reach
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NoAnswer, NoExactAnswer

ATTEMPTS = 6  # at mending an answer that misses its targets
PRECISION = 0.001, 0.1  # the standard errors aimed for: of a figure, and of a gain
SIDE_WORK = 1e6  # for figures that the question does not turn on
POINTS = 100  # the most budgets on a frontier
MOST_PLACES = 30  # entries at which one unit more is tried


class Comparison(NamedTuple):
    outcomes: list[Outcome]
    gains: dict[str, Value]  # of the first over the second on the same inputs, by figure
    quantile: float


class Confirmation:
    def __init__(self, question: Question, search: Search) -> None:
        self.question, self.search, self.goal = question, search, question.goal
        # Above a search's seeds, and below the evaluation seeds. One run's luck must not be that of every scenario.
        own = 0 if question.scenario.traces else int(question.scenario.fingerprint, 16)
        self.seed = 500_000 + (own + question.seed) % 400_000
        self._verdicts: dict[bytes, Verdict] = {}
        self.notes: list[str] = []
        self.need = search.need

    def confirm(self, found: Allocation, *, benefit_of_doubt: bool = False) -> Allocation:
        """The answer: what was found, mended if it misses its targets, or else today's allocation if that is as good.

        It has to be clearly better than today's or, with the `benefit_of_doubt`, only no worse.
        """
        current, search = self.question.current, self.search
        search.evaluator.stage = "checking the answer on fresh runs"
        if self.question.scored:
            return found
        if self.goal.figure == "units" and not self.question.periods:
            total, change = int(found.sum()), search.shortfall(found, self.verdict(found))
            if change < -search.resolution(total):
                found = search.at_total(max(total + change, int(self.question.space.low.sum())), found, 1 / 8)
        for attempt in range(ATTEMPTS):
            if self.holds(found) or search.proved:
                break
            if ((mended := search.more(found, self.verdict(found), attempt)) == found).all():
                break
            found = mended
        met = self.verdict(found).slack >= 0
        while met and (cheaper := self.cheaper(found)) is not None and self.holds(cheaper):
            found = cheaper
        if current is not None and (current != found).any() and self._admits(current) and not (met and search.proved):
            with contextlib.suppress(NoExactAnswer):
                if self.holds(current) and not (met and self._beats(found, current, benefit_of_doubt)):
                    return current
        if not met:
            nearest = self.compare([found]).outcomes[0]
            raise NoAnswer(out_of_reach(self.question, nearest), nearest.to_dict())
        return found

    def verdict(self, allocation: Allocation) -> Verdict:
        if (key := allocation.tobytes()) not in self._verdicts:
            self._verdicts[key] = self.search.verdict(allocation, self.seed, 1.0)
        return self._verdicts[key]

    def holds(self, allocation: Allocation) -> bool:
        verdict = self.verdict(allocation)
        return verdict.slack >= SURE * verdict.error

    def cheaper(self, found: Allocation) -> Allocation | None:
        """Where the fewest units are asked for, the best with fewer."""
        if self.goal.figure != "units" or self.question.periods or (found == self.question.space.low).all():
            return None
        with contextlib.suppress(NoExactAnswer):
            self.verdict(cheaper := self.search.fewer(found))
            return cheaper
        return None

    def range(self, found: Allocation) -> tuple[Allocation, Allocation]:
        """The fewest and the most units that the targets may truly need."""
        search = self.search
        if self.goal.figure != "units":
            return found, found
        if not self.question.scenario.traces:
            cheaper = self.cheaper(found)
            doubtful = cheaper is not None and self.verdict(cheaper).slack > -2 * self.verdict(cheaper).error
            return cheaper if cheaper is not None and doubtful else found, found
        reach = self.verdict(found).estimate.quantile
        low, high = (search.with_goal(self.goal._replace(margin=sign * reach)).solve([found]) for sign in (-1, 1))
        return min(low, found, key=np.sum), max(high, found, key=np.sum)

    def growth(self) -> float | None:
        """The factor on the present traffic up to which today's units meet the targets, by bisection to 1%."""
        question, goal = self.question, self.goal._replace(margin=0.0)
        if question.before_growth is None or question.current is None or question.rescaled or not goal.targets:
            return None
        goal = goal._replace(targets=tuple(target for target in goal.targets if not target.implied))
        jobs = sum(len(trace.times) for trace in question.before_growth.traces if trace.counts is None)
        low, high, factor = GROWTH[0] / 2, 2 * GROWTH[1], 1.0
        while high > 1.01 * low and low < GROWTH[1] and factor * jobs <= limits.LOG_ROWS:
            grown = with_demand(question.before_growth, factor)
            for evaluator in (each for each, final in evaluators(grown, goal.figures, question.periods) if final):
                search = Search(evaluator, goal, question.space)
                if isinstance(evaluator, Exact):  # a chain grows large where the units barely keep up
                    evaluator.restart(share=1 / 20)
                with contextlib.suppress(NoExactAnswer):
                    met = search.verdict(question.current, self.seed, 1 / 20).slack >= 0
                    break
            low, high = (factor, high) if met else (low, factor)
            factor = float(np.clip(np.sqrt(low * high), factor / 2, 2 * factor))
        return low

    def one_more(self, found: Allocation) -> Allocation | None:
        """With one more unit, where it does most for the objective."""
        rows = [row for row in found + np.eye(len(found), dtype=np.int64) if row in self.question.unbudgeted]
        if not 0 < len(rows) <= MOST_PLACES:
            return None
        return self._by_objective(lambda search: [search.one_more(found, rows)])[0]

    def frontier(self, found: Allocation) -> list[Allocation]:
        """The best split of each budget up to twice the answer's, found by walking away from it in both directions."""
        space, total = self.question.unbudgeted, int(found.sum())
        least, most = int(space.low.sum()), min(max(2 * total, total + 4), int(space.high.sum()))
        stride = -(-max(most - least, 1) // POINTS)

        def walk(search: Search) -> list[Allocation]:
            best = {total: found}
            for totals in ([*range(total, least, -stride), least], [*range(total, most, stride), most]):
                for near, each in itertools.pairwise(dict.fromkeys(totals)):
                    search.evaluator.stage = f"finding the frontier, at {each:,} units"
                    best[each] = search.at_total(each, best[near], 2 * stride / (most - least))
            return [best[each] for each in sorted(best)]

        return self._by_objective(walk)

    def compare(self, rows: Sequence[Allocation], *, briefly: bool = False) -> Comparison:
        """Every figure of each, from the most exact source that has it."""
        sources = self._sources(rows, briefly)
        outcomes: list[Outcome] = []
        for number, row in enumerate(rows):
            own = [Source(source.estimate[number], source.figures) for source in sources]
            if number and (row == rows[0]).all():
                outcomes.append(outcomes[0])
                continue
            if self.search.evaluator.noisy and (longer := self._longer(row, own[0].estimate, bool(number or briefly))):
                own.insert(0, sources[0]._replace(estimate=longer))
            outcomes.append(Outcome.of(row, own))
        gains = {}
        for figure in FIGURES if len(rows) > 1 else ():
            estimate = next(source.estimate for source in sources if figure in source.figures)
            gains[figure] = _difference(estimate, figure)
        return Comparison(outcomes, gains, sources[0].estimate.quantile)

    def _admits(self, allocation: Allocation) -> bool:
        question, staffing = self.question, self.question.staffing
        if staffing.lengths and staffing.scheduled(allocation).sum() > question.scheduled(allocation).sum():
            return False  # no shifts give it
        if staffing.scheduled(allocation).sum() > (question.options.get("budget") or np.inf):
            return False
        return all(row in question.space for row in np.atleast_2d(allocation))

    def _beats(self, found: Allocation, current: Allocation, benefit_of_doubt: bool) -> bool:
        if self.goal.figure == "units":
            return bool(found.sum() < current.sum())
        estimate = self._precisely(self.search.evaluator, [found, current])
        gain, error = _difference(estimate, self.goal.figure)
        doubt = estimate.quantile * error * (self.search.evaluator.noisy and not benefit_of_doubt)
        return self.goal.sign * gain > doubt + 1e-11 * abs(estimate[1].mean(self.goal.figure)[0])

    def _sources(self, rows: Sequence[Allocation], briefly: bool) -> list[Source]:
        evaluator, layout, sources = self.search.evaluator, self.search.layout, []
        known = set(FIGURES) - {"lead-time"} if layout.drops_jobs else set(FIGURES)
        if isinstance(evaluator, Exact):
            for exact, figures in ((self._whole, known), (evaluator, {str(layout.objective), "units"})):
                with contextlib.suppress(NoExactAnswer):
                    exact.restart(share=1.0 if exact is evaluator or evaluator.whole else 0.25)
                    sources.append(Source(estimate := exact.estimate(rows), figures))
                    if exact.whole and not np.isnan(estimate.tallies.table["lead_time"]).any():
                        return [Source(estimate, set(FIGURES))]
                    break
        else:
            estimate = evaluator.estimate(rows, SIDE_WORK, self.seed) if briefly else self._precisely(evaluator, rows)
            if not layout.drops_jobs or "lead-time" in self.goal.figures:
                return [Source(estimate, set(FIGURES))]
            sources.append(Source(estimate, known))
        measuring = self._measuring
        estimate = (
            measuring.estimate(rows, SIDE_WORK, self.seed) if sources or briefly else self._precisely(measuring, rows)
        )
        return [*sources, Source(estimate, set(FIGURES))]

    def _precisely(self, evaluator: Evaluator, rows: Sequence[Allocation]) -> Estimate:
        """Runs grow fourfold until they have settled, and the first row's gain over the second is precise."""
        work, most = 4 * evaluator.shortest, self._most_work(evaluator)
        while True:
            estimate = evaluator.estimate(rows, work, self.seed)
            gain, error = _difference(estimate, self._figure) if len(rows) > 1 else (0.0, 0.0)
            precise = estimate.settled and not error > PRECISION[1] * abs(gain)
            if not evaluator.noisy or work >= most or precise or self._piles_up(estimate):
                return estimate
            work = min(4 * work, most)

    def _longer(self, allocation: Allocation, estimate: Estimate, briefly: bool) -> Estimate | None:
        """A longer run than `estimate`: the one that judged its targets, or one that makes its figure precise."""
        evaluator, verdict = self.search.evaluator, self._verdicts.get(allocation.tobytes())
        estimate = verdict.estimate if verdict and verdict.estimate.work > estimate.work else estimate
        values = estimate.values(self._figure)[0]
        excess = ratio(estimate.error(values), PRECISION[0] * abs(values.mean()), np.inf)
        work = min(estimate.work * float(excess) ** 2, self._most_work(evaluator))
        briefly |= self._piles_up(estimate)
        if briefly or work < 2 * estimate.work or (verdict and self.goal.targets and verdict.slack < 4 * verdict.error):
            return verdict.estimate if verdict and verdict.estimate.work >= estimate.work else None
        return evaluator.estimate([allocation], work, self.seed)[0]

    def _piles_up(self, estimate: Estimate) -> bool:
        """Each period's end goes through the whole backlog, so a longer run of such a timetable takes far longer."""
        return bool(self.question.periods and estimate.instability().any())

    def _most_work(self, evaluator: Evaluator) -> float:
        return max(self.search.allowance / 10 * self.search.evaluator.noisy, 2 * SIDE_WORK, 16 * evaluator.shortest)

    @property
    def _figure(self) -> str:
        """The one whose precision matters."""
        return self.goal.targets[0].figure if self.goal.figure == "units" else self.goal.figure

    def _by_objective(self, find: Callable[[Search], list[Allocation]]) -> list[Allocation]:
        """With no regard to the targets or the budget, and by simulation if exact values turn out too slow."""
        goal, space = Goal.of(self.search.layout), self.question.unbudgeted
        if isinstance(evaluator := self.search.evaluator, Exact):
            evaluator.restart()
            with contextlib.suppress(NoExactAnswer):
                return find(Search(evaluator, goal, space))
            evaluator = self._measuring
        return find(Search(evaluator, goal, space, seed=self.seed + 1))

    @cached_property
    def _whole(self) -> Exact:
        exact = self.search.evaluator
        return exact if isinstance(exact, Exact) and exact.whole else Exact(exact.scenario, whole=True)

    @cached_property
    def _measuring(self) -> Evaluator:
        """One that gives every figure."""
        return [*evaluators(self.question.scenario, FIGURES, self.question.periods)][-1][0]


def _difference(estimate: Estimate, figure: str) -> Value:
    """The first candidate's figure less the second's."""
    values = [long_run(estimate[candidate], figure)[0] for candidate in (0, 1)]
    with np.errstate(invalid="ignore"):
        difference = np.where(values[0] == values[1], 0.0, values[0] - values[1])
    return Value(float(difference.mean()), float(estimate.error(difference)))
