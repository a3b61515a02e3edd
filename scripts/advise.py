"""`desalloc advise`."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer

import desalloc_gym as dg
from desalloc_gym.logs import LogOptions
from desalloc_gym.scripts.console import AsJson, err, run, show
from desalloc_gym.scripts.questions import AsCsv, AsHtml, check_files, hand_over, silenced, with_question

EACH = "one number for all, or NAME=N,NAME=N, or a list"
SYSTEM = "current minimum servers slots jobs_per_unit mean_duration saturated when_full startup move_cost interval"


def _of(panel: str, text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)


def _column(text: str) -> Any:
    return typer.Option(
        help=text, metavar="COLUMN", rich_help_panel="Columns, by name or position, where they are not found unaided"
    )


def _reading(text: str, *names: str) -> Any:
    return _of("Reading the log", text, *names)


def _output(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Output")


def _system(text: str, *names: str) -> Any:
    return _of("The system, where the log does not show it", text, *names)


@with_question
def command(
    log: Annotated[Path, typer.Argument(help="A row for each job, each visit to a station, or each bin of time.")],
    resource: Annotated[str, typer.Option(help="What to size: slots (waiting places), servers or population.")],
    current: Annotated[str | None, _system(f"Today's units: {EACH}; or a file as --csv writes.")] = None,
    minimum: Annotated[str, _system("The fewest units at a station, written like --current.")] = "0",
    servers: Annotated[str | None, _system("Servers at a station, when sizing slots.")] = None,
    slots: Annotated[str | None, _system("Slots at a station, or unlimited, when sizing servers.")] = None,
    jobs_per_unit: Annotated[int, _system("How many jobs one unit holds at once.")] = 1,
    mean_duration: Annotated[str | None, _system("Of a job, such as 3min, if the log has no durations.")] = None,
    saturated: Annotated[bool, _system("Work is always ready at an event log's first station.", "--saturated")] = False,
    when_full: Annotated[str | None, _system("At a later station that is full: block, the default, or lose.")] = None,
    startup: Annotated[str | None, _system("The time before an added unit works. Brings in autoscalers.")] = None,
    move_cost: Annotated[float, _system("What a move costs, in lost jobs or else in waiting time.")] = 0.0,
    reallocate: Annotated[bool, _output("Also say whether moving units as it runs would pay.", "--reallocate")] = False,
    curves: Annotated[bool, _output("Print each station's loss and wait at every capacity.", "--curves")] = False,
    write_scenario: Annotated[
        Path | None, _output("Write the scenario that was answered, and one to train on.")
    ] = None,
    interval: Annotated[str | None, _output("The time between a controller's decisions.")] = None,
    html: AsHtml = None,
    csv: AsCsv = None,
    as_json: AsJson = False,
    arrival: Annotated[str | None, _column("When each job came.")] = None,
    station: Annotated[str | None, _column("Its station; '' for one station.")] = None,
    duration: Annotated[str | None, _column("How long it was served.")] = None,
    start: Annotated[str | None, _column("When its service began.")] = None,
    end: Annotated[str | None, _column("When its service ended.")] = None,
    rejected: Annotated[str | None, _column("Whether it was turned away.")] = None,
    date: Annotated[str | None, _column("The date, where the others hold times of day.")] = None,
    job: Annotated[
        str | None, _column("The job's id: rows with one id are its visits. '' if the log has none.")
    ] = None,
    wait: Annotated[str | None, _column("How long it waited, to be served or until it gave up.")] = None,
    count: Annotated[str | None, _column("The jobs in a bin of time; or one for each station, with commas.")] = None,
    bin: Annotated[str | None, _reading("The length of such a bin, such as 30min.")] = None,
    rate_unit: Annotated[str | None, _reading("Counts are per s, min, h, d or bin, or a running total.")] = None,
    rejected_values: Annotated[str | None, _reading("What marks a rejected job, such as timeout,503.")] = None,
    day_first: Annotated[bool | None, _reading("How to read 01/02/2024.", "--day-first/--month-first")] = None,
    decimal: Annotated[str | None, _reading("The decimal mark: . or ,")] = None,
    time_zone: Annotated[str | None, _reading("Of times that carry none, such as Europe/Zurich.")] = None,
    time_unit: Annotated[str | None, _reading("Of plain-number times: ns, us, ms, s, min, h or d.")] = None,
    duration_unit: Annotated[str | None, _reading("Of plain-number durations.")] = None,
    duration_scale: Annotated[float | None, _reading("Multiplies every duration, such as seconds per token.")] = None,
    sheet: Annotated[str | None, _reading("The sheet of a workbook.")] = None,
    skip_bad_rows: Annotated[bool, _reading("Leave out and list bad rows.", "--skip-bad-rows")] = False,
    **question: Any,
) -> None:
    """Make a scenario of a log, check it against the log, and recommend slots, servers or a timetable.

    Example: desalloc advise examples/clinic.csv --resource servers --current 4 --html advice.html
    """
    given = locals()
    options = {
        name: given[name] for name in (*SYSTEM.split(), "reallocate", *(each.name for each in fields(LogOptions)))
    }
    options = {name: value for name, value in options.items() if value is not None}
    if interval is not None and write_scenario is None and startup is None:
        raise ValueError("--interval is a positive time, and goes with --write-scenario or --startup")
    outputs = [("--html", html), ("--csv", csv), *_scenario_files(write_scenario)]
    check_files({"the log": log, "today's file": current}, outputs)
    with err.status("Starting") as status, silenced():
        advice = dg.advise(log, resource.strip().lower(), **options, **question, spell=_flag, progress=status.update)
        status.update("Writing")
        written = () if write_scenario is None else advice.write_scenario(write_scenario)
    hand_over(advice, as_json, html, csv)
    if curves and not as_json:
        show(advice.curve_table())
    if written:
        err.print(f"Wrote {', '.join(map(str, written))}")


def _scenario_files(scenario: Path | None) -> list[tuple[str, Path]]:
    if scenario is None:
        return []
    from desalloc_gym.fitting.files import scenario_files

    if scenario.is_dir():
        raise ValueError(f"--write-scenario: {scenario} is a folder; give the name of a file")
    return [("--write-scenario", path) for path in scenario_files(scenario)]


def _flag(option: str) -> str:
    return "--day-first or --month-first" if option == "day_first" else "--" + option.replace("_", "-")


if __name__ == "__main__":
    run(command)
