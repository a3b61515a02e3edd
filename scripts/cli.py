"""The `desalloc` command. Each name here is a file in this folder with a function `command`."""

import importlib
import sys
from collections.abc import Iterable

import typer

from desalloc_gym.scripts.console import run_app

COMMANDS = (
    "advise",
    "collect",
    "data",
    "leaderboard",
    "optimize",
    "oracle",
    "reproduce",
    "simulate",
    "speed",
    "study",
    "submit",
    "tasks",
    "train",
    "verify",
)


def main() -> None:
    run_app(_import_and_run)


def app_with(names: Iterable[str]) -> typer.Typer:
    """The program with these commands, each of which is imported."""
    app = typer.Typer(
        help="Allocate slots, kanbans or servers in queueing networks, and rank the ways of doing it.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for name in names:
        app.command(name)(importlib.import_module(f"desalloc_gym.scripts.{name}").command)
    return app


def _import_and_run() -> None:
    asked = [name for name in COMMANDS if sys.argv[1:2] == [name]]
    app_with(asked or COMMANDS)()  # importing only the one that is asked for keeps the start quick


if __name__ == "__main__":
    main()
