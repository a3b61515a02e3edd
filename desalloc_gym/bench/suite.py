"""Agents across tasks: the interquartile mean of their scores, and how often one beats another.

Intervals are bootstraps in which every task stays. Training runs are resampled within each task, and seeds for all
tasks together, since one seed gives like tasks the same draws. So are the windows of tasks on one stretch of a log.
"""

import functools
import itertools
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from desalloc_gym.bench.ranking import TaskRanking
from desalloc_gym.bench.scores import Floats, Interval, percentiles, ranks, shares
from desalloc_gym.model.windows import Stretch
from desalloc_gym.registry import PUBLISHED, RULES, SUITES, TRANSFER

RESAMPLES = 2_000
BEST_OF = {"best rule": RULES, "best published": PUBLISHED}  # stand in each family for its best agent of that kind


@dataclass(frozen=True)
class Overall:
    agent: str
    rank: int | None  # an informed agent has none
    iqm: float
    iqm_interval: Interval | None
    beats_next: float | None  # the probability, on these tasks


@dataclass(frozen=True)
class Comparison:
    agent: str
    other: str
    probability: float  # that `agent` has the better episode, on a task and a seed picked at random; a draw is half
    interval: Interval | None
    tasks: int  # those that both finished


@dataclass(frozen=True)
class Standing:
    suite: str | None  # None if the tasks are not divided into suites, or if it spans them
    tasks: list[str]
    rows: list[Overall]  # of the agents that have a score on each of those
    informed: list[Overall] = field(default_factory=list)


@dataclass(frozen=True)
class SuiteRanking:
    standings: list[Standing]  # on all the tasks with scores first
    beats: list[Comparison]
    families: list[Standing] = field(default_factory=list)  # of the transfer suite, by family and size and then by size

    def agents_by_wins(self) -> list[str]:
        """The agents, by their mean probability of beating another."""
        chances: dict[str, list[float]] = {}
        for comparison in self.beats:
            chances.setdefault(comparison.agent, []).append(comparison.probability)
        return sorted(chances, key=lambda agent: -fmean(chances[agent]))


class Seeds(NamedTuple):
    """Tasks with the same seeds are resampled together."""

    size: int
    stretch: Stretch | None = None  # of a log, if they are its windows in a row


class Gains(NamedTuple):
    """What an agent and the reference gained over `static` on a task."""

    task: str
    seeds: Seeds
    own: Floats  # by (training run, seed)
    room: Floats  # the reference's, by seed


class Resampled(NamedTuple):
    """A figure across tasks, and what each seed and each training run adds to it."""

    values: Floats  # on the episodes themselves, and then on each resample
    by_seed: list[tuple[Seeds, Floats]]  # for each task
    by_run: list[Floats]

    def minus(self, other: "Resampled") -> "Resampled":
        by_seed = [*self.by_seed, *((seeds, -theirs) for seeds, theirs in other.by_seed)]
        return Resampled(self.values - other.values, by_seed, self.by_run + other.by_run)

    @property
    def interval(self) -> Interval | None:
        joint: dict[Seeds, Floats] = {}
        for seeds, series in self.by_seed:
            joint[seeds] = joint.get(seeds, 0.0) + series
        if max(seeds.size for seeds in joint) == 1:
            return None
        independent = [series for seeds, series in joint.items() if not seeds.stretch]
        rows = [series for seeds, series in joint.items() if seeds.stretch]
        return percentiles(self.values[1:], float(self.values[0]), [*independent, *self.by_run], rows)


def by_suite(rankings: list[TaskRanking]) -> dict[str | None, list[TaskRanking]]:
    """Each suite that is here whole, and then the rest. Without two such suites the tasks stay together.

    A task that is in two of them counts in both.
    """
    by_task = {ranking.task: ranking for ranking in rankings}
    whole = {suite: tasks for suite, tasks in SUITES.items() if by_task.keys() >= set(tasks)}
    found: dict[str | None, list[TaskRanking]] = {
        suite: [by_task[task] for task in tasks] for suite, tasks in whole.items()
    }
    rest = [ranking for ranking in rankings if not any(ranking.task in tasks for tasks in whole.values())]
    if not rest:
        return found
    return found | {"other": rest} if len(found) > 1 or "transfer" in found else {None: rankings}


