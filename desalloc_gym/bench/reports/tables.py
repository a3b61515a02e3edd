"""The table of each task and of each set of tasks, with their notes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from desalloc_gym.bench.evaluation import in_a_row, usual_seeds
from desalloc_gym.bench.leaderboard import Leaderboard
from desalloc_gym.bench.ranking import Row, TaskRanking, submission_notes
from desalloc_gym.bench.reports.naming import Unit, labels, mark_notes, marks, unit_of
from desalloc_gym.bench.scores import Interval
from desalloc_gym.bench.suite import BEST_OF, Overall, Standing
from desalloc_gym.registry import CEILINGS, TRANSFER
from desalloc_gym.report import Cell, Table

NAMED_TASKS = 4  # in a title
UNREACHABLE = {
    "optimal": " It is told the regime, so no real controller need be able to reach it.",
    "hindsight": " It knows the episode's future, so no real controller can reach it.",
}
CEILINGS_KNOW = {
    CEILINGS["model"]: "it has the true model, but sees only the past",
    CEILINGS["log"]: "it is told the next interval's counts",
}


def tabled_tasks(leaderboard: Leaderboard) -> list[TaskRanking]:
    """The tasks that get a table each. The whole transfer suite is shown by family instead."""
    by_family = leaderboard.suite and leaderboard.suite.families
    return [task for task in leaderboard.tasks if not (by_family and task.task in TRANSFER)]


def standing_tables(leaderboard: Leaderboard) -> list[tuple[Standing, Table]]:
    if not (suite := leaderboard.suite):
        return []
    names = labels(leaderboard.tasks)
    found = [(each, standing_table(each, names)) for each in suite.standings if each.suite != "transfer"]
    for standing in suite.families:
        if (split := str(standing.suite).removeprefix("all, ")) != standing.suite:
            title = f"Across the {len(standing.tasks)} {split} networks of the transfer suite"
            table = standing_table(standing, names)
            picked = [row.agent for row in standing.rows if row.agent in BEST_OF]
            notes = [f"{', '.join(picked)}: in each family, the best of that kind, picked after the fact."]
            found.append((standing, replace(table, title=title, notes=notes if picked else [])))
    return found


def finished_rows(ranking: TaskRanking) -> list[tuple[Cell, Row]]:
    """Best first, each with its rank. An informed agent with no rank stands where its objective puts it."""
    ranked, sign = [row for row in ranking.rows if row.rank is not None], ranking.scenario.layout.objective.sign
    rows = [*zip(places([row.rank for row in ranked]), ranked, strict=True)]
    rows += [(Cell(""), row) for row in ranking.rows if row.agent in ranking.informed]
    return sorted(rows, key=lambda pair: -sign * (pair[1].objective or 0.0))


def task_table(ranking: TaskRanking) -> Table:
    objective, unit = ranking.scenario.layout.objective, unit_of(ranking)
    headings = ["rank", "agent", "score", "95% interval", unit.heading, "moves", "ms/decision", "training steps"]
    rows = [[place, *_cells(row, unit)] for place, row in finished_rows(ranking)]
    if not any(row.training_steps for row in ranking.rows):
        headings, rows = headings[:-1], [row[:-1] for row in rows]
    better = "Higher" if objective.sign > 0 else "Lower"
    known = {True: " (exact)", False: " (the best that a search found)", None: ""}[ranking.reference_exact]
    scale = f"static scores 0, and {ranking.reference}{known} 1."
    scale += UNREACHABLE.get(ranking.reference, "")
    caption = f"{ranking.scenario.name}. {better} {objective} is better. {scale}"
    return Table(headings, rows, title=ranking.task, caption=caption, notes=_notes(ranking), text_columns=[1])


def overall_rows(standing: Standing) -> list[tuple[Cell, Overall]]:
    """Best first, each with its rank, and the informed agents among them."""
    rows = [*standing.rows, *standing.informed]
    return sorted(zip(places([row.rank for row in rows]), rows, strict=True), key=lambda pair: -pair[1].iqm)


def standing_table(standing: Standing, names: dict[str, str]) -> Table:
    rows = [
        [
            place,
            Cell(names.get(row.agent, row.agent)),
            Cell.of(row.iqm, ".3f"),
            _interval(row.iqm_interval),
            Cell.of(row.beats_next, ".2f"),
        ]
        for place, row in overall_rows(standing)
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
    usual = sorted({usual_seeds(task.scenario) for task in leaderboard.tasks if not in_a_row(task.scenario)})
    count, splits = leaderboard.seeds or " or ".join(map(str, usual)), " or ".join(leaderboard.splits)
    if leaderboard.seeds is None and any(in_a_row(task.scenario) for task in leaderboard.tasks):
        elsewhere = f", and elsewhere {count} evaluation seeds" if usual else ""
        notes.insert(0, f"Scored on every {splits} window of a log{elsewhere}.")
    elif not all(task.scenario.deterministic for task in leaderboard.tasks):
        fewer = f", or a log's {splits} windows if it has fewer" if splits else ""
        notes.insert(0, f"Evaluation seeds: {count}{fewer}.")
    elif several := dict.fromkeys(row.agent for task in leaderboard.tasks for row in task.rows if row.seeds > 1):
        notes.insert(0, f"Evaluation seeds: {count}, for {', '.join(several)} only.")
    notes.append("An informed agent knows what a real controller does not; only the references among them have ranks.")
    return [*notes, *left_out(leaderboard), *submission_notes(leaderboard.tasks)]


def left_out(leaderboard: Leaderboard) -> list[str]:
    names = ", ".join(leaderboard.left_out)
    return [f"Left out for their cost: {names}. Add --agent all to run them too."] * bool(names)


def _cells(row: Row, unit: Unit) -> list[Cell]:
    milliseconds = 1000 * (row.seconds_per_decision or 0.0)
    return [
        Cell(row.agent + marks([row])),
        Cell.of(row.score, ".3f"),
        _interval(row.score_interval),
        unit.cell(row.objective),
        Cell.of(row.moves, ",.1f"),
        Cell.of(milliseconds, ",.3f"),
        Cell.of(row.training_steps, ",.0f"),
    ]


def _interval(interval: Interval | None) -> Cell:
    return Cell("") if interval is None else Cell(f"[{interval[0]:z.3f}, {interval[1]:z.3f}]", interval[0])


def places(ranks: Sequence[int | None]) -> list[Cell]:
    """A rank that is shared has a "=" after it."""
    sharing = Counter(ranks)
    return [Cell(f"{rank}{'=' * (sharing[rank] > 1)}", at) if rank else Cell("") for at, rank in enumerate(ranks)]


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
    for agent in ranking.informed:
        why = CEILINGS_KNOW.get(agent.partition(":")[0], "it read the scenario or the regime")
        notes.append(f"{agent}: informed, and so not ranked: {why}.")
    notes += mark_notes([ranking])
    unranked: dict[tuple[str, str], list[str]] = {}
    for row in ranking.rows:
        if row.status != "ok":
            unranked.setdefault((row.status, row.reason), []).append(row.agent)
    return notes + [f"{', '.join(agents)}: {status}: {reason}" for (status, reason), agents in unranked.items()]
