"""`desalloc advise`."""

import itertools
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import desalloc_gym as dg
from desalloc_gym.logs import LogOptions
from desalloc_gym.scripts.console import AsJson, err, out, plain_table, print_json, run
from desalloc_gym.util.files import check_file

if TYPE_CHECKING:
    from desalloc_gym.advice.document import Section, Table

EACH = "one number for all, or NAME=N,NAME=N, or a list in order of name"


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


def command(
    log: Annotated[
        Path, typer.Argument(help="CSV, JSON Lines, Parquet, xlsx or a named format, with a row for each job.")
    ],
    resource: Annotated[str, typer.Option(help="What to size: slots (waiting places) or servers.")],
    budget: Annotated[int | None, typer.Option(help="Units to split; by default those of --current.")] = None,
    max_loss: Annotated[float | None, typer.Option(help="A target for the fraction lost, such as 0.01.")] = None,
    max_wait: Annotated[str | None, typer.Option(help="A target for the mean wait, such as 30s.")] = None,
    service_level: Annotated[float | None, typer.Option(help="A target: this share starts --within a time.")] = None,
    within: Annotated[str | None, typer.Option(help="The wait past which a job is late, such as 20s.")] = None,
    floor: Annotated[float | None, typer.Option(help="With a budget: the least service at any station.")] = None,
    frontier: Annotated[bool, typer.Option("--frontier", help="Also the best allocation at each budget.")] = False,
    each_station: Annotated[bool, typer.Option("--each-station", help="Hold every station to the target.")] = False,
    current: Annotated[str | None, typer.Option(help=f"Units now, to compare with: {EACH}.")] = None,
    minimum: Annotated[str, typer.Option(help="The fewest units at a station, written like --current.")] = "0",
    servers: Annotated[str | None, typer.Option(help="Servers at a station when sizing slots; by default 1.")] = None,
    slots: Annotated[
        str | None, typer.Option(help="Slots at a station when sizing servers: 0, or with --max-wait unlimited.")
    ] = None,
    jobs_per_unit: Annotated[int, typer.Option(help="How many jobs one unit holds at once.")] = 1,
    startup: Annotated[str | None, typer.Option(help="The time before an added unit works.")] = None,
    move_cost: Annotated[float, typer.Option(help="What a move costs, in lost jobs or else in waiting time.")] = 0.0,
    every: Annotated[str | None, _of("A timetable", "The length of its periods, such as 30min.")] = None,
    cycle: Annotated[str | None, _of("A timetable", "day, or by default week.")] = None,
    each_period: Annotated[bool, _of("A timetable", "Hold every period to the target.", "--each-period")] = False,
    saturated: Annotated[
        bool, _of("An event log", "Work is always ready at the first station.", "--saturated")
    ] = False,
    when_full: Annotated[str | None, _of("An event log", "At a full station: block, the default, or lose.")] = None,
    targets: Annotated[
        list[str] | None, _of("An event log", 'Such as "throughput>=50/h". Repeatable.', "--target")
    ] = None,
    minimise: Annotated[str | None, _of("An event log", "With a target: units, the default, or wip.")] = None,
    csv: Annotated[Path | None, _output("Write the timetable to this file.")] = None,
    curves: Annotated[bool, _output("Print each station's loss and wait at every capacity.", "--curves")] = False,
    html: Annotated[Path | None, _output("Write a report with plots to this file.")] = None,
    write_scenario: Annotated[Path | None, _output("Write a fitted scenario, and one that replays the log.")] = None,
    interval: Annotated[
        str | None, _output("The time between decisions, in those scenarios and for autoscalers.")
    ] = None,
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
    rejected_values: Annotated[str | None, _reading("What marks a rejected job, such as timeout,503.")] = None,
    day_first: Annotated[bool | None, _reading("How to read 01/02/2024.", "--day-first/--month-first")] = None,
    decimal: Annotated[str | None, _reading("The decimal mark: . or ,")] = None,
    time_zone: Annotated[str | None, _reading("Of times that carry none, such as Europe/Zurich.")] = None,
    time_unit: Annotated[str | None, _reading("Of plain-number times: ns, us, ms, s, min, h or d.")] = None,
    duration_unit: Annotated[str | None, _reading("Of plain-number durations.")] = None,
    duration_scale: Annotated[float | None, _reading("Multiplies every duration, such as seconds per token.")] = None,
    sheet: Annotated[str | None, _reading("The sheet of a workbook.")] = None,
    skip_bad_rows: Annotated[bool, _reading("Leave out and list bad rows.", "--skip-bad-rows")] = False,
) -> None:
    """Replay a log of jobs with every capacity, and recommend slots, servers or a timetable.

    Example: desalloc advise examples/clinic.csv --resource servers --current 4 --html advice.html
    """
    given = locals()
    from desalloc_gym.advice.question import Request

    names = [field.name for kind in (Request, LogOptions) for field in fields(kind)]
    options: dict[str, Any] = {name: given[name] for name in names if name in given} | {
        "resource": resource.strip().lower()
    }
    if interval is not None and write_scenario is None and startup is None:
        raise ValueError("--interval is a positive time, and goes with --write-scenario or --startup")
    if csv is not None and every is None:
        raise ValueError("--csv writes a timetable, and needs --every")
    _check_outputs(log, html, csv, write_scenario)
    with err.status("Starting") as status:
        advice: Any = dg.advise(log, **options, spell=_flag, progress=status.update)
        status.update("Writing")
        written = [] if write_scenario is None else list(advice.write_scenario(write_scenario))
        for path, write in ((html, "write_html"), (csv, "write_csv")):
            if path is not None:
                getattr(advice, write)(path)
                written.append(path)
    if as_json:
        print_json(advice.to_dict())
    else:
        _show(advice.sections())
        if curves and hasattr(advice, "curves"):
            from desalloc_gym.advice.wording import Wording

            _print_table(Wording(advice).curves())
    if written:
        err.print(f"Wrote {', '.join(map(str, written))}")
    if write_scenario is not None:
        with written[0].open(encoding="utf-8") as file:
            for comment in itertools.takewhile(lambda line: line.startswith("# "), file):
                err.print(comment[2:].strip())


