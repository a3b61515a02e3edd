"""An episode's allocations as text: a string for each entry, in which `"4*3 5 4*2"` stands for 4, 4, 4, 5, 4, 4.

A lead-in is left out, since it runs under the starting allocation whatever the agent does.
"""

import re
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from desalloc_gym.util import limits
from desalloc_gym.util.tables import Integers

_RUN = r"[0-9]{1,9}+(?:\*[1-9][0-9]{0,8}+)?+"
_RUNS = re.compile(rf"{_RUN}(?: {_RUN})*+")


class Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """Adds the allocation and the end of each scored step to `steps`. It goes inside the agent's own wrappers."""

    def __init__(self, env: gym.Env[Any, Any], steps: list[tuple[Integers, float]]) -> None:
        super().__init__(env)
        self._steps, self._lead_in = steps, 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        obs, info = self.env.reset(seed=seed, options=options)
        self._lead_in = info.get("lead_in", 0)
        return obs, info

    def step(self, action: Any) -> Any:
        *_, info = outcome = self.env.step(action)
        if not self._lead_in:
            self._steps.append((info["allocation"].copy(), info["time"]))
        self._lead_in = info.get("lead_in", 0)
        return outcome


def as_text(allocations: Integers) -> list[str]:
    """The run-length encoding of each entry, of allocations by (step, entry)."""
    texts = []
    for units in allocations.T:
        starts = np.flatnonzero(np.diff(units, prepend=-1))
        runs = zip(units[starts].tolist(), np.diff(starts, append=len(units)).tolist(), strict=True)
        texts.append(" ".join(f"{value}*{count}" if count > 1 else str(value) for value, count in runs))
    return texts


def from_text(texts: Sequence[str]) -> Integers:
    """The allocations by (step, entry). Raises `ValueError` unless the text is well formed and within the limit."""
    joined = " ".join(texts)
    if not _RUNS.fullmatch(joined):
        raise ValueError('its allocations are not whole numbers in the form "4*3 5 4*2"')
    too_many = ValueError(f"its allocations have more than the limit of {limits.SUBMITTED_UNITS:,} numbers")
    if joined.count(" ") >= limits.SUBMITTED_UNITS:
        raise too_many
    numbers = np.fromstring(joined.replace("*", " -"), np.int64, sep=" ")  # so a count is negative
    is_value = numbers >= 0
    counts = np.maximum(-np.append(numbers[1:], 0)[is_value], 1)
    if counts.sum() > limits.SUBMITTED_UNITS:
        raise too_many
    ends = counts.cumsum()[np.cumsum([text.count(" ") + 1 for text in texts]) - 1]
    if np.ptp(np.diff(ends, prepend=0)):
        raise ValueError("its entries have different numbers of steps")
    return np.repeat(numbers[is_value], counts).reshape(len(texts), -1).T
