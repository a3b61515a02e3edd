"""The sizing methods by name, and the ask-and-tell interface through which each serves `optimize` and its agent."""

import pkgutil
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from desalloc_gym.model import Layout
from desalloc_gym.util.errors import suggest

Point = NDArray[np.float64]  # an allocation that may be fractional

# Each is imported when first used, since scikit-learn takes a second to load.
METHODS = {
    "functional-form": "functional_form:FunctionalForm",
    "stochastic-approximation": "stochastic_approximation:StochasticApproximation",
    "surrogate": "surrogate:Surrogate",
    "bayesian": "bayesian:Bayesian",
    "two-phase": "two_phase:TwoPhase",
}
RIVALS = ("stochastic-approximation", "surrogate", "bayesian")


@dataclass(frozen=True)
class Estimate:
    """What was measured at one point."""

    value: float  # the objective, negated where less is better
    time: float
    arrivals: NDArray[np.float64]  # per stop
    losses: NDArray[np.float64]  # per stop
    rates: NDArray[np.float64] | None = None  # per stop, the true rate of jobs from outside, where that is known
    usable: Point | None = None  # the mean capacities that served, where some were still starting up
    means: NDArray[np.float64] | None = None  # per stop, the true mean time on a server, where that is known


class SizingMethod(ABC):
    """Ask it for a point, measure there, and tell it the result, until it is `done`.

    An `online` search runs a live system: each trial costs what it earns less, traffic may change, and it never ends.
    """

    def __init__(self, layout: Layout, start: Point, rng: np.random.Generator, *, online: bool = False) -> None:
        self.space = layout.space
        self.rng = rng
        self.online = online
        self.answer = start  # what it would recommend now
        self.value = -np.inf  # its own estimate there
        self.done = False

    @property
    @abstractmethod
    def evaluations(self) -> int:
        """How many estimates `optimize` allows it by default."""

    @abstractmethod
    def ask(self) -> Point:
        """The point to measure next. The first is the start."""

    @abstractmethod
    def tell(self, point: Point, estimate: Estimate) -> None:
        """Take in a measurement. An agent's point is the allocation in force, which need not be the one asked for."""


def search_class(method: str) -> type[SizingMethod]:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"there is no method {method!r}; {suggest(str(method), ['auto', *METHODS])}")
    return pkgutil.resolve_name(f"{__package__}.{METHODS[method]}")
