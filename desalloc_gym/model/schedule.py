"""When the regime changes, and to what."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from desalloc_gym.model.regime import Regime


class Phase(NamedTuple):
    """One stretch of an episode under one regime."""

    number: int  # of changes so far
    regime: Regime
    end: float  # on the schedule's clock; infinite for the last


@dataclass(frozen=True)
class Schedule:
    """The regimes in turn, changing at fixed moments."""

    regimes: tuple[Regime, ...]
    unit: str = "time"
    moments: tuple[float, ...] = ()

    def phase(self, seed: int, previous: Phase | None = None) -> Phase:
        """The phase after `previous` in the episode with this seed, or its first."""
        number = 0 if previous is None else previous.number + 1
        return Phase(number, self.regimes[number], self.moments[number] if number < len(self.moments) else math.inf)