def _check_outputs(log: Path, html: Path | None, csv: Path | None, scenario: Path | None) -> None:
    outputs = [(option, path) for option, path in (("--html", html), ("--csv", csv)) if path is not None]
    if scenario is not None:
        from desalloc_gym.advice.scenarios import scenario_files

        if scenario.is_dir():
            raise ValueError(f"--write-scenario: {scenario} is a folder; give the name of a file")
        outputs += [("--write-scenario", path) for path in scenario_files(scenario)]
    taken = {log.resolve(): "the log"}
    for option, path in outputs:
        if path.resolve() in taken:
            raise ValueError(f"{option}: {path} is {taken[path.resolve()]}; name a new file")
        taken[path.resolve()] = f"also written by {option}"
        check_file(path)


def _flag(option: str) -> str:
    return "--day-first or --month-first" if option == "day_first" else "--" + option.replace("_", "-")


def _show(sections: list["Section"]) -> None:
    for section in (section for section in sections if section.printed):
        _print(section.lines)
        for table in section.tables:
            _print_table(table)


def _print(lines: list[str]) -> None:
    if lines:
        out.print(_printable("\n".join(lines), keep="\n"), end="\n\n", soft_wrap=not out.is_terminal)


def _print_table(content: "Table") -> None:
    """Columns that the terminal has no room for go to a further table, beside the first column again."""
    if not content.rows:
        return
    rows = [[_printable(cell) for cell in row] for row in content.rows]
    widths = [max(map(len, column)) + 2 for column in zip(content.headings, *rows, strict=True)]
    groups = [[0, 1]]
    for column in range(2, len(widths)):
        if sum(widths[i] for i in groups[-1]) + widths[column] > out.width:
            groups.append([0])
        groups[-1].append(column)
    for group in groups:
        table = plain_table()
        for column in group:
            table.add_column(content.headings[column], justify="right" if column else "left", overflow="fold")
        for row in rows:
            table.add_row(*(row[column] for column in group))
        out.print(table, "")


def _printable(text: str, keep: str = "") -> str:
    """A name from a log must not steer the terminal."""
    return "".join(c if c.isprintable() or c in keep else repr(c)[1:-1] for c in text)


if __name__ == "__main__":
    run(command)
