"""The functional form on networks of thousands of stations, a size that the paper claims and does not show."""

import sys
import time
from functools import partial
from pathlib import Path

from desalloc_gym.advice.optimize import optimize
from desalloc_gym.envs.generators.topologies import MODELS, large_scenario
from desalloc_gym.research.experiments.catalogue import Finding, Progress
from desalloc_gym.research.experiments.sizing_trials import GUARDED, cached, one_thread

SIZES = (200, 2_000)


def scale(quick: bool, out: Path, progress: Progress) -> list[Finding]:
    """The quick form makes only three iterations, each on one run."""
    findings, form = [], "quick" if quick else "full"
    with one_thread():
        for done, model in enumerate(MODELS, start=1):
            small, large = (
                cached(out, f"scale-{model}-{size}-{form}", None, partial(_size, size, model, quick)) for size in SIZES
            )
            memory = f", peak memory {large['megabytes']:.0f} MB" if large["megabytes"] else ""
            ratio = large["per_iteration"] / small["per_iteration"]
            findings += [
                Finding(
                    f"The functional form sizes the {model} network of {SIZES[1]:,} stations",
                    "not shown",
                    f"{large['iterations']} iterations in {large['seconds']:.0f} s of CPU time{memory}",
                ),
                Finding(
                    f"An iteration on the {model} network costs in proportion to its size",
                    "not shown",
                    f"{large['per_iteration']:.2g} s, {ratio:.1f} times as long as with {SIZES[0]} stations",
                ),
            ]
            progress(done, len(MODELS))
    return findings


def _size(stations: int, model: str, quick: bool) -> dict[str, float]:
    began = time.process_time()
    scenario = large_scenario(stations, model)
    found = optimize(scenario, GUARDED, evaluations=3, runs=1, clock=25) if quick else optimize(scenario, GUARDED)
    last = found.history[-1]
    return {
        "seconds": time.process_time() - began,
        "iterations": last.evaluations,
        "per_iteration": last.cpu_time / last.evaluations,
        "megabytes": _peak_megabytes(),
    }


def _peak_megabytes() -> float:
    """Of the whole process so far, so an upper bound. It is 0 where the system does not say."""
    if sys.platform == "win32":
        return 0.0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
