"""How every table and picture names an agent, and gives an objective."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from desalloc_gym.bench.leaders import role
from desalloc_gym.bench.ranking import Row, TaskRanking
from desalloc_gym.model import shipped_id
from desalloc_gym.model.figures import FIGURES
from desalloc_gym.registry import PUBLIC_LOGS
from desalloc_gym.report import Cell, Clock
from desalloc_gym.search.question import in_seconds


def marks(rows: Sequence[Row]) -> str:
    """What follows the name of the agent with these rows."""
    ran = [row for row in rows if row.status == "ok"]
    informed = " (informed)" if ran and all(role(row) == "informed" for row in ran) else ""
    submitted = " †" if any(row.origin == "submitted" for row in rows) else ""
    return informed + submitted + ("‡" if any(row.beats_informed for row in rows) else "")


def labels(tasks: Iterable[TaskRanking]) -> dict[str, str]:
    """Each agent's name with its marks."""
    rows: dict[str, list[Row]] = {}
    for row in (row for task in tasks for row in task.rows):
        rows.setdefault(row.agent, []).append(row)
    return {agent: agent + marks(own) for agent, own in rows.items()}


def mark_notes(tasks: Iterable[TaskRanking]) -> list[str]:
    """The meaning of the marks of submitted agents, if they have any."""
    rows = [row for task in tasks for row in task.rows]
    notes = {
        "† Submitted: a replay cannot prove that its actions were chosen without knowing the future.": any(
            row.origin == "submitted" for row in rows
        ),
        "‡ It beats an informed ceiling or reference, which suggests that it knew more than a controller can.": any(
            row.beats_informed for row in rows
        ),
    }
    return [note for note, needed in notes.items() if needed]


class Unit(NamedTuple):
    """A task's objective as a person reads it."""

    objective: str
    name: str
    scale: float  # from the simulator's own unit
    decimals: int

    @property
    def heading(self) -> str:
        return f"{self.objective} ({self.name})"

    def cell(self, value: float | None) -> Cell:
        return Cell.of(None if value is None else self.scale * value, f",.{self.decimals}f")


def unit_of(task: TaskRanking) -> Unit:
    """The best and `static` get four figures. Only a shipped task's money is known to be dollars."""
    objective, clock = task.scenario.layout.objective, Clock(in_seconds(task.scenario))
    typical = [task.rows[0], *(row for row in task.rows if row.agent == "static")]
    smallest = min((abs(row.objective) for row in typical if row.objective), default=1.0)
    match FIGURES[objective].kind:
        case "share":
            scale, name = 100.0, "% of jobs"
        case "time":
            size, name = clock.unit(smallest)
            scale, name = 1 / size, name.strip() or "time units"
        case "rate":
            scale, name = (3600.0, "jobs an hour") if clock.seconds else (1.0, "per time unit")
        case "money" if clock.seconds:
            scale, name = 86_400.0, "dollars a day" if shipped_id(task.scenario, PUBLIC_LOGS) else "per day"
        case "money":
            scale, name = 1.0, "per time unit"
        case _:
            scale, name = 1.0, "sum of shares"
    exponent = int(f"{scale * smallest:e}".partition("e")[2] or 0)
    return Unit(str(objective), name, scale, min(max(3 - exponent, 0), 9))
