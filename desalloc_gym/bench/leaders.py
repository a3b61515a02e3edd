"""Who leads on each suite, among the controllers that are not informed, and what is left to win.

The rules, the published controllers and the learned policies are each represented on every task by their best there.
A score is the mean on one task, and the interquartile mean on several.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from desalloc_gym.bench.evaluation import INFORMED
from desalloc_gym.bench.kinds import ceiling, kind_of
from desalloc_gym.bench.ranking import Row, TaskRanking
from desalloc_gym.bench.scores import Interval
from desalloc_gym.bench.suite import Resampled, apart, by_suite, iqm_of

RIVALS = ("rule", "learned", "published")  # the kinds that have many agents
OWN = ("yours", "submitted")  # each of these stands for itself
CONTROLLERS = (*RIVALS, "ours", *OWN)


@dataclass(frozen=True, eq=False)
class Contender:
    kind: str
    rows: list[Row]  # its agent's on each task
    score: float
    interval: Interval | None
    resampled: Resampled | None = None  # on several tasks

    @property
    def agents(self) -> list[str]:
        """The one that it is on most tasks comes first."""
        return [agent for agent, _ in Counter(row.agent for row in self.rows).most_common()]


class Headroom(NamedTuple):
    """On the tasks where an informed ceiling ran."""

    ceiling: Contender
    best: Contender
    apart: bool


class Contest(NamedTuple):
    suite: str | None
    tasks: list[TaskRanking]  # those that have scores
    contenders: list[Contender]  # best first, and only those with a score on every task
    leaders: list[Contender]  # the first, and those that tie with it, even if they are not the best of their kind
    runner_up: Contender | None  # the best controller that is told apart from the first
    everyone: list[Contender]  # the contenders, and each other agent with a score on every task
    headroom: Headroom | None


def role(row: Row) -> str:
    """One of `CONTROLLERS`, or "informed" or "baseline"."""
    if row.informed or (row.agent in INFORMED and row.origin != "submitted"):
        return "informed"
    return "submitted" if row.origin == "submitted" else kind_of(row) or "baseline"


def entrant(row: Row) -> tuple[str, str]:
    """Its role and, unless that is a kind of rival, its agent."""
    return role(row), "" if role(row) in RIVALS else row.agent


def contests(rankings: list[TaskRanking]) -> list[Contest]:
    """One for each suite on which some controller has a score."""
    found = []
    for suite, tasks in by_suite(rankings).items():
        scored = [task for task in tasks if task.rows[0].score is not None]
        if any(map(controllers, scored)):
            found.append(_contest(suite, scored))
    return found


def controllers(task: TaskRanking) -> list[Row]:
    """The ranked ones that are not informed, best first."""
    return [row for row in task.rows if row.rank is not None and role(row) in CONTROLLERS]


def contender(tasks: Sequence[TaskRanking], rows: Sequence[Row]) -> Contender:
    """The agents of these rows, one on each task, as if they were one."""
    if len(rows) == 1:
        return Contender(role(rows[0]), [*rows], rows[0].score or 0.0, rows[0].score_interval)
    kind = "informed" if any(role(row) == "informed" for row in rows) else role(rows[0])
    iqm = iqm_of(tasks, [row.agent for row in rows])
    return Contender(kind, [*rows], float(iqm.values[0]), iqm.interval, iqm)


def _contest(suite: str | None, tasks: list[TaskRanking]) -> Contest:
    contenders = _contenders(tasks)
    by_agent = [{row.agent: row for row in task.rows if row.score is not None} for task in tasks]
    everywhere = [[rows[agent] for rows in by_agent] for agent in by_agent[0] if all(agent in r for r in by_agent)]
    others = [contender(tasks, rows) for rows in everywhere if all(rows != each.rows for each in contenders)]
    everyone = sorted([*contenders, *others], key=lambda each: -each.score)
    return Contest(suite, tasks, contenders, *_race(tasks, contenders, everyone), everyone, _headroom(tasks))


def _race(
    tasks: list[TaskRanking], contenders: list[Contender], everyone: list[Contender]
) -> tuple[list[Contender], Contender | None]:
    """The leaders and the runner-up. As with ranks, the lead is shared down to the first contender that is behind."""
    leaders = contenders[:1]
    behind: list[Contender] = []
    for each in everyone if contenders else []:
        if each.kind not in CONTROLLERS or any(set(each.agents) <= set(leader.agents) for leader in leaders):
            continue
        (behind if _apart(tasks, each, leaders[0]) else leaders).append(each)
        if each in contenders and each in behind:
            break
    return leaders, next(iter(behind), None)


def _contenders(tasks: list[TaskRanking]) -> list[Contender]:
    bests = [{entrant(row): row for row in reversed(controllers(task))} for task in tasks]
    everywhere = [key for key in reversed(bests[0]) if all(key in best for best in bests)]
    found = [contender(tasks, [best[key] for best in bests]) for key in everywhere]
    return sorted(found, key=lambda each: -each.score)


def _headroom(tasks: list[TaskRanking]) -> Headroom | None:
    rows = {place: row for place, task in enumerate(tasks) if (row := ceiling(task))}
    covered = [tasks[place] for place in rows]
    if not covered or not (contenders := _contenders(covered)):
        return None
    informed = contender(covered, [*rows.values()])
    return Headroom(informed, contenders[0], _apart(covered, informed, contenders[0]))


def _apart(tasks: list[TaskRanking], one: Contender, other: Contender) -> bool:
    if one.resampled is None or other.resampled is None:
        return other.rows[0].agent not in one.rows[0].tied_with
    return apart(one.resampled.minus(other.resampled), all(task.scenario.deterministic for task in tasks))
