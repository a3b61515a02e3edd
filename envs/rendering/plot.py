"""An episode in one figure: its regimes, its allocation and its objective, over time."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import FuncFormatter, MaxNLocator

from desalloc_gym.envs.rendering import captions, draw
from desalloc_gym.envs.rendering.history import History
from desalloc_gym.envs.rendering.snapshot import objectives
from desalloc_gym.util.files import atomic_write
from desalloc_gym.util.tables import Floats

WIDTH, DPI = 10.0, 110  # inches, and pixels to the inch
LANES = 12  # entries that get a row each; more are drawn as a map
LABELS = 20  # of the map's rows
POINTS = 200  # of the objective
RULED = 25  # of no more regimes than this, each change gets a line through the figure
REGIME_COLOURS = ("#dbe9f6", "#fbe8c8", "#dcefdc", "#f0dcec", "#d5eeee", "#f9dcd5", "#e6e1f5", "#eeeecb")


def save_plot(path: Path, history: History, agent: str, static: History | None = None) -> None:
    with atomic_write(path) as draft:
        plot(history, agent, static).savefig(draft, dpi=DPI)


def plot(history: History, agent: str, static: History | None = None) -> Figure:
    """`static` is the episode of that agent with the same seed, for comparison."""
    layout = history.scenario.layout
    entries = len(layout.names)
    lanes = [max(0.45, min(2.6 / entries, 1.3))] * entries if entries <= LANES else [3.8]
    heights = [0.26, *lanes, 1.9]
    figure = Figure(figsize=(WIDTH, sum(heights) + 1.3 + 0.1 * len(lanes)), layout="constrained")
    top, *middle, bottom = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    edges = np.concatenate([[0], history.column("time")])

    name = draw.legible(history.scenario.name, "Scenario")
    title = f"{captions.shortened(name, 75)}\n{captions.shortened(draw.legible(agent, 'agent'), 60)}"
    top.set_title(**_literal(f"{title}, seed {history.seed}", "label", 12), loc="left", color=draw.INK, linespacing=1.4)
    _regimes(top, [*middle, bottom], history)
    (_lanes if entries <= LANES else _map)(middle, edges, history)
    _objective(bottom, history, static)

    bottom.set(xlim=(0, edges[-1] or 1), xlabel="time")
    bottom.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    for axes in (top, *middle, bottom):
        axes.spines[:].set_color(draw.LINE)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(color=draw.LINE, labelcolor=draw.FAINT, labelsize=9, bottom=axes is bottom)
    figure.align_ylabels()
    return figure


def _regimes(strip: Axes, below: list[Axes], history: History) -> None:
    strip.set(yticks=[], ylim=(0, 1))
    strip.spines[:].set_visible(False)
    periods = history.regime_periods()
    afresh = periods and periods[-1].regime is None
    strip.set_ylabel("new regimes" if afresh else "regime", rotation=0, ha="right", va="center")
    if periods is None:
        strip.text(0.5, 0.45, "too many changes to draw", transform=strip.transAxes, ha="center", va="center")
        return
    for turn, (start, end, regime) in enumerate(periods):
        colour = (draw.RULE, draw.CARD)[turn % 2] if regime is None else REGIME_COLOURS[regime % len(REGIME_COLOURS)]
        strip.axvspan(start, end, color=colour, linewidth=0)
        label = "" if regime is None else str(regime)
        if end - start > 0.0105 * len(label) * periods[-1].end:
            strip.text((start + end) / 2, 0.45, label, ha="center", va="center", fontsize=9, color=draw.INK)
        for axes in below if turn and len(periods) <= RULED else ():
            axes.axvline(start, color=draw.FAINT, linewidth=0.7, linestyle=":")


def _lanes(rows: list[Axes], edges: Floats, history: History) -> None:
    """A row for each entry, all to one scale."""
    allocations, names = history.allocations(), _names(history)
    most = max(int(np.ceil(allocations.max())), 1)
    for axes, units, name in zip(rows, allocations.T, names, strict=True):
        axes.stairs(units, edges, fill=True, color=draw.PALE, linewidth=0)
        axes.stairs(units, edges, baseline=None, color=draw.SERVING, linewidth=0.9)
        axes.set(ylim=(0, 1.06 * most), yticks=[0, most])
        axes.set_ylabel(**_literal(name, "ylabel", 10), rotation=0, ha="right", va="center")
    rows[0].set_title(captions.units(history.scenario.layout), loc="left", fontsize=10, color=draw.FAINT, pad=3)


def _map(rows: list[Axes], edges: Floats, history: History) -> None:
    (axes,), allocations, names = rows, history.allocations(), _names(history)
    shades = LinearSegmentedColormap.from_list("units", [draw.PAPER, draw.PALE, draw.WAITING, draw.SERVING])
    heights = np.arange(len(names) + 1) - 0.5
    image = axes.pcolorfast(edges, heights, allocations.T, cmap=shades, vmin=0, vmax=max(allocations.max(), 1))
    axes.set_ylim(heights[-1], heights[0])
    labelled = range(0, len(names), -(-len(names) // LABELS))
    axes.set_yticks(labelled, [names[entry] for entry in labelled])
    for label in axes.get_yticklabels():
        label.set(**_literal(label.get_text(), "text", 9))
    bar = axes.figure.colorbar(image, ax=axes, pad=0.01, aspect=30, ticks=MaxNLocator(6, integer=True))
    bar.set_label(captions.units(history.scenario.layout))
    bar.outline.set_visible(False)


def _objective(axes: Axes, history: History, static: History | None) -> None:
    layout = history.scenario.layout
    times, recent, _ = _trend(history)
    axes.stairs(recent, [0, *times], fill=True, color=draw.PALE, linewidth=0, label="at the time")
    lines = [("so far", history, draw.SERVING, "-"), ("static so far", static, draw.ALERTS["lost"], "--")]
    for label, episode, colour, style in lines:
        if episode is not None:
            times, _, so_far = _trend(episode)
            text = f"{label}, ending at {captions.objective(layout, episode.counts.objective)}"
            point: dict[str, Any] = {"marker": "o", "clip_on": False} if len(times) == 1 else {}
            axes.plot(times, so_far, style, color=colour, label=text, **point)
    axes.set_ylabel(str(layout.objective), rotation=0, ha="right", va="center")
    if layout.objective.is_share:
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:z.4g}%"))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, frameon=False, fontsize=9, borderaxespad=0)


def _trend(history: History) -> tuple[Floats, Floats, Floats]:
    """Times, the objective since the time before, and the objective so far."""
    times, amount, base = (history.column(name) for name in ("time", "amount", "base"))
    kept = slice((len(times) - 1) % (stride := -(-len(times) // POINTS)), None, stride)  # the last is among them
    return times[kept], *objectives(amount[kept], base[kept])


def _names(history: History) -> list[str]:
    names = history.scenario.layout.names
    return [captions.shortened(draw.legible(name, f"#{number + 1}"), 22) for number, name in enumerate(names)]


def _literal(text: str, keyword: str, size: int) -> dict[str, Any]:
    """The arguments for a user's words: in a font that has their letters, and with `$` as itself."""
    font = FontProperties(fname=draw.font_file(text.replace("\n", " ")), size=size)
    return {keyword: text, "fontproperties": font, "parse_math": False}
