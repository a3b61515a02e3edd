"""The table of each task and of each set of tasks, with their notes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from desalloc_gym.bench.evaluation import usual_seeds
from desalloc_gym.bench.leaderboard import Leaderboard
from desalloc_gym.bench.ranking import Row, TaskRanking
from desalloc_gym.bench.scores import Interval
from desalloc_gym.bench.suite import BEST_OF, Standing
from desalloc_gym.registry import TRANSFER
from desalloc_gym.report import Cell, Table

NAMED_TASKS = 4  # in a title
UNREACHABLE = {
    "optimal": " It is told the regime, so no real controller need be able to reach it.",
    "hindsight": " It knows the episode's future, so no real controller can reach it.",
}


def tabled_tasks(leaderboard: Leaderboard) -> list[TaskRanking]:
    """The tasks that get a table each. The whole transfer suite is shown by family instead."""
    by_family = leaderboard.suite and leaderboard.suite.families
    return [task for task in leaderboard.tasks if not (by_family and task.task in TRANSFER)]


def standing_tables(leaderboard: Leaderboard) -> list[tuple[Standing, Table]]:
    if not (suite := leaderboard.suite):
        return []
    found = [(each, standing_table(each)) for each in suite.standings if each.suite != "transfer"]
    for standing in suite.families:
        if (split := str(standing.suite).removeprefix("all, ")) != standing.suite:
            title = f"Across the {len(standing.tasks)} {split} networks of the transfer suite"
            picked = [row.agent for row in standing.rows if row.agent in BEST_OF]
            notes = [f"{', '.join(picked)}: in each family, the best of that kind, picked after the fact."]
            found.append((standing, replace(standing_table(standing), title=title, notes=notes if picked else [])))
    return found


def task_table(ranking: TaskRanking) -> Table:
    objective = ranking.scenario.layout.objective
    ranked = [row for row in ranking.rows if row.rank is not None]
    headings = ["rank", "agent", "score", "95% interval", str(objective), "moves", "ms/decision", "training steps"]
    decimals = _decimals([row.objective or 0.0 for row in ranked])
    rows = [
        [place, *_cells(row, decimals)]
        for place, row in zip(places([row.rank or 0 for row in ranked]), ranked, strict=True)
    ]
    if not any(row.training_steps for row in ranked):
        headings, rows = headings[:-1], [row[:-1] for row in rows]
    better = "Higher" if objective.sign > 0 else "Lower"
    known = {True: " (exact)", False: " (the best that a search found)", None: ""}[ranking.reference_exact]
    scale = f"static scores 0, and {ranking.reference}{known} 1."
    scale += UNREACHABLE.get(ranking.reference, "")
    caption = f"{ranking.scenario.name}. {better} {objective} is better. {scale}"
    return Table(headings, rows, title=ranking.task, caption=caption, notes=_notes(ranking), text_columns=[1])


def standing_table(standing: Standing) -> Table:
    rows = [
        [place, Cell(row.agent), Cell.of(row.iqm, ".3f"), _interval(row.iqm_interval), Cell.of(row.beats_next, ".2f")]
        for place, row in zip(places([row.rank for row in standing.rows]), standing.rows, strict=True)
    ]
    caption = "The interquartile mean (IQM) of the episodes' scores, for the agents that ran on each of these tasks."
    headings = ["rank", "agent", "IQM", "95% interval", "P(beats next)"]
    table = Table(headings, rows, caption=caption, text_columns=[1])
    if len(standing.tasks) <= NAMED_TASKS:
        return replace(table, title=f"Across {', '.join(standing.tasks)}")
    title = " ".join(filter(None, ["Across", str(len(standing.tasks)), standing.suite, "tasks"]))
    return replace(table, title=title, notes=[f"The tasks: {', '.join(standing.tasks)}."])


def footnotes(leaderboard: Leaderboard) -> list[str]:
    notes = ["Agents that share a rank (=) cannot be told apart from the first of them."]
    counts = sorted({leaderboard.seeds or usual_seeds(task.scenario) for task in leaderboard.tasks})
    count = f"{counts[0]} to {counts[-1]} by task" if len(counts) > 1 else counts[0]
    if not all(task.scenario.deterministic for task in leaderboard.tasks):
        splits = " or ".join(leaderboard.splits)
        fewer = f", or a log's {splits} windows if it has fewer" if splits else ""
        notes.insert(0, f"Evaluation seeds: {count}{fewer}.")
    elif several := dict.fromkeys(row.agent for task in leaderboard.tasks for row in task.rows if row.seeds > 1):
        notes.insert(0, f"Evaluation seeds: {count}, for {', '.join(several)} only.")
    if leaderboard.left_out:
        notes.append(f"Left out for their cost: {', '.join(leaderboard.left_out)}. Add --agent all to run them too.")
    return notes


def _cells(row: Row, decimals: int) -> list[Cell]:
    milliseconds = 1000 * (row.seconds_per_decision or 0.0)
    return [
        Cell(row.agent),
        Cell.of(row.score, ".3f"),
        _interval(row.score_interval),
        Cell.of(row.objective, f",.{decimals}f"),
        Cell.of(row.moves, ",.1f"),
        Cell.of(milliseconds, ",.3f"),
        Cell.of(row.training_steps, ",.0f"),
    ]


def _decimals(values: Sequence[float]) -> int:
    """Enough for four figures of the smallest value, and the same down a column."""
    smallest = min((abs(value) for value in values if value), default=1.0)
    return min(max(3 - int(f"{smallest:e}".split("e")[1]), 0), 9)


def _interval(interval: Interval | None) -> Cell:
    return Cell("") if interval is None else Cell(f"[{interval[0]:z.3f}, {interval[1]:z.3f}]", interval[0])


def places(ranks: list[int]) -> list[Cell]:
    """A rank that is shared has a "=" after it."""
    sharing = Counter(ranks)
    return [Cell(f"{rank}=" if sharing[rank] > 1 else str(rank), place) for place, rank in enumerate(ranks)]


def _notes(ranking: TaskRanking) -> list[str]:
    notes = []
    if ranking.rows[0].status == "ok" and ranking.rows[0].score is None:
        notes.append(f"No scores: {ranking.rows[0].reason}. The objective ranks.")
    if ranking.scenario.deterministic:
        notes.append("The task has no randomness, so an agent with none of its own is run once and has no interval.")
    if windows := ranking.scenario.windows:
        count = max(row.seeds for row in ranking.rows)
        held = windows.count(ranking.scenario.horizon.amount)
        which = f"the first {count} of the {held}" if windows.tiled and count < held else count
        notes.append(f"An episode is one of {which} windows in the log's {windows.split} stretch.")
    for row in ranking.rows:
        if row.agent in ranking.informed:
            figures = f"{ranking.scenario.layout.objective} {row.objective:.4g}"
            figures += "" if row.score is None else f", score {row.score:.3f}"
            notes.append(f"{row.agent}: informed, and so not ranked: it read the scenario or the regime ({figures}).")
    unranked: dict[tuple[str, str], list[str]] = {}
    for row in ranking.rows:
        if row.status != "ok":
            unranked.setdefault((row.status, row.reason), []).append(row.agent)
    return notes + [f"{', '.join(agents)}: {status}: {reason}" for (status, reason), agents in unranked.items()]
