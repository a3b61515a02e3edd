"""`desalloc tasks`."""

import tomllib
from typing import Any

from desalloc_gym.model import load_scenario
from desalloc_gym.registry import PUBLIC_LOGS, SUITES, TASKS
from desalloc_gym.report import Table
from desalloc_gym.scripts.console import AsJson, print_json, run, show

KEYS = ("resource", "budget", "objective")


def command(as_json: AsJson = False) -> None:
    """List the environment ids. With --json, each one's scenario file is named too, to copy as a start for your own.

    Example: desalloc tasks
    """
    suites = {task: name for name, tasks in reversed(SUITES.items()) for task in tasks}
    rows = [
        {"id": task, "suite": suites.get(task), **_facts(task), "file": str(file.resolve())}
        for task, file in TASKS.items()
    ]
    if as_json:
        print_json({"tasks": rows})
        return
    lines = [
        [row["id"], row["suite"], f"{row['budget'] or ''} {row['resource']}".strip(), row["objective"], row["name"]]
        for row in rows
        if row["suite"] != "transfer"
    ]
    first, *_, last = SUITES["transfer"]
    show(
        Table(["id", "suite", "resource", "objective", "system"], lines, text_columns=range(5)),
        f"The transfer suite has {len(SUITES['transfer'])} more, from {first} to {last}; --json lists them.",
        "Allocation-v0 takes a scenario file of your own, as scenario=.",
        "AllocationFamily-v0 draws a new network at each reset.",
    )


def _facts(task: str) -> dict[str, Any]:
    if task in PUBLIC_LOGS:  # loading it would fetch its log
        tables = tomllib.loads(TASKS[task].read_text(encoding="utf-8"))
        name, stations, control = tables["name"], tables["stations"], tables["control"]
    else:
        scenario = load_scenario(task)
        name, stations, control = (
            scenario.name,
            scenario.layout.stations,
            {k: getattr(scenario.layout, k) for k in KEYS},
        )
    return {"name": name, "stations": len(stations), **{key: control.get(key) for key in KEYS}}


if __name__ == "__main__":
    run(command)
