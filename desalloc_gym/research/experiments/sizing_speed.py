"""Quality against CPU time on the shipped loss networks (Patch et al., Figures 5, 6, 9 and 10)."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from desalloc_gym.envs.generators.topologies import MODELS, TOPOLOGIES
from desalloc_gym.model import load_scenario
from desalloc_gym.references.oracle import best_allocation
from desalloc_gym.research.experiments import sizing_trials as trials
from desalloc_gym.research.experiments.catalogue import Finding, Progress, saved_figure
from desalloc_gym.research.experiments.sizing_trials import GUARDED, LABELS, PRINTED, TrueProfit, cached, trial

Curves = dict[str, list[list[list[float]]]]  # method: for each start, CPU times and the true values of its answers

# Estimates allowed on a tandem, and on the larger networks.
EVALUATIONS = {"stochastic-approximation": (150, 300), "surrogate": (80, 200), "bayesian": (50, 100)}
PAPER_VALUES = {
    "LossCrissCross-v0": "printed 113.47, SO 102.43, BO 104.47",
    "OverflowCrissCross-v0": "printed 161.57, SA 108.69, SO 147.45, BO 111.07",
}
PAPER_TIMES = {
    "LossTandem-v0": "printed 0.23, SA 3.6, SO 1.3, BO 10",
    "OverflowTandem-v0": "printed 0.15, SA 6.9, SO 1.1, BO 9.1",
}


def quality_against_time(quick: bool, out: Path, progress: Progress) -> list[Finding]:
    tasks = [trials.task_id(topology, model) for model, topology in product(MODELS, TOPOLOGIES)]
    starts = 2 if quick else 5
    curves: dict[str, Curves] = {task: {method: [] for method in LABELS} for task in tasks}
    with trials.one_thread():
        for number, task in enumerate(tasks):
            profit = TrueProfit(load_scenario(task), 1_000)
            for start in range(starts):
                found = cached(out, f"speed-{task}-{start}", EVALUATIONS, partial(_curves, profit, start))
                for method, curve in found.items():
                    curves[task][method].append(curve)
                progress(number * starts + start + 1, len(tasks) * starts)
    with saved_figure(out / "sizing-speed.png", 2, 4) as panels:
        for axes, task in zip(panels.flat, tasks, strict=True):
            _draw(axes, task, curves[task])
        panels[0, 0].legend(loc="lower right", fontsize="small")

    findings = []
    times = {
        task: {c: np.mean([trials.time_to_settle(*each) for each in curves[task][c]]) for c in LABELS} for task in tasks
    }
    for task in tasks:
        values = ", ".join(f"{LABELS[c]} {np.mean([v[-1] for _, v in curves[task][c]]):.2f}" for c in LABELS)
        seconds = ", ".join(f"{LABELS[c]} {times[task][c]:.2g}" for c in LABELS)
        findings += [
            Finding(f"{task}: mean final profit from {starts} starts", PAPER_VALUES.get(task, "none"), values),
            Finding(f"{task}: CPU seconds to within 1% of the final value", PAPER_TIMES.get(task, "none"), seconds),
        ]
    for rival, claimed in zip(EVALUATIONS, (10, 10, 100), strict=True):
        ratios = {form: np.median([row[rival] / row[form] for row in times.values()]) for form in (GUARDED, PRINTED)}
        ours = f"{ratios[GUARDED]:.1f} times, and {ratios[PRINTED]:.1f} as printed (medians over the eight networks)"
        findings.append(Finding(f"The functional form is faster than {rival}", f"{claimed} times", ours))
    return findings


def _curves(profit: TrueProfit, number: int) -> dict[str, list[list[float]]]:
    start = trials.random_starts(profit.scenario, number + 1)[number]
    curves = {}
    for method in LABELS:
        allowed = EVALUATIONS[method][len(start) > 2] if method in EVALUATIONS else None
        history = trial(profit.scenario, method, start, number, evaluations=allowed)
        curves[method] = [[step.cpu_time for step in history], [profit(step.allocation) for step in history]]
    return curves


def _draw(axes: Axes, task: str, curves: Curves) -> None:
    """The mean over starts. A search that has ended keeps its last value."""
    best, lowest = best_allocation(task).objective, np.inf
    for method, runs in curves.items():
        grid = np.geomspace(max(times[0] for times, _ in runs), max(times[-1] for times, _ in runs), 200)
        mean = np.mean([np.array(v)[np.searchsorted(t, grid * (1 + 1e-9), side="right") - 1] for t, v in runs], axis=0)
        axes.plot(grid, mean, color=trials.COLOURS[method], label=method, marker="o", markevery=[-1], markersize=4)
        lowest = min(lowest, mean.min())
    axes.axhline(best, color="grey", linestyle="--", linewidth=1, label="best known")
    axes.set(title=task, xscale="log", xlabel="CPU seconds", ylabel="profit")
    axes.set_ylim(bottom=max(lowest, -0.5 * best))
