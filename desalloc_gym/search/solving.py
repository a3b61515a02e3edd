"""Searching on the most exact evaluator that turns out to be affordable."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial

from desalloc_gym.evaluator.choice import evaluators
from desalloc_gym.evaluator.estimate import Periods
from desalloc_gym.evaluator.exact import Exact
from desalloc_gym.model import Allocation, Scenario
from desalloc_gym.model.goal import Goal
from desalloc_gym.search.best import Search
from desalloc_gym.search.staffing import RosterSearch, Staffing
from desalloc_gym.search.timetable import TimetableSearch
from desalloc_gym.util.errors import NoExactAnswer


def solve(
    scenario: Scenario,
    goal: Goal,
    start: Allocation,
    periods: Periods | None = None,
    *,
    effort: float = 1.0,
    seed: int = 0,
    as_played: bool = False,
    staffing: Staffing | None = None,
) -> tuple[Search, Allocation]:
    """The search whose figures are final, and what it found."""
    starts, space, exact = [start], scenario.layout.space, None
    kind: Callable[..., Search] = TimetableSearch if periods else Search
    kind = partial(RosterSearch, staffing=staffing) if staffing and staffing.lengths else kind
    for evaluator, final in evaluators(scenario, goal.figures, periods, as_played=as_played):
        exact = evaluator if isinstance(evaluator, Exact) and final else exact
        if isinstance(evaluator, Exact) and not final:
            evaluator.restart(share=0.15)
        with contextlib.suppress(NoExactAnswer):
            search = kind(evaluator, goal, space, effort, seed)
            found = search.solve(starts)
            backlog = evaluator is exact and exact.estimate([found]).instability().any() and not exact.mixture.constant
            starts.insert(0, found)
            if final and not backlog:  # one that outgrows a regime may shrink in the next, unlike a steady state
                break
            exact = None if backlog else exact
    if exact is not None and evaluator is not exact and not goal.targets:
        with contextlib.suppress(NoExactAnswer):
            return _polished(exact, goal, starts)
    return search, starts[0]


def _polished(exact: Exact, goal: Goal, starts: Sequence[Allocation]) -> tuple[Search, Allocation]:
    """Go on by exact values while they are cheap, as they are once most stations are closed."""
    exact.restart(share=0.2)
    search, best = Search(exact, goal, exact.layout.space), starts[0]
    exact.estimate([best])
    with contextlib.suppress(NoExactAnswer):
        while (
            len(best) <= 32
            and ((found := search.races.winner([best, *exact.layout.neighbours(best)], 0.0)) != best).any()
        ):
            best = found
    exact.restart()
    search.proved, search.method = False, "local search by simulation and then"
    return search, best
