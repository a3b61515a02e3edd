"""Four queues with a rotating hot spot (the two texts of Panayiotou and Cassandras on Time Warping)."""

from functools import cache
from itertools import pairwise, product
from pathlib import Path

import numpy as np

from desalloc_gym.analytic import exact
from desalloc_gym.model import load_scenario
from desalloc_gym.research.experiments.catalogue import Finding, Progress, saved_figure
from desalloc_gym.research.experiments.episodes import Intervals, episode, with_progress
from desalloc_gym.util.tables import Floats

TASK = "BufferAlloc-v0"
EDGES = np.linspace(0, 200_000, 81)  # 20 bins to a regime
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
AFTER_A_CHANGE = np.arange(80) % 20 < 2


def tracking(quick: bool, out: Path, progress: Progress) -> list[Finding]:
    """Loss over time, with and without `twa-descent`."""
    runs: dict[str, list[Intervals]] = {"static": [], "twa-descent": []}
    for agent, seed in with_progress(list(product(runs, range(5 if quick else 20))), progress):
        runs[agent].append(episode(agent, TASK, seed))
    losses = {agent: _over_time(episodes) for agent, episodes in runs.items()}
    with saved_figure(out / "tracking.png") as axes:
        axes.plot(MIDDLES, losses["static"], color="grey", label="fixed at [4, 4, 4, 4]")
        axes.plot(MIDDLES, losses["twa-descent"], label="twa-descent")
        axes.set(xlabel="time", ylabel="loss", ylim=(0, 0.13), title=f"Mean of {len(runs['static'])} runs")
        axes.legend(loc="upper center", ncols=2)
    first = losses["twa-descent"][20::20].mean()
    return [
        Finding("Loss with [4, 4, 4, 4] held", "0.08 to 0.1", _spread(losses["static"])),
        Finding("Loss under control, once settled", "0.02 to 0.04", _spread(losses["twa-descent"][~AFTER_A_CHANGE])),
        Finding(
            "After a change the loss jumps, and soon falls again",
            "a figure",
            f"{first:.3f} over the first 2,500 time units, {losses['twa-descent'][21::20].mean():.3f} over the next",
        ),
    ]


def interval(quick: bool, out: Path, progress: Progress) -> list[Finding]:
    """The effect of the interval's length, from 166 to 7,000 events."""
    runs: dict[int, list[Intervals]] = {events: [] for events in (166, 300, 500, 1_000, 2_000, 4_000, 7_000)}
    for events, seed in with_progress(list(product(runs, range(3 if quick else 20))), progress):
        task = load_scenario(TASK).with_options(interval={"events": events})
        runs[events].append(episode("twa-descent", task, seed))
    losses = np.array([[run.lost.sum() / run.offered.sum() for run in episodes] for episodes in runs.values()])
    means, errors = losses.mean(axis=1), losses.std(axis=1, ddof=1) / np.sqrt(losses.shape[1])
    lengths = list(runs)
    with saved_figure(out / "interval.png", columns=2) as (over_time, overall):
        for events in (166, 1_000, 7_000):
            over_time.plot(MIDDLES / 1000, _over_time(runs[events]), label=f"{events:,} events")
        over_time.set(xlabel="time (thousands)", ylabel="loss", ylim=(0, None))
        over_time.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=0.8)
        overall.errorbar(lengths, means, 2 * errors, marker="o", color="black")
        overall.set(xscale="log", xlabel="events in an interval", ylabel="loss of the episode ± 2 s.e.", ylim=(0, None))
        overall.set_xticks(lengths, lengths, minor=False)
        overall.minorticks_off()
    claims = {166: "too noisy: often wrong, and so poor", 1_000: "not given", 7_000: "too slow"}
    return [
        Finding(
            f"An interval of {events:,} events",
            claim,
            f"loss {means[lengths.index(events)]:.4f}; {_wrong_moves(runs[events]):.0%} of moves are wrong",
        )
        for events, claim in claims.items()
    ]


def _wrong_moves(runs: list[Intervals]) -> float:
    """The share of moves that raise the exact loss of the regime in which they are made."""
    loss = cache(lambda regime, *allocation: exact(TASK, allocation, regime=regime))
    changes = [
        loss(regime, *after) - loss(regime, *before)
        for run in runs
        for (before, after), regime in zip(pairwise(run.allocation), run.end[:-1].astype(int) // 50_000, strict=True)
        if (before != after).any()
    ]
    return float(np.mean(np.array(changes) > 1e-12))


def _over_time(runs: list[Intervals]) -> Floats:
    """The loss in each bin of time. An interval that straddles two is shared between them."""

    def totals(field: str) -> Floats:
        return np.diff(sum(np.interp(EDGES, [0, *run.end], [0, *getattr(run, field).cumsum()]) for run in runs))

    return totals("lost") / totals("offered")


def _spread(losses: Floats) -> str:
    return f"{losses.mean():.3f}, from {losses.min():.3f} to {losses.max():.3f}"
