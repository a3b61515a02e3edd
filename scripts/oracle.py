"""`desalloc oracle`."""

from functools import partial
from typing import Annotated

import numpy as np
import typer

from desalloc_gym.bench.allocations import Recorder
from desalloc_gym.bench.episode import run_episode
from desalloc_gym.envs.rendering import captions
from desalloc_gym.model import Allocation, Scenario, load_scenario
from desalloc_gym.references.oracle import SHIPPED_EFFORT, best_allocation, best_static, ship as search_and_ship
from desalloc_gym.references.shipping import ship_reference
from desalloc_gym.references.store import Best, as_row
from desalloc_gym.registry import REFERENCES, SHIPPED_TASKS
from desalloc_gym.report import Table
from desalloc_gym.scripts.console import AsJson, err, print_json, run, show


def command(
    tasks: Annotated[
        list[str], typer.Argument(help="Environment ids, or paths of scenario files.", show_default=False)
    ],
    ship: Annotated[bool, typer.Option("--ship", help="Search afresh, and store the results in the package.")] = False,
    effort: Annotated[
        float | None,
        typer.Option(min=0.01, max=100, help=f"Scales the search of --ship; {SHIPPED_EFFORT:g} by default."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show the best allocation of each regime, and the best one to hold throughout.

    Example: desalloc oracle KanbanLine-v0
    """
    if effort is not None and not ship:
        raise ValueError("--effort goes only with --ship")
    scenarios = {task: load_scenario(task) for task in tasks}
    if ship and (others := [task for task in tasks if task not in SHIPPED_TASKS]):
        raise ValueError(f"--ship is for the package's own ids, not {others[0]}; without it, the results are cached")
    reports, tables = [], []
    for task, scenario in scenarios.items():
        if ship and (path := search_and_ship(task, effort or SHIPPED_EFFORT)):
            err.print(f"Wrote {path}")
        if ship and task in REFERENCES:
            err.print(f"Wrote {ship_reference(task, _with_perfect_forecast)}")
        regimes = [] if scenario.traces else [best_allocation(scenario, regime) for regime in scenario.regimes]
        static, names = best_static(scenario), scenario.layout.names
        reports.append({"task": task, "names": names, "regimes": [*map(as_row, regimes)], "static": as_row(static)})
        headings = ["regime", captions.units(scenario.layout), scenario.layout.objective, "proven", "method"]
        rows = [_row(str(regime), best) for regime, best in (*enumerate(regimes), ("throughout", static))]
        tables.append(Table(headings, rows, title=f"{scenario.name} ({', '.join(names)})", text_columns=[0, 1, 3, 4]))
    if as_json:
        print_json({"tasks": reports})
    else:
        show(*tables)


def _with_perfect_forecast(scenario: Scenario, seed: int) -> Allocation:
    steps: list[tuple[Allocation, float]] = []
    run_episode("perfect-forecast", scenario, seed, wrappers=[partial(Recorder, steps=steps)])
    return np.array([allocation for allocation, _ in steps])


def _row(regime: str, best: Best) -> list[str]:
    units = ", ".join(map(str, best.allocation))
    return [regime, units, f"{best.objective:.6g}", "yes" if best.exact else "no", best.method]


if __name__ == "__main__":
    run(command)
