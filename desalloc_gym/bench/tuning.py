"""Choosing an agent's options on training seeds: by coordinate search, or for a task's own rule by evolution."""

import functools
import math
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from statistics import fmean
from typing import Any, cast

import numpy as np

from desalloc_gym.agents.factories import Named, make_agent
from desalloc_gym.agents.rules.base import Rule
from desalloc_gym.agents.rules.task_rules import TaskRule, formula_for, numbers_of
from desalloc_gym.agents.tuned import best_settings
from desalloc_gym.bench.episode import EpisodeFailed, run_episode
from desalloc_gym.bench.lockstep import Lockstep
from desalloc_gym.bench.runner.versions import versions
from desalloc_gym.envs.generators.families import sample_task
from desalloc_gym.envs.make import make_env
from desalloc_gym.envs.vector import AllocationVectorEnv
from desalloc_gym.evaluator.simulation import Simulation
from desalloc_gym.model import Scenario, Task, load_scenario
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.model.goal import Goal
from desalloc_gym.registry import find_agent
from desalloc_gym.search.best import Search
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NotApplicable, suggest
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED
from desalloc_gym.util.storage import Cache
from desalloc_gym.util.tables import Floats

Options = dict[str, Any]
Grid = Mapping[str, Sequence[Any]]  # each option's values. The first is its default, and wins a tie

SEEDS = 4
DRAWS = 8  # of a family
RANDOM_STARTS = 12
AT_ONCE = 64  # seeds that a rule plays in lockstep
GENERATIONS, POPULATION, SEEDS_EACH = 32, 32, 16  # of the evolution strategy
PATIENCE = 2  # worse values in a row, after which a walk along a range turns back

_MEMORY = (4, 1, 2, 8, 16, 32, 64)
_DAMPING: Grid = {"deadband": (0.0, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0), "step": (1.0, 0.6, 0.3), "warmup": (0, 10, 40)}
_STAFFING: Grid = {
    "beta": (1.0, -1.0, -0.7, -0.4, 0.0, 0.3, 0.6, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0),
    "memory": _MEMORY,
    "queue": (0.25, 0.0, 0.05, 0.12, 0.5, 1.0, 2.0),
}
_TARGET, _SPARE = (0.7, 0.05, 0.1, 0.2, 0.35, 0.5, 0.6, 0.8, 0.9, 1.0, 1.25, 1.5, 2.0, 3.0), ("keep", "share")
GRIDS: dict[str, Grid] = {  # the option that matters most comes first
    "proportional": {
        "scale": (1.0, 0.5, 0.7, 0.8, 0.9, 1.1, 1.25, 1.5, 2.0),
        "memory": _MEMORY,
        "power": (1.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0),
        **_DAMPING,
    },
    "square-root": {**_STAFFING, "service_memory": (16, 2, 4, 200), **_DAMPING},
    "seasonal": {
        **_STAFFING,
        "recent": (0.25, 0.0, 0.5, 0.75, 1.0),
        "smoothing": (1, 0, 2, 4, 8),
        "daily": (1.0, 0.01, 0.1, 10.0),
        "prior": (10.0, 1.0, 100.0),
        "service_memory": (200, 4, 16),
        "deadband": _DAMPING["deadband"],
        "step": _DAMPING["step"],
    },
    "hpa": {
        "target": _TARGET,
        "window": (20, 1, 2, 5, 10, 40, 80),
        "metric": ("utilisation", "concurrency"),
        "spare": _SPARE,
    },
    "kpa": {
        "target": _TARGET,
        "window": (30, 1, 2, 4, 8, 15, 60, 120),
        "panic": (2.0, 1.1, 1.5, 3.0, 10.0, 100.0),
        "spare": _SPARE,
    },
    "timetable": {"cycle": ("week", "day", "none")},
    "twa-descent": {"moves": (1, 2, 4, 16, 64)},
    "ordinal-descent": {"longest": (2_000_000, 1, 500, 3000), "step": (3000, 1, 50, 500)},
    "functional-form": {"step": (0.5, 0.05, 0.15, 0.3, 0.8)},
}
HASTY = {"window": 1, "metric": "concurrency"}  # an autoscaler often has a second optimum near this
TUNABLE = (*GRIDS, "task-rule")


def has_options(agent: str, scenario: Scenario) -> bool:
    return agent in TUNABLE and (agent != "timetable" or scenario.windows is not None)