def rank_suite(rankings: list[TaskRanking]) -> SuiteRanking | None:
    """Few agents apply to every task, so a suite has a standing for each set of its tasks to which one is limited."""
    if len(rankings) < 2:
        return None
    agents = list(dict.fromkeys(agent for ranking in rankings for agent in ranking.finished))
    suites = by_suite(rankings)
    families = family_standings(suites["transfer"], agents) if "transfer" in suites else []
    sets: list[tuple[str | None, list[TaskRanking]]] = []
    if len(suites) > 1:
        sets += [(None, tasks) for tasks in _task_sets(rankings, ["static"])]
    sets += [
        (suite, tasks)
        for suite, own in suites.items()
        for tasks in _task_sets(own, ["static"] if suite == "transfer" else agents)
    ]
    beats = [found for pair in itertools.permutations(agents, 2) if (found := _compare(rankings, *pair))]
    return SuiteRanking([standing_on(suite, tasks, agents) for suite, tasks in sets], beats, families)


def family_standings(rankings: list[TaskRanking], agents: list[str]) -> list[Standing]:
    """A standing's `suite` is its family and split, such as "line, test", or "all, test"."""
    groups: dict[tuple[str, str], list[TaskRanking]] = {}
    for ranking in rankings:
        if ranking.rows[0].score is not None:
            groups.setdefault(TRANSFER[ranking.task][::2], []).append(ranking)
    standings, splits = [], defaultdict(list)
    for (family, split), own in groups.items():
        standings.append(standing := standing_on(f"{family}, {split}", own, agents))
        leaders = {name: [row.agent for row in standing.rows if row.agent in kind] for name, kind in BEST_OF.items()}
        for ranking in own:
            best = {name: ranking.finished[found[0]] for name, found in leaders.items() if found}
            splits[split].append(replace(ranking, finished=ranking.finished | best))
    # A kind with a single agent here would only repeat it.
    kinds = [name for name, kind in BEST_OF.items() if len(set(kind) & set(agents)) > 1]
    return standings + [standing_on(f"all, {split}", own, [*agents, *kinds]) for split, own in splits.items()]


def _task_sets(rankings: list[TaskRanking], agents: list[str]) -> list[list[TaskRanking]]:
    """The sets of two tasks or more on which these agents have scores, widest first."""
    scored = [ranking for ranking in rankings if ranking.rows[0].score is not None]
    sets = {tuple(n for n, ranking in enumerate(scored) if agent in ranking.finished) for agent in agents}
    return [[scored[n] for n in each] for each in sorted(sets, key=lambda each: (-len(each), each)) if len(each) > 1]


def standing_on(suite: str | None, rankings: list[TaskRanking], agents: list[str]) -> Standing:
    everywhere = [agent for agent in agents if all(agent in ranking.finished for ranking in rankings)]
    means = {agent: iqm_of(rankings, [agent] * len(rankings)) for agent in everywhere}
    order = sorted(means, key=lambda agent: -means[agent].values[0])
    certain = all(ranking.scenario.deterministic for ranking in rankings)
    places = ranks(len(order), lambda a, b: apart(means[order[a]].minus(means[order[b]]), certain))
    beats = [comparison.probability for pair in itertools.pairwise(order) if (comparison := _compare(rankings, *pair))]
    rows = [
        Overall(agent, rank, float(means[agent].values[0]), means[agent].interval, chance)
        for agent, rank, chance in zip(order, places, [*beats, None], strict=True)
    ]
    unranked = [agent for agent in rankings[0].informed if all(agent in ranking.informed for ranking in rankings)]
    means = {agent: iqm_of(rankings, [agent] * len(rankings)) for agent in unranked}
    informed = [Overall(agent, None, float(iqm.values[0]), iqm.interval, None) for agent, iqm in means.items()]
    return Standing(suite, [ranking.task for ranking in rankings], rows, informed)


def iqm_of(rankings: Sequence[TaskRanking], agents: Sequence[str]) -> Resampled:
    """The interquartile mean of the scores of one agent on each task."""
    gains = [_gains(ranking, agent) for ranking, agent in zip(rankings, agents, strict=True)]
    return resampled_iqm(gains, " ".join(dict.fromkeys(agents)))


