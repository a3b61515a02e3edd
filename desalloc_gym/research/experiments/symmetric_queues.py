"""Six equal queues (Cassandras, Dai and Panayiotou 1998, section V)."""

import math
import tomllib
from itertools import product
from pathlib import Path

import numpy as np

from desalloc_gym.analytic import exact
from desalloc_gym.model import Allocation, Scenario, load_scenario, parse_scenario
from desalloc_gym.registry import TASKS
from desalloc_gym.research.experiments.catalogue import Finding, Progress, saved_figure
from desalloc_gym.research.experiments.episodes import episode, follow, with_progress
from desalloc_gym.search.descent import descend, is_optimal
from desalloc_gym.util.tables import Floats

TASK = "BufferAllocSymmetric-v0"
EVENTS = 600_000  # in a run of the study of the window
NEAR = 0.1  # the neighbourhood of the optimum: within this share of the start's excess loss
SETTLED = 10  # iterations in a row at the optimum, which is two passes over the candidates
STEP = 10_000  # of the window, in the study of utilisation


def window(quick: bool, out: Path, progress: Progress) -> list[Finding]:
    """How the window's growth affects the descent from [19, 1, 1, 1, 1, 1]."""
    scenario = load_scenario(TASK)
    start, size = scenario.layout.start, scenario.layout.space.size
    share = np.array([exact(scenario, [slots] * 6) / 6 for slots in range(25)])  # of one queue in the loss
    least, first = 6 * share[4], share[start].sum()
    grid = np.unique(np.geomspace(100, EVENTS, 200).astype(int))  # events
    curves: dict[int, list[Floats]] = {50: [], 500: [], 3_000: []}
    reached: dict[int, list[float]] = {step: [] for step in curves}
    optimal: dict[int, list[float]] = {step: [] for step in curves}
    for step, seed in with_progress(list(product(curves, range(3 if quick else 20))), progress):
        task = scenario.with_options(interval=step, horizon=EVENTS)
        loss = share[episode("ordinal-descent", task, seed, step=step).allocation].sum(axis=1)
        curves[step].append(loss[(grid - 1) // step])
        near = np.flatnonzero(loss <= least + NEAR * (first - least))
        reached[step].append(step * near[0] if len(near) else math.inf)
        optimal[step].append(np.isclose(loss[-len(loss) // 3 :], least).mean())
    with saved_figure(out / "window.png") as axes:
        for step, losses in curves.items():
            axes.plot(grid, np.mean(losses, axis=0), label=f"by {step:,} events")
        axes.axhline(least, color="grey", linestyle=":", label="[4, 4, 4, 4, 4, 4]")
        axes.set(xscale="log", xlabel="events", ylabel="exact loss of the allocation")
        axes.set_title(f"Mean of {len(reached[50])} runs")
        axes.legend(title="The window grows", loc="upper left", bbox_to_anchor=(1, 1))

    known = descend([share] * 6, start, minimum=1)
    proven = "optimal" if is_optimal([share] * 6, known.allocation, minimum=1) else "not optimal"
    claims = {
        3_000: "steady but slow",
        500: "near the optimum after about 17,000 events",
        50: "restless, and slower to converge",
    }
    return [
        Finding(
            "On known costs the descent ends at the optimum, and visits few allocations",
            "a theorem",
            f"{known.allocation.tolist()} ({proven}) in {known.steps} steps, of {size:,} allocations",
        ),
        *(
            Finding(
                f"A window that grows by {step:,} events",
                claim,
                f"near it after {np.median(reached[step]):,.0f} events; "
                f"at it for {np.mean(optimal[step]):.0%} of the last {EVENTS // 3:,}",
            )
            for step, claim in claims.items()
        ),
    ]


def utilisation(quick: bool, out: Path, progress: Progress) -> list[Finding]:
    """The iterations that the descent takes to settle at the optimum, against the servers' utilisation."""
    space, rng = load_scenario(TASK).layout.space, np.random.default_rng(0)
    starts, most = [space.sample(rng) for _ in range(2 if quick else 10)], 40 if quick else 80
    iterations: dict[float, list[float]] = {load: [] for load in (0.1, 0.2, 0.5, 0.9, 1.5)}
    for load, (seed, start) in with_progress(list(product(iterations, enumerate(starts))), progress):
        iterations[load].append(_settling(_loaded(load, start), seed, most))
    capped = np.minimum(list(iterations.values()), most)
    with saved_figure(out / "utilisation.png") as axes:
        axes.plot(np.array(list(iterations)), capped, ".", color="grey", alpha=0.5)
        axes.plot(list(iterations), capped.mean(axis=1), marker="o", label=f"mean of {len(starts)} starts")
        axes.set(xlabel="load of each server", ylabel=f"iterations to settle (at most {most})", ylim=(0, None))
        axes.legend()
    cells = (
        f"{load:g}: {mean:.0f}" + (f" ({unsettled} cut off)" if (unsettled := counts.count(math.inf)) else "")
        for (load, counts), mean in zip(iterations.items(), capped.mean(axis=1), strict=True)
    )
    return [Finding("Iterations to settle, by load", "most at high and at low utilisation", ", ".join(cells))]


def _loaded(load: float, start: Allocation) -> Scenario:
    tables = tomllib.loads(TASKS[TASK].read_text())
    tables["sources"]["jobs"]["arrivals"]["rate"] = 6 * load
    tables["stations"] = {name: {"slots": int(slots)} for name, slots in zip(tables["stations"], start, strict=True)}
    return parse_scenario(tables).with_options(interval=STEP, horizon=10**12)


def _settling(task: Scenario, seed: int, most: int) -> float:
    """The iteration from which the allocation stays optimal for SETTLED; infinite if that is past `most`."""
    intervals, since = follow("ordinal-descent", task, seed, step=STEP), 0
    for iteration in range(most + SETTLED):
        held = [next(intervals) for _ in range(iteration + 1)][-1].allocation
        if (held != 4).any():
            since = iteration + 1
        if iteration + 1 - since == SETTLED or since > most:
            break
    return since if since <= most else math.inf
