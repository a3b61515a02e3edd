"""What the plots of advice have in common."""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from desalloc_gym.advice.document import Clock
from desalloc_gym.advice.reallocation import round_lengths

BLUE, ORANGE, GREY, PALE, RED = "#2563a8", "#d9730d", "#6b7280", "#b6c3d4", "#b42318"


def panels(columns: int, height: float = 2.4) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(10, height), layout="constrained")
    return figure, list(figure.subplots(1, columns, squeeze=False)[0])


def label(axes: Any, x: str, title: str, show: Callable[[float], str]) -> None:
    axes.set_xlabel(x, fontsize=9)
    axes.set_title(title, loc="left", fontsize=10)
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: show(value)))
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)


def mark_target(axes: Any, value: float) -> None:
    axes.axhline(value, color=RED, linestyle="--", linewidth=1)
    axes.annotate(
        "target", (1, value), (0, 2), axes.get_yaxis_transform(), "offset points", ha="right", color=RED, size=8
    )


def time_axis(axes: Any, times: Any, origin: datetime | None, clock: Clock) -> Any:
    """Ticks the axis for these times of a log, with dates if it has them. Gives the times' places on it."""
    if origin is not None and origin.year > 1:
        locator = matplotlib.dates.AutoDateLocator(minticks=2, maxticks=6)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
        axes.xaxis.get_offset_text().set_fontsize(9)
        return matplotlib.dates.date2num(origin.replace(tzinfo=None)) + np.asarray(times) / timedelta(1).total_seconds()
    end = float(times[-1]) or 1.0
    ticks = np.arange(0, end, (round_lengths(end / 5, end, clock.seconds) or [end / 2])[0])
    axes.set_xticks(ticks, [clock.time(tick) for tick in ticks])
    return times
