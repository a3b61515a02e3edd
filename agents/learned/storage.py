"""Files of plain arrays with a description in JSON. Reading one never runs code."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from desalloc_gym.util.files import check_format
from desalloc_gym.util.storage import Arrays, read_arrays, write_arrays

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Trained:
    """One training run's result. The manual describes both dictionaries."""

    about: dict[str, Any]
    arrays: Arrays

    def __repr__(self) -> str:
        return f"<Policy of {self.about['command']!r}>"

    @property
    def training_steps(self) -> int:
        return int(self.about["steps"])

    @property
    def curve(self) -> list[tuple[int, float]]:
        """Steps, and the mean objective over `curve_seeds` of the policy as it was then, without exploration."""
        return [(steps, objective) for steps, objective in self.about["curve"]]

    @property
    def curve_seeds(self) -> range:
        return range(self.about["settings"]["curve_seeds"])

    @property
    def curve_scenario(self) -> str:
        """The fingerprint of the scenario on which it was trained."""
        return str(self.about["scenario"])


def chosen(runs: list[Any], run: int | None) -> list[Any]:
    """All the training runs, or the one that an agent's option `run` names."""
    if run not in (None, *range(len(runs))):
        raise ValueError(f"run must be from 0 to {len(runs) - 1}, not {run!r}")
    return list(runs) if run is None else [runs[int(run)]]


def write(path: Path, about: dict[str, Any], arrays: Arrays) -> None:
    """Replace the file in one step, so that an interruption leaves the earlier one whole."""
    write_arrays(path, {"about": json.dumps({"format": FORMAT, **about}), **arrays})


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    try:
        arrays = read_arrays(path)
        about = json.loads(str(arrays.pop("about")))
        number = about.pop("format")
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{path} is damaged, or was not written by desalloc train; train it again") from None
    check_format(path, number, FORMAT)
    return about, arrays
