"""The page's pictures, which the browser draws from pictures.html.

Positions are percentages, so a picture fits a phone and its text keeps its size. And there may be one for each agent on
each task, which would take Matplotlib minutes.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from desalloc_gym.bench.curves import Points
from desalloc_gym.bench.leaders import Contest, role
from desalloc_gym.bench.ranking import TaskRanking
from desalloc_gym.bench.reports import verdict
from desalloc_gym.bench.reports.naming import labels
from desalloc_gym.bench.reports.tables import finished_rows, overall_rows
from desalloc_gym.bench.scores import Interval
from desalloc_gym.bench.suite import Standing, SuiteRanking
from desalloc_gym.report import Html
from desalloc_gym.report.forms import templates
from desalloc_gym.util.tables import Floats

CURVE_POINTS = 120
LOWEST_SCORE = -0.5  # one bad agent should not squeeze the rest together
COLOURS = 12  # as many as pictures.html has
BASELINES = ("oracle", "best-static", "static")
CONTROLLERS = 4  # beside the learning curves; more lines could not be told apart


@dataclass(frozen=True)
class Axis:
    low: float
    high: float

    @classmethod
    def over(cls, values: Sequence[float], *, margin: float = 0.04) -> "Axis":
        low, high = min(values), max(values)
        pad = margin * (high - low) if high > low else abs(high) / 2 or 1.0
        return cls(low - pad, high + pad)

    def at(self, value: float) -> float:
        return round(100 * (value - self.low) / (self.high - self.low), 2)

    def within(self, value: float) -> float:
        return min(max(self.at(value), 0.0), 100.0)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        values = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)
        return [(self.at(value), _short(value)) for value in values if 0 <= self.at(value) <= 100]


class LogAxis(Axis):
    def at(self, value: float) -> float:
        return round(100 * math.log(value / self.low) / math.log(self.high / self.low), 2)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        digits = (1,) if self.high > 100 * self.low else (1, 2, 5) if self.high > 5 * self.low else range(1, 10)
        powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
        values = [digit * 10.0**power for power in powers for digit in digits]
        return [(self.at(value), _short(value)) for value in values if self.low <= value <= self.high]


class Dot(NamedTuple):
    label: str
    value: float
    interval: Interval | None
    informed: bool


class Dots(NamedTuple):
    axis: Axis
    dots: list[Dot]


class Line(NamedTuple):
    label: str
    colour: int
    points: str  # as SVG takes them
    dashed: bool = False


class Chart(NamedTuple):
    x: Axis
    y: Axis
    x_label: str
    lines: list[Line]

    @property
    def legend(self) -> list[Line]:
        return list({line.label: line for line in self.lines}.values())


class Strips(NamedTuple):
    """A row for each entry. On shared axes, entries with equal units would hide each other."""

    x: Axis
    most: int  # the units at the top of every row
    x_label: str
    points: dict[str, str]  # by entry, as SVG takes them


def styles() -> Html:
    """What all the pictures need, once on a page."""
    return _drawn("styles")


def contest_bars(contest: Contest) -> Html | None:
    """The contenders' scores, on an axis that is cut off a quarter beyond 0 and 1."""
    if not (bars := [(verdict.short_name(contest, each), each) for each in verdict.pictured(contest)]):
        return None
    values = [end for _, each in bars for end in each.interval or [each.score]]
    axis = Axis(max(min(0.0, *values), -0.25), min(max(1.0, *values), 1.25))
    return _drawn("contest", axis, bars, contest.leaders, verdict.scale(contest))


def task_pictures(task: TaskRanking) -> Html:
    """The scores, the learning curves, and each agent's allocations beside the reference's."""
    names = labels([task])
    dots = [
        Dot(names[row.agent], row.score, row.score_interval, role(row) == "informed")
        for _, row in finished_rows(task)
        if row.score is not None
    ]
    charts = allocation_charts(task)
    reference = charts.pop(task.reference, None)
    return _drawn("task", task, names, score_plot(dots), learning_chart(task), charts, reference)


def standing_plot(standing: Standing, tasks: list[TaskRanking]) -> Html | None:
    names = labels(tasks)
    informed = {
        row.agent for task in tasks if task.task in standing.tasks for row in task.rows if role(row) == "informed"
    }
    dots = [
        Dot(names.get(row.agent, row.agent), row.iqm, row.iqm_interval, row.agent in informed)
        for _, row in overall_rows(standing)
    ]
    return (plot := score_plot(dots)) and _drawn("show_scores", plot, "IQM, with its 95% interval")