def interquartile_mean(values: Floats, weights: Floats) -> Floats:
    """Along the last axis, the mean of the middle half by weight."""
    order = np.argsort(values, axis=-1)
    values, weights = np.take_along_axis(values, order, -1), np.take_along_axis(weights, order, -1)
    reached = np.cumsum(weights, axis=-1) / weights.sum(axis=-1, keepdims=True)
    kept = np.diff(np.clip(reached, 0.25, 0.75), axis=-1, prepend=0.25)
    return np.asarray((values * kept).sum(axis=-1) * 2 + 0.0)


def _seeds(ranking: TaskRanking, count: int) -> Seeds:
    windows = ranking.scenario.windows
    return Seeds(count, windows.stretch if windows and windows.tiled else None)


def _gains(ranking: TaskRanking, agent: str) -> Gains:
    found = ranking.finished | ranking.informed
    own, static, reference = (found[name].objectives for name in (agent, "static", ranking.reference))
    gains = own - static
    room = np.broadcast_to((reference - static)[0], gains.shape[1])
    return Gains(ranking.task, _seeds(ranking, len(room)), gains, room)


def _seed_draws(seeds: Seeds) -> Floats:
    return _draws(seeds.size, str(seeds.stretch or ""))


@functools.lru_cache(maxsize=256)
def _draws(count: int, *names: str) -> Floats:
    """The shares of the seeds, or of an agent's runs on a task. The first row is the sample itself."""
    stream = [zlib.crc32(name.encode(errors="replace")) for name in names]
    return np.vstack([np.full(count, 1 / count), shares(count, RESAMPLES, *stream)])


def resampled_iqm(tasks: Sequence[Gains], agent: str) -> Resampled:
    """An episode's score is its gain over `static` on that seed, over the reference's mean gain. Tasks weigh alike."""
    values, weights, scores = [], [], []
    for task, seeds, own, room in tasks:
        of_seeds, of_runs = _seed_draws(seeds), _draws(len(own), task, agent)
        with np.errstate(divide="ignore", invalid="ignore"):
            values.append(own.ravel() / (of_seeds * room).sum(axis=1, keepdims=True))
        scores.append(values[-1][0].reshape(own.shape))
        weights.append((of_runs[:, :, None] * of_seeds[:, None, :]).reshape(len(of_seeds), -1))
    with np.errstate(invalid="ignore"):
        means = interquartile_mean(np.hstack(values), np.hstack(weights))
    # An episode outside the middle half moves the mean no more than one at its edge. The reference's gain on a seed
    # divides all those inside it.
    own_weights = np.concatenate([each[0] for each in weights])
    quartiles = np.quantile(np.concatenate(scores, axis=None), [0.25, 0.75], method="inverted_cdf", weights=own_weights)
    by_seed, by_run = [], []
    for (_, seeds, _, room), table in zip(tasks, scores, strict=True):
        clipped = table.clip(*quartiles)
        by_seed.append((seeds, clipped.mean(axis=0) - np.mean(table * (table == clipped)) * room / room.mean()))
        by_run.append(clipped.mean(axis=1))
    return Resampled(means, by_seed, by_run)


def _compare(rankings: list[TaskRanking], agent: str, other: str) -> Comparison | None:
    common = [ranking for ranking in rankings if agent in ranking.finished and other in ranking.finished]
    if not common:
        return None
    chances, by_seed, by_run = [], [], []
    for ranking in common:
        first, second = (ranking.finished[name].objectives for name in (agent, other))
        wins = (1 + ranking.scenario.layout.objective.sign * np.sign(first[:, None] - second)) / 2  # (run, run, seed)
        draws = _draws(len(first), ranking.task, agent), _draws(len(second), ranking.task, other)
        seeds = _seeds(ranking, wins.shape[-1])
        chances.append(np.einsum("ra,rb,rs,abs->r", *draws, _seed_draws(seeds), wins))
        by_seed.append((seeds, wins.mean(axis=(0, 1))))
        by_run += [wins.mean(axis=(1, 2)), wins.mean(axis=(0, 2))]
    chance = Resampled(np.mean(chances, axis=0).round(12), by_seed, by_run)
    interval = chance.interval and (max(chance.interval[0], 0.0), min(chance.interval[1], 1.0))  # it was widened
    return Comparison(agent, other, float(chance.values[0]), interval, len(common))


def apart(difference: Resampled, deterministic: bool) -> bool:
    """Whether the interval of a paired difference leaves out 0."""
    if (interval := difference.interval) is None:
        return deterministic and bool(difference.values[0])
    return not interval[0] <= 0 <= interval[1]
