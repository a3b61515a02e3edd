"""The six-machine kanban line (Martinelli, Nicosia and Valigi 2000, section 5).

An allocation's number is its position in lexicographic order, from 0, as in the paper.
"""

import csv
from collections import Counter
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from desalloc_gym.analytic import exact
from desalloc_gym.envs.make import make_env
from desalloc_gym.model import Scenario, load_scenario
from desalloc_gym.references.oracle import best_allocation
from desalloc_gym.research.experiments.catalogue import Finding, Progress, saved_figure
from desalloc_gym.research.experiments.episodes import Intervals, episode, with_progress
from desalloc_gym.util.tables import Floats, Integers
from desalloc_gym.whatif import what_if

STEADY, CHANGING = "KanbanLineSteady-v0", "KanbanLine-v0"
PAPER_TOP_TEN = (169, 168, 288, 204, 170, 176, 205, 289, 167, 5)  # Table 1, column L2
PAPER_SHARES = {169: 51.67, 168: 31.67, 204: 10, 176: 3.3, 170: 1.67, 242: 1.67}  # Table 2, in per cent
FINALISTS = 40  # of the 495; only the best in a run of 10,000 departures get the long runs
STYLES = {
    "oracle": {"color": "black", "linestyle": ":"},
    "marking-global": {"color": "C0"},
    "marking-local": {"color": "C1"},
    "marking-basic": {"color": "C2"},
    "static": {"color": "grey"},
}


