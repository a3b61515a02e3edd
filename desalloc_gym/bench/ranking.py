"""A task's episodes as ranked rows."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from desalloc_gym.bench.curves import Points, as_scores
from desalloc_gym.bench.evaluation import INFORMED, in_a_row, is_shipped, reference_of
from desalloc_gym.bench.runner.episode_requests import Failure, Pairing, Result
from desalloc_gym.bench.scores import Floats, Interval, Score, ranks, score, told_apart
from desalloc_gym.model import Scenario
from desalloc_gym.registry import CEILINGS


@dataclass(frozen=True)
class Finished:
    """All the episodes of one agent on one task, by run and then by seed."""

    pairing: Pairing
    results: list[Result]
    by_seed: dict[int, float]  # the first run's objectives; a baseline also has them on the learning curves' seeds
    origin: str = "run"  # or "shipped" or "submitted", if its episodes come from a submission
    declared: dict[str, str] = field(default_factory=dict)  # by a submission's authors

    @property
    def informed(self) -> bool:
        return any(result.episode.informed for result in self.results)

    @cached_property
    def objectives(self) -> Floats:
        return np.array([result.episode.objective for result in self.results]).reshape(len(self.pairing.runs), -1)


@dataclass(frozen=True)
class Row:
    """A row of leaderboard.json."""

    task: str
    agent: str
    reference: str
    status: str = "ok"
    reason: str = ""  # why there is no score
    rank: int | None = None
    tied_with: list[str] = field(default_factory=list)  # all from which it cannot be told apart
    score: float | None = None
    score_interval: Interval | None = None
    objective: float | None = None
    seeds: int = 0
    runs: int = 0
    moves: float | None = None  # in an episode
    seconds_per_decision: float | None = None
    training_steps: int | None = None  # of one run
    informed: bool = False  # it read the scenario or the regime, and has a rank only if it is a reference
    origin: str = "run"  # or "shipped" or "submitted"
    declared: dict[str, str] = field(default_factory=dict)  # what a submitted agent was `told`, and its `link`
    beats_informed: list[str] = field(default_factory=list)  # the ceilings and references that a submitted one beats


@dataclass(frozen=True)
class TaskRanking:
    task: str
    scenario: Scenario
    rows: list[Row]  # best first, and then those that were not ranked
    finished: dict[str, Finished]  # of the ranked agents
    informed: dict[str, Finished] = field(default_factory=dict)

    @property
    def reference(self) -> str:
        return reference_of(self.scenario)

    @property
    def reference_exact(self) -> bool | None:
        """Whether the reference's allocations are proved best, and not only the best that a search found."""
        found = self.finished.get(self.reference)
        if found is None:
            return None
        if self.reference in ("optimal", "hindsight"):
            return self.reference == "optimal"
        return all(best.exact for _, best in found.pairing.best)

    def curves(self, agent: str) -> list[Points]:
        """The score by training steps, for each of the agent's runs that has a curve. The task must have scores."""
        baselines = self.finished["static"].by_seed, self.finished[self.reference].by_seed
        sign = self.scenario.layout.objective.sign
        return [
            points for curve in self.finished[agent].pairing.curves if (points := as_scores(curve, *baselines, sign))
        ]


def rank_task(task: str, scenario: Scenario, agents: dict[str, Finished | Failure]) -> TaskRanking:
    sign, reference = scenario.layout.objective.sign, reference_of(scenario)
    done = {agent: found for agent, found in agents.items() if isinstance(found, Finished)}
    unranked = [agent for agent in done if done[agent].informed and agent not in INFORMED]
    order = [agent for agent in done if agent not in unranked]
    order.sort(key=lambda agent: (-sign * done[agent].objectives.mean(), agent != reference))
    by_score = in_a_row(scenario) and _score(done, reference, scenario).value is not None
    room = done[reference].objectives[0] - done["static"].objectives[0] if by_score else None
    kind = scenario.deterministic, in_a_row(scenario), room
    apart = np.zeros((len(order), len(order)), bool)
    for (i, first), (j, second) in itertools.combinations(enumerate(order), 2):
        apart[i, j] = apart[j, i] = told_apart(done[first].objectives, done[second].objectives, *kind)
    rows = []
    for agent, rank, told in zip(order, ranks(len(order), apart.item), apart, strict=True):
        tied = [other for other, differs in zip(order, told, strict=True) if not differs and other != agent]
        value, interval, reason = _score(done, agent, scenario)
        rows.append(Row(task, agent, reference, "ok", reason, rank, tied, value, interval, **_figures(done[agent])))
    for agent in unranked:
        tied = [other for other in order if not told_apart(done[agent].objectives, done[other].objectives, *kind)]
        value, interval, reason = _score(done, agent, scenario)
        rows.append(Row(task, agent, reference, "ok", reason, None, tied, value, interval, **_figures(done[agent])))
    ceilings = [agent for agent in done if agent in (*CEILINGS.values(), reference) and agent != "best-static"]
    for place, row in enumerate(rows):
        if row.origin == "submitted":
            own, theirs = done[row.agent].objectives, {agent: done[agent].objectives for agent in ceilings}
            behind = [agent for agent in ceilings if sign * (own.mean() - theirs[agent].mean()) > 0]
            rows[place] = replace(row, beats_informed=[a for a in behind if told_apart(own, theirs[a], *kind)])
    rows += [Row(task, agent, reference, *found) for agent, found in agents.items() if isinstance(found, Failure)]
    return TaskRanking(
        task, scenario, rows, {agent: done[agent] for agent in order}, {agent: done[agent] for agent in unranked}
    )


def submission_notes(rankings: Sequence[TaskRanking]) -> list[str]:
    """What a reader has to know about the submitted agents."""
    rows = [row for ranking in rankings for row in ranking.rows if row.origin == "submitted"]
    if not (declared := {row.agent: row.declared for row in rows}):
        return []
    notes = [f"Submitted, and scored by replay, with times and training steps as declared: {', '.join(declared)}."]
    for agent, given in declared.items():
        if beaten := [f"{other} on {row.task}" for row in rows if row.agent == agent for other in row.beats_informed]:
            notes.append(f"{agent} beats agents that are told what no real controller knows: {', '.join(beaten)}.")
        if words := [f'{what} "{given[key]}"' for key, what in (("told", "was told"), ("link", "is at")) if given[key]]:
            notes.append(f"Its authors declare that {agent} {' and '.join(words)}.")
    return notes


def _score(done: dict[str, Finished], agent: str, scenario: Scenario) -> Score:
    sign, reference = scenario.layout.objective.sign, reference_of(scenario)
    for baseline in ("static", reference):
        if baseline not in done:
            return Score(None, None, f"{baseline} did not finish")
    static, best = done["static"].objectives[0], done[reference].objectives[0]
    return score(done[agent].objectives, static, best, sign, reference, is_shipped(scenario), in_a_row(scenario))


def _figures(found: Finished) -> dict[str, Any]:
    episodes = [result.episode for result in found.results]
    return {
        "objective": float(found.objectives.mean()),
        "informed": found.informed,
        "origin": found.origin,
        "declared": found.declared,
        "seeds": len(found.pairing.seeds),
        "runs": len(found.pairing.runs),
        "moves": float(np.mean([episode.moves for episode in episodes])),
        "seconds_per_decision": sum(e.seconds for e in episodes) / sum(e.decisions for e in episodes),
        "training_steps": found.pairing.training_steps,
    }
