"""Closed forms, Markov chains, and the best allocation of a regime."""

from desalloc_gym.analytic.best import Best
from desalloc_gym.analytic.flows import NoExactAnswer
from desalloc_gym.analytic.oracle import best_allocation, best_static
from desalloc_gym.analytic.steady import exact

__all__ = ["Best", "NoExactAnswer", "best_allocation", "best_static", "exact"]
