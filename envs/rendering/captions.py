"""The words and numbers that the pictures and the text have in common."""

from typing import TYPE_CHECKING

import numpy as np

from desalloc_gym.model import Layout

if TYPE_CHECKING:  # a command that only prints names need not load the simulator
    from desalloc_gym.envs.rendering.snapshot import Snapshot


def printable(name: str) -> str:
    """A user's name on one line, without control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in name)


def shortened(name: str, letters: int) -> str:
    """Names often differ only at their ends, so both are kept."""
    if len(name) <= letters:
        return printable(name)
    tail = letters // 3
    return printable(f"{name[: letters - tail - 1].rstrip()}…{name[len(name) - tail :].lstrip()}")


def counted(count: int, plural: str) -> str:
    return f"{count:,} {plural[:-1] if count == 1 else plural}"


def units(layout: Layout) -> str:
    """What an allocation counts."""
    return "units" if layout.jobs_per_unit > 1 else "cards" if layout.resource == "population" else layout.resource


def held(layout: Layout) -> str:
    """What a frame counts at each station."""
    return "slots" if layout.resource == "slots" else "servers"


def percent(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def number(value: float) -> str:
    """About four digits, with an exponent only where it is shorter."""
    if value == 0 or not 1e-4 <= abs(value) < 1e12:
        return f"{value:z.3g}"
    return f"{value:,.{min(max(3 - int(np.floor(np.log10(abs(value)))), 0), 5)}f}"


def objective(layout: Layout, value: float) -> str:
    return f"{value:.2%}" if layout.objective.is_share else number(value)


def so_far(layout: Layout, snapshot: "Snapshot") -> str:
    return objective(layout, snapshot.objective) if snapshot.steps else "-"


def clock(layout: Layout, snapshot: "Snapshot") -> list[str]:
    time = f"{snapshot.time:,.0f}" if snapshot.time % 1 == 0 and snapshot.time < 1e12 else number(snapshot.time)
    total = counted(snapshot.allocated, "cards" if layout.resource == "population" else layout.resource)
    return [total, f"interval {snapshot.steps:,}", f"time {time}"]


def worst(snapshot: "Snapshot", count: int) -> list[int]:
    """The stations with the largest share lost, overflowed or blocked, the largest first."""
    return np.argsort(-snapshot.congestion.max(axis=0), kind="stable")[:count].tolist()
