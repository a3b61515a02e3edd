"""`desalloc speed`."""

import dataclasses
import importlib.metadata
import platform
from pathlib import Path
from typing import Annotated

import typer

from desalloc_gym.report import Table, number
from desalloc_gym.scripts.console import AsJson, print_json, progress, run, show
from desalloc_gym.util.errors import require, suggest
from desalloc_gym.util.threads import thread_count

GROUPS = ("simulate", "step", "what-if", "scaling", "start")
PEERS = ["simpy", "ciw", "cimba"]


def command(
    groups: Annotated[list[str] | None, typer.Argument(help=f"Any of {', '.join(GROUPS)}; by default all.")] = None,
    rounds: Annotated[int, typer.Option(min=1, help="Timings of each workload, of which the median counts.")] = 9,
    against: Annotated[
        Path | None, typer.Option(help="A checkout of an earlier version, to time this one beside it too.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Time each workload beside its peer. Run it on an idle machine; it takes about four minutes.

    Example: desalloc speed simulate step
    """
    for group in groups or ():
        if group not in GROUPS:
            raise ValueError(f"there is no group {group!r}; {suggest(group, GROUPS)}")
    if against and not (against / "desalloc_gym" / "__init__.py").is_file():
        raise ValueError(f"{against} is not a checkout of desalloc-gym; make one with git worktree add")
    require("dev", PEERS, "the benchmark needs its peers, SimPy, Ciw and cimba")
    from desalloc_gym.research.speed import processes, workloads

    functions = workloads.simulation, workloads.stepping, workloads.what_ifs, workloads.scaling, processes.start
    measure = dict(zip(GROUPS, functions, strict=True))
    with progress() as bar:
        rows = [row for group in bar.track(groups or GROUPS, description="Timing") for row in measure[group](rounds)]
        rows += processes.against(against, rounds) if against else []
    machine = {
        "processor": platform.processor() or platform.machine(),
        "cores": thread_count(),
        "python": platform.python_version(),
    }
    machine |= {name: importlib.metadata.version(name) for name in ("numba", "gymnasium", *PEERS)}
    if as_json:
        print_json({"machine": machine, "rows": [dataclasses.asdict(row) | {"met": row.met} for row in rows]})
        return
    lines = []
    for row in rows:
        target = f"{'≤' if row.at_most else '≥'} {row.target:,g}"
        lines.append([row.work, f"{number(row.value)} {row.unit}", target, "met" if row.met else "missed", row.detail])
    table = Table(["work", "measured", "target", "", ""], lines, text_columns=range(5))
    show(table, ", ".join(f"{name} {value}" for name, value in machine.items()))


if __name__ == "__main__":
    run(command)
