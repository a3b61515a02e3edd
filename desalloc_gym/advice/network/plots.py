"""The plots of advice on a network."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from desalloc_gym.advice.document import Clock, Plot, figure as number
from desalloc_gym.advice.drawing import BLUE, GREY, ORANGE, PALE, label, mark_target, panels, time_axis
from desalloc_gym.advice.network.visits import Visits
from desalloc_gym.advice.reallocation import round_lengths
from desalloc_gym.search.trade_offs import Target


def frontier(
    rows: Sequence[Any], advised: Any, current: Any, targets: list[Target], resource: str, dated: bool
) -> Iterator[Plot]:
    figure, plots = panels(3, height=2.8)
    clock = Clock(dated)
    size, unit = clock.unit(advised.lead_time)
    shown = {
        "throughput": ("throughput, an hour", 3600) if dated else ("throughput", 1),
        "lead-time": (f"lead time,{unit}".removesuffix(","), 1 / size),
        "wip": ("work in process", 1),
    }
    for axes, (name, (title, factor)) in zip(plots, shown.items(), strict=True):
        key = name.replace("-", "_")
        axes.plot([row.budget for row in rows], [factor * getattr(row, key) for row in rows], color=GREY)
        axes.plot(current.budget, factor * getattr(current, key), "s", color=ORANGE, label="today")
        axes.plot(advised.budget, factor * getattr(advised, key), "o", color=BLUE, label="advised")
        label(axes, resource, title, "{:,.5g}".format)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        for target in (target for target in targets if target.figure == name):
            mark_target(axes, factor * target.value)
    plots[0].legend(frameon=False, fontsize=9, loc="lower right")
    yield Plot("", "Throughput, lead time and work in process against the budget", figure)


def output(visits: Visits, targets: list[Target]) -> Iterator[Plot]:
    figure, (axes,) = panels(1)
    done, clock = visits.left, Clock(visits.dated)
    width = (round_lengths(done.max() / np.clip(len(done) / 50, 6, 120), done.max(), visits.dated) or [1.0])[0]
    counts, edges = np.histogram(done, width * np.arange(done.max() // width + 2))
    axes.stairs(counts, time_axis(axes, edges, visits.origin, clock), fill=True, color=PALE)
    label(axes, "" if visits.dated else "time", f"jobs finished per {clock.length(width)}, in the log", number)
    for target in (target for target in targets if target.figure == "throughput"):
        mark_target(axes, target.value * width)
    yield Plot("", "The jobs that finished over time", figure)
