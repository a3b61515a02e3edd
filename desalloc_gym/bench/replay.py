"""Checking a submitted task by running its allocations again."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from desalloc_gym.bench.allocations import from_text
from desalloc_gym.bench.submission import SubmittedEpisode, SubmittedTask
from desalloc_gym.envs.episodes import Episodes
from desalloc_gym.model import Scenario
from desalloc_gym.util import limits
from desalloc_gym.util.tables import Integers
from desalloc_gym.util.threads import thread_count

TOLERANCE = 1e-8  # relative; machines differ in the last bits of a logarithm, and so of a draw
COPIES = 128  # episodes that are stepped together,
JOBS = 8_000_000  # unless they could hold more jobs than this


class Differs(ValueError):
    """A submitted episode is not what its replay gives."""

    def __init__(self, task: str, episode: SubmittedEpisode, how: str) -> None:
        super().__init__(f"{task}, run {episode.run}, seed {episode.seed}: {how}")
        self.task, self.run, self.seed = task, episode.run, episode.seed


def replay(submitted: SubmittedTask, scenario: Scenario, episodes: Sequence[SubmittedEpisode]) -> list[float]:
    """The objective of each of these episodes of it. Raises `Differs` for the first, by seed, that is not as stated."""
    objectives, by_seed = {}, sorted(episodes, key=lambda episode: episode.seed)
    for episode, found in zip(by_seed, _outcomes(scenario, by_seed), strict=True):
        if isinstance(found, str):
            raise Differs(submitted.task, episode, found)
        if not math.isclose(found, episode.objective, rel_tol=TOLERANCE, abs_tol=1e-12):
            how = f"the file gives the objective as {episode.objective:.10g}, and its allocations give {found:.10g}"
            raise Differs(submitted.task, episode, how)
        objectives[episode.run, episode.seed] = found
    return [objectives[episode.run, episode.seed] for episode in episodes]


def _outcomes(scenario: Scenario, episodes: Sequence[SubmittedEpisode]) -> Iterator[float | str]:
    """Each one's objective, or why it has none. They go in batches, so that an early fault is found early."""
    windows, entries = scenario.windows, len(scenario.layout.space)
    jobs = scenario.job_rate * (scenario.duration(scenario.horizon) + (windows.lead_in if windows else 0))
    copies = int(min(COPIES, JOBS / max(jobs, 1)))
    seeds: list[int] = []
    plans: list[Integers] = []
    for episode in episodes:
        try:
            if len(episode.allocations) != entries:
                raise ValueError(f"it has allocations for {len(episode.allocations)} entries, and not {entries}")
            if windows and windows.number(episode.seed) >= windows.count(scenario.horizon.amount):
                raise ValueError("the test stretch has no such window")
            plan = from_text(episode.allocations)
        except ValueError as error:
            yield from _together(scenario, seeds, plans)
            yield str(error)
            return
        if (
            len(plans) >= copies
            or (len(plans) + 1) * max(each.size for each in (plan, *plans)) > limits.SUBMITTED_UNITS
        ):
            yield from _together(scenario, seeds, plans)
            seeds, plans = [], []
        seeds.append(episode.seed)
        plans.append(plan)
    yield from _together(scenario, seeds, plans)


def _together(scenario: Scenario, seeds: list[int], plans: list[Integers]) -> Iterator[float | str]:
    if not plans:
        return
    lengths = np.array([len(plan) for plan in plans])
    units = np.zeros((lengths.max(), len(plans), plans[0].shape[1]), np.int64)
    for copy, plan in enumerate(plans):
        units[: len(plan), copy] = plan
    running = Episodes(scenario, len(plans), "allocation", "traffic", False, thread_count())
    running.reset(dict(enumerate(seeds)))
    _run_lead_ins(running, seeds)
    state = running.buffers.episodes
    for step, row in enumerate(units):
        if (resting := state["truncated"] | (lengths <= step)).all():
            break
        running.actions.buffer[:] = row
        running.step(resting)
        row[:] = running.buffers.allocations  # which differ from those asked for only if these are not feasible
    for copy, (plan, progress) in enumerate(zip(plans, running.progress(), strict=True)):
        steps = int(state["steps"][copy] - state["lead_in"][copy])
        if len(changed := np.flatnonzero((units[:steps, copy] != plan[:steps]).any(axis=1))):
            yield f"the allocation of step {changed[0] + 1} is outside the task's bounds or its budget"
        elif progress < 1:
            yield f"it stops after {steps:,} steps, before the horizon"
        elif steps < len(plan):
            yield f"it has {len(plan):,} steps, and the episode ends after {steps:,}"
        else:
            yield float(state["episode_objective"][copy])


def _run_lead_ins(running: Episodes, seeds: list[int]) -> None:
    """No action counts in a lead-in. So it is run as one interval, and once for all the training runs on a seed."""
    state, firsts = running.buffers.episodes, np.array([seeds.index(seed) for seed in seeds])
    leading, first = state["lead_in"] > 0, firsts == np.arange(len(seeds))
    if leading.any():
        state["steps"][leading] = state["lead_in"][leading] - 1
        running.step(~(leading & first))
        for copy in np.flatnonzero(leading & ~first).tolist():
            running.batch.overwrite(copy, firsts[copy])
            state[copy] = state[firsts[copy]]
