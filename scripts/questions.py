"""The flags that `optimize` and `advise` share. Each is the argument of that name of both functions."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from desalloc_gym.scripts.console import err, numbers, print_json, show
from desalloc_gym.util.files import check_file

if TYPE_CHECKING:
    from desalloc_gym.search.answer import Answer


def time(text: str) -> float | str:
    """A plain number, or else a time with its unit."""
    with contextlib.suppress(ValueError):
        return float(text)
    return text


def units(text: str, option: str = "an allocation") -> Any:
    """One number for all stations, numbers by name as in `a=2,b=3`, or a list."""
    if "=" in text:
        pairs = (item.rpartition("=") for item in text.split(","))
        return {name.strip(): numbers(number, name)[0] if number.strip() else None for name, _, number in pairs}
    values = numbers(text, option)
    return values[0] if len(values) == 1 else values


def factors(text: str) -> Any:
    """One value for all, or values by name."""
    pairs = (item.rpartition("=") for item in text.split(","))
    return {name.strip(): time(value) for name, _, value in pairs} if "=" in text else time(text)


def today(text: str, option: str = "--current") -> Any:
    """Units, or the path of a file that has them."""
    from desalloc_gym.search.rosters import is_file  # which loads the simulator

    return Path(text) if is_file(text) else units(text, option)


def _flag(kind: Any, explanation: str, *names: str, **settings: Any) -> Any:
    return Annotated[kind, typer.Option(*names, help=explanation, rich_help_panel="The question", **settings)]


def _parsed(parser: Callable[[Any], Any], explanation: str, metavar: str, kind: Any = str) -> Any:
    """Typer is told of text, and the function gets what the parser makes of it."""
    return Annotated[_flag(kind | None, explanation, metavar=metavar), parser]


FLAGS = {
    "budget": _flag(int | None, "Hand out exactly this many units."),
    "targets": _flag(list[str] | None, 'Such as "throughput>=50/h". Repeatable.', "--target"),
    "max_loss": _flag(float | None, "Target: the largest share of the jobs that may be lost."),
    "max_wait": _parsed(time, "Target: the longest mean wait, such as 20s.", "TIME"),
    "service_level": _flag(float | None, "Target: the share of the jobs that start within --within."),
    "within": _parsed(time, "The wait past which a job is late.", "TIME"),
    "each_station": _flag(bool, "Every station must meet the targets by itself.", "--each-station"),
    "floor": _flag(float | None, "The least share of any class's or station's jobs to serve in time."),
    "minimise": _flag(str | None, "units, the default with a target, or wip, lead-time or cost."),
    "minimum": _parsed(units, "The fewest units at a station.", "UNITS"),
    "every": _parsed(time, "Give a timetable, with periods of this length.", "TIME"),
    "cycle": _parsed(time, "The timetable's length: day, week or a time.", "TIME"),
    "each_period": _flag(bool, "Every period must meet the targets by itself.", "--each-period"),
    "frontier": _flag(bool, "Also the best allocation at each budget.", "--frontier"),
    "demand": _parsed(factors, "Arrivals times this: one number, or by name as in north=1.2.", "FACTOR"),
    "speed": _parsed(factors, "Durations over this: one number, or by name.", "FACTOR"),
    "redirect": _parsed(",".join, "Send station A's jobs to B. Repeatable.", "A=B", list[str]),
    "unit_cost": _parsed(factors, "The price of a unit, such as 20/h, or by name.", "RATE"),
    "lost_cost": _flag(float | None, "The price of a lost job."),
    "late_cost": _flag(float | None, "The price of a late job."),
    "waiting_cost": _parsed(time, "The price of a job's waiting, such as 60/h.", "RATE"),
    "max_occupancy": _flag(float | None, "Target: the largest share of its time that a station is busy."),
    "shrinkage": _flag(float | None, "The share of paid time that is not spent at work."),
    "shifts": _flag(str | None, "With --every: the lengths of the shifts, such as 8h,4h.", metavar="TIMES"),
}

AsHtml = Annotated[Path | None, typer.Option("--html", help="Write the report, with its plots, as this page.")]
AsCsv = Annotated[Path | None, typer.Option("--csv", help="Write the allocation or the timetable as this table.")]


def with_question(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags. Those that the user sets reach it as its `**question`."""
    own = [each for each in inspect.signature(command).parameters.values() if each.kind is not each.VAR_KEYWORD]
    flags = {name: flag for name, flag in FLAGS.items() if name not in {each.name for each in own}}

    @functools.wraps(command)
    def with_flags(*arguments: Any, **options: Any) -> None:
        for name, flag in flags.items():
            if (value := options.pop(name, None)) is not None and value is not False:
                options[name] = flag.__metadata__[-1](value) if len(flag.__metadata__) > 1 else value
        command(*arguments, **options)

    more = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, annotation=flag, default=False if flag.__origin__ is bool else None
        )
        for name, flag in flags.items()
    ]
    with_flags.__signature__ = inspect.Signature([*own, *more])  # type: ignore[attr-defined]
    with_flags.__annotations__ = {each.name: each.annotation for each in (*own, *more)}
    return with_flags


def check_files(read: Mapping[str, object], written: Sequence[tuple[str, Path | None]]) -> None:
    """Before the work, so that none of it is lost, and no file that is read is replaced."""
    taken = {Path(str(path)).resolve(): what for what, path in read.items() if path is not None}
    for option, path in ((option, path) for option, path in written if path is not None):
        if path.resolve() in taken:
            raise ValueError(f"{option}: {path} is {taken[path.resolve()]}; name a new file")
        taken[path.resolve()] = f"also written by {option}"
        check_file(path)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """The solver behind SciPy's `milp` may print to standard output whatever its options, which would spoil JSON."""
    kept = os.dup(1)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def hand_over(answer: "Answer", as_json: bool, html: Path | None, csv: Path | None, **more: object) -> None:
    """Print the answer, with `more` keys if as JSON, and write its files."""
    try:
        if as_json:
            print_json(more | answer.to_dict())
        else:
            show(answer.report())
    finally:  # a reader such as `head` may have closed the pipe
        for path, write in ((html, answer.write_html), (csv, answer.write_csv)):
            if path:
                write(path)
                err.print(f"Wrote {path}")