def tune(agent: str, task: Task, *, seeds: int | Iterable[int] = SEEDS, fixed: Options | None = None) -> Options:
    """The options with which a rule or a published controller does best in training, to give as `agent_options`.

    Every setting that is tried is judged by its mean over all the episodes. The answer is cached on disk.

    Args:
        agent: The name of a rule or of a published controller.
        task: An id, a scenario file or a scenario.
        seeds: Training seeds, where 4 means 0 to 3. On a log they pick training windows, and every validation window
            is added to those.
        fixed: Options that are not searched.
    """
    if agent not in TUNABLE:
        raise ValueError(f"{agent!r} has no options to tune; {suggest(str(agent), TUNABLE)}")
    scenario, chosen, fixed = load_scenario(task), _training_seeds(seeds), dict(fixed or {})
    if scenario.traces and not scenario.windows:
        raise NotApplicable(
            "a log without windows has no training episodes, and the scored one would flatter the agent"
        )
    key = fingerprint([versions(), scenario.fingerprint, agent, chosen, fixed])
    return Cache("tuned", version=1).get(key, lambda: search_options(agent, scenario, chosen, fixed))


def search_options(agent: str, scenario: Scenario, seeds: Sequence[int], fixed: Options) -> Options:
    if not has_options(agent, scenario):
        raise NotApplicable("it has options only on a log with windows")
    if agent == "task-rule":
        return _task_rule_numbers(scenario, seeds, fixed)
    idle = {"spare"} if scenario.layout.budget is None else {"scale"}
    grid = {name: values for name, values in GRIDS[agent].items() if name not in idle | fixed.keys()}
    episodes = [(scenario, seeds)]
    if scenario.windows:
        train, validation = (scenario.with_options(split=split) for split in ("train", "validation"))
        windows = validation.windows.count(validation.horizon.amount) if validation.windows else 0
        episodes = [(train, seeds), (validation, range(windows))]
    play = _player(agent, episodes)
    return coordinate_search(grid, lambda options: fmean(play(options | fixed)), best_settings(agent, scenario)) | fixed


def _task_rule_numbers(scenario: Scenario, seeds: Sequence[int], fixed: Options) -> Options:
    """A generation plays all its settings on the same few of the seeds, in one vector environment."""
    formula, layout, rng = formula_for(scenario), scenario.layout, np.random.default_rng(0)
    TaskRule.runs(scenario, **fixed)  # which checks them
    start = {name: value for name, value in numbers_of(formula).items() if name not in fixed}
    each = min(SEEDS_EACH, len(seeds))
    env = AllocationVectorEnv(POPULATION * each, scenario, observe="state")

    def gains(population: Floats) -> Floats:
        columns = population.repeat(each, axis=0).T[..., None]
        rule = formula(layout, **dict(zip(start, columns, strict=True)), **fixed)
        _, info = env.reset(seed=rng.choice(seeds, each, replace=False).tolist() * POPULATION)
        units, objectives, ended = info["allocation"], np.zeros(env.num_envs), np.zeros(env.num_envs, bool)
        while not ended.all():
            observations, _, _, truncated, info = env.step(units)
            units = rule(info["allocation"], observations)
            objectives, ended = np.where(ended, objectives, info["episode_objective"]), ended | truncated
        return layout.objective.sign * objectives.reshape(POPULATION, each).mean(axis=1)

    best = evolution_strategy(np.array(list(start.values())), gains)
    return dict(zip(start, best.round(3).tolist(), strict=True)) | fixed


