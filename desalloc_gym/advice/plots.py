"""The plots of advice on a fixed allocation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from desalloc_gym.advice.document import Clock, Plot, percent
from desalloc_gym.advice.drawing import BLUE, GREY, ORANGE, PALE, label, mark_target, panels, time_axis
from desalloc_gym.advice.findings import Findings
from desalloc_gym.advice.reallocation import round_lengths


def station_plots(advice: Findings, most: int) -> Iterator[Plot]:
    by_size = np.argsort(-np.diff(advice.replayed.bounds), kind="stable")
    return (_station(advice, station) for station in sorted(by_size[:most].tolist()))


def trial_plots(advice: Findings) -> Iterator[Plot]:
    trials, clock, by_wait = advice.reallocation.trials, Clock(advice.replayed.dated), advice.question.by_wait
    figure, (axes,) = panels(1)
    measure = "wait" if by_wait else "loss"
    axes.axhline(getattr(advice, measure), color=BLUE, label="the advice, held fixed")
    axes.plot(
        [getattr(trial, measure) for trial in trials], "o-", color=GREY, label="a controller that knows only the past"
    )
    axes.set_xticks(range(len(trials)), [clock.time(trial.interval) for trial in trials])
    label(axes, "reallocating every", measure, clock.time if by_wait else percent)
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.legend(frameon=False, fontsize=9, loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2)
    yield Plot("", "The table above, as a plot", figure)


def _station(advice: Findings, station: int) -> Plot:
    jobs, question, clock = advice.replayed, advice.question, Clock(advice.replayed.dated)
    name = jobs.stations[station]
    curve, advised = advice.curves[name], advice.allocation[name]
    held = advice.current.allocation[name] if advice.current else advised
    units = np.array(curve.units)
    near = (units <= 2 * max(advised, held) + 4) & (units >= min(advised, held) // 3)
    measures: list[tuple[str, Any, Any, float | None]] = []
    if question.within is not None:
        allowed = None if (level := question.service_level or question.floor) is None else 1 - level
        measures += [("late or lost", 1 - np.array(curve.service_level), percent, allowed)]
    elif not question.by_wait:
        measures += [
            ("loss", np.array(curve.loss), percent, (question.floor and 1 - question.floor) or question.max_loss)
        ]
    measures += [("mean wait", np.array(curve.wait), clock.time, question.max_wait)] * question.waits
    figure, (*plots, traffic) = panels(len(measures) + 1)
    for axes, (title, values, show, target) in zip(plots, measures, strict=True):
        axes.plot(units[near], values[near], color=GREY, marker="." if near.sum() < 40 else "")
        marked = [values[curve.units.index(mark)] for mark in (held, advised)]
        if advice.current:
            axes.plot(held, marked[0], "s", color=ORANGE, markersize=7, clip_on=False)
        axes.plot(advised, marked[1], "o", color=BLUE, markersize=7, clip_on=False)
        label(axes, question.resource, title, show)
        # A station that is short of units may do thousands of times worse, which would flatten what matters.
        top = (
            max(4 * max(marked[1], target or 0.0), 1.15 * marked[0])
            or np.sort(values[near][values[near] > 0])[:3].sum()
        )
        axes.set_ylim(0, min(top, 1.05 * max(values[near].max(), target or 0.0)) or 1.0)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if target is not None:
            mark_target(axes, target)
    width = (round_lengths(jobs.span / np.clip(curve.jobs / 15, 12, 150), jobs.span, jobs.dated) or [1.0])[0]
    counts, edges = np.histogram(jobs.arrival[jobs.rows[station]], width * np.arange(jobs.span // width + 2))
    traffic.stairs(counts, time_axis(traffic, edges, jobs.origin, clock), fill=True, color=PALE)
    label(traffic, "" if jobs.dated else "time", f"arrivals per {clock.length(edges[1])}", "{:,.0f}".format)
    traffic.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return Plot(name, "The station's results against its capacity, and its arrivals over time", figure)
