"""When the regime changes, and to what: a listed one, or one whose numbers are drawn afresh."""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from random import Random
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from desalloc_gym.model.regime import Regime, total
from desalloc_gym.model.validation import AsTuple, Positive, TomlTable, Whole
from desalloc_gym.util.times import per_second, seconds

Number = Annotated[Positive, BeforeValidator(lambda value: (per_second if "/" in str(value) else seconds)(value))]


class Between(TomlTable):
    """A number drawn uniformly."""

    uniform: Annotated[tuple[Number, Number], AsTuple]

    def sample(self, rng: Random) -> float:
        return self.uniform[0] + (self.uniform[1] - self.uniform[0]) * rng.random()


class Shares(TomlTable):
    """Shares of a whole: from a symmetric Dirichlet distribution, or `hot` of them that take `share` together."""

    dirichlet: Annotated[float, Field(ge=0.01, le=1e6)] | None = None
    hot: Annotated[Whole, Field(ge=1)] | None = None
    share: Annotated[float, Field(gt=0, le=1)] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.dirichlet is None) == (self.hot is None) or (self.hot is None) != (self.share is None):
            raise ValueError("give either dirichlet, or hot and share")
        return self

    def sample(self, rng: Random, count: int) -> list[float]:
        uniforms = [rng.random() for _ in range(count)]
        if self.hot is not None and self.share is not None:
            cut = sorted(uniforms)[self.hot]
            return [self.share / self.hot if u < cut else (1 - self.share) / (count - self.hot) for u in uniforms]
        from scipy.special import gammaincinv  # slow to import, and few scenarios need it

        weights = gammaincinv(self.dirichlet, uniforms) + 1e-300
        return list((weights / weights.sum()).tolist())


@dataclass(frozen=True)
class Draw:
    """One random value, and where in a regime it goes."""

    field: Literal["arrivals", "entry", "service", "routes"]
    positions: tuple[int, ...]  # sources or stops
    law: Between | Shares  # fingerprints hash this name
    scale: Literal["rate", "mean"] = "rate"  # what a `Between` gives
    leaving: int = 0  # the number of leading targets, departure and scrap, whose probabilities are kept


def redrawn(regime: Regime, draws: Sequence[Draw], rng: Random) -> Regime:
    fields: dict[str, list[Any]] = {field: list(getattr(regime, field)) for field in {draw.field for draw in draws}}
    for draw in draws:
        values = fields[draw.field]
        if isinstance(draw.law, Between):
            number = draw.law.sample(rng)
            scale = {"rate": None, "given_mean": None, "rate" if draw.scale == "rate" else "given_mean": number}
            for position in draw.positions:
                values[position] = values[position].model_copy(update=scale)
            continue
        for position in draw.positions:
            kept, shared = values[position][: draw.leaving], values[position][draw.leaving :]
            values[position] = (*kept, *(total(shared) * share for share in draw.law.sample(rng, len(shared))))
    return replace(regime, **{field: tuple(values) for field, values in fields.items()})


class Phase(NamedTuple):
    """The part of an episode between two changes of regime."""

    number: int  # rises with each change
    regime: Regime
    end: float  # on the schedule's clock; infinite for the last
    position: int = 0  # of a regime that was chosen at random
    offset: float = 0.0  # in a cycle: the place of time 0, and the number of the next phase
    successor: int = 0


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

    def resumed(self, seed: int, phase: Phase, moment: float) -> Phase:
        """The same phase with its end drawn from another seed, given that it has lasted until this moment."""
        return phase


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
        if previous:
            number, offset = previous.successor, previous.offset
        else:
            offset = self.period * stream("offset", seed).random() if self.start is None else self.start % self.period
            number = self._first_to_happen(seed, bisect.bisect(self._starts, offset) - 1, -1)
        return self._phase(number, self._first_to_happen(seed, number + 1), offset)

    def resumed(self, seed: int, phase: Phase, moment: float) -> Phase:
        coming = next(n for n in itertools.count(phase.number + 1) if self._moment(n, phase.offset) > moment)
        return self._phase(phase.number, self._first_to_happen(seed, coming), phase.offset)

    def _phase(self, number: int, successor: int, offset: float) -> Phase:
        regime = self.regimes[number % len(self._starts)]
        return Phase(number, regime, self._moment(successor, offset), offset=offset, successor=successor)

    def _moment(self, number: int, offset: float) -> float:
        rounds, position = divmod(number, len(self._starts))
        return rounds * self.period + self._starts[position] - offset

    def _first_to_happen(self, seed: int, number: int, step: int = 1) -> int:
        chance = self.chances[number % len(self._starts)]
        happens = chance == 1 or stream("chance", seed, number).random() < chance
        return number if happens else self._first_to_happen(seed, number + step, step)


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

    def resumed(self, seed: int, phase: Phase, moment: float) -> Phase:
        return phase._replace(end=moment - self.every * math.log(1 - stream("rest", seed).random()))
