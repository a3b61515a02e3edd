"""`desalloc simulate`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, cast

import typer

import desalloc_gym as dg
from desalloc_gym.bench.runner.agent_specs import FORMS
from desalloc_gym.envs.rendering.captions import printable
from desalloc_gym.model import Span
from desalloc_gym.scripts.console import AsJson, TaskArgument, err, numbers, print_json, run
from desalloc_gym.scripts.simulation_tables import show
from desalloc_gym.util.files import check_file

SHORT = 2_000_000  # events, up to which a second run for the percentiles goes unnoticed
PLOT = Path("episode.png")
PLOTS, ANIMATIONS = (".png", ".svg", ".pdf"), (".gif", ".mp4")


def command(
    task: TaskArgument,
    agent: Annotated[
        str | None, typer.Option(help=f"Let this agent allocate: {FORMS} (which can run code when loaded).")
    ] = None,
    allocation: Annotated[
        str | None, typer.Option(help="Or hold these units at the controlled stations; by default the start.")
    ] = None,
    time: Annotated[
        str | None, typer.Option(help="How long to run, as 500 or 8h; by default the task's horizon.")
    ] = None,
    warmup: Annotated[str, typer.Option(help="How much of that time to leave out of the figures.")] = "0",
    regime: Annotated[int | None, typer.Option(help="Hold this regime, counted from 0, throughout.")] = None,
    seed: Annotated[int, typer.Option(help="The seed of the random inputs.", min=0)] = 0,
    replications: Annotated[int, typer.Option(help="Runs to average, with 95% intervals.", min=1)] = 1,
    percentiles: Annotated[
        bool, typer.Option("--percentiles", help="Also for a long run of a task that is not about waiting.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(help=f"Plot the episode in this .png, .svg or .pdf; with --agent, {PLOT}.")
    ] = None,
    animation: Annotated[Path | None, typer.Option(help="Save the episode as this .gif or .mp4.")] = None,
    frames: Annotated[int, typer.Option(help="The most frames in the animation, up to 1,000.")] = 200,
    as_json: AsJson = False,
) -> None:
    """Run one episode under an agent or a fixed allocation, show what happened at each station, and plot it.

    Example: desalloc simulate BufferAlloc-v0 --agent adaptive --animation episode.gif
    """
    if agent is not None and allocation is not None:
        raise ValueError("--agent chooses the allocation and --allocation holds one; give one of them")
    scenario = dg.load_scenario(task)
    layout = scenario.layout
    units, length, left_out = (
        layout.start.tolist(),
        None if time is None else _time("--time", time),
        _time("--warmup", warmup),
    )
    if allocation is not None:
        units = [n if n % 1 else int(n) for n in numbers(allocation, "--allocation")]
    plot = PLOT if plot is None and agent is not None else plot
    report: dict[str, Any] = {"task": task, "seed": seed}

    if plot is None and animation is None:
        with err.status("Simulating (the first run also compiles the simulator)"):
            options = {"seed": seed, "warmup": left_out, "regime": regime, "replications": replications}
            counts = dg.simulate(scenario, units, time=length, **cast(Any, options))
            percentiles |= layout.timed or "unlimited queues" in scenario.features
            percentiles |= bool(counts.arrivals.sum() + counts.departures.sum() <= SHORT)
            report |= counts.report(percentiles)
            report |= {"replications": replications, "intervals": counts.intervals(percentiles)} if counts.runs else {}
        if layout.budget not in (None, sum(units)):
            err.print(f"Note: the allocation sums to {sum(units):g}, and the task's budget is {layout.budget}.")
    else:
        if left_out or replications > 1:
            raise ValueError(
                "--agent, --plot and --animation show a whole episode; leave out --warmup and --replications"
            )
        _check(plot, "--plot", PLOTS)
        _check(animation, "--animation", ANIMATIONS)
        from desalloc_gym.envs.rendering.history import History  # these load the drawing libraries
        from desalloc_gym.scripts.watching import draw

        history = History(scenario.with_options(horizon=None if length is None else {"time": length}), seed, regime)
        draw(history, agent, units, plot, animation, frames)
        counts, units = history.figures, history.allocation.tolist()
        written = {name: str(path) for name, path in (("plot", plot), ("animation", animation)) if path}
        err.print(f"Wrote {' and '.join(written.values())}")
        report |= {"agent": agent, "moves": history.moves, **written, **counts.report()}

    if counts.reason:
        err.print(f"Note: {printable(counts.reason)}.")
    report |= {"allocation": dict(zip(layout.names, units, strict=True)), "time": counts.time / replications}
    report |= {"reason": counts.reason, "unstable": [layout.stations[i].name for i in counts.unstable.nonzero()[0]]}
    if as_json:
        print_json(report)
    else:
        show(scenario, report)


def _check(path: Path | None, option: str, suffixes: Sequence[str]) -> None:
    if path is not None:
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{option} {path}: the name must end in {' or '.join(suffixes)}")
        check_file(path)


def _time(option: str, text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        Span.of_option(option, text)  # so that a fault is named by its flag
        return text  # with a unit


if __name__ == "__main__":
    run(command)
