"""The studies over 20 random scenarios and 10 shared starts (Patch et al., Figures 8, 12, 14 and 16)."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from desalloc_gym.envs.generators.topologies import MODELS, TOPOLOGIES, random_scenario
from desalloc_gym.references.oracle import best_allocation
from desalloc_gym.research.experiments import sizing_trials as trials
from desalloc_gym.research.experiments.catalogue import Finding, Progress, saved_figure
from desalloc_gym.research.experiments.sizing_accuracy import tandem_seeds
from desalloc_gym.research.experiments.sizing_trials import LABELS, TrueProfit, cached, trial
from desalloc_gym.util.tables import Floats

SCENARIOS, STARTS = 20, 10
RUNS = 2  # in an estimate. The paper's 10 would take hours.
# Estimates allowed on a tandem, and on the larger networks.
EVALUATIONS = {"stochastic-approximation": (60, 100), "surrogate": (40, 100), "bayesian": (30, 45)}
MEASURES = ("profit below the best", "distance to the best", "CPU seconds to 1%")
PAPER = {
    ("tandem", "loss"): (
        "printed 1.51, SA 1.51, SO 0.05, BO 0.54",
        "printed 3.9, SA 15, SO 1, BO 1.4",
        "printed 0.098, SA and SO 0.58 to 1.2, BO 21",
    ),
    ("tandem", "overflow"): (
        "printed 0.12, the others within 0.3 of that",
        "printed 2, SA 12, SO 1, BO 1",
        "printed 0.078, SA and SO 0.58 to 1.2, BO 16",
    ),
    ("criss-cross", "loss"): ("SO level with printed", "printed and SO nearest", "printed and SO fastest"),
    ("criss-cross", "overflow"): ("SO 0.36 below printed", "printed and SO nearest", "printed fastest"),
    ("ring", "loss"): ("SO 0.32 above printed", "SO within 3.8 of printed", "printed 3.7, SO 66, BO 279"),
    ("ring", "overflow"): ("SO 11 below printed", "printed 5.4, SO 57, BO 68", "printed 5.4, SO 93, BO 143"),
    ("canonical", "loss"): ("SO 0.80 above printed, BO 2.2 below", "none", "printed 3.7, SO 53, BO 104"),
    ("canonical", "overflow"): ("SO 0.63 above printed, BO 4.3 below", "none", "printed 3.7, SO 98, BO 115"),
}


def random_scenarios(quick: bool, out: Path, progress: Progress) -> list[Finding]:
    """Only the full form has these studies."""
    return [] if quick else study(SCENARIOS, STARTS, out, progress)


def study(scenarios: int, starts: int, out: Path, progress: Progress) -> list[Finding]:
    results: dict[tuple[str, str], list[list[list[float]]]] = {family: [] for family in PAPER}
    with trials.one_thread():
        for done, (number, (topology, model)) in enumerate(product(range(scenarios), PAPER), start=1):
            name, settings = f"scenario-{topology}-{model}-{number}", [starts, RUNS, EVALUATIONS]
            results[topology, model] += cached(out, name, settings, partial(_compare, topology, model, number, starts))
            progress(done, scenarios * len(PAPER))
    tables = {family: np.array(rows) for family, rows in results.items()}  # (trials, methods, measures)
    for model in MODELS:
        with saved_figure(out / f"sizing-scenarios-{model}.png", len(MEASURES), len(TOPOLOGIES)) as panels:
            for (row, measure), (column, topology) in product(enumerate(MEASURES), enumerate(TOPOLOGIES)):
                _draw(panels[row, column], tables[topology, model][:, :, row], f"{topology}, {model}", measure)
    return [
        Finding(
            f"{scenarios} random {topology} {model} networks: median {measure}",
            PAPER[topology, model][column],
            ", ".join(
                f"{short} {median:.3g}"
                for short, median in zip(LABELS.values(), np.median(table[:, :, column], axis=0), strict=True)
            ),
        )
        for (topology, model), table in tables.items()
        for column, measure in enumerate(MEASURES)
    ]


def _compare(topology: str, model: str, number: int, starts: int) -> list[list[list[float]]]:
    """For each start and method, the three measures. The best is a tandem's optimum, or else the best answer."""
    seed = tandem_seeds(model, number + 1)[number] if topology == "tandem" else number
    scenario = random_scenario(topology, model, seed)
    profit = TrueProfit(scenario, 1_000)
    allowed = {rival: counts[topology != "tandem"] for rival, counts in EVALUATIONS.items()}
    histories = [
        [trial(scenario, c, start, STARTS * number + n, evaluations=allowed.get(c), runs=RUNS) for c in LABELS]
        for n, start in enumerate(trials.random_starts(scenario, starts, seed))
    ]
    answers = [history[-1].allocation for row in histories for history in row]
    best = best_allocation(scenario).allocation if topology == "tandem" else max(answers, key=profit)
    return [
        [
            [
                profit(best) - profit(history[-1].allocation),
                float(np.linalg.norm(history[-1].allocation - best)),
                trials.time_to_settle([step.cpu_time for step in history], [step.estimate for step in history]),
            ]
            for history in row
        ]
        for row in histories
    ]


def _draw(axes: Axes, columns: Floats, title: str, measure: str) -> None:
    boxes = axes.boxplot(
        columns, tick_labels=list(LABELS.values()), patch_artist=True, showfliers=False, medianprops={"color": "black"}
    )
    for box, colour in zip(boxes["boxes"], trials.COLOURS.values(), strict=True):
        box.set_facecolor(colour)
    axes.set(title=title, ylabel=measure, yscale="log" if measure == MEASURES[-1] else "linear")
