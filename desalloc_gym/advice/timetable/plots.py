"""The plots of a timetable."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from desalloc_gym.advice.cycles import DAY
from desalloc_gym.advice.document import Clock, Plot, percent
from desalloc_gym.advice.drawing import BLUE, label, mark_target, panels, time_axis
from desalloc_gym.advice.question import Question
from desalloc_gym.advice.station_jobs import StationJobs
from desalloc_gym.util.times import WEEKDAYS


def heat_maps(names: Sequence[str], units: Any, question: Question) -> Iterator[Plot]:
    days = [day[:3].title() for day in WEEKDAYS] if question.cycle == "week" else ["Each day"]
    for name, own in zip(names, units, strict=False):
        grid = own.reshape(len(days), -1)
        figure, (axes,) = panels(1, height=0.9 + 0.28 * len(days))
        hours, rows = np.linspace(0, 24, grid.shape[1] + 1), np.arange(len(days) + 1) - 0.5
        mesh = axes.pcolormesh(hours, rows, np.ma.masked_equal(grid, 0), cmap="Blues", vmin=0, vmax=max(grid.max(), 1))
        for day, period in np.argwhere(grid) if grid.shape[1] <= 48 and grid.max() < 100 else ():
            colour = "white" if grid[day, period] > 0.6 * grid.max() else "#1f2937"
            axes.text(
                hours[period : period + 2].mean(), day, grid[day, period], ha="center", va="center", size=7, c=colour
            )
        axes.set_xticks(range(0, 25, 3), [f"{hour:02}:00" for hour in range(0, 25, 3)], fontsize=9)
        axes.set_yticks(range(len(days)), days, fontsize=9)
        axes.invert_yaxis()
        figure.colorbar(mesh, label="servers", ticks=MaxNLocator(4, integer=True), pad=0.01)
        yield Plot(name if len(names) > 1 else "", "The servers in each period, as a heat map", figure)


def by_day(results: Any, jobs: StationJobs, question: Question) -> Iterator[Plot]:
    """`results` begins with the first day of the log's first cycle."""
    figure, (axes,) = panels(1)
    noons = (np.arange(len(results)) + 0.5) * DAY - jobs.offset % question.cycle_length
    known, clock = np.isfinite(results), Clock(seconds=True)
    axes.plot(time_axis(axes, noons[known], jobs.origin, clock), results[known], "o-", color=BLUE, markersize=4)
    targets = {"mean wait": question.max_wait, "loss": question.max_loss, "service level": question.service_level}
    name, target = next((name, target) for name, target in targets.items() if target is not None)
    label(
        axes, "", f"{name} on each day of the log, with this timetable", clock.time if name == "mean wait" else percent
    )
    mark_target(axes, target)
    yield Plot("", "The result of each day against the target", figure)
