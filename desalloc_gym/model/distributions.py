"""Probability distributions of service times and of the gaps between arrivals.

A new one is a class here: a `ScaledDistribution` with a `name` and a `unit` method, which the kernel compiles.
"""

import math
from statistics import NormalDist
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from desalloc_gym.model.validation import LARGEST, AsTuple, PositiveTime, Rate, Time, TomlTable, Whole, lower_keys
from desalloc_gym.util.errors import FieldError, suggest

TIME_FIELDS = ("given_mean", "value", "values", "low", "mode", "high", "centre", "sd", "expectation")


class Distribution(TomlTable):
    name: ClassVar[str]

    @property
    def mean(self) -> float:
        """The expected value. It is infinite for a source that is switched off."""
        raise NotImplementedError

    def scaled(self, factor: float) -> Self:
        """The same with every time multiplied. A rate is divided, but modulated arrivals keep their phases' lengths."""
        changes = {}
        for name, value in vars(self).items():
            if value is not None and (name in TIME_FIELDS or name in ("rate", "rates")):
                product = np.multiply(value, factor if name in TIME_FIELDS else 1 / factor).tolist()
                changes[name] = tuple(product) if isinstance(value, tuple) else product
        return self.model_copy(update=changes)


class ScaledDistribution(Distribution):
    """A draw is `mean * unit(u, v, form)`, for independent uniforms u and v in (0, 1)."""

    @property
    def form(self) -> float:
        """The one number, besides the mean, that `unit` needs."""
        return 0.0

    @staticmethod
    def unit(u: float, v: float, form: float) -> float:
        """A draw with mean 1."""
        raise NotImplementedError


class MeanOrRate(ScaledDistribution):
    """A distribution whose scale is given as `mean`, or as `rate`, its reciprocal."""

    given_mean: PositiveTime | None = Field(None, alias="mean")
    rate: Rate | None = None

    @model_validator(mode="after")
    def _one_scale(self) -> Self:
        if (self.given_mean is None) == (self.rate is None):
            raise ValueError("give either rate or mean")
        return self

    @property
    def mean(self) -> float:
        return self.given_mean or (1 / self.rate if self.rate else math.inf)


class Exponential(MeanOrRate):
    name = "exponential"


class Deterministic(ScaledDistribution):
    name = "deterministic"
    value: PositiveTime

    @property
    def mean(self) -> float:
        return self.value

    @staticmethod
    def unit(u: float, v: float, form: float) -> float:
        return 1.0


class Uniform(ScaledDistribution):
    name = "uniform"
    low: Time
    high: PositiveTime

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low > self.high:
            raise ValueError("low must not exceed high")
        return self

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    @property
    def form(self) -> float:
        return (self.high - self.low) / self.mean

    @staticmethod
    def unit(u: float, v: float, form: float) -> float:
        return 1.0 + form * (u - 0.5)


class Gamma(MeanOrRate):
    name = "gamma"
    shape: Annotated[float, Field(ge=0.01, le=1e6)]

    @property
    def form(self) -> float:
        return self.shape


class Erlang(Gamma):
    name = "erlang"
    shape: Annotated[Whole, Field(ge=1, le=1_000_000)]


class Lognormal(MeanOrRate):
    name = "lognormal"
    cv: Annotated[float, Field(gt=0, le=100)]

    @property
    def form(self) -> float:
        return math.sqrt(math.log1p(self.cv**2))  # σ of the logarithm

    @staticmethod
    def unit(u: float, v: float, form: float) -> float:
        normal = math.sqrt(-2.0 * math.log(u)) * math.cos(2.0 * math.pi * v)
        return math.exp(form * normal - form * form / 2.0)


class Weibull(MeanOrRate):
    name = "weibull"
    shape: Annotated[float, Field(ge=0.1, le=1e6)]

    @property
    def form(self) -> float:
        return 1 / self.shape

    @staticmethod
    def unit(u: float, v: float, form: float) -> float:
        return (-math.log(u)) ** form / math.gamma(1.0 + form)


class Pareto(MeanOrRate):
    name = "pareto"
    shape: Annotated[float, Field(gt=1, le=1e6)]

    @property
    def form(self) -> float:
        return 1 / self.shape

    @staticmethod
    def unit(u: float, v: float, form: float) -> float:
        return (1.0 - form) * u**-form


class Coxian(MeanOrRate):
    """An exponential stage, followed with probability q = 1 / (2 cv²) by a second. Each gives half the mean."""

    name = "coxian"
    cv: Annotated[float, Field(ge=0.707, le=100)]

    @property
    def form(self) -> float:
        return min(1.0, 1 / (2 * self.cv**2))

    @staticmethod
    def unit(u: float, v: float, form: float) -> float:
        second = -math.log(v / form) / form if v < form else 0.0  # given v < q, v / q is uniform again
        return (second - math.log(u)) / 2.0


class Triangular(Distribution):
    name = "triangular"
    low: Time
    mode: Time
    high: PositiveTime

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not (self.low <= self.mode <= self.high and self.low < self.high):
            raise ValueError("mode must lie between low and high, and low must be below high")
        return self

    @property
    def mean(self) -> float:
        return (self.low + self.mode + self.high) / 3


