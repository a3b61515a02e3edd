"""The house style of plots. Matplotlib takes long to import, so it is imported only when something is drawn."""

import base64
import contextlib
import io
import re
import warnings
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from desalloc_gym.report.content import Plot
from desalloc_gym.report.words import Clock, number, printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import Container
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY, PALE, RED = "#2563a8", "#d9730d", "#6b7280", "#b6c3d4", "#b42318"
STYLE = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # embedded as TrueType, since publishers refuse Type 3
    "svg.fonttype": "none",  # the browser sets the text, and has fonts for every script
    "svg.hashsalt": "desalloc",  # the same plot gives the same bytes
    "text.parse_math": False,  # a name with two dollar signs is no formula
}


@contextlib.contextmanager
def styled_figure(width: float, height: float) -> Iterator["Figure"]:
    """An empty figure of this size in inches. Draw and save it inside the block, where the style holds."""
    from matplotlib import style
    from matplotlib.figure import Figure  # not pyplot, which keeps global state and looks for a display

    with style.context(["default", STYLE]):
        yield Figure(figsize=(width, height), layout="constrained")


def plain_log_ticks(figure: "Figure") -> None:
    """Call it before saving. Matplotlib's own labels of a logarithmic axis are formulas, which the style turns off."""
    from matplotlib.ticker import LogFormatter, LogFormatterMathtext

    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_formatter(), LogFormatterMathtext):
            axis.set_major_formatter(lambda value, _: number(value))
        if isinstance(axis.get_minor_formatter(), LogFormatterMathtext):
            axis.set_minor_formatter(LogFormatter())


def image_address(plot: Plot) -> str:
    """The plot as an SVG image in a `data:` address, where nothing in it can run."""
    drawing = io.StringIO()
    with styled_figure(10, plot.height) as figure, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # the browser does
        plot.draw(figure)
        plain_log_ticks(figure)
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    valid = "\n".join(map(printable, drawing.getvalue().split("\n")))  # XML cannot hold control characters
    return "data:image/svg+xml;base64," + base64.b64encode(valid.encode()).decode()


def panels(figure: "Figure", columns: int = 1) -> list["Axes"]:
    """So many axes, side by side."""
    return list(figure.subplots(1, columns, squeeze=False)[0])


def label(axes: "Axes", x: str, title: str, show: Callable[[float], str] = number) -> None:
    """Name the x axis, say in a title what the y axis measures, and write its ticks with `show`."""
    axes.set(xlabel=x, title=title)
    if axes.get_yscale() == "linear":
        axes.locator_params("y", nbins=4)
    axes.yaxis.set_major_formatter(lambda value, _: show(value))


def legend(axes: "Axes") -> None:
    """A row above the axes. Unlike Matplotlib's own, it keeps a label that begins with an underscore."""
    drawn: list[Artist | Container] = [*axes.lines, *axes.patches, *axes.collections, *axes.containers]
    labels = {str(each.get_label()): each for each in drawn}
    named = {
        text: each for text, each in labels.items() if not re.fullmatch(r"(_child\d+|_container\d+|_nolegend_)?", text)
    }
    box = axes.legend(named.values(), ["-"] * len(named), loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4)
    for text, name in zip(box.get_texts(), named, strict=True):
        text.set_text(printable(name))


def mark_target(axes: "Axes", value: float) -> None:
    """A dashed line across the axes at this height."""
    axes.axhline(value, color=RED, linestyle="--", linewidth=1)
    along = axes.get_yaxis_transform()
    axes.annotate("target", (1, value), (0, 2), along, "offset points", ha="right", color=RED, size=8)


def time_axis(axes: "Axes", times: ArrayLike, clock: Clock, origin: datetime | None = None) -> NDArray[np.float64]:
    """Tick the x axis for these times, with dates if `origin` is the date of time 0. Returns their places on it."""
    from matplotlib import dates, ticker

    places = np.asarray(times, float)
    if origin is not None and origin.year > 1:
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return dates.date2num(origin.replace(tzinfo=None)) + places / timedelta(days=1).total_seconds()
    end = places.max(initial=0.0) or 1.0
    size, unit = clock.unit(end / 3)
    ticks = [
        tick for tick in ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, end / size) if tick * size <= end
    ]
    axes.set_xticks(np.multiply(ticks, size), [number(tick) + unit for tick in ticks])
    return places
