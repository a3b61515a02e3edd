"""Offline search for the best fixed allocation of one regime."""

import contextlib
import inspect
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from desalloc_gym.analytic import NoExactAnswer
from desalloc_gym.model import Allocation, Scenario, Span, Task, load_scenario
from desalloc_gym.model.layout import with_start
from desalloc_gym.references.oracle import at_once, find
from desalloc_gym.search.paired_gain import Gain, paired_gain
from desalloc_gym.search.regime_mixture import Mixture
from desalloc_gym.search.requirements import Details, Requirements
from desalloc_gym.search.sizing.estimates import RUNS, SimulationEstimator, default_clock
from desalloc_gym.search.sizing.methods import SizingMethod, search_class
from desalloc_gym.util import limits
from desalloc_gym.util.errors import refuse_unknown, whole_number


class Step(NamedTuple):
    """Where a search stood after one more estimate."""

    evaluations: int
    cpu_time: float  # seconds so far
    allocation: Allocation  # what it would have answered
    estimate: float  # its own latest figure for the objective, which selection makes optimistic


@dataclass(frozen=True, eq=False)
class Optimized:
    method: str
    names: tuple[str, ...]
    allocation: Allocation
    objective: float  # exact, or from runs that the search did not see
    standard_error: float
    history: tuple[Step, ...]
    start: Allocation
    gain: float  # over the start on the same inputs, signed so that more is better
    gain_error: float  # its standard error
    told_apart: bool  # from the start, by a paired t test at 5%
    exact: bool  # whether exact values prove that no allocation is better
    details: Details | None = None

    def __repr__(self) -> str:
        return f"<Optimized by {self.method}: {self.objective:.6g} at {self.allocation}>"


def optimize(
    task: Task,
    method: str = "auto",
    *,
    start: ArrayLike | None = None,
    seed: int = 0,
    regime: int = 0,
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
    **options: Any,
) -> Optimized:
    """SizingMethod for the best allocation to hold under one regime, and measure its gain over `start`.

    `"auto"` is exact where that is affordable, and otherwise races allocations by simulation. `budget` replaces the
    task's total of units.

    With `targets`, such as `"throughput>=50/h"`, it finds the allocation that meets them with the least of `minimise`:
    `"units"`, `"wip"` or `"cost"`. If `budget` is given too, it finds the best split that meets them. `floor` is the
    least share of each class's jobs that must be neither late nor lost. Each of these, `frontier` and `details` fills
    in the result's `details`.

    The other methods are `functional-form`, `stochastic-approximation`, `surrogate`, `bayesian` and `two-phase`, and
    `options` are their own. They make at most `evaluations` estimates, each the mean of `runs` runs that last at most
    `clock`. `progress` is told how many are done, and of how many.
    """
    kind = None if method == "auto" else search_class(method)
    scenario = load_scenario(task).stretch.held(regime)
    if budget is not None:
        scenario = _with_budget(scenario, whole_number("budget", budget, least=0))
    layout = scenario.layout
    span = default_clock(scenario) if clock is None else Span.of_option("clock", clock)
    first = layout.space.nearest(layout.start) if start is None else layout.space.check(start)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    scenario, wanted = replace(scenario, layout=with_start(layout, first)) if kind is None else scenario, None
    if targets or minimise or floor is not None or frontier or details:
        if kind is not None:
            raise ValueError(f"targets, a floor and the frontier go only with the method auto, not with {method}")
        if minimise and budget is not None:
            raise ValueError("give either a budget to split, or something to minimise")
        wanted = Requirements(scenario, targets, minimise, floor)
    if kind is None:
        if options or evaluations is not None or clock is not None or runs != RUNS:
            raise ValueError("auto sets the length of its runs by itself, and takes no options; name another method")
        if wanted is None:
            return _automatic(scenario, rng)
        total = layout.budget if budget is not None or not (targets or minimise) else None
        found = _required(scenario, wanted, total, rng) if wanted.targets else _automatic(scenario, rng)
        return replace(found, details=wanted.details(found.allocation, first, _fresh_seed(rng), frontier))
    check_options(method, options)
    if whole_number("runs", runs) > limits.SEEDS:
        raise ValueError(f"the limit is {limits.SEEDS:,} runs in one estimate, not {runs}")
    estimator = SimulationEstimator(scenario, rng, int(runs), span)
    fresh_seed = _fresh_seed(rng)
    search = kind(layout, first.astype(float), rng, **options)
    most = search.evaluations if evaluations is None else whole_number("evaluations", evaluations)

    history = []
    for step in steps(search, estimator, most):
        history.append(step)
        if progress:
            progress(step.evaluations, most)
    allocation = history[-1].allocation
    return _result(method, scenario, first, history, paired_gain(scenario, allocation, first, fresh_seed), False)


def _automatic(scenario: Scenario, rng: np.random.Generator) -> Optimized:
    began, mixture, start = time.process_time(), Mixture(scenario), scenario.layout.start
    best = at_once(mixture) or find(mixture, seed=int(rng.integers(10**5)))
    step = Step(1, time.process_time() - began, best.allocation, best.objective)
    if best.exact and not scenario.traces:
        with contextlib.suppress(NoExactAnswer):
            gain = scenario.layout.objective.sign * (best.objective - mixture.exact(start))
            if np.isfinite(gain):  # the start may be unstable
                return _result("auto", scenario, start, [step], Gain(best.objective, 0.0, gain, 0.0), True)
    found = paired_gain(scenario, best.allocation, start, _fresh_seed(rng))
    if found.gain < 0 and not best.exact:
        step, found = step._replace(allocation=start), paired_gain(scenario, start, start, _fresh_seed(rng))
    return _result("auto", scenario, start, [step], found, best.exact)


def _required(scenario: Scenario, wanted: Requirements, total: int | None, rng: np.random.Generator) -> Optimized:
    began, start = time.process_time(), scenario.layout.start
    allocation = wanted.answer(start if total is None else _automatic(scenario, rng).allocation, total)
    found = paired_gain(scenario, allocation, start, _fresh_seed(rng))
    step = Step(1, time.process_time() - began, allocation, found.objective)
    return _result("auto", scenario, start, [step], found, False)


def _fresh_seed(rng: np.random.Generator) -> int:
    """Above the seeds of a race, and below the evaluation seeds even once the trials have multiplied it."""
    return int(rng.integers(200_000, 990_000))


def _result(
    method: str, scenario: Scenario, start: Allocation, history: list[Step], found: Gain, exact: bool
) -> Optimized:
    answer = history[-1].allocation, found.objective, found.standard_error, tuple(history)
    return Optimized(method, scenario.layout.names, *answer, start, *found[2:], found.told_apart, exact)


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


def _with_budget(scenario: Scenario, budget: int) -> Scenario:
    space = scenario.layout.space
    # A maximum that is only the old budget goes with it.
    maximum = tuple(min(budget, limits.UNITS) if most == space.budget else most for most in space.maximum)
    if not sum(space.minimum) <= budget <= sum(maximum):
        bounds = f"at least {sum(space.minimum):,}" if budget < sum(space.minimum) else f"at most {sum(maximum):,}"
        raise ValueError(f"budget must be {bounds}, the sum of the stations' bounds, not {budget:,}")
    # One allocation is held throughout, so no unit ever waits to change hands.
    layout = replace(scenario.layout, space=replace(space, maximum=maximum, budget=budget), shrink="overflow")
    return replace(scenario, layout=layout)
