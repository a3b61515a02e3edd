"""The table of shipped tasks. A new one is a scenario file and a row here."""

from pathlib import Path
from typing import NamedTuple

SCENARIOS = Path(__file__).parent / "envs" / "scenarios"
SUITES = ("headline", "papers", "challenge")


class ShippedTask(NamedTuple):
    file: str
    suite: str


TASKS = {
    "BufferAlloc-v0": ShippedTask("buffer.toml", "headline"),
    "KanbanLine-v0": ShippedTask("kanban.toml", "headline"),
    "LossNetwork-v0": ShippedTask("loss-network.toml", "headline"),
    "OverflowNetwork-v0": ShippedTask("overflow-network.toml", "headline"),
    "BufferAllocSymmetric-v0": ShippedTask("buffer-symmetric.toml", "papers"),
    "KanbanLineSteady-v0": ShippedTask("kanban-steady.toml", "papers"),
    "LossTandem-v0": ShippedTask("loss-tandem.toml", "papers"),
    "OverflowTandem-v0": ShippedTask("overflow-tandem.toml", "papers"),
    "LossCrissCross-v0": ShippedTask("loss-criss-cross.toml", "papers"),
    "OverflowCrissCross-v0": ShippedTask("overflow-criss-cross.toml", "papers"),
    "LossRing-v0": ShippedTask("loss-ring.toml", "papers"),
    "OverflowRing-v0": ShippedTask("overflow-ring.toml", "papers"),
    "LossCanonical-v0": ShippedTask("loss-canonical.toml", "papers"),
    "OverflowCanonical-v0": ShippedTask("overflow-canonical.toml", "papers"),
    "BufferAllocHidden-v0": ShippedTask("buffer-hidden.toml", "challenge"),
    "BufferAllocBursty-v0": ShippedTask("buffer-bursty.toml", "challenge"),
    "BufferAllocCostly-v0": ShippedTask("buffer-costly.toml", "challenge"),
    "BufferAllocLarge-v0": ShippedTask("buffer-large.toml", "challenge"),
    "KanbanLineHidden-v0": ShippedTask("kanban-hidden.toml", "challenge"),
    "KanbanLineLong-v0": ShippedTask("kanban-long.toml", "challenge"),
    "LossNetworkDaily-v0": ShippedTask("loss-network-daily.toml", "challenge"),
    "OverflowNetworkCity-v0": ShippedTask("overflow-network-city.toml", "challenge"),
}


def suite(name: str) -> list[str]:
    """The ids in a suite, or every id for `"all"`."""
    if name not in (*SUITES, "all"):
        raise ValueError(f"there is no suite {name!r}; choose from {', '.join(SUITES)} or all")
    return [task for task, row in TASKS.items() if name in (row.suite, "all")]
