"""SciPy's distributions as tables of quantiles, which can be hashed, pickled and sampled by the kernel."""

from typing import Any, Self

import numpy as np
from pydantic import Field

from desalloc_gym.model.distributions import Empirical
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.model.validation import LARGEST
from desalloc_gym.util.errors import FieldError
from desalloc_gym.util.tables import Floats

SLICES = 2048
# The probability above each edge between slices. The last 32 equal steps give way to steps of 3%, down to 1e-12.
TAILS = np.concatenate([np.arange(SLICES, 32, -1) / SLICES, np.geomspace(32 / SLICES, 1e-12, 800), [0.0]])


class Quantiles(Empirical):
    """The first of `values` whose entry in `cumulative` exceeds a uniform draw."""

    name = "quantiles"
    values: tuple[float, ...] = Field(exclude=True, repr=False)
    cumulative: tuple[float, ...] = Field(exclude=True, repr=False)
    digest: str  # stands for those two in a fingerprint, which would otherwise spell them out for every station
    expectation: float
    discrete: bool

    @property
    def mean(self) -> float:
        return self.expectation

    def scaled(self, factor: float) -> Self:
        return super().scaled(factor).model_copy(update={"digest": f"{self.digest} × {factor!r}"})


def is_scipy(value: Any) -> bool:
    return hasattr(value, "support") and hasattr(value, "cdf")


def tabulate(given: Any, field: str) -> Quantiles:
    """`given` is a frozen distribution, or a random variable of SciPy's newer interface."""
    if isinstance(given, type) or (hasattr(given, "freeze") and type(given).__name__ not in _NEED_NO_PARAMETERS):
        raise FieldError(field, "is a family of distributions; call it with its parameters, as in stats.expon(scale=2)")
    low = given.support()[0]
    if np.ndim(low) or np.isnan(low):
        raise FieldError(field, "needs one valid number for each of its parameters")
    if low < 0:
        raise FieldError(
            field, f"can be negative (its support starts at {low:g}); truncate it, as stats.truncnorm does"
        )
    mean = float(given.mean())
    if not 1e-15 <= mean <= LARGEST:
        raise FieldError(field, f"must have a finite mean, from 1e-15 to {LARGEST:g}, not {mean:g}")
    above, quantile = (given.sf, given.isf) if hasattr(given, "isf") else (given.ccdf, given.iccdf)
    with np.errstate(all="ignore"):
        first = float(quantile(1 - TAILS[-2]))
        discrete = bool(hasattr(given, "pmf") and given.pmf(first) > 0)
        table = _on_lattice(given, first, mean) if discrete else None
        if table is None:
            tails = np.union1d(TAILS, above(quantile(TAILS[1:-1])))[::-1] if discrete else TAILS
            table = quantile((tails[1:] + tails[:-1]) / 2), 1 - tails[1:]
    # Rounded, so that the fingerprint does not depend on the last bits of SciPy's special functions.
    values, cumulative = np.array([float(f"{value:.10g}") for value in table[0]]), np.round(table[1], 14)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise FieldError(field, 'has quantiles that SciPy cannot compute; give a sample of it as law = "empirical"')
    kept = np.append(values[1:] != values[:-1], True)
    return Quantiles.model_construct(
        values=tuple(values[kept].tolist()),
        cumulative=tuple(cumulative[kept].tolist()),
        digest=fingerprint([values[kept], cumulative[kept]]),
        expectation=float(f"{mean:.12g}"),
        discrete=discrete,
    )


_NEED_NO_PARAMETERS = ("rv_histogram", "rv_sample")


def _on_lattice(given: Any, first: float, mean: float) -> tuple[Floats, Floats] | None:
    """Values and cumulative probabilities, if nearly all the mass lies within a million whole steps of `first`.

    It sums the mass function, since SciPy takes minutes to find the quantiles of such heavy tails as Zipf's.
    """
    for count in (SLICES, 2**20):
        chances = given.pmf(first + (steps := np.arange(count)))
        if (rest := 1 - chances.sum()) < 1e-11:
            break
    if rest > 1e-6:
        return None
    groups = np.where(steps < SLICES, steps, SLICES + np.searchsorted(1 - TAILS, chances.cumsum()))
    masses, sums = np.bincount(groups, chances), np.bincount(groups, chances * steps)
    if rest >= 1e-11:  # one value stands for all that lie further out, and makes up the mean
        masses, sums = np.append(masses, rest), np.append(sums, max(mean - first - sums.sum(), 0.0))
    kept = masses > 1e-14
    return first + np.round(sums[kept] / masses[kept]), masses[kept].cumsum()
