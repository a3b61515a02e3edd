"""Checks of a task and of options, which several agents share."""

from numbers import Integral
from typing import Any

from desalloc_gym.agents.base import NotApplicable
from desalloc_gym.model import Layout


def need_budget(layout: Layout) -> None:
    if layout.budget is None:
        raise NotApplicable("it moves units between stations, which needs a budget")


def whole_number(option: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{option} must be a whole number from {least}, not {value!r}")
    return int(value)
