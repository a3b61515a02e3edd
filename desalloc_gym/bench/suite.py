"""Agents across tasks: the interquartile mean of their scores, and how often one beats another.

Intervals are stratified bootstraps: seeds and training runs are resampled within each task, and every task stays.
"""

import functools
import itertools
import zlib
from dataclasses import dataclass

import numpy as np

from desalloc_gym.bench.ranking import TaskBoard
from desalloc_gym.bench.scores import Floats, Interval, percentiles, ranks, shares

RESAMPLES = 2_000


@dataclass(frozen=True)
class Overall:
    agent: str
    rank: int
    iqm: float
    iqm_interval: Interval | None
    beats_next: float | None  # the probability, on these tasks


@dataclass(frozen=True)
class Duel:
    agent: str
    other: str
    probability: float  # that `agent` has the better episode, on a task and a seed picked at random; a draw is half
    interval: Interval | None
    tasks: int  # those that both finished


@dataclass(frozen=True)
class Standing:
    tasks: list[str]
    rows: list[Overall]  # of the agents that have a score on each of those


@dataclass(frozen=True)
class Suite:
    standings: list[Standing]  # on all the tasks with scores, and then on each smaller set to which an agent is limited
    beats: list[Duel]


def rank_suite(boards: list[TaskBoard]) -> Suite | None:
    if len(boards) < 2:
        return None
    scored = [board for board in boards if board.rows[0].score is not None]
    agents = list(dict.fromkeys(agent for board in boards for agent in board.finished))
    reaches = {tuple(n for n, board in enumerate(scored) if agent in board.finished) for agent in agents}
    widest_first = sorted((reach for reach in reaches if len(reach) > 1), key=lambda reach: (-len(reach), reach))
    standings = [_standing([scored[n] for n in reach], agents) for reach in widest_first]
    duels = [_duel(boards, *pair) for pair in itertools.permutations(agents, 2)]
    return Suite(standings, [duel for duel in duels if duel])


def _standing(boards: list[TaskBoard], agents: list[str]) -> Standing:
    means = {agent: _resampled_iqm(boards, agent) for agent in agents if all(agent in b.finished for b in boards)}
    order = sorted(means, key=lambda agent: -means[agent][0])
    certain = all(board.scenario.deterministic for board in boards)
    apart = [[_apart(means[a] - means[b], _seeds(boards, a, b), certain) for b in order] for a in order]
    beats = [duel.probability for pair in itertools.pairwise(order) if (duel := _duel(boards, *pair))]
    rows = [
        Overall(agent, rank, float(means[agent][0]), _interval(means[agent], _seeds(boards, agent)), chance)
        for agent, rank, chance in zip(order, ranks(apart), [*beats, None], strict=True)
    ]
    return Standing([board.task for board in boards], rows)


def interquartile_mean(values: Floats, weights: Floats) -> Floats:
    """Along the last axis, the mean of the middle half by weight."""
    order = np.argsort(values, axis=-1)
    values, weights = np.take_along_axis(values, order, -1), np.take_along_axis(weights, order, -1)
    reached = np.cumsum(weights, axis=-1) / weights.sum(axis=-1, keepdims=True)
    kept = np.diff(np.clip(reached, 0.25, 0.75), axis=-1, prepend=0.25)
    return np.asarray((values * kept).sum(axis=-1) * 2 + 0.0)


@functools.lru_cache(maxsize=64)
def _draws(count: int, task: str, agent: str | None = None) -> Floats:
    """The shares of a task's seeds, or of an agent's runs on it. The first row is the sample itself."""
    stream = [zlib.crc32(name.encode(errors="replace")) for name in (task, agent) if name is not None]
    return np.vstack([np.full(count, 1 / count), shares(count, RESAMPLES, *stream)])


def _resampled_iqm(boards: list[TaskBoard], agent: str) -> Floats:
    """An episode's score is its gain over `static` on that seed, over the reference's mean gain. Tasks weigh alike."""
    values, weights = [], []
    for board in boards:
        own, static, reference = (board.finished[name].objectives for name in (agent, "static", board.reference))
        of_seeds, of_runs = _draws(own.shape[1], board.task), _draws(len(own), board.task, agent)
        room = (of_seeds * (reference - static)).sum(axis=1, keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            values.append((own - static).ravel() / room)
        weights.append((of_runs[:, :, None] * of_seeds[:, None, :]).reshape(len(room), -1))
    with np.errstate(invalid="ignore"):
        return interquartile_mean(np.hstack(values), np.hstack(weights))


def _duel(boards: list[TaskBoard], agent: str, other: str) -> Duel | None:
    common = [board for board in boards if agent in board.finished and other in board.finished]
    if not common:
        return None
    chances = []
    for board in common:
        first, second = (board.finished[name].objectives for name in (agent, other))
        wins = (1 + board.scenario.layout.objective.sign * np.sign(first[:, None] - second)) / 2  # (run, run, seed)
        draws = _draws(len(first), board.task, agent), _draws(len(second), board.task, other)
        chances.append(np.einsum("ra,rb,rs,abs->r", *draws, _draws(wins.shape[2], board.task), wins))
    resampled = np.mean(chances, axis=0).round(12)
    return Duel(agent, other, float(resampled[0]), _interval(resampled, _seeds(common, agent, other)), len(common))


def _seeds(boards: list[TaskBoard], *agents: str) -> int:
    return max(board.finished[agent].objectives.shape[1] for board in boards for agent in agents)


def _interval(resampled: Floats, seeds: int) -> Interval | None:
    return percentiles(resampled[1:], float(resampled[0]), seeds) if seeds > 1 else None


def _apart(differences: Floats, seeds: int, deterministic: bool) -> bool:
    if (interval := _interval(differences, seeds)) is None:
        return deterministic and bool(differences[0])
    return not interval[0] <= 0 <= interval[1]
