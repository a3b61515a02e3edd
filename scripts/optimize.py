"""`desalloc optimize`."""

from dataclasses import asdict
from typing import Annotated, Any

import typer

import desalloc_gym as dg
from desalloc_gym.envs.rendering import captions
from desalloc_gym.scripts.console import AsJson, TaskArgument, numbers, out, plain_table, print_json, progress, run
from desalloc_gym.search.sizing.methods import METHODS


def command(
    task: TaskArgument,
    method: Annotated[str | None, typer.Option(help=f"auto, the default, or one of {', '.join(METHODS)}.")] = None,
    start: Annotated[str | None, typer.Option(help="Units for each station; by default the task's start.")] = None,
    budget: Annotated[int | None, typer.Option(help="Hand out exactly this many units.")] = None,
    target: Annotated[list[str] | None, typer.Option(help='Such as "throughput>=50/h". Repeatable.')] = None,
    minimise: Annotated[str | None, typer.Option(help="With --target: units, the default, or wip or cost.")] = None,
    floor: Annotated[float | None, typer.Option(help="The least share of any class's jobs to serve in time.")] = None,
    frontier: Annotated[bool, typer.Option("--frontier", help="Also the best allocation at each budget.")] = False,
    regime: Annotated[int, typer.Option(help="The regime to size for, counted from 0.")] = 0,
    evaluations: Annotated[int | None, typer.Option(help="The most estimates to make.")] = None,
    runs: Annotated[int, typer.Option(help="Simulation runs in one estimate.")] = 10,
    clock: Annotated[float | None, typer.Option(help="The longest time that one run lasts.")] = None,
    as_printed: Annotated[bool, typer.Option("--as-printed", help="functional-form without its safeguards.")] = False,
    refine: Annotated[str | None, typer.Option(help="The second method of two-phase; by default surrogate.")] = None,
    seed: Annotated[int, typer.Option(help="The seed of the search and its simulations.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Search for the best allocation to hold, and measure its gain over the start.

    Example: desalloc optimize LossNetwork-v0 --budget 120
    """
    options: dict[str, Any] = {}
    if method is None:  # these options belong to the published methods
        method = "functional-form" if as_printed or runs != 10 or (evaluations, clock) != (None, None) else "auto"
    if as_printed:
        if method != "functional-form":
            raise ValueError("--as-printed goes only with --method functional-form")
        options["safeguards"] = False
    if refine is not None:
        if method != "two-phase":
            raise ValueError("--refine goes only with --method two-phase")
        options["refine"] = refine
    scenario = dg.load_scenario(task)
    budgeted = budget is not None or scenario.layout.budget is not None
    with progress() as bar:
        row = bar.add_task("Estimates", total=None)
        try:
            found = dg.optimize(
                scenario,
                method,
                start=None if start is None else numbers(start, "--start"),
                seed=seed,
                regime=regime,
                budget=budget,
                evaluations=evaluations,
                runs=runs,
                clock=clock,
                progress=lambda done, total: bar.update(row, completed=done, total=total),
                targets=target or (),
                minimise=minimise,
                floor=floor,
                frontier=frontier,
                details=method == "auto" and budgeted and len(scenario.layout.stations) <= 100,
                **options,
            )
        except dg.NotApplicable as error:
            raise ValueError(f"{task}: {error}. Try --method auto") from None
    allocation = dict(zip(found.names, found.allocation.tolist(), strict=True))
    if as_json:
        result: dict[str, Any] = {
            "allocation": allocation,
            "objective": found.objective,
            "standard_error": found.standard_error,
        }
        result |= {key: getattr(found, key) for key in ("gain", "gain_error", "told_apart", "exact")}
        result["start"] = dict(zip(found.names, found.start.tolist(), strict=True))
        result |= asdict(found.details) if found.details else {}
        history = [step._asdict() for step in found.history]
        print_json({"task": task, "method": method, "regime": regime, "seed": seed, **result, "history": history})
        return
    out.print(f"{scenario.name}\n\n{_answer(found, scenario)}\n")
    table = plain_table("station")
    for heading in (captions.units(scenario.layout), "at the start"):
        table.add_column(heading, justify="right")
    for name, *units in zip(found.names, found.allocation, found.start, strict=True):
        table.add_row(name, *map(str, units))
    last = found.history[-1]
    out.print(table)
    source = "on a replay of the log" if scenario.traces else "by exact values"
    source = (
        f"± {found.standard_error:.2g} (s.e.) on fresh runs"
        if found.standard_error or not (found.exact or scenario.traces)
        else source
    )
    out.print(f"\n{scenario.layout.objective} {found.objective:.6g} {source}", _verdict(found), sep="\n")
    if found.details:
        _show_details(found.details, scenario)
    made = "took" if method == "auto" else f"made {last.evaluations:,} estimates in"
    out.print(f"{method} {made} {last.cpu_time:.2f} s of CPU time{'; no allocation is better' * found.exact}")


def _answer(found: Any, scenario: Any) -> str:
    units, targets = (
        f"{found.allocation.sum():,} {captions.units(scenario.layout)}",
        found.details and found.details.targets,
    )
    if not targets:
        return f"The best allocation found has {units}, and a {scenario.layout.objective} of {found.objective:.4g}."
    if missed := [target for target, met in targets.items() if not met]:
        return f"The allocation below has {units}, and falls just short of {' and '.join(missed)} on fresh runs."
    return f"The allocation below meets {' and '.join(targets)} with {units}."


def _show_details(details: Any, scenario: Any) -> None:
    both = details.figures, details.start_figures
    shown = [name for name in details.figures if name != "units" and {own[name][0] for own in both} - {0.0, 1.0}]
    shown = [name for name in shown if name != "profit" or scenario.layout.pays]
    rows = {name: (both[0][name], both[1][name]) for name in shown}
    if len(details.service) <= 30 and min(mean for mean, _ in details.start_service.values()) < 1:
        served = "served in time" if "deadlines" in scenario.features else "served"
        rows |= {f"{served}: {name}": (own, details.start_service[name]) for name, own in details.service.items()}
    table = plain_table("on fresh runs, ± s.e.", "the answer", "at the start")
    for name, pairs in rows.items():
        table.add_row(name, *(f"{mean:.4g}" + f" ± {error:.1g}" * (error > 1e-12) for mean, error in pairs))
    out.print("", table, "", sep="\n")
    if more := details.one_more:
        worth = f"{more['gain']:.3g} ± {more['gain_error']:.1g} in {scenario.layout.objective}"
        out.print(f"One unit more is best placed at {more['station']}, where it is worth {worth}.")
    if details.frontier:
        figures = [name.replace("-", "_") for name in shown]
        table = plain_table("budget", "allocation", *shown)
        for row in details.frontier:
            units = " ".join(map(str, row["allocation"].values()))
            table.add_row(str(row["budget"]), units, *(f"{row[name]:.4g}" for name in figures))
        out.print("", table, "", sep="\n")


def _verdict(found: Any) -> str:
    if (found.allocation == found.start).all():
        return "Nothing better than the start was found."
    error = f" ± {found.gain_error:.2g} (s.e., on the same inputs)" if found.gain_error else ""
    if not found.told_apart:
        return f"It cannot be told apart from the start: the gain is {found.gain:.3g}{error}."
    return f"It is {'better' if found.gain > 0 else 'WORSE'} than the start, by {abs(found.gain):.4g}{error}."


if __name__ == "__main__":
    run(command)
