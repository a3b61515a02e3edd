"""`desalloc optimize`."""

from typing import Annotated, Any

import typer

import desalloc_gym as dg
from desalloc_gym.scripts.console import AsJson, TaskArgument, progress, run
from desalloc_gym.scripts.questions import AsCsv, AsHtml, check_files, hand_over, silenced, time, today, with_question
from desalloc_gym.search.sizing.methods import METHODS


@with_question
def command(
    task: TaskArgument,
    method: Annotated[str | None, typer.Option(help=f"auto, the default, or one of {', '.join(METHODS)}.")] = None,
    start: Annotated[
        str | None,
        typer.Option("--start", "--current", help="Today's units, or a file as --csv writes; by default the task's."),
    ] = None,
    regime: Annotated[int | None, typer.Option(help="Answer for this regime alone, counted from 0.")] = None,
    resource: Annotated[
        str | None, typer.Option(help="population varies that, in place of the task's resource.")
    ] = None,
    evaluations: Annotated[int | None, typer.Option(help="The most estimates to make.")] = None,
    runs: Annotated[int, typer.Option(help="Simulation runs in one estimate.")] = 10,
    clock: Annotated[float | None, typer.Option(help="The longest time that one run lasts.")] = None,
    as_printed: Annotated[bool, typer.Option("--as-printed", help="functional-form without its safeguards.")] = False,
    refine: Annotated[str | None, typer.Option(help="The second method of two-phase; by default surrogate.")] = None,
    startup: Annotated[
        str | None, typer.Option(help="The time before an added server works. Tries autoscalers.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed of the search and its simulations.")] = 0,
    html: AsHtml = None,
    csv: AsCsv = None,
    as_json: AsJson = False,
    **question: Any,
) -> None:
    """Find the best allocation or timetable, or the cheapest that meets a target, and confirm it on fresh runs.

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
    check_files({"the scenario": task, "today's file": start}, [("--html", html), ("--csv", csv)])
    options |= {"evaluations": evaluations, "runs": runs, "clock": clock, "details": True, "resource": resource}
    with progress() as bar, silenced():
        row = bar.add_task("Working", total=None)
        try:
            answer = dg.optimize(
                task,
                method,
                start=None if start is None else today(start, "--start"),
                seed=seed,
                regime=regime,
                startup=None if startup is None else time(startup),
                progress=lambda done, total: bar.update(row, completed=done, total=total),
                **options,
                **question,
            )
        except dg.NotApplicable as error:
            raise ValueError(f"{task}: {error}. Try --method auto") from None
    hand_over(answer, as_json, html, csv, task=task, seed=seed)


if __name__ == "__main__":
    run(command)
