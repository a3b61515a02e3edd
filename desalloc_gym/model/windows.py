"""Cutting a log into episodes: its stretches for training, validation and test, and the windows in each."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from desalloc_gym.model.schedule import stream
from desalloc_gym.model.span import Span
from desalloc_gym.util.errors import suggest
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED

SPLITS = ("train", "validation", "test")

Stretch = tuple[float, float]  # as with an interval, a job at its very start belongs to the one before


class Window(NamedTuple):
    """Where an episode lies on the log's clock."""

    begins: float = 0.0
    lead_in: int = 0  # intervals
    scored_from: float = 0.0


@dataclass(frozen=True)
class Windows:
    """The length of a window is the scenario's horizon."""

    train: Stretch
    validation: Stretch
    test: Stretch
    lead_in: float = 0.0
    split: str | None = None  # None until it is chosen: an environment then takes the first, and evaluation the last

    @property
    def stretch(self) -> Stretch:
        return self.test if self.split == "test" else self.validation if self.split == "validation" else self.train

    @property
    def tiled(self) -> bool:
        """Whether the episodes are a fixed row of windows. In training they start anywhere."""
        return self.split in SPLITS[1:]

    def with_options(self, split: str | None, lead_in: bool | float | str | None) -> "Windows":
        """`lead_in` is False for none, True for the file's, or a time."""
        if split not in (None, *SPLITS):
            raise ValueError(f"there is no split {split!r:.60}; {suggest(str(split), SPLITS)}")
        if lead_in is None or lead_in is True:
            lead_in = self.lead_in
        return replace(
            self, split=split or self.split, lead_in=0.0 if lead_in == 0 else Span.of_option("lead_in", lead_in).amount
        )

    def count(self, length: float) -> int:
        """How many windows fit end to end."""
        return whole_times(self.stretch[1] - self.stretch[0], length)

    def number(self, seed: int) -> int:
        """The window that a seed stands for, where they are tiled: the i-th evaluation seed and seed i are the i-th."""
        return seed - FIRST_EVALUATION_SEED if seed >= FIRST_EVALUATION_SEED else seed

    def window(self, seed: int, interval: float, length: float) -> Window:
        """The lead-in is whole intervals, and is shorter where the log begins too late for all of it."""
        first, last = self.stretch
        if self.tiled:
            start = first + self.number(seed) % self.count(length) * length
        else:
            places = whole_times(last - first - length, interval) + 1
            start = first + int(stream("window", seed).random() * places) * interval
        lead_in = whole_times(min(self.lead_in, start), interval)
        return Window(max(start - lead_in * interval, 0.0), lead_in, start)


def whole_times(whole: float, part: float) -> int:
    return math.floor(whole / part + 1e-9)
