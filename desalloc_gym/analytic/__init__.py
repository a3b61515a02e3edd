"""Closed forms, Markov chains, and the best allocation of a regime."""

from desalloc_gym.analytic.flows import NoExactAnswer
from desalloc_gym.analytic.steady import exact

__all__ = ["NoExactAnswer", "exact"]
