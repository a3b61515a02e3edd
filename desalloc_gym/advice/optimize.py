"""The best allocation or timetable for a scenario, by the one search or by a published method."""

import inspect
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from desalloc_gym.evaluator.choice import evaluators
from desalloc_gym.model import Span, Task, load_scenario
from desalloc_gym.search.answer import Answer, Step, answer, confirmed
from desalloc_gym.search.best import Search
from desalloc_gym.search.confirmation import Confirmation
from desalloc_gym.search.question import Options, Question, Units
from desalloc_gym.search.sizing.estimates import RUNS, SimulationEstimator, default_clock
from desalloc_gym.search.sizing.methods import SizingMethod, search_class
from desalloc_gym.util import limits
from desalloc_gym.util.errors import refuse_unknown, whole_number


def optimize(
    task: Task,
    method: str = "auto",
    *,
    start: Units | None = None,
    current: Units | str | PathLike[str] | None = None,
    resource: str | None = None,
    seed: int = 0,
    regime: int | None = None,
    budget: int | None = None,
    evaluations: int | None = None,
    runs: int = RUNS,
    clock: Any = None,
    progress: Callable[[int, int], object] | None = None,
    targets: Sequence[str] = (),
    minimise: str | None = None,
    floor: float | None = None,
    frontier: bool = False,
    details: bool = False,
    startup: float | str | None = None,
    **options: Any,
) -> Answer:
    """Find the best allocation to hold, or the cheapest that meets targets, and confirm it on fresh runs.

    Args:
        task: An id, the path of a scenario file, or a `Scenario`.
        method: `"auto"` is exact where that is affordable, and otherwise searches by simulation. The published methods
            are `functional-form`, `stochastic-approximation`, `surrogate`, `bayesian` and `two-phase`.
        start: Today's allocation, to start from and compare with; by default the feasible one nearest the task's.
        current: The same, or a file as `write_csv` writes. With no goal, what a file holds is only scored.
        resource: `"population"` varies the populations of the sources, in place of the task's resource.
        seed: Of the search and its simulations.
        regime: Answer for this regime alone. Without it, `auto` answers for the whole episode, as if it repeated, and
            the published methods for regime 0.
        budget: Hand out exactly this many units. By default the task's budget holds, unless there are targets.
        evaluations: For a published method, the most estimates to make.
        runs: The runs that it pools in one estimate.
        clock: The longest that each of those lasts.
        progress: A function that it tells how many estimates are made, and how many are allowed.
        targets: Such as `"throughput>=50/h"`. Without `budget`, the answer is the cheapest allocation that meets them.
        minimise: What cheapest means: `"units"`, which is the default, `"wip"`, `"lead-time"` or `"cost"`.
        floor: The least service level of each class, or else of each station.
        frontier: Whether to find the best allocation at each budget too.
        details: Whether to find the best place for one unit more, as any of the last four also does.
        startup: The time before an added server works. With a target, the answer's `autoscaling` then says whether an
            autoscaler would need fewer.
        **options: More of the question, as listed below, and any options of a published method.

    Keyword Args:
        max_loss (float): A target for the share of the jobs that are lost.
        max_wait (float | str): A target for the mean wait.
        service_level (float): A target for the share of the jobs that are neither late nor lost.
        within (float | str): The wait past which a job is late, in place of the scenario's.
        each_station (bool): Whether every station must meet the targets by itself.
        minimum (int | dict | list): The fewest units of each entry.
        every (float | str): Give a timetable, with periods of this length.
        cycle (float | str): Its length: `"day"`, `"week"` or a time. By default that of the scenario's traffic.
        each_period (bool): Whether every period must meet the targets by itself.
        demand (float | dict): A factor on the arrivals, or factors by the name of a station, class or source.
        speed (float | dict): A factor that divides the durations, or factors by name.
        redirect (dict | str): Stations whose jobs go to another, as in `{"north": "south"}`.
        unit_cost (str | dict): The price of a unit, such as `"20/h"`, or prices by name.
        lost_cost (float): The price of a lost job. With prices and no target or budget, the cheapest in all is found.
        late_cost (float): The price of a late job.
        waiting_cost (str): The price of a job's waiting, such as `"60/h"`.
        max_occupancy (float): A target for each station's utilisation, in each period of a timetable.
        shrinkage (float): The share of paid time that is not spent at work. Allocations then count scheduled staff.
        shifts (str | list): With `every`, the lengths of the shifts, such as `"8h,4h"`.

    Raises:
        NoAnswer: No allocation meets the targets. It names the nearest that can be had.

    Example:
        >>> optimize("LossTandem-v0", targets=["loss<=5%"]).allocation
    """
    kind, scenario = None if method == "auto" else search_class(method), load_scenario(task).stretch
    asked: Any = {name: options.pop(name) for name in Options.__annotations__ if name in options}
    asked |= {"budget": budget, "targets": targets, "minimise": minimise, "floor": floor, "frontier": frontier}
    if resource == "population":
        scenario = scenario.allocating_population()
    elif resource not in (None, scenario.layout.resource):
        raise ValueError(f"resource must be population or the task's own, {scenario.layout.resource}; got {resource!r}")
    changing = len(scenario.regimes) > 1 or scenario.schedule.seeded
    held = scenario if regime is None and kind is None else scenario.held(regime or 0)
    if start is not None and current is not None:
        raise ValueError("start and current are the same thing; give one of them")
    today = start if current is None else current
    # The file's own `current` is for its own periods and stations.
    others = asked.keys() & {"every", "cycle", *scenario.goal.keys() & {"redirect"}} or kind is not None
    its_start = today is None and ("current" not in scenario.goal or bool(others))
    question = Question.of(held, scenario.layout.start if its_start else today, seed, **asked)
    if its_start and question.space.budget is not None and question.staffing.present == 1:
        nearest = question.space.nearest(np.array(question.current))
        question = replace(
            question, current=nearest, staff=nearest, rescaled=nearest.sum() != np.array(question.current).sum()
        )
    elif kind is not None:
        question.space.check(np.array(question.current))
    if kind is None:
        refuse_unknown("optimize", options, [*Options.__annotations__])
        if evaluations is not None or clock is not None or runs != RUNS:
            raise ValueError("auto sets the length of its runs by itself, and takes no options; name another method")
        found = answer(question, one_more=bool(details or frontier or question.goal.targets))
    else:
        found = _by_published(method, question, evaluations, runs, clock, progress, options)
    found = replace(found, regime=regime or 0) if changing and held is not scenario else found
    if startup is None:
        return found
    from desalloc_gym.advice.autoscaling import with_autoscalers  # the agents take long to import

    return with_autoscalers(found, Span.of_option("startup", startup).amount if startup != 0 else 0.0)


