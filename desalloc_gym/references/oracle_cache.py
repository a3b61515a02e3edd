"""Results of slow searches: those shipped with the package, and a cache on disk for other scenarios."""

import functools
import json
import logging
from pathlib import Path
from typing import Any

from desalloc_gym.model import AllocationSpace
from desalloc_gym.search.best import Best
from desalloc_gym.util.files import atomic_write, cache_folder

logger = logging.getLogger("desalloc_gym.analytic")  # the name that the manual gives users

FORMAT = 1  # raise it when the search changes, so that cached results are found anew
SHIPPED = Path(__file__).with_name("oracles")  # holds one file for each task


def recall(key: str, space: AllocationSpace) -> Best | None:
    """A missing, damaged or outdated file is a result not yet found."""
    try:
        row = _shipped().get(key) or _results(_cached(key))[key]
        return Best(space.check(row["allocation"]), float(row["objective"]), row["exact"] is True, str(row["method"]))
    except (OSError, ValueError, LookupError, TypeError, RuntimeError):
        return None


def remember(key: str, name: str, best: Best) -> None:
    try:
        _write(_cached(key), name, [{"key": key, **as_row(best)}])
    except (OSError, RuntimeError) as error:  # RuntimeError: there is no home folder
        logger.warning(
            "the best allocation was not cached (%s); set DESALLOC_CACHE to a folder you can write to", error
        )


def ship(task: str, rows: list[dict[str, Any]]) -> Path:
    path = SHIPPED / f"{task}.json"
    _write(path, task, rows)
    _shipped.cache_clear()
    return path


def as_row(best: Best) -> dict[str, Any]:
    return vars(best) | {"allocation": best.allocation.tolist()}


def _cached(key: str) -> Path:
    return cache_folder() / "oracle" / f"{key}.json"


@functools.cache
def _shipped() -> dict[str, Any]:
    return {key: row for path in sorted(SHIPPED.glob("*.json")) for key, row in _results(path).items()}


def _results(path: Path) -> dict[str, Any]:
    document = json.loads(path.read_text(encoding="utf-8"))
    return {row["key"]: row for row in document["results"]} if document["format"] == FORMAT else {}


def _write(path: Path, task: str, rows: list[dict[str, Any]]) -> None:
    """One result to a line. Another process sees the whole file or none of it."""
    results = ",\n".join(f"  {json.dumps(row)}" for row in rows)
    with atomic_write(path) as draft:
        draft.write_text(f'{{"format": {FORMAT}, "task": {json.dumps(task)}, "results": [\n{results}\n]}}\n')
