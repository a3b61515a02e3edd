"""Where references are kept: in the package for its own tasks, and in the cache for any others."""

import functools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from desalloc_gym.model import Allocation, AllocationSpace
from desalloc_gym.util.files import atomic_write
from desalloc_gym.util.storage import Arrays, Cache, read_arrays, write_arrays

FORMAT = 1  # of the shipped files, of which each task has one
SHIPPED, SHIPPED_PLANS = Path(__file__).with_name("oracles"), Path(__file__).with_name("plans")
ORACLES, PLANS = Cache("oracle", version=3), Cache("plans", version=1)


@dataclass(frozen=True, eq=False)
class Best:
    """The best allocation that was found, and its objective."""

    allocation: Allocation
    objective: float
    exact: bool  # whether exact values prove that no allocation is better
    method: str


def recall(key: str, space: AllocationSpace) -> Best | None:
    """The best allocation with this key, if it has been found."""
    if (row := _shipped().get(key) or ORACLES.recall(key)) is None:
        return None
    return Best(space.check(row["allocation"]), row["objective"], row["exact"], row["method"])


def remember(key: str, best: Best) -> None:
    ORACLES.remember(key, as_row(best))


def as_row(best: Best) -> dict[str, Any]:
    return vars(best) | {"allocation": best.allocation.tolist()}


def ship(task: str, rows: list[dict[str, Any]]) -> Path:
    """Store a task's best allocations in the package, one to a line."""
    results = ",\n".join(f"  {json.dumps(row)}" for row in rows)
    with atomic_write(path := SHIPPED / f"{task}.json") as draft:
        draft.write_text(f'{{"format": {FORMAT}, "task": {json.dumps(task)}, "results": [\n{results}\n]}}\n')
    _shipped.cache_clear()
    return path


def plans(keys: Sequence[str], search: Callable[[], Arrays]) -> Arrays:
    """The plans or policies with these keys. If one is not stored, `search` is called, and all that it finds is."""
    stored = {key: _shipped_plans()[key] if key in _shipped_plans() else PLANS.recall(key) for key in keys}
    if all(array is not None for array in stored.values()):
        return stored
    for key, array in (found := search()).items():
        PLANS.remember(key, array)
    return {key: found[key] for key in keys}


def ship_plans(task: str, arrays: Arrays) -> Path:
    """Store a task's plans or policy in the package, with whole numbers in the smallest type that holds them."""
    small = {key: a.astype(np.min_scalar_type(a.max())) if a.dtype.kind in "iu" else a for key, a in arrays.items()}
    write_arrays(path := SHIPPED_PLANS / f"{task}.npz", {"format": FORMAT, **small})
    _shipped_plans.cache_clear()
    return path


@functools.cache
def _shipped() -> dict[str, dict[str, Any]]:
    """Of two tasks with the same regime, the first by name gives its allocation."""
    files = [json.loads(path.read_text(encoding="utf-8")) for path in sorted(SHIPPED.glob("*.json"))]
    return {row["key"]: row for file in reversed(files) for row in file["results"]}


@functools.cache
def _shipped_plans() -> Arrays:
    return {key: array for path in sorted(SHIPPED_PLANS.glob("*.npz")) for key, array in read_arrays(path).items()}
