"""Closed forms and Markov chains. Nothing here simulates."""

from desalloc_gym.analytic.steady import exact
from desalloc_gym.util.errors import NoExactAnswer

__all__ = ["NoExactAnswer", "exact"]
