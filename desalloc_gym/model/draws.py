"""Drawing a regime's rates and probabilities at random."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from desalloc_gym.model.regime import Regime, total
from desalloc_gym.model.validation import AsTuple, Positive, Table, Whole
from desalloc_gym.util.times import per_second, seconds

Number = Annotated[Positive, BeforeValidator(lambda value: (per_second if "/" in str(value) else seconds)(value))]


class Between(Table):
    """A number drawn uniformly."""

    uniform: Annotated[tuple[Number, Number], AsTuple]

    def sample(self, rng: Random) -> float:
        return self.uniform[0] + (self.uniform[1] - self.uniform[0]) * rng.random()


class Shares(Table):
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
