"""Choosing an agent's options on training seeds."""

import contextlib
import functools
import json
import logging
import random
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from statistics import fmean
from typing import Any

from desalloc_gym.agents.factories import Named
from desalloc_gym.bench.episode import EpisodeFailed, run_episode
from desalloc_gym.bench.runner.versions import versions
from desalloc_gym.envs.generators.families import sample_task
from desalloc_gym.model import Scenario, Task, load_scenario
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.search.regime_mixture import Mixture
from desalloc_gym.search.simulation_search import Search
from desalloc_gym.search.trials import SteadyTrials
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NotApplicable, suggest
from desalloc_gym.util.files import atomic_write, cache_folder
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED

Options = dict[str, Any]
Axis = list[Options]  # choices that exclude each other. The first is the default, and wins a tie

Chosen = tuple[tuple[str, Any], ...] | None  # options, or None for `static`

SEEDS = 4
DRAWS = 8  # of a family
RANDOM_STARTS = 12
SWEEPS = 3


def _axes(**values: Sequence[Any]) -> list[Axis]:
    return [[{name: value} for value in choices] for name, choices in values.items()]


_MEMORY = (4, 1, 2, 8, 16, 32, 64)
_DAMPING = _axes(deadband=(0.0, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0), step=(1.0, 0.6, 0.3), warmup=(0, 10, 40))
_TARGET, _SPARE = (0.7, 0.05, 0.1, 0.2, 0.35, 0.5, 0.6, 0.8, 0.9, 1.0, 1.25, 1.5, 2.0, 3.0), ("keep", "share")
_WINDOWS = ((3000, 2_000_000), (50, 2_000_000), (1, 1), (500, 500), (3000, 3000))
GRIDS: dict[str, list[Axis]] = {
    "proportional": _axes(
        memory=_MEMORY,
        power=(1.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0),
        scale=(1.0, 0.5, 0.7, 0.8, 0.9, 1.1, 1.25, 1.5, 2.0),
    )
    + _DAMPING,
    "square-root": _axes(
        memory=_MEMORY,
        beta=(1.0, -1.0, -0.7, -0.4, 0.0, 0.3, 0.6, 1.5, 2.0, 4.0),
        queue=(0.25, 0.0, 0.05, 0.12, 0.5, 1.0, 2.0),
        service_memory=(16, 2, 4, 200),
    )
    + _DAMPING,
    "hpa": _axes(target=_TARGET, window=(20, 1, 2, 5, 10, 40), metric=("utilisation", "concurrency"), spare=_SPARE),
    "kpa": _axes(target=_TARGET, window=(30, 1, 2, 4, 8, 15, 60), panic=(2.0, 1.5, 3.0, 10.0), spare=_SPARE),
    "timetable": _axes(cycle=("week", "day", "none")),
    "twa-descent": _axes(moves=(1, 2, 4, 16, 64)),
    "ordinal-descent": [[{"step": step, "longest": longest} for step, longest in _WINDOWS]],
    "functional-form": _axes(step=(0.5, 0.05, 0.15, 0.3, 0.8)),
}


def has_options(agent: str, scenario: Scenario) -> bool:
    return agent in GRIDS and (agent != "timetable" or scenario.windows is not None)


def tune(agent: str, task: Task, *, seeds: int | Iterable[int] = SEEDS, fixed: Options | None = None) -> Options:
    """The options with which a rule or a published controller does best on training seeds, to give as `agent_options`.

    `seeds=4` means 0 to 3. The options in `fixed` are not searched. The answer is cached on disk. On a log with
    windows, the validation stretch chooses among the options that led at some point of the search.
    """
    if agent not in GRIDS:
        raise ValueError(f"{agent!r} has no options to tune; {suggest(str(agent), GRIDS)}")
    scenario, chosen, fixed = load_scenario(task), _training_seeds(seeds), dict(fixed or {})
    if scenario.traces and not scenario.windows:
        raise NotApplicable(
            "a log without windows has no training episodes, and the scored one would flatter the agent"
        )
    path = cache_folder() / "tuned" / f"{fingerprint([versions(), scenario.fingerprint, agent, chosen, fixed])}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.read_text()))
    best = search_options(agent, scenario, chosen, fixed)
    try:
        with atomic_write(path) as draft:
            draft.write_text(json.dumps(best))
    except OSError as error:
        logging.getLogger(__name__).warning("the tuned options were not cached (%s); set DESALLOC_CACHE", error)
    return best