def comparison_grid(suite: SuiteRanking, tasks: list[TaskRanking]) -> Html:
    beats = {(comparison.agent, comparison.other): comparison for comparison in suite.beats}
    return _drawn("comparisons", suite.agents_by_wins(), labels(tasks), beats)


def _drawn(macro: str, *arguments: object) -> Html:
    return Html(str(getattr(_macros(), macro)(*arguments)))


_macros = functools.cache(lambda: templates("desalloc_gym.bench.reports").get_template("pictures.html").module)


def score_plot(dots: list[Dot]) -> Dots | None:
    ends = [max(end, LOWEST_SCORE) for dot in dots for end in (dot.value, *(dot.interval or ()))]
    return Dots(Axis.over([0.0, 1.0, *ends]), dots) if dots else None


def learning_chart(ranking: TaskRanking) -> Chart | None:
    """Each training run's score by its steps, against level lines for the baselines and the best controllers."""
    scored = [(row, row.score) for row in ranking.rows if row.rank and row.score is not None]
    curves = {row.agent: runs for row, _ in scored if (runs := list(map(_thinned, ranking.curves(row.agent))))}
    if not curves:
        return None
    untrained = {row.agent: score for row, score in scored if not (row.agent in curves or row.training_steps)}
    best = [agent for agent, score in untrained.items() if score > 0 and agent not in BASELINES][:CONTROLLERS]
    levels = {agent: score for agent, score in untrained.items() if agent in (*BASELINES, *best)}
    steps, scores = np.vstack([curve for runs in curves.values() for curve in runs]).T
    x = LogAxis(steps.min() / 1.25, steps.max() * 1.25)
    y = Axis.over([*levels.values(), *scores.clip(LOWEST_SCORE)])
    colour = {agent: number % COLOURS for number, agent in enumerate([*curves, *levels])}
    names = labels([ranking])
    lines = [Line(names[a], colour[a], _points(x, y, curve)) for a, runs in curves.items() for curve in runs]
    lines += [Line(names[a], colour[a], _points(x, y, [(x.low, v), (x.high, v)]), True) for a, v in levels.items()]
    return Chart(x, y, "training steps (log scale)", lines)


def allocation_charts(ranking: TaskRanking) -> dict[str, Strips]:
    """For each agent, the units at each entry through its first episode. Only a poor one may need its own scale."""
    first = {agent: found.results[0] for agent, found in (ranking.finished | ranking.informed).items()}
    timelines = {agent: np.array(result.timeline) for agent, result in first.items() if result.timeline}
    if not timelines:
        return {}
    x = Axis.over([0, max(rows[-1, 0] for rows in timelines.values())], margin=0)
    good = {row.agent for row in ranking.rows if row.score is None or row.score > 0.5}
    shown = [rows for agent, rows in timelines.items() if agent in good]
    label = "time" if ranking.scenario.horizon.unit == "time" else "interval"
    charts = {}
    for agent, rows in timelines.items():
        most = int(max(some[:, 1:].max(initial=1) for some in (rows, *shown)))
        steps = np.column_stack([np.repeat(rows[:, 0], 2)[1:], np.repeat(rows[:, 1:], 2, axis=0)[:-1]])
        steps = np.pad(steps, [(1, 1), (0, 0)])  # down to 0 at both ends, which closes the shape
        steps[-1, 0] = rows[-1, 0]
        names = ranking.scenario.layout.names[: rows.shape[1] - 1]
        points = {name: _points(x, Axis(0, most), steps[:, [0, entry + 1]]) for entry, name in enumerate(names)}
        charts[agent] = Strips(x, most, label, points)
    return charts


def _thinned(curve: Points) -> Floats:
    points = np.array(curve)
    if len(points) <= CURVE_POINTS:
        return points
    return np.array([part.mean(axis=0) for part in np.array_split(points, CURVE_POINTS)])


def _points(x: Axis, y: Axis, points: Sequence[Sequence[float]] | Floats) -> str:
    """Points inside a level stretch are left out."""
    at = [(x.at(across), 100 - y.at(up)) for across, up in points]
    kept = [p for i, p in enumerate(at) if i in (0, len(at) - 1) or not at[i - 1][1] == p[1] == at[i + 1][1]]
    return " ".join(f"{across:g},{up:.1f}" for across, up in (kept * 2 if len(kept) == 1 else kept))


def _short(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:g}{suffix}"
    return f"{round(value, 12):zg}"
