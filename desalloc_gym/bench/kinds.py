"""Which kind of agent wins on each suite. On every task, a kind is represented by its best agent there."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from desalloc_gym.bench.ranking import Row, TaskRanking
from desalloc_gym.bench.scores import Interval
from desalloc_gym.bench.suite import by_suite, standing_on
from desalloc_gym.model import Scenario
from desalloc_gym.registry import CEILINGS, PUBLISHED, RULES, SHIPPED_AGENTS

KINDS = ("rule", "published", "ours", "learned", "yours")


class KindScore(NamedTuple):
    kind: str
    rank: int
    iqm: float
    interval: Interval | None
    agents: list[str]  # those that were its best on some task, most often first


class Contest(NamedTuple):
    suite: str | None
    tasks: list[str]  # those that have scores
    kinds: list[KindScore]  # best first, and only those with a score on every one


def kind_of(row: Row) -> str | None:
    """None for a baseline or a reference. The kind "informed" is in no contest."""
    name = row.agent.partition(":")[0]
    if name in CEILINGS.values():
        return "informed"
    if name not in SHIPPED_AGENTS:
        return "yours"
    if SHIPPED_AGENTS[name].startswith("learned."):
        return "learned"
    return "rule" if name in RULES else "published" if name in PUBLISHED else "ours" if name == "adaptive" else None


def ceiling_agent(scenario: Scenario) -> str:
    """The informed controller that shows what is left to win on this task. It may decline it."""
    return CEILINGS["log" if scenario.traces else "model"]


def ceiling(ranking: TaskRanking) -> Row | None:
    """The row of the task's informed ceiling, if that agent has a score there. It has no rank."""
    name = ceiling_agent(ranking.scenario)
    return next((row for row in ranking.rows if row.agent == name and row.score is not None), None)


def contests(rankings: list[TaskRanking]) -> list[Contest]:
    found = (_contest(suite, tasks) for suite, tasks in by_suite(rankings).items())
    return [contest for contest in found if contest.kinds]


def _contest(suite: str | None, rankings: list[TaskRanking]) -> Contest:
    scored = [ranking for ranking in rankings if ranking.rows[0].score is not None]
    bests = [{kind_of(row): row.agent for row in reversed(task.rows) if row.rank is not None} for task in scored]
    kinds = [kind for kind in KINDS if scored and all(kind in best for best in bests)]
    if not kinds:
        return Contest(suite, [], [])
    # The keys have a space, as no agent's name begins.
    stand_ins = [
        replace(task, finished=task.finished | {f" {kind}": task.finished[best[kind]] for kind in kinds})
        for task, best in zip(scored, bests, strict=True)
    ]
    standing, scores = standing_on(suite, stand_ins, [f" {kind}" for kind in kinds]), []
    for row in standing.rows:
        agents = Counter(best[row.agent[1:]] for best in bests).most_common()
        scores.append(KindScore(row.agent[1:], row.rank, row.iqm, row.iqm_interval, [agent for agent, _ in agents]))
    return Contest(suite, standing.tasks, scores)