def search_options(agent: str, scenario: Scenario, seeds: Sequence[int], fixed: Options) -> Options:
    if not has_options(agent, scenario):
        raise NotApplicable("it has options only on a log with windows")
    idle = {"spare"} if scenario.layout.budget is None else {"scale"}
    validation = scenario.with_options(split="validation") if scenario.windows else None
    scenario = scenario.with_options(split="train") if scenario.windows else scenario
    axes = [axis for axis in GRIDS[agent] if not axis[0].keys() & (idle | fixed.keys())]
    leaders = _leaders(axes, fixed, seeds, functools.partial(_gain, agent, scenario), patience=0.1)
    if not (validation and validation.windows):
        return leaders[-1]
    windows = range(validation.windows.count(validation.horizon.amount))
    finalists = leaders[::-1] if len(axes) != 1 else [choice | fixed for choice in axes[0]]
    return max(finalists, key=lambda each: sum(_gain(agent, validation, tuple(each.items()), w) for w in windows))


def family_options(agent: str, family: str, draws: int = DRAWS) -> Options:
    """One setting for a whole family: the best by its mean score in one episode of each of the first training tasks."""
    tasks = [sample_task(family, seed) for seed in range(draws)]
    if not has_options(agent, tasks[0]):
        raise NotApplicable("it has options only on a log with windows")

    static = [_gain(agent, task, None, seed) for seed, task in enumerate(tasks)]

    def score(options: Chosen, seed: int) -> float:
        gain = _gain(agent, tasks[seed], options, seed) - static[seed]
        return min(max(gain / _headroom(tasks[seed]), -1.0), 1.5)  # so that no one task decides

    return _leaders(GRIDS[agent], {}, range(draws), score, patience=0.5)[-1]


def _gain(agent: str, scenario: Scenario, options: Chosen, seed: int) -> float:
    try:
        runs = "static" if options is None else Named(agent, dict(options))
        return scenario.layout.objective.sign * run_episode(runs, scenario, seed).objective
    except EpisodeFailed:
        return -1e300


@functools.lru_cache(maxsize=64)
def _headroom(scenario: Scenario) -> float:
    """What the oracle gains over `static`, roughly, by a brief search."""
    gains = []
    for regime in scenario.regimes:
        search = Search(SteadyTrials(Mixture(scenario.held(regime))), effort=0.01)
        best, start = search.gains([search.run()[0], scenario.layout.start], 500_000)
        gains.append(best - start)
    return max(fmean(gains), 1e-9)


def _leaders(
    axes: list[Axis], fixed: Options, seeds: Sequence[int], outcome: Callable[[Chosen, int], float], patience: float
) -> list[Options]:
    """From the best of the defaults and of a few random points of the grid, try one axis at a time. The last wins."""
    gain = functools.cache(outcome)

    def better(best: Options, rival: Options) -> Options:
        """A rival is given up once it trails by `patience` times the best's gain over `static` in an episode."""
        ours, theirs, lead = tuple(best.items()), tuple(rival.items()), 0.0
        margin = patience * abs(fmean(gain(ours, seed) - gain(None, seed) for seed in seeds))
        for seed in seeds:
            if (lead := lead + gain(theirs, seed) - gain(ours, seed)) < -margin:
                break
        return rival if lead > 0 else best

    def point(choices: Iterable[Options]) -> Options:
        return {name: value for choice in choices for name, value in choice.items()} | fixed

    rng = random.Random(0)
    others = [
        point(axis[int(rng.random() * len(axis))] for axis in axes) for _ in range(RANDOM_STARTS * (len(axes) > 1))
    ]
    leaders = [point(axis[0] for axis in axes)]
    leaders.append(functools.reduce(better, others, leaders[0]))
    for axis in axes * SWEEPS:
        leaders.append(functools.reduce(better, [leaders[-1] | choice for choice in axis], leaders[-1]))
    return leaders


def _training_seeds(seeds: int | Iterable[int]) -> list[int]:
    asked = range(min(int(seeds), limits.SEEDS)) if isinstance(seeds, Integral) else seeds
    chosen = list(asked) if isinstance(asked, Iterable) else []
    if not chosen or not all(isinstance(seed, Integral) and 0 <= int(seed) < FIRST_EVALUATION_SEED for seed in chosen):
        raise ValueError(
            f"seeds must be a count, or a list of training seeds, which are under 10**9; got {seeds!r:.60}"
        )
    return [int(seed) for seed in chosen]
