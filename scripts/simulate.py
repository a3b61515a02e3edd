"""`desalloc simulate`."""

from typing import Annotated

import typer
from rich.table import Table

import desalloc_gym as dg
from desalloc_gym.scripts.console import AsJson, TaskArgument, err, numbers, out, print_json, run

FIGURES = ("arrivals", "losses", "departures", "wait", "contents")


def command(
    task: TaskArgument,
    allocation: Annotated[
        str | None, typer.Option(help="Units for each controlled station; by default the start.")
    ] = None,
    time: Annotated[float | None, typer.Option(help="How long to run; by default the task's horizon.")] = None,
    warmup: Annotated[float, typer.Option(help="Time to leave out of the figures.")] = 0.0,
    regime: Annotated[int | None, typer.Option(help="Hold this regime, counted from 0, throughout.")] = None,
    seed: Annotated[int, typer.Option(help="The seed of the random inputs.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Hold one allocation, and show what happens at each station.

    Example: desalloc simulate BufferAlloc-v0 --allocation 13,1,1,1 --regime 0
    """
    scenario = dg.load_scenario(task)
    layout = scenario.layout
    units = (
        layout.start.tolist()
        if allocation is None
        else [n if n % 1 else int(n) for n in numbers(allocation, "--allocation")]
    )
    with err.status("Simulating (the first run also compiles the simulator)"):
        counts = dg.simulate(scenario, units, time=time, seed=seed, warmup=warmup, regime=regime)
    if layout.budget not in (None, sum(units)):
        err.print(f"Note: the allocation sums to {sum(units):g}, and the task's budget is {layout.budget}.")
    if counts.reason:
        err.print(f"Note: {counts.reason}.")
    columns = [getattr(counts, figure).tolist() for figure in FIGURES]
    stations = {s.name: dict(zip(FIGURES, row, strict=True)) for s, *row in zip(layout.stations, *columns, strict=True)}
    held = dict(zip(layout.names, units, strict=True))
    if as_json:
        summary = {"objective": counts.objective, "time": counts.time, "reason": counts.reason}
        print_json({"task": task, "seed": seed, "allocation": held, **summary, "stations": stations})
        return
    table = Table("station", box=None, pad_edge=False)
    for heading in (layout.resource, *FIGURES[:3], "mean wait", "mean contents"):
        table.add_column(heading, justify="right")
    for number, (name, row) in enumerate(stations.items()):
        own = "+".join(f"{n:g}" for n, station in zip(units, layout.entry_station, strict=True) if station == number)
        table.add_row(
            name, own, *(f"{value:,}" if isinstance(value, int) else f"{value:.4f}" for value in row.values())
        )
    out.print(
        f"{scenario.name}\n", table, f"\n{layout.objective} {counts.objective:.6g} over {counts.time:,.10g} time units"
    )


if __name__ == "__main__":
    run(command)
