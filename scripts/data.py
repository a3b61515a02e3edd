"""`desalloc data`."""

from enum import StrEnum
from typing import Annotated

import typer

from desalloc_gym.logs.public.catalogue import DATA_SETS, data_set
from desalloc_gym.logs.public.fetching import address, prepared_file, public_log
from desalloc_gym.registry import PUBLIC_LOGS
from desalloc_gym.scripts.console import AsJson, out, print_json, run


class Action(StrEnum):
    LIST = "list"
    FETCH = "fetch"


def command(
    action: Annotated[Action, typer.Argument(help="fetch downloads, checks and prepares logs, once.")] = Action.LIST,
    names: Annotated[list[str] | None, typer.Argument(help="Logs, the ids of their tasks, or all.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the public logs of the real suite, with their credits and licences, or fetch some.

    Before any download, the published files are looked for in the folder DESALLOC_DATA.

    Example: desalloc data fetch calls
    """
    if action is Action.FETCH and not names:
        raise ValueError(f"name the logs to fetch, from {', '.join(DATA_SETS)}, or all")
    asked = DATA_SETS if not names or "all" in names else [PUBLIC_LOGS.get(name, name) for name in names]
    chosen, tasks = {name: data_set(name) for name in asked}, {name: task for task, name in PUBLIC_LOGS.items()}
    rows = []
    for name, about in chosen.items():
        jobs = {"jobs": len(public_log(name).arrival)} if action is Action.FETCH else {}
        path = prepared_file(name)
        rows.append(
            {"name": name, "task": tasks[name], "holds": about.holds, "credit": about.credit, "licence": about.licence}
            | {"addresses": [*map(address, about.files)], "prepared": str(path) if path.is_file() else None, **jobs}
        )
        if as_json:
            continue
        if jobs:
            out.print(f"{name}: {jobs['jobs']:,} jobs, in {path}")
            continue
        out.print(f"{name}, for {tasks[name]} ({'at hand' if path.is_file() else 'not fetched yet'})", style="bold")
        out.print(f"  {about.holds}\n  Credit: {about.credit}\n  Licence: {about.licence}")
        out.print(f"  Files: {', '.join(file.name for file in about.files)}\n")
    if as_json:
        print_json({"logs": rows})


if __name__ == "__main__":
    run(command)