class Normal(Distribution):
    """Truncated to the values from `low` to `high`. Its keys `mean` and `sd` are those from before the truncation."""

    name = "normal"
    centre: PositiveTime = Field(alias="mean")
    sd: PositiveTime
    low: Time = 0.0
    high: PositiveTime = LARGEST

    @model_validator(mode="after")
    def _keeps_enough(self) -> Self:
        if self._kept < 0.01:
            raise ValueError("low and high must keep at least 1% of the distribution; use uniform for a sliver of it")
        return self

    @property
    def _kept(self) -> float:
        return NormalDist(self.centre, self.sd).cdf(self.high) - NormalDist(self.centre, self.sd).cdf(self.low)

    @property
    def mean(self) -> float:
        whole = NormalDist(self.centre, self.sd)
        return self.centre + self.sd**2 * (whole.pdf(self.low) - whole.pdf(self.high)) / self._kept


class Empirical(Distribution):
    """One of `values`, each equally likely."""

    name = "empirical"
    values: Annotated[tuple[Time, ...], AsTuple, Field(min_length=1)]

    @property
    def mean(self) -> float:
        return math.fsum(self.values) / len(self.values)


Rates = Annotated[tuple[Rate, ...], AsTuple]


class Modulated(Distribution):
    """Poisson arrivals whose rate is one of `rates`, chosen by a hidden Markov chain."""

    name = "mmpp"
    rates: Annotated[Rates, Field(min_length=2, max_length=100)]
    switch_rate: Annotated[Rate, Field(gt=0)] | None = None  # of leaving a phase, for any other with equal chance
    switching: Annotated[tuple[Rates, ...], AsTuple] | None = None  # [from][to]

    @model_validator(mode="after")
    def _one_chain(self) -> Self:
        phases = len(self.rates)
        if (self.switch_rate is None) == (self.switching is None):
            raise ValueError("give either switch_rate or switching")
        if self.switching is not None and [len(row) for row in self.switching] != [phases] * phases:
            raise ValueError(f"switching must have {phases} rows of {phases} rates")
        if not np.linalg.matrix_power((self.jumps > 0) | np.eye(phases, dtype=bool), phases).all():
            raise ValueError("switching must let every phase reach every other")
        if not any(self.rates):
            raise ValueError("one of the rates must be greater than 0")
        if self.stationary @ self.rates < 1e-4 * (self.stationary @ self.jumps.sum(axis=1)):
            raise ValueError("the phase changes over 10,000 times per arrival; use an exponential law")
        return self

    @property
    def jumps(self) -> NDArray[np.float64]:
        """Rates from phase to phase, with zeros on the diagonal."""
        others = 1 - np.eye(len(self.rates))
        if self.switch_rate is not None:
            return others * self.switch_rate / (len(self.rates) - 1)
        return others * np.array(self.switching)

    @property
    def stationary(self) -> NDArray[np.float64]:
        jumps = self.jumps / self.jumps.max()
        balance = (jumps - np.diag(jumps.sum(axis=1))).T
        balance[0] = 1
        return np.linalg.solve(balance, np.eye(len(jumps))[0]).astype(np.float64)

    @property
    def mean(self) -> float:
        return 1 / float(self.stationary @ self.rates)


def parse_distribution(table: Any, field: str, previous: Distribution | None = None) -> Distribution:
    """Read a distribution. A table with no `law` key changes only the named numbers of `previous`."""
    if not isinstance(table, dict):
        raise FieldError(field, f'must be a law, such as {{ law = "exponential", rate = 1.0 }}, not {table!r}')
    rate = table.get("rate")
    if len(table) == 1 and isinstance(previous, MeanOrRate) and type(rate) is float and 0 <= rate <= LARGEST:
        return previous.model_copy(update={"rate": rate, "given_mean": None})  # quick, for the rows of a timetable
    try:
        numbers = lower_keys(table)
    except ValueError as error:
        raise FieldError(field, str(error)) from None
    if "law" in numbers:
        name = str(numbers.pop("law")).strip().lower()
        if name not in DISTRIBUTIONS:
            raise FieldError(f"{field}.law", f"there is no law {name!r}; {suggest(name, DISTRIBUTIONS)}")
        distribution = DISTRIBUTIONS[name].parse(numbers, field)
    elif previous is not None:
        kept = previous.model_dump(by_alias=True, exclude_none=True)
        for alternatives in ({"rate", "mean"}, {"switch_rate", "switching"}):
            if alternatives & numbers.keys():
                kept = {key: value for key, value in kept.items() if key not in alternatives}
        distribution = type(previous).parse(kept | numbers, field)
    else:
        raise FieldError(f"{field}.law", f"is missing; {suggest('', DISTRIBUTIONS)}")
    if distribution.mean < 1e-15:
        raise FieldError(field, "must have a mean of at least 1e-15")
    return distribution


# Last, so that it finds every class of this file.
DISTRIBUTIONS: dict[str, type[Distribution]] = {
    distribution.name: distribution
    for distribution in list(globals().values())
    if isinstance(distribution, type(Distribution)) and "name" in vars(distribution)
}