def _by_published(
    method: str,
    question: Question,
    evaluations: int | None,
    runs: int,
    clock: Any,
    progress: Callable[[int, int], object] | None,
    options: dict[str, Any],
) -> Answer:
    """The method searches on its own estimates. Its answer is then confirmed as any other is."""
    if question.goal.targets or question.frontier or question.periods:
        raise ValueError(f"targets, a floor and the frontier go only with the method auto, not with {method}")
    check_options(method, options)
    if whole_number("runs", runs) > limits.SEEDS:
        raise ValueError(f"the limit is {limits.SEEDS:,} runs in one estimate, not {runs}")
    scenario, rng = question.scenario, np.random.default_rng(question.seed)
    span = default_clock(scenario) if clock is None else Span.of_option("clock", clock)
    estimator = SimulationEstimator(scenario, rng, int(runs), span)
    fresh = replace(question, seed=int(rng.integers(200_000, 990_000)))
    search = search_class(method)(scenario.layout, np.array(question.current, float), rng, **options)
    most = search.evaluations if evaluations is None else whole_number("evaluations", evaluations)
    history = []
    for step in steps(search, estimator, most):
        history.append(step)
        if progress:
            progress(step.evaluations, most)
    judge = Search([*evaluators(scenario, question.goal.figures)][-1][0], question.goal, question.space)
    judge.proved = False
    found = confirmed(Confirmation(fresh, judge), history[-1].allocation, benefit_of_doubt=True)
    found.notes.append(f"{method} made {len(history):,} estimates in {history[-1].cpu_time:.2f} s of CPU time.")
    if (found.allocation != history[-1].allocation).any():
        found.notes.append(f"The answer of {method}, {history[-1].allocation.tolist()}, did worse than today's.")
    return replace(found, method=method, history=tuple(history))


def steps(search: SizingMethod, estimator: SimulationEstimator, evaluations: int) -> Iterator[Step]:
    """Ask, estimate and tell, until the search is done or has had its evaluations."""
    spent = 0.0
    for made in range(1, evaluations + 1):
        began = time.process_time()
        point = estimator.admissible(search.ask())
        search.tell(point, estimator(point))
        spent += time.process_time() - began
        yield Step(made, spent, search.space.nearest(search.answer), estimator.layout.objective.sign * search.value)
        if search.done:
            return


def check_options(method: str, options: dict[str, Any]) -> None:
    parameters = inspect.signature(search_class(method)).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    refuse_unknown(method, options, known)
