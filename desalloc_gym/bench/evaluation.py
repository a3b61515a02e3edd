"""Scoring an agent on a task, against the baselines on the same seeds."""

import contextlib
import functools
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from desalloc_gym.agents.factories import Factory, factories, named_options
from desalloc_gym.agents.rules.timetable import follows_the_clock
from desalloc_gym.bench.episode import Episode, run_episode
from desalloc_gym.bench.scores import score
from desalloc_gym.envs.episodes import TASK_OPTIONS
from desalloc_gym.model import Scenario, Task, load_scenario, shipped_id
from desalloc_gym.model.reader.loading import task_name
from desalloc_gym.references.hindsight import check_searchable
from desalloc_gym.references.oracle import known
from desalloc_gym.registry import REFERENCES, SHIPPED_TASKS, TRANSFER
from desalloc_gym.util import limits
from desalloc_gym.util.errors import NotApplicable
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED

INFORMED = ("oracle", "best-static", "optimal", "hindsight")  # the references, which are told the traffic by design


@dataclass(frozen=True)
class Evaluation:
    score: float | None
    score_interval: tuple[float, float] | None  # 95%; None for a single seed
    objective: float  # the mean over episodes
    reference: str  # the agent that scores 1
    reason: str  # why there is no score
    episodes: tuple[Episode, ...] = field(repr=False)
    informed: bool = False  # whether the agent read the scenario or the regime

    @property
    def split(self) -> str | None:
        """The stretch of the log that was scored, if the task has windows."""
        return self.episodes[0].split


def evaluate(
    agent: Any,
    task: Task,
    *,
    seeds: int | Iterable[int] | None = None,
    split: str | None = None,
    agent_options: dict[str, Any] | None = None,
    env_options: dict[str, Any] | None = None,
    reference: str | None = "auto",
) -> Evaluation:
    """Score an agent: 0 for keeping the starting allocation, and 1 for the task's reference, on the same seeds.

    Args:
        agent: A name, an SB3 model, a factory, or a list of these that stands for several training runs.
        task: An id, a scenario file or a scenario.
        seeds: A number of evaluation seeds, or a list of your own. On a log with windows, seed i is the i-th window.
            By default 20, but 4 in the transfer suite, and one for each window of a log.
        split: The stretch of such a log that is scored: "train", "validation" or "test". By default it is "test" for
            evaluation seeds, and "validation" for seeds of your own.
        agent_options: Options of a named agent.
        env_options: Options of the environment. Those that change the task hold for the baselines too.
        reference: The agent that is to score 1. None gives the objective and no score, which spares its search.
    """
    if reference not in ("auto", None, *INFORMED):
        raise ValueError(f'reference must be "auto", None or one of {", ".join(INFORMED)}, not {reference!r:.60}')
    options = named_options("env_options", env_options)
    of_task = {name: options.pop(name) for name in TASK_OPTIONS if name in options}
    if split is not None and of_task.get("split") not in (None, split):
        raise ValueError(f"split is {split!r:.60}, but env_options has {of_task['split']!r:.60}; give it once")
    asked, named = [] if seeds is None else _checked_seeds(seeds), of_task.pop("split", None)
    own_seeds = any(not 0 <= seed - FIRST_EVALUATION_SEED < limits.SEEDS for seed in asked)
    scenario = load_scenario(task)
    scenario = on_split(scenario, split or named, "validation" if own_seeds else "test").with_options(**of_task)
    runs = factories(agent, scenario, named_options("agent_options", agent_options))
    chosen = seeds_for(scenario, runs, asked or usual_seeds(scenario))
    episodes = [
        run_episode(factory, scenario, seed, run=run, env_options=options)
        for run, factory in enumerate(runs)
        for seed in chosen
    ]
    own, informed = np.array([episode.objective for episode in episodes]), any(each.informed for each in episodes)
    if reference is None:
        return Evaluation(None, None, float(own.mean()), "", "no reference was asked for", tuple(episodes), informed)
    name = reference_of(scenario) if reference == "auto" else reference
    announce_search(name, scenario, "pass reference=None")
    zero, one = (np.array([_baseline(each, scenario, seed).objective for seed in chosen]) for each in ("static", name))
    headroom = name == reference_of(scenario) and is_shipped(scenario)
    sign = scenario.layout.objective.sign
    result = score(own.reshape(-1, len(zero)), zero, one, sign, name, headroom, in_a_row(scenario))
    return Evaluation(result.value, result.interval, float(own.mean()), name, result.reason, tuple(episodes), informed)


