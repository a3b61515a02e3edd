"""The kinds of agent, and the informed ceiling of a task."""

from desalloc_gym.bench.ranking import Row, TaskRanking
from desalloc_gym.model import Scenario
from desalloc_gym.registry import CEILINGS, PUBLISHED, RULES, SHIPPED_AGENTS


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