def evolution_strategy(start: Floats, gains: Callable[[Floats], Floats]) -> Floats:
    """The mean and the covariance of a normal population move toward its better half, weighted by rank, as in CMA-ES.

    `gains` may be noisy, so the answer is the average of the last quarter of the means.
    """
    rng, means, covariance = np.random.default_rng(0), [start], np.diag(np.abs(start) / 4 + 0.02) ** 2
    weights = np.log(POPULATION / 2 + 0.5) - np.log(np.arange(1, POPULATION // 2 + 1))
    weights /= weights.sum()
    for _ in range(GENERATIONS):
        steps = rng.standard_normal((POPULATION // 2, len(start))) @ np.linalg.cholesky(covariance).T
        steps = np.vstack([steps, -steps])
        better = steps[np.argsort(-gains(means[-1] + steps), kind="stable")[: len(weights)]]
        means.append(means[-1] + weights @ better)
        covariance += 0.15 * (better.T * weights @ better - covariance)
    return np.mean(means[-GENERATIONS // 4 :], axis=0)


def family_options(agent: str, family: str, draws: int = DRAWS) -> Options:
    """One setting for a whole family: the best by its mean score in one episode of each of the first training tasks."""
    tasks = [sample_task(family, seed) for seed in range(draws)]
    if agent not in GRIDS or not has_options(agent, tasks[0]):
        raise NotApplicable("it has no options on a family")

    static = [_gain(Named("static"), task, seed) for seed, task in enumerate(tasks)]

    def mean_score(options: Options) -> float:
        gains = (_gain(Named(agent, options), task, seed) - static[seed] for seed, task in enumerate(tasks))
        scores = (gain / _headroom(task) for gain, task in zip(gains, tasks, strict=True))
        return fmean(min(max(score, -1.0), 1.5) for score in scores)  # so that no one task decides

    return coordinate_search(GRIDS[agent], mean_score, best_settings(agent, tasks[0]))


def _player(agent: str, episodes: Sequence[tuple[Scenario, Sequence[int]]]) -> Callable[[Options], list[float]]:
    """From options to the gain in each episode. A rule plays many episodes at once, which is faster."""
    if not issubclass(find_agent(agent), Rule):
        return lambda options: [_gain(Named(agent, options), task, seed) for task, seeds in episodes for seed in seeds]
    env, firsts = make_env(episodes[0][0]), range(0, max(len(seeds) for _, seeds in episodes), AT_ONCE)

    @functools.lru_cache(maxsize=1)
    def batch(first: int) -> Lockstep:
        return Lockstep([(task, seeds[first : first + AT_ONCE]) for task, seeds in episodes if len(seeds) > first])

    def play(options: Options) -> list[float]:
        rule = cast(Rule, make_agent(agent, env, **options))
        return [gain for first in firsts for gain in batch(first).gains(rule).tolist()]

    return play


def _gain(agent: Named, scenario: Scenario, seed: int) -> float:
    try:
        return scenario.layout.objective.sign * run_episode(agent, scenario, seed).objective
    except EpisodeFailed:
        return -math.inf


@functools.lru_cache(maxsize=64)
def _headroom(scenario: Scenario) -> float:
    """What the oracle gains over `static`, roughly, by a brief search."""
    gains = []
    for regime in scenario.regimes:
        simulation, layout = Simulation(scenario.held(regime)), scenario.layout
        found = Search(simulation, Goal.of(layout), layout.space, effort=0.01).solve([layout.start])
        best, start = simulation.estimate([found, layout.start], 250_000).mean(layout.objective)[:, 0]
        gains.append(layout.objective.sign * float(best - start))
    return max(fmean(gains), 1e-9)


def coordinate_search(grid: Grid, gain: Callable[[Options], float], known: Options) -> Options:
    """Improve one option at a time until none improves.

    It starts from the better of the defaults and a `known` good setting or, with none, of a few random ones and
    the defaults with the first option at its best. An autoscaler is also searched from its hastiest setting.
    """
    cached = functools.cache(lambda values: gain(dict(zip(grid, values, strict=True))))

    def worth(options: Options) -> float:
        return cached(tuple(options.values()))

    def improved(start: Options, name: str) -> Options:
        if isinstance((values := grid[name])[0], str):
            return max(start, *(start | {name: value} for value in values), key=worth)
        return max((_walk(start, name, values, way, worth) for way in (1, -1)), key=worth)

    def descent(best: Options) -> Options:
        before = None
        while best != before:
            before = best
            for name in grid:
                best = improved(best, name)
        return best

    rng = random.Random(0)
    defaults, shipped, hasty = ({name: own.get(name, grid[name][0]) for name in grid} for own in ({}, known, HASTY))
    starts = [defaults, shipped]
    if grid and not known:
        starts[0] = improved(defaults, next(iter(grid)))  # or a rule that hardly moves would beat a badly scaled one
        starts += [{name: rng.choice(values) for name, values in grid.items()} for _ in range(RANDOM_STARTS)]
    best = descent(max(starts, key=worth))
    return best if hasty == defaults else max(best, descent(hasty), key=worth)


def _walk(start: Options, name: str, values: Sequence[float], way: int, worth: Callable[[Options], float]) -> Options:
    """The best setting along one option's values, upward or downward. A range widens while its edge is the best."""
    best, misses = start, 0
    for value in sorted((value for value in values if way * value > way * start[name]), reverse=way < 0):
        rival = start | {name: value}
        if worth(rival) > worth(best):
            best, misses = rival, 0
        elif (misses := misses + (worth(rival) < worth(best))) == PATIENCE:  # a tie is no reason to turn back
            break
    while all(way * best[name] >= way * value for value in values):
        edge = best[name]
        rival = best | {name: edge * 2 if way * edge > 0 else type(edge)(edge / 2)}
        try:
            if worth(rival) <= worth(best):
                break
        except ValueError:  # the agent takes no value beyond this one
            break
        best = rival
    return best


def _training_seeds(seeds: int | Iterable[int]) -> list[int]:
    asked = range(min(int(seeds), limits.SEEDS)) if isinstance(seeds, Integral) else seeds
    chosen = list(asked) if isinstance(asked, Iterable) else []
    if not chosen or not all(isinstance(seed, Integral) and 0 <= int(seed) < FIRST_EVALUATION_SEED for seed in chosen):
        raise ValueError(
            f"seeds must be a count, or a list of training seeds, which are under 10**9; got {seeds!r:.60}"
        )
    return [int(seed) for seed in chosen]
