"""What the commands share: where output goes, and how a user's mistake is reported."""

import io
import logging
import os
import sys
from collections.abc import Callable, Mapping
from typing import Annotated

import typer
from rich.console import Console
from rich.logging import RichHandler
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from desalloc_gym import report
from desalloc_gym.registry import load_plugins
from desalloc_gym.report.forms import WIDTH
from desalloc_gym.util.errors import NoAnswer, is_refusal

# Without markup, so that users' names are printed as they are.
out = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else WIDTH)
err = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
TaskArgument = Annotated[
    str, typer.Argument(help="An environment id, or the path of a scenario file.", show_default=False)
]


def print_json(data: Mapping[str, object]) -> None:
    sys.stdout.write(report.as_json(data))


def show(*content: report.Report | report.Part | None) -> None:
    """Print a report, or some sentences and tables."""
    parts = [part for part in content if not isinstance(part, report.Report)]
    sections = [section for whole in content if isinstance(whole, report.Report) for section in whole.sections]
    report.show(report.Report("", [*sections, report.Section("", parts)]), out)


def progress() -> Progress:
    """A progress bar on standard error, which disappears when it is done."""
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    return Progress(*columns, console=err, transient=True, disable=not err.is_terminal)


def numbers(text: str, option: str) -> list[float]:
    """The numbers in `"10,2,2,2"`."""
    try:
        return [float(word) for word in text.strip("[]() ").replace(",", " ").split()]
    except ValueError:
        raise ValueError(f"{option} takes numbers with commas between them, such as 10,2,2,2; got {text!r}") from None


def run(command: Callable[..., None]) -> None:
    """Run one command as a program of its own."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command()(command)
    run_app(app)


def run_app(app: Callable[[], object]) -> None:
    """The library reports bad input as `ValueError`. That and a file's faults give one message and exit status 2.

    A sound question that has no answer gives status 3.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the locale cannot spell must not cost the result
        sys.stdout.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("desalloc_gym")
    logger.setLevel(logging.INFO)
    logger.handlers = [RichHandler(console=err, show_time=False, show_level=False, show_path=False)]
    try:
        load_plugins()
        app()
    except NoAnswer as error:
        if "--json" in sys.argv:
            print_json(error.to_dict())
        err.print(f"No answer: {report.printable(str(error))}")
        sys.exit(3)
    except (ValueError, OSError, MemoryError) as error:
        if os.environ.get("DESALLOC_TRACEBACK"):
            raise
        if isinstance(error, ValueError) and not is_refusal(error):
            err.print(f"Unexpected {type(error).__name__}: {error}")
            err.print("This is a fault in the code, not in the command. Set DESALLOC_TRACEBACK=1 to see where.")
            sys.exit(1)
        err.print(f"Error: {_explained(error)}")
        sys.exit(2)


def _explained(error: Exception) -> str:
    """The system's own errors name no remedy."""
    if isinstance(error, MemoryError):
        return "there is not enough memory; use a smaller task, log or setting, or a machine with more"
    if isinstance(error, OSError) and error.strerror:
        where = f"{error.filename}: " if error.filename else ""
        return f"{where}{error.strerror}; check the path, its permissions and the room on the disk"
    return str(error)
