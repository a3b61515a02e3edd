"""When the regime changes, and to what."""

import bisect
import math
from dataclasses import dataclass
from functools import cached_property
from random import Random
from typing import NamedTuple

from desalloc_gym.model.draws import Draw, redrawn
from desalloc_gym.model.regime import Regime


class Phase(NamedTuple):
    """The part of an episode between two changes of regime."""

    number: int  # rises with each change
    regime: Regime
    end: float  # on the schedule's clock; infinite for the last
    position: int = 0  # of a regime that was chosen at random


def stream(*purpose: object) -> Random:
    """A generator seeded by its purpose. Use only `random()`, the one method whose values no Python release changes."""
    return Random(" ".join(map(str, purpose)))


@dataclass(frozen=True)
class Schedule:
    """The regimes in turn, changing at fixed moments."""

    regimes: tuple[Regime, ...]
    unit: str = "time"
    moments: tuple[float, ...] = ()

    @property
    def seeded(self) -> bool:
        """Whether it differs from seed to seed."""
        return False

    def phase(self, seed: int, previous: Phase | None = None) -> Phase:
        """The phase after `previous` in the episode with this seed, or its first."""
        number = 0 if previous is None else previous.number + 1
        return Phase(number, self.regimes[number], self.moments[number] if number < len(self.moments) else math.inf)


@dataclass(frozen=True)
class Cycle(Schedule):
    """The regimes repeat with a period, from `start` or at random. In each round, a change happens with its chance."""

    period: float = 1.0
    chances: tuple[float, ...] = ()  # per regime
    start: float | None = None  # the place in the cycle of time 0

    @property
    def seeded(self) -> bool:
        return self.start is None or min(self.chances) < 1

    @cached_property
    def _starts(self) -> tuple[float, ...]:
        return (0.0, *self.moments)

    def phase(self, seed: int, previous: Phase | None = None) -> Phase:
        offset = self.period * stream("offset", seed).random() if self.start is None else self.start % self.period
        starts = self._starts

        def happens(number: int) -> bool:
            chance = self.chances[number % len(starts)]
            return chance == 1 or stream("chance", seed, number).random() < chance

        def following(number: int, step: int = 1) -> int:
            return number if happens(number) else following(number + step, step)

        number = following(previous.number + 1) if previous else following(bisect.bisect(starts, offset) - 1, -1)
        rounds, position = divmod(following(number + 1), len(starts))
        return Phase(number, self.regimes[number % len(starts)], rounds * self.period + starts[position] - offset)


@dataclass(frozen=True)
class Shifts(Schedule):
    """Changes at random moments: to another of the regimes or, with `draws`, to one drawn afresh from the first."""

    every: float = 1.0  # the mean of the exponential gaps
    draws: tuple[Draw, ...] = ()

    @property
    def seeded(self) -> bool:
        return True

    def phase(self, seed: int, previous: Phase | None = None) -> Phase:
        number = 0 if previous is None else previous.number + 1
        rng = stream("shift", seed, number)
        end = (0.0 if previous is None else previous.end) - self.every * math.log(1 - rng.random())
        if self.draws:
            return Phase(number, redrawn(self.regimes[0], self.draws, rng), end)
        position = int(rng.random() * (len(self.regimes) - (previous is not None)))
        position += previous is not None and position >= previous.position  # any but the last one
        return Phase(number, self.regimes[position], end, position)
