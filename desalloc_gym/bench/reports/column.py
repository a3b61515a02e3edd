"""The score plot as a PDF that fits one column of a paper."""

import contextlib
import io
import math
import textwrap
import warnings
from typing import TYPE_CHECKING

from desalloc_gym.bench.leaders import Contender, Contest
from desalloc_gym.bench.reports import verdict
from desalloc_gym.bench.reports.naming import labels, mark_notes
from desalloc_gym.bench.reports.pictures import LOWEST_SCORE
from desalloc_gym.report import plots, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH, ROW, LINE = 3.3, 0.145, 0.11  # inches: of a column, of an agent's row, and of a line of notes
TYPE, SMALL_TYPE = 7.5, 6.5  # points
LONGEST_NAME, NOTE_WIDTH = 24, 64  # characters
MARKERS = {  # the shapes tell the kinds apart in a grey print
    "rule": ("s", plots.ORANGE),
    "published": ("^", "#7c4dbd"),
    "learned": ("o", plots.BLUE),
    "ours": ("D", "#12805c"),
    "yours": ("P", plots.RED),
    "submitted": ("X", plots.RED),
    "informed": ("o", "white"),
    "baseline": ("v", plots.GREY),
}


def score_pdf(contests: list[Contest]) -> bytes:
    """A page for each suite, with every agent that has a score on all its tasks."""
    from matplotlib.backends.backend_pdf import PdfPages

    file = io.BytesIO()
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = stack.enter_context(plots.styled_figure(WIDTH, 0.5))
        pages = stack.enter_context(PdfPages(file, metadata={"CreationDate": None}))
        drawn = [(contest, shown) for contest in contests if (shown := _shown(contest))]
        for contest, shown in drawn:
            figure.clear()
            _draw(figure, contest, shown)
            pages.savefig(figure)
        if not drawn:
            figure.text(0.5, 0.5, "No controller has a score on every task.", ha="center", va="center", size=TYPE)
            pages.savefig(figure)
    return file.getvalue()


def _shown(contest: Contest) -> list[Contender]:
    """`static` and the reference are lines."""
    fixed = [{"static"}, {task.reference for task in contest.tasks}]
    return [each for each in contest.everyone if set(each.agents) not in fixed]


def _draw(figure: "Figure", contest: Contest, shown: list[Contender]) -> None:
    where = f"On {_cut(verdict.title(contest), NOTE_WIDTH - 4)}, with 95% intervals."
    notes = [line for note in (where, *mark_notes(contest.tasks)) for line in textwrap.wrap(note, NOTE_WIDTH)]
    kinds = [kind for kind in MARKERS if any(each.kind == kind for each in shown)]
    figure.set_size_inches(WIDTH, 0.61 + ROW * (len(shown) + (len(kinds) + 2) // 3) + LINE * len(notes))
    axes = figure.subplots()
    ends = [0.0, 1.0, *(end for each in shown for end in each.interval or [each.score])]
    low, high = max(min(ends), LOWEST_SCORE) - 0.05, min(max(ends), max(1.0, shown[0].score) + 0.25) + 0.05
    for place, each in enumerate(shown):
        if each.score < low:
            axes.text(low, place, f"◂ {each.score:.2f}", va="center", size=SMALL_TYPE)
        elif each.interval:
            axes.plot(each.interval, [place, place], color="black", linewidth=0.8)
    for kind in kinds:
        (marker, colour), own = MARKERS[kind], [place for place, each in enumerate(shown) if each.kind == kind]
        scores = [shown[place].score if shown[place].score >= low else math.nan for place in own]
        axes.plot(scores, own, marker, markersize=4, mfc=colour, mec="black", mew=0.4, label=kind)
    references = {task.reference for task in contest.tasks}
    for at, name in ((0, "static"), (1, references.pop() if len(references) == 1 else "reference")):
        axes.axvline(at, color=plots.GREY, linewidth=0.6, zorder=0)
        axes.text(at, -0.8, name, ha="right" if at else "center", va="bottom", size=SMALL_TYPE, color=plots.GREY)
    names = labels(contest.tasks)
    axes.set_yticks(range(len(shown)), [_label(each, names) for each in shown])
    axes.set(xlim=(low, high), ylim=(len(shown) - 0.4, -0.7))
    axes.tick_params(labelsize=TYPE, length=2, pad=2)
    axes.locator_params("x", nbins=4, steps=[1, 5, 10])
    axes.grid(axis="y", linewidth=0.3, color=plots.PALE)
    figure.legend(loc="outside upper center", ncols=3, fontsize=TYPE, handletextpad=0, borderpad=0, labelspacing=0.2)
    axes.set_xlabel("mean score" if len(contest.tasks) == 1 else "IQM of scores", size=TYPE)
    figure.supxlabel("\n".join(notes), x=0.015, ha="left", size=SMALL_TYPE)


def _label(contender: Contender, names: dict[str, str]) -> str:
    if len(contender.agents) > 1:
        return f"best {contender.kind}, by task"
    return _cut(names[contender.agents[0]], LONGEST_NAME)


def _cut(text: str, most: int) -> str:
    """The end of a path says most."""
    text = printable(text)
    return text if len(text) <= most else f"…{text[1 - most :]}"