def announce_search(reference: str, scenario: Scenario, skipping: str) -> None:
    """Say so if the reference's allocations have yet to be found, and how to do without."""
    if not all(map(known, searched_by(reference, scenario))):
        logging.getLogger(__name__).warning(
            f"Searching for the allocations of {reference} on {scenario.name}. That can take minutes, and is done "
            f"once. To skip it, and go without a score, {skipping}."
        )


def on_split(scenario: Scenario, split: str | None, default: str = "test") -> Scenario:
    """With this split, or else its own, or else the default."""
    if scenario.windows and split is None:
        split = scenario.windows.split or default
    return scenario.with_options(split=split)


@functools.lru_cache(maxsize=64)
def is_shipped(scenario: Scenario) -> bool:
    """Whether this is a shipped task, unchanged but for its split. There the reference is known to beat `static`."""
    task = shipped_id(scenario, SHIPPED_TASKS)
    split = scenario.windows.split if scenario.windows else None
    return bool(task) and on_split(load_scenario(task), split) == scenario


def in_a_row(scenario: Scenario) -> bool:
    """Whether the episodes of successive seeds are neighbours in time, and so may be correlated."""
    return bool(scenario.windows and scenario.windows.tiled)


def reference_of(scenario: Scenario) -> str:
    """A log has no regimes, and so no oracle."""
    usual = "best-static" if scenario.traces else "oracle"
    if scenario.windows:
        with contextlib.suppress(NotApplicable):
            check_searchable(scenario)
            usual = "hindsight"
    return REFERENCES.get(shipped_id(scenario, REFERENCES), usual)


def searched_by(agent: str, scenario: Scenario) -> list[Scenario]:
    """The scenarios whose best fixed allocation this agent needs."""
    if agent == "timetable" and not scenario.traces:
        agent = "oracle" if follows_the_clock(scenario) else "best-static"
    if agent == "oracle" and not scenario.traces:
        return [scenario.held(regime) for regime in scenario.regimes]
    return [scenario.stretch] if agent == "best-static" else []


def _checked_seeds(seeds: int | Iterable[int]) -> list[int]:
    asked = range(FIRST_EVALUATION_SEED, FIRST_EVALUATION_SEED + int(seeds)) if isinstance(seeds, Integral) else seeds
    chosen = list(islice(asked, limits.SEEDS + 1)) if isinstance(asked, Iterable) else []
    if len(chosen) > limits.SEEDS:
        raise ValueError(f"the limit is {limits.SEEDS:,} seeds, not {seeds!s:.60}")
    if (
        not chosen
        or any(not isinstance(seed, Integral) or seed < 0 for seed in chosen)
        or len(set(chosen)) < len(chosen)
    ):
        raise ValueError(
            f"seeds must be a count from 1, or a list of different whole numbers from 0; got {seeds!r:.60}"
        )
    return [int(seed) for seed in chosen]


def usual_seeds(scenario: Scenario) -> int:
    """How many evaluation seeds are scored by default, and are in the shipped submissions."""
    if (windows := scenario.windows) and windows.tiled:
        return windows.count(scenario.horizon.amount)
    return 4 if task_name(scenario) in TRANSFER else 20


def seeds_for(scenario: Scenario, runs: Sequence[Factory], seeds: int | Iterable[int]) -> list[int]:
    """The seeds to run. A deterministic run is made once, and so is each window of a log."""
    chosen = _checked_seeds(seeds)
    if (windows := scenario.windows) and windows.tiled:
        count, by_window = windows.count(scenario.horizon.amount), {windows.number(s): s for s in reversed(chosen)}
        if not (chosen := [by_window[number] for number in sorted(by_window) if number < count]):
            raise ValueError(f"the {windows.split} stretch has {count} windows; give seeds from 0 to {count - 1}")
    once = scenario.deterministic and not any(factory.randomised for factory in runs)
    return chosen[:1] if once else chosen


@functools.lru_cache(maxsize=1024)
def _baseline(name: str, scenario: Scenario, seed: int) -> Episode:
    return run_episode(name, scenario, seed)