def ranking(quick: bool, out: Path, progress: Progress) -> list[Finding]:
    """Table 1: the best ten allocations by long and by short runs."""
    scenario = load_scenario(STEADY)
    everything, long = scenario.layout.space.all(), 100_000 if quick else 1_000_000
    finalists = np.argsort(-_estimates(scenario, everything, 10_000, seed=0))[:FINALISTS]
    long_runs, short_runs = [], []
    for seed in with_progress(list(range(1, 53 if quick else 103)), progress):
        if seed <= 2:
            long_runs.append(finalists[np.argsort(-_estimates(scenario, everything[finalists], long, seed))])
        else:
            short_runs.append(np.argsort(-_estimates(scenario, everything, 500, seed), kind="stable")[:FINALISTS])
    orders = np.array([*long_runs, *short_runs])
    with (out / "kanban-table-1.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["L1", "L2", *(f"S{k}" for k in range(1, 11))], *orders[:12, :10].T.tolist()])
    values = {number: exact(scenario, everything[number]) for number in np.unique(orders[:2, :20]).tolist()}
    top = sorted(values, key=values.__getitem__, reverse=True)[:10]
    places = [[*orders[0, :10], first].index(first) + 1 for first in orders[2:, 0]]
    with saved_figure(out / "kanban-ranking.png") as axes:
        axes.bar([*map(str, range(1, 11)), "lower"], 100 * np.bincount(places, minlength=12)[1:] / len(places))
        axes.set(xlabel="place in a long run of the allocation that a short run puts first", ylabel="% of short runs")
    return [
        Finding(f"The best ten by a run of {long:,} departures", _listed(PAPER_TOP_TEN), _listed(orders[0, :10])),
        Finding("The best ten by exact values", "not given", _listed(top)),
        Finding(
            "Runs of 500 departures that put one of the best two first",
            "8 of 10",
            f"{np.isin(orders[2:, 0], top[:2]).mean():.0%} of {len(places)}",
        ),
    ]


def steady(quick: bool, out: Path, progress: Progress) -> list[Finding]:
    """Figure 2 and Table 2: throughput under steady traffic, what is chosen, and what choosing costs."""
    scenario = load_scenario(STEADY)
    runs = _runs(scenario, list(STYLES), 2 if quick else 5, progress)
    with saved_figure(out / "kanban-steady.png") as axes:
        for agent, episodes in runs.items():
            departed = episodes[0].departed.cumsum()
            axes.plot(departed, departed / np.mean([run.end for run in episodes], axis=0), label=agent, **STYLES[agent])
        axes.set(xlabel="departures", ylabel="throughput so far", title=f"Mean of {len(episodes)} runs")
        axes.legend(loc="center right")

    throughput = {agent: f"{_throughput(episodes):.3f}" for agent, episodes in runs.items()}
    seconds = {agent: np.median([run.seconds[1:] for run in episodes]) for agent, episodes in runs.items()}
    numbers = {tuple(allocation): number for number, allocation in enumerate(scenario.layout.space.all())}
    chosen = [[numbers[tuple(allocation)] for allocation in run.allocation] for run in runs["marking-global"]]
    shares = {number: 100 * count / np.size(chosen) for number, count in Counter(np.ravel(chosen)).most_common(6)}
    summary = "{marking-global} global, {marking-local} local, {oracle} optimal, {static} uncontrolled"
    return [
        Finding("Control comes close to the optimal throughput", "almost equal", summary.format_map(throughput)),
        Finding("The basic algorithm tends to the optimum", "a theorem", f"throughput {throughput['marking-basic']}"),
        Finding("How often the global scheme holds each allocation", _shares(PAPER_SHARES), _shares(shares)),
        Finding(
            "Allocations that it uses in a run", "6 of 495", f"{np.mean([len(set(run)) for run in chosen]):.0f} of 495"
        ),
        Finding(
            "CPU time of the local scheme against the global",
            "about 3%",
            f"{seconds['marking-local'] / seconds['marking-global']:.1%}: "
            f"{1000 * seconds['marking-local']:.1f} against {1000 * seconds['marking-global']:.0f} ms a decision",
        ),
    ]


def changing(quick: bool, out: Path, progress: Progress) -> list[Finding]:
    """Figure 3: throughput while the routing changes."""
    scenario = load_scenario(CHANGING)
    runs = _runs(scenario, [agent for agent in STYLES if agent != "marking-basic"], 2 if quick else 5, progress)
    with saved_figure(out / "kanban-changing.png") as axes:
        for agent, episodes in runs.items():
            ends = np.mean([run.end[1::2] for run in episodes], axis=0)
            edges = 1000 * np.arange(len(ends) + 1)
            axes.stairs(
                1000 / np.diff(ends, prepend=0), edges, baseline=None, label=agent, linewidth=1.5, **STYLES[agent]
            )
        axes.set(xlabel="departures", ylabel="throughput of each 1,000", title=f"Mean of {len(episodes)} runs")
        axes.legend()

    shares = _best_two_shares(scenario, runs["marking-global"])
    return [
        Finding(
            "Control raises the throughput while the routing changes",
            "a figure",
            ", ".join(f"{_throughput(episodes):.3f} {agent}" for agent, episodes in runs.items()),
        ),
        Finding(
            "How often one of a regime's best two is chosen", "100%, 70%, 90%", ", ".join(f"{s:.0%}" for s in shares)
        ),
    ]


def _estimates(scenario: Scenario, allocations: Integers, departures: int, seed: int) -> Floats:
    """By Marking, from one run under the starting allocation."""
    env = make_env(scenario, interval=departures, horizon=departures)
    env.reset(seed=seed)
    return what_if(env.step(scenario.layout.start)[4]["record"], allocations, method="marking")


def _best_two_shares(scenario: Scenario, runs: list[Intervals]) -> list[float]:
    """For each regime of 20 intervals, how often the choice is one of the best two by exact values."""
    # What is chosen at the end of an interval is held in the next.
    choices = np.array([run.allocation[1:] for run in runs])
    shares = []
    for regime in range(len(scenario.regimes)):
        chosen = [*map(tuple, choices[:, 20 * regime : 20 * (regime + 1)].reshape(-1, 5))]
        best = best_allocation(scenario, scenario.regime(regime)).allocation
        rivals = {tuple(best), *chosen, *map(tuple, scenario.layout.neighbours(best))}
        best_two = sorted(rivals, key=lambda allocation: exact(scenario, allocation, regime=regime))[-2:]
        shares.append(fmean(allocation in best_two for allocation in chosen))
    return shares


def _runs(scenario: Scenario, agents: list[str], seeds: int, progress: Progress) -> dict[str, list[Intervals]]:
    runs: dict[str, list[Intervals]] = {agent: [] for agent in agents}
    for seed, agent in with_progress(list(product(range(seeds), agents)), progress):
        runs[agent].append(episode(agent, scenario, seed))
    return runs


def _throughput(runs: list[Intervals]) -> float:
    return float(np.mean([run.departed.sum() / run.end[-1] for run in runs]))


def _listed(numbers: Iterable[object]) -> str:
    return ", ".join(map(str, numbers))


def _shares(shares: dict[Any, float]) -> str:
    return ", ".join(f"{number}: {share:.0f}%" for number, share in shares.items())
